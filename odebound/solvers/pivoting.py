"""The dual simplex method, as a part of a native routine: one small dense program in each SIMD lane.

The method starts at the cheapest corner of a box, and each pivot brings the most violated row into the basis. Lanes
pivot together, by selection. Every basis is dual feasible, so a program that runs out of pivots still has a bound.
Nothing that the pivots compute is trusted: callers derive bounds and infeasibility from the duals.
"""

from collections.abc import Callable

import numpy as np

from odebound.engines.native.memory import Cell, arrays, fill, same
from odebound.engines.native.routine import Index, Position, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, both, is_finite, less, maximum, select

# Rows, costs and the box have unit size, so these tolerances are relative.
FEASIBILITY = 1e-12  # a smaller violation is taken for the rounding that pivots gather in the vertex
LEAST_PIVOT = 1e-11  # a smaller pivot may be a rounded zero, and would make the basis singular
_PERTURBATION = 1e-13  # of the costs, against cycling; it must survive their rounding, and a bound loses about as much
_TIE_BREAK = 1e-16  # added to each dual in the ratio test, so that among duals of zero the largest pivot wins
LEAST_NORM = 1e-280  # added to a norm, so that dividing by it neither overflows nor magnifies an underflow


class DualSimplex:
    """Minimises a linear cost on the box [low, 1] ** size, where some rows are at most zero.

    A row is `stride` numbers: its value at the origin, its slopes, and any data of the caller's, which follow it into
    the basis. Those data are zero for a face of the box. `memory` receives the vertex, the `size` rows of the basis,
    and the entering row. `duals` and `ray` hold a multiplier for each of these rows.
    """

    def __init__(self, routine: Routine, size: Index, stride: Index, low: float, memory: Vectors):
        self.routine, self.size, self.stride, self.low = routine, size, stride, low
        self.vertex, self._rows = memory, memory.after(size)
        self._entering = self.row(size)
        # The edges are the inverse of the basis: along edge k, row k rises at rate one and the others stay zero.
        self.edges, self.duals, self.ray, self._rates, self._new_edge = arrays(
            routine, size * size, size + 1, size + 1, size, size
        )
        self.violation, self._leaving = Cell(routine), Cell(routine)

    def row(self, k: Position) -> Vectors:
        return self._rows.after(self.stride * k)

    def copy_row(self, condition: Condition, source: Vectors, target: Vectors) -> None:
        fill(self.routine, target, self.stride, lambda j: select(condition, source[j], target[j]))

    def normalise(self, row: Vectors) -> None:
        """Scale a row so that its value and slopes have a 1-norm of one. If it is not finite, it will never enter."""
        routine = self.routine
        norm = LEAST_NORM + routine.total(self.size + 1, 0, lambda j: abs(row[j]))
        data = routine.total(self.stride, self.size + 1, row.__getitem__)
        factor = select(is_finite(norm + data), 1 / norm, np.nan)
        routine.emit(factor)  # once, before the loop
        fill(routine, row, self.stride, lambda j: factor * row[j])

    def start(self, cost: Callable[[Index], Scalar]) -> None:
        """Make the faces at the cheapest corner the basis."""
        routine, size = self.routine, self.size
        fill(routine, self._rows, (size + 1) * self.stride, lambda _: 0.0)
        fill(routine, self.edges, size * size, lambda _: 0.0)
        with routine.count(size) as k:
            slope, face = cost(k), self.row(k)
            self.vertex[k], face[0], face[k + 1] = self._face(less(slope, 0))
            self.edges[k * size + k] = face[k + 1]
            # Square roots are seldom in simple ratios, as the entries of a degenerate program are.
            self.duals[k] = abs(slope) + _PERTURBATION * np.sqrt(k.as_scalar() + 2)
        self.duals[size] = 0.0

    def solve(self, rows: Vectors, count: Index, most_pivots: Index, before_pivot: Callable[[], None]) -> Condition:
        """Pivot on `count` normalised rows, which `before_pivot` may rewrite. Returns whether the dual is unbounded.

        That suggests that no point is feasible, and `ray` is then the Farkas certificate to check. Else it is zero.
        """
        routine = self.routine
        with routine.count(most_pivots):
            before_pivot()
            self._choose_entering(rows, count)
            routine.go_on_while_any(self._violated)
            pivot, step = self._ratio_test()
            routine.go_on_while_any(less(-1, self._leaving.value))
            self._exchange(pivot, step)
        unbounded = both(self._violated, less(self._leaving.value, 0))
        fill(routine, self.ray, self.size, lambda k: select(unbounded, maximum(-self._rates[k], 0.0), 0.0))
        self.ray[self.size] = select(unbounded, 1.0, 0.0)
        return unbounded

    @property
    def _violated(self) -> Condition:
        return less(FEASIBILITY, self.violation.value)

    def _face(self, upper: Condition) -> tuple[Scalar, Scalar, Scalar]:
        """The coordinate of an upper or a lower face, and the value and the slope of its row."""
        return select(upper, 1.0, self.low), select(upper, -1.0, self.low), select(upper, 1.0, -1.0)

    def _slope_along(self, row: Vectors, direction: Vectors) -> Scalar:
        return self.routine.total(self.size, 0, lambda j: row[j + 1] * direction[j])

    def _choose_entering(self, rows: Vectors, count: Index) -> None:
        """The most violated face or row enters."""
        routine, entering = self.routine, self._entering
        self.violation.value = 0.0
        with routine.count(self.size) as k:
            x = self.vertex[k]
            violation = maximum(self.low - x, x - 1)
            worse = less(self.violation.value, violation)
            with routine.when_any(worse):
                self.violation.change(worse, violation)
                _, value, slope = self._face(less(1, x))
                fill(routine, entering, self.stride, lambda j: select(worse, 0.0, entering[j]))
                entering[0], entering[k + 1] = select(worse, value, entering[0]), select(worse, slope, entering[k + 1])
        with routine.count(count) as index:
            row = rows.after(index * self.stride)
            violation = row[0] + self._slope_along(row, self.vertex)
            worse = less(self.violation.value, violation)
            with routine.when_any(worse):
                self.violation.change(worse, violation)
                self.copy_row(worse, row, entering)

    def _ratio_test(self) -> tuple[Scalar, Scalar]:
        """The row whose dual reaches zero first leaves, or none (-1). Returns the pivot and the entering row's dual."""
        routine = self.routine
        least, pivot, dual = Cell(routine, np.inf), Cell(routine, 1.0), Cell(routine)
        self._leaving.value = -1.0
        with routine.count(self.size) as k:
            self._rates[k] = rate = self._slope_along(self._entering, self.edges.after(k * self.size))
            ratio = (self.duals[k] + _TIE_BREAK) / rate
            better = both(both(self._violated, less(LEAST_PIVOT, rate)), less(ratio, least.value))
            for cell, value in ((least, ratio), (self._leaving, k.as_scalar()), (pivot, rate), (dual, self.duals[k])):
                cell.change(better, value)
        return pivot.value, dual.value / pivot.value

    def _exchange(self, pivot: Scalar, step: Scalar) -> None:
        """In a lane where no row leaves, the new edge and the step are zero, so nothing changes."""
        routine, size, new_edge = self.routine, self.size, self._new_edge
        routine.emit(step)  # once, before the loops
        fill(routine, new_edge, size, lambda _: 0.0)
        with routine.count(size) as k:
            leaves, edge = same(k.as_scalar(), self._leaving.value), self.edges.after(k * size)
            with routine.when_any(leaves):
                fill(routine, new_edge, size, lambda j: select(leaves, edge[j], new_edge[j]))
                self.copy_row(leaves, self._entering, self.row(k))
        fill(routine, new_edge, size, lambda j: new_edge[j] / pivot)
        with routine.count(size) as k:
            leaves, edge, rate = same(k.as_scalar(), self._leaving.value), self.edges.after(k * size), self._rates[k]
            self.duals[k] = select(leaves, step, maximum(self.duals[k] - step * rate, 0.0))
            fill(routine, edge, size, lambda j: select(leaves, new_edge[j], edge[j] - rate * new_edge[j]))
            self.vertex[k] = self.vertex[k] - self.violation.value * new_edge[k]
