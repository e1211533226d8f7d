"""Branch and bound finds global optima, and its bound holds at every moment, however it ends."""

import signal

import numpy as np
import pytest
from random_odes import AWKWARD, CASES, NOISE, random_ode

import odebound as ob
from odebound.methods.boxes import Boxes
from odebound.search.queue import Queue

SINGULAR_OPTIMUM = 0.12374467


def minimized(problem, method="subtangent", **options):
    return ob.minimize(problem, method, relaxation="scott-barton", **options)


def singular_control():
    return ob.load(CASES / "singular_control_4.toml")


@pytest.mark.parametrize("seed", range(8))
def test_random_optima(seed):
    ode, sign = random_ode(seed), -1 if seed % 2 else 1
    found = minimized(ode.problem(maximize=sign < 0), ("subtangent", "sampling")[seed // 4], atol=1e-4, rtol=0)
    assert found.status == "optimal"
    assert found.fun == pytest.approx(ode.costs(np.array([[*found.p.values()]]))[0], abs=1e-7)
    assert 0 <= sign * (found.fun - found.bound) == found.gap <= 1e-4
    least = np.min(sign * ode.costs(ode.points(300)))
    assert all(sign * moment.bound <= least + NOISE for moment in found.history)


@pytest.mark.parametrize("method", ["interval", "subtangent", "convex", "sampling", "affine", "affine-sampling"])
def test_every_bound_finds_the_better_of_two_minima(method):
    found = minimized(ob.load(CASES / "two_minima.toml"), method)
    assert (found.status, found.p) == ("optimal", {"u": [pytest.approx(-5)]})
    assert found.bound <= -8.2326217
    assert found.fun == pytest.approx(-8.2326217, abs=1e-6)


def test_a_narrow_well_that_no_first_point_meets():
    model = ob.ODE(lambda t, x, p: [p[0] ** 2 - 2 * np.exp(-(((p[0] - 0.7313) / 1e-4) ** 2))], [0], [(-1, 1)], (0, 1))
    assert minimized(ob.Problem(model, lambda x, p: x[0])).fun == pytest.approx(0.7313**2 - 2, abs=2e-3)


@pytest.mark.parametrize("name", [name for name in AWKWARD if name != "at rest"])
def test_awkward_models(name):
    _, final, noise = AWKWARD[name].samples()
    found = minimized(ob.Problem(AWKWARD[name].model(), lambda x, p: x[0], maximize=True), atol=0)
    assert found.status == "optimal"
    assert found.bound >= np.max(final - noise)
    assert found.fun == pytest.approx(final.max(), rel=1e-3)


def test_a_state_that_nearly_dies_out_and_comes_back():
    model = ob.ODE(lambda t, x, p: p[0] * (t - 1) * x, [1], [(120, 120.1)], (0, 2))  # x ends at 1 for every p
    found = minimized(ob.Problem(model, lambda x, p: x[0]), max_nodes=50)
    assert found.bound <= 1
    assert found.fun == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("limit", "word"), [({"max_nodes": 100}, "node limit"), ({"time_limit": 0}, "time limit")])
def test_a_limit_leaves_both_bounds(limit, word):
    found = minimized(singular_control(), **limit)
    assert found.status == "limit"
    assert word in found.message
    assert found.nodes <= 100
    assert found.bound <= SINGULAR_OPTIMUM <= found.fun + 1e-7
    assert len(found.p["u"]) == 4


def test_ctrl_c_returns_the_best_so_far_and_restores_the_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = minimized(
            singular_control(), progress=lambda now: now.nodes > 20 and signal.raise_signal(signal.SIGINT)
        )
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (found.status, found.message) == ("limit", "Interrupted.")
    assert found.bound <= SINGULAR_OPTIMUM <= found.fun + 1e-7


def test_the_gap_only_closes():
    seen = []
    found = minimized(ob.load(CASES / "singular_control_3.toml"), progress=seen.append)
    assert found.bound <= 0.14747609 <= found.fun + 1e-7
    assert tuple(seen) == found.history
    assert np.all(np.diff([now.bound for now in seen]) >= 0)
    assert np.all(np.diff([now.fun for now in seen]) <= 0)


def test_a_failed_solve_prunes_nothing():
    model = ob.ODE(lambda t, x, p: [1 / p[0]], [1], [(-1, 1)], (0, 1))
    found = minimized(ob.Problem(model, lambda x, p: x[0]))
    assert (found.status, found.bound) == ("limit", -np.inf)
    assert "p[0] = " in found.message


def test_the_optimum_is_sought_where_the_model_is_defined():
    model = ob.ODE(lambda t, x, p: [np.sqrt(p[0]) + p[0]], [1], [(-1, 2)], (0, 1))
    found = minimized(ob.Problem(model, lambda x, p: x[0]), max_nodes=200)
    assert found.status == "optimal"
    assert found.bound <= 1 <= found.fun + 1e-7


def test_the_queue_gives_every_box_once_and_best_first():
    rng = np.random.default_rng(0)
    bounds = rng.random((5, 20_000))
    first, *others = (Boxes.of(row[None], row[None]).raised(row) for row in bounds)
    queue, taken = Queue(first), []
    for boxes in others:
        queue.push(boxes)
    while len(queue):
        least = queue.bound
        taken.append(np.sort(queue.pop(3000).bound))
        assert taken[-1][0] == least
    np.testing.assert_array_equal(np.concatenate(taken), np.sort(bounds.ravel()))


@pytest.mark.parametrize("limits", [{"atol": -1}, {"rtol": np.nan}, {"atol": 0, "rtol": 0}, {"max_nodes": 0.5}])
def test_bad_limits(limits):
    with pytest.raises(ob.InputError, match=next(iter(limits))):
        minimized(singular_control(), **limits)


def test_a_pole_in_an_equation_system_ends_the_search_with_its_place():
    model = ob.Implicit(lambda z, p: z[0] - p[0], [(-2, 2)], [(-1, 1)])
    found = ob.minimize(ob.Problem(model, lambda z, p: 1 / z[0]), time_limit=60)
    assert (found.status, found.bound) == ("limit", -np.inf)
    assert "p[0] =" in found.message


def test_an_objective_that_is_small_beside_atol_is_pointed_out():
    problem = ob.Problem(ob.ODE(lambda t, x, p: -p * x, [1e-4], [(1, 5)], (0, 1)), lambda x, p: x[0])
    assert "lower atol" in ob.minimize(problem).message
    assert ob.minimize(problem, atol=0).message == ""
