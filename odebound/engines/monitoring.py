"""Whether a step resolves the rates, by the enclosures of their monitors. Every engine applies this one rule.

A monitor is read at five times of the step. Its enclosure is the Bernstein hull of the quartic through those values,
widened by the size of the Chebyshev terms that the quartic lacks. The innermost monitors are polynomials of low degree
in the time and the states, which five values describe. If they pass, the operations on them are analytic well beyond
the step, so their terms fall geometrically; and so on outward. Like the step's own error, that is an estimate.
"""

import math
import sys
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.kernel import System, as_nodes
from odebound.graph.monitors import Monitor
from odebound.graph.node import Node
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
    times,
)

TIMES = tuple(0.5 - 0.5 * math.cos(math.pi * k / 4) for k in range(5))  # Chebyshev's, as parts of the step
COLUMNS = 4  # what is read of each monitor: its value, the size of its terms, its width and its reach
_TO_BERNSTEIN = np.linalg.inv([[math.comb(4, k) * x**k * (1 - x) ** (4 - k) for k in range(5)] for x in TIMES])
_TO_POWERS = np.linalg.inv(np.vander(TIMES))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * np.array(TIMES) - 1, 4))
# A missing term of degree k tilts the quartic at the ends of the step by about k^2 times its size. Beside a pole that
# adds up to some 15 times the last term, and a pulse that starts just after the step does would hide in it.
_TILT = 64.0
_ROUNDING = 1e-6  # at the default tolerance, the rounding of a function is this part of a state's error
_NOISE = 8.0  # tolerances, by which the error of the states can move a monitor
_OVERSHOOT = 1e-3  # tolerances of its range. Over a kink, a step errs by up to a hundred times its error estimate.
_SAFETY, _LEAST_PART, _SECANTS = 0.8, 0.05, 3
# A step that a monitor has cut short earns this many more, up to so many times the budget. Otherwise a thousand
# pulses would look like stiffness.
EARNED_STEPS, MOST_BUDGETS = 50.0, 100.0


class Judgement(NamedTuple):
    passed: Condition
    factor: Scalar  # the next step may be this many times as long, at most


def readings(system: System, floors: Sequence[Scalar]) -> tuple[Node, ...]:
    """The columns of each monitor in turn. Its size, times the tolerance, is what the states' errors can move it by."""
    moving = dependents(order := ordered(entry.value for entry in system.monitors), (system.time, *system.states))
    scales = [abs(state) + floor for state, floor in zip(system.states, floors, strict=True)]
    inexact, terms = dependents(order, system.states), dict[Node, Any](zip(system.states, scales, strict=True))
    for node in order:
        parts = [terms[operand] for operand in node.operands]
        if node not in moving or not parts:
            terms.setdefault(node, 0.0)  # the time and the inputs are exact
        elif node.operation in ("add", "subtract", "negative", "abs"):
            terms[node] = sum(parts)
        elif node.operation in ("min", "max"):
            a, b = node.operands
            terms[node] = select(less(a, b), *(parts if node.operation == "min" else parts[::-1]))
        elif node.operation == "multiply":
            terms[node] = times(parts[0], abs(node.operands[1])) + times(parts[1], abs(node.operands[0]))
        elif node.operation == "divide" and node.operands[1] not in moving:
            terms[node] = parts[0] / abs(node.operands[1])
        else:
            terms[node] = abs(node)

    def size(entry: Monitor) -> Scalar:
        """At a crest, where it may time a pulse, a switching function is far less sensitive than its terms."""
        if entry.reach < math.inf and entry.value in inexact:
            return terms[entry.value]
        slopes = map(abs, gradient(entry.value, system.states))
        moved = sum(map(times, slopes, scales)) + _ROUNDING * terms[entry.value]
        return select(is_finite(moved), moved, terms[entry.value])

    columns = (x for entry in system.monitors for x in (entry.value, size(entry), entry.width, entry.reach))
    return as_nodes(columns, tables=True)


def interpolated(part: Scalar, step: Scalar, start: Scalar, end: Scalar, first: Scalar, last: Scalar) -> Scalar:
    """A state within a step, by Hermite's cubic through its ends and the slopes there."""
    rest = 1 - part
    return start + part**2 * (3 - 2 * part) * (end - start) + part * rest * step * (rest * first - part * last)


def instant(time: Scalar, span: Scalar) -> Scalar:
    """A step this short passes whatever happens in it, since doubles tell no more times apart."""
    return 8 * sys.float_info.epsilon * abs(time) + 1e-18 * span


