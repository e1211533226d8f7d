"""Good points of problems with many stages, held against closed forms and SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.methods.bounder import Request
from odebound.methods.workspace import Workspace
from odebound.search.domain import Domain
from odebound.search.limits import Limits
from odebound.search.steering import Steering, confirmed_control, has_many_stages


def workspace_of(problem):
    return Workspace(problem, engine_named("native"), 1e-7)


def confirmed(problem, rtol=1e-3):
    """The point that a search has before it builds its bounder."""
    workspace = workspace_of(problem)
    assert has_many_stages(workspace)
    Steering(workspace, Request.of_search(1e-7, True), Domain(workspace), Limits(0.0, rtol)).explore()
    (point, value), guarantee = confirmed_control(workspace)
    assert guarantee == "rigorous"
    return point, value


def by_scipy(rate, start, values, edges):
    """[state, time], at 40 times in each stage."""
    parts = [np.array(start, float)[:, None]]
    for value, span in zip(values, pairwise(edges), strict=True):
        times = np.linspace(*span, 40)
        parts.append(solve_ivp(rate, span, parts[-1][:, -1], "DOP853", times, args=(value,), rtol=1e-12, atol=1e-14).y)
    return np.hstack(parts)


def cart(stages, start=(0, 1), end=1, most=20):
    return ob.ODE(lambda t, x, p: [x[1], p["u"]], start, {"u": ob.Control(-most, most, stages)}, (0, end))


def effort(t, x, p):
    return p["u"] ** 2 / 2


def test_a_state_limit_and_equalities_with_hundreds_of_stages():
    """Bryson and Denham's problem, whose least cost with a free control is 4."""
    ends, limit = lambda x, p: [x[0] == 0, x[1] == -1], lambda t, x, p: x[0] <= 1 / 9
    point, value = confirmed(ob.Problem(cart(200), integrand=effort, subject_to=ends, always=limit))
    assert 4 <= value <= 4.0005 and value == pytest.approx(np.mean(point**2) / 2, abs=1e-9)
    path = by_scipy(lambda t, x, u: [x[1], u], [0, 1], point, np.linspace(0, 1, 201))
    assert path[0].max() <= 1 / 9 + 1e-9 and path[:, -1] == pytest.approx([0, -1], abs=2e-8)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_a_limit_between_the_rows_costs_a_small_part_of_the_gap(rtol):
    def rate(t, x, u):
        return [(1 - x[1] ** 2) * x[0] - x[1] + u, x[0], x[0] ** 2 + x[1] ** 2 + u**2]

    model = ob.ODE(lambda t, x, p: rate(t, x, p["u"]), [0, 1, 0], {"u": ob.Control(-0.3, 1, 20)}, (0, 5))
    point, value = confirmed(ob.Problem(model, lambda x, p: x[2], always=lambda t, x, p: x[0] >= -0.4), rtol)
    path = by_scipy(rate, [0, 1, 0], point, np.linspace(0, 5, 21))
    assert path[0].min() >= -0.4 - 1e-8 and path[2, -1] == pytest.approx(value, abs=1e-8)
    assert value == pytest.approx(2.9722763, rel=0.1 * rtol)


def test_a_free_final_time_and_controls_on_their_ends():
    p = {"tf": (0.5, 50), "u": ob.Control(-1, 1, 100)}
    model = ob.ODE(lambda t, x, p: [p["tf"] * x[1], p["tf"] * p["u"]], [1, 0], p, (0, 1))
    point, value = confirmed(ob.Problem(model, lambda x, p: p["tf"], subject_to=lambda x, p: [x[0] == 0, x[1] == 0]))
    assert value == pytest.approx(2, abs=1e-6) and point[1:] == pytest.approx(np.repeat([-1, 1], 50), abs=1e-3)
    assert np.all(confirmed(ob.Problem(cart(12), lambda x, p: x[0]))[0] == -20)


def test_a_kink_and_a_limit_that_an_equality_pins():
    """The least fuel for a distance of 3 in a time of 4 is 2: speed up, coast and brake."""
    limits = {"subject_to": lambda x, p: [x[0] == 3, x[1] == 0], "always": lambda t, x, p: x[1] >= 0}
    problem = ob.Problem(cart(20, (0, 0), 4, 1), integrand=lambda t, x, p: abs(p["u"]), **limits)
    assert 2 - 1e-7 <= confirmed(problem)[1] <= 2.0002


