"""Words for the operations that keep a problem without time from having a bound."""

import numpy as np

from odebound.arithmetic.domains import Restriction, restrictions
from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.elementary import Shape
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role

_MOST_NAMED = 3  # operations in one message
_NEAR = 1e-9  # of each range: the width at which a search gives a box up
_FAULTS = "reach a pole", "leave its domain", "reach the edge of its domain"  # the gravest first


def ranges_of(model: Model) -> dict[Node, tuple[float, float]]:
    """Those of the variables, and then of any unknowns."""
    unknowns = dict(zip(model.states, model.ranges, strict=True)) if isinstance(model, Implicit) else {}
    return {entry.node: (entry.low, entry.high) for entry in model.variables} | unknowns


def domain_note(problem: Problem, box: tuple[Array, Array] | None = None, verb: str = "bound") -> str:
    """Names the operations that may reach a pole or the edge of a domain; empty if none does, and for an ODE.

    The box has the rows of the variables and then of the unknowns. Rows that it lacks have their whole ranges.
    """
    model = problem.model
    if isinstance(model, ODE):
        return ""
    expressions = [*model.expressions] if isinstance(model, Implicit) else []
    expressions += [problem.objective] if problem.objective is not None and verb != "verify" else []
    expressions += [entry.residual for entry in problem.constraints if verb in ("minimize", "verify")]
    nodes = ranges_of(model)
    ends = np.array([*nodes.values()], float).reshape(-1, 2).T
    if box is not None:
        ends[:, : len(box[0])] = np.reshape(box, (2, -1))
    entries, order = restrictions(expressions), ordered(expressions)
    needed = [node for entry in entries for node in (entry.operand, entry.exponent) if node is not None]
    values = dict(zip(needed, enclosed(needed, dict(zip(nodes, map(Extended.of, *ends), strict=True))), strict=True))
    faults = {entry: _fault(entry, values[entry.operand], bool(entry.may_fail(values))) for entry in entries}
    gravest = next((fault for fault in _FAULTS if fault in faults.values()), "")
    guilty = [entry for entry in entries if gravest and faults[entry] == gravest]
    # An operation that only passes on the trouble of an inner one is left out.
    spoilt = dependents(order, [entry.node for entry in guilty])
    notes = []
    for entry in [entry for entry in guilty if entry.operand not in spoilt][:_MOST_NAMED]:
        x, part = values[entry.operand], "divisor" if entry.node.operation == "divide" else "operand"
        name = f" {entry.operand.name}" if entry.operand.name else ""
        notes.append(f"{entry.name} may {gravest}, as its {part}{name} lies in [{x.lower:.6g}, {x.upper:.6g}]")
    return f"Here {'; '.join(dict.fromkeys(notes))}." if notes else ""


def domain_note_near(problem: Problem, point: Array, verb: str) -> str:
    """The same around a point at which a search gave up. `minimize` needs all uncertain values there."""
    if isinstance(problem.model, ODE):
        return ""
    low, high = np.reshape([*ranges_of(problem.model).values()], (-1, 2))[: len(point)].T
    reach = _NEAR * (high - low)
    reach[[k for k, x in enumerate(problem.model.variables) if x.role is Role.UNCERTAIN and verb != "verify"]] = np.inf
    return domain_note(problem, (np.maximum(point - reach, low), np.minimum(point + reach, high)), verb)


def _fault(entry: Restriction, operand: Interval, may_fail: bool) -> str:
    if entry.function is None or entry.function.shape is Shape.BRANCHES:
        return _FAULTS[0] if may_fail else ""
    low, high = entry.function.domain
    if may_fail:
        return _FAULTS[0] if entry.function.pole_at_edge and operand.upper >= low else _FAULTS[1]
    return _FAULTS[2] if operand.lower <= low or high <= operand.upper < np.inf else ""
