"""Many experiments as lanes of one compiled model, and fits of those under a time limit."""

import math

import numpy as np
import pytest
from petab_problems import OBSERVABLES, PARAMETERS, predictions, problem
from scipy.integrate import solve_ivp

import odebound as ob
from odebound import deadline
from odebound.engines.native import copies
from odebound.engines.native.engine import Native
from odebound.methods.local_fits import LocalFits
from odebound.methods.workspace import Workspace
from odebound.simulation.simulator import Simulator

MEASUREMENTS = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
DOSES, TIMES = np.append(0.0, np.geomspace(1e-3, 10, 35)).tolist(), (0, 1, 2.5, 4, 7)
BINDING = {
    "species": {"A": 0, "B": 0},
    "parameters": {"k": 0.5, "dose": 0, "until": 1},
    "rates": {"A": "1 + piecewise(dose, time < until, 0) - k * A^2", "B": "1e4 * (A^1.5 - B)"},
}


def truth(index, k=0.5):
    """After the steady state without a dose. Every fourth experiment then sets A."""
    rest = k**-0.5
    state, until, end = [3.0 if index % 4 == 1 else rest, rest**1.5], 1 + index % 3, TIMES[index % 5]
    for start, stop, dose in ((0, min(until, end), DOSES[index]), (until, end, 0)):
        if stop > start:

            def rate(_, x, dose=dose):
                return 1 + dose - k * x[0] ** 2, 1e4 * (x[0] ** 1.5 - x[1])

            state = solve_ivp(rate, (start, stop), state, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    return float(state[1])


def dose_response(folder, parameter):
    conditions = [f"c{j}|{dose}|{1 + j % 3}|{3 if j % 4 == 1 else 'NaN'}" for j, dose in enumerate(DOSES)]
    rows = [f"y|rest|c{j}|{TIMES[j % 5]}|{truth(j)}" for j in range(len(DOSES))]
    tables = {"condition": ["conditionId|dose|until|A", "rest|0|1|NaN", *conditions]}
    tables |= {"observable": [OBSERVABLES, "y|B|0.1"], "measurement": [MEASUREMENTS, *rows]}
    return ob.load(problem(folder, 1, BINDING, parameter=[PARAMETERS[1], parameter], **tables))


def test_each_experiment_gets_its_own_values_and_a_shared_start_is_solved_once(tmp_path, monkeypatch):
    lanes, onward = [], copies._Lanes.onward

    def counted(self, inputs, mesh, *rest):
        lanes.extend([inputs.shape[1]] * bool(mesh.times[-1] <= 0))
        return onward(self, inputs, mesh, *rest)

    monkeypatch.setattr(copies._Lanes, "onward", counted)
    best = ob.minimize(dose_response(tmp_path, "k|log10|0.01|10|0.5|0"))
    assert best.fun == pytest.approx(len(DOSES) * math.log(0.1 * math.sqrt(2 * math.pi)), abs=1e-6)
    found = predictions(best)
    assert [found[f"y@rest.c{j}"][0] for j in range(len(DOSES))] == pytest.approx([*map(truth, range(36))], rel=1e-6)
    assert set(lanes) == {1}


def test_a_point_is_checked_before_polishing_can_use_up_the_time(tmp_path, monkeypatch):
    fits = Workspace(dose_response(tmp_path, "k|log10|0.01|10||1"), Native(), 1e-7).local_fits

    def expire(*_, **__):
        raise deadline.Expired

    monkeypatch.setattr(fits, "_polish", expire)
    with deadline.limited(1e6), pytest.raises(deadline.Expired):
        fits.explore()
    assert fits.checked[0][0] == pytest.approx([0.5], rel=1e-3)


def test_a_solution_ends_with_its_first_copy_and_other_points_go_on():
    factors = np.linspace(0.5, 1, 70)
    model = ob.ODE(
        lambda t, x, p: [p[0] * c * y**2 for c, y in zip(factors, x, strict=True)], [1.0] * 70, [(0, 1)], (0, 2)
    )
    simulator = Simulator(model, Native())
    found = simulator(np.array([[0.25, 0.8]]), np.array([1.0, 2.0]), 1e-9)
    assert isinstance(simulator._integrator(False), copies.Copies)
    assert found.states[1, :, 0] == pytest.approx(1 / (1 - 0.5 * factors), rel=1e-7)
    assert found.states[0, :, 1] == pytest.approx(1 / (1 - 0.8 * factors), rel=1e-7)
    assert np.isnan(found.states[1, :, 1]).all()
    assert found.reached == pytest.approx([2, 1.25], rel=1e-5)


def test_copies_keep_kinks_whole_powers_doses_and_sizes_far_apart():
    sizes = np.geomspace(1e-12, 1e6, 66).tolist()

    def rate(t, x, p):
        pulse = np.maximum(0, 1 - 1e3 * abs(t - 0.3))
        return [c * (1e3 * pulse + (t - 1) ** (2 + k % 2)) - p[0] * x[k] for k, c in enumerate(sizes)]

    dose = ob.Event(at=1.0, set=lambda t, x, p: {"x0": x[0] + 2 * sizes[0]})
    starts = {f"x{k}": 0.0 for k in range(66)}
    found = ob.simulate(ob.ODE(rate, starts, [(0, 1)], (0, 2), events=[dose]), [0.0], times=[2.0])
    expected = np.array([1 + 2 / 3, 1] * 33)
    expected[0] += 2
    assert found.states[-1] / sizes == pytest.approx(expected, rel=1e-7)


def test_a_nominal_value_outside_its_bounds_takes_its_own_branch(tmp_path):
    model = {"species": {"A": 0}, "parameters": {"k": 1}, "rates": {"A": "piecewise(5, k > 0.05, 1.2)"}}
    found = ob.simulate(ob.load(problem(tmp_path, 1, model, parameter=[PARAMETERS[1], "k|lin|0.1|10|0.01|1"])))
    assert found.fun == pytest.approx(math.log(0.1 * math.sqrt(2 * math.pi)))


@pytest.mark.parametrize(("nominal", "used"), [(-0.5, 2.0), (0, 2.0), (0.5, 0.5)])
def test_a_closed_form_is_not_read_where_it_is_not_proved(tmp_path, nominal, used):
    model = {"species": {"A": 0}, "parameters": {"k": 1}, "rates": {"A": "1 - k * A"}}
    tables = {"parameter": [PARAMETERS[1], f"k|lin|1|3|{nominal}|1"], "measurement": [MEASUREMENTS, "y||c|inf|1.2"]}
    found = ob.simulate(ob.load(problem(tmp_path, 1, model, **tables)))
    assert found.fun == pytest.approx(math.log(0.1 * math.sqrt(2 * math.pi)) + 50 * (1 / used - 1.2) ** 2)
    assert ("are not used: k" in found.message) == (used != nominal)


def test_an_undefined_objective_is_explained(tmp_path):
    tables = {"observable": [OBSERVABLES, "y|ln(A - 1.9)|0.1"]}
    assert "objective is undefined" in ob.simulate(ob.load(problem(tmp_path, 1, **tables))).message


def test_a_tolerance_that_a_long_run_cannot_meet_gives_way_to_the_next(tmp_path, monkeypatch):
    costs = LocalFits.costs
    monkeypatch.setattr(LocalFits, "costs", lambda self, x, y: costs(self, x, y) + (np.inf if y < 1e-10 else 0))
    tables = {"parameter": [PARAMETERS[1], "k|lin|0|1|0.25|0"], "measurement": [MEASUREMENTS, "y||c|inf|1.2"]}
    best = ob.minimize(ob.load(problem(tmp_path, 1, BINDING, **tables)))
    assert best.method == "simulation"
    assert best.fun == pytest.approx(math.log(0.1 * math.sqrt(2 * math.pi)) + 50 * 0.8**2)
