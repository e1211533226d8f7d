"""SBML models against closed forms."""

import json
import math

import libsbml
import mpmath
import numpy as np
import pytest
from sbml_models import document, formula, network_of, saved, with_attributes, written

import odebound as ob
from odebound.cli import main

DECAY = {
    "compartments": {"cell": 2},
    "species": {"A": 3, "B": 0},
    "parameters": {"k": 0.5},
    "reactions": {"R": ({"A": 1}, {"B": 2}, "cell * k * A")},
}


def assert_ends_at(model, expected, end=1.0):
    """Each id's true value at the end, or the ends of its true range."""
    tube = ob.bound(model, times=[end])
    assert (tube.status, tube.guarantee) == ("complete", "rigorous"), tube.message
    for name, value in expected.items():
        (lower,), (upper,) = tube(end, lambda t, x, p, name=name: x[name])
        low, high = value if isinstance(value, tuple) else (value, value)
        rounding, room = 1e-14 * abs(high), 0.02 * (high - low) + 1e-6 * abs(high) + 1e-9
        assert low - room <= lower <= low + rounding and high - rounding <= upper <= high + room, name


def model_of(folder, ranges=None, **parts):
    return ob.from_sbml(written(folder, **parts), (0, 1), ranges)


def case(folder, text, **parts):
    written(folder, **parts or DECAY)
    (folder / "case.toml").write_text(f'[model]\nfile = "model.xml"\n[time]\nspan = [0, 1]\n{text}')
    return ob.load(folder / "case.toml")


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_a_kinetic_law_is_an_amount_per_time(tmp_path, level):
    left = 3 * math.exp(-0.5)
    assert_ends_at(model_of(tmp_path, level=level, **DECAY), {"A": left, "B": 2 * (3 - left), "R": left, "cell": 2})


def test_amounts_boundary_species_and_conversion_factors(tmp_path):
    species = {
        "A": {"initialAmount": 6},
        "B": {"initialConcentration": 1, "hasOnlySubstanceUnits": True, "conversionFactor": "c"},
        "E": {"initialConcentration": 4, "boundaryCondition": True},
    }
    reactions = {"R": ({"A": 1, "E": 1}, {"B": ("n", 3)}, "k * E", {"k": 0.25})}
    parts = {"compartments": {"cell": 2}, "parameters": {"k": 100, "c": 10}, "initial": {"n": "2 * n0"}}
    parts["parameters"]["n0"] = 1
    model = model_of(tmp_path, species=species, reactions=reactions, **parts)
    assert_ends_at(model, {"A": 2.5, "B": 22, "E": 4, "R_k": 0.25, "k": 100})


def test_a_growing_compartment_dilutes_its_species(tmp_path):
    parts = DECAY | {"rates": {"cell": "2"}, "parameters": {"k": 0.5, "speed": None}, "rules": {"speed": "rateOf(A)"}}
    model, left = model_of(tmp_path, **parts), 6 * math.exp(-0.5) / 4
    assert model.names == ("A.amount", "B.amount", "cell") and set(model.outputs) == {"A", "B", "speed"}
    assert_ends_at(model, {"A": left, "speed": -left})


def test_a_range_reaches_all_that_initial_assignments_compute_from_it(tmp_path):
    parts = DECAY | {"parameters": {"k": None, "k0": 1}, "initial": {"k": "k0 * A / 6", "B": "A"}}
    model = model_of(tmp_path, {"A": (2, 3)}, **parts)
    assert model.variable_names == ("A.initial",)
    assert_ends_at(model, {"A": (2 * math.exp(-1 / 3), 3 * math.exp(-0.5)), "k": (1 / 3, 0.5)})
    assert_ends_at(model_of(tmp_path, {"k": 1}, **parts), {"A": 3 / math.e})


@pytest.mark.parametrize("ranges", [{"k": "20%"}, {"*": "±20 %"}, {"k": (0.4, 0.6)}, {"k*": ob.Range(0.4, 0.6)}])
def test_ways_to_give_a_range(tmp_path, ranges):
    assert_ends_at(model_of(tmp_path, ranges, **DECAY), {"A": (3 * math.exp(-0.6), 3 * math.exp(-0.4))})


def test_a_parameter_becomes_a_control_and_gets_doses(tmp_path):
    dose = ob.Event(at=0.5, set=lambda t, x, p: {"A": x["A"] + 1})
    parts = DECAY | {"rates": {"cell": "2"}}
    model = ob.from_sbml(written(tmp_path, **parts), (0, 1), {"k": ob.Control(0, 1, 2)}, events=dose)
    found = ob.minimize(ob.Problem(model, lambda x, p: x["A"]), atol=1e-6, rtol=0)
    assert found.fun == pytest.approx((6 * math.exp(-0.5) + 3) * math.exp(-0.5) / 4, abs=1e-5)


