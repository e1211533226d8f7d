"""Linear programs whose rows each read one window of a chain of unknowns, and some that all windows share.

Mehrotra's (1992) interior point method then solves a banded system with a border, so an iteration costs in proportion
to the length of the chain. Unknowns lie in [-1, 1], and rows read `constant + slopes @ unknowns <= 0`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, arrays, fill
from odebound.engines.native.routine import Index, Position, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, both, less, maximum, minimum, select

_TO_BOUNDARY = 0.995  # of the way that a step could go
_SOFTNESS = 1e-10  # the reciprocal of a row's greatest weight; two rows that state an equation would have no limit


class Shape(NamedTuple):
    """Each link adds `size` unknowns, and has twice as many rows. Of the `shared` columns, the first are `free`."""

    links: Index
    size: Index
    window: Index
    shared: Index
    free: Index


class Chain:
    """Writes that method. The first constraints are the faces of the box; then come layers of rows."""

    def __init__(self, routine: Routine, shape: Shape, most_layers: Index):
        self.routine, self.shape, self.stride = routine, shape, 1 + shape.window + shape.shared
        self.length = (shape.links - 1) * shape.size + shape.window  # of the chain
        self.unknowns, self.columns = self.length + shape.free, self.length + shape.shared
        self.layer, self.layers = shape.links * shape.size * 2, most_layers  # the caller lowers the latter
        self.rows = routine.local(self.layer * most_layers * self.stride)
        self.point, self.cost, self.reduced, self._move = arrays(routine, *[self.columns] * 4)
        self._slacks, self.duals, self._residuals, self._weights, self._aims, self._slack_moves, self._dual_moves = (
            arrays(routine, *[self._count] * 7)
        )
        self._band, self._border = arrays(routine, self.length * shape.window, shape.free * self.unknowns)
        fill(routine, self.duals, self._count, lambda _: 0.0)
        self.violation, self._largest = Cell(routine), Cell(routine)

    @property
    def _count(self) -> Index:
        return self.unknowns * 2 + self.layer * self.layers

    def constraint(self, row: Index) -> Index:
        return self.unknowns * 2 + row

    @contextmanager
    def _each_row(self) -> Iterator[tuple[Index, Vectors, Index]]:
        """Its constraint, its slopes, and where its window starts."""
        routine, (links, size, *_) = self.routine, self.shape
        with routine.count(links) as link, routine.count(self.layers) as layer, routine.count(size * 2) as k:
            row = self.layer * layer + link * size * 2 + k
            yield self.constraint(row), self.rows.after(row * self.stride + 1), link * size

    def _multiply(self, vector: Vectors, result: Vectors, constants: bool) -> None:
        routine, window, shared = self.routine, self.shape.window, vector.after(self.length)
        with routine.count(self.unknowns) as j:
            result.write([vector[j] - float(constants), -vector[j] - float(constants)], j * 2)
        with self._each_row() as (k, slopes, start):
            total = routine.total(window, 0, lambda j: slopes[j] * vector[start + j])
            total += routine.total(self.shape.free, 0, lambda j: slopes[window + j] * shared[j])
            result[k] = total + slopes[-1] if constants else total

    def _gradient(self, weight: Callable[[Index], Scalar], result: Vectors, shared: Index) -> None:
        """Of the cost plus the weighted rows, without the faces."""
        routine, window, tail = self.routine, self.shape.window, result.after(self.length)
        fill(routine, result, self.columns, self.cost.__getitem__)
        with self._each_row() as (k, slopes, start):
            routine.emit(factor := weight(k))
            fill(routine, result.after(start), window, lambda j: result[start + j] + factor * slopes[j])
            fill(routine, tail, shared, lambda j: tail[j] + factor * slopes[window + j])

    def start(self, room: Scalar) -> None:
        """From the last solution, with no slack or multiplier under `room`."""
        self.routine.emit(room)
        self._multiply(self.point, self._residuals, constants=True)
        with self.routine.count(self._count) as k:
            self._slacks[k], self.duals[k] = maximum(-self._residuals[k], room), maximum(self.duals[k], room)

    def assess(self) -> tuple[Scalar, Scalar]:
        """A lower bound of the least cost, and the sum of the multipliers. Sets `violation` and `reduced`.

        The bound holds for any multipliers (Neumaier and Shcherbina, 2004). No row has a norm above one, so their
        sum bounds the rounding. The entries of `reduced` for columns that are not free are the bound's slopes.
        """
        routine, duals, rows = self.routine, self.duals.after(self.unknowns * 2), self.layer * self.layers
        self._multiply(self.point, self._residuals, constants=True)
        self.violation.value = 0.0
        with routine.count(self._count) as k:
            self.violation.value = maximum(self.violation.value, self._residuals[k])
        self._gradient(self.duals.__getitem__, self.reduced, self.shape.shared)
        least = routine.total(rows, 0, lambda k: duals[k] * self.rows[k * self.stride])
        least -= routine.total(self.unknowns, 0, lambda j: abs(self.reduced[j]))
        weight = 1 + routine.total(rows, 0, duals.__getitem__)
        return least - self.rounding(weight), weight

    def rounding(self, weight: Scalar) -> Scalar:
        return EPSILON * (self._count + self.stride).as_scalar() * weight

    def improve(self, going: Condition) -> None:
        """One step, after `assess`."""
        routine, slacks, duals, count = self.routine, self._slacks, self.duals, self._count
        with routine.count(count) as k:
            self._weights[k], self._aims[k] = duals[k] / (slacks[k] + _SOFTNESS * duals[k]), 0.0
        self._assemble()
        self._factorise()
        gap = routine.total(count, 0, lambda k: slacks[k] * duals[k])
        with routine.count(2) as corrector:
            self._direct()
            primal, dual = self._reach(slacks, self._slack_moves), self._reach(duals, self._dual_moves)

            def moved(k: Index) -> tuple[Scalar, Scalar]:
                return slacks[k] + primal * self._slack_moves[k], duals[k] + dual * self._dual_moves[k]

            with routine.when(corrector.equals(0)):
                centring = (routine.total(count, 0, lambda k: moved(k)[0] * moved(k)[1]) / gap) ** 3
                routine.emit(aim := centring * gap / count.as_scalar())
                fill(routine, self._aims, count, lambda k: aim - self._slack_moves[k] * self._dual_moves[k])
            with routine.when(corrector.equals(1)):
                routine.emit(sound := both(going, less(0, primal * dual)))
                with routine.count(count) as k:
                    slacks[k], duals[k] = (
                        select(sound, x, old[k]) for x, old in zip(moved(k), (slacks, duals), strict=True)
                    )
                with routine.count(self.unknowns) as j:
                    self.point[j] = select(sound, self.point[j] + primal * self._move[j], self.point[j])

    def _reach(self, values: Vectors, moves: Vectors) -> Scalar:
        self._largest.value = _TO_BOUNDARY
        with self.routine.count(self._count) as k:
            self._largest.value = maximum(self._largest.value, -moves[k] / values[k])
        self.routine.emit(part := minimum(_TO_BOUNDARY / self._largest.value, 1.0))
        return part

    def _direct(self) -> None:
        """Newton's direction, towards products of slacks and multipliers that equal the aims."""
        routine, duals, weights, moves, move = self.routine, self.duals, self._weights, self._dual_moves, self._move
        fill(routine, moves, self._count, lambda k: weights[k] * (self._residuals[k] + self._aims[k] / duals[k]))
        self._gradient(lambda k: duals[k] + moves[k], move, self.shape.free)
        with routine.count(self.unknowns) as j:
            move[j] = (duals[j * 2 + 1] + moves[j * 2 + 1]) - (duals[j * 2] + moves[j * 2]) - move[j]
        self._solve(move)
        self._multiply(move, self._slack_moves, constants=False)
        with routine.count(self._count) as k:
            moves[k] = change = moves[k] + weights[k] * self._slack_moves[k]
            self._slack_moves[k] = (self._aims[k] - self._slacks[k] * change) / duals[k] - self._slacks[k]

    def _in_band(self, row: Index) -> Vectors:
        """A row of the lower triangle, by column; as is the next."""
        return self._band.after((row + 1) * (self.shape.window - 1))

    def _in_border(self, shared: Index) -> Vectors:
        return self._border.after(shared * self.unknowns)

    def _each_line(self, write: Callable[[Index, Vectors, Position], None], backward: bool = False) -> None:
        """Write code for each row of that triangle, given its number, its entries and its first column."""
        for in_band in (not backward, backward):
            count = self.length if in_band else self.shape.free
            with self.routine.count(count) as turn:
                k = count - 1 - turn if backward else turn
                if in_band:
                    write(k, self._in_band(k), (k + 1 - self.shape.window).at_least(0))
                else:
                    write(self.length + k, self._in_border(k), 0)

    def _assemble(self) -> None:
        """The sum over the constraints of weight * slopes * slopes."""
        routine, window, weights = self.routine, self.shape.window, self._weights

        def begin(row: Index, line: Vectors, first: Position) -> None:
            with routine.count(row, first) as column:
                line[column] = 0.0
            line[row] = weights[row * 2] + weights[row * 2 + 1]

        def add(line: Vectors, factor: Scalar, slopes: Vectors, count: Index) -> None:
            routine.emit(factor)
            fill(routine, line, count, lambda j: line[j] + factor * slopes[j])

        self._each_line(begin)
        with self._each_row() as (k, slopes, start):
            with routine.count(window) as i:
                add(self._in_band(start + i).after(start), weights[k] * slopes[i], slopes, i + 1)
            with routine.count(self.shape.free) as i:
                line, factor = self._in_border(i), weights[k] * slopes[window + i]
                add(line.after(start), factor, slopes, window)
                add(line.after(self.length), factor, slopes.after(window), i + 1)

    def _factorise(self) -> None:
        """By Cholesky's method. The diagonal holds reciprocals, and a pivot that cancels is kept above its rounding."""
        routine = self.routine

        def eliminate(line: Vectors, column: Index, other: Vectors, first: Position) -> None:
            line[column] = (line[column] - routine.total(column, first, lambda j: line[j] * other[j])) * other[column]

        def reduce(row: Index, line: Vectors, first: Position) -> None:
            with routine.count(row.at_most(self.length), first) as column:
                eliminate(line, column, self._in_band(column), (column + 1 - self.shape.window).at_least(first))
            with routine.count(row - self.length) as shared:
                eliminate(line, self.length + shared, self._in_border(shared), 0)
            pivot = line[row] - routine.total(row, first, lambda j: line[j] ** 2)
            line[row] = 1 / np.sqrt(maximum(pivot, 16 * EPSILON * line[row]))

        self._each_line(reduce)

    def _solve(self, right: Vectors) -> None:
        def forward(row: Index, line: Vectors, first: Position) -> None:
            right[row] = (right[row] - self.routine.total(row, first, lambda j: line[j] * right[j])) * line[row]

        def backward(row: Index, line: Vectors, first: Position) -> None:
            right[row] = value = right[row] * line[row]
            with self.routine.count(row, first) as column:
                right[column] = right[column] - value * line[column]

        self._each_line(forward)
        self._each_line(backward, backward=True)