def test_an_unstable_model():
    """With a free control, Riccati's equation gives 3 + sqrt(10)."""
    model = ob.ODE(lambda t, x, p: [3 * x[0] + p["u"]], [1], {"u": ob.Control(-10, 10, 100)}, (0, 4))
    value = confirmed(ob.Problem(model, integrand=lambda t, x, p: x[0] ** 2 + p["u"] ** 2))[1]
    assert 6.162 < value < 6.175


def test_the_better_of_two_local_optima():
    """Luus's stirred tank, whose optima with a free control are 0.1331 and 0.2444."""

    def rate(t, x, p):
        reaction = (x[1] + 0.5) * np.exp(25 * x[0] / (x[0] + 2))
        return [reaction - (2 + p["u"]) * (x[0] + 0.25), 0.5 - x[1] - reaction]

    model = ob.ODE(rate, [0.09, 0.09], {"u": ob.Control(0, 5, 40, guess=0.2)}, (0, 0.78))
    local = workspace_of(ob.Problem(model, integrand=lambda t, x, p: x[0] ** 2 + x[1] ** 2 + 0.1 * p["u"] ** 2))
    assert 0.133 < local.local_controls.best().cost < 0.134
    assert local.local_controls.optima[-1].cost == pytest.approx(0.2445, abs=1e-3)  # from the guess


def test_jumps_tables_unequal_stages_and_a_waypoint():
    """x' = u with doses of 1 must be at 5 at t = 1.5. The best rate is constant until then, and zero after."""
    times = np.append(np.linspace(0, 1, 12) ** 2, 1.5)
    dose = ob.Event(at=[0.0, 0.35], set=lambda t, x, p: [x[0] + 1])
    model = ob.ODE(
        lambda t, x, p: [p["u"] + np.where(t < 0.6, 1.0, 0.0)],
        [0],
        {"u": ob.Control(-5, 5, times=times)},
        (0, 2),
        events=dose,
    )
    point, value = confirmed(ob.Problem(model, integrand=effort, always=lambda t, x, p: [(x[0] == 5, (1.5, 1.5))]))
    assert point == pytest.approx([1.6] * 12 + [0], abs=1e-5) and value == pytest.approx(1.92, abs=1e-6)


def test_a_dae_with_a_limit_on_its_unknown():
    """The unknown is at most 0.5, so the control is 0.625 at best."""
    algebraic = {"unknowns": {"z": (-3, 3)}, "equations": lambda t, x, p: [x["z"] ** 3 + x["z"] - p["u"]]}
    model = ob.ODE(lambda t, x, p: [x["z"]], {"x": 0}, {"u": ob.Control(0, 2, 30)}, (0, 2), **algebraic)
    point, value = confirmed(
        ob.Problem(model, lambda x, p: x["x"], maximize=True, always=lambda t, x, p: x["z"] <= 0.5)
    )
    assert point == pytest.approx(0.625, abs=1e-5) and value == pytest.approx(-1, abs=1e-5)


def test_multipliers():
    """For x(1) = 0 the Lagrangian gains m x(1), so the costates are m and m (1 - t). The latter sets u."""
    local = workspace_of(ob.Problem(cart(10), integrand=effort, subject_to=lambda x, p: x[0] == 0)).local_controls
    best = local.best()
    lever = 1 - (best.times[1:] + best.times[:-1]) / 2
    multiplier = 1 / np.mean(lever**2)
    assert best.converged and best.multipliers.sum() == pytest.approx(multiplier, rel=1e-6)
    assert best.point == pytest.approx(-multiplier * lever, abs=1e-5)
    assert local.propose(np.full((10, 1), 7.0)).cost == pytest.approx(best.cost, abs=1e-7)


def test_nothing_is_offered_where_nothing_is_feasible():
    problem = ob.Problem(cart(10, most=1), integrand=effort, subject_to=lambda x, p: x[1] == 5)
    assert ob.minimize(problem).status == "infeasible"


