"""Each inequality that a step of a DAE claims, checked in exact fractions on what it computed.

The letters are those of `algebraic/errors.py`. `allowances.py` takes each allowance out and expects a test to fail.
"""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from recorded_steps import Probes, followed_by, recorded

import odebound as ob
from odebound.engines import engine_named
from odebound.engines.native.routine import Output
from odebound.graph.node import Node
from odebound.graph.scalar import less, maximum
from odebound.methods.taylor.algebraic.errors import AlgebraicVariation
from odebound.methods.taylor.algebraic.flow import AlgebraicFlow
from odebound.methods.taylor.algebraic.frame import FURTHER, Layout
from odebound.methods.taylor.algebraic.stepping import AlgebraicStepper, integrator
from odebound.methods.taylor.remainders import NORM, REMAINDER
from odebound.methods.workspace import Workspace

COUNT, ORDERS, SIZE, LINEAR = 24, 4, 3, 2  # boxes, powers of time, and monomials of the two rings
TIMES = np.linspace(0, 0.03, 6)


class _Probes(Probes):
    def enclose(self, variation, step):
        frame, count, main = variation.frame, variation.frame.unknowns, variation.frame.main
        slopes = frame.layout(Layout.SLOPES)
        self.array(frame, "inverse", count, count, lambda i, j: variation.expansion.inverse(i)[j])
        self.models(frame, "slopes", count * count, ORDERS * LINEAR, lambda i: frame.linear.output(slopes, i))
        self.models(frame, "unknowns", count, ORDERS * SIZE, lambda i: frame.unknown(main, i))
        for name, model in (("defect", frame.residual), ("direction", lambda i: frame.direction(i, 0))):
            self.array(frame, name, count, 2, lambda i, j, model=model: model(i).start[j * int(NORM)])
        self.array(frame, "sensitivity", count, 1, lambda i, j: frame.sensitivity(i, j)[NORM])
        self.vectors(frame, count * count, spill=variation.spill)
        self.vectors(frame, count, missed=variation.missed, rest=variation.rest)
        self.vectors(frame, frame.count, tails=variation.tails, assumed=variation.assumed)

    def advance_unknowns(self, variation, accepted):
        frame = variation.frame
        self.vectors(frame, frame.unknowns * SIZE, polynomials=variation.polynomials)
        self.vectors(frame, frame.unknowns, radii=variation.radii)
        self.vectors(frame, frame.count, box=frame.box)

    def take_residuals(self, stepper, *rest):
        frame = stepper.frame
        self.models(frame, "first", frame.unknowns, SIZE, frame.residual)

    def set_levels(self, stepper, first, last):
        frame = stepper.frame
        if isinstance(first, Node):
            with frame.routine.when_any(less(0, first)):
                self.models(frame, "level", frame.unknowns, 2 * SIZE, lambda i: frame.further(frame.main, i))
                self.array(frame, "from", frame.count, 1, lambda *_: maximum(first, 0.0))

    def load_states(self, stepper, *rest):
        frame, variation = stepper.frame, stepper.variation
        self.vectors(frame, frame.unknowns * SIZE, loaded=variation.polynomials)
        self.vectors(frame, frame.unknowns, loaded_radii=variation.radii)
        self.array(frame, "line", frame.unknowns, 1, lambda i, _: frame.unknown(frame.jacobian, i)[REMAINDER])


@cache
def _probed_integrator():
    probes = _Probes()
    with (
        patch.dict(FURTHER, recorded=Output),
        followed_by(AlgebraicVariation, "enclose", probes.enclose),
        followed_by(AlgebraicVariation, "advance_unknowns", probes.advance_unknowns),
        followed_by(AlgebraicStepper, "_take_residuals", probes.take_residuals),
        followed_by(AlgebraicStepper, "_set_levels", probes.set_levels),
        followed_by(AlgebraicStepper, "load_states", probes.load_states),
    ):
        return integrator.__wrapped__(1), probes.names


