"""Pre-equilibration and measurements at steady state: closed forms, and the long runs that stand in elsewhere."""

import math

import numpy as np
import pytest
from petab_problems import (
    CONDITIONS,
    CONVERSION,
    EXPERIMENTS,
    MEASUREMENTS,
    OBSERVABLES,
    PARAMETERS,
    predictions,
    problem,
)
from scipy.linalg import expm

import odebound as ob
from odebound.api import steady_states
from odebound.api.call import Call
from odebound.arithmetic.extended import Extended
from odebound.graph.evaluate import evaluate
from odebound.graph.node import as_node, variable, variables
from odebound.io.petab.equilibria import equilibrium
from odebound.methods.local_fits import LocalFit
from odebound.methods.settling import Unrest
from odebound.search.limits import Limits
from odebound.search.points import Incumbent

STEADY = [MEASUREMENTS[2], "y||inf|1.2"]
PAIRING = {"species": {"A": 0}, "parameters": {"k": 1, "s": 2}, "rates": {"A": "s - k * A^2"}}


def limits(rates, start, box=(0.5, 2.0), sizes=None):
    """At k = 1.5, or None."""
    x, k = variables("x", len(start)), variable("k")
    graphs = [dict(zip(x, map(as_node, y), strict=False)) for y in (rates(x, k), start, sizes or ())]
    found = equilibrium(*graphs, {k: Extended.of(*box)})
    return found and np.array(evaluate([found[state] for state in x], {k: 1.5}), float)


def test_a_closed_form_is_the_limit_of_any_linear_model_that_gets_one():
    random, proved = np.random.default_rng(0), 0
    for _ in range(150):
        count = random.integers(1, 6)
        flows = random.integers(1, 5, (count, count)) * (random.random((count, count)) < 0.5) * (1 - np.eye(count))
        flows -= np.diag(flows.sum(axis=0) + (random.random(count) < 0.2))
        flows[random.integers(count), random.integers(count)] += random.choice([0, 0, 0, 1, -2])
        sizes, source = 2.0 ** random.integers(-1, 2, count), 1.0 * (random.random(count) < 0.15)
        matrix, start = flows * sizes / sizes[:, None], random.random(count)

        def rates(x, k, matrix=matrix, source=source):
            return [
                k * (sum(a * y for a, y in zip(row, x, strict=True)) + b) for row, b in zip(matrix, source, strict=True)
            ]

        if (found := limits(rates, start, sizes=list(sizes))) is not None:
            whole = np.block([[matrix, source[:, None]], [np.zeros((1, count + 1))]])
            assert found == pytest.approx((expm(1e5 * whole) @ np.append(start, 1))[:-1], rel=1e-6, abs=1e-8)
            proved += 1
    assert proved > 70


def test_a_cascade_may_be_nonlinear_in_what_is_upstream():
    found = limits(lambda x, k: [k - x[0], x[0] ** 2 - x[0] * x[1]], [0, 0])
    assert found == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    ("rates", "box"),
    [
        (lambda x, k: [1 - k * x[0], -x[1]], (0, 2)),
        (lambda x, k: [1 - k * x[0], -x[1]], (-1, 2)),
        (lambda x, k: [k * x[1], -x[0]], (1, 2)),
        (lambda x, k: [k - x[0], x[0]], (1, 2)),
        (lambda x, k: [-k * x[0], -x[0] * x[1]], (1, 2)),
        (lambda x, k: [-k * x[0], x[0]], (1, 2)),
        (lambda x, k: [k - x[0], 1 / (x[0] - 1.2) - x[1]], (1.3, 2)),
        (lambda x, k: [x[0] * (k - x[0]), -x[1]], (1, 2)),
        (lambda x, k: [2 * x[1] - x[0], k * x[0] - x[1]], (0.1, 2)),
    ],
)
def test_no_closed_form_is_given_without_a_proof(rates, box):
    assert limits(rates, [1, 1], box) is None


def test_a_fit_to_a_steady_state_in_closed_form_is_rigorous_however_slow_it_is(tmp_path):
    parameter = [PARAMETERS[2], "k|1e-14|1||true", "back|||3e-13|false"]
    path = problem(tmp_path, model=CONVERSION, parameter=parameter, measurement=[MEASUREMENTS[2], "y||inf|0.25"])
    found = ob.minimize(ob.load(path), atol=1e-6, rtol=0, rigorous=True)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert found.p["k"] == pytest.approx(9e-13, rel=1e-2)
    assert "closed form" in found.message


