"""Interval Newton steps for g(z, p) = 0 with p in a box, in machine code. Every operation rounds outward.

The roots are enclosed as centre + slopes @ (p - p0) + remainder. A preconditioned Gauss-Seidel sweep (Hansen and
Sengupta, 1981) shrinks the remainder, which is of second order in the box of p. Where the box is too wide for that,
Newton steps from its faces still move them inward. Krawczyk's (1969) test proves that a root exists and is unique.

For `contracted`, the model compiles values(context, box, out), with an interval for each equation, and
linearise(context, box, out), with the centre and then a row of intervals for each equation: its value at the centre
and p0, and its slopes in z and in p on the whole box. `krawczyk` takes arrays, and compiles nothing of the model.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import intersection
from odebound.engines.interface import Array
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.memory import Cell, Intervals, arrays, callee, fill, same
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Callee, Index, Input, Output, Position, Routine, Vectors
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    finite,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)

_SWEEPS = 40  # sweeps that only halve a width have gained twelve digits by then
_WORTHWHILE = 0.95  # another sweep follows if some width fell below this part of what it was
_DOMINANT = 0.999  # a weighted norm of C g_z - I under 1 proves g_z regular; the rest covers the rounding of its sum
_CONTRACTING = 0.5  # under this norm, sweeps gain at least as much as bisection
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


def krawczyk(form: Array, size: int) -> Array:
    """Krawczyk's image [end, unknown, box], from the intervals [end, entry, box] of a mean value form.

    These are m, Z - m and P - p0, and then for each equation g(m, p0), g_z(Z, P), g_p(m, P) and g(m, P). The last
    is the tighter on a wide P, and the only bound where g_p has none.
    """
    _, entries, count = form.shape
    parameters = (entries - size * (size + 4)) // (size + 1)
    (image,) = _krawczyk_entry()(size, parameters, np.swapaxes(form, 0, 1).reshape(2 * entries, count), 2 * size)
    return image.reshape(2, size, count)


def centre_of(box: Interval) -> Scalar:
    return clamp(finite(box.midpoint), box.lower, box.upper)


def misses_zero(x: Interval) -> Condition:
    return either(less(0, x.lower), less(x.upper, 0))


def overlap(a: Interval, b: Interval) -> tuple[Interval, Condition]:
    """The intersection, or else the first interval; and whether they are apart."""
    apart = either(less(a.upper, b.lower), less(b.upper, a.lower))
    return select(apart, a, intersection(a, b)), apart


def invert(routine: Routine, rows: Vectors, size: Index) -> None:
    """Turn the rows [A, I] into [I, A^-1], by Gauss-Jordan elimination with pivots for each lane."""
    width = size * 2

    def row(index: Index) -> Vectors:
        return rows.after(index * width)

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


def _dot_routine(program: Program) -> Routine:
    """A routine of its own, since an interval product is some fifty operations to compile."""
    with program.routine("dot", Index, Vectors, Vectors, Index, Vectors) as routine:
        count, left, right, stride, out = routine.parameters
        with routine.count(count) as k:
            Intervals(out)[0] += Intervals(left)[k] * Intervals(right)[k * stride]
    return routine


@cache
def _krawczyk_entry() -> Entry:
    program = Program()
    dot = _dot_routine(program)
    with program.entry("krawczyk", Index, Index, Input, Output) as routine:
        size, parameters, given, out = routine.parameters
        stride = size + parameters + 2
        length = (size * (stride + 2) + parameters) * 2
        form = Intervals(routine.local(length))
        fill(routine, form.memory, length, given.__getitem__)
        operator = _Krawczyk(routine, dot, form.after(size * 2 + parameters), size, stride)
        operator.precondition()
        with routine.count(size) as i:
            residual = intersection(operator.residual(i, parameters, form.after(size * 2)), operator.row(i)[stride - 1])
            image = operator.image(i, form[i].lower, residual, form.after(size))
            out[i], out[size + i] = image.lower, image.upper
    return program.compiled_entry("krawczyk")


@cache
def _compiled() -> MachineCode:
    program = Program()
    dot = _dot_routine(program)
    with program.routine("contract", Callee, Callee, Vectors, *[Index] * 4, *[Vectors] * 3) as routine:
        _Newton(routine, dot).contract()
    return program.compile()


class _Krawczyk:
    """K = m - C g(m, P) - (C g_z(Z, P) - I) (Z - m) holds every root in Z, for any point m of Z and any matrix C.

    If K lies in the interior of Z, each p has exactly one root there. A row of the table is g(m, p0), g_z and g_p.
    """

    def __init__(self, routine: Routine, dot: Routine, table: Intervals, size: Index, stride: Index):
        self.routine, self._dot_routine, self.table, self.size, self.stride = routine, dot, table, size, stride
        self._work, *rest = arrays(routine, size * size * 2, size * 2, size * stride * 2)
        self._inverse, self._scaled = map(Intervals, rest)

    def dot(
        self, count: Index, left: Intervals, right: Intervals, stride: Position = 1, start: Interval | None = None
    ) -> Interval:
        out = Intervals(self.routine.local(2))
        out[0] = Interval.lift(0.0) if start is None else start
        self.routine.call(self._dot_routine, count, left.memory, right.memory, stride, out.memory)
        return out[0]

    def fill(self, target: Intervals, count: Index, entry: Callable[[Index], Interval]) -> None:
        with self.routine.count(count) as index:
            target[index] = entry(index)

    def precondition(self) -> None:
        """Multiply the table by C, the inverse of the midpoint of g_z."""
        routine, size, stride = self.routine, self.size, self.stride
        width = size * 2

        def row(index: Index) -> Vectors:
            return self._work.after(index * width)

        with routine.count(size) as i, routine.count(size) as j:
            row(i)[j] = self.table[i * stride + j + 1].midpoint
            row(i)[size + j] = select(same(i.as_scalar(), j.as_scalar()), 1.0, 0.0)
        invert(routine, self._work, size)
        with routine.count(size) as i:
            self.fill(self._inverse, size, lambda j: Interval.lift(finite(row(i)[size + j])))
            self.fill(self.row(i), stride, lambda j: self.dot(size, self._inverse, self.table.after(j), stride))

    def row(self, i: Index) -> Intervals:
        """Of the preconditioned table."""
        return self._scaled.after(i * self.stride)

    def residual(self, i: Index, parameters: Index, offsets: Intervals) -> Interval:
        """Entry i of C g(m, P) in mean value form, with `offsets` P - p0."""
        return self.dot(parameters, self.row(i).after(self.size + 1), offsets, 1, self.row(i)[0])

    def image(self, i: Index, centre: Scalar, residual: Interval, offsets: Intervals) -> Interval:
        """Entry i of K, with `offsets` Z - m. This leaves C g_z - I in the row."""
        slopes = self.row(i).after(1)
        slopes[i] -= 1.0
        image: Interval = centre - self.dot(self.size, slopes, offsets, 1, residual)
        return image


class _Newton(_Krawczyk):
    def __init__(self, routine: Routine, dot: Routine):
        self.values, self.linearise, self.context, size, self.count, parameters, self.square, box, offsets, answer = (
            routine.parameters
        )
        self.parameters, stride = parameters, size + parameters + 1
        self.box, self.offsets, self.answer = Intervals(box), Intervals(offsets), answer
        self.found = Contraction.of(answer, size)
        counts = self.count, size * parameters, parameters, size, size
        self.centre, self.widths, *rest = arrays(
            routine, size + self.count * stride * 2, size, *(count * 2 for count in counts)
        )
        self.ranges, self.slopes, self.drift, self.linear, self.away = map(Intervals, rest)
        super().__init__(routine, dot, Intervals(self.centre.after(size)), size, stride)
        self.empty, self.regular, self.proved, self.invertible, self.going = (Cell(routine) for _ in range(5))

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
                self.precondition()
                self._split_off_linear_part()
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
        """A Newton step from a face: a residual r there has no zero within |r| over its steepest slope."""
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

    def _split_off_linear_part(self) -> None:
        """The slopes of the root in p are about -C g_p. Any finite slopes would be valid."""
        with self.routine.count(self.size) as i:
            in_p, slopes = self.row(i).after(self.size + 1), self.slopes.after(i * self.parameters)
            self.fill(slopes, self.parameters, lambda k: Interval.lift(finite(-in_p[k].midpoint)))
            self.linear[i] = self.dot(self.parameters, slopes, self.offsets)
            self.found.remainders[i] = self.away[i] - self.linear[i]

    def _sweep(self, first: Condition) -> None:
        routine, size, parameters, remainders = self.routine, self.size, self.parameters, self.found.remainders
        inside = Cell(routine, 1.0)
        self.regular.value = 1.0
        self.invertible.change(first, 1.0)
        with routine.count(size) as i:
            row, centre = self.row(i), self.centre[i]
            in_z, in_p = row.after(1), row.after(size + 1)
            self.fill(self.drift, parameters, lambda k: self.dot(size, in_z, self.slopes.after(k), parameters, in_p[k]))
            diagonal = in_z[i]
            image = self.image(i, centre, self.residual(i, parameters, self.offsets), self.away)
            box = self.box[i]
            inside.change(negation(both(less(box.lower, image.lower), less(image.upper, box.upper))), 0.0)
            spill = routine.total(size, 0, lambda j: abs(in_z[j]).upper * self.widths[j])
            dominant = both(less(spill, _DOMINANT * self.widths[i]), is_finite(row[0].width))
            self.invertible.change(both(first, negation(dominant)), 0.0)
            enough = _CONTRACTING * self.widths[i] + 1e-12 * abs(centre)
            self.regular.change(negation(less_equal(spill, enough)), 0.0)

            in_z[i] = Interval.lift(0.0)
            residual = self.dot(parameters, self.drift, self.offsets, 1, row[0])
            rest = self.dot(size, in_z, remainders, 1, residual)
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
