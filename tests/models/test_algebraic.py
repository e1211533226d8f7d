"""How a DAE is stated, started, simulated and stored."""

import json

import numpy as np
import pytest
from daes import CASES, scalar

import odebound as ob
from odebound.engines import engine_named
from odebound.errors import InputError
from odebound.graph.sparse_systems import matching
from odebound.methods.description import described, fingerprint, restored
from odebound.simulation.sensitivities import Sensitivities
from odebound.simulation.simulator import Simulator


def dae(equations, unknowns=((0, 2),), p=((0.5, 1.5),), **options):
    return ob.ODE(lambda t, x, p: [-x[1]], [1], p, (0, 1), unknowns=unknowns, equations=equations, **options)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        (lambda t, x, p: [x[1] - 1, x[0]], {}, "number of equations, 2, is not that of the unknowns, 1"),
        (lambda t, x, p: [x[0] - 1], {}, "index is higher than one"),
        (lambda t, x, p: [x[1] + x[2] - 1, x[1] + x[2] - x[0]], {"unknowns": [(0, 1)] * 2}, "singular"),
        (lambda t, x, p: [(x[1] - x[0]) ** 2], {}, "singular"),
        (lambda t, x, p: [x[1] ** 3 + 1 - x[0]], {"unknowns": [(-1, 2)]}, "singular"),
        (lambda t, x, p: [x[1] - 3], {}, "have no root"),
        (lambda t, x, p: [x[1] - 1.5 * p[0]], {}, r"have no root in the ranges of the unknowns for p\[0\] = 1.[345]"),
        (lambda t, x, p: [x[1] ** 2 - p[0]], {"unknowns": [(-2, 2)]}, "several consistent starts"),
        (lambda t, x, p: [x[1] ** 2 - p[0]], {"unknowns": [(-0.8, 2)]}, "several consistent starts for p"),
        (lambda t, x, p: [x[1] <= 1], {}, "no equality"),
        (lambda t, x, p: [x[1] - np.where(x[0] > 0.5, 1, 0.5)], {}, "equations jump"),
        (lambda t, x, p: [np.where(x[1] > 0.5, 1, 0.5) - x[1]], {}, "equations jump"),
        (lambda t, x, p: [x[1] - p[0]], {"p": [ob.Disturbance(0, 1)]}, "disturbance"),
        (lambda t, x, p: [x[1] - 1], {"events": ob.Event(at=0.5, set={1: 0})}, "sets the unknown"),
        (lambda t, x, p: [x[1] - 1], {"unknowns": [(1, 1)]}, "one point"),
        (None, {}, "both unknowns and equations"),
    ],
)
def test_what_is_wrong_is_named(equations, options, message):
    with pytest.raises(InputError, match=message):
        dae(equations, **options)


def test_a_start_is_proved_unique_even_on_the_edge_of_a_range():
    for model in (scalar(), CASES["turning"].model(), dae(lambda t, x, p: [x[1] + x[0] - 1])):
        assert model.algebraic.start.unique and not model.algebraic.note


@pytest.mark.parametrize("low", [1e-14, 0])
def test_a_tiny_root_is_told_from_one_just_outside_the_range(low):
    model = dae(lambda t, x, p: [x[1] * (x[1] + 1e-10) - 1e-14 * p[0] * x[0]], [(low, 1)])
    tube = ob.bound(model, times=[0])
    assert 0 < tube.lower[0, 1] < 7.07e-8 and 1.224e-7 < tube.upper[0, 1] < 1.3e-7
    assert model.algebraic.start.unique or not low


def test_a_second_root_that_newtons_method_misses_is_not_called_absent():
    def equations(t, x, p):
        return [x[1] - 1 + 2 * np.exp(-(((x[1] - 0.3) * 1e4) ** 2))]

    tube = ob.bound(dae(equations), times=[1])
    assert "not proved to be the only root" in tube.message and "y[0] = 1," in tube.message


def test_a_matching_is_complete_exactly_where_some_matrix_is_regular():
    random = np.random.default_rng(0)
    for pattern in random.random((200, 6, 6)) < 0.3:
        rows = matching(pattern)
        assert len(rows) == len(set(rows.values())) == np.linalg.matrix_rank(pattern * random.random((6, 6)))
        assert all(pattern[row, column] for column, row in rows.items())


@pytest.mark.parametrize("name", CASES)
def test_trajectories_and_their_derivatives_are_right(name):
    case, step = CASES[name], 1e-4
    model, times, p = case.model(), np.linspace(0, case.end, 5), np.mean(case.parameter)
    values, slopes = Sensitivities(Simulator(model, engine_named("native")), [0], model.states)(np.array([[p]]), times)
    differences = (case.truth(p + step, times) - case.truth(p - step, times)) / (2 * step) * np.ptp(case.parameter)
    assert values[..., 0] == pytest.approx(case.truth(p, times), abs=1e-7)
    assert slopes[..., 0, 0] == pytest.approx(differences, abs=2e-4)


def test_a_stored_problem_keeps_its_unknowns(tmp_path):
    problem = ob.Problem(CASES["cubic"].model(), integrand=lambda t, x, p: x[1])
    again = restored(json.loads(json.dumps(described(problem))))
    assert fingerprint(again) == fingerprint(problem) and again.model.names == ("x[0]", "y[0]", "integral")
    assert fingerprint(ob.Problem(dae(lambda t, x, p: [x[1] - 1]))) != fingerprint(
        ob.Problem(dae(lambda t, x, p: [x[1] - 1], [(0, 3)]))
    )
    (tube := ob.bound(problem, times=[2])).save(tmp_path / "tube.zip")
    assert np.array_equal(ob.load_result(tmp_path / "tube.zip")(1.5), tube(1.5))
