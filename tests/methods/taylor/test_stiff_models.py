"""Stiff models, against closed forms with no tolerance and against SciPy."""

import gc
import itertools

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_holds, exact, workspace_of
from random_stiff_models import used_share
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.methods.taylor import rooting
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stiff.choosing import ExplicitFirst, is_stiff, stiffness
from odebound.methods.taylor.stiff.flow import StiffFlow

EARLY = np.array([1e-9, 1e-7, 1e-6, 1e-5, 1e-3, 0.3])


def tight(model, within=0.03, **options):
    assert is_stiff(workspace_of(model))
    tube = ob.bound(model, **options)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    spread = (tube.sampled_upper - tube.sampled_lower)[-1]
    assert np.all(tube.upper[-1] - tube.lower[-1] <= (1 + within) * spread + 1e-7)
    return tube


def solved(model, times, tolerance=1e-10):
    flow = StiffFlow(workspace_of(model), model.wide, 4, 8, model.states)
    return flow(*model.box, np.array(times, float), Effort(tolerance))


def linear(matrix, start):
    return lambda t, *p: list(mpmath.expm(mpmath.matrix(matrix(*p)) * t) * mpmath.matrix(start))


def as_model(matrix, start, box, end):
    return ob.ODE(
        lambda t, x, p: [sum(a * b for a, b in zip(row, x, strict=True)) for row in matrix(*p)], start, box, (0, end)
    )


def follower(t, k, a):
    """Of x' = k (y - x) and y' = -a y, from (0, 1)."""
    return [k * (mpmath.exp(-a * t) - mpmath.exp(-k * t)) / (k - a), mpmath.exp(-a * t)]


def following(box, span=(0, 2), **more):
    return ob.ODE(lambda t, x, p: [p[0] * (x[1] - x[0]), -p[1] * x[1]], [0, 1], box, span, **more)


