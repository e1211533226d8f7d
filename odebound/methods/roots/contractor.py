"""Shrink boxes of the unknowns and the variables around all roots, rigorously.

Interval Newton steps alternate with the bound tightening of Cao and Khan's section 5. Its programs here take the
planes through the corners of the box with the extreme slopes (Araya, Trombettoni and Neveu, 2012), since those can
be rounded outward.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.engines.native.memory import Cell, Intervals, callee, same
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Input, Output, Routine, Vectors
from odebound.graph.node import Node, variable
from odebound.graph.scalar import both, either, is_finite, less, negation, select
from odebound.methods.roots.linearisation import linearised, range_of
from odebound.models.implicit import Implicit
from odebound.solvers.convex.cutting_planes import CuttingPlanes
from odebound.solvers.convex.program import ConvexProgram
from odebound.solvers.interval_newton import centre_of, contracted, overlap


class Contracted(NamedTuple):
    """The last axis counts the boxes. Their rows are the unknowns and then the variables."""

    lower: Array
    upper: Array
    empty: Array
    regular: Array  # splitting the unknowns would gain little
    proved: Array  # the given box holds exactly one root for each value of the variables; needs `rounds=0`
    invertible: Array  # on the given box, the slopes in the unknowns are never singular; needs `rounds=0`
    excess: Array  # [unknown, box]: the width of the remainder, which limits the overestimation
    slopes: Array  # [unknown, variable, box]


class Contractor:
    """With an `observed` expression, its value is a further unknown, after the model's."""

    def __init__(self, model: Implicit, observed: Node | None = None):
        self._observed, value = observed, variable("observed")
        self._unknowns = (*model.states, *([] if observed is None else [value]))
        self._inputs = (*self._unknowns, *model.variable_nodes)
        self._equations = (*model.equations, *([] if observed is None else [value - observed]))
        self._rows = (*self._equations, *model.inequalities)
        self.size, self.splittable, self._count = len(self._unknowns), len(model.states), len(self._inputs)
        program = Program()
        with program.routine("values", Vectors, Vectors, Vectors) as routine:
            self._values(*map(Intervals, routine.parameters[1:]))
        with program.routine("linearise", Vectors, Vectors, Vectors) as routine:
            self._linearise(*routine.parameters[1:])
        with program.routine("corners", Vectors, Vectors, Vectors) as routine:
            self._corners(routine)
        with program.entry("run", Index, Input, Output) as routine:
            self._run(routine)
        self._entry = program.compiled_entry("run")

    def __call__(self, lower: Array, upper: Array, rounds: int = 1) -> Contracted:
        """`rounds` of linear programs come between the Newton steps."""
        size, count = self.size, self._count
        ends = np.stack([lower, upper], axis=1).reshape(2 * count, lower.shape[1])
        (rows,) = self._entry(rounds, ends, 2 * count + 4 + size * (1 + count - size))
        ends, flags, excess, slopes = np.split(rows, np.cumsum([2 * count, 4, size]))
        empty, regular, proved, invertible = flags > 0
        slopes = slopes.reshape(size, count - size, lower.shape[1])
        return Contracted(ends[0::2], ends[1::2], empty, regular, proved, invertible, excess, slopes)

    def _given(self, box: Sequence[Interval]) -> dict[Node, Interval]:
        return dict(zip(self._inputs, box, strict=True))

    def _values(self, box: Intervals, out: Intervals) -> None:
        """An inequality is an equation with a slack in [0, inf]. What is defined nowhere has no root."""
        given = self._given(box.read(self._count))
        for index, row in enumerate(self._rows):
            value, _, nowhere = range_of(row, given)
            value = value if index < len(self._equations) else Interval.of(value.lower, np.inf)
            out[index] = select(nowhere, Interval.lift(1.0), value)

    def _linearise(self, memory: Vectors, out: Vectors) -> None:
        box = Intervals(memory).read(self._count)
        centre = [centre_of(x) for x in box]
        table = linearised(self._rows, self._inputs, self._given(box), self._given([*map(Interval.lift, centre)]))
        out.write(centre[: self.size])
        Intervals(out.after(self.size)).write(x for row in table for x in row)

    def _corners(self, routine: Routine) -> None:
        """The cuts from the corner that is nearest to a point. The context is the box, and then its linearisation."""
        context, point, rows = routine.parameters
        count, stride = self._count, self._count + 1
        box, table = Intervals(context), Intervals(context.after(2 * count + self.size))
        corner, values = Intervals(routine.local(2 * count)), Intervals(routine.local(2 * len(self._rows)))
        with routine.count(count) as k:
            corner[k] = Interval.lift(select(less(box[k].midpoint, point[k]), box[k].upper, box[k].lower))
        routine.call(callee(routine, "values"), context, corner.memory, values.memory)
        with routine.count(len(self._rows)) as j, routine.count(2) as side:
            negated, slopes = same(side.as_scalar(), 1.0), table.after(j * stride + 1)
            row, height = rows.after((j * 2 + side) * stride), Intervals(routine.local(2))
            height[0] = select(negated, -values[j], values[j])
            with routine.count(count) as k:
                slope, end = select(negated, -slopes[k], slopes[k]), corner[k]
                row[k + 1] = chosen = select(less(box[k].lower, end.lower), slope.upper, slope.lower)
                height[0] += Interval.lift(chosen) * (point[k] - end)
            row[0] = select(is_finite(table[j * stride].width), height[0].lower, np.nan)

    def _run(self, routine: Routine) -> None:
        rounds, inputs, outputs = routine.parameters
        size, count, rows = self.size, self._count, len(self._rows)
        context = routine.local(2 * count + size + 2 * rows * (count + 1))
        context.write(inputs.read(2 * count))
        box, offsets, empty = Intervals(context), Intervals(routine.local(2 * (count - size))), Cell(routine)
        programs = ConvexProgram("corners", count, 2 * rows, 0, CuttingPlanes)
        with routine.count(rounds + 1) as turn:
            if self._observed is not None:
                box[size - 1], apart = overlap(box[size - 1], range_of(self._observed, self._given(box.read(count)))[0])
                empty.change(apart, 1.0)
            offsets.write(x - centre_of(x) for x in box.after(size).read(count - size))
            found = contracted(context, box, offsets, (size, rows, count - size), len(self._equations) == size)
            empty.change(found.empty, 1.0)
            excess = [x.width for x in found.remainders.read(size)]
            slopes = found.slopes.read(size * (count - size))
            flags = empty.value, found.regular, found.proved, found.invertible
            outputs.write([*context.read(2 * count), *flags, *excess, *slopes])
            routine.go_on_while_any(both(negation(empty.true), less(turn.as_scalar(), rounds.as_scalar())))
            routine.call(callee(routine, "linearise"), context, context, context.after(2 * count))
            with routine.count(count) as target, routine.count(2) as flip:
                routine.poll()
                answer = programs.minimise(context, box, target, flip)
                end, upper = answer.plane.value, same(flip.as_scalar(), 1.0)
                half = select(upper, Interval.of(-np.inf, -end), Interval.of(end, np.inf))
                box[target], apart = overlap(box[target], half)
                empty.change(either(apart, answer.empty), 1.0)