MODELS = {
    "nonlinear": lambda t, x, p: [x[1] ** 3 + x[1] + 0.3 * x[2] - p[0] * x[0], x[2] * p[0] - 0.2 * x[1] - x[0]],
    "long path": lambda t, x, p: [np.exp(x[1]) + 0.01 * x[2] - (x[0] / 1.25) ** 9, x[2] - 0.1 * x[1] - x[0]],
    "steep": lambda t, x, p: [1e200 * (x[1] + 0.3 * x[2] - x[0]), 1e200 * (x[2] - 0.7 * x[1] - x[0])],
    "nearly singular": lambda t, x, p: [x[1] + x[2] - 2 * x[0], x[1] + 1.001 * x[2] - 2.001 * x[0]],
    "at rest": lambda t, x, p: [1e200 * (x[1] + 0.3 * x[2]) + 1e-200 * x[0], 1e200 * (x[2] - 0.7 * x[1])],
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def step_of(name):
    stated = {"unknowns": [(-3, 3)] * 2, "equations": MODELS[name]}
    model = ob.ODE(lambda t, x, p: [-x[1] - x[0]], lambda p: [p[0]], [(1, 1.5)], (0, 1), **stated)
    centres = np.random.default_rng(0).uniform(1.1, 1.4, (1, COUNT))
    flow = AlgebraicFlow(Workspace(ob.Problem(model), engine_named("native"), 1e-10), [0], 2, ORDERS, ())
    seen = recorded(flow, *_probed_integrator(), 0.99 * centres, 1.01 * centres, TIMES)
    for key in ("inverse", "spill", "slopes_remainder"):
        setattr(seen, key, getattr(seen, key).reshape(2, 2, COUNT))
    seen.defect, seen.direction = (x.reshape(2, 2, COUNT).sum(axis=1) for x in (seen.defect, seen.direction))
    return seen


def applied(matrix, vector):
    return (matrix * vector[None]).sum(axis=1)


@each_model
def test_the_sums_of_bounds(name):
    seen = step_of(name)
    assert np.all(applied(abs(seen.inverse), seen.defect) <= seen.missed)
    right = seen.defect + seen.direction * (seen.tails + seen.assumed)
    assert np.all(applied(abs(seen.inverse), right) + applied(seen.spill, seen.rest) <= seen.rest)


@each_model
def test_the_spill(name):
    seen = step_of(name)
    product = -(seen.inverse[:, :, None, None] * seen.slopes.reshape(1, 2, 2, -1, COUNT)).sum(axis=1)
    product[[0, 1], [0, 1], 0] += 1
    remainders = (abs(seen.inverse)[:, :, None] * seen.slopes_remainder).sum(axis=1)
    # The sum that uses M has an allowance for the relative error of its entries.
    assert np.all(abs(product).sum(axis=2) + remainders <= seen.spill + seen.spill / 2**47)


@each_model
def test_the_unknowns_at_the_end_of_the_step(name):
    seen = step_of(name)
    exact = seen.unknowns.reshape(2, ORDERS, SIZE, COUNT).sum(axis=1)
    rounded = abs(exact - seen.polynomials.reshape(2, SIZE, COUNT)).sum(axis=1)
    assert np.all(seen.sensitivity * seen.box + seen.rest + rounded <= seen.radii)


@each_model
def test_the_levels_of_a_path(name):
    """The last stretch of the path at the start ends at zero."""
    seen = step_of(name)
    first, level = getattr(seen, "from"), seen.level.reshape(2, 2, SIZE, COUNT)
    exact = first * seen.first.reshape(2, SIZE, COUNT)
    rounded = (abs(level[:, 0] - exact) + abs(level[:, 1] + exact)).sum(axis=1)
    assert np.all(first * seen.first_remainder + rounded <= seen.level_remainder)


@each_model
def test_the_spread_of_the_unknowns(name):
    seen = step_of(name)
    assert np.all(abs(seen.loaded.reshape(2, SIZE, COUNT)[:, 1:]).sum(axis=1) + seen.loaded_radii <= seen.line)
