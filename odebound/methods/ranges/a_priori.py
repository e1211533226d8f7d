"""What interval arithmetic alone says of a problem, before anything is solved or compiled."""

import numpy as np

from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.methods.likelihood import Likelihood
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.known_times import cells_of
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.solvers.safe_bounds import sum_below


def initial_ranges(model: ODE) -> tuple[Array, Array]:
    """The lower and the upper ends [state] at the start; infinite for a state that an event may set there."""
    phases, start = model.phases, model.span[0]
    given = {x.node: Extended.of(x.low, x.high) for x in model.ranged} | {model.time: Extended.lift(start)}
    given |= dict(zip(phases.crossings.states, enclosed(phases.crossings.initial, given), strict=True))
    due = [jump.values for jump in phases.jumps if jump.times[0] == start]
    if due or any(trigger.eager for trigger in phases.crossings.triggers) or _on_an_edge(model, given):
        due += [trigger.values for trigger in phases.crossings.triggers]
    found = [EVERYTHING if any(k in values for values in due) else given[x] for k, x in enumerate(model.states)]
    return np.fmax([x.lower for x in found], -np.inf), np.fmin([x.upper for x in found], np.inf)


def _on_an_edge(model: ODE, given: dict[Node, Extended]) -> bool:
    """Whether a switch may start on an edge. A condition can then turn true at once."""
    phases = model.phases
    given = given | {symbol: Extended.lift(table.value(model.span[0])) for symbol, table in phases.tables.items()}
    for switch in phases.crossings.switches:
        (x,) = enclosed([switch.operand], given)
        low, high = cells_of(np.array([np.nextafter(x.lower, -np.inf), x.upper]), switch.edges)
        if not (low == high and x.lower <= x.upper):
            return True
        given[switch.cell] = Extended.lift(low)
    return False


def _at_end(model: ODE, given: dict[Node, Extended], used: set[Node]) -> dict[Node, Extended]:
    """A state that no event sets is within the span times its rate of its start."""
    phases, rows = model.phases, enumerate(zip(model.states, model.initial, model.phases.rates, strict=True))
    smooth = [row for index, row in rows if row[0] in used and index not in phases.assigned]
    around = dict.fromkeys(phases.crossings.states, EVERYTHING) | given  # a hidden state may stop the others
    around |= {symbol: Extended.of(table.levels.min(), table.levels.max()) for symbol, table in phases.tables.items()}
    for state in model.states if phases.crossings else ():  # one may slide along the edge of its known range
        around[state] = Extended.of(np.nextafter(given[state].lower, -np.inf), np.nextafter(given[state].upper, np.inf))
    length = Extended.lift(model.span[1]) - model.span[0]
    starts, rates = (enclosed([row[k] for row in smooth], around) for k in (1, 2))
    return {row[0]: given[row[0]].within(x + length * f) for row, x, f in zip(smooth, starts, rates, strict=True)}


@np.errstate(all="ignore")
def least_cost_a_priori(problem: Problem, lower: Array, upper: Array, discretized: bool = False) -> Array:
    """For boxes [variable, box]. A state lies in its known range, but a discretisation need not keep a proved one."""
    model = problem.model
    assert isinstance(model, ODE | Implicit | Function)
    fitted = (
        0.0 if problem.fit is None or problem.fit.is_plain else Likelihood(problem).floor(lower, upper, discretized)
    )
    if problem.terminal is None:
        return np.full(lower.shape[1], -np.inf if problem.fit is None else fitted)
    cost: Node = problem.sign * problem.terminal
    given = {x.node: Extended.of(x.low, x.high) for x in model.ranged}
    given |= {node: Extended.of(*ends) for node, *ends in zip(model.variable_nodes, lower, upper, strict=True)}
    if not isinstance(model, Function):
        known = known_ranges(model) if isinstance(model, ODE) and not discretized else model.ranges
        given |= {state: Extended.of(*ends) for state, ends in zip(model.states, known, strict=True)}
    if isinstance(model, ODE):
        given[model.time] = Extended.of(*model.span)
        given |= _at_end(model, given, set(ordered([cost])))
    least = np.broadcast_to(np.fmax(enclosed([cost], given)[0].lower, -np.inf), lower.shape[1])
    return np.fmax(sum_below(least, np.asarray(fitted)), -np.inf) if np.any(fitted) else least
