"""The operands that decide how short a feature of a rate can be.

A polynomial of low degree cannot hide between the stages of a step. Every other operation is close to one only while
its operand stays on one side of a kink, or moves little beside its distance from a pole or a steep part. An
integrator therefore encloses each such operand over each step; see `engines/monitoring.py`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY, Shape
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node

_HIGHEST_DEGREE = 8  # the stages of a step see every rise and fall of such a polynomial
_PHASE = 1.5  # radians: under a quarter of a wave
_TRANSITION = 3.0  # tanh, atan and 1 / (1 + exp) turn over within about this much of their operand
_NEAR_POLE = 4.0  # an operand may come five times nearer to a pole in one step
_PARTS_OF_DOMAIN = 16  # for a function of which only the domain is known


class Monitor(NamedTuple):
    """Within one step, `value` may move by `width` plus `reach` times its distance from zero.

    At a kink `reach` is infinite: the value is a switching function, which may move freely but must not cross zero.
    """

    value: Any
    width: Any = 0.0
    reach: float = math.inf


def monitors(
    rates: Sequence[Node], moving: Iterable[Node], disturbances: Iterable[Node] = ()
) -> dict[Node, list[Monitor]]:
    """For each operation of the rates that needs any. `moving` holds the time and the states."""
    order, found = ordered(rates), {}
    disturbed = dependents(order, disturbances)
    degrees = dict.fromkeys(moving, 1.0)  # as a polynomial in those, and in the operations that are monitored
    for node in order:
        if not any(operand in degrees for operand in node.operands):
            continue
        degree = _degree(node, [degrees.get(operand, 0.0) for operand in node.operands])
        needed = [] if degree <= _HIGHEST_DEGREE else list(_of_operation(node))
        if node.operation == "multiply":
            # The worst disturbance jumps to the other end of its range where its factor changes sign.
            a, b = node.operands
            needed += [Monitor(x) for x, other in ((a, b), (b, a)) if other in disturbed]
        degrees[node] = degree if degree <= _HIGHEST_DEGREE else 1.0
        if needed := [entry for entry in needed if not degrees.keys().isdisjoint(ordered([entry.value]))]:
            found[node] = needed
    return found


def _degree(node: Node, degrees: list[float]) -> float:
    match node.operation:
        case "add" | "subtract" | "negative":
            return max(degrees)
        case "select":
            return max(degrees[1:])
        case "multiply":
            return sum(degrees)
        case "divide" if not degrees[1]:
            return degrees[0]
        case "power" if (exponent := node.operands[1].value) is not None and exponent >= 0 and exponent.is_integer():
            return exponent * degrees[0]
    return math.inf


def _of_operation(node: Node) -> Iterator[Monitor]:
    a: Any = node.operands[0]
    b: Any = node.operands[-1]
    match node.operation:
        case Custom() as operation:
            low, high = operation.entry.domain
            if high - low < math.inf:
                yield Monitor(a, (high - low) / _PARTS_OF_DOMAIN, 0.0)
        case "select" | "floor" | "less" | "less_equal" | "and" | "or" | "not":
            pass  # a jump is located as a crossing
        case "abs" | "sign":
            yield Monitor(a)
        case "min" | "max":
            yield Monitor(a - b)
        case "multiply":
            yield _exponent(np.log(abs(a)) + np.log(abs(b)))
        case "divide":
            if not _is_logistic(b):
                yield Monitor(b, 0.0, _NEAR_POLE)
        case "power":
            whole = b.value is not None and b.value >= 0 and b.value.is_integer()
            if not whole:
                yield Monitor(a, 0.0, _NEAR_POLE)
            if whole or b.value is None or abs(b.value) > _HIGHEST_DEGREE:
                yield _exponent(b * np.log(abs(a)))
        case name:
            function = ELEMENTARY[name]
            edges = [edge for edge in function.domain if math.isfinite(edge)]
            yield from (Monitor(a - edge, 0.0, _NEAR_POLE) for edge in edges)
            if not edges:
                yield Monitor(a, _PHASE, 0.0) if function.shape in (Shape.WAVE, Shape.BRANCHES) else _exponent(a)


def _exponent(value: Node) -> Monitor:
    """Far from zero the function is flat or vast, and its operand may double."""
    return Monitor(value, _TRANSITION, 1.0)


def _is_logistic(divisor: Node) -> bool:
    """Whether it is c + exp(u) with c > 0. That spans 300 decades, and all that it does shows in u."""
    if divisor.operation != "add":
        return False
    constant, other = divisor.operands
    return other.operation == "exp" and (constant.value or 0.0) > 0
