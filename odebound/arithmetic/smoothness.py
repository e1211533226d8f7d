"""Where an expression is defined and smooth, and derivatives whose enclosures are unbounded where it may not be.

Intervals cut an operand to its domain, so they enclose a continuous extension of the expression. The enclosure of
a derivative knows nothing of that extension, nor of the jump at a pole or a step. The guards here make every
mean value argument valid on any box.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from odebound.arithmetic.domains import Restriction, restrictions
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import if_nonnegative, if_positive, power_clearance
from odebound.graph.derivatives import gradient
from odebound.graph.elementary import Shape
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.graph.steps import clearance, is_step


def variables_of(*nodes: Node) -> set[Node]:
    return {node for node in ordered(nodes) if node.operation == "variable"}


def substituted(nodes: Sequence[Node], values: Mapping[Node, Node]) -> list[Node]:
    """The expressions with some of their variables replaced."""
    return evaluate(nodes, {node: node for node in variables_of(*nodes)} | dict(values), as_node)


def least(clearances: Iterable[Node]) -> Node:
    """The smallest of some clearances; one, if there are none."""
    listed = list(clearances)
    return reduce(np.minimum, listed) if listed else as_node(1.0)  # type: ignore[arg-type]


def _guarded(guard: Callable[..., Node], x: Node, clearances: Collection[Node]) -> Node:
    return guard(x, least(clearances)) if clearances else x


def _may_be_whole(exponent: Node) -> bool:
    return bool(variables_of(exponent) or evaluate([exponent], {}, Interval.lift)[0].holds_whole_number())


def _if_reached(entry: Restriction, x: Node) -> Node:
    return x if entry.reached is None else build("select", entry.reached, x, 1.0)


class Smoothness:
    """The expressions are defined where no `edges` are negative and all `poles` are positive."""

    def __init__(self, *expressions: Node):
        self.edges: dict[Node, str] = {}  # with the name of the operation
        self.poles: dict[Node, str] = {}
        bases = []  # a power with a varying exponent has an edge too, where its base is zero
        for entry in restrictions(expressions):
            x: Any = entry.operand
            if entry.function is None:
                self.poles[_if_reached(entry, abs(x))] = entry.name
            elif entry.function.shape is Shape.BRANCHES:
                self.poles[_if_reached(entry, abs(np.cos(x)))] = entry.name
            elif entry.exponent is not None and _may_be_whole(entry.exponent):
                self.poles[_if_reached(entry, power_clearance(x, entry.exponent))] = entry.name
                bases.append(_if_reached(entry, x))
            else:
                low, high = entry.function.domain
                edges = [_if_reached(entry, edge) for edge in (x - low, *([high - x] if high < np.inf else []))]
                self.edges |= dict.fromkeys(edges, entry.name)
                self.poles |= {edges[0]: entry.name} if entry.function.pole_at_edge else {}
        self._step_variables = {clearance(x): variables_of(x) for x in ordered(expressions) if is_step(x)}
        self._derivatives: dict[Node, dict[Node, Node]] = {}
        self._edge_variables = {edge: variables_of(edge) for edge in (*self.edges, *bases)}

    def defined(self, x: Node) -> Node:
        """x on a box that is free of poles, and no bound on any other."""
        return _guarded(if_positive, x, self.poles)

    def derivatives(self, expression: Node, variables: Sequence[Node]) -> list[Node]:
        """The plain derivatives, for points. One sweep serves every later call."""
        if expression not in self._derivatives:
            used = [node for node in ordered([expression]) if node.operation == "variable"]
            self._derivatives[expression] = dict(zip(used, gradient(expression, used), strict=True))
        return [self._derivatives[expression].get(node, as_node(0.0)) for node in variables]

    def gradient(self, expression: Node, variables: Sequence[Node], around: bool = False) -> list[Node]:
        """Slopes between any two points of a box. One is unbounded if its variable may cross an edge or a step.

        With `around`, they also hold on leaving the box, as a test for optimality needs: a face may lie on a cusp.
        """
        slopes, guard = [], if_positive if around else if_nonnegative
        for node, slope in zip(variables, self.derivatives(expression, variables), strict=True):
            crossed = [edge for edge, inside in self._edge_variables.items() if node in inside]
            slope = _guarded(if_positive, slope, [x for x, inside in self._step_variables.items() if node in inside])
            used = node in self._derivatives[expression]
            slopes.append(self.defined(_guarded(guard, slope, crossed)) if used else slope)
        return slopes

    def hessian(self, expression: Node, variables: Sequence[Node]) -> list[list[Node]]:
        """Second derivatives, all unbounded on a box that touches a kink, a step, an edge or a pole."""
        slopes = self.derivatives(expression, variables)
        kinks = [node.operands[0] for node in ordered(slopes) if node.operation == "sign"]
        places = (*map(abs, kinks), *self._edge_variables, *self._step_variables)
        rough = [x for x in places if not variables_of(x).isdisjoint(variables)]
        rows = [gradient(slope, variables) for slope in slopes]
        return [[_guarded(if_positive, entry, [*rough, *self.poles]) for entry in row] for row in rows]
