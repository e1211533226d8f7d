"""Rigorous tubes hold closed forms and mpmath's solutions with no tolerance, and are close to them."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from exact_solutions import DIGITS, assert_holds, assert_inside, exact, solution
from mpmath import mp
from random_odes import CASES

import odebound as ob
from odebound.strategies.automatic import Automatic

CRUDE = {"order": 2, "degree": 1, "boxes": 1, "tolerance": 1e-4}
LONG_STEPS = {"order": 4, "degree": 2, "boxes": 1, "tolerance": 1e-4}

# A rate, and its solution from x(0) = a.
SCALAR = {
    "exp": (lambda x: np.exp(-x), lambda t, a: mp.log(t + mp.exp(a))),
    "log": (lambda x: x * np.log(x), lambda t, a: a ** mp.exp(t)),
    "log10": (lambda x: x * np.log10(x), lambda t, a: a ** mp.exp(t / mp.log(10))),
    "sqrt": (np.sqrt, lambda t, a: (mp.sqrt(a) + t / 2) ** 2),
    "sin": (np.sin, lambda t, a: 2 * mp.atan(mp.tan(a / 2) * mp.exp(t))),
    "cos": (lambda x: np.cos(x) ** 2, lambda t, a: mp.atan(t + mp.tan(a))),
    "tan": (lambda x: -np.tan(x), lambda t, a: mp.asin(mp.sin(a) * mp.exp(-t))),
    "asin": (lambda x: -np.arcsin(x) * np.sqrt(1 - x**2), lambda t, a: mp.sin(mp.asin(a) * mp.exp(-t))),
    "acos": (lambda x: np.arccos(x) * np.sqrt(1 - x**2) / 4, lambda t, a: mp.cos(mp.acos(a) * mp.exp(-t / 4))),
    "atan": (lambda x: -np.arctan(x) * (1 + x**2), lambda t, a: mp.tan(mp.atan(a) * mp.exp(-t))),
    "sinh": (lambda x: -np.sinh(x), lambda t, a: 2 * mp.atanh(mp.tanh(a / 2) * mp.exp(-t))),
    "cosh": (lambda x: 1 / np.cosh(x), lambda t, a: mp.asinh(t + mp.sinh(a))),
    "tanh": (np.tanh, lambda t, a: mp.asinh(mp.sinh(a) * mp.exp(t))),
    "square": (lambda x: x * x, lambda t, a: a / (1 - a * t)),
    "negative power": (lambda x: x**-2, lambda t, a: mp.cbrt(a**3 + 3 * t)),
    "real power": (lambda x: -(x**1.5), lambda t, a: (1 / mp.sqrt(a) + t / 2) ** -2),
    "exponent": (lambda x: 2.0**-x, lambda t, a: mp.log(2**a + t * mp.log(2), 2)),
    "third": (lambda x: x / 3, lambda t, a: a * mp.exp(t / 3)),
    "abs": (
        lambda x: -1 - abs(x),
        lambda t, a: (1 + a) * mp.exp(-t) - 1 if mp.exp(t) < 1 + a else 1 - mp.exp(t) / (1 + a),
    ),
    "min": (lambda x: np.minimum(x, 1), lambda t, a: a * mp.exp(t) if t < -mp.log(a) else 1 + t + mp.log(a)),
    "max": (
        lambda x: -np.maximum(x, 0.25),
        lambda t, a: a * mp.exp(-t) if mp.exp(t) < 4 * a else (1 - t + mp.log(4 * a)) / 4,
    ),
}


def rigorous(model, **options):
    tube = ob.bound(model, "taylor-model", **options)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous"), tube.message
    return tube


def assert_close(tube, excess=0.03):
    assert np.all((tube.upper - tube.lower)[-1] <= (1 + excess) * (tube.sampled_upper - tube.sampled_lower)[-1])


@pytest.mark.parametrize("start", [(0.5, 0.5), (0.48, 0.52)], ids=["point", "range"])
@pytest.mark.parametrize("name", SCALAR)
def test_every_function_holds_its_closed_form(name, start):
    rate, closed_form = SCALAR[name]
    model = ob.ODE(lambda t, x, p: [rate(x[0])], [start], t_span=(0, 1))
    for options in (CRUDE, LONG_STEPS, {}):
        tube = rigorous(model, times=[1.0], **options)
        for times in (None, [0.0, 1e-9, 0.3137, 0.9]):
            assert_holds(tube, lambda t, a: [closed_form(t, a)], {(a,) for a in start}, times)
    true = abs(closed_form(1, start[1]) - closed_form(1, start[0]))
    assert tube.upper[0, 0] - tube.lower[0, 0] < 1.05 * true + 1e-7


def test_predator_and_prey_hold_the_solutions_of_mpmath():
    problem, times = ob.load(CASES / "predator_prey.toml"), [0.77, 2.0]
    tubes = [rigorous(problem), rigorous(problem, times=[2.0], **LONG_STEPS)]
    with mpmath.workdps(DIGITS):
        for a, b in [(2.99, 1.01), (3.01, 0.99)]:
            path = solution(lambda t, x, a=a, b=b: [a * x[0] * (1 - x[1]), b * x[1] * (x[0] - 1)], 0, [1.2, 1.1])
            for tube in tubes:
                assert_holds(tube, path, [()], times)
    assert_close(tubes[0])
    assert tubes[0].upper[-1, 0] - tubes[0].lower[-1, 0] < 0.0546


@pytest.mark.parametrize("options", [{}, {"order": 4, "tolerance": 1e-4}, {"order": 20, "tolerance": 1e-14}])
def test_fifty_turns_of_an_oscillator_do_not_wrap(options):
    tube = rigorous(ob.ODE(lambda t, x, p: [x[1], -x[0]], [1.0, 0.0], t_span=(0, 314)), **options)
    assert_holds(tube, lambda t: [mp.cos(t), -mp.sin(t)], [()])
    assert np.all(tube.upper - tube.lower < max(100 * options.get("tolerance", 1e-10), 1e-9))


@pytest.mark.parametrize("clock", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("size", [1e-100, 1.0, 1e100])
def test_any_units_give_the_same_tightness(size, clock):
    k = 1 / (size * clock)
    model = ob.ODE(lambda t, x, p: [-k * x[0] * x[0]], [(size, 2 * size)], t_span=(0, clock))
    tube = rigorous(model, times=[clock / 3, clock])
    assert_holds(tube, lambda t, a: [a / (1 + exact(k) * a * t)], [(size,), (2 * size,)])
    assert_close(tube)


def test_states_of_very_different_sizes_are_all_tight():
    model = ob.ODE(lambda t, x, p: [1e-100 * x[1], -1e100 * x[0]], [0.0, 1e50], t_span=(0, 10))
    tube, (a, b) = rigorous(model), map(exact, (1e-100, 1e100))

    def closed_form(t):
        w = mp.sqrt(a * b)
        return [exact(1e50) * a / w * mp.sin(w * t), exact(1e50) * mp.cos(w * t)]

    assert_holds(tube, closed_form, [()])
    assert np.all(tube.upper - tube.lower < [1e-58, 1e42])


@pytest.mark.parametrize("start", [-1e6, 1.7e9])
def test_time_may_start_far_from_zero(start):
    tube = rigorous(ob.ODE(lambda t, x, p: [np.cos(t), -x[1]], [0.0, 1.0], t_span=(start, start + 3)))
    for times in (None, [np.nextafter(start, np.inf)], [start + 0.1234]):
        assert_holds(tube, lambda t: [mp.sin(t) - mp.sin(start), mp.exp(start - t)], [()], times)
        lower, upper = tube(tube.t if times is None else times)
        assert np.all(upper - lower < 1e-2)


@pytest.mark.parametrize("stages", [3, 50])
def test_controls_switch_at_the_nearest_doubles(stages):
    model = ob.ODE(lambda t, x, p: [p[0] - x[0]], [1.0], [ob.Control(-1, 2, stages)], (0, 1))
    switches = [float(Fraction(k, stages)) for k in range(stages + 1)]
    times = [np.nextafter(switches[1], 0), switches[1], np.nextafter(switches[1], 1), 1.0]
    tube = rigorous(model, times=times)
    assert_holds(tube, lambda t, u: [u + (1 - u) * mp.exp(-t)], [(-1,), (2,)])
    assert_close(tube, 1e-6)
    lower, upper = tube(times[:3], lambda t, x, p: p[0] - model.variable_nodes[1])
    assert (upper - lower).ravel() == pytest.approx([6, 0, 0], abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"times": [10.0], **LONG_STEPS}])
def test_a_disturbance_may_drive_an_oscillator_in_resonance(options):
    tube = rigorous(
        ob.ODE(lambda t, x, p: [x[1], p[0] - x[0]], [0.0, 0.0], [ob.Disturbance(-1, 1)], (0, 10)), **options
    )
    with mpmath.workdps(DIGITS):
        reach = 6 + 1 - mp.cos(10 - 3 * mp.pi)  # the integral of |sin|
        assert_inside([tube.lower[-1, 0]] * 2, [-reach, reach], [tube.upper[-1, 0]] * 2)
    assert tube.upper[-1, 0] < 1.6 * reach
    assert 0.99 * reach < tube.reached_upper[-1, 0] <= reach


@pytest.mark.parametrize("options", [{}, {"times": [3.0], **LONG_STEPS}])
def test_expressions_and_spans_of_time(options):
    tube = rigorous(ob.ODE(lambda t, x, p: [x[1], -x[0]], [0.0, (0.9, 1.1)], t_span=(0, 3)), **options)
    lower, upper = tube.during(1, 2)
    with mpmath.workdps(DIGITS):
        assert_inside(lower, [exact(1.1), exact(1.1) * mp.cos(1)], upper)  # the peak lies between mesh points
        assert_inside(lower, [exact(0.9) * mp.sin(1), exact(1.1) * mp.cos(2)], upper)
        assert upper[0] < 1.15
        lower, upper = tube([2.5, 0.7, 2.5], lambda t, x, p: x[0] ** 2 + x[1] ** 2)
        for radius in (0.9, 1.1):
            assert_inside(lower, [exact(radius) ** 2] * 3, upper)
    assert np.all(upper - lower < 0.41)
    np.testing.assert_allclose(tube.during(0.5, 0.5), tube(0.5), atol=1e-12)


def test_a_span_holds_a_peak_of_any_briefness():
    tube = rigorous(ob.ODE(lambda t, x, p: [-x[0]], [1.0], t_span=(0, 1)))
    lower, upper = tube.during(0, 1, lambda t, x, p: 1 / (1 + ((t - 0.3137) * 1e6) ** 2))
    assert lower[0] <= 1e-11 and 1 <= upper[0] < np.inf


def test_an_expression_has_bounds_on_a_box_that_is_too_wide_for_its_model():
    tube = rigorous(ob.ODE(lambda t, x, p: [1.0], [(0, 5)], [ob.Control(1, 2, 2)], (0, 1)))
    lower, upper = tube.during(0.25, 1, lambda t, x, p: [p[0] * np.exp(x[0]), np.sin(3 * x[0]) + t])
    assert_inside(lower, [mp.exp(0.25), -0.75], upper)
    assert_inside(lower, [2 * mp.exp(6), 2], upper)
    np.testing.assert_allclose([lower, upper], [[np.exp(0.25), -0.75], [2 * np.exp(6), 2]], rtol=1e-9)


def test_an_undefined_expression_has_no_bound():
    tube = rigorous(ob.ODE(lambda t, x, p: [-1.0], [1.0], t_span=(0, 2)))
    assert np.isinf(tube.during(0, 2, lambda t, x, p: np.log(x[0]))).all()
    assert np.isfinite(tube([0.5, 1.5], lambda t, x, p: np.log(x[0]))[0]).ravel().tolist() == [True, False]
    with pytest.raises(ob.InputError, match="outside"):
        tube(2.5)


def test_sixty_uncertain_values():
    model = ob.ODE(lambda t, x, p: [-sum(p) / 60 * x[0]], [1.0], [(0.99, 1.01)] * 60, (0, 1))
    tube = rigorous(model, boxes=2)
    assert_holds(tube, lambda t, k: [mp.exp(-k * t)], [(0.99,), (1.01,)])
    assert_close(tube, 0.1)
    with pytest.raises(ob.InputError, match="choose 3 or less"):
        ob.bound(model, "taylor-model", degree=8)


@pytest.mark.parametrize(
    ("rate", "closed_form", "end", "word"),
    [
        (lambda x: x**2, lambda t, a: [a / (1 - a * t)], 0.5, "diverge"),
        (lambda x: -np.sqrt(x), lambda t, a: [(mp.sqrt(a) - t / 2) ** 2], 2.0, "sqrt"),
        (lambda x: -1 / x, lambda t, a: [mp.sqrt(a**2 - 2 * t)], 0.5, "At t|at t"),
    ],
)
def test_a_tube_stops_before_a_solution_ends(rate, closed_form, end, word):
    tube = ob.bound(ob.ODE(lambda t, x, p: [rate(x[0])], [(1, 2)], t_span=(0, 3)), "taylor-model")
    assert tube.status == "stopped" and any(part in tube.message for part in word.split("|"))
    assert 0.9 * end < tube.t[-1] < end
    assert_holds(tube, closed_form, [(1,), (2,)])


def reactor(t, x, p):
    reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 209 * reaction + 2.09 * (p[0] - x[1])]


ORDINARY = {
    "epidemic": (
        lambda t, x, p: [-p[0] * x[0] * x[1] / 1e6, (p[0] * x[0] / 1e6 - p[1]) * x[1], p[1] * x[1]],
        *([999990, 10, 0], [(0.28, 0.32), (0.09, 0.11)], (0, 160)),
    ),
    "reactor near ignition": (reactor, [(0.45, 0.55), (345, 350)], [(290, 295)], (0, 10)),
    "pendulum": (lambda t, x, p: [x[1], -9.81 / p[0] * np.sin(x[0])], [(0.9, 1.1), 0], [(0.95, 1.05)], (0, 5)),
    "enzyme": (lambda t, x, p: [-p[0] * x[0] / (p[1] + x[0])], [10], [(0.8, 1.2), (0.4, 0.6)], (0, 12)),
    "drug": (
        lambda t, x, p: [-p[0] * x[0], p[0] * x[0] / p[2] - p[1] * x[1]],
        [100, 0],
        [(0.5, 2), (0.1, 0.3), (20, 40)],
        (0, 8),
    ),
    "drag": (lambda t, x, p: [x[1], -9.81 - p[0] * x[1] * abs(x[1])], [0, (19, 21)], [(0.01, 0.02)], (0, 4)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_models_need_no_options(name):
    tube = ob.bound(ob.ODE(*ORDINARY[name]))
    assert (tube.status, tube.guarantee, tube.message) == ("complete", "rigorous", "")
    assert np.all((tube.upper - tube.lower).mean(0) < 1.03 * (tube.sampled_upper - tube.sampled_lower).mean(0))


def test_the_default_says_when_and_why_it_falls_back():
    tube = ob.bound(ob.ODE(lambda t, x, p: [p[0] - np.sqrt(x[0])], [0.0], [(0.8, 1.2)], (0, 5)), Automatic())
    assert (tube.status, tube.method, tube.guarantee) == ("complete", "fences", "rigorous")
    assert "fences" in tube.message and "sqrt" in tube.message
    assert_close(tube)


def test_the_default_gives_no_useless_tube():
    tube = ob.bound(ob.ODE(reactor, [(0.8, 0.9), (340, 345)], [(290, 295)], (0, 10)), Automatic(boxes=16))
    assert tube.guarantee == "rigorous"
    assert tube.upper.max() < 1e4


def test_the_method_that_falls_back_is_the_default():
    assert ob.bound(ob.load(CASES / "disturbed_tank.toml")).method == "fences"


def test_more_boxes_tighten_a_tube_and_too_few_are_reported():
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [1.0], [(0.5, 1.5)], (0, 1))
    tubes = [rigorous(model, degree=1, boxes=boxes, tightness=1e-4) for boxes in (1, 4, 16)]
    for coarse, fine in itertools.pairwise(tubes):
        assert np.ptp([fine.lower[-1], fine.upper[-1]]) < np.ptp([coarse.lower[-1], coarse.upper[-1]])
        assert "wider than the true range" in coarse.message


def test_plots_show_each_state_or_a_plane():
    tube = ob.bound(ob.load(CASES / "predator_prey.toml"))
    assert [panel.get_ylabel() for panel in tube.plot().axes] == ["prey", "predator"]
    (panel,) = tube.plot(phase=("predator", 0)).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("predator", "prey")
    with pytest.raises(ob.InputError, match="no state"):
        tube.plot(phase=("prey", "fox"))
