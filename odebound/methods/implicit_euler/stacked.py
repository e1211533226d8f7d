"""The convex programs of the whole stack of steps (Cao and Khan, equations 18 and 19).

The unknowns are the states at all mesh points, and in equation 19 the variables too. A step's residual reads the states
at its end and at the one or two points before, so the programs are chains. Zeros stand before the initial states.
"""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.mccormick import McCormick, Side
from odebound.engines.interface import Array
from odebound.engines.native.memory import Intervals
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine, Table, Vectors
from odebound.graph.node import Node
from odebound.graph.scalar import Scalar
from odebound.methods.implicit_euler.cutting import solver
from odebound.methods.implicit_euler.mesh import Grid, Step
from odebound.methods.implicit_euler.relaxations import Expressions, sums
from odebound.methods.roots.programs import Planes
from odebound.models.ode import ODE
from odebound.solvers.convex.cuts import as_rows, loosened

_NUMBERS_AT_ONCE = 2**21  # in the ranges of one batch of programs
_OF_RELAXATIONS, _OF_BOUNDS = 1e-9, 1e-6  # accuracies, as parts of the ranges


class StackedPrograms:
    """Intervals are those of a `BoundSweep`, and must be finite."""

    def __init__(self, model: ODE, grid: Grid, truncation: bool):
        self._model, self._grid, self._truncation = model, grid, truncation
        self._size, self._count = len(model.states), len(model.variables)
        self._window = self._size * (3 if grid.scheme == "bdf2" else 2)
        self._expressions, program = Expressions(model, self._count), Program()
        with program.routine("cuts", Table, Index, *[Vectors] * 4) as routine:
            self._oracle(routine)
        self._code = program.compile()

    def planes(self, lower: Array, upper: Array, points: Array, intervals: Array) -> Planes:
        """Equation 18, at the last mesh point of the intervals: planes [side, state, ..., point]."""
        shape = 2, self._size, points.shape[1]
        sides, states, boxes = np.indices(shape).reshape(3, -1)
        goals = np.full_like(boxes, len(intervals) - 1), states, sides, boxes
        values, errors, slopes, empty = self._solved(lower, upper, points, intervals, goals)
        slopes = np.moveaxis(slopes.reshape(self._count, *shape), 0, 2)
        return Planes(values.reshape(shape), slopes, errors.reshape(shape), empty.reshape(-1, shape[2]).max(axis=0))

    def ends(self, intervals: Array, rows: Array, states: Array, sides: Array) -> Array:
        """Equation 19 on the model's box, for these mesh points, states and sides. NaN if there is no iterate."""
        values, _, _, empty = self._solved(*self._model.box, None, intervals, (rows, states, sides, 0 * rows))
        return np.where(empty, np.nan, np.where(sides, -values, values))

    def _solved(
        self, lower: Array, upper: Array, points: Array | None, intervals: Array, goals: Sequence[Array]
    ) -> list[Array]:
        """For each goal: a bound, its error, its slopes, and whether nothing is feasible."""
        size, count, before, boxes = self._size, self._count, self._window - self._size, intervals.shape[-1]
        chain = intervals[:, 0].reshape(-1, 2, boxes)
        ends = np.concatenate([np.zeros((before, 2, boxes)), chain, np.stack([lower, upper], axis=1)])
        centres = 0.5 * ends[:, 0] + 0.5 * ends[:, 1]
        radii = np.maximum(ends[:, 1] - centres, centres - ends[:, 0]) * (1 + 4 * EPSILON)
        if points is not None:
            centres[len(ends) - count :], radii[len(ends) - count :] = points, 1.0
        context = intervals[:, 1] if self._truncation else np.zeros((1, boxes))
        given = [x.reshape(-1, boxes) for x in (ends, np.stack([centres, radii], axis=1), context)]
        rows, states, sides, owners = goals
        columns, signs, batch = before + rows * size + states, 1.0 - 2.0 * sides, max(_NUMBERS_AT_ONCE // len(ends), 16)
        shape = len(intervals), size, self._window, count, count if points is None else 0
        fixed = self._code.address("cuts"), self._grid.table, *shape, len(given[2])
        aims = np.stack(np.broadcast_arrays(columns, signs, _OF_BOUNDS if points is None else _OF_RELAXATIONS))
        parts = [
            solver()(*fixed, *(x[:, owners[part]] for x in given), aims[:, part], 2 + count)[0]
            for part in (slice(k, k + batch) for k in range(0, len(rows), batch))
        ]
        answers, centre, radius = np.concatenate(parts, axis=1), centres[columns, owners], radii[columns, owners]
        rounding = 8 * EPSILON * (abs(centre) + radius * abs(answers[0]))
        values = signs * centre + radius * answers[0] - rounding
        return [values, radius * answers[1] + 2 * rounding, radius * answers[2:], answers[0] > 1]

    def _oracle(self, routine: Routine) -> None:
        table, links, ends, errors, point, rows = routine.parameters
        model, size, window, expressions = self._model, self._size, self._window, self._expressions
        shared, length = (links - 1) * size + window, window + self._count
        routine.alias([end for x in expressions.box for end in (x.lower, x.upper)], ends.after(shared * 2))
        routine.alias(expressions.point, point.after(shared))

        def read(link: Index | int) -> tuple[list[Interval], list[McCormick]]:
            ranges, unit = Intervals(ends).after(link * size).read(window), np.eye(window).tolist()
            seeds = [Side(x, tuple(row)) for x, row in zip(point.read(window, link * size), unit, strict=True)]
            return ranges, [McCormick.of(x, seed, seed) for x, seed in zip(ranges, seeds, strict=True)]

        def write(link: Index | int, ranges: list[Interval], terms: list[list[Side]]) -> None:
            """Each term is loosened, since their sum may cancel."""
            cuts = [Side(0.0)] * (2 * size)
            for term in terms:
                cuts = sums(cuts, [loosened(side, [*ranges, *expressions.box], 0.0) for side in term])
            rows.write(as_rows(cuts, length), link * (2 * size * (1 + length)))

        def relaxed(outputs: Sequence[Node], states: Sequence[McCormick], when: Sequence[Scalar]) -> list[Side]:
            noises = expressions.noises(outputs, [x.interval for x in states], when)
            sides = expressions.sides(outputs, states, when, window)
            return [Side(x.value - noise, x.slopes) for x, noise in zip(sides, noises, strict=True)]

        ranges, states = read(0)
        initial = relaxed([-x for x in model.initial], [], (model.span[0], model.span[0], 0.0, None))
        write(0, ranges, [_linear(states[-size:], 1.0), initial])
        with routine.count(links, 1) as link:
            step, (ranges, states) = Step.read(table, link - 1, model), read(link)
            last, clock = states[-2 * size : -size], step.clock.lower
            when = step.end.lower, clock, step.implicit.lower, step.levels
            terms = [relaxed(expressions.residuals, states[-size:], when), _linear(last, -1.0)]
            if self._grid.scheme == "bdf2":
                terms += [_linear(last, -step.memory.lower), _linear(states[:size], step.memory.lower)]
            elif self._grid.scheme == "trapezoid":
                when = step.start.lower, clock, step.explicit.lower, step.levels
                terms.append(relaxed([-move for move in expressions.moves], last, when))
            if self._truncation:
                own = Intervals(errors).after(link * size).read(size)
                terms.append([Side(-x.upper) for x in own] + [Side(x.lower) for x in own])
            write(link, ranges, terms)


def _linear(states: Sequence[McCormick], factor: Scalar) -> list[Side]:
    """The sides of a multiple of the unknowns themselves."""
    return [x.under.scaled(sign * factor) for sign in (1.0, -1.0) for x in states]
