"""Pictures hold the bounds, claim no more than their results, and leave the user's axes as they were."""

import itertools
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from random_odes import CASES

import odebound as ob
from odebound.cli import main


def decay(**more):
    def rate(t, x, p):
        return {"A": -p["k"] * x["A"], "B": p["k"] * x["A"], "zero": -x["A"] * x["zero"]}

    return ob.ODE(rate, {"A": 1, "B": 0, "zero": 0}, {"k": (1, 2)}, (0, 2), **more)


@pytest.fixture(scope="module")
def tube():
    return ob.bound(decay())


@pytest.fixture(scope="module")
def results(tube):
    fit = ob.Problem(decay(), data=ob.Data([0.5, 1], {"A": [0.5, 0.25]}, sd=0.02, error=0.05))
    square = ob.Function(lambda p: p["a"] ** 2 + 1, {"a": (1, 2)})
    return {
        "trajectory": ob.simulate(decay()),
        "tube": tube,
        "verdict": ob.verify(ob.Problem(decay(), always=lambda t, x, p: x["B"] <= 0.9)),
        "fit": ob.minimize(fit),
        "paving": ob.bound(fit, "consistent-set"),
        "confidence": ob.bound(fit, "confidence-set"),
        "optimum": ob.minimize(square),
        "enclosure": ob.bound(square),
        "relaxed": ob.relax(square)(),
        "lower bound": ob.lower_bound(square),
    }


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def shaded(axes, t, value):
    """Whether the first band covers a point on the screen."""
    (path,) = axes.collections[0].get_paths()
    return axes.transData.transform_path(path).contains_point(axes.transData.transform((t, value)))


def test_every_result_names_its_guarantee_and_has_a_table(results, monkeypatch):
    for result in results.values():
        title = result.plot(log="y").get_suptitle()
        assert "no bound" in title or f"method {result.method}; guarantee {result.guarantee}" in title
        assert len(result.to_pandas())
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ob.InputError, match="pip install pandas"):
        results["tube"].to_pandas()


def test_a_lower_bound_tells_its_relaxation_apart_also_when_loaded(tmp_path):
    ob.lower_bound(ob.load(CASES / "chui_khan_1.toml"), "sampling").save(tmp_path / "bound.zip")
    figure = ob.load_result(tmp_path / "bound.zip").plot()
    assert "method sampling" in figure.get_suptitle()
    assert "convex (scott-barton, tolerance)" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_states_are_chosen_and_zero_is_flat(tube, results):
    zero, first = tube.plot(states=["zero", "A"]).axes
    assert (zero.get_ylabel(), first.get_ylabel()) == ("zero", "A")
    assert zero.get_ylim()[0] < -1e-3 < 1e-3 < zero.get_ylim()[1]
    for kind in ("fit", "confidence"):  # B is not measured
        (panel,) = results[kind].plot(states="B").axes
        assert np.interp(1, *panel.lines[0].get_data()) == pytest.approx(0.75, abs=0.01)


def test_a_band_holds_the_trajectories_between_sparse_times():
    (panel,) = ob.bound(decay(), times=[0, 2]).plot(states="A").axes
    assert all(shaded(panel, t, np.exp(-k * t)) for t in (0.3, 1.0) for k in (1.02, 1.98))


@pytest.mark.parametrize("nonpositive", [None, "mask"])
def test_a_lower_bound_under_zero_runs_to_the_bottom_of_a_logarithmic_axis(nonpositive):
    axes = Figure().subplots()
    if nonpositive:
        axes.set_yscale("log", nonpositive=nonpositive)
    ob.bound(ob.ODE(lambda t, x: -x, [(-1, 1)], t_span=(0, 1))).plot(log=True, ax=axes)
    assert axes.get_yscale() == "log" and 1e-9 < axes.get_ylim()[0] < 0.1
    assert shaded(axes, 0.5, axes.get_ylim()[0]) and shaded(axes, 0.5, 0.6) and not shaded(axes, 0.5, 0.62)


