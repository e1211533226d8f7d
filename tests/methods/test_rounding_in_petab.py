"""The bounds of Laplace noise and of PEtab's objective, against fractions or many digits."""

from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
from rationals import at_corners, exact

import odebound as ob
from odebound.graph.node import as_node
from odebound.io.petab.likelihood import Term, units_of
from odebound.methods.likelihood import Likelihood
from odebound.methods.taylor.costs.absolute_values import over_absolute_values, under_absolute_values
from odebound.methods.taylor.ring import ring
from odebound.models.units import Units

RING = ring(2, 2)


def test_the_units_round_outward():
    for cost, constant in np.random.default_rng(0).normal(size=(200, 2)).tolist():
        units = Units(0.5, constant, constant)
        assert units.below(cost) <= Fraction(cost) / 2 + Fraction(constant) <= units.above(cost)


def test_the_constant_of_a_likelihood_is_enclosed():
    for value, sd in np.random.default_rng(0).uniform(0.1, 9, (50, 2)).tolist():
        units = units_of([Term("y", as_node(0.0), 0.0, value, "log10", as_node(sd), False)], [])
        with mpmath.workdps(40):
            assert units.low <= mpmath.log(mpmath.sqrt(2 * mpmath.pi) * sd * value * mpmath.log(10)) <= units.high


def test_the_constant_of_a_prior_is_enclosed():
    units = units_of([], [float(np.log(3.0))])
    with mpmath.workdps(40):
        assert units.low <= mpmath.log(3) <= units.high


def test_sums_of_absolute_values():
    random = np.random.default_rng(0)
    for centres, remainders in ((100, 0), (1, 0.1)):
        models = random.normal(size=(5, RING.size + 1, 100))
        models[:, 0], models[:, -1] = centres * models[:, 0], remainders * abs(models[:, -1])
        sizes, radii = abs(at_corners(RING, models[:, :-1])), exact(models[:, -1:])
        under = under_absolute_values(RING, models, random.normal(size=(2, 100)))
        assert np.all(at_corners(RING, under[None])[0] <= np.maximum(sizes - radii, 0).sum(axis=0))
        over = over_absolute_values(models)
        assert np.all(at_corners(RING, over[:, :-1]) + exact(over[:, -1:]) >= sizes + radii)


def test_the_root_of_a_laplace_scale_is_enclosed():
    model = ob.ODE(lambda t, x, p: [1], {"x": 1.0}, {"b": (0.1, 9)}, (0, 3))
    problem = ob.Problem(model, data=ob.Data([1], {"x": [0.3]}, sd="b"))
    problem.fit = replace(problem.fit, laplace=np.array([True]))
    scales = np.random.default_rng(0).uniform(0.1, 9, (1, 100))
    parts = Likelihood(problem).unsolved(scales, scales)
    assert np.all((exact(parts.low[1]) ** 2 <= exact(scales[0])) & (exact(scales[0]) <= exact(parts.high[1]) ** 2))
