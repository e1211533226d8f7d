"""PEtab's objective, held against SciPy's densities and closed forms."""

import math

import numpy as np
import pytest
import yaml
from petab_problems import (
    CONDITIONS,
    CONVERSION,
    DECAY,
    EXPERIMENTS,
    MEASUREMENTS,
    OBSERVABLES,
    PARAMETERS,
    predictions,
    problem,
)
from sbml_models import written
from scipy import stats

import odebound as ob
from odebound.graph.evaluate import evaluate
from odebound.graph.node import as_node
from odebound.io.petab.formulas import parsed

FIXED = [PARAMETERS[2], "k|||0.5|false"]
AT_ONE = 2 * math.exp(-0.5)
PLAIN = -stats.norm.logpdf(1.2, AT_ONE, 0.1)


def value(path, **at):
    return ob.simulate(ob.load(path), at).fun


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^3^2 - 8/4/2 - 1 - 1", -9 + 512 - 1 - 2),
        ("2^-1 * x ** 2 + .5e1", 9.5),
        ("log(8, 2) + log(exp(1)) + log10(100) + log2(4) + ln(1)", 8),
        ("piecewise(1, x < 2, 2, x >= 3 && !false, 5) + (x != 3) + true", 3),
        ("true || false && false", 0),
        ("pow(x, 2) + sqrt(4) + sign(-x) + abs(-1) + min(x, 1) + max(x, 1)", 15),
        ("sech(0) + arccot(1) + arcsinh(x)", 1 + math.pi / 4 + math.asinh(3)),
    ],
)
def test_formulas(text, expected):
    assert evaluate([parsed(text, lambda _: as_node(3.0))], {})[0] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "1 +",
        "(1",
        "1)",
        "a b",
        "1,5",
        "f(1)",
        "exp()",
        "exp(1, 2)",
        "exp(1 (2)",
        "a = 1",
        "0 * inf",
        "(" * 500,
        "1e999",
    ],
)
def test_broken_formulas_are_refused(text):
    with pytest.raises(ob.InputError):
        parsed(text, lambda _: as_node(3.0))


@pytest.mark.parametrize("noise", ["0.1", "s"])
@pytest.mark.parametrize("law", ["normal", "laplace"])
@pytest.mark.parametrize(("transform", "factor"), [("lin", 0), ("log", 1), ("log10", 1 / math.log(10))])
def test_each_noise_model_has_its_density(tmp_path, transform, factor, law, noise):
    observable = [f"{OBSERVABLES}|observableTransformation|noiseDistribution", f"y|A|{noise}|{transform}|{law}"]
    parameter = [PARAMETERS[1], "k|log|0.5|0.5|0.5|0", "s|lin|0.1|0.1|0.1|1"]
    found = ob.minimize(ob.load(problem(tmp_path, 1, observable=observable, parameter=parameter)))
    residual = factor * math.log(1.2 / AT_ONE) if factor else 1.2 - AT_ONE
    expected = -(stats.norm if law == "normal" else stats.laplace).logpdf(residual, 0, 0.1)
    expected -= math.log(factor / 1.2) if factor else 0
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert found.bound <= expected <= found.fun < expected + 1e-8


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("normal|1;2", stats.norm(1, 2)),
        ("normal|-20;1", stats.norm(-20, 1)),
        ("laplace|1;2", stats.laplace(1, 2)),
        ("log-normal|1;2", stats.lognorm(2, scale=math.e)),
        ("log-laplace|1;2", stats.loglaplace(0.5, scale=math.e)),
        ("cauchy|1;2", stats.cauchy(1, 2)),
        ("gamma|3;2", stats.gamma(3, scale=2)),
        ("chisquare|3", stats.chi2(3)),
        ("exponential|3", stats.expon(scale=3)),
        ("rayleigh|3", stats.rayleigh(scale=3)),
        ("uniform|0.2;30", stats.uniform(0.2, 29.8)),
        ("log-uniform|0.2;30", stats.loguniform(0.2, 30)),
    ],
)
def test_version_2_cuts_priors_to_the_bounds(tmp_path, prior, law):
    rows = [f"{PARAMETERS[2]}|priorDistribution|priorParameters", f"k|0.01|10|0.5|true|{prior}", "other|1|5|2|true"]
    expected = PLAIN - law.logpdf(0.5) + math.log(law.sf(0.01) - law.sf(10)) + math.log(4)
    assert value(problem(tmp_path, parameter=rows)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("normal|1;2", stats.norm.logpdf(0.5, 1, 2)),
        ("logNormal|1;2", stats.lognorm.logpdf(0.5, 2, scale=math.e)),
        ("parameterScaleNormal|1;2", stats.norm.logpdf(math.log10(0.5), 1, 2)),
        ("parameterScaleLaplace|1;2", stats.laplace.logpdf(math.log10(0.5), 1, 2)),
        ("parameterScaleUniform|-1;0", 0),
        ("uniform|0;4", -math.log(4)),
    ],
)
def test_priors_of_version_1(tmp_path, prior, expected):
    rows = [f"{PARAMETERS[1]}|objectivePriorType|objectivePriorParameters", f"k|log10|0.01|10|0.5|1|{prior}"]
    assert value(path := problem(tmp_path, 1, parameter=rows)) == pytest.approx(PLAIN - expected, abs=1e-7)
    assert ob.load(path).model.box[1][0, 0] == {"parameterScaleUniform|-1;0": 1, "uniform|0;4": 4}.get(prior, 10)


