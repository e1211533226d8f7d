"""Taylor models of DAEs and of implicit functions, against SciPy and closed forms."""

import numpy as np
import pytest
from daes import CASES, Case, assert_holds, scalar
from scipy.optimize import minimize_scalar

import odebound as ob
from odebound.errors import UnsupportedError


def one(rate, equation, start, box, p=(), end=1, **options):
    stated = {"unknowns": {"y": box}, "equations": lambda t, x, p: [equation(t, *x, *p)]} | options
    return ob.ODE(lambda t, x, p: [rate(t, *x, *p)], {"x": start}, p, (0, end), **stated)


@pytest.mark.parametrize("name", CASES)
def test_a_tube_holds_the_solutions_tightly(name):
    case = CASES[name]
    tube = ob.bound(case.model(), "taylor-model", times=np.linspace(0, case.end, 5))
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    assert_holds(tube, samples := case.samples(tube.t))
    assert np.all((tube.upper - tube.lower)[-1] <= 1.2 * np.ptp(samples[:, -1], axis=0) + 1e-3)


@pytest.mark.parametrize("name", ["cubic", "turning", "switched", "ladder"])
@pytest.mark.parametrize(("degree", "order"), [(1, 3), (2, 4), (3, 8)])
def test_coarse_settings_lose_only_width(name, degree, order):
    case, options = CASES[name], {"degree": degree, "order": order, "tolerance": 1e-4, "boxes": 1}
    tube = ob.bound(case.model(), "taylor-model", times=np.linspace(0, case.end, 5), **options)
    assert tube.status == "complete" or (degree == 1 and tube.t[-1] > 0.9)
    assert_holds(tube, case.samples(tube.t))


def test_after_a_jump_the_root_is_that_of_newtons_path():
    """Plain Newton steps from near the crest would land on another wave."""
    event = ob.Event(at=0.5, set={"x": -0.9})
    tube = ob.bound(one(lambda t, x, y: 0, lambda t, x, y: np.sin(y) - x, 0.99, (0, 1.5), events=event), times=[1])
    assert tube.lower[-1, 1] <= np.arcsin(-0.9) <= tube.upper[-1, 1] < tube.lower[-1, 1] + 1e-8
    assert tube.guarantee == "rigorous"


def test_an_event_reads_the_unknowns_as_the_events_before_it_left_them():
    first, second = ob.Event(at=0.5, set={"x": 4}), ob.Event(at=0.5, set=lambda t, x, p: {"x": x["x"] + x["y"]})
    tube = ob.bound(one(lambda t, x, y: 0, lambda t, x, y: y**2 - x, 1, (0.5, 2), events=[first, second]), times=[1])
    assert_holds(tube, [6, np.sqrt(6)], 0)


@pytest.mark.parametrize("at", [0, 0.5])
def test_an_event_that_sets_a_mode_reads_the_unknowns_of_the_old_mode(at):
    model = ob.ODE(
        lambda t, x, p: [0, 0],
        {"mode": 0, "kept": 0},
        t_span=(0, 1),
        unknowns={"y": (0, 2)},
        equations=lambda t, x, p: [x["y"] == np.where(x["mode"] == 1, 5, 1)],
        events=ob.Event(at=at, set=lambda t, x, p: {"mode": 1, "kept": x["y"]}),
    )
    tube = ob.bound(model, times=[1])
    assert_holds(tube, [1, 1, 5], 0)
    assert tube.status == "complete" and np.all(tube.upper - tube.lower < 1e-8)


@pytest.mark.parametrize("count", [1, 2])
def test_a_crossing_of_an_unknown_resets_a_state(count):
    """y = sqrt(x) falls at the rate p / 2, and goes back to 2 whenever it reaches 1."""
    model = ob.ODE(
        lambda t, x, p: [-p[0] * x[1]],
        [4],
        [(0.99, 1.01)],
        (0, 3),
        unknowns=[(1, 3), (-5, 5)][:count],
        equations=lambda t, x, p: [x[1] ** 2 - x[0], x[-1] - x[1] * p[0]][:count],
        events=ob.Event(when=lambda t, x, p: x[1] <= 1, set={0: 4}),
    )
    tube = ob.bound(model, times=[3])
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    assert 1.484 < tube.lower[-1, 1] <= 1.485 + 1e-12 and 1.515 - 1e-12 <= tube.upper[-1, 1] < 1.516


