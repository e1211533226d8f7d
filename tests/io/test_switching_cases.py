"""Inputs, outputs, events and conditions in case files."""

import numpy as np
import pytest

import odebound as ob
from odebound.graph.evaluate import evaluate

TANK = """[parameters]
k = [1, 2]
dose = 3
[time]
span = [0, 10]
[states]
x = { initial = 1, rate = "-k*x" }
n = { initial = 0 }
"""
DRIVEN = TANK.replace("-k*x", "u")


@pytest.fixture
def load(tmp_path):
    def load(text, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content, "utf-8")
        (tmp_path / "case.toml").write_text(text, "utf-8")
        return ob.load(tmp_path / "case.toml")

    return load


def signal(problem, times):
    return evaluate(problem.model.rates[:1], {problem.model.time: np.array(times, float)})[0]


@pytest.mark.parametrize("between", ["held", "linear"])
@pytest.mark.parametrize("count", [1, 3, 20_000])
def test_an_input_is_the_same_inline_and_from_a_table(load, between, count):
    rng = np.random.default_rng(count)
    times, values = np.sort(rng.uniform(1, 9, count)), rng.normal(size=count)
    asked = np.concatenate([rng.uniform(0, 10, 100), times[:100], [0, 10]])
    held = values[np.maximum(np.searchsorted(times, asked, "right") - 1, 0)]
    expected = held if between == "held" else np.interp(asked, times, values)
    log = "t,u\n" + "".join(f"{t!r},{u!r}\n" for t, u in zip(times.tolist(), values.tolist(), strict=True))
    for entry in (f"times = {times.tolist()}, values = {values.tolist()}", 'file = "log.csv"'):
        problem = load(f'{DRIVEN}[inputs]\nu = {{ between = "{between}", {entry} }}', log=log)
        assert signal(problem, asked) == pytest.approx(expected, abs=1e-9)


def test_one_log_holds_inputs_and_data_among_other_columns(load, tmp_path):
    log = "Run 7\nTime (s);Voltage [V];T;x;Remark\n0;1,5;300;1;cold\n2;;301;2;\n4;2,5;302;3;warm\n"
    text = DRIVEN + '[inputs]\nu = { file = "log.csv", column = "Voltage" }\n'
    problem = load(text + '[data]\nfile = "log.csv"\nignore = ["T", "Remark"]', log=log)
    assert signal(problem, [0, 3, 4]).tolist() == [1.5, 1.5, 2.5]
    assert problem.fit.values.tolist() == [1, 2, 3]
    assert "log.csv: Row 4: no value of Voltage." in problem.notes
    assert load(text).files == (tmp_path / "case.toml", tmp_path / "log.csv")


def test_a_temperature_is_not_taken_for_the_time(load):
    with pytest.raises(ob.CaseError, match="'T' may not be the time"):
        load(DRIVEN + '[inputs]\nu = { file = "log.csv" }', log="hours,T,u\n0,5,1\n2,6,7\n")
    assert signal(load(DRIVEN + '[inputs]\nu = { file = "log.csv", columns = { hours = "t" } }'), [3]) == 7


def test_events_keep_their_times_and_their_order(load):
    events = [
        'every = 2\nfrom = 1\nuntil = 7\nset = { x = "x + dose" }',
        'at = [3, "dose + 1"]\nset = { x = "n", n = "x" }',
        'at = "2*k"\nset = { n = 0 }',
        'when = "low and n = 0"\nset = { x = 1 }',
    ]
    model = load(TANK + '[define]\nlow = "x <= 0.5"\n' + "".join(f"[[events]]\n{x}\n" for x in events)).model
    assert [jump.times.tolist() for jump in model.phases.jumps] == [[1, 3, 5], [3, 4]]
    assert model.events[1].values[0] is model.states[1]
    assert evaluate(model.events[2].times, {model.variable_nodes[0]: 1.5}) == [3]
    states = dict(zip(model.states, np.array([[0.5, 0.6, 0.5], [0, 0, 1]]), strict=True))
    assert evaluate([model.events[3].condition], states)[0].tolist() == [True, False, False]