FUNCTIONS = [
    "sec",
    "csc",
    "cot",
    "sech",
    "csch",
    "coth",
    "arcsinh",
    "arccosh",
    "arccsch",
    "arccoth",
    "arcsec",
    "arccsc",
    "arccot",
    "tanh",
]


def test_mathematics_agrees_with_mpmath(tmp_path):
    truths = {f"{name}(x)": getattr(mpmath, name.replace("arc", "a"))(2) for name in FUNCTIONS}
    truths |= {"arctanh(1/x)": mpmath.atanh(0.5), "arcsech(1/x)": mpmath.asech(0.5), "log(3, x)": mpmath.log(2, 3)}
    truths |= {"arcsinh(-1e6 * x)": mpmath.asinh(-2e6), "root(3, x)": mpmath.cbrt(2), "exponentiale^x": mpmath.exp(2)}
    truths |= {"factorial(ceil(x + 1.5))": 24, "rem(-7, x + 0.5)": -2, "quotient(-7, x)": -3, "max(1, x, -3)": 2}
    truths |= {"xor(x > 1, x > 0, true)": 1, "implies(x > 1, x > 3)": 0, "1 < x < 1.5": 0, "(x > 1) + 2": 3}
    truths |= {"piecewise(1, x < 1, 5, x >= 1)": 5, "twice(twice(x))": 8, "avogadro / 1e23": 6.02214179}
    rules = {f"y{k}": text for k, text in enumerate(truths)}
    parameters = {"x": 1} | dict.fromkeys(rules)
    parts = {"rules": rules, "rates": {"x": "1"}, "functions": {"twice": "lambda(x, 2 * x)"}}
    model = model_of(tmp_path, parameters=parameters, **parts)
    assert_ends_at(model, dict(zip(rules, map(float, truths.values()), strict=True)))


def test_a_piecewise_without_a_value_stops_the_tube(tmp_path):
    tube = ob.bound(model_of(tmp_path, parameters={"x": 0}, rates={"x": "piecewise(1, x < 0.5)"}))
    assert tube.status == "stopped" and 0.4 < tube.t[-1] <= 0.5


def test_algebraic_rules(tmp_path):
    parameters = {"k": 0.5, "free": None, "z": 1, "w": None}
    algebraic = ["A + 2 * free - 10", "z^2 - A", "w - z - free"]
    parts = DECAY | {"parameters": parameters, "algebraic": algebraic, "varying": ["free", "z", "w"]}
    model, left = model_of(tmp_path, **parts), 3 * math.exp(-0.5)
    assert model.names == ("A", "B", "z") and "z starts in [0.5, 2]" in ob.bound(model).message
    assert_ends_at(model, {"free": 5 - left / 2, "w": left**0.5 + 5 - left / 2})
    assert_ends_at(model_of(tmp_path, {"z": (-5, -1)}, **parts), {"z": -(left**0.5)})


def test_ids_keep_their_meaning(tmp_path):
    found = document(parameters={"t": 5, "pi": 3, "true": 7, "exp": 2, "x": 0, "objective": None}, varying=["x"])
    model = found.getModel()
    rate = libsbml.parseL3FormulaWithModel("t + pi + true + exp + 2 * time", model)
    with_attributes(model.createRateRule(), variable="x", math=rate)
    model.getParameter("objective").setConstant(False)
    with_attributes(model.createAssignmentRule(), variable="objective", math=formula("2 * x"))
    saved(found, tmp_path / "m.xml")
    text = '[model]\nfile = "m.xml"\n[time]\nspan = [0, 1]\n[outputs]\ny = "t * pi + true + exp(0) * exp + time"'
    (tmp_path / "case.toml").write_text(text)
    values = ob.simulate(ob.load(tmp_path / "case.toml")).values
    assert {name: x[-1] for name, x in values.items()} == pytest.approx({"x": 18, "objective.value": 36, "y": 25})


def test_a_model_without_states(tmp_path):
    assert_ends_at(model_of(tmp_path, parameters={"y": None}, rules={"y": "3 * time"}), {"y": 3})


def test_what_is_assumed_or_not_used_is_said(tmp_path):
    parts = DECAY | {"compartments": {"cell": None}, "constraints": ["A > 1"]}
    parts["reactions"] = DECAY["reactions"] | {"idle": ({"B": 1}, {}, None)}
    message = ob.bound(model_of(tmp_path, **parts)).message
    assert all(words in message for words in ("no value to cell", "rate zero: idle", "not used: A > 1"))


