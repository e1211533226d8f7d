"""The lower bounds of Chui and Khan: valid, in the order that theory gives, and equal to known figures."""

import numpy as np
import pytest
from random_odes import AWKWARD, CASES, NOISE, random_ode

import odebound as ob

METHODS = ("interval", "subtangent", "convex", "sampling", "affine", "affine-sampling")


def bounded(problem, method, **options):
    return ob.lower_bound(problem, method, relaxation="scott-barton", **options)


@pytest.mark.parametrize("seed", range(8))
def test_random_bounds_are_valid_and_ordered(seed):
    ode, sign = random_ode(seed), -1 if seed % 2 else 1
    problem = ode.problem(maximize=sign < 0)
    found = {method: sign * bounded(problem, method).bound for method in METHODS}
    assert max(found.values()) <= np.min(sign * ode.costs(ode.points(200))) + NOISE
    assert all(found["interval"] - 1e-5 <= bound <= found["convex"] + 1e-5 for bound in found.values())
    assert found["affine-sampling"] <= found["affine"] + 1e-5


@pytest.mark.parametrize("known", AWKWARD.values(), ids=AWKWARD)
def test_awkward_models(known):
    _, final, noise = known.samples()
    problem = ob.Problem(known.model(), lambda x, p: x[0])
    for method in ("convex", "sampling", "affine"):
        assert -np.inf < bounded(problem, method).bound <= np.min(final + noise)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_gap_shrinks_with_the_square_of_the_width(method):
    def gap(radius):
        # The objective is p exp(-p), whose greatest value is at p = 1.
        model = ob.ODE(lambda t, x, p: -p[0] * x, [1], [(1 - radius, 1 + radius)], (0, 1))
        return bounded(ob.Problem(model, lambda x, p: p[0] * x[0], maximize=True), method).bound - 1 / np.e

    assert 0 < gap(0.01) < gap(0.1) / 50


@pytest.mark.parametrize(
    ("example", "least", "optimum"),
    [
        (1, {"convex": 26.43, "sampling": 19.27, "affine": 25.35, "affine-sampling": 20.46}, 30.8996196),
        (2, {"convex": 38.22, "sampling": 35.05, "affine": 37.79, "affine-sampling": 34.22}, 38.2347412),
        (3, {"convex": 5.49}, 5.5025792),
    ],
)
def test_the_examples_of_the_paper(example, least, optimum):
    for method, bound in least.items():
        found = bounded(ob.load(CASES / f"chui_khan_{example}.toml"), method)
        assert bound <= found.bound <= optimum
        assert method == "convex" or found.solves == 3


def test_the_interval_bound_that_the_paper_prints():
    assert bounded(ob.load(CASES / "chui_khan_1.toml"), "interval").bound == pytest.approx(-36.234356, abs=1e-4)


def test_cutting_planes_that_stop_early_still_give_a_bound():
    bounds = [bounded(ob.load(CASES / "chui_khan_1.toml"), "convex", iterations=n).bound for n in (1, 2, 4, 100)]
    assert bounds == sorted(bounds)
    assert bounds[0] < bounds[-1] < 30.8996


@pytest.mark.parametrize("method", METHODS)
def test_a_blow_up_gives_no_bound_and_no_parameters_give_the_value(method):
    model = ob.ODE(lambda t, x, p: p[0] * x**2, [1], [(0, 2)], (0, 1))
    found = bounded(ob.Problem(model, lambda x, p: -x[0]), method)
    assert (found.status, found.bound) == ("stopped", -np.inf)
    fixed = ob.Problem(ob.ODE(lambda t, x, p: -x, [1], t_span=(0, 1)), lambda x, p: x[0])
    assert 1 / np.e - 1e-6 < bounded(fixed, method).bound <= 1 / np.e


@pytest.mark.parametrize(
    ("case", "method", "options", "message"),
    [
        ("predator_prey", "sampling", {}, "no objective"),
        ("chui_khan_1", "samplng", {}, "did you mean 'sampling'"),
        ("chui_khan_1", "sampling", {"stpe": 0.2}, "did you mean 'step'"),
        ("chui_khan_1", "affine", {"step": 2}, "at most 1"),
        ("chui_khan_1", "convex", {"iterations": 0}, "whole number"),
        ("chui_khan_1", "scott-barton", {}, "cannot"),
    ],
)
def test_bad_input(case, method, options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.lower_bound(ob.load(CASES / f"{case}.toml"), method, **options)
