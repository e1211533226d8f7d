"""What interval arithmetic alone says of a problem, before anything is solved or compiled."""

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE
from odebound.models.problem import Problem


def initial_ranges(model: ODE) -> tuple[Array, Array]:
    """The lower and the upper ends [state] of the initial values."""
    found = enclosed(model.initial, {x.node: Extended.of(x.low, x.high) for x in model.variables})
    return np.fmax([x.lower for x in found], -np.inf), np.fmin([x.upper for x in found], np.inf)


@np.errstate(all="ignore")
def least_cost_a_priori(problem: Problem, lower: Array, upper: Array) -> Array:
    """For boxes [variable, box]. A state lies in its known range, and within the span times its rate of its start."""
    model = problem.model
    assert isinstance(model, ODE | Implicit | Function)
    if problem.terminal is None:
        return np.full(lower.shape[1], -np.inf if problem.fit is None else 0.0)
    cost: Node = problem.sign * problem.terminal
    given = {x.node: Extended.of(x.low, x.high) for x in model.ranged}
    given |= {node: Extended.of(*ends) for node, *ends in zip(model.variable_nodes, lower, upper, strict=True)}
    if not isinstance(model, Function):
        given |= {state: Extended.of(*ends) for state, ends in zip(model.states, model.ranges, strict=True)}
    if isinstance(model, ODE):
        given[model.time], used = Extended.of(*model.span), set(ordered([cost]))
        rows = [row for row in zip(model.states, model.initial, model.phases.rates, strict=True) if row[0] in used]
        length = Extended.lift(model.span[1]) - model.span[0]
        starts, rates = (enclosed([row[k] for row in rows], given) for k in (1, 2))
        given |= {row[0]: given[row[0]].within(x + length * f) for row, x, f in zip(rows, starts, rates, strict=True)}
    return np.broadcast_to(np.fmax(enclosed([cost], given)[0].lower, -np.inf), lower.shape[1])