def judged(
    values: Sequence[Scalar],
    size: Scalar,
    width: Scalar,
    reach: Scalar,
    tolerance: Scalar,
    seen: Sequence[Scalar] = (),
) -> Judgement:
    """From a monitor's values at `TIMES`, and any others that it was `seen` to take. One that is not finite passes."""
    kink = less(sys.float_info.max, reach)
    low, high, doubt = _enclosed(values, kink, seen)
    noise = _NOISE * tolerance * size + clamp(_OVERSHOOT * tolerance, 1e-14, 1e-10) * (high - low) + sys.float_info.min

    # The side of a kink is that of the first value that is clear of it.
    side = select(less(select(less(noise, abs(values[0])), values[0], values[1]), 0), -1.0, 1.0)
    crosses = less(noise, select(less(side, 0), high, -low))
    located = select(crosses, maximum(_first_crossing([side * x for x in values], noise), doubt), np.inf)

    room = (width + noise + reach * maximum(maximum(low, -high), 0.0)) / (high - low)
    usable = both(is_finite(high - low), less(0, noise + width))
    factor = select(usable, select(kink, located, maximum(_SAFETY * room, _LEAST_PART)), np.inf)
    return Judgement(less_equal(select(kink, 1.0, _SAFETY), factor), factor)


def guarded(values: Sequence[Scalar], band: Scalar) -> Judgement:
    """From a guard's values at `TIMES`. A step may end up to `band` below zero, or below a start that is negative.

    One that goes further is cut to the middle of that band, so that the guard has really been passed at its end.
    """
    noise = 0.5 * band + sys.float_info.min
    shifted = [x - minimum(values[0], 0.0) + noise for x in values]
    low, high, doubt = _enclosed(shifted, True, ())
    crosses = both(less(low, -noise), is_finite(high - low))
    root = _first_crossing(shifted, noise)
    # Secants fall far short of a root near the start, if the guard rises first. Its parabola there does not.
    offsets = [x - shifted[0] for x in shifted]
    bend, slope = (_dot(row, offsets) for row in _TO_POWERS[2:4].tolist())
    spread = np.sqrt(slope**2 - 4 * bend * shifted[0])
    near = select(less(slope, 0), 2 * shifted[0] / (spread - slope), (spread + slope) / (-2 * bend))
    root = select(less(root, _LEAST_PART), select(both(less(0, near), less(near, TIMES[1])), near, _LEAST_PART), root)
    return Judgement(negation(crosses), select(crosses, maximum(root, doubt), np.inf))


def _enclosed(values: Sequence[Scalar], kink: Condition, seen: Sequence[Scalar]) -> tuple[Scalar, Scalar, Scalar]:
    """The least and the greatest value over the step, and the part of it within which a root cannot be placed."""
    offsets = [x - values[0] for x in values]
    *lower_terms, third, pad = (abs(_dot(row, offsets)) for row in _TO_CHEBYSHEV[1:].tolist())
    # The last term may vanish by chance, so what the others predict of it counts too.
    predicted = third * (third / (sum(lower_terms, third) + sys.float_info.min))
    missing = select(kink, _TILT * (pad + predicted), pad)
    inner = [values[0] + _dot(row, offsets) for row in _TO_BERNSTEIN[1:-1].tolist()]
    low = reduce(minimum, [values[0], values[-1], *seen, reduce(minimum, inner) - missing])
    high = reduce(maximum, [values[0], values[-1], *seen, reduce(maximum, inner) + missing])
    # A switching function with a kink of its own fits no quartic, and a root near the start would be far too early.
    doubt = minimum(4 * pad / (reduce(maximum, values) - reduce(minimum, values) + 2 * pad), TIMES[1])
    return low, high, doubt


def _dot(weights: Sequence[float], values: Sequence[Scalar]) -> Scalar:
    return sum(weight * x for weight, x in zip(weights[1:], values[1:], strict=True))  # the first offset is zero


def _first_crossing(values: Sequence[Scalar], noise: Scalar) -> Scalar:
    """Where the quartic first falls below zero, by regula falsi; a half if none of the values is below."""
    bracket: list[Scalar] = [0.0, 1.0, 1.0, -1.0]  # each end, and the value there
    found: Condition = False
    for k in (4, 3, 2, 1):
        below = less(values[k], -noise)
        ends = TIMES[k - 1], maximum(values[k - 1], 0.0), TIMES[k], values[k]
        bracket, found = [select(below, x, old) for x, old in zip(ends, bracket, strict=True)], either(below, found)
    offsets = [x - values[0] for x in values]
    powers = [*(_dot(row, offsets) for row in _TO_POWERS[:-1].tolist()), values[0]]
    for _ in range(_SECANTS):
        left, above, right, under = bracket
        root = left + (right - left) * above / (above - under)
        value = reduce(lambda total, power: total * root + power, powers)
        moved = zip((left, above, root, value), (root, value, right, under), strict=True)
        bracket = [select(less(value, 0), x, y) for x, y in moved]
    # Where the step starts on the kink, the root may be that start again.
    return select(both(found, less(0, root)), minimum(root, 1 - 1e-12), select(found, _LEAST_PART, 0.5))
