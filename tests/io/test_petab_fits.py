"""Searches on PEtab problems report in its objective, and write their fits back."""

import csv
import json
import math

import numpy as np
import pytest
from petab_problems import MEASUREMENTS, OBSERVABLES, PARAMETERS, problem
from scipy import optimize, stats

import odebound as ob
from odebound.cli import main

TIMES, VALUES = np.array([0.5, 1, 2, 3, 4]), np.array([1.6, 1.15, 0.78, 0.41, 0.3])
ROWS = [MEASUREMENTS[2], *(f"y||{t}|{y}" for t, y in zip(TIMES, VALUES, strict=True))]
RATES = np.geomspace(0.01, 10, 200_001)[:, None]


def fit(folder, law="normal", noise="s", prior="", named=""):
    header = f"{PARAMETERS[2]}|priorDistribution|priorParameters|parameterName"
    parameter = [header, f"k|0.01|10||true|{prior or '|'}|{named}", *["s|0.001|10||true"] * ("s" in noise)]
    observable = [f"{OBSERVABLES}|noiseDistribution", f"y|A|{noise}|{law}"]
    return problem(folder, parameter=parameter, observable=observable, measurement=ROWS)


def profile(law, noise):
    """The least negative log-likelihood at each of the RATES."""
    model = 2 * np.exp(-RATES * TIMES)
    residuals = np.log(VALUES / model) if law.startswith("log") else VALUES - model
    shape, power = model**0.5 if "A" in noise else 1.0, 2 if law.endswith("normal") else 1
    best = np.clip(np.mean(abs(residuals / shape) ** power, axis=1, keepdims=True) ** (1 / power), 0.001, 10)
    density = (stats.norm if power == 2 else stats.laplace).logpdf(residuals, 0, shape * best if "s" in noise else 0.05)
    return -density.sum(axis=1) + law.startswith("log") * np.log(VALUES).sum()


@pytest.mark.parametrize(
    ("law", "noise"),
    [("normal", "0.05"), ("log-normal", "s"), ("laplace", "0.05"), ("log-laplace", "s"), ("laplace", "s * sqrt(A)")],
)
def test_the_optimum_is_certified(tmp_path, law, noise):
    heard, truth = [], profile(law, noise).min()
    found = ob.minimize(ob.load(fit(tmp_path, law, noise)), atol=1e-2, rtol=0, progress=heard.append, max_nodes=20_000)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert truth - 1e-2 - 1e-3 <= found.bound <= truth <= found.fun + 1e-3
    assert found.gap <= 1e-2
    assert heard[-1][3:] == found.history[-1][3:] == (found.bound, found.fun)


@pytest.mark.parametrize(
    ("prior", "law"), [("normal|1;0.1", stats.norm(1, 0.1)), ("gamma|30;0.03", stats.gamma(30, 0, 0.03))]
)
def test_priors_move_the_optimum(tmp_path, prior, law):
    found = ob.minimize(ob.load(fit(tmp_path, noise="0.05", prior=prior)), atol=1e-3, rtol=0)
    truth = (profile("normal", "0.05") - law.logpdf(RATES[:, 0])).min()
    assert found.status == "optimal"
    assert found.bound <= truth == pytest.approx(found.fun, abs=1e-3)


@pytest.mark.parametrize(("law", "noise"), [("normal", "0.05"), ("laplace", "s")])
def test_confidence_intervals_end_at_half_the_quantile(tmp_path, law, noise):
    found, costs = ob.bound(ob.load(fit(tmp_path, law, noise)), "confidence-set", times=[1]), profile(law, noise)
    low, high = RATES[costs <= costs.min() + stats.chi2.ppf(0.95, 1) / 2, 0][[0, -1]]
    assert found.bound <= costs.min() <= found.fun + 1e-3
    assert 0 <= low - found.lower[0] < 0.1 * (high - low)
    assert 0 <= found.upper[0] - high < 0.1 * (high - low)
    assert found.band["y"][0, 0] <= 2 * math.exp(-high) < 2 * math.exp(-low) <= found.band["y"][0, 1]
    assert len(found.inner)


def test_the_other_verbs_report_the_same_objective(tmp_path):
    path = problem(tmp_path, parameter=[PARAMETERS[2], "k|0.5|0.50001|0.5|true"], measurement=ROWS)
    loaded, truth = ob.load(path), -stats.norm.logpdf(VALUES, 2 * np.exp(-0.5 * TIMES), 0.1).sum()
    assert ob.lower_bound(loaded).bound == pytest.approx(truth, abs=1e-2)
    assert ob.relax(loaded)().convex[-1] == pytest.approx(truth, abs=1e-2)


def test_a_relative_gap_is_of_the_objective(tmp_path):
    scale = optimize.brentq(lambda s: -stats.norm.logpdf(VALUES, 2 * np.exp(-0.5 * TIMES), s).sum() - 0.01, 0.1, 1)
    found = ob.minimize(ob.load(fit(tmp_path, noise=str(scale))), atol=0, rtol=0.05)
    assert found.status == "optimal"
    assert found.gap <= 0.05 * abs(found.fun)


def test_a_checkpoint_resumes_and_knows_the_kind_of_noise(tmp_path):
    path, file = fit(tmp_path, "laplace"), tmp_path / "search.npz"
    assert ob.minimize(ob.load(path), max_nodes=4, checkpoint=file).status == "limit"
    found = ob.minimize(ob.load(path), atol=0.01, checkpoint=file)
    assert "Resumed" in found.message
    assert found.bound <= profile("laplace", "s").min() <= found.fun + 1e-3
    found.save(tmp_path / "fit.npz")
    assert ob.simulate(ob.load_result(tmp_path / "fit.npz")._workspace.problem, found.p).fun == pytest.approx(found.fun)
    with pytest.raises(ob.InputError, match="another problem"):
        ob.minimize(ob.load(fit(tmp_path, "normal")), checkpoint=file)


def test_the_fit_is_written_back_as_a_parameter_table(tmp_path, capsys):
    path, table = fit(tmp_path, prior="normal|-1;5", named="=1+1"), tmp_path / "fitted.tsv"
    assert main(["minimize", str(path), "--json", "--petab", str(table), "--save", str(tmp_path / "fit.npz")]) == 0
    answer = json.loads(capsys.readouterr().out)
    first, _ = csv.DictReader(table.read_text().splitlines(), delimiter="\t")
    assert (first["parameterName"], first["priorParameters"], first["lowerBound"]) == ("'=1+1", "-1;5", "0.01")
    assert float(first["nominalValue"]) == answer["p"]["k"]

    stored, before = ob.load_result(tmp_path / "fit.npz"), (tmp_path / "parameters.tsv").read_text()
    stored.to_petab(tmp_path / "again.tsv")
    assert (tmp_path / "again.tsv").read_text() == table.read_text()
    for name in ("parameters.tsv", "model.xml", "problem.yaml"):
        assert main(["minimize", str(path), "--petab", str(tmp_path / name)]) == 2
        with pytest.raises(ob.InputError, match="replace"):
            stored.to_petab(tmp_path / name)
    assert (tmp_path / "parameters.tsv").read_text() == before

    table.replace(tmp_path / "parameters.tsv")
    assert ob.simulate(ob.load(path)).fun == pytest.approx(answer["fun"])
