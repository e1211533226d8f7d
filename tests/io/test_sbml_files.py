"""SBML as files: encodings, damage, packages and submodels."""

import math
import subprocess
import sys

import libsbml
import pytest
from sbml_models import fill, formula, saved, with_attributes, written

import odebound as ob

CELL = {"species": {"A": 1}, "parameters": {"k": 1}, "reactions": {"R": ({"A": 1}, {}, "k * A")}}


def left_at_the_end(path):
    return {name: x[-1] for name, x in ob.simulate(ob.from_sbml(path, (0, 1))).values.items()}


def hierarchy(path, source=None, change=lambda whole, part: None):
    """Two copies of a submodel, in one of which the rate constant is replaced by 2."""
    found = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, "comp", 1))
    found.setPackageRequired("comp", True)
    part = None
    if source is None:
        part = fill(with_attributes(found.getPlugin("comp").createModelDefinition(), id="part"), **CELL)
    else:
        with_attributes(found.getPlugin("comp").createExternalModelDefinition(), id="part", source=source)
    model = fill(with_attributes(found.createModel(), id="whole"), parameters={"fast": 2})
    for name in ("one", "two"):
        with_attributes(model.getPlugin("comp").createSubmodel(), id=name, modelRef="part")
    replaced = model.getParameter("fast").getPlugin("comp").createReplacedElement()
    with_attributes(replaced, submodelRef="two", idRef="k")
    change(model, part)
    return saved(found, path)


@pytest.mark.parametrize("source", [None, "parts/cell.xml"])
def test_submodels_are_flattened(tmp_path, source, monkeypatch):
    for folder, constant in ((tmp_path / "parts", 1), (tmp_path / "elsewhere/parts", 50)):
        folder.mkdir(parents=True)
        written(folder, "cell.xml", **CELL | {"parameters": {"k": constant}})
    monkeypatch.chdir(tmp_path / "elsewhere")
    found = left_at_the_end(hierarchy(tmp_path / "whole.xml", source))
    assert found == pytest.approx({"one__A": math.exp(-1), "two__A": math.exp(-2)})


def test_an_external_file_keeps_all_its_digits(tmp_path):
    path = written(tmp_path, "my cell.xml", **CELL)
    path.write_text(path.read_text().replace('value="1"', f'value="{math.pi!r}"'))
    model = ob.from_sbml(hierarchy(tmp_path / "whole.xml", "my%20cell.xml"), (0, 1))
    assert model.definitions["one__k"].value == math.pi


def test_a_local_parameter_hides_nothing_that_flattening_brings_in(tmp_path):
    def change(whole, part):
        with_attributes(part.getReaction(0).getKineticLaw().createLocalParameter(), id="fast", value=7)
        whole.getPlugin("comp").getSubmodel("one").setTimeConversionFactor("fast")

    found = left_at_the_end(hierarchy(tmp_path / "whole.xml", change=change))
    assert found == pytest.approx({"one__A": math.exp(-0.5), "two__A": math.exp(-2)})


def test_a_submodel_keeps_its_conversion_factor(tmp_path):
    path = hierarchy(tmp_path / "whole.xml", change=lambda whole, part: part.setConversionFactor("k"))
    assert left_at_the_end(path) == pytest.approx({"one__A": math.exp(-1), "two__A": math.exp(-4)})


def with_rate_in_another_time(whole, part):
    part.getReaction(0).getKineticLaw().setMath(formula("A + rateOf(k)"))
    whole.getPlugin("comp").getSubmodel("one").setTimeConversionFactor("fast")


def with_itself(whole, part):
    with_attributes(part.getPlugin("comp").createSubmodel(), id="again", modelRef="part")


def with_doubling_submodels(whole, part):
    for level in range(30):
        for name in "ab":
            with_attributes(part.getPlugin("comp").createSubmodel(), id=name, modelRef=f"level{level}")
        part = with_attributes(whole.getSBMLDocument().getPlugin("comp").createModelDefinition(), id=f"level{level}")