LINEAR = {
    "equal rates": (lambda a: [[-a, 0, 0, 0], [a, -1e6, 0, 0], [0, 1e6, -1e6, 0], [0, 0, 1e6, -a]], [1, 0.5, 0, 0]),
    "slow rotation": (lambda a: [[0, 1, 0], [0, 0, -1], [1e6 * a, 0, -1e6]], [1, 0, 0]),
    "fast rotation": (lambda a: [[-2e5, 1e6, 0], [-1e6, -2e5, 1e6], [-a, 0, 0]], [0, 0, 1]),
    "volume": (lambda a: [[-1e5 - 0.5, 1e5], [1e5 / a, -1e5 / a]], [1, 0]),
    "growth": (lambda a: [[a, 1], [1e6, -1e6]], [1, 0]),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_systems_hold_their_exponentials(name):
    matrix, start = LINEAR[name]
    tube = tight(as_model(matrix, start, [(0.98, 1.02)], 3), times=np.append(EARLY, [1.1, 3]))
    assert_holds(tube, linear(matrix, start), [[0.98], [1.02]])


@pytest.mark.parametrize("tolerance", [1e-14, 1e-10, 1e-4])
def test_a_point_is_enclosed_at_any_tolerance(tolerance):
    tube = ob.bound(following([1e7, 1.0]), "taylor-model", times=np.append(EARLY, 2), tolerance=tolerance)
    assert_holds(tube, follower, [[1e7, 1]])
    assert np.all(tube.upper - tube.lower < max(100 * tolerance, 1e-11))


def test_steps_follow_the_slow_scale():
    steps = [solved(following([(k, 2 * k), (0.9, 1.1)]), [2]) for k in (1e5, 1e12)]
    assert all(found.reached[0] == 2 and found.steps[0] < 40 for found in steps)


def test_a_nonlinear_fast_state_holds_its_closed_form():
    """x' = k (a^2 - x^2) is solved by a tanh, and y' = x by its integral."""
    model = ob.ODE(lambda t, x, p: [1e6 * (p[0] ** 2 - x[0] ** 2), x[0]], [0, 0], [(0.9, 1.1)], (0, 1))

    def truth(t, a):
        return [a * mpmath.tanh(10**6 * a * t), mpmath.log(mpmath.cosh(10**6 * a * t)) / 10**6]

    assert_holds(tube := tight(model), truth, [[0.9], [0.97], [1.1]])
    assert_holds(tube, truth, [[0.9], [1.1]], EARLY)


def test_robertsons_kinetics_over_nine_decades():
    def rate(t, x, p):
        return [
            -p[0] * x[0] + p[1] * x[1] * x[2],
            p[0] * x[0] - x[2] * (x[1] * p[1]) - 3e7 * x[1] ** 2,
            3e7 * x[1] ** 2,
        ]

    box, times = [(0.039, 0.041), (9e3, 1.1e4)], np.geomspace(1e-4, 1e5, 10)
    tube = tight(ob.ODE(rate, [1, 0, 0], box, (0, 1e5)), times=times)
    for point in itertools.product(*box):
        truth = solve_ivp(rate, (0, 1e5), [1, 0, 0], "LSODA", times, args=(point,), rtol=1e-11, atol=1e-20).y.T
        assert np.all((tube.lower <= truth * (1 + 1e-8)) & (truth * (1 - 1e-8) <= tube.upper))


def test_doses_and_outputs_of_concentrations_in_an_uncertain_volume():
    matrix, _ = LINEAR["volume"]
    dose = ob.Event(at=[0, 1, 2], set=lambda t, x, p: {1: x[1] + 1 / p[0]})
    model = ob.ODE(
        lambda t, x, p: [1e5 * (x[1] - x[0]) - 0.5 * x[0], 1e5 * (x[0] - x[1]) / p[0]],
        *([0, 0], [(2, 2.2)], (0, 2)),
        events=[dose],
        outputs=lambda t, x, p: {"late": np.where(t >= 1.5, x[0], x[1])},
    )

    def truth(t, volume):
        each = [linear(matrix, [0, 1 / volume])(t - given, volume) for given in (0, 1, 2) if given <= t]
        x = [mpmath.fsum(column) for column in zip(*each, strict=True)]
        return [*x, x[0] if t >= 1.5 else x[1]]

    times = np.array([0, 0.5, np.nextafter(1, 0), 1, 1 + 1e-5, 1.5, 2])
    assert_holds(tight(model, times=times), truth, [[2], [2.2]])


def test_stages_of_a_control_and_a_disturbance():
    def response(t, first, second):
        step = lambda t: [1 - mpmath.exp(-(10**6) * t), t - (1 - mpmath.exp(-(10**6) * t)) / 10**6]  # noqa: E731
        return [first * a + (second - first) * b for a, b in zip(step(t), step(max(t - 1, 0)), strict=True)]

    for signal in (ob.Control(1, 2, stages=2), ob.Disturbance(1, 2)):
        model = ob.ODE(lambda t, x, p: [1e6 * (p["u"] - x[0]), x[0]], [0, 0], {"u": signal}, (0, 2))
        tube = ob.bound(model, "taylor-model", times=[0.5, 1 + 1e-6, 2])
        assert_holds(tube, response, itertools.product([1, 2], repeat=2))
        assert tube.upper[-1, 1] - tube.lower[-1, 1] < 2.1


def test_a_span_far_from_zero():
    tube = tight(following([(1e6, 1.1e6), (0.9, 1.1)], (1e9, 1e9 + 2)), times=1e9 + np.array([1e-6, 1, 2]))
    assert_holds(tube, lambda t, k, a: follower(t - 10**9, k, a), [[1e6, 0.9], [1.1e6, 1.1]])


def test_a_tube_hardly_depends_on_units_or_origins():
    def widths(unit, origin, pace):
        def rate(t, x, p):
            a, b = (x[0] - origin) / unit, x[1]
            return [unit * pace * (1e6 * p[0] * (b - a * a) - a), pace * 1e6 * p[0] * (a * a - b)]

        found = solved(ob.ODE(rate, [origin + unit, 0], [(0.9, 1.1)], (0, 2 / pace)), [1e-6 / pace, 2 / pace])
        return (found.upper - found.lower)[..., 0] / [unit, 1]

    for changed in ((1e-9, 0, 1), (1, 0, 1e7), (1, 64, 1)):
        np.testing.assert_allclose(widths(*changed), widths(1, 0, 1), rtol=1e-3, atol=1e-5)


def test_a_solution_that_leaves_its_branch_is_not_held_on_it():
    """Implicit steps would follow x = 0 past t = 1, where it turns unstable."""
    model = ob.ODE(lambda t, x, p: [1e3 * (t - 1) * x[0]], [1], [], (0, 2))
    times = [0.5, 1, 1.5, 1.9, 2]
    found = solved(model, times)
    for t, low, high in zip(times, found.lower.ravel(), found.upper.ravel(), strict=True):
        assert np.isnan(low) or exact(low) <= mpmath.exp(500 * ((exact(t) - 1) ** 2 - 1)) <= exact(high)


def test_no_bound_passes_the_end_of_a_solution():
    """The span ends before it, which spares the pilot run."""
    for slow in (lambda x: x**2, lambda x: -1 + 0 * np.sqrt(x)):
        model = ob.ODE(lambda t, x, p, slow=slow: [slow(x[0]), 1e6 * (x[0] - x[1])], [1, 0], [], (0, 0.9))
        found = solved(model, [0.5, 1.01], 1e-6)
        assert 0.5 < found.reached[0] <= 1
        assert np.isfinite(found.lower[0]).all() and np.isnan(found.lower[1]).all()


@pytest.mark.parametrize(("level", "status"), [(1.0, "proved"), (0.9999, "violated")])
def test_a_peak_within_the_fast_transient_decides_a_verdict(level, status):
    verdict = ob.verify(ob.Problem(following([(1e6, 1.2e6), (0.9, 1.1)]), always=lambda t, x, p: x[0] <= level))
    assert (verdict.status, verdict.guarantee) == (status, "rigorous")


def test_a_fast_state_that_follows_the_time():
    model = ob.ODE(lambda t, x, p: [1e6 * (p[0] * np.cos(t) - x[0])], [0.0], [(1, 2)], (0, 5))
    for level, status in ((-2.001, "proved"), (-1.999, "violated")):
        verdict = ob.verify(ob.Problem(model, always=lambda t, x, p, level=level: x[0] >= level))
        assert (verdict.status, verdict.guarantee) == (status, "rigorous")


def test_bounds_during_a_window_hold_the_peak():
    lower, upper = tight(following([1e6, (0.99, 1.01)])).during(0, 1)
    peak = follower(mpmath.log(1e6 / 0.99) / (1e6 - 0.99), exact(1e6), exact(0.99))[0]
    assert peak <= np.ravel(upper)[0] < 1.001 and -1e-3 < np.ravel(lower)[0] <= 0


def test_a_fit_and_its_consistent_set():
    model, times = following([1e6, (0.5, 2)]), [0.5, 1, 2]
    values = np.array([follower(t, 1e6, 1.3) for t in times], float)
    fit = ob.minimize(ob.Problem(model, data=ob.Data(times, values)), rigorous=True, atol=1e-6)
    assert (fit.status, fit.guarantee) == ("optimal", "rigorous") and fit.bound <= 1e-15 and fit.fun < 1e-6
    allowed = ob.bound(ob.Problem(model, data=ob.Data(times, values, error=0.01)), "consistent-set")
    assert 1.25 < np.ravel(allowed.lower)[-1] < 1.3 < np.ravel(allowed.upper)[-1] < 1.35


def test_mild_stiffness_on_a_wide_box_gets_a_second_solve():
    def rate(t, x, p):
        binding = 100 * (p[0] * x[0] * (0.1 - x[1]) - 0.2 * x[1])
        return [-binding, binding - 0.5 * x[1]]

    model = ob.ODE(rate, [1, 0], [(0.7, 1.5)], (0, 20))
    assert not is_stiff(workspace_of(model))
    tube = ob.bound(model, "taylor-model", boxes=4)
    assert tube.status == "complete"


def test_fast_motion_is_no_stiffness():
    spring = ob.ODE(lambda t, x, p: [x[1], -1e5 * x[0]], [1, 0], [], (0, 1))
    driven = ob.ODE(lambda t, x, p: [300 * (np.sin(300 * t) - x[0])], [1], [], (0, 1))
    assert all(stiffness(workspace_of(model).simulator) < 50 for model in (spring, driven))


@pytest.mark.parametrize("seed", [8, 11, 19, 35, 47])
def test_random_networks_stay_within_their_remainders(seed):
    share, reached = used_share(seed)
    assert share <= 1 < reached


def test_a_flow_keeps_the_code_of_an_implicit_function():
    root = ob.ImplicitFunction(ob.Implicit.inverse(lambda z: z**3 + z, [(0, 3)], [(1, 11)]))
    model = ob.ODE(lambda t, x, p: [1e6 * (root(p[0]) - x[0])], [0], [(1.9, 2.1)], (0, 1))
    flow = StiffFlow(workspace_of(model), model.wide, 4, 8, model.states)
    rooting._of_function.cache_clear()  # as many other functions would
    gc.collect()
    found = flow(*model.box, np.ones(1), Effort(1e-10))
    assert 0.97 < found.lower.item() < 0.976 and 1.024 < found.upper.item() < 1.03


def test_boxes_that_run_out_of_explicit_steps_get_implicit_ones():
    model = ob.ODE(lambda t, x, p: [p[0] * (np.cos(t) - x[0])], [1.0], [(1000, 1001)], (0, 3))
    flow = ExplicitFirst(workspace_of(model), model.wide, 4, 8, model.states)
    lower, upper = np.array([[1000.0, 1000.5]]), np.array([[1000.5, 1001.0]])
    found = flow(lower, upper, np.array([3.0]), Effort(1e-8, steps=150), keep_models=True)
    assert found.reached.tolist() == [3, 3] and not found.exhausted.any()
    k = lower[0]
    truth = k * (k * np.cos(3) + np.sin(3)) / (k**2 + 1)
    assert np.all((found.lower[0, 0] <= truth) & (truth <= found.upper[0, 0]))
