"""Taylor models of plain functions, and their comparison with mpmath."""

import itertools

import mpmath
import numpy as np
from exact_solutions import assert_inside, exact, workspace_of

import odebound as ob
from odebound.methods.taylor.flow import TimedFlow, scaled_box
from odebound.methods.taylor.integrator import Effort

TIGHT, LOOSE = Effort(1e-12), Effort(1e-3, share=10.0)
START = np.array([0.0])


def at_rest(box):
    return ob.ODE(lambda t, x, p: [0.0], [1.0], box.tolist(), (0, 1))


def models_of(functions, box, degree, active=None):
    """The flow whose outputs are functions of the box, and those outputs."""
    model = at_rest(box)
    outputs = model.traced(lambda p: [f(p) for f in functions], "outputs", p=model.p)
    flow = TimedFlow(workspace_of(model), model.wide if active is None else active, degree, 2, outputs)
    return flow, flow(*model.box, START, TIGHT, keep_models=True)


def polynomial(flow, coefficients, box, point):
    centre, radius = scaled_box(*box.T)
    z = [(exact(point[k]) - exact(centre[k])) / exact(radius[k]) for k in flow.active]
    terms = zip(coefficients, flow.ring.monomials, strict=True)
    return mpmath.fsum(exact(c) * mpmath.fprod(z[k] for k in monomial) for c, monomial in terms)


def assert_models_hold(flow, found, functions, box, points):
    """Returns how many of the functions got a bound."""
    bounded = np.flatnonzero(np.isfinite(found.models[0, :, -1, 0]))
    with mpmath.workprec(300):
        for index, point in itertools.product(bounded, points):
            *coefficients, remainder = found.models[0, index, :, 0]
            value = functions[index](point)
            assert value is not None, "a bound was given where the function is undefined"
            assert abs(value - polynomial(flow, coefficients, box, point)) <= exact(remainder), (index, point)
            assert_inside(found.lower[0, index], [value], found.upper[0, index], (index, point))
    return len(bounded)
