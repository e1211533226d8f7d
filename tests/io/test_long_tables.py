"""Tables with a row for each measurement, columns of experiments, and noise in case files."""

import numpy as np
import pandas as pd
import pytest
from noisy_fits import simulated_cost

import odebound as ob
from odebound.errors import InputError

MODEL = """
[parameters]
k = [0.1, 2]
s = [0.01, 1]
dose = 1
[time]
span = [0, 4]
[states]
A = { initial = "dose", rate = "-k*A" }
B = { initial = 0, rate = "k*A" }
[[data]]
file = "data.csv"
"""
LONG = """Subject,Dose,Time (h),Compound,Value,Operator
7,2.5,1,A,1.5,Kim
7,2.5,1,B,1.25,Kim
7,,2,A,NA,Kim
3,4,3,B,3.5,Lee
3,4,2,b,2.75,Lee
"""


@pytest.fixture
def load(tmp_path):
    def load(keys="", table=LONG):
        (tmp_path / "data.csv").write_text(table, "utf-8")
        (tmp_path / "case.toml").write_text(MODEL + keys, "utf-8")
        return ob.load(tmp_path / "case.toml")

    return load


def rows(fit):
    return sorted(zip([fit.names[k] for k in fit.columns], fit.times.tolist(), fit.values.tolist(), strict=True))


@pytest.mark.parametrize("table", [LONG, LONG.replace(",", ";").replace(".", ","), LONG.replace(",", "\t")])
def test_further_columns_are_named_and_left_out(load, table):
    fit = load(table=table).fit
    assert rows(fit) == [("A", 1, 1.5), ("B", 1, 1.25), ("B", 2, 2.75), ("B", 3, 3.5)]
    assert "'Subject', 'Dose', 'Operator'" in " ".join(fit.notes)


def test_headers_and_names_are_mapped_or_ignored(load):
    table = "t,what,conc,n,SD\n1,parent,1.5,1,0.5\n2,B,1,2,\n2,C,7,3,1\n"
    fit = load('columns = { conc = "value", parent = "A" }\nignore = ["C"]\nsd = { B = "s" }', table).fit
    assert rows(fit) == [("A", 1, 1.5), ("B", 2, 1.0)]
    assert (fit.weights.tolist(), fit.estimated.tolist()) == ([4.0, 1.0], [False, True])


def test_a_column_tells_experiments_apart_and_sets_their_constants(load):
    problem = load('experiment = "Subject"\nset = { dose = { column = "Dose" } }\nown = ["k"]\nsd = { A = 2, B = "s" }')
    assert problem.fit.names == ("A@1", "B@1", "B@2")
    assert "@2 is Subject 3." in problem.fit.notes
    a, b = 2.5 * np.exp(-0.5), 4 * (1 - np.exp(-np.array([3, 2])))
    cost = ((a - 1.5) / 2) ** 2 + (((np.r_[2.5 - a, b] - [1.25, 3.5, 2.75]) / 0.3) ** 2 + 2 * np.log(0.3)).sum()
    assert simulated_cost(problem, {"k@1": 0.5, "k@2": 1.0, "s": 0.3}) == pytest.approx(cost)


def test_rows_are_picked_for_an_experiment_with_its_own_span_and_ranges(load):
    second = '[[data]]\nfile = "data.csv"\nrows = { Subject = 3 }\nspan = [1, 6]\nset = { dose = [3, 5], k = 1 }'
    problem = load(f'rows = {{ Subject = "7" }}\ntransform = {{ A = "log10" }}\n{second}')
    assert (problem.model.variable_names, problem.model.span) == (("k", "s", "dose@2"), (0, 6))
    a, b = np.exp(-0.5), 4 * (1 - np.exp(-np.array([2, 1])))
    cost = np.log10(a / 1.5) ** 2 + ((np.r_[1 - a, b] - [1.25, 3.5, 2.75]) ** 2).sum()
    assert simulated_cost(problem, {"k": 0.5, "dose@2": 4}) == pytest.approx(cost)


@pytest.mark.parametrize(("sd", "estimated"), [('"2*0.1"', False), ('"dose"', True), ('"0.1 + s*B"', True)])
def test_a_deviation_that_names_anything_is_estimated(load, sd, estimated):
    assert load(f"sd = {sd}").fit.estimated.all() == estimated


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ("", LONG.replace("Value", "Conc"), "unclear which column holds the values, among 'Subject', 'Dose', 'Conc'"),
        ("", LONG.replace("Lee", "A"), "unclear which column holds the names"),
        ("", LONG.replace(",b,", ",C,"), "row 6: the name 'C' is unknown"),
        ("", LONG.replace(",b,", ",,"), "row 6: the name is missing"),
        ("", LONG.replace("3.5", "BLQ"), "row 5, column 'Value'"),
        ("", LONG.replace("Time (h)", "Hours"), "no column holds the time"),
        ("", "t,A,run,n\n1,2,A,1\n", "unclear which column holds the values"),
        ('experiment = "Animal"', LONG, "there is no column 'Animal'"),
        ('experiment = "Dose"', LONG, "has empty cells"),
        ("rows = { Subject = 8 }", LONG, "no row has '8' under 'Subject'"),
        ('set = { dose = { column = "Dose" } }', LONG, "2 different numbers in one experiment"),
        ('sd = "sigma"', LONG, "'sigma' is not declared"),
        ('sd = "s"', "t,A,sd(A)\n1,2,0.1\n", "a column of deviations and an sd to estimate"),
        ('transform = "log"', "t,B\n0,0.1\n", "initial value has none"),
        ('own = ["dose"]', LONG, "no parameter with a range"),
    ],
)
def test_what_is_unclear_is_refused(load, keys, table, message):
    with pytest.raises(InputError, match=message):
        load(keys, table)


def test_a_data_frame_with_further_columns_and_experiments():
    def model(dose):
        return ob.ODE(lambda t, x, p: [-p["k"] * x[0], p["k"] * x[0]], {"A": dose, "B": 0}, {"k": (0.1, 2)}, (0, 4))

    frame = pd.DataFrame({"run": [7, 7, 3], "t": [1, 1, 3], "what": [*"ABB"], "value": [1.5, 1.25, 3.5], "well": 2})
    assert "run, well" in ob.Problem(model(1), data=ob.Data("t", frame)).fit.notes[0]
    data = ob.Data("t", frame, experiment="run")
    problem = ob.Problem({3: model(4), 7: model(2.5)}, data=data)
    assert rows(problem.fit) == [("A@1", 1, 1.5), ("B@1", 1, 1.25), ("B@2", 3, 3.5)]
    assert [node.value for node in problem.model.initial] == [2.5, 0, 4, 0]
    with pytest.raises(InputError, match="the experiment 3 has no model"):
        ob.Problem({7: model(1)}, data=data)
