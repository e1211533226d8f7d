"""Interval Newton steps for g(z, p) = 0 with p in a box, in machine code. Every operation rounds outward.

The roots are enclosed as centre + slopes @ (p - p0) + remainder. A preconditioned Gauss-Seidel sweep (Hansen and
Sengupta, 1981) shrinks the remainder, which is of second order in the box of p. Where the box is too wide for that,
Newton steps from its faces still move them inward. Krawczyk's (1969) test proves that a root exists and is unique.

The model supplies values(context, box, out), with an interval for each equation, and linearise(context, box, out),
with the centre and then a row of intervals for each equation: its value at the centre and p0, and its slopes in z
and in p on the whole box.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import intersection
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.memory import Cell, Intervals, arrays, callee, fill, same
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Callee, Index, Position, Routine, Vectors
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
)

_SWEEPS = 40
_WORTHWHILE = 0.95  # another sweep follows if some width fell below this part of what it was
_EMPTY, _REGULAR, _PROVED, _INVERTIBLE, _FLAGS = range(5)


class Contraction(NamedTuple):
    empty: Condition
    regular: Condition  # the sweep contracts, so that only a narrower box of p would gain much
    proved: Condition  # for every p, the first box held exactly one root
    invertible: Condition  # on the first box, the equations are defined and their slopes in z are never singular
    centre: Vectors
    remainders: Intervals
    slopes: Vectors  # [unknown, parameter]

    @classmethod
    def of(cls, memory: Vectors, size: Position) -> "Contraction":
        centre = memory.after(_FLAGS)
        empty, regular, proved, invertible = (less(0, memory[k]) for k in (_EMPTY, _REGULAR, _PROVED, _INVERTIBLE))
        return cls(empty, regular, proved, invertible, centre, Intervals(centre.after(size)), centre.after(size * 3))


def contracted(
    context: Vectors, box: Intervals, offsets: Intervals, sizes: tuple[int, int, int], square: bool
) -> Contraction:
    """Shrink a box in place. `sizes` counts the unknowns, equations and parameters; `offsets` holds p - p0."""
    routine, (size, _, parameters) = context.routine, sizes
    memory = routine.local(_FLAGS + size * (3 + parameters))
    model = callee(routine, "values"), callee(routine, "linearise")
    driver = callee(routine, "contract", _compiled())
    routine.call(driver, *model, context, *sizes, int(square), box.memory, offsets.memory, memory)
    return Contraction.of(memory, size)


def centre_of(box: Interval) -> Scalar:
    return clamp(_finite(box.midpoint), box.lower, box.upper)


def misses_zero(x: Interval) -> Condition:
    return either(less(0, x.lower), less(x.upper, 0))


def overlap(a: Interval, b: Interval) -> tuple[Interval, Condition]:
    """The intersection, or else the first interval; and whether they are apart."""
    apart = either(less(a.upper, b.lower), less(b.upper, a.lower))
    return select(apart, a, intersection(a, b)), apart


def _finite(x: Scalar) -> Scalar:
    return select(is_finite(x), x, 0.0)


@cache
def _compiled() -> MachineCode:
    program = Program()
    with program.routine("dot", Index, Vectors, Index, Vectors, Index, Vectors) as dot:
        count, left, left_stride, right, right_stride, out = dot.parameters
        with dot.count(count) as k:
            Intervals(out)[0] += Intervals(left)[k * left_stride] * Intervals(right)[k * right_stride]
    with program.routine("contract", Callee, Callee, Vectors, *[Index] * 4, *[Vectors] * 3) as routine:
        _Newton(routine, dot).contract()
    return program.compile()


class _Newton:
    def __init__(self, routine: Routine, dot: Routine):
        self.routine, self._dot_routine = routine, dot
        self.values, self.linearise, self.context, size, self.count, parameters, self.square, box, offsets, answer = (
            routine.parameters
        )
        self.size, self.parameters, self.stride = size, parameters, size + parameters + 1
        self.box, self.offsets, self.answer = Intervals(box), Intervals(offsets), answer
        self.found = Contraction.of(answer, size)
        self.centre, self.work, self.widths, *rest = arrays(
            routine,
            size + self.count * self.stride * 2,
            size * size * 2,
            size,
            *(
                length * 2
                for length in (self.count, size * self.stride, size, size * parameters, parameters, size, size)
            ),
        )
        self.table = Intervals(self.centre.after(size))
        self.ranges, self.scaled, self.inverse, self.slopes, self.drift, self.linear, self.away = map(Intervals, rest)
        self.empty, self.regular, self.proved, self.invertible, self.going = (Cell(routine) for _ in range(5))

    def _dot(
        self, count: Index, left: Intervals, right: Intervals, stride: Position = 1, start: Interval | None = None
    ) -> Interval:
        out = Intervals(self.routine.local(2))
        out[0] = Interval.lift(0.0) if start is None else start
        self.routine.call(self._dot_routine, count, left.memory, 1, right.memory, stride, out.memory)
        return out[0]

    def _narrow(self, intervals: Intervals, index: Index, other: Interval) -> None:
        intervals[index], apart = overlap(intervals[index], other)
        self.empty.change(apart, 1.0)

    def contract(self) -> None:
        routine, size, box, found = self.routine, self.size, self.box, self.found
        with routine.count(_SWEEPS) as turn:
            fill(routine, self.widths, size, lambda i: box[i].width)
            routine.call(self.linearise, self.context, box.memory, self.centre)
            fill(routine, found.centre, size, self.centre.__getitem__)
            fill(routine, found.slopes, size * self.parameters, lambda _: 0.0)
            with routine.count(size) as i:
                self.away[i] = found.remainders[i] = box[i] - self.centre[i]
            with routine.count(self.square):
                self._precondition()
                self._sweep(same(turn.as_scalar(), 0.0))
            with routine.count(size) as i, routine.count(2) as side:
                self._move_face(i, same(side.as_scalar(), 1.0))
            routine.call(self.values, self.context, box.memory, self.ranges.memory)
            with routine.count(self.count) as j:
                self.empty.change(misses_zero(self.ranges[j]), 1.0)
            self.going.value = 0.0
            with routine.count(size) as i:
                self.going.change(less(box[i].width, _WORTHWHILE * self.widths[i]), 1.0)
            routine.go_on_while_any(both(self.going.true, negation(self.empty.true)))
        self.answer.write([self.empty.value, self.regular.value, self.proved.value, self.invertible.value])

    def _move_face(self, i: Index, upper: Condition) -> None:
        """An equation that misses zero on a face cannot reach it sooner than its steepest slope allows."""
        routine, whole = self.routine, self.box[i]
        end = select(upper, whole.upper, whole.lower)
        usable = is_finite(end)
        self.box[i] = select(usable, Interval.lift(end), whole)
        routine.call(self.values, self.context, self.box.memory, self.ranges.memory)
        distance = Cell(routine)
        with routine.count(self.count) as j:
            value, slope = self.ranges[j], self.table[j * self.stride + i + 1]
            slope, above = select(upper, -slope, slope), less(0, value.lower)
            needed = select(above, value.lower, -value.upper) / abs(
                maximum(select(above, -slope.lower, slope.upper), 0)
            )
            distance.change(both(usable, less(distance.value, needed)), minimum(needed, 1e300))
        step = Interval.lift(distance.value * (1 - 1e-15))
        moved = select(
            upper, Interval.of(whole.lower, (end - step).upper), Interval.of((end + step).lower, whole.upper)
        )
        self.box[i] = whole
        self._narrow(self.box, i, select(less(1e-300, step.lower), moved, whole))

    def _precondition(self) -> None:
        """Multiply the table by a rough inverse of its slopes in z. Any finite matrix would be valid."""
        routine, size = self.routine, self.size
        width = size * 2

        def row(index: Index) -> Vectors:
            return self.work.after(index * width)

        with routine.count(size) as i, routine.count(size) as j:
            row(i)[j] = self.table[i * self.stride + j + 1].midpoint
            row(i)[size + j] = select(same(i.as_scalar(), j.as_scalar()), 1.0, 0.0)
        with routine.count(size) as k:
            top = row(k)
            with routine.count(size, k + 1) as i:
                other = row(i)
                swap = less(abs(top[k]), abs(other[k]))
                with routine.when_any(swap), routine.count(width) as j:
                    top[j], other[j] = select(swap, other[j], top[j]), select(swap, top[j], other[j])
            pivot = top[k]
            fill(routine, top, width, lambda j: top[j] / pivot)
            with routine.count(size) as i:
                other = row(i)
                factor = select(same(i.as_scalar(), k.as_scalar()), 0.0, other[k])
                fill(routine, other, width, lambda j: other[j] - factor * top[j])
        with routine.count(size) as i:
            self._set(self.inverse, size, lambda j: Interval.lift(_finite(row(i)[size + j])))
            scaled = self.scaled.after(i * self.stride)
            self._set(scaled, self.stride, lambda j: self._dot(size, self.inverse, self.table.after(j), self.stride))
            slopes = self.slopes.after(i * self.parameters)
            self._set(slopes, self.parameters, lambda k: Interval.lift(_finite(-scaled[size + k + 1].midpoint)))
            self.linear[i] = self._dot(self.parameters, slopes, self.offsets)
            self.found.remainders[i] = self.away[i] - self.linear[i]

    def _set(self, target: Intervals, count: Index, entry: Callable[[Index], Interval]) -> None:
        with self.routine.count(count) as index:
            target[index] = entry(index)

    def _sweep(self, first: Condition) -> None:
        routine, size, parameters, remainders = self.routine, self.size, self.parameters, self.found.remainders
        inside = Cell(routine, 1.0)
        self.regular.value = 1.0
        self.invertible.change(first, 1.0)
        with routine.count(size) as i:
            row, centre = self.scaled.after(i * self.stride), self.centre[i]
            in_z, in_p = row.after(1), row.after(size + 1)
            self._set(
                self.drift, parameters, lambda k: self._dot(size, in_z, self.slopes.after(k), parameters, in_p[k])
            )
            diagonal = in_z[i]
            in_z[i] = diagonal - 1.0
            image = centre - self._dot(size, in_z, self.away, 1, self._dot(parameters, in_p, self.offsets, 1, row[0]))
            box = self.box[i]
            inside.change(negation(both(less(box.lower, image.lower), less(image.upper, box.upper))), 0.0)
            spill = routine.total(size, 0, lambda j: abs(in_z[j]).upper * self.widths[j])
            dominant = both(less(spill, 0.999 * self.widths[i]), is_finite(row[0].width))
            self.invertible.change(both(first, negation(dominant)), 0.0)
            enough = 0.5 * self.widths[i] + 1e-12 * abs(centre)
            self.regular.change(negation(less_equal(spill, enough)), 0.0)

            in_z[i] = Interval.lift(0.0)
            rest = self._dot(size, in_z, remainders, 1, self._dot(parameters, self.drift, self.offsets, 1, row[0]))
            self._narrow(remainders, i, select(misses_zero(diagonal), -rest / diagonal, remainders[i]))
            self._narrow(self.box, i, centre + (self.linear[i] + remainders[i]))
        self.proved.change(inside.true, 1.0)
        with routine.count(size) as i:
            # A remainder wider than the box says that the slopes are of no use.
            useful = less_equal(remainders[i].width, self.box[i].width)
            remainders[i] = select(useful, remainders[i], self.box[i] - self.centre[i])
            with routine.count(parameters) as k:
                place = i * parameters + k
                self.found.slopes[place] = select(useful, self.slopes[place].lower, 0.0)