def test_a_case_file_adds_to_the_model(tmp_path):
    text = """
    [uncertain]
    k = "20%"
    [states]
    A = { initial = "2 * cell" }
    area = { initial = "A", rate = "R" }
    [outputs]
    total = "A + B/2"
    [[events]]
    at = 0.5
    set = { cell = 4 }
    """
    ends = tuple(4 + 8 * (1 - math.exp(-k)) for k in (0.4, 0.6))
    tube = ob.bound(case(tmp_path, text))
    assert tube(1, lambda t, x, p: x["area"]) == pytest.approx(ends, rel=1e-3)
    assert tube(1)[0][tube.names.index("total")] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "left"),
    [("[inputs]\nk = { times = [0, 0.5], values = [2, 0] }", 3 / math.e), ('[define]\nk = "A"', 0.75)],
)
def test_a_constant_becomes_a_signal_or_a_feedback(tmp_path, text, left):
    assert_ends_at(case(tmp_path, text), {"A": left})


def test_experiments_set_ids_and_the_fit_is_stored(tmp_path):
    for start in (1, 2):
        (tmp_path / f"{start}.csv").write_text(
            "t,A\n" + "".join(f"{t},{start * math.exp(-0.7 * t)}\n" for t in (0.5, 1))
        )
    text = '[parameters]\nk = [0.1, 2]\n[[data]]\nfile = "1.csv"\nset = { A = 1 }\n'
    found = ob.minimize(case(tmp_path, text + '[[data]]\nfile = "2.csv"\nset = { A = [1, 5] }'), atol=1e-8)
    assert found.status == "optimal" and found.p == pytest.approx({"k": 0.7, "A.initial@2": 2}, rel=1e-3)
    found.save(tmp_path / "fit.zip")
    assert ob.load_result(tmp_path / "fit.zip").p == found.p
    with pytest.raises(ob.InputError, match=r"model\.xml"):
        found.to_csv(tmp_path / "model.xml")


