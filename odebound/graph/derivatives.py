"""Derivatives as graphs, by the reverse mode.

At a kink they go through `sign`, whose interval extension spans the generalized gradient. They do not see a jump.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odebound import deadline
from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import CONDITIONS, Node, as_node
from odebound.graph.reach import reaching
from odebound.graph.scalar import select, times

_STEPWISE = ("select", "floor")  # in their first operand


def partial_derivative(node: Node, index: int) -> Any:
    """The derivative of a node with respect to one of its operands."""
    a, b = node.operands[0], node.operands[-1]
    match node.operation:
        case Custom() as operation:
            return operation.partial(index, *node.operands)
        case "add":
            return 1.0
        case "subtract":
            return -1.0 if index else 1.0
        case "negative":
            return -1.0
        case "multiply":
            return a if index else b
        case "divide":
            return -a / b**2 if index else 1 / b
        case "power" if b.value == 0:
            return 0.0
        case "power":
            return node * np.log(a) if index else b * a ** (b - 1)
        case "min" | "max":
            lead = np.sign(b - a if index else a - b)
            return 0.5 * (1 + lead if node.operation == "max" else 1 - lead)
        case "select":
            return select(a, float(index == 1), float(index == 2))
        case "sign":
            return 0 / a  # undefined at the jump, so that no second derivative is bounded across a kink
    return ELEMENTARY[node.operation].derivative(a)


def gradient(output: Node, inputs: Sequence[Node]) -> list[Node]:
    """The derivatives of one output with respect to each input."""
    order = ordered([output])
    active = dependents(order, inputs)
    adjoints, conditions = {output: as_node(1.0)}, reaching(order, [output])
    for node in reversed(order):
        deadline.check()
        for index, operand in enumerate(node.operands):
            if node in adjoints and operand in active and (index or node.operation not in _STEPWISE):
                term = adjoints[node] * partial_derivative(node, index)
                if node in conditions:  # zero times the NaN of a branch that is not chosen would be NaN
                    term = select(conditions[node], term, as_node(0.0))
                adjoints[operand] = adjoints[operand] + term if operand in adjoints else term
    return [adjoints.get(node, as_node(0.0)) for node in inputs]


def jacobian(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[list[Node]]:
    """The derivatives, indexed [output][input]."""
    return [gradient(output, inputs) for output in outputs]


def directional(outputs: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The derivatives along a direction, which gives the speed of some variables, by the forward mode."""
    speeds, zero = dict(direction), as_node(0.0)
    for node in ordered(outputs, direction):
        moving = [(index, speeds[x]) for index, x in enumerate(node.operands) if x in speeds]
        if not moving or node.operation == "floor" or node.operation in CONDITIONS:
            continue
        if node.operation == "select":
            speed = select(node.operands[0], *(speeds.get(x, zero) for x in node.operands[1:]))
        else:
            speed = sum(times(partial_derivative(node, index), x) for index, x in moving)
        speeds[node] = as_node(speed)
    return [speeds.get(node, zero) for node in outputs]
