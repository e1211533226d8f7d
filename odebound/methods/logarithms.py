"""An ODE restated in the logarithms of its wide ranges, and boxes carried to those and back.

A variable x becomes sign * (exp(sign * u) - shift). That is exact, so only the ends of boxes need outward rounding.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, variable
from odebound.graph.steps import is_step
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.workspace import Workspace
from odebound.models.coordinates import WIDE_RATIO, Coordinates

_LARGEST_END = 1e100  # with ends beyond it or its reciprocal, the powers of an exponential's series may overflow


def search_coordinates(workspace: Workspace, best: Array | None) -> Coordinates:
    """A fit's range from zero is logarithmic if the best point so far shows that it is far too wide."""
    model = workspace.problem.model
    stated = Coordinates.of(model, near=best)
    if best is None or workspace.problem.fit is None:
        return stated
    found = Coordinates.of(model, from_zero=True, near=best)
    wide = stated.logarithmic | (found.logarithmic & (WIDE_RATIO * abs(best) < 3 * (found.upper - found.lower)))
    return replace(found, logarithmic=wide, shift=found.shift * wide)


def _kept_linear(workspace: Workspace, coordinates: Coordinates, outputs: Sequence[Node]) -> set[Node]:
    """The variables that polynomials take better as they are."""
    model = workspace.ode
    if model.algebraic:
        return set(model.variable_nodes)
    # Rounding takes a range just past its ends. That may leave a domain or the time span, or undo a settled choice.
    from_zero = {node for node, shift in zip(model.variable_nodes, coordinates.shift, strict=True) if shift}
    kept = variables_of(*model.timing)
    for entry in model.fixed_restrictions(*outputs):
        other_edge = entry.function is not None and any(0 < abs(edge) < np.inf for edge in entry.function.domain)
        kept |= variables_of(entry.operand) if other_edge else variables_of(entry.operand) & from_zero
    order = ordered([*model.expressions, *outputs])
    moving = dependents(order, model.states)
    kept |= variables_of(*(node for node in order if is_step(node) and node not in moving))
    # Scales and offsets in the outputs alone are exact in a polynomial.
    dynamic = variables_of(*model.expressions)
    for node in set(model.variable_nodes) - dynamic:
        if node not in variables_of(*(gradient(output, [node])[0] for output in outputs)):
            kept.add(node)
    return kept


class Logarithms:
    """`workspace` has the restated model, and the first one's simulator for its scales. Its goal is not restated."""

    def __init__(self, workspace: Workspace, coordinates: Coordinates, active: Sequence[int], outputs: Sequence[Node]):
        """Only `active` variables are restated. `outputs` become expressions of the new model."""
        model, self.workspace, self.outputs = workspace.ode, workspace, list(outputs)
        ends = np.abs([coordinates.lower, coordinates.upper]) + coordinates.shift
        usable = coordinates.logarithmic & np.all((ends < _LARGEST_END) & (ends > 1 / _LARGEST_END), axis=0)
        kept = _kept_linear(workspace, coordinates, outputs) if usable.any() else set()
        self.rows = [k for k in active if usable[k] and model.variable_nodes[k] not in kept]
        self._sign, self._shift = coordinates.sign[self.rows, None], coordinates.shift[self.rows, None]
        if not self.rows:
            return
        (lower, upper), entries, values = self.inward(*model.box), list(model.variables), dict[Node, Node]()
        for k in self.rows:
            old, sign = entries[k], float(coordinates.sign[k])
            new = variable(f"log {old.name}")
            entries[k] = replace(old, node=new, low=float(lower[k, 0]), high=float(upper[k, 0]), scale=None, guess=None)
            values[old.node] = sign * (np.exp(sign * new) - float(coordinates.shift[k]))
        problem = copy.copy(workspace.problem)
        problem.model, self.outputs = model.with_substitutes(entries, values), substituted(outputs, values)
        self.workspace = Workspace(problem, workspace.engine, workspace.tolerance)
        vars(self.workspace)["simulator"] = workspace.simulator

    def _mapped(self, lower: Array, upper: Array, inward: bool) -> tuple[Array, Array]:
        lower, upper, x, shift = lower.copy(), upper.copy(), variable("x"), variable("shift")
        ends = np.sort([self._sign * lower[self.rows], self._sign * upper[self.rows]], axis=0)
        given = {x: Extended.of(*ends), shift: Extended.of(self._shift, self._shift)}
        with np.errstate(all="ignore"):
            (found,) = enclosed([np.log(x + shift) if inward else np.exp(x) - shift], given)
        lower[self.rows], upper[self.rows] = np.sort([self._sign * found.lower, self._sign * found.upper], axis=0)
        return lower, upper

    def inward(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Boxes [variable, box] of the restated model that cover the given ones."""
        return self._mapped(lower, upper, inward=True)

    def outward(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Boxes in the user's units that cover those of the restated model."""
        return self._mapped(lower, upper, inward=False)


class InLogarithms(Bounder):
    """A bounder of the restated model, for boxes in the user's units."""

    def __init__(self, logarithms: Logarithms, bounder: Bounder):
        self._logarithms, self._bounder, self.guarantee = logarithms, bounder, bounder.guarantee

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        logarithms, ends = self._logarithms, (boxes.lower, boxes.upper)
        lower, upper = logarithms.inward(*ends)
        promising = np.clip(logarithms.inward(boxes.promising, boxes.promising)[0], lower, upper)
        found = self._bounder(replace(boxes, lower=lower, upper=upper, promising=promising), cutoff)
        self.report_as(self._bounder)
        lower, upper = (np.clip(end, *ends) for end in logarithms.outward(found.lower, found.upper))
        promising = np.clip(logarithms.outward(found.promising, found.promising)[0], lower, upper)
        return replace(found, lower=lower, upper=upper, promising=promising)