def test_many_unknowns_with_crossings_are_refused_by_name():
    event = ob.Event(when=lambda t, x, p: x[0] <= 1.9, set={0: 2})
    with pytest.raises(UnsupportedError, match="at most 6 unknowns"):
        ob.bound(CASES["ladder"].model([event]))


@pytest.mark.parametrize("equation", [lambda t, x, y: y**2 - x, lambda t, x, y: y * (y - x)], ids=["fold", "fork"])
def test_a_branch_that_turns_singular_is_named(equation):
    tube = ob.bound(one(lambda t, x, y: -1, equation, 1, (0.5, 2), end=2), "taylor-model")
    assert tube.status == "stopped" and 0.9 < tube.t[-1] < 1 and "singular" in tube.message


def test_a_jump_that_leaves_no_root_is_named():
    model = one(lambda t, x, y: 0, lambda t, x, y: y**2 - x, 1, (0.5, 2), events=ob.Event(at=0.5, set={"x": -1}))
    tube = ob.bound(model, "taylor-model")
    assert tube.status == "stopped" and 0.45 < tube.t[-1] < 0.5 and "after the jump" in tube.message


def test_a_disturbance_in_the_rates_is_enclosed():
    model = one(lambda t, x, y, w: w - y, lambda t, x, y, w: 2 * y - x, 1, (0, 1), [ob.Disturbance(-0.1, 0.1)])
    tube, reach = ob.bound(model, "taylor-model", times=[1]), 0.2 * (1 - np.exp(-0.5))
    assert_holds(tube, np.outer(np.exp(-0.5) + np.array([-reach, reach]), [1, 0.5])[:, None], 0)
    assert tube.upper[-1, 0] - tube.lower[-1, 0] < 2.5 * reach


def test_minimize_and_lower_bound_read_the_unknowns():
    case = Case(
        lambda t, x, p: [-p * x[0] - 0.1 * x[1]],
        lambda t, x, p: [x[1] - np.sin(p) / np.sqrt(x[1]) - 25 * x[0]],
        *([1], [(1, 50)], (0.5, 4), 0.25),
    )
    best = minimize_scalar(lambda p: (case.truth(p, [0.25])[0, 1] - 5) ** 2 + 0.1 * p, bounds=(0.5, 4)).fun
    problem = ob.Problem(scalar(), lambda x, p: (x["y"] - 5) ** 2 + 0.1 * p["p"])
    found = ob.minimize(problem)
    assert found.guarantee == "rigorous" and found.bound <= best <= found.fun + 1e-8 < best + 1e-3
    assert ob.lower_bound(problem, "taylor-model").bound <= best


def test_a_control_in_the_equations_is_optimised():
    """With x' = y = u^(1/3) - x, the most is reached with u at its upper end."""
    model = one(lambda t, x, y, u: y, lambda t, x, y, u: (y + x) ** 3 - u, 0, (0.5, 3), [ob.Control(1, 8, 2)])
    found = ob.minimize(ob.Problem(model, lambda x, p: -x["x"], integrand=lambda t, x, p: -x["y"]))
    assert found.guarantee == "rigorous" and found.bound <= -4 * (1 - np.exp(-1)) <= found.fun < found.bound + 1e-2


@pytest.mark.parametrize(("room", "status"), [(1e-3, "proved"), (-1e-3, "violated")])
def test_verify_watches_an_unknown_between_the_points(room, status):
    model = one(lambda t, x, y, p: p, lambda t, x, y, p: np.exp(y) - 2 - np.sin(x), 0, (-1, 2), [(0.9, 1.1)], end=3)
    found = ob.verify(ob.Problem(model, always=lambda t, x, p: [x["y"] <= np.log(3) + room]))
    assert (found.status, found.guarantee) == (status, "rigorous")


