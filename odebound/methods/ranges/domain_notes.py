"""Words for the operations that keep a problem from having a bound, or that are undefined on part of its ranges."""

from collections.abc import Mapping, Sequence

import numpy as np

from odebound.arithmetic.domains import Restriction, restrictions
from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.elementary import Shape
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import Node
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role

_MOST_NAMED = 3  # operations in one message
_NEAR = 1e-9  # of each range: the width at which a search gives a box up
_ROUNDING = 1e-12  # of an operand's range: so far it may pass an edge without a note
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
    return _named([entry for entry in guilty if entry.operand not in spoilt], values, gravest)


def _named(entries: Sequence[Restriction], values: Mapping[Node, Interval], fault: str) -> str:
    notes = []
    for entry in entries[:_MOST_NAMED]:
        x, part = values[entry.operand], "divisor" if entry.node.operation == "divide" else "operand"
        name = f" {entry.operand.name}" if entry.operand.name else ""
        notes.append(f"{entry.name} may {fault}, as its {part}{name} lies in [{x.lower:.6g}, {x.upper:.6g}]")
    return f"Here {'; '.join(dict.fromkeys(notes))}." if notes else ""


@np.errstate(all="ignore")
def cut_note(problem: Problem) -> str:
    """For an ODE: names the operands that read neither the time nor a state, and may be cut to their domains."""
    if not isinstance(model := problem.model, ODE):
        return ""
    expressions = [*model.expressions, *(entry.residual for entry in (*problem.constraints, *problem.always))]
    given = {x.node: Extended.of(x.low, x.high) for x in model.ranged}
    moving = dependents(ordered(expressions), variables_of(*expressions) - given.keys())
    entries = [x for x in restrictions(expressions) if x.function is not None and x.node not in moving]
    needed = [node for entry in entries for node in entry.needs]
    values = evaluate_all(needed, dict.fromkeys(variables_of(*needed), EVERYTHING) | given, Extended.lift)
    cut = [x for x in entries if x.may_fail(values, _ROUNDING * values[x.operand].width)]
    return f"{_named(cut, values, _FAULTS[1])} The answer holds only where the model is defined." if cut else ""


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
