"""Relaxations at every mesh point, by a forward sweep of convex programs (Cao and Khan, equation 18).

Each step is an implicit function of the one before, so their theorem 3.6 composes them. With one state, that is the
optimum of the whole stack. With more, each step sees the last one's feasible set through its hull, which is cheaper
and looser than `stacked.py`.

Slopes are taken in the variables, and then in one more direction that carries the solvers' error along.
"""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.mccormick import McCormick, Side
from odebound.engines.interface import Array
from odebound.engines.native.memory import Cell, Intervals, fill
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Routine, Table, Vectors
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import Scalar
from odebound.methods.implicit_euler.mesh import Grid, Step
from odebound.methods.roots.programs import Planes
from odebound.models.ode import ODE
from odebound.solvers.convex.cuts import as_rows, loosened, rounding
from odebound.solvers.convex.program import ConvexProgram, fastest_solver


class Expressions:
    """A model's expressions, relaxed at a `point` of a `box`, and `when`: at a time, a clock, a weight and levels.

    Sides are kept as convex ones: those of the expressions, and then those of their negatives.
    """

    def __init__(self, model: ODE, directions: int):
        self._phases, self._directions, self._weight = model.phases, directions, variable("weight")
        self.box = [Interval.of(*variables("end", 2)) for _ in model.variables]
        self.point = variables("point", len(model.variables))
        self.moves = [self._weight * rate for rate in model.phases.rates]
        self.residuals = [x - move for x, move in zip(model.states, self.moves, strict=True)]

    def sides(
        self, outputs: Sequence[Node], states: Sequence[McCormick], when: Sequence[Scalar], shift: int = 0
    ) -> list[Side]:
        """The variables' slopes come after `shift` others."""
        unit = np.eye(shift + len(self.box))[shift:, : shift + self._directions].tolist()
        seeds = [Side(x, tuple(row)) for x, row in zip(self.point, unit, strict=True)]
        box = [McCormick.of(ends, seed, seed) for ends, seed in zip(self.box, seeds, strict=True)]
        lift, (time, clock, weight, levels) = McCormick(0.0, 0.0, 0.0).lift, when
        given = self._phases.bindings(time, clock, box, states, lift, levels=levels) | {self._weight: lift(weight)}
        found = evaluate(outputs, given, lift)
        return [x.under for x in found] + [x.over.scaled(-1.0) for x in found]

    def noises(self, outputs: Sequence[Node], ranges: Sequence[Interval], when: Sequence[Scalar]) -> list[Scalar]:
        """The rounding of each side."""
        given = self._phases.bindings(when[0], when[1], self.box, ranges, Interval.lift, levels=when[3])
        return rounding(outputs, given | {self._weight: Interval.lift(when[2])}) * 2