def test_experiments_are_fitted_and_paved_by_their_unknowns():
    times, starts = np.array([0.5, 1.0]), (4, 9)
    models = [one(lambda t, x, y, k: -k * y, lambda t, x, y, k: y**2 - x, x, (1, 4), {"k": (0.5, 1.5)}) for x in starts]
    data = [ob.Data(times, {"y": np.sqrt(x) - 0.4 * times}, error=0.01) for x in starts]
    problem = ob.Problem(models, data=data)
    found, paved = ob.minimize(problem), ob.bound(problem, "consistent-set")
    assert found.guarantee == paved.guarantee == "rigorous" and found.p["k"] == pytest.approx(0.8, abs=1e-4)
    assert 0.775 < paved.lower[0] <= 0.78 and 0.82 <= paved.upper[0] < 0.825


def test_an_implicit_function_in_the_rates_has_a_taylor_model():
    cubic = ob.ImplicitFunction(ob.Implicit(lambda z, p: [z[0] ** 3 + z[0] - p[0]], [(-1, 3)], [(0, 9)]))
    case, event = CASES["cubic"], ob.Event(at=1, set=lambda t, x, p: [x[0] + 6])
    model = ob.ODE(lambda t, x, p: [-p[0] * cubic(x[0])], [2], [case.parameter], (0, 2), events=event)
    tube = ob.bound(model, "taylor-model", times=[0.5, 2])
    assert_holds(tube, samples := case.samples(tube.t)[..., :1])
    assert tube.status == "complete" and np.all(tube.upper - tube.lower <= 1.05 * np.ptp(samples, axis=0) + 1e-9)


@pytest.mark.parametrize("constant", [1.0, 1.5])
def test_an_implicit_function_takes_a_constant_argument(constant):
    root = ob.ImplicitFunction(ob.Implicit(lambda z, p: [z[0] * np.exp(p[1]) - p[0]], [(-1, 4)], [(0, 3), (0, 2)]))
    tube = ob.bound(ob.ODE(lambda t, x, p: [-root(x[0], constant)], [1], {}, (0, 1)), "taylor-model", times=[1])
    assert tube.status == "complete"
    assert_holds(tube, np.exp(-tube.t * np.exp(-constant))[:, None], 1e-15)


def test_a_tube_stops_where_an_implicit_function_leaves_its_range():
    pair = ob.ImplicitFunction(
        ob.Implicit(lambda z, p: [z[0] + z[1] - p[0], z[0] - z[1] - p[1]], [(-9, 9)] * 2, [(0, 2), (1, 3)])
    )
    model = ob.ODE(lambda t, x, p: [sum(pair(x[0], p[0]))], [1], [(1, 3)], (0, 1))
    tube = ob.bound(model, "taylor-model")
    assert tube.status == "stopped" and 0.6 < tube.t[-1] <= np.log(2)
    assert_holds(tube, np.exp(tube.t)[:, None], 1e-15)


@pytest.mark.parametrize("method", ["taylor-model", "harrison"])
@pytest.mark.parametrize(
    ("level", "last"), [(np.floor, 2), (lambda t: np.where(t >= 2, 3, 1), 3), (lambda t: np.where(t > 2, 3, 1), 1)]
)
def test_the_equations_hold_as_written_at_the_end(method, level, last):
    model = one(lambda t, x, y, k: -y, lambda t, x, y, k: y - k * level(t), 1, (-9, 9), [(1, 2)], end=2)
    tube = ob.bound(model, method, times=[1.5, 2])
    assert np.allclose([tube.lower[-2:, 1], tube.upper[-2:, 1]], [[1, last], [2, 2 * last]], atol=1e-4)


def test_a_box_that_fails_at_a_jump_is_split_for_that_jump():
    model = one(lambda t, x, y, u: -y, lambda t, x, y, u: y**3 + y - u, 1, (-9, 9), [ob.Control(-2, 2, 2)], end=2)
    tube = ob.bound(model, "taylor-model")
    assert tube.status == "complete"
    assert np.all(tube.lower[-1] <= [-1, -1]) and np.all(tube.upper[-1] >= [3, 1])
    assert np.all(tube.upper[-1] - tube.lower[-1] <= [4.2, 2.1])
