"""Every labelled form of a table gives each value to the name on its label."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import odebound as ob

MODEL = ob.ODE(lambda t, x, p: [-p["k"] * x["A"], p["k"] * x["A"]], {"A": 1, "B": 0}, {"k": (0, 5)}, (0, 3))
T = [2.0, 0.5, 1.0]
WIDE = pd.DataFrame({"B": [0.8, np.nan, 0.5], "A": [0.2, 0.7, 0.4]})
TIMED = WIDE.assign(time=T)
LONG = TIMED.melt("time", var_name="species")
SD = {"A": 0.1, "B": 0.3}
EXPECTED = [("A", 0.5, 0.7), ("A", 1, 0.4), ("A", 2, 0.2), ("B", 1, 0.5), ("B", 2, 0.8)]


def read(t, values, model=MODEL, part="values", **spreads):
    fit = ob.Problem(model, data=ob.Data(t, values, **spreads)).fit
    return sorted(zip([fit.names[k] for k in fit.columns], fit.times, getattr(fit, part), strict=True))


FORMS = {
    "frame": (T, WIDE),
    "nullable": (T, WIDE.convert_dtypes()),
    "time column": (TIMED["time"], TIMED),
    "time column by label": ("time", TIMED),
    "time column of another name": ("hours", WIDE.assign(hours=T)),
    "index": (TIMED.set_index("time").index, TIMED.set_index("time")),
    "index by label": ("time", TIMED.set_index("time")),
    "index in another unit": (T, WIDE.set_axis(pd.Index(60 * np.array(T), name="time"))),
    "structured": ("time", TIMED.to_records(index=False)),
    "long": (LONG["time"], LONG),
    "long categories": ("time", LONG.astype({"species": "category"})),
    "long dictionary": ("time", LONG.to_dict("list")),
    "long series": (LONG["time"], LONG.set_index("species")["value"]),
    "stacked": ("time", TIMED.set_index("time").stack()),
    "numbered": (T, pd.DataFrame(WIDE[["A", "B"]].to_numpy())),
    "numbered from one": (T, WIDE[["A", "B"]].set_axis([1, 2], axis=1)),
    "masked": (T, np.ma.masked_equal(WIDE[["A", "B"]].fillna(-1).to_numpy(), -1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_values_go_by_label(form):
    assert read(*FORMS[form]) == EXPECTED


def test_a_series_goes_by_its_name_or_its_index():
    assert read(T, WIDE["B"]) == EXPECTED[3:]
    assert read(T, {"B": WIDE["B"].rename("A")}) == EXPECTED[3:]
    assert read([2.0], WIDE.iloc[0]) == [("A", 2, 0.2), ("B", 2, 0.8)]


SPREAD = pd.DataFrame({"B": [0.3] * 3, "A": [0.1] * 3})


@pytest.mark.parametrize(("what", "part"), [("sd", "sd"), ("weights", "weights"), ("error", "errors")])
@pytest.mark.parametrize(
    ("t", "values", "spread"),
    [
        (T, WIDE[["A", "B"]], SPREAD),
        (T, WIDE[["A", "B"]].to_numpy(), SPREAD.add_suffix("_sd")),
        (T, WIDE, SPREAD[["A", "B"]].assign(t=T).to_records(index=False)),
        (T, WIDE, pd.Series(SD)),
        (T, WIDE, SPREAD.to_numpy()),
        ("time", LONG, SD),
        ("time", LONG, LONG["species"].map(SD)),
        ("time", LONG.assign(spread=LONG["species"].map(SD)), "spread"),
    ],
)
def test_spreads_go_by_label(what, part, t, values, spread):
    assert read(t, values, part=part, **{what: spread}) == [(name, at, SD[name]) for name, at, _ in EXPECTED]


def test_a_long_table_brings_its_own_deviations():
    found = read("time", LONG.assign(sd=LONG["species"].map(SD)), part="weights")
    assert found == [(name, at, 1 / SD[name] ** 2) for name, at, _ in EXPECTED]


def test_states_without_names_go_by_position_and_say_so():
    model = ob.ODE(lambda t, x, p: -p[0] * x, [1, 1], [(0, 1)], (0, 3))
    fit = ob.Problem(model, data=ob.Data(T, WIDE, sd=SPREAD[["A", "B"]])).fit
    assert fit.notes == ("The states have no names, so B, A stand for x[0], x[1].",)
    assert (fit.values[fit.columns == 0].tolist(), set(fit.sd[fit.columns == 0])) == ([0.8, 0.5], {0.3})


@pytest.mark.parametrize(
    ("t", "values", "spreads", "message"),
    [
        (T, WIDE.rename(columns={"B": "b"}), {}, "did you mean 'B'"),
        (T, WIDE.set_axis(["u", "v"], axis=1), {}, "'u', which the model does not have"),
        (T, WIDE["A"].rename("C"), {}, "'C', which the model does not have"),
        (T, WIDE.set_axis(["A", "A"], axis=1), {}, "two columns"),
        (sorted(T), TIMED, {}, "differs from the times"),
        (sorted(T), TIMED.set_index("time"), {}, "another order"),
        ("tim", TIMED, {}, "did you mean 'time'"),
        ("time", LONG.replace({"B": "C"}), {}, "'C', which the model does not have"),
        ("time", LONG.rename(columns={"value": "y1"}).assign(run=1), {}, "one column of values"),
        ("time", LONG.assign(sd=1), {"weights": 2}, "both sd and weights"),
        (T, WIDE, {"sd": SPREAD.set_axis(["u", "v"], axis=1)}, "'u', which is not measured"),
        (T, WIDE, {"weights": pd.Series({"u": 1, "v": 2})}, "'u', which is not measured"),
        (T, WIDE["A"], {"sd": SPREAD["B"]}, "'B', which is not measured"),
    ],
)
def test_labels_that_do_not_fit_are_refused(t, values, spreads, message):
    with pytest.raises(ob.InputError, match=message):
        read(t, values, **spreads)


def test_pandas_is_not_imported():
    code = "import sys, odebound; odebound.Data([1], {'x': [1]}); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_deviation_too_large_to_square_is_refused():
    model = ob.ODE(lambda t, x, p: -p[0] * x, [1e200], [(0, 1)], (0, 1))
    with pytest.raises(ob.InputError, match="beyond doubles"):
        ob.Problem(model, data=ob.Data([1], [5e199], sd=1e198))


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: list(x.itertuples(index=False)),
        lambda x: [row for _, row in x.iterrows()],
        lambda x: x.to_dict("records"),
    ],
)
def test_labelled_rows_go_by_label(rows):
    model = ob.ODE(lambda t, x, p: [-x["a"], x["a"]], {"a": 1, "b": 0}, t_span=(0, 2))
    fit = ob.Data([1, 2], rows(pd.DataFrame({"b": [0.6, 0.9], "a": [0.4, 0.1]}))).on(model)
    assert fit.values[np.array(fit.names)[fit.columns] == "a"].tolist() == [0.4, 0.1]