def test_what_collocation_declines_is_still_solved():
    p = {"u": ob.Control(0, 1, 10), "k": ob.Uncertain(1, 2)}
    problem = ob.Problem(ob.ODE(lambda t, x, p: [p["k"] * p["u"]], [0], p, (0, 1)), lambda x, p: -x[0])
    local = workspace_of(problem).local_controls
    assert local.declined == "uncertain values" and local.best() is None
    assert ob.minimize(problem).fun == pytest.approx(-1, abs=1e-3)


def test_a_search_has_the_optimum_at_its_first_box_and_draws_it(tmp_path):
    problem = ob.Problem(cart(12), integrand=effort, always=lambda t, x, p: [x[0] <= 0.2, x[0] + x[1] <= 2])
    found = ob.minimize(problem, "taylor-model", max_nodes=1)
    assert found.history[0].fun == found.fun == pytest.approx(2 / (9 * 0.2), rel=0.01)
    found.save(tmp_path / "found.npz")
    for result in (found, ob.load_result(tmp_path / "found.npz")):
        axes = result.plot().axes
        labels = ["u", "x[0]", "x[1]", "integral", "residual of always[1]", "objective", "gap"]
        assert [panel.get_ylabel() for panel in axes] == labels
        assert list(axes[0].patches[0].get_data().values) == found.p["u"]
        curve, limit = axes[1].lines
        assert max(curve.get_ydata()) == pytest.approx(0.2, abs=1e-4) and list(limit.get_ydata()) == [0.2, 0.2]
    assert len(found.plot(gap=True).axes) == 2


def test_more_equalities_than_free_values():
    p = {"u": ob.Control(-1, 1, 10), "k": (2, 2)}
    model = ob.ODE(lambda t, x, p: [p["k"] * p["u"]], [0], p, (0, 1))
    waypoints = [(0.1 * (k % 2), (k / 12, k / 12)) for k in range(1, 12)]
    problem = ob.Problem(model, integrand=effort, always=lambda t, x, p: [(x[0] == at, span) for at, span in waypoints])
    assert workspace_of(problem).local_controls.best() is None


def test_implicit_functions_are_declined():
    root = ob.ImplicitFunction(ob.Implicit.inverse(lambda z: z * np.exp(z), [(-0.5, 3)], [(0, 10)]))
    model = ob.ODE(lambda t, x, p: [p["u"] - root(x[0])], [3], {"u": ob.Control(0.5, 1.5, 10)}, (0, 1))
    assert workspace_of(ob.Problem(model, lambda x, p: x[0])).local_controls.declined == "implicit functions"


def test_a_limit_that_the_start_touches():
    """The last state of a chain leaves zero as the cube of the time, which leaves no room to spare."""
    model = ob.ODE(lambda t, x, p: [p["u"], x[0], x[1]], [0, 0, 0], {"u": ob.Control(-1, 1, 100)}, (0, 1))
    problem = ob.Problem(model, lambda x, p: -x[2], always=lambda t, x, p: [x[2] >= 0, x[0] <= 0.5])
    assert confirmed(problem)[1] == pytest.approx(-7 / 48, abs=1e-6)


def test_thousands_of_known_times_do_not_become_elements():
    """With x' = u + w(t) and the cost x(1) + the integral of u^2, the best control is -1/2."""
    times = np.linspace(0, 1, 3001)

    def stated(push, events=()):
        model = ob.ODE(lambda t, x, p: [p["u"] + push(t)], [0], {"u": ob.Control(-1, 1, 10)}, (0, 1), events=events)
        return workspace_of(ob.Problem(model, lambda x, p: x[0], integrand=lambda t, x, p: p["u"] ** 2))

    best = stated(lambda t: np.interp(t, times, np.sin(9 * times))).local_controls.best()
    assert best.reading.solution.grid.elements < 2000
    assert best.cost == pytest.approx(np.trapezoid(np.sin(9 * times), times) - 0.25, abs=1e-6)
    doses = ob.Event(at=times.tolist(), set=lambda t, x, p: {0: x[0] + 1e-3})
    assert stated(lambda t: 0, doses).local_controls.declined == "so many events"
