"""Operations on intervals as sets, which extend a graph whose nodes are read as intervals.

Each is a rule over scalars, and calling it on nodes adds a node. An interval whose ends have crossed is empty.
What follows from an empty interval means nothing, and is harmless: it speaks of no point.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.graph.node import Node, build
from odebound.graph.scalar import (
    Condition,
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
)

_LARGEST = sys.float_info.max

RULES: dict[str, Callable[..., Interval]] = {}
EVERYTHING, NOTHING = Interval.of(-np.inf, np.inf), Interval.of(np.inf, -np.inf)


def set_operation(rule: Callable[..., Interval]) -> Callable[..., Node]:
    RULES[rule.__name__] = rule

    @wraps(rule)
    def node(*operands: Any) -> Node:
        return build(rule.__name__, *operands)

    return node


def chosen(condition: Condition, a: Interval, b: Interval) -> Interval:
    return Interval.of(select(condition, a.lower, b.lower), select(condition, a.upper, b.upper))


def intersection(a: Interval, b: Interval) -> Interval:
    return a.of(maximum(a.lower, b.lower), minimum(a.upper, b.upper))


def union(*parts: Interval) -> Interval:
    """The hull of the parts that are not empty."""
    lower, upper = np.inf, -np.inf
    for part in parts:
        part = chosen(less(part.upper, part.lower), NOTHING, part)
        lower, upper = minimum(lower, part.lower), maximum(upper, part.upper)
    return Interval.of(lower, upper)


def holds_zero(x: Interval) -> Condition:
    return both(less_equal(x.lower, 0), less_equal(0, x.upper))


@set_operation
def meet(a: Interval, b: Interval) -> Interval:
    return intersection(a, b)


@set_operation
def between(a: Interval, b: Interval) -> Interval:
    """The lower end of one and the upper end of the other."""
    return Interval.of(a.lower, b.upper)


@set_operation
def at_most(x: Interval, limit: Interval) -> Interval:
    return Interval.of(x.lower, minimum(x.upper, limit.upper))


@set_operation
def end(x: Interval, side: Interval) -> Interval:
    """The upper end where the side is positive, and otherwise the lower."""
    point = select(less(0, side.lower), x.upper, x.lower)
    return Interval.of(point, point)


@set_operation
def midpoint(x: Interval) -> Interval:
    """A finite point, even of an unbounded interval."""
    point = clamp(0.5 * maximum(x.lower, -_LARGEST) + 0.5 * minimum(x.upper, _LARGEST), x.lower, x.upper)
    return Interval.of(point, point)


@set_operation
def best_centre(x: Interval, slope: Interval) -> Interval:
    """The centre that gives the mean value form its highest lower bound (Mentzer, section 2.2)."""
    share = slope.lower / (slope.lower - slope.upper)
    share = select(both(is_finite(slope.lower), is_finite(slope.upper)), share, 0.5)
    inner = clamp((1 - share) * x.lower + share * x.upper, x.lower, x.upper)
    point = select(less_equal(0, slope.lower), x.lower, select(less_equal(slope.upper, 0), x.upper, inner))
    return Interval.of(point, point)


@set_operation
def if_positive(x: Interval, clearance: Interval) -> Interval:
    """x where the clearance is sure to be positive, and no bound elsewhere."""
    return chosen(less(0, clearance.lower), x, EVERYTHING)


@set_operation
def if_nonnegative(x: Interval, clearance: Interval) -> Interval:
    return chosen(less_equal(0, clearance.lower), x, EVERYTHING)


@set_operation
def power_clearance(base: Interval, exponent: Interval) -> Interval:
    """One where a power is defined, and zero where it is not."""
    doubt = either(less(base.lower, 0), both(less_equal(base.lower, 0), less(exponent.lower, 0)))
    return Interval.of(select(doubt, 0.0, 1.0), select(negation(base.misses_power_domain(exponent)), 1.0, 0.0))