def test_the_command_needs_only_a_span_and_ranges(tmp_path, capsys):
    path = str(written(tmp_path, **DECAY, constraints=["A > 1.7"]))
    assert main(["bound", path, "--span", "1", "--vary", "k=0.4,0.6", "--vary", "A=10%", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    ends = answer["lower"]["A"][-1], answer["upper"]["A"][-1]
    assert ends == pytest.approx((2.7 * math.exp(-0.6), 3.3 * math.exp(-0.4)), rel=1e-3)
    assert [main(["verify", path, "--span", "0,1", "--vary", f"k={x}%"]) for x in (10, 20)] == [0, 1]
    assert main(["bound", path]) == 2 and "--span" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "ranges", "words"),
    [
        ({"rates": {"k": "delay(A, 1)"}}, {}, "the rule for k: it has a delay"),
        ({"events": [{"when": "A < 2", "values": {"A": 3}, "delay": 1}]}, {}, "event1: it has a delay"),
        ({"parameters": {"k": None}}, {}, "the parameter k has no value"),
        ({"parameters": {}}, {}, "the reaction R: the id 'k' is not declared"),
        ({"parameters": {"k": 1, "A": 2}}, {}, "'A' is used twice"),
        ({"rates": {"A": "1"}}, {}, "A is determined twice"),
        ({"parameters": {"k": 1, "j": 1}, "rules": {"k": "j", "j": "k"}}, {}, r"circular \(k uses j uses k\)"),
        ({"functions": {"f": "lambda(x, f(x))"}, "rules": {"k": "f(1)"}}, {}, "calls itself"),
        ({"algebraic": ["A - B"]}, {}, "no variable of its own"),
        ({"rules": {"k": "A"}}, {"k": (0, 1)}, "the model computes k at all times"),
        ({}, {"A": ob.Control(0, 1)}, "only its initial value"),
        ({}, {"K": (0, 1)}, "no id 'K'; did you mean 'k'"),
        ({}, {"B": "5%"}, "B is 0 in the model"),
        ({}, {"k": "five%"}, "no percentage"),
        ({}, {"v*": "5%"}, "no parameter matches"),
        ({"reactions": {"R": ({"A": 1}, {}, "v", {"v": 1})}}, {"v": (0, 1)}, "R_v"),
        ({"parameters": {"k": None, "j": 1}, "initial": {"k": "j"}}, {"j": ob.Control(0, 1)}, "cannot vary in time"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, change, ranges, words):
    with pytest.raises(ob.CaseError, match=rf"model\.xml: .*{words}"):
        model_of(tmp_path, ranges, **DECAY | change)


def test_a_fast_reaction_is_refused(tmp_path):
    found = document(level=(3, 1), **DECAY)
    found.getModel().getReaction(0).setFast(True)
    with pytest.raises(ob.InputError, match="the reaction R: it is a fast reaction"):
        ob.from_sbml(saved(found, tmp_path / "model.xml"), (0, 1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[outputs]\nA = "2 * B"', "outputs.A: A is an id of the model"),
        ('[states]\nA = { initial = 1, rate = "1" }', "states.A: there is no key 'rate'"),
        ("[unknowns]\nk = [0, 1]", "unknowns.k: no algebraic rule"),
        ('[parameters]\nown = "5%"', "parameters.own: a percentage needs a value"),
    ],
)
def test_refusals_in_case_files_name_the_key(tmp_path, text, words):
    with pytest.raises(ob.CaseError, match=words):
        case(tmp_path, text)


def test_a_large_network_keeps_its_total(tmp_path):
    path = ob.simulate(model_of(tmp_path, **network_of(100)))
    assert len(path.names) == 100 and np.ptp(path.states[-1]) > 0.1
    assert path.states.sum(axis=1) == pytest.approx(100)


@pytest.mark.parametrize("version", [1, 4])
def test_a_rational_stoichiometry_of_level_2(tmp_path, version):
    quarter = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn type="rational">3<sep/>4</cn></math>'
    path = written(tmp_path, level=(2, version), **DECAY)
    stated = f"><stoichiometryMath>{quarter}</stoichiometryMath></speciesReference>"
    path.write_text(path.read_text().replace('stoichiometry="2"/>', stated))
    assert_ends_at(ob.from_sbml(path, (0, 1)), {"B": 0.75 * 3 * (1 - math.exp(-0.5))})


def test_a_limit_may_be_infinite(tmp_path):
    rates = {"x": "piecewise(1, time < T + 1, NaN)", "y": "min(x, T) + x / T + exp(-INF)"}
    events = [{"when": "y > T", "values": {"x": 9}}, {"when": "time > T", "values": {"y": 9}}]
    model = model_of(tmp_path, parameters={"T": math.inf, "x": 0, "y": 0}, rates=rates, events=events)
    assert_ends_at(model, {"x": 1, "y": 0.5})


def test_a_narrower_pattern_is_an_exception_to_a_wider_one(tmp_path):
    parameters = {"k1": 1, "k2": 1, "v1": 1}
    for ranges in ({"k*": "50%", "*": "25%"}, {"*": "25%", "k*": "50%"}):
        found = model_of(tmp_path, ranges, parameters=parameters).variables
        assert {x.name: x.high for x in found} == {"k1": 1.5, "k2": 1.5, "v1": 1.25}
    with pytest.raises(ob.InputError, match="k1 matches both"):
        model_of(tmp_path, {"k*": "50%", "*1": "25%"}, parameters=parameters)


@pytest.mark.parametrize(
    ("text", "start"),
    [("[parameters]\nA = [1, 2]", 1), ("[uncertain]\nA = [1, 2]", 2), ("[states]\nA.initial = [1, 2]", 2)],
)
def test_the_section_says_whether_an_initial_value_is_chosen(tmp_path, text, start):
    found = ob.minimize(case(tmp_path, f'{text}\n[problem]\nminimize = "A"'))
    assert found.fun == pytest.approx(start * math.exp(-0.5), rel=1e-3)


def test_an_experiment_overrides_a_formula_and_nothing_else(tmp_path):
    (tmp_path / "data.csv").write_text("t,y\n1,0\n")
    text = '[define]\nk = "2"\n[outputs]\ny = "2 * A + k"\n[data]\nfile = "data.csv"\nset = { k = 3 }'
    assert ob.simulate(case(tmp_path, text)).values["y"][-1] == pytest.approx(6 * math.exp(-3) + 3)


def test_the_time_of_an_event_may_be_a_constant_that_the_model_computes(tmp_path):
    parts = {"parameters": {"k": None, "j": 3, "x": 0}, "initial": {"k": "1 / j"}, "rates": {"x": 1}}
    assert_ends_at(case(tmp_path, '[[events]]\nat = "k"\nset = { x = 0 }', **parts), {"x": 2 / 3})


def test_choices_and_omissions_are_said(tmp_path):
    parts = DECAY | {"species": {"A": 3, "B": {"initialConcentration": 0, "constant": True}}}
    parts |= {"parameters": {"k": 1, "a": None, "b": 2, "y": None, "unset": None}, "rules": {"y": "unset * A"}}
    message = ob.simulate(model_of(tmp_path, **parts, algebraic=["a + b - A"], varying="ab")).message
    assert all(words in message for words in ("constant: B", "could also determine b", "without a value: y"))