class RelaxationSweep:
    def __init__(self, model: ODE, grid: Grid, truncation: bool, directions: int):
        self._model, self._grid, self._truncation = model, grid, truncation
        self._size, self._count, self._directions = len(model.states), len(model.variables), directions
        self._length, self._expressions = directions + 2, Expressions(model, directions)
        self._program = Program()
        with self._program.entry("run", Index, Table, Indices, Input, Input, Output, Output) as routine:
            self._run(routine)
        self._entry = self._program.compiled_entry("run")

    def __call__(self, lower: Array, upper: Array, points: Array, intervals: Array, wanted: Array) -> Planes:
        """Planes [side, wanted mesh point, state, ..., point], from the intervals of a `BoundSweep`."""
        count, size, length = points.shape[1], self._size, self._length
        slots = np.full(wanted[-1] + 1, len(wanted))
        slots[wanted] = np.arange(len(wanted))
        inputs = np.concatenate([np.stack([lower, upper], axis=1).reshape(2 * self._count, count), points])
        table, total = intervals.reshape(-1, count), (len(wanted) + 1) * 2 * size * length
        rows, (empty,) = self._entry(wanted[-1], self._grid.table, slots, inputs, table, total, 1)
        sides = np.moveaxis(rows.reshape(-1, 2, size, length, count)[:-1], 1, 0)
        return Planes(sides[..., 0, :], sides[..., 1:-1, :], sides[..., -1, :], empty > 0)

    def _read(self, memory: Vectors) -> list[Side]:
        rows = (memory.read(self._length, k * self._length) for k in range(2 * self._size))
        return [Side(value, tuple(slopes)) for value, *slopes in rows]

    def _write(self, memory: Vectors, sides: Sequence[Side]) -> None:
        memory.write(as_rows(sides, self._length - 1))

    def _relaxed(self, ranges: Sequence[Interval], sides: Sequence[Side]) -> list[McCormick]:
        return [McCormick.of(x, sides[i], sides[self._size + i].scaled(-1.0)) for i, x in enumerate(ranges)]

    def _run(self, routine: Routine) -> None:
        steps, table, slots, inputs, intervals, outputs, ending = routine.parameters
        model, size, total = self._model, self._size, 2 * self._size * self._length
        expressions = self._expressions
        routine.alias([*(end for x in expressions.box for end in (x.lower, x.upper)), *expressions.point], inputs)
        states, increments, empty = routine.local(total), routine.local(total), Cell(routine)
        self._write(states, expressions.sides(model.initial, [], (model.span[0], model.span[0], 0.0, None)))
        fill(routine, increments, total, lambda _: 0.0)
        fill(routine, outputs.after(slots[0] * total), total, states.__getitem__)
        with routine.count(steps) as index:
            routine.poll()
            stride = size * (3 if self._truncation else 1)
            step, before = Step.read(table, index, model), Intervals(intervals).after(index * stride)
            ranges, start, extra = before.after(stride).read(size), self._read(states), [Side(0.0)] * (2 * size)
            if self._truncation:
                errors = before.after(stride + size).read(size)
                extra = [Side(x.lower) for x in errors] + [Side(-x.upper) for x in errors]
            if self._grid.scheme == "bdf2":
                extra = sums(extra, [x.scaled(step.memory.lower) for x in self._read(increments)])
            elif self._grid.scheme == "trapezoid":
                moved = [x + move for x, move in zip(model.states, expressions.moves, strict=True)]
                when = step.start.lower, step.clock.lower, step.explicit.lower, step.levels
                start = expressions.sides(moved, self._relaxed(before.read(size), start), when)
            when = step.end.lower, step.clock.lower, step.implicit.lower, step.levels
            self._solve(states, ranges, sums(start, extra), when, empty)
            if self._grid.scheme == "bdf2":
                moves = expressions.sides(expressions.moves, self._relaxed(ranges, self._read(states)), when)
                self._write(increments, sums(extra, moves))
            fill(routine, outputs.after(slots[index + 1] * total), total, states.__getitem__)
        ending[0] = empty.value

    def _solve(
        self, states: Vectors, ranges: list[Interval], start: list[Side], when: Sequence[Scalar], empty: Cell
    ) -> None:
        """The programs of x - weight * f(x) = start."""
        routine, expressions, size = states.routine, self._expressions, self._size
        point = variables("x", size)
        seeds = [Side(x, tuple(row)) for x, row in zip(point, np.eye(size).tolist(), strict=True)]
        unknowns = [McCormick.of(ends, seed, seed) for ends, seed in zip(ranges, seeds, strict=True)]
        sides, noises = (
            expressions.sides(expressions.residuals, unknowns, when, size),
            expressions.noises(expressions.residuals, ranges, when),
        )
        opposite = [*start[size:], *start[:size]]
        cuts = [
            loosened(side, ranges, noise + 16 * EPSILON * abs(other.value)).plus(
                Side(other.value, (0.0,) * size + other.slopes)
            )
            for side, other, noise in zip(sides, opposite, noises, strict=True)
        ]
        problem = ConvexProgram.of(self._program, "cuts", point, cuts, self._directions + 1, fastest_solver(size))
        context, box = problem.context(routine), Intervals(routine.local(2 * size))
        box.write(ranges)
        with routine.count(2) as flip, routine.count(size) as target:
            answer = problem.minimise(context, box, target, flip)
            *slopes, error = answer.plane.slopes
            states.write([answer.plane.value, *slopes, error + answer.error], (flip * size + target) * self._length)
            empty.change(answer.empty, 1.0)


def sums(first: Sequence[Side], second: Sequence[Side]) -> list[Side]:
    return [a.plus(b) for a, b in zip(first, second, strict=True)]
