"""An interval for each state, whose ends follow the extreme rates beside them, as Harrison's bounds do.

An upper end is kept as the lower end of the negated state. Over a step, take the least rate s while the state is in a
strip around its end and the others are in a tube. The state stays above end + t s for as long as that is in the strip.
If no end reaches the outer edge of its strip, those edges are such a tube.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from odebound.engines.native.memory import Cell
from odebound.engines.native.routine import Routine, Vectors
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, both, either, less, less_equal, negation, select
from odebound.methods.inequalities.fences.spans import Span, larger, smaller
from odebound.methods.inequalities.sieve.equations import Equations
from odebound.methods.inequalities.sieve.forms import LARGEST, padded

# A strip has room for these multiples of the last slopes, and of how much they have lately changed.
_ROOM, _ROOM_FOR_CHANGE = 0.06, 1.7
_LEAST_ROOM = 1e-9  # of a state's scale
_WILD = 6.0  # scales: the slopes of a refused try that moves an end further are no guide to the next


def spans(ends: Sequence[Scalar]) -> list[Span]:
    return [Span.of(low, -high) for low, high in zip(ends[::2], ends[1::2], strict=True)]


def ends_of(intervals: Sequence[Span]) -> list[Scalar]:
    return [end for x in intervals for end in (x.lower, -x.upper)]


class Step(NamedTuple):
    valid: Condition
    tube: list[Span]
    ends: list[Span]


class Faces:
    def __init__(
        self,
        routine: Routine,
        equations: Equations,
        scales: Sequence[Scalar],
        ranges: Callable[[Sequence[Node], Sequence[Span]], list[Span]],
    ):
        """`ranges` encloses expressions, given intervals for the states."""
        self._routine, self._equations, self._scales, self._ranges = routine, equations, scales, ranges
        self.limits, self._size = ends_of([Span.of(*x.limits) for x in equations.states]), 2 * len(equations.states)
        self.ends, self._slopes, self._changes = (routine.local(self._size) for _ in range(3))
        self._slopes.write([0.0] * self._size)
        self._changes.write([0.0] * self._size)

    def intervals(self) -> list[Span]:
        return spans(self.ends.read(self._size))

    def speeds(self) -> list[Scalar]:
        """Of each state's faster end."""
        return [larger(*map(abs, self._slopes.read(2, k))) for k in range(0, self._size, 2)]

    def tried(self, active: Condition, step: Scalar, fresh: Condition) -> Step:
        """`fresh` says that the slopes of the last try are no guide."""
        routine, size = self._routine, self._size
        ends, slopes, changes = (x.read(size) for x in (self.ends, self._slopes, self._changes))
        outer, inner, found, moved = (routine.local(size) for _ in range(4))
        valid = Cell(routine, select(active, 1.0, 0.0))
        for k, (end, slope, limit) in enumerate(zip(ends, slopes, self.limits, strict=True)):
            doubt = _ROOM * (abs(slope) + abs(slopes[k ^ 1])) + _ROOM_FOR_CHANGE * changes[k]
            reach = padded(step * larger(doubt - slope, 0.0), 4 * abs(end)) + _LEAST_ROOM * self._scales[k // 2]
            outer[k], inner[k] = larger(end - reach, limit), end + step * larger(slope + changes[k], 0.0)
        with routine.count(2) as turn:  # the second turn has the narrower tube that the first has proved
            self._write_rates(outer, inner, found)
            for k, (end, limit) in enumerate(zip(ends, self.limits, strict=True)):
                far, slope = outer[k], found[k]
                new = end + step * slope - padded(0.0, abs(end) + step * abs(slope))
                inside = either(less(far, new), less_equal(far, limit))
                valid.change(both(less(turn.as_scalar(), 1), negation(inside)), 0.0)
                moved[k], outer[k] = larger(smaller(inner[k], new), far), larger(smaller(end, new), far)
        for k, (old, new) in enumerate(zip(slopes, found.read(size), strict=True)):
            tame = less(step * abs(new), _WILD * self._scales[k // 2] + abs(ends[k] + ends[k ^ 1]))
            usable = both(both(active, less(abs(new), LARGEST)), either(valid.true, either(fresh, tame)))
            change = select(both(usable, negation(fresh)), abs(new - old), 0.0)
            self._changes[k] = select(active, larger(0.5 * changes[k], change), changes[k])
            self._slopes[k] = select(usable, new, old)
        return Step(valid.true, spans(outer.read(size)), spans(moved.read(size)))

    def _write_rates(self, outer: Vectors, inner: Vectors, found: Vectors) -> None:
        far, near, equations = outer.read(self._size), inner.read(self._size), self._equations
        tube = spans(far)
        for k, (state, shared) in enumerate(zip(equations.states, equations.shared_rates, strict=True)):
            strips = Span.of(far[2 * k], near[2 * k]), Span.of(-near[2 * k + 1], -far[2 * k + 1])
            for side, strip in enumerate(strips):
                rates = self._ranges([state.rate, shared], [*tube[:k], strip, *tube[k + 1 :]])
                one, other = ends_of(rates)[side::2]
                found[2 * k + side] = one if shared is state.rate else larger(one, other)
