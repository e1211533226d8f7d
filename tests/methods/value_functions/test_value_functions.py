"""The cells hold every cheap trajectory and the bound lies under its cost, by SciPy and closed forms."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.errors import InputError, UncoveredError
from odebound.methods.value_functions import rough
from odebound.methods.value_functions.ladders import climbed
from odebound.methods.value_functions.polynomials import Basis, Values
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.rounds import Rounds
from odebound.methods.value_functions.stages import Stages
from odebound.methods.workspace import Workspace


def workspace(problem):
    return Workspace(ob.Problem.of(problem), engine_named("native"), 1e-7)


class Case(NamedTuple):
    """On the span [0, 2]. `always` is a residual, and `dose` a map of the states at the times 0, 1 and 2."""

    rate: Any
    start: Any
    p: dict
    cost: Any
    always: Any = None
    dose: Any = None
    ranges: Any = None

    def problem(self):
        dose = [ob.Event(at=[0, 1, 2], set=lambda t, x, p: dict(enumerate(self.dose(x, p))))] if self.dose else []
        model = ob.ODE(self.rate, self.start, self.p, (0, 2), events=dose, ranges=self.ranges)
        return ob.Problem(model, self.cost, always=self.always and (lambda t, x, p: self.always(t, x, p) <= 0))

    def solve(self, stages, point):
        """The states before each stage, and the cost; +inf unless it is clearly feasible."""
        named, starts, worst = stages.model.named(point), [], -1.0

        def held(t):
            return {
                name: x[np.searchsorted(self.p[name].times or np.arange(len(x)) * 2 / len(x), t + 1e-9) - 1]
                if isinstance(x, list)
                else x
                for name, x in named.items()
            }

        x = np.array(self.start(held(0)), float)
        for start, end in pairwise(stages.times):
            starts.append(x)
            x, p = self.dose(x, held(start)) if self.dose and start in (0, 1) else x, held(start)
            times = np.linspace(start, end, 9)
            path = solve_ivp(self.rate, (start, end), x, "DOP853", times, args=(p,), rtol=1e-10, atol=1e-12).y
            x, worst = path[:, -1], max(worst, self.always(times, path, p).max()) if self.always else worst
        return np.array(starts), self.cost(self.dose(x, p) if self.dose else x, p) if worst < -0.02 else np.inf


U = ob.Control(-1, 1, 4)
CASES = {
    "two wells, a stated range of the cost, and a state that does not matter": Case(
        lambda t, x, p: [p["u"], (x[0] ** 2 - 0.5) ** 2 - 0.4 * p["u"] ** 2, np.log(x[2]) + x[0] ** 2],
        lambda p: [0.1, 5.0, 2.0],
        {"u": U},
        lambda x, p: x[1] / 3 + 0.1 * x[0] * p["u"],
        ranges=[None, (4.2, 50), None],
    ),
    "too wide for Taylor models": Case(
        lambda t, x, p: [p["u"], np.sin(3 * x[0]) * p["u"] - 0.2],
        lambda p: [0.0, 3.0],
        {"u": U},
        lambda x, p: x[1],
        ranges=[None, (0.6, 4.7)],
    ),
    "events at switches and at both ends": Case(
        lambda t, x, p: [p["u"] - x[0], x[0] * np.cos(3 * t)],
        lambda p: [1.0, 0.0],
        {"u": U},
        lambda x, p: x[1] + x[0] ** 2,
        dose=lambda x, p: [0.5 * x[0] + 0.3 * p["u"] ** 2, x[1] - 0.2 * x[0]],
    ),
    "controls with different stages, and a start that depends on one": Case(
        lambda t, x, p: [p["u"] * p["v"] - x[0], (x[0] - t / 2) ** 2],
        lambda p: [p["u"] ** 2, -p["v"]],
        {"u": U, "v": ob.Control(0.5, 1.5, times=[0, 0.7])},
        lambda x, p: x[1],
    ),
    "a shared parameter, and one that only the start reads": Case(
        lambda t, x, p: [p["k"] * (p["u"] - x[0] ** 3), x[0] ** 2],
        lambda p: [np.cos(p["a"]), 0.0],
        {"u": U, "k": (0.3, 1.0), "a": (0.0, 1.0)},
        lambda x, p: x[1] + 0.3 * p["k"],
    ),
    "a constraint on the control that jumps at a switch": Case(
        lambda t, x, p: [p["u"], -x[0]],
        lambda p: [0.0, 0.0],
        {"u": U},
        lambda x, p: x[1],
        always=lambda t, x, p: p["u"] + 0.2 * x[0] - np.where(t <= 1, 1.1, 0.1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cells_hold_every_trajectory_under_the_cutoff(name):
    case, rng = CASES[name], np.random.default_rng(0)
    rounds = Rounds(workspace(case.problem()), 3, most=1)
    stages, (lower, upper) = rounds.stages, rounds.stages.model.box
    points = (lower + (upper - lower) * np.clip(rng.uniform(-0.3, 1.3, (len(lower), 40)), 0, 1)).T
    solved = [case.solve(stages, point) for point in points]
    cutoff = np.median([cost for _, cost in solved if cost < np.inf])
    rounds.aim(None, cutoff, cutoff)
    next((cells for cells in accumulate(rounds.run()) if cells > 2500 and rounds.paved), None)
    points, solved = [*points, best := rounds.policy()[0]], [*solved, case.solve(stages, best)]
    assert -np.inf < rounds.bound <= min(cost for _, cost in solved) + 1e-8
    for point, (states, cost) in zip(points, solved, strict=True):
        for stage, cells in enumerate(rounds.paving.cells if cost < cutoff - 1e-8 else ()):
            here = np.append(states[stage, stages.states] * (stage > 0), point[stages.owners[stage]])[:, None]
            inside = np.all((cells.lower - 1e-8 <= here) & (here <= cells.upper + 1e-8), axis=0)
            assert cells.through[inside].min(initial=np.inf) <= cost + 1e-8


@pytest.mark.parametrize("fences", [True, False])
@pytest.mark.parametrize("name", [*CASES][:4])
def test_rough_bounds_hold_along_trajectories(name, fences, monkeypatch):
    if not fences:
        monkeypatch.setattr(rough, "_fences", lambda stages: None)
    stages, rng = Stages(workspace(CASES[name].problem())), np.random.default_rng(0)
    maps, count, (lower, upper) = rough.RoughMaps(stages), stages.count, stages.model.box
    basis, linked = Basis(stages.carried, 2), np.vstack([stages.linked, np.zeros(stages.carried)])
    coefficients = rng.normal(size=(count + 1, basis.size)) * linked.any(axis=1, keepdims=True)
    values = Values(basis, 0.3 * linked, linked, coefficients, np.zeros((count, 0)))
    points = lower + (upper - lower) * rng.random((len(lower), 4))
    states, costs = zip(*(CASES[name].solve(stages, point) for point in points.T), strict=True)
    states, total = np.stack(states, axis=-1)[:, stages.states], 0.0
    for stage in range(count):
        here = np.vstack([states[stage] * (stage > 0), points[stages.owners[stage]]])
        found = maps(stage, here - 1e-8, here + 1e-8, values, Readings(stages))
        total += found.bound
        for row, truth in enumerate(states[stage + 1] if stage + 1 < count else ()):
            assert np.all((found.image_lower[row] <= truth) & (truth <= found.image_upper[row]))
    assert np.all(total <= costs) and (not fences or CASES[name].dose or np.all(total > np.array(costs) - 0.5))


@pytest.mark.parametrize(
    ("rate", "integrand"),
    [
        (lambda t, x, p: [x[0] ** 2 + p["u"]], lambda t, x, p: x[0] ** 2 + p["u"] ** 2),
        (lambda t, x, p: [p["u"]], lambda t, x, p: x[0] - np.log(x[0]) + p["u"] ** 2),
    ],
    ids=["escape", "domain"],
)
def test_it_closes_though_some_controls_have_no_solution(rate, integrand):
    problem = ob.Problem(ob.ODE(rate, [0.8], {"u": U}, (0, 2)), integrand=integrand)
    best = ob.minimize(problem, "value-function", rtol=0.01, max_nodes=20_000)
    assert (best.status, best.guarantee) == ("optimal", "rigorous")


def regulator(stages=12, **more):
    model = ob.ODE(lambda t, x, p: [p["u"]], [1.0], {"u": ob.Control(-3, 3, stages)}, (0, 1))
    return ob.Problem(model, integrand=lambda t, x, p: x[0] ** 2 + p["u"] ** 2, **more)


def riccati(stages=12):
    h, value = 1 / stages, 0.0
    for _ in range(stages):
        value = h + value - (h**2 / 2 + value * h) ** 2 / (h + h**3 / 3 + value * h**2)
    return value


@pytest.mark.parametrize("method", [None, "value-function"])
def test_a_regulator_closes_on_its_riccati_value(method):
    best = ob.minimize(regulator(), method, atol=1e-5, rtol=0)
    assert (best.status, best.guarantee) == ("optimal", "rigorous") and "value-function" in best.method
    assert best.bound <= riccati() <= best.fun <= best.bound + 1e-5


def test_a_free_final_time_with_equalities():
    """Full thrust and then full braking cover a unit distance in a time of two."""
    model = ob.ODE(lambda t, x, p: [p["T"] * x[1], p["T"] * p["u"]], [0, 0], {"u": U, "T": (0.5, 10)}, (0, 1))
    problem = ob.Problem(model, lambda x, p: -p["T"], maximize=True, subject_to=lambda x, p: [x[0] == 1, x[1] == 0])
    best = ob.minimize(problem, "value-function", atol=0.01)
    assert best.status == "optimal" and best.fun - 1e-6 <= -2 <= best.bound


def test_the_cheap_bound_uses_the_constraints_and_can_be_saved(tmp_path):
    found = ob.lower_bound(regulator(subject_to=lambda x, p: x[0] >= 1), ob.ValueFunction(degree=2))
    assert riccati() + 0.1 < found.bound <= 1 and (found.guarantee, found.message) == ("rigorous", "")
    found.save(tmp_path / "bound.npz")
    assert ob.load_result(tmp_path / "bound.npz").bound == found.bound
    assert ob.lower_bound(regulator(subject_to=lambda x, p: x[0] >= 4.1), "value-function").status == "infeasible"


def test_a_checkpoint_keeps_the_bound_and_the_node_limit_holds(tmp_path):
    given = {"checkpoint": tmp_path / "search.npz", "atol": 1e-9, "rtol": 0}
    first = ob.minimize(regulator(), max_nodes=2000, **given)
    again = ob.minimize(regulator(), max_nodes=first.nodes, **given)
    assert first.nodes <= 2000 and riccati() - 0.05 < first.bound <= again.bound <= riccati()
    assert "Resumed" in again.message


@pytest.mark.parametrize("workers", [None, 1])
def test_branching_closes_what_linear_functions_leave(workers):
    model = ob.ODE(lambda t, x, p: [p["u"]], [0.1], {"u": ob.Control(-1, 1, 3)}, (0, 1.2))
    problem = ob.Problem(model, integrand=lambda t, x, p: (x[0] ** 2 - 1) ** 2 + p["u"] ** 2)
    plain = ob.minimize(problem, "taylor-model")
    best = ob.minimize(problem, "value-function", degree=1, rounds=1, workers=workers)
    assert (best.status, best.guarantee) == ("optimal", "rigorous")
    assert best.bound <= plain.fun and plain.bound <= best.fun


@pytest.mark.parametrize(
    ("cost", "carried"),
    [
        (lambda x, p: x[0] - 3 * x[1], [0]),
        (lambda x, p: x[0] * x[1], [0, 1]),
        (lambda x, p: abs(x[1]), [0, 1]),
        (lambda x, p: x[1] + np.floor(x[1]), [0, 1]),
        (lambda x, p: x[2], [0, 2]),
    ],
)
def test_a_state_accumulates_only_if_the_cost_is_linear_in_it(cost, carried):
    model = ob.ODE(lambda t, x, p: [p["u"], x[0], x[0] - x[2]], [0, 0, 0], {"u": U}, (0, 1))
    assert Stages(workspace(ob.Problem(model, cost))).states == carried


def tank(t, x, p):
    """Luus's stirred tank, with a heat of reaction that is no double's reciprocal."""
    reaction = (x[1] + 0.5) * np.exp(25 * x[0] / (x[0] + 2))
    return [1.1 * reaction - (2 + p["u"]) * (x[0] + 0.25), 0.5 - x[1] - reaction, x[0] ** 2 + x[1] ** 2]


def test_sums_leave_the_cost_and_the_constraints_as_they_are():
    case = Case(
        tank,
        lambda p: [0.09, 0.01 * p["u"], 0.0],
        {"u": ob.Control(0, 5, 4)},
        lambda x, p: x[2] + x[0] * x[1],
        always=lambda t, x, p: x[0] - 9,
    )
    stages = Stages(workspace(case.problem()))
    summed, point = stages.summed(), np.array([[0.0], [4.0], [1.0], [5.0]])
    assert np.isinf(stages.known[0, 1]) and np.isfinite(summed.known[:2]).all()
    states, cost = case.solve(stages, point[:, 0])
    found = summed.workspace.simulator(point, summed.times, 1e-10).states
    assert np.allclose(found[:-1, 0, 0], states[:, 0] + 1.1 * states[:, 1], atol=1e-7)
    nodes = [summed.problem.cost, summed.constraints[0].residual]
    costs, residuals = summed.workspace.simulator.values(nodes, point, summed.times, found)[..., 0]
    assert np.allclose([costs[-1], *residuals[:-1]], [cost, *states[:, 0] - 9], atol=1e-7)
    assert np.all((summed.known[:, :1] <= found) & (found <= summed.known[:, 1:]))
    stated = Stages(workspace(case._replace(ranges=[(-1, np.inf), None, None]).problem()))
    assert stated.summed() is stated


def test_a_tank_that_may_ignite_gets_a_close_bound():
    model = ob.ODE(tank, [0.09, 0.09, 0], {"u": ob.Control(0, 5, 3)}, (0, 0.2))
    problem = ob.Problem(model, lambda x, p: x[2], integrand=lambda t, x, p: 0.001 * p["u"] ** 2)
    plain, rounds = ob.minimize(problem, "taylor-model", max_nodes=1), Rounds(workspace(problem), most=2)
    rounds.aim(None, 1.1 * plain.fun, 1.1 * plain.fun)
    next((cells for cells in accumulate(rounds.run()) if cells > 10_000 or rounds.bound > 0.95 * plain.fun), None)
    assert rounds.stages.problem is not problem and 0.95 * plain.fun < rounds.bound <= plain.fun


def test_ladders_hold_a_growing_state_and_give_up_on_one_that_escapes():
    def rate(t, x, p):
        return [x[0] * p["u"] * np.exp(1 - p["u"]), -x[0], x[2] ** 2 * p["u"]]

    ranges = climbed(workspace(ob.ODE(rate, [1, 0, 1], {"u": ob.Control(0, 3, 4)}, (0, 1))), [0, 1, 2])
    assert np.e <= ranges[0, 1] < 4 and -4 < ranges[1, 0] <= 1 - np.e and ranges[2, 1] == np.inf


BOUNCE = ob.Event(when=lambda t, x, p: x[0] <= 0, set=lambda t, x, p: {0: 1.0})
DECLINED = {
    "without controls": {"p": {"u": (0, 1)}},
    "the uncertain k": {"p": {"u": U, "k": ob.Uncertain(0, 1)}},
    "disturbances": {"p": {"u": U, "w": ob.Disturbance(0, 1)}},
    "depend on a state": {"events": [BOUNCE]},
    "terminal events": {"events": [ob.Event(at=0.5, terminal=True)]},
    "DAEs": {"unknowns": [(-9, 9)], "equations": lambda t, x, p: [x[1] - x[0]]},
    "more than 6 states": {"x0": [1.0] * 7, "rate": lambda t, x, p: [p["u"] - x[k - 1] for k in range(7)]},
}


@pytest.mark.parametrize("words", DECLINED)
def test_what_is_not_covered_is_named(words):
    given = {"rate": lambda t, x, p: [p["u"] - x[0]], "x0": [1.0], "p": {"u": U}, "t_span": (0, 1)} | DECLINED[words]
    with pytest.raises(UncoveredError, match=words):
        ob.lower_bound(ob.Problem(ob.ODE(**given), lambda x, p: x[0]), "value-function")


def test_bad_options_are_refused():
    for options in ({"degree": 0}, {"degree": 13}, {"rounds": 1.5}):
        with pytest.raises(InputError, match="whole number"):
            ob.ValueFunction(**options)