def test_overrides_and_observables_in_other_formulas(tmp_path):
    observable = [
        f"{OBSERVABLES}|observablePlaceholders|noisePlaceholders",
        "y|a * half + b|c * y|a;b|c",
        "half|A/2 * time|1",
    ]
    measurement = [f"{MEASUREMENTS[2]}|observableParameters|noiseParameters", "y||1|1.2|2;0|0.1", "y||1|2|4;k|k"]
    expected = -stats.norm.logpdf([1.2, 2], means := np.array([AT_ONE, 2 * AT_ONE + 0.5]), means * [0.1, 0.5]).sum()
    assert value(problem(tmp_path, observable=observable, measurement=measurement)) == pytest.approx(expected)


def test_periods_change_parameters_states_and_compartments(tmp_path):
    condition = [CONDITIONS, "faster|k|2 * k", "dose|A|A + time", "grow|cell|4", "copy|k|A"]
    experiment = [EXPERIMENTS, "e|2|faster", "e|2|grow", "e|1|", "e|3|dose", "f|0|", "f|1|copy", "f|9|dose"]
    measurement = [MEASUREMENTS[2], *(f"y|e|{t}|1" for t in (1, 2, 3, 4)), "y|f|2|1", "y||1|1"]
    path = problem(tmp_path, parameter=FIXED, condition=condition, experiment=experiment, measurement=measurement)
    found, dosed = predictions(ob.minimize(ob.load(path))), AT_ONE / math.e + 3
    assert found["y@e"] == pytest.approx([2, AT_ONE, dosed, dosed / math.e])
    assert found["y@f"] + found["y"] == pytest.approx([AT_ONE * math.exp(-AT_ONE), AT_ONE])


def test_a_condition_comes_before_the_events_of_its_time(tmp_path):
    model = DECAY | {"events": [{"when": "time >= 1", "values": {"A": "2 * A"}}]}
    tables = {"condition": [CONDITIONS, "c|A|5"], "experiment": [EXPERIMENTS, "e|0|", "e|1|c"]}
    path = problem(tmp_path, model=model, parameter=FIXED, measurement=[MEASUREMENTS[2], "y|e|1|1"], **tables)
    assert ob.simulate(ob.load(path), times=[1]).values["y"] == pytest.approx([10])


def test_a_mapping_names_a_local_parameter(tmp_path):
    model = {"species": {"A": 2}, "parameters": {"loss_k": 7}, "reactions": {"loss": ({"A": 1}, {}, "k * A", {"k": 9})}}
    path = problem(tmp_path, model=model, mapping=["petabEntityId|modelEntityId", "k|loss.k"])
    assert value(path) == pytest.approx(PLAIN)


def test_an_algebraic_rule_in_two_experiments(tmp_path):
    model = DECAY | {"parameters": {"k": 1, "z": 1}, "varying": ["z"], "algebraic": ["z^3 + z - A"]}
    tables = {"condition": ["conditionId|A", "c|2", "d|10"], "observable": [OBSERVABLES, "y|z|1"]}
    path = problem(tmp_path, 1, model, measurement=[MEASUREMENTS[1], "y|c|1|1", "y|d|1|1"], **tables)
    found = ob.simulate(ob.load(path), times=[1]).values
    assert [found[x][0] ** 3 + found[x][0] for x in ("y@c", "y@d")] == pytest.approx([AT_ONE, 5 * AT_ONE])