def test_a_constraint_is_in_force_only_while_its_condition_holds(load):
    always = '[{ holds = "0 <= x <= 1 and (x <= 0.2 or x >= 0.8)", while = "n > 0.5", span = [1, 2] }]'
    problem = load(f'{TANK}[[events]]\nwhen = "x <= 0.1"\nset = {{ n = 1 }}\n[problem]\nalways = {always}')
    assert [(entry.span, entry.text.endswith("while n > 0.5")) for entry in problem.always] == [((1, 2), True)] * 3
    x, n = problem.model.states
    for mode, expected in ((0.0, [True] * 4), (1.0, [False, True, False, True])):
        found = evaluate([entry.residual for entry in problem.always], {x: np.array([-1, 0.1, 0.5, 0.9]), n: mode})
        assert (np.max(found, axis=0) <= 0).tolist() == expected


def test_a_name_of_the_file_hides_a_function_that_jumps(load):
    with pytest.raises(ob.CaseError, match="name floor hides the function"):
        load(TANK.replace("dose", "floor").replace("-k*x", "floor(t)"))


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("[inputs]\nu = { times = [0, 1], values = [1] }", "inputs.u: there are 2 times and 1 values"),
        ("[inputs]\nu = { times = [1, 1], values = [1, 2] }", "inputs.u: the time 1.0 follows 1.0"),
        ("[inputs]\nu = { times = [0], values = [nan] }", r"inputs.u: values\[0\] is nan"),
        ("[inputs]\nu = { times = [], values = [] }", "inputs.u: times must be a list"),
        ("[inputs]\nu = { times = [0], values = ['k'] }", "inputs.u: a number is needed"),
        ("[inputs]\nu = { times = [0], values = [1], between = 'lineal' }", "inputs.u: .*did you mean 'linear'"),
        ("[inputs]\nu = { times = [0], file = 'log.csv' }", "inputs.u: give either"),
        ("[inputs]\nu = { file = 'absent.csv' }", "inputs.u: .*absent.csv: it cannot be read"),
        ("[inputs]\nu = { file = 3 }", "inputs.u: file, .* hold text"),
        ("[inputs]\nu = { file = 'log.csv', column = 'volt' }", "inputs.u: .*no column 'volt'; did you mean 'volts'"),
        ("[inputs]\nu = 3", "inputs.u: expected a table"),
        ("[outputs]\ny = 'x > 1'", "outputs.y: this is a relation"),
        ("[outputs]\ny = 'y'", "outputs.y: the definition is circular"),
        ("[outputs]\nx = 'n'", "outputs.x: the name 'x' is used twice"),
        ("[outputs]\nobjective = 'n'", "the output 'objective' needs"),
        ("[[events]]\nat = 1", r"events\[0\]: the key 'set' is missing"),
        ("[[events]]\nset = { x = 1 }", r"events\[0\]: an event needs exactly one of"),
        ("[[events]]\nat = 1\nuntil = 2\nset = { x = 1 }", r"events\[0\]: only an event with `every`"),
        ("[[events]]\nat = []\nset = { x = 1 }", r"events\[0\].at: the list is empty"),
        ("[[events]]\nat = 'x'\nset = { x = 1 }", r"events\[0\].at: it cannot depend on x"),
        ("[[events]]\nat = -1\nset = { x = 1 }", r"events\[0\] may fire before the start"),
        ("[[events]]\nevery = 0\nset = { x = 1 }", r"the period of events\[0\] must be positive"),
        ("[[events]]\nevery = 1\nfrom = [1, 2]\nset = { x = 1 }", r"events\[0\].from: expected a number"),
        ("[[events]]\nwhen = 'x'\nset = { x = 1 }", r"events\[0\].when: this is no relation"),
        ("[[events]]\nat = 1\nset = { k = 1 }", r"events\[0\].set.k: an event sets states"),
        ("[[events]]\nat = 1\nset = { x = 'y' }", r"events\[0\].set.x: the name 'y' is not declared"),
        ("[[events]]\nat = 1\nset = 'x = 1'", r"events\[0\].set: expected new values"),
        ("[problem]\nalways = [{ holds = 'x < 1', while = 'n' }]", r"problem.always\[0\]: this is no relation"),
    ],
)
def test_each_slip_names_the_file_and_the_key(load, addition, message):
    with pytest.raises(ob.CaseError, match=f"^[^ ]*case.toml: {message}"):
        load(TANK + addition, log="t,volts\n0,1\n")


@pytest.mark.parametrize("section", ["[outputs]\ny = 'k'", "[inputs]\nu = 1", "[[events]]\nat = 1"])
def test_a_case_without_time_refuses_what_needs_one(load, section):
    with pytest.raises(ob.CaseError, match="belong to an ODE"):
        load(f"[parameters]\nk = [0, 1]\n{section}")
