"""What release f92ddeb offered still works. `stored/` has the code of its manual and notebooks, and files it wrote."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from manual import run_page

import odebound as ob
from odebound.methods.description import fingerprint

STORED = Path(__file__).parent / "stored"
RELEASE = STORED / "release_f92ddeb"
EXPECTED = json.loads((RELEASE / "results" / "expected.json").read_text("utf-8"))
STATED = runpy.run_path(RELEASE / "searches.py")
SEARCHES = STATED["PROBLEMS"]


@pytest.mark.parametrize("page", sorted(RELEASE.glob("*.md")), ids=lambda page: page.stem)
def test_the_code_of_its_manual_runs(page, tmp_path, monkeypatch):
    run_page(page, RELEASE / "cases", tmp_path, monkeypatch)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_result_opens_with_its_whole_problem(name):
    result = ob.load_result(RELEASE / "results" / f"{name}.zip")
    lines, expected = repr(result).splitlines(), EXPECTED[name]["text"].splitlines()
    if hasattr(result, "reached_share"):  # its table has gained a last column
        lines = [line[: len(old)] for line, old in zip(lines, expected, strict=True)]
    assert lines == expected
    assert fingerprint(result._workspace.problem) == EXPECTED[name]["fingerprint"]


@pytest.mark.parametrize("name", SEARCHES)
def test_a_stored_search_resumes_and_is_saved_again(name, tmp_path):
    problem, file = SEARCHES[name](), shutil.copy(RELEASE / "checkpoints" / f"{name}.zip", tmp_path)
    fresh = ob.minimize(problem)
    for _ in range(2):
        found = ob.minimize(problem, checkpoint=file)
        assert "Resumed" in found.message
        assert ("absolute tolerance" in found.message) == (name == "equality")
        assert (found.status, found.fun) == ("optimal", pytest.approx(fresh.fun, rel=2e-3))


def test_a_stored_search_that_missed_a_pulse_starts_again(tmp_path):
    optimum, limit = (shutil.copy(RELEASE / "checkpoints" / f"missed_{x}.zip", tmp_path) for x in ("optimum", "limit"))
    best = ob.minimize(STATED["MISSED_OPTIMUM"], checkpoint=optimum)
    verdict = ob.verify(STATED["MISSED_LIMIT"], checkpoint=limit)
    assert best.bound <= 0 <= best.fun < 1e-6
    assert verdict.status == "violated"
    assert all("started again" in result.message for result in (best, verdict))


def test_a_search_does_not_change_between_a_relative_and_an_absolute_tolerance(tmp_path):
    problem, file = SEARCHES["equality"](), tmp_path / "search.zip"
    ob.minimize(problem, checkpoint=file, max_nodes=2)
    with pytest.raises(ob.InputError, match="equality_tolerance=None"):
        ob.minimize(problem, checkpoint=file, equality_tolerance=1e-8)


def test_a_stored_search_is_refused_for_another_ramp(tmp_path):
    model = ob.ODE(lambda t, x, p: np.interp(t, [0.5, 0.502], [1, 2]) - p[0] * x, [1], {"k": (1, 2)}, (0, 1))
    problem = ob.Problem(model, lambda x, p: x[0] + 0.1 * np.sin(20 * p[0]))
    with pytest.raises(ob.InputError, match="another problem"):
        ob.minimize(problem, checkpoint=shutil.copy(RELEASE / "checkpoints" / "ramp.zip", tmp_path))


@pytest.mark.parametrize("suffix", [".yaml", ".xml", ".txt"])
def test_a_case_file_opens_under_any_name(suffix, tmp_path):
    original = STORED / "version_1_case.toml"
    assert fingerprint(ob.load(shutil.copy(original, tmp_path / f"case{suffix}"))) == fingerprint(ob.load(original))


def test_files_of_format_version_1_open(tmp_path):
    problem = ob.load(STORED / "version_1_case.toml")
    found = ob.minimize(problem, checkpoint=shutil.copy(STORED / "version_1_checkpoint.zip", tmp_path))
    assert "Resumed" in found.message
    assert (found.status, found.fun) == ("optimal", pytest.approx(0.14747609, abs=1e-7))
    tube = ob.load_result(STORED / "version_1_tube.zip")
    assert (tube.names, tube.guarantee) == (("prey", "predator"), "rigorous")
    assert tube.upper[-1, 0] - tube.lower[-1, 0] == pytest.approx(0.052, abs=1e-3)
    assert np.all(tube(5.05)[0] < tube(5.05)[1])
    fit = ob.load_result(STORED / "version_1_fit.zip")
    assert sum(np.sum(x["residual"] ** 2) for x in fit.residuals.values()) == pytest.approx(fit.fun)
    verdict = ob.load_result(STORED / "version_1_verdict.zip")
    assert (verdict.status, verdict.constraint, verdict.time) == ("violated", None, None)
    assert verdict.counterexample["x.initial"] > 1.5
