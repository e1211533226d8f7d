"""Parameter estimation and bounded-error estimation."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import odebound as ob

TIMES = np.array([0.3, 1.0, 0.1, 1.0, 2.0, 0.65])
NOISE = np.random.default_rng(0).normal(0, 0.02, (3, len(TIMES)))


def decay(x0=2.0, temperature=1.0):
    return ob.ODE(lambda t, x, p: -p["k"] * p["T"] * x, {"c": x0}, {"k": (0.1, 5), "T": temperature}, (0, 2))


def assert_matches(found, residuals, start):
    truth = least_squares(residuals, start, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert found.bound <= 2 * truth.cost <= found.fun <= 2 * truth.cost * (1 + 1e-6)
    assert list(found.p.values()) == pytest.approx(truth.x, rel=1e-3)


def test_irregular_repeated_and_missing_values_with_deviations():
    values, sd = 2 * np.exp(-1.3 * TIMES) + NOISE[0], np.linspace(0.01, 0.05, len(TIMES))
    values[4] = np.nan
    found = ob.minimize(ob.Problem(decay(), data=ob.Data(TIMES, {"c": values}, sd=sd)), atol=0)
    known = ~np.isnan(values)
    assert_matches(found, lambda k: ((2 * np.exp(-k * TIMES) - values) / sd)[known], [1.0])
    residuals = found.residuals["c"]
    assert residuals["t"].tolist() == TIMES[known].tolist()
    assert residuals["residual"] == pytest.approx((values - 2 * np.exp(-found.p["k"] * TIMES))[known], abs=1e-9)
    assert found.to_dict()["residuals"]["c"]["data"] == values[known].tolist()


def test_a_measured_expression_with_weights_and_an_unknown_start():
    values, weights = np.log(1.7) - 1.3 * TIMES + NOISE[1], np.arange(1.0, 7.0)
    data = ob.Data(TIMES, {"y": values}, measure=lambda t, x, p: {"y": np.log(x["c"])}, weights=weights)
    found = ob.minimize(ob.Problem(decay(x0=(1, 3)), data=data), atol=0)
    assert list(found.p) == ["k", "c.initial"]
    assert_matches(found, lambda q: np.sqrt(weights) * (np.log(q[1]) - q[0] * TIMES - values), [1.0, 2.0])


def experiments():
    return [(x0, T, x0 * np.exp(-0.9 * T * TIMES) + noise) for x0, T, noise in zip((1, 3), (1, 2), NOISE, strict=False)]


def joint_residuals(k):
    return np.concatenate([x0 * np.exp(-k * T * TIMES) - values for x0, T, values in experiments()])


def test_experiments_share_a_parameter():
    models, data = zip(*[(decay(x0, T), ob.Data(TIMES, values)) for x0, T, values in experiments()], strict=True)
    found = ob.minimize(ob.Problem(models, data=data), atol=0)
    assert_matches(found, joint_residuals, [1.0])
    assert list(found.residuals) == ["c@1", "c@2"]


def test_experiments_in_a_case_file(tmp_path):
    text = '[parameters]\nk = [0.1, 5]\nT = 1\n[define]\ny = "2*c"\n[time]\nspan = [0, 2]\n'
    text += '[states]\nc = { initial = 1, rate = "-k*T*c" }\n'
    for index, (x0, T, values) in enumerate(experiments()):
        rows = "".join(
            f"{t!r};{y!r}\r\n".replace(".", ",") for t, y in zip(TIMES.tolist(), (2 * values).tolist(), strict=True)
        )
        (tmp_path / f"run{index}.csv").write_text("Time (s);Y\r\n" + rows, "utf-16", newline="")
        text += f'[[data]]\nfile = "run{index}.csv"\nweights = 0.25\nset = {{ c = {x0}, T = {T} }}\n'
    (tmp_path / "case.toml").write_text(text)
    assert_matches(ob.minimize(ob.load(tmp_path / "case.toml"), atol=0), joint_residuals, [1.0])


def test_a_fit_whose_local_solve_from_the_midpoint_is_wrong():
    times = np.linspace(0.5, 6, 12)
    values = np.cos(1.5 * times) + np.resize(NOISE, 12)
    model = ob.ODE(lambda t, x, p: [p[0] * x[1], -p[0] * x[0]], [1, 0], [(0.5, 9)], (0, 6))
    found = ob.minimize(ob.Problem(model, data=ob.Data(times, {"x[0]": values})), atol=0)
    assert least_squares(lambda w: np.cos(w * times) - values, [4.75]).cost > 100 * found.fun
    assert_matches(found, lambda w: np.cos(w * times) - values, [1.5])


@pytest.mark.parametrize("method", ["taylor-model", "convex", "sampling", "interval"])
def test_every_lower_bound_holds_for_a_fit(method):
    values = 2 * np.exp(-6 * TIMES)
    found = ob.lower_bound(
        ob.Problem(ob.ODE(lambda t, x, p: -p[0] * x, [2], [(1, 1.2)], (0, 2)), data=ob.Data(TIMES, values)), method
    )
    least = np.sum((2 * np.exp(-1.2 * TIMES) - values) ** 2)
    assert 0.5 * least <= found.bound <= least


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"t": [1, 3], "values": [1, 1]}, "outside the time span"),
        ({"t": [1], "values": {"C": [1]}}, "did you mean 'c'"),
        ({"t": [1, 2], "values": [1, 1, 1]}, "for 2 times"),
        ({"t": [1], "values": [None]}, "no value"),
        ({"t": [1], "values": [1], "sd": 0}, "standard deviation above zero"),
        ({"t": [1], "values": [1], "weights": -1}, "weight"),
    ],
)
def test_bad_data(arguments, words):
    with pytest.raises(ob.InputError, match=words):
        ob.Problem(decay(), data=ob.Data(**arguments))


def test_the_paving_brackets_the_consistent_set(tmp_path):
    values = 2 * np.exp(-1.3 * TIMES) + NOISE[0]
    paving = ob.bound(ob.Problem(decay(x0=(1, 3)), data=ob.Data(TIMES, values, error=0.08)), "consistent-set")
    assert (paving.status, paving.guarantee, paving.names) == ("complete", "rigorous", ("k", "c.initial"))
    points = np.random.default_rng(1).uniform([1, 1.7], [1.7, 2.3], (4000, 2))
    consistent = np.all(abs(points[:, 1:] * np.exp(-points[:, :1] * TIMES) - values) <= 0.08, axis=1)
    inner, boundary = (
        np.all((boxes[..., 0] <= points[:, None]) & (points[:, None] <= boxes[..., 1]), axis=2).any(axis=1)
        for boxes in (paving.inner, paving.boundary)
    )
    assert np.all(consistent[inner])
    assert np.all((inner | boundary)[consistent])
    assert inner.sum() > 0.8 * consistent.sum() > 100
    paving.plot(tmp_path / "paving.png")


def test_an_empty_set_refutes_the_model():
    paving = ob.bound(ob.Problem(decay(), data=ob.Data([0.5, 1, 2], [1.0, 0.5, 0.4], error=0.05)), ob.ConsistentSet())
    assert paving.status == "infeasible"
    assert "refutes" in paving.message


def test_experiments_keep_their_invariants():
    def experiment(total):
        return ob.ODE(
            lambda t, x, p: [-p[0] * x[0], p[0] * x[0]],
            [total, 0],
            [(0, 5)],
            (0, 2),
            invariants=lambda x, p: x[0] + x[1] == total,
        )

    data = [ob.Data(TIMES, {"x[0]": total * np.exp(-TIMES)}) for total in (1, 2)]
    problem = ob.Problem([experiment(1), experiment(2)], data=data)
    assert len(problem.model.invariants) == 2
    assert ob.minimize(problem, "subtangent").p == {"p[0]": pytest.approx(1.0)}