def test_several_models_share_their_parameters(tmp_path):
    path = problem(tmp_path, measurement=[f"{MEASUREMENTS[2]}|modelId", "y||1|1.2|m", "y||1|0.5|n"])
    top = yaml.safe_load(path.read_text())
    top["model_files"]["n"] = {"language": "sbml", "location": written(tmp_path, "other.xml", **CONVERSION).name}
    path.write_text(yaml.safe_dump(top))
    assert value(path) == pytest.approx(PLAIN - stats.norm.logpdf(0.5, (0.3 + 0.5 * math.exp(-0.8)) / 0.8, 0.1))


def test_experiments_with_the_same_equations_share_their_states(tmp_path):
    tables = {"condition": ["conditionId|gain", "c|1", "d|2"], "observable": [OBSERVABLES, "y|gain * A|1"]}
    found = ob.simulate(ob.load(problem(tmp_path, 1, measurement=[MEASUREMENTS[1], "y|c|1|1", "y|d|1|1"], **tables)))
    assert found.names == ("A@c", "y@c", "y@d")
    assert found.states[-1] == pytest.approx([AT_ONE, AT_ONE, 2 * AT_ONE])


def test_simulate_takes_nominal_values_and_says_where_there_are_none(tmp_path):
    rows = [PARAMETERS[1], "k|log10|0.01|100||1", "s|lin|1|2|0.1|1"]
    found = ob.simulate(loaded := ob.load(problem(tmp_path, 1, parameter=rows, observable=[OBSERVABLES, "y|A|s"])))
    assert found.p == pytest.approx({"k": 1, "s": 0.1})
    assert "nominal value of k" in found.message
    assert ob.simulate(loaded, {"k": 0.5}).fun == pytest.approx(PLAIN)


def test_what_is_not_used_is_named(tmp_path):
    tables = {
        "parameter": [f"{PARAMETERS[2]}|priorDistribution", "k|||0.5|false|normal", "idle|0|1||true"],
        "observable": [f"{OBSERVABLES}|noiseDistrubution", "y|A|0.1|laplace", "unseen|A|1"],
        "condition": [CONDITIONS, "spare|A|1"],
    }
    message = ob.simulate(ob.load(problem(tmp_path, **tables))).message
    assert all(word in message for word in ("do not count: k", "idle", "noiseDistrubution", "unseen", "spare"))


@pytest.mark.parametrize("place", ["model.xml, in the experiment e", "observables.tsv, row 2"])
def test_a_condition_that_leaves_a_formula_undefined_is_named(tmp_path, place):
    def loaded(factor):
        rate, output = (factor, "1") if place.startswith("model") else ("1", factor)
        model = DECAY | {"parameters": {"k": 0.5, "u": 1}, "reactions": {"loss": ({"A": 1}, {}, f"A * {rate}")}}
        tables = {"condition": [CONDITIONS, "c|u|0"], "experiment": [EXPERIMENTS, "e|0|c"]}
        tables |= {"observable": [OBSERVABLES, f"y|A * {output}|1"], "measurement": [MEASUREMENTS[2], "y|e|1|1"]}
        return ob.load(problem(tmp_path, model=model, **tables))

    with pytest.raises(ob.CaseError, match=rf"{place}.* undefined .* u \(conditions.tsv, row 2\)"):
        loaded("(1/u)^k")
    loaded("piecewise(0, u == 0, (1/u)^k)")


def test_a_condition_sets_an_id_that_is_spelt_like_a_label(tmp_path):
    model = DECAY | {"parameters": {"k": 0.5, "name": 7}, "reactions": {"loss": ({"A": 1}, {}, "name * k * A")}}
    path = problem(tmp_path, 1, model, condition=["conditionId|conditionName|name", "c|The usual|1"])
    assert value(path) == pytest.approx(PLAIN)


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    path = problem(tmp_path, parameter=[PARAMETERS[2], "k|0,01|10|0,5|TRUE"])
    (tmp_path / "measurements.tsv").write_text("observableId;time;measurement;\r\n y ;1;1,2;\r\n;;;\r\n", "utf-16")
    assert value(path) == pytest.approx(PLAIN)


