"""The best point, before any box is split: against closed forms and SciPy's local solves from the truth."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import odebound as ob
from odebound import deadline
from odebound.engines import engine_named
from odebound.engines.native.engine import Native
from odebound.errors import Cause, UncoveredError
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.workspace import Workspace
from odebound.search import job
from odebound.search.discretization import Discretization

WIDE = (1e-5, 1e5)
TIMES = np.linspace(0.25, 12, 24)


def noise(count, size):
    return size * np.random.default_rng(0).normal(size=count)


def explored(problem):
    workspace = Workspace(problem, Native(), 1e-7)
    workspace.local_fits.explore()
    return workspace.local_fits


def least_cost(residuals, truth):
    return 2 * least_squares(residuals, truth, xtol=1e-14, ftol=1e-14, x_scale=np.abs(truth)).cost


def absorbed(p, t=TIMES):
    return 10 * p[0] / p[2] / (p[0] - p[1]) * (np.exp(-p[1] * t) - np.exp(-p[0] * t))


def absorption(ranges=(WIDE,) * 3, **more):
    def rate(t, x, p):
        return [-p[0] * x[0], p[0] * x[0] / p[2] - p[1] * x[1]]

    return ob.ODE(rate, {"gut": 10, "C": 0}, list(ranges), (0, 12), **more)


VALUES = absorbed([1.5, 0.2, 3]) + noise(len(TIMES), 0.05)
LEAST = least_cost(lambda p: absorbed(p) - VALUES, [1.5, 0.2, 3])


def tablets(**more):
    return ob.Problem(absorption(), data=ob.Data(TIMES, {"C": VALUES}), **more)


@pytest.mark.parametrize("values", [VALUES, absorbed([1.5, 0.2, 3])], ids=["noisy", "exact"])
def test_both_optima_are_found_where_two_rates_can_swap(values):
    fits = explored(ob.Problem(absorption(), data=ob.Data(TIMES, {"C": values})))
    first, second = fits.optima[:2]
    least = least_cost(lambda p: absorbed(p) - values, [1.5, 0.2, 3])
    assert [first.cost, second.cost] == pytest.approx([least] * 2, rel=1e-5, abs=1e-12)
    assert first.point[:2] == pytest.approx(second.point[1::-1], rel=1e-3) and fits.starts < 100


@pytest.mark.parametrize("box", [(1e-30, 1e30), (0, 1e12), (-1e9, 1e9)])
def test_a_small_rate_is_found_in_a_vast_range(box):
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [1], [box], (0, 12))
    best = explored(ob.Problem(model, data=ob.Data(TIMES, np.exp(-0.3 * TIMES)[:, None]))).optima[0]
    assert best.point == pytest.approx([0.3], rel=1e-7)


def test_forty_periods_do_not_hide_the_frequency():
    times = np.linspace(0.05, 20, 400)

    def exact(p):
        frequency = np.sqrt(p[0] - p[1] ** 2)
        return np.exp(-p[1] * times) * (np.cos(frequency * times) + p[1] / frequency * np.sin(frequency * times))

    values = exact([170, 0.03]) + noise(400, 0.05)
    model = ob.ODE(
        lambda t, x, p: [x[1], -p[0] * x[0] - 2 * p[1] * x[1]], {"x": 1, "v": 0}, [(0, 1e4), (0, 9)], (0, 20)
    )
    best = explored(ob.Problem(model, data=ob.Data(times, {"x": values}))).optima[0]
    assert best.cost == pytest.approx(least_cost(lambda p: exact(p) - values, [170, 0.03]), rel=1e-6)


def test_doses_with_estimated_noise_in_logarithms():
    def exact(p):
        return sum(np.where(dose < TIMES, absorbed([*p[:2], 3], TIMES - dose), 0.0) for dose in (0, 4.1, 8.1))

    values = exact([1.5, 0.2]) * np.exp(noise(len(TIMES), 0.1))
    model = absorption([WIDE, WIDE, 3, (1e-9, 1e9)], events=ob.Event(at=[4.1, 8.1], set=lambda t, x, p: {0: x[0] + 10}))
    data = ob.Data(TIMES, {"C": values}, transform="log", sd=lambda t, x, p: p[3])
    mean = least_cost(lambda p: np.log(exact(p) / values), [1.5, 0.2]) / len(TIMES)
    best = explored(ob.Problem(model, data=data)).optima[0]
    assert (best.cost, best.point[2]) == pytest.approx((len(TIMES) * (1 + np.log(mean)), np.sqrt(mean)), rel=1e-4)


def test_a_stiff_fit_of_two_experiments():
    times = np.geomspace(1e-5, 12, 24)
    rows = [scale * absorbed([3e4, 0.2, 3], times) + noise(24, 0.02) for scale in (1, 2)]

    def model(dose):
        return ob.ODE(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] / p[2] - p[1] * x[1]], [dose, 0], [WIDE] * 3, (0, 12))

    problem = ob.Problem([model(10), model(20)], data=[ob.Data(times, {"x[1]": row}) for row in rows])
    least = least_cost(lambda p: np.ravel(np.outer([1, 2], absorbed(p, times)) - rows), [3e4, 0.2, 3])
    assert explored(problem).optima[0].cost == pytest.approx(least, rel=1e-5)


def test_the_error_scales_are_those_of_the_best_fit():
    workspace = Workspace(tablets(), Native(), 1e-7)
    assert workspace.simulator.peaks[1] > 1e4
    workspace.local_fits.explore()
    assert workspace.simulator.peaks[1] == pytest.approx(VALUES.max(), rel=0.3)


def test_a_constraint_picks_one_optimum_and_a_terminal_cost_moves_it():
    found = ob.minimize(tablets(subject_to=lambda x, p: [p[0] <= p[1]]), max_nodes=1)
    assert found.fun == pytest.approx(LEAST, rel=1e-5) and found.p["p[0]"] < found.p["p[1]"]
    truth = minimize(lambda p: np.sum((absorbed(p) - VALUES) ** 2) + (p[2] - 2) ** 2, [1.5, 0.2, 3])
    found = ob.minimize(tablets(objective=lambda x, p: (p[2] - 2) ** 2), max_nodes=1)
    assert found.fun == pytest.approx(truth.fun, rel=1e-5)


def test_a_result_at_its_limit_says_what_is_not_proved():
    found = ob.minimize(tablets(), max_nodes=1)
    assert (found.status, found.guarantee) == ("limit", "rigorous") and "not proved" in found.message
    assert found.bound <= LEAST <= found.fun <= LEAST * (1 + 1e-6)


@pytest.mark.parametrize("failure", [deadline.Expired(), UncoveredError(Cause("too many ranges", "fix some"))])
def test_the_best_fit_is_kept_without_any_bounder(monkeypatch, failure):
    def failing(*_):
        raise failure

    monkeypatch.setattr(job, "search_bounder", failing)
    found = ob.minimize(tablets())
    assert (found.status, found.guarantee, found.bound) == ("limit", "tolerance", 0.0)
    assert found.fun == pytest.approx(LEAST, rel=1e-6) and "simulated" in found.message
    if isinstance(failure, UncoveredError):
        with pytest.raises(UncoveredError):
            ob.minimize(tablets(), rigorous=True)
    else:  # a simulation is neither rigorous nor a proof of constraints
        assert ob.minimize(tablets(), rigorous=True).p is None
        assert ob.minimize(tablets(subject_to=lambda x, p: [p[0] <= p[1]])).p is None


def needle(k, centre):
    return -np.exp(-(((k - centre) / 1e-4) ** 2))


@pytest.mark.parametrize("kind", ["function", "ode", "control", "fit"])
def test_a_guess_leads_to_an_optimum_that_no_sample_finds(kind):
    entry = ob.Control(-1, 1, guess=0.31235) if kind == "control" else ob.Range(-1, 1, guess=0.31235)
    if kind == "function":
        problem = ob.Function(lambda p: needle(p[0], 0.3123), [entry])
    else:
        model = ob.ODE(lambda t, x, p: [needle(p[0], 0.3123)], [0], [entry], (0, 1))
        problem = (
            ob.Problem(model, data=ob.Data([1], [[-2]])) if kind == "fit" else ob.Problem(model, lambda x, p: x[0])
        )
    assert ob.minimize(problem, max_nodes=1).fun <= (1.0001 if kind == "fit" else needle(0.31235, 0.3123) + 1e-6)


def test_any_objective_is_searched_over_its_decades():
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [1], [(1e-8, 1e8)], (0, 1e5))
    found = ob.minimize(ob.Problem(model, lambda x, p: (x[0] - 0.5) ** 2), max_nodes=1)
    assert found.p["p[0]"] == pytest.approx(np.log(2) / 1e5, rel=1e-4)


def test_verify_tries_the_guess():
    model = ob.Function(None, [ob.Uncertain(-1, 1, guess=0.3123)])
    found = ob.verify(ob.Problem(model, subject_to=lambda x, p: [needle(p[0], 0.3123) >= -0.5]), max_nodes=1)
    assert found.status == "violated"


def test_a_guess_of_an_uncertain_name_is_among_the_worst_cases_of_local_solves():
    ranges = {"x": (-3, 3), "w": ob.Uncertain(0, 4), "y": ob.Uncertain(-1, 1, guess=0.3123)}
    model = ob.Function(lambda p: -p["x"], ranges)
    problem = ob.Problem(model, subject_to=lambda x, p: p["x"] <= 1 + p["w"] ** 2 + needle(p["y"], 0.3123))
    pool = Discretization(Paving().bounder(Workspace(problem, engine_named("native"), 1e-8)).evaluator).pool
    assert [2, 0.3123] in pool.ends[0].T.tolist()
    assert ob.minimize(problem).fun == pytest.approx(0, abs=1e-3)
