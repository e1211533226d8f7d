"""The end of Newton's path on intervals and on McCormick relaxations. Where a proof fails, there is no bound."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.extended import Extended
from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import Node, as_node, variables
from odebound.graph.scalar import Condition, Scalar, both, either, is_finite, less, maximum, minimum, negation, select
from odebound.solvers.interval_newton import misses_zero
from odebound.solvers.paths.proof import Proof
from odebound.solvers.paths.residuals import Residuals

_ROOM, _LEAST_ROOM = 1e-13, 1e-15  # beyond a computed root: of its size, and of the unknown's scale


class IntervalBalls:
    def __init__(self, system: Residuals, arguments: Sequence[Interval], kind: type[Interval]):
        self._system, self.kind, self.holds = system, kind, True
        self.given = dict(zip(system.arguments, map(kind.lift, arguments), strict=True))
        moving = dependents(ordered(system.equations), system.unknowns)
        self._restrictions = [entry for entry in restrictions(system.equations) if entry.node in moving]

    def require(self, condition: Condition) -> None:
        self.holds = both(self.holds, condition)

    def values(self, nodes: Sequence[Node], unknowns: Sequence[Any]) -> list[Any]:
        given = self.given | dict(zip(self._system.unknowns, unknowns, strict=True))
        values = evaluate_all(
            [*nodes, *(x for entry in self._restrictions for x in entry.needs)], given, self.kind.lift
        )
        for entry in self._restrictions:
            self.require(negation(entry.may_fail(values)))
        return [values[node] for node in nodes]

    def point(self, x: Any) -> Interval:
        return self.kind.of(middle := self.kind.lift(x).midpoint, middle)

    def ball(self, *sizes: Any) -> Interval:
        radius: Scalar = 0.0
        for x in map(self.kind.lift, sizes):
            radius = maximum(radius, maximum(-x.lower, x.upper))
        return self.kind.of(-radius, radius)

    def require_inside(self, x: Any, ball: Any) -> None:
        self.require(both(less(ball.lower, x.lower), less(x.upper, ball.upper)))

    def require_nonzero(self, x: Any) -> None:
        self.require(misses_zero(x))


@lru_cache(maxsize=16)
def _end_of_residual(system: Residuals) -> Residuals:
    """For one unknown: an end of the equation's interval. Its arguments are the side, and the ends of the old ones."""
    count, side = len(system.arguments), variables("side", 1)[0]
    ends = variables("end", 2 * count)
    box = [NearestInterval.of(*pair) for pair in zip(ends[:count], ends[count:], strict=True)]
    (value,) = system.at(system.equations, [NearestInterval.lift(system.unknowns[0])], box, NearestInterval.lift)
    equation = as_node(select(less(0, side), value.upper, value.lower))
    return Residuals(system.unknowns, (side, *ends), (equation,), system.ordering, system.widths)


def _bracket(system: Residuals, start: Interval, balls: IntervalBalls) -> Interval:
    """For one unknown, on boxes of any width: two values at which the equation has opposite signs."""
    box, kind, newton = list(balls.given.values()), balls.kind, _end_of_residual(system).newton
    ends = [x.lower for x in box] + [x.upper for x in box]
    roots = [newton([start.midpoint, side, *ends])[0] for side in (-1.0, 1.0)]
    low, high = minimum(*roots), maximum(*roots)
    balls.require(is_finite(high - low))
    room = _ROOM * (abs(low) + abs(high)) + _LEAST_ROOM * system.widths[0]
    low, high = (select(balls.holds, x, start.midpoint) for x in (low - room, high + room))
    below, above = (balls.values(system.equations, [kind.of(x, x)])[0] for x in (low, high))
    rising, falling = (both(less(a.upper, 0), less(0, b.lower)) for a, b in ((below, above), (above, below)))
    balls.require(either(rising, falling))
    hull = minimum(low, start.lower), maximum(high, start.upper)
    Proof(system, balls).require_monotone(*(kind.of(x, x) for x in hull))
    return kind.of(low, high)


def enclosed_root(system: Residuals, operands: Sequence[Interval], limits: Sequence[Any]) -> list[Interval]:
    """`operands` are the guess and then the arguments. If there are `limits`, a root beyond them is undefined."""
    size, kind = len(system.unknowns), NearestInterval if isinstance(operands[0], NearestInterval) else Extended
    start, balls = [kind.lift(x) for x in operands[:size]], IntervalBalls(system, operands[size:], kind)
    found = [_bracket(system, start[0], balls)] if size == 1 else Proof(system, balls).followed(start)[0]
    for x, (low, high) in zip(found, limits, strict=False):
        inner = x if size == 1 else balls.point(x)
        balls.require(both(less(low, inner.upper), less(inner.lower, high)))
    return [operands[0].of(select(balls.holds, x.lower, -np.inf), select(balls.holds, x.upper, np.inf)) for x in found]


def higher(a: Side, b: Side) -> Side:
    return select_side(both(less(a.value, b.value), is_finite(sum(b.slopes, b.value))), b, a)


def relaxation(like: McCormick, interval: Interval, under: Side, negated: Side) -> McCormick:
    """From convex underestimators of a number and of its negative."""
    over = higher(Side(-interval.upper), negated).scaled(-1.0)
    return like.of(interval, higher(Side(interval.lower), under), over)


def relaxed_root(system: Residuals, operands: Sequence[McCormick], box: Sequence[Interval]) -> list[McCormick]:
    """Krawczyk's map on a box that holds the root, with relaxations of the residuals at the box's centre."""
    like, arguments = operands[0], operands[len(box) :]
    kind = NearestInterval if isinstance(like.interval, NearestInterval) else Extended
    balls = IntervalBalls(system, [x.interval for x in arguments], kind)
    inner = [kind.of(*(select(is_finite(x.width), end, 0.0) for end in (x.lower, x.upper))) for x in box]
    centre, size = [balls.point(x) for x in inner], len(box)
    inverse = [balls.point(x) for x in balls.values([x for row in system.inverse for x in row], centre)]
    slopes = balls.values([x for row in system.slopes for x in row], inner)
    misses = system.at(system.equations, [like.lift(x) for x in centre], arguments, like.lift)
    found = []
    for i, interval in enumerate(box):
        row, rest = inverse[i * size : (i + 1) * size], centre[i]
        for j in range(size):
            rest = rest + (float(i == j) - sum(x * y for x, y in zip(row, slopes[j::size], strict=True))) * (
                inner[j] - centre[j]
            )
        image = like.lift(rest) - sum(x * like.lift(weight) for x, weight in zip(misses, row, strict=True))
        usable = both(balls.holds, is_finite(interval.width))
        sides = (select_side(usable, x, Side(-np.inf)) for x in (image.under, image.over.scaled(-1.0)))
        found.append(relaxation(like, interval, *sides))
    return found