def test_an_infinite_bound_runs_to_the_edge():
    (panel,) = ob.bound(decay(outputs=lambda t, x, p: {"y": 1 / (x["A"] - 0.5)})).plot(states="y").axes
    assert all(shaded(panel, 0.5, end) for end in panel.get_ylim())


def test_a_tube_that_stops_says_so():
    figure = ob.bound(ob.load(CASES / "finite_escape.toml")).plot()
    assert "stopped" in figure.get_suptitle() and figure.axes[0].get_xlim()[1] >= 2
    assert "no bound" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_results_are_overlaid_in_the_users_axes(tube, results):
    figure, settings = Figure(figsize=(3, 2)), dict(matplotlib.rcParams)
    axes, other = figure.subplots(1, 2)
    (line,) = axes.plot([0, 5], [0, 7], color="black", label="mine")
    axes.set(title="Mine", xlabel="hours")
    place = axes.get_position().bounds
    assert tube.plot(states="A", ax=axes) is figure
    results["trajectory"].plot(states=["A", "B"], ax=axes)
    assert {"mine", "A: bounds (taylor-model, rigorous)", "A", "B"} <= set(legend(axes))
    assert len({x.get_color() for x in axes.lines if x.get_label() in ("A", "B")}) == 2
    assert (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()) == ("Mine", "hours", "")
    assert axes.get_ylim()[1] >= 7 and axes.get_position().bounds == place and line.get_color() == "black"
    assert not (figure.legends or figure.texts or figure.get_layout_engine() or other.has_data())
    assert dict(matplotlib.rcParams) == settings
    own = axes.legend([line], ["only mine"])
    axes.set_ylim(0, 0.5)
    tube.plot(states=["B", "zero"], ax=np.array([axes, other]))
    assert axes.get_legend() is own and axes.get_ylim() == (0, 0.5) and other.get_ylabel() == "zero"


@pytest.mark.parametrize(
    ("kind", "keywords", "words"),
    [
        ("tube", {"states": "zer"}, "did you mean 'zero'"),
        ("tube", {"states": []}, "empty"),
        ("tube", {"log": "z"}, "log takes"),
        ("tube", {"ax": Figure()}, "matplotlib Axes"),
        ("tube", {"ax": Figure().subplots(2)}, "needs 3"),
        ("tube", {"states": "A", "phase": ("A", "B")}, "phase"),
        ("tube", {"path": ["A"]}, "path of a file"),
        ("confidence", {"ax": Figure().subplots()}, "band=True"),
        ("paving", {"states": "A"}, "plane"),
        ("optimum", {"states": "a"}, "no states"),
        ("enclosure", {"log": "x"}, "no scale"),
    ],
)
def test_what_makes_no_sense_is_refused(results, kind, keywords, words):
    with pytest.raises(ob.InputError, match=words):
        results[kind].plot(**keywords)


@pytest.mark.filterwarnings("error")
def test_no_text_collides_or_leaves_the_picture():
    names = ["Концентрация", "濃度", "_$a$", "a very long name " * 9]
    model = ob.ODE(lambda t, x: dict.fromkeys(names, 1), dict.fromkeys(names, 1), t_span=(1000.001, 1000.002))
    figure = ob.simulate(ob.Problem(model, title="A long title. " * 20)).plot(log="xy")
    figure.draw_without_rendering()
    texts = list(figure.texts)
    for axes in figure.axes:
        low, high = axes.get_xlim()
        texts += [x for x in axes.get_xticklabels(which="both") if x.get_text() and low <= x.get_position()[0] <= high]
        texts.append(axes.yaxis.label)
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_command_checks_the_flags_of_a_picture_before_it_works(tmp_path, capsys):
    command, picture = ["simulate", str(CASES / "robertson.toml")], tmp_path / "a.svg"
    assert main([*command, "--log", "y"]) == main([*command, "--plot", str(picture), "--states", "x1,y"]) == 2
    assert not capsys.readouterr().out
    assert main([*command, "--plot", str(picture), "--states", "x1,x3", "--log", "xy"]) == 0
    assert "<!-- x3 -->" in picture.read_text("utf-8") and "<!-- x2 -->" not in picture.read_text("utf-8")