@pytest.mark.parametrize("closed", [True, False])
def test_version_1_takes_all_constants_anew_after_a_pre_equilibration(tmp_path, closed):
    model = {
        "species": {"A": 0, "B": 0},
        "parameters": {"k": 1, "s": 2, "u": 1, "twice": 0},
        "initial": {"twice": "2 * u"},
    }
    model["rates"] = {"A": "s + twice - k * A", "B": "A - B" if closed else "A - B * abs(B)"}
    tables = {"condition": ["conditionId|s|u|B", "pre|4|3|", "c||5|7"], "observable": [OBSERVABLES, "y|A|1", "z|B|1"]}
    rows = [
        f"{MEASUREMENTS[1]}|preequilibrationConditionId",
        "y|c|0|1|pre",
        "y|c|1|1|pre",
        "z|c|0|1|pre",
        "y|c|inf|1|pre",
    ]
    path = problem(tmp_path, 1, model, parameter=[PARAMETERS[1], "k|lin|||0.5|0"], measurement=rows, **tables)
    found = ob.minimize(ob.load(path))
    assert (found.status, found.guarantee) == ("optimal", "rigorous" if closed else "discretized")
    assert [*predictions(found).values()] == [pytest.approx(x) for x in ([20, 24 - 4 * math.exp(-0.5)], [7], [24])]


def test_a_long_run_never_claims_the_steady_state_itself(tmp_path):
    loaded = ob.load(problem(tmp_path, model=PAIRING, measurement=STEADY))
    found = ob.minimize(loaded, atol=0.01)
    assert found.status == "optimal"
    assert found.p["k"] == pytest.approx(2 / 1.2**2, rel=1e-3)
    assert "no state changes by more than a millionth" in found.message
    found.save(tmp_path / "fit.npz")
    restored = ob.load_result(tmp_path / "fit.npz")._workspace.problem
    for result in (found, ob.lower_bound(restored, time_limit=0), ob.bound(restored, time_limit=0)):
        assert result.guarantee == "discretized"
        assert "none is proved for the steady state itself" in result.message
    for refused in (
        lambda: ob.minimize(loaded, rigorous=True),
        lambda: ob.bound(loaded, "confidence-set", rigorous=True),
    ):
        with pytest.raises(ob.UnsupportedError, match="steady state"):
            refused()


def test_a_run_that_has_not_come_to_rest_gives_no_value(tmp_path):
    model = PAIRING | {"parameters": {"k": 1, "s": 2e-8}}
    path = problem(tmp_path, model=model, parameter=[PARAMETERS[2], "k|||2e-8|false"], measurement=STEADY)
    found, simulated = ob.minimize(ob.load(path)), ob.simulate(ob.load(path))
    assert (found.status, found.fun, found.p, simulated.status) == ("limit", math.inf, None, "stopped")
    assert math.isnan(simulated.fun)
    assert "A still changes" in found.message
    assert predictions(ob.minimize(ob.from_petab(path, settle=1e10)))["y.steady"] == pytest.approx([1])


@pytest.mark.parametrize("difference", [0.0, 1.0])
def test_an_optimum_stands_in_for_a_restless_one_only_if_two_solves_agree(tmp_path, monkeypatch, difference):
    call = Call(ob.load(problem(tmp_path, model=PAIRING, measurement=STEADY)), "native", 1e-7, None)
    fits, restless, resting = call.workspace.local_fits, np.array([0.5]), np.array([1.5])
    fits.optima = [LocalFit(resting, 2.0, np.ones(1), 2.0, True)]
    monkeypatch.setattr(fits, "checked_cost", lambda point: (2.0, difference))
    monkeypatch.setattr(steady_states, "unrest", lambda _, point: Unrest("A", 1.0) if point is restless else None)
    found, _ = steady_states.best_at_rest(call, Limits(), Incumbent(restless, 1.0))
    assert found.value == (math.inf if difference else 2.0)


def test_an_event_of_a_pre_equilibration_does_not_fire_again(tmp_path):
    model = PAIRING | {"events": [{"when": "A > 1", "values": {"n": "n + 1"}}], "parameters": {"k": 1, "s": 2, "n": 0}}
    tables = {
        "condition": [CONDITIONS, "empty|A|0"],
        "experiment": [EXPERIMENTS, "e|-inf|", "e|3|", "e|5|empty", "f|1|"],
    }
    rows = [MEASUREMENTS[2], "y|e|3|1", "y|e|5|1", "y|e|7|1", "y|f|1.1|1", "y|f|3|1"]
    path = problem(tmp_path, model=model, observable=[OBSERVABLES, "y|n|1"], measurement=rows, **tables)
    found = ob.simulate(ob.load(path), times=[1.1, 3, 5, 7]).values
    assert (found["y@e"].tolist(), found["y@f"].tolist()) == ([1, 1, 1, 2], [0, 1, 1, 1])
