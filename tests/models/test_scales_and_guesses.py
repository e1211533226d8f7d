"""`Range`, its scale and its guess: as stated, as refused, and as stored."""

import json

import numpy as np
import pytest

import odebound as ob
from odebound.methods.description import described, fingerprint, restored
from odebound.models.coordinates import Coordinates

CASE = """
[parameters]
k = { range = [1e-5, 1e5], scale = "log", guess = "1/10" }
[uncertain]
y = { range = [1, 2], scale = "linear" }
[controls]
u = { range = [0, 1], stages = 2, guess = [0.25, 1] }
[time]
span = [0, 1]
[states]
x = { initial = { range = [0, 3], guess = 0 }, rate = "u - k*y*x" }
"""
ADVICE = {"k": ("log", 0.1), "u[0]": (None, 0.25), "u[1]": (None, 1), "y": ("linear", None), "x.initial": (None, 0)}


def advice(problem):
    return {x.name: (x.scale, x.guess) for x in problem.model.variables}


def loaded(tmp_path, text):
    (tmp_path / "case.toml").write_text(text)
    return ob.load(tmp_path / "case.toml")


def test_a_case_file_states_them_and_they_are_stored(tmp_path):
    problem = loaded(tmp_path, CASE)
    assert advice(problem) == advice(restored(json.loads(json.dumps(described(problem))))) == ADVICE


def test_a_search_can_resume_with_another_guess(tmp_path):
    plain = CASE.replace('{ range = [1e-5, 1e5], scale = "log", guess = "1/10" }', "[1e-5, 1e5]")
    assert fingerprint(loaded(tmp_path, CASE)) == fingerprint(loaded(tmp_path, plain))


def test_experiments_and_adapters_keep_them():
    k = ob.Range(0, 9, scale="log", guess=2)
    models = [ob.from_scipy(lambda t, y, k: -k * y, (0, 1), [start], (k,)) for start in (1.0, 2.0)]
    problem = ob.Problem(models, data=[ob.Data([1.0], [[0.5]])] * 2)
    assert advice(problem) == {"k": ("log", 2)}


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('"log"', '"log10"', r'parameters\.k.*"log" or "linear"'),
        ("[1e-5, 1e5]", "[-1, 1]", "both signs"),
        ('"1/10"', "1e6", "outside the range"),
        ('"1/10"', "[1, 2]", "must be a number"),
        ('scale = "log"', 'scal = "log"', "did you mean 'scale'"),
        ("range = [1e-5, 1e5], ", "", "'range' is missing"),
        ("[0.25, 1]", "[0.25, 1, 1]", "3 values for 2 stages"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, says):
    with pytest.raises(ob.CaseError, match=says):
        loaded(tmp_path, CASE.replace(old, new))


@pytest.mark.parametrize("from_zero", [False, True])
def test_coordinates_rise_and_map_back(from_zero):
    p = [(1e-5, 1e5), (-1e3, -1e-3), (0, 1), (-4, 0), (-1, 1), (1, 9), ob.Range(1, 1e9, scale="linear"), (2, 2)]
    coordinates = Coordinates.of(ob.Function(lambda p: p[0], p), from_zero)
    assert coordinates.logarithmic.tolist() == [True, True, from_zero, from_zero, False, False, False, False]
    points = coordinates.at(np.tile(np.linspace(0, 1, 9), (len(p), 1)))
    assert (points[:, 0] == coordinates.lower).all() and (points[:, -1] == coordinates.upper).all()
    assert (np.diff(points[:-1]) > 0).all() and points[0, 4] == pytest.approx(1)
    assert coordinates.back(coordinates.forward(points)) == pytest.approx(points, rel=1e-12, abs=1e-18)
