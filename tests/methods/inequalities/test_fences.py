"""Fences against closed forms in mpmath, exact fractions and SciPy."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.errors import UncoveredError
from odebound.methods.inequalities.fences.clocks import clocks
from odebound.methods.inequalities.fences.curves import Rate, along, is_fence
from odebound.methods.inequalities.fences.scaling import Scaling
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.inequalities.fences.spans import Span
from odebound.methods.workspace import Workspace


def fences_of(model):
    return Fences(Workspace(ob.Problem.of(model), engine_named("native"), 1e-10))


def test_a_parabola_is_enclosed_exactly():
    for start, slope, bend, half in np.random.default_rng(0).normal(size=(300, 4)) * [1, 1, 1, 0.3]:
        curve, end = along(start, slope, bend, half := abs(half))
        y, a, k, r = map(Fraction, (start, slope, bend, half))
        values = [y + a * s + k * s * (s - 2 * r) / 2 for s in (0, r, 2 * r)]
        assert all(float(curve.whole.lower) <= x <= float(curve.whole.upper) for x in values)
        assert float(curve.middle.lower) <= values[1] <= float(curve.middle.upper)
        assert float(end) <= values[2]
        assert float(curve.velocity.lower) <= a - abs(k) * r <= a + abs(k) * r <= float(curve.velocity.upper)


def test_a_fence_is_accepted_only_if_it_is_one_exactly():
    for slope, change, half in abs(np.random.default_rng(1).normal(size=(2000, 3))):
        slope = -change * half * (1 + 1e-10 * slope)
        least = np.nextafter(slope + change * half, np.inf)
        if is_fence(Rate(-np.inf, least, Span.of(change, change), 0.0), slope, 0.0, half):
            assert Fraction(slope) + Fraction(change) * Fraction(half) < Fraction(least)


def test_the_lean_intervals_enclose():
    for a, b in [*np.random.default_rng(2).normal(size=(100, 2)).tolist(), (1e-200, 1e-200)]:
        x, y = (Span.of(np.array([v]), np.array([v])) for v in (a, b))
        for found, exact in ((x * y, Fraction(a) * Fraction(b)), (x + y, Fraction(a) + Fraction(b))):
            assert float(found.lower[0]) <= exact <= float(found.upper[0])


def test_a_scaled_box_holds_the_ratios_exactly():
    model = ob.ODE(seir, [0.99, 0, 0.01], [(0.1, 0.7), (0.01, 9), (0.01, 9)], (0, 1))
    lower = np.random.default_rng(3).uniform(0.2, 0.4, (3, 100))
    ends, fastest = Scaling(model, 0, (1, 2)).at_least_pace(lower, upper := lower + 0.1)
    for k in range(100):
        pace = Fraction(ends[0, 0, k])
        assert pace * Fraction(fastest[k]) >= Fraction(upper[0, k]) >= Fraction(lower[0, k]) >= pace
        assert Fraction(ends[0, 1, k]) <= pace * Fraction(lower[1, k])
        assert Fraction(ends[1, 1, k]) >= pace * Fraction(upper[1, k])


CLOSED_FORMS = {
    "logistic": (lambda t, x, k: k * x * (1 - x), 0.125, lambda t, k: 1 / (1 + 7 * mpmath.exp(-k * t))),
    "drained": (lambda t, x, k: -k * np.sqrt(x), 1, lambda t, k: max(1 - k * t / 2, 0) ** 2),
    "leaving zero": (lambda t, x, k: k * np.sqrt(x), 0, lambda t, k: (k * t / 2) ** 2),
    "kinked": (lambda t, x, k: k * abs(t - 1), 0, lambda t, k: k * (1 + (t - 1) * abs(t - 1)) / 2),
    "stiff": (lambda t, x, k: 1e6 * (k - x), 0, lambda t, k: k * (1 - mpmath.exp(-(10**6) * t))),
    "stepped": (lambda t, x, k: np.where(t < 1, k, 0), 0, lambda t, k: k * min(t, 1)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_are_held_with_no_tolerance(name):
    rate, start, solution = CLOSED_FORMS[name]
    tube = ob.bound(ob.ODE(lambda t, x, p: [rate(t, x[0], p[0])], [start], [(1, 2)], (0, 3)), "fences", boxes=1)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    with mpmath.workdps(40):
        for t, low, high in zip(tube.t.tolist(), tube.lower[:, 0].tolist(), tube.upper[:, 0].tolist(), strict=True):
            values = [solution(mpmath.mpf(t), k) for k in (1, 2)] + [0] * (name == "leaving zero")
            assert min(values) - 5e-3 <= low <= min(values) <= max(values) <= high <= max(values) + 5e-3


def test_a_parameter_that_is_cut_to_a_domain_is_not_taken_at_its_end():
    model = ob.ODE(lambda t, x, p: [np.sqrt(p[0]) - 0.1 * p[0]], [0], [(-1, 1)], (0, 1))
    assert fences_of(model)(*model.box, np.array([1.0]), Effort()).at[0, 0, 0, 0] <= 0


def test_a_pole_between_the_fences_stops_them():
    model = ob.ODE(lambda t, x, p: [1e-9 / x[0] ** 2], [(-1, 2)], t_span=(0, 1))
    assert fences_of(model)(*model.box, np.array([1.0]), Effort()).reached[0] == 0


def test_doses_from_any_time_and_during_a_window():
    dose = ob.Event(every=1, set=lambda t, x, p: {0: x[0] + 1})
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [0], [(1, 2)], (0, 3), events=dose)
    start = 1.0, np.array([[[2.0]], [[3.0]]])
    found = fences_of(model)(*model.box, np.array([2.0]), Effort(1e-7), start).at.ravel()
    assert found == pytest.approx([1 + 2 * np.exp(-2), 1 + 3 * np.exp(-1)], abs=1e-4)
    low, high = ob.bound(model, "fences").during(0.5, 1.5)
    assert np.exp(-2) - 1e-3 <= low[0] <= np.exp(-2) < 1 + np.exp(-1) <= high[0] <= 1.001 + np.exp(-1)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_with_disturbances(seed):
    random = np.random.default_rng(seed)
    a, terms = random.normal(size=(2, 4)).tolist(), [np.sin, np.tanh, abs, lambda x: x * x / (1 + x * x)]

    def rate(t, x, p):
        return [
            c[0] * terms[(seed + k) % 4](p[0] * x[1 - k]) + c[1] * x[k] * p[1] + c[2] * np.cos(3 * t) * x[1 - k] - x[k]
            for k, c in enumerate(a)
        ]

    model = ob.ODE(rate, [(0.4, 0.5), -0.2], [(0.9, 1.1), ob.Disturbance(-0.1, 0.1)], (0, 2))
    times = np.linspace(0, 2, 5)
    found = [fences_of(model)(*model.box, times, Effort(tolerance)).at[..., 0] for tolerance in (0.02, 1e-6)]
    for _ in range(8):
        k, x = random.choice([0.9, 1.1]), [random.choice([0.4, 0.5]), -0.2]
        for row, w in enumerate(random.choice([-0.1, 0.1], 4), start=1):
            x = solve_ivp(rate, times[row - 1 : row + 1], x, args=([k, w],), rtol=1e-10, atol=1e-12).y[:, -1]
            assert all(np.all((low[row] <= x + 1e-8) & (x - 1e-8 <= high[row])) for low, high in found)


def seir(t, x, p):
    return [-p[0] * x[0] * x[2], p[0] * x[0] * x[2] - p[2] * x[1], p[2] * x[1] - p[1] * x[2]]


def two_routes(t, x, p):
    flux = x[0] * (p[0] * x[2] + 0.1 * x[1])
    return [0.002 * (1 - x[0]) - flux, flux - p[2] * x[1], 0.7 * p[2] * x[1] - p[1] * x[2]]


@pytest.mark.parametrize(("rate", "seeded"), [(seir, 1), (seir, 2), (two_routes, 2)])
def test_a_clock_holds_the_solutions_of_small_and_large_boxes(rate, seeded):
    def start(value):
        return [0.99, *(value if k == seeded else 0 for k in (1, 2))]

    model = ob.ODE(rate, start((1e-4, 1e-2)), [(0.15, 0.6), (0.05, 0.2), (0.15, 0.5)], (10, 210))
    (clock,), random, times = clocks(fences_of(model)), np.random.default_rng(0), np.linspace(10, 210, 41)
    low, high = model.box
    points = low * (high / low) ** random.random((4, 16))
    x, spread = clock.scaling.encoded(points), np.geomspace(1e-9, 0.3, 16)
    box = (x * (1 + sign * spread * random.integers(0, 2, x.shape) + sign * 1e-12) for sign in (-1, 1))
    bounds = clock(*(np.clip(end, *clock.scaling.box) for end in box), np.column_stack([times, times]), Effort(1e-3))[0]
    assert np.isfinite(bounds).mean() > 0.8
    for k, p in enumerate(points.T):
        path = solve_ivp(rate, (10, 210), start(p[3]), "DOP853", times, args=(p,), rtol=1e-10, atol=1e-14).y.T
        assert not np.any((bounds[0, ..., k] > path + 1e-9) | (bounds[1, ..., k] < path - 1e-9))


def test_the_default_tube_of_an_epidemic_on_wide_ranges_is_complete():
    def sir(t, x, p):
        return [-p[0] * x[0] * x[1], p[0] * x[0] * x[1] - p[1] * x[1]]

    tube = ob.bound(ob.ODE(sir, [0.999, 1e-3], [(0.2, 0.6), (0.05, 0.2)], (0, 300)), boxes=300)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    grid = [(b, g) for b in (0.2, 0.3, 0.6) for g in np.linspace(0.05, 0.2, 16)]
    paths = np.array(
        [solve_ivp(sir, (0, 300), [0.999, 1e-3], t_eval=tube.t, args=(p,), rtol=1e-8, atol=1e-12).y.T for p in grid]
    )
    assert np.all((tube.lower <= paths + 1e-7) & (paths - 1e-7 <= tube.upper))
    assert np.all(tube.upper[:, 1] <= 1.5 * paths[..., 1].max(axis=0) + 0.005)
    assert np.all(tube(tube.t[50])[1] >= paths[:, 50].max(axis=0) - 1e-7)


def test_falling_back_stays_rigorous():
    tank = ob.ODE(lambda t, x, p: [p[0] - np.sqrt(x[0])], [0], [ob.Disturbance(0.8, 1.2)], (0, 5))
    assert (ob.bound(tank).guarantee, ob.bound(tank).status) == ("rigorous", "complete")
    verdict = ob.verify(ob.Problem(tank, always=lambda t, x, p: x[0] <= 1.44))
    assert (verdict.status, verdict.guarantee, verdict.method) == ("proved", "rigorous", "fences")


def test_a_resumed_verdict_names_the_fences_too(tmp_path):
    tank = ob.ODE(lambda t, x, p: [p[0] - np.sqrt(x[0])], [0], [ob.Disturbance(0.8, 1.2)], (0, 5))
    problem = ob.Problem(tank, always=lambda t, x, p: x[0] <= 1.44)
    first, again = (ob.verify(problem, checkpoint=tmp_path / "search") for _ in range(2))
    assert "Resumed" in again.message and first.method == again.method == "fences"


def test_crossings_are_refused():
    with pytest.raises(UncoveredError, match="fences"):
        ob.bound(ob.ODE(lambda t, x, p: [np.where(x[0] > 1, 0, 1)], [0], t_span=(0, 2)), "fences")