@pytest.mark.parametrize(
    ("kind", "rows", "place"),
    [
        ("parameter", [PARAMETERS[2], "k|0|inf|1|true"], "row 2, column upperBound"),
        ("parameter", [PARAMETERS[2], "k|2|1|1|true"], "row 2, column upperBound"),
        ("parameter", [PARAMETERS[2], "k|0|1||false"], "row 2, column nominalValue"),
        ("parameter", [PARAMETERS[2], "k|0|1|1|yes"], "row 2, column estimate"),
        ("parameter", [PARAMETERS[2], "k|0|1|1|true", "", "k|0|1|1|true"], "row 4, column parameterId"),
        ("parameter", [PARAMETERS[2], "A|0|1|1|true"], "row 2, column parameterId"),
        ("parameter", ["parameterId|estimated", "k|1"], "row 1: the column estimate"),
        ("parameter", [f"{PARAMETERS[2]}|priorDistribution", "k|0|1|1|true|normal"], "row 2, column priorParameters"),
        ("observable", [OBSERVABLES, "y|a|1"], "row 2, column observableFormula"),
        ("observable", [OBSERVABLES, "y|z|1", "z|y|1"], "row ., column observableFormula"),
        ("observable", [OBSERVABLES, "y|A|1 - 1"], "row 2, column noiseFormula"),
        ("observable", [f"{OBSERVABLES}|noiseDistribution", "y|A|1|poisson"], "row 2, column noiseDistribution"),
        ("measurement", [MEASUREMENTS[2], "y||1|1", "z||1|1"], "row 3, column observableId"),
        ("measurement", [MEASUREMENTS[2], "y|e|1|1"], "row 2, column experimentId"),
        ("measurement", [MEASUREMENTS[2], "y||-1|1"], "row 2, column time"),
        ("measurement", [MEASUREMENTS[2], "y||1|NaN"], "row 2, column measurement"),
        ("measurement", [MEASUREMENTS[2], "y||1|1|7"], "row 2, column 5"),
        ("measurement", [f"{MEASUREMENTS[2]}|noiseParameters", "y||1|1|2"], "row 2, column noiseParameters"),
        ("condition", [CONDITIONS, "c|a|1"], "row 2, column targetId"),
        ("condition", [CONDITIONS, "c|k|1"], "row 2, column targetId"),
        ("condition", [CONDITIONS, "c|loss|1"], "row 2, column targetId"),
        ("experiment", [EXPERIMENTS, "e|0|c"], "row 2, column conditionId"),
        ("mapping", ["petabEntityId|modelEntityId", "x|nothing"], "row 2, column modelEntityId"),
    ],
)
def test_errors_name_the_table_the_row_and_the_column(tmp_path, kind, rows, place):
    with pytest.raises(ob.CaseError, match=f"problem.yaml: {kind}s.tsv, {place}"):
        ob.load(problem(tmp_path, **{kind: rows}))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("parameters.tsv", "../parameters.tsv", "outside"),
        ("parameters.tsv", "link.tsv", "outside"),
        ("parameters.tsv", "https://example.invalid/parameters.tsv", "address"),
        ("model.xml", "{outside}/model.xml", "absolute"),
        ("parameters.tsv", "none.tsv", "no such file"),
        ("parameters.tsv", "[[[", "not valid YAML"),
        ("parameters.tsv", "&a [*a]", "expected one word"),
        ("2.0.0", "!!python/object/apply:print [1]", "expected one word"),
        ("2.0.0", "3.0.0", "format_version"),
        ("sbml", "pysb", "pysb"),
        ("parameter_files", "parameter_file", "parameter_files"),
        ("format_version", "parameter_files: []\nformat_version", "twice"),
        ("format_version", "extensions: {{sciml: {{required: true}}}}\nformat_version", "sciml"),
    ],
)
def test_the_yaml_file_is_only_data_and_stays_in_its_folder(tmp_path, old, new, complaint):
    problem(tmp_path)
    (folder := tmp_path / "own").mkdir()
    (folder / "link.tsv").symlink_to(tmp_path / "parameters.tsv")
    path = problem(folder)
    path.write_text(path.read_text().replace(old, new.format(outside=tmp_path)))
    with pytest.raises(ob.CaseError, match=complaint):
        ob.load(path)
