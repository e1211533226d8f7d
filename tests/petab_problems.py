"""Small PEtab problems. A table is a list of rows, with the header first; a row is its cells between bars."""

import yaml
from sbml_models import written

CONVERSION = {
    "species": {"A": 1, "B": 0},
    "parameters": {"k": 0.8, "back": 0.3},
    "reactions": {"there": ({"A": 1}, {"B": 1}, "cell * k * A"), "home": ({"B": 1}, {"A": 1}, "cell * back * B")},
}
DECAY = {"species": {"A": 2}, "parameters": {"k": 0.5}, "reactions": {"loss": ({"A": 1}, {}, "cell * k * A")}}
PARAMETERS = {
    1: "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
    2: "parameterId|lowerBound|upperBound|nominalValue|estimate",
}
OBSERVABLES = "observableId|observableFormula|noiseFormula"
MEASUREMENTS = {
    1: "observableId|simulationConditionId|time|measurement",
    2: "observableId|experimentId|time|measurement",
}
CONDITIONS, EXPERIMENTS = "conditionId|targetId|targetValue", "experimentId|time|conditionId"


def problem(folder, version=2, model=DECAY, **tables):
    """The path of its YAML file. The keywords are kinds of tables, such as `parameter`."""
    own = "k|0.01|10|0.5|true" if version == 2 else "k|log10|0.01|10|0.5|1"
    usual = {"parameter": [PARAMETERS[version], own], "observable": [OBSERVABLES, "y|A|0.1"]}
    usual |= {"measurement": [MEASUREMENTS[version], "y||1|1.2" if version == 2 else "y|c|1|1.2"]}
    usual |= {"condition": ["conditionId", "c"]} if version == 1 else {}
    files = {}
    for kind, rows in (usual | tables).items():
        (folder / f"{kind}s.tsv").write_text("\n".join(rows).replace("|", "\t") + "\n", "utf-8")
        files[f"{kind}_files"] = [f"{kind}s.tsv"]
    written(folder, **model)
    if version == 1:
        (parameters,) = files.pop("parameter_files")
        top = {"format_version": 1, "parameter_file": parameters, "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        top = {"format_version": "2.0.0", "model_files": {"m": {"language": "sbml", "location": "model.xml"}}} | files
    (path := folder / "problem.yaml").write_text(yaml.safe_dump(top))
    return path


def predictions(found):
    """What a result's model says at each measurement, by measured name."""
    return {name: columns["model"].tolist() for name, columns in found.residuals.items()}