@pytest.mark.parametrize(
    ("change", "words"),
    [(with_rate_in_another_time, "has rateOf"), (with_itself, "holds itself"), (with_doubling_submodels, "2,000")],
)
def test_hierarchies_that_cannot_be_flattened(tmp_path, change, words):
    with pytest.raises(ob.CaseError, match=words):
        ob.from_sbml(hierarchy(tmp_path / "whole.xml", change=change), (0, 1))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("../cell.xml", "outside the model's folder"),
        ("link.xml", "outside the model's folder"),
        ("ABSOLUTE", "an absolute path"),
        ("https://example.invalid/cell.xml", "an address"),
        ("urn:miriam:biomodels.db:1", "an address"),
        ("whole.xml", "in a circle"),
        ("%2E%2E/cell.xml", "outside the model's folder"),
        ("missing.xml", "cannot be read"),
    ],
)
def test_a_model_reads_only_its_own_folder(tmp_path, source, words):
    outside, folder = written(tmp_path, "cell.xml", **CELL), tmp_path / "own"
    folder.mkdir()
    (folder / "link.xml").symlink_to(outside)
    with pytest.raises(ob.InputError, match=words):
        ob.from_sbml(hierarchy(folder / "whole.xml", source.replace("ABSOLUTE", str(outside))), (0, 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(tmp_path, encoding):
    text = (path := written(tmp_path, **CELL)).read_text().replace('id="model"', 'id="model" name="Décroissance"')
    path.write_text(text.replace("UTF-8", encoding.removesuffix("-sig")), encoding, newline="\r\n")
    (tmp_path / "case.toml").write_text('[model]\nfile = "model.xml"\n[time]\nspan = [0, 1]')
    assert ob.load(tmp_path / "case.toml").title == "Décroissance"


QUALITATIVE = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true" level='


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</sbml>", "", "not well-formed XML"),
        ("<sbml", '<!DOCTYPE sbml [<!ENTITY k SYSTEM "k.txt">]><sbml', "DOCTYPE"),
        ("sbml", "cellml", "starts with <cellml>"),
        ("<ci> k </ci>", "<apply><minus/>" * 600 + "<ci> k </ci>" + "</apply>" * 600, "nested more than"),
        ("<times/>", "<integral/>", "not valid SBML: line"),
        ("<listOfReactions>", "<listOfSurprises/><listOfReactions>", "not valid SBML: line"),
        ("<ci> k </ci>", "<cn>1,5</cn>", "'1,5' is no number"),
        ("<ci> k </ci>", '<cn type="integer">1e3</cn>', "'1e3' is no number of type integer"),
        ("<ci> k </ci>", '<cn type="integer" base="2">10</cn>', "in base ten"),
        ("<ci> k </ci>", "<apply><log/><cn>8</cn><logbase><cn>2</cn></logbase></apply>", "<logbase> before it"),
        ("<ci> k </ci>", "<ci> k </ci>" * 6000, "more than 5,000 operands"),
        ('initialConcentration="1"', 'initialConcentration="1" initialAmount="2"', "keep one"),
        ("level=", QUALITATIVE, "package 'qual'"),
    ],
    ids=lambda text: text[:20],
)
def test_damage_is_named(tmp_path, old, new, words):
    (path := written(tmp_path, **CELL)).write_text(path.read_text().replace(old, new))
    with pytest.raises(ob.CaseError, match=words):
        ob.from_sbml(path, (0, 1))


def test_a_long_sum_and_a_long_chain_of_rules(tmp_path):
    rules = {f"y{k}": f"y{k - 1} + 1" for k in range(1, 1500)}
    parameters = {"y0": 1, "x": 0} | dict.fromkeys(rules)
    path = written(tmp_path, parameters=parameters, initial=rules, rates={"x": "y1499"})
    path.write_text(path.read_text().replace("<ci> y1499 </ci>", f"<apply><plus/>{'<ci> y1499 </ci>' * 2000}</apply>"))
    assert left_at_the_end(path)["x"] == pytest.approx(3e6)


def test_without_the_extra_the_message_says_what_to_install(tmp_path):
    code = "import sys; sys.modules['libsbml'] = None; from odebound.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "bound", written(tmp_path, **CELL), "--span", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and 'pip install "odebound[sbml]"' in done.stderr
