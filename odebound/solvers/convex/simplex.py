"""Cutting planes, solved by the dual simplex method.

The basis is one cut for each coordinate, at first the faces of the box. Each pivot brings in the cut that the
vertex violates most. Any multipliers that are not negative give a plane under the optimal value (Neumaier and
Shcherbina, 2004), so the answer is derived from them, and holds however the pivots went.

Coordinates are scaled to [0, 1], with the objective least at 0. A cut is stored as its value at the origin and its
slopes, scaled so that their sizes sum to one.
"""

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, arrays, fill, same
from odebound.engines.native.routine import Index, Routine, Vectors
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
from odebound.solvers.convex.interface import FEASIBILITY, Solver

_TILT = 1e-13  # the other coordinates' share in the objective; it breaks ties, so that pivots do not cycle
_SMALLEST_PIVOT = 1e-11


class Simplex(Solver):
    def __init__(self, routine: Routine):
        super().__init__(routine)
        size = self.size
        self.vertex = self.slopes.after(self.extras)
        self.basis = self.vertex.after(size)
        self.entering = self.cut(size)
        # Along edge k, cut k of the basis rises at rate one and the others stay zero.
        self.rows, self.edges, self.duals, self.pivots, self.point, self.origin, self.width, self.edge = arrays(
            routine, (self.count + 4) * self.stride, size * size, size + 1, size + 1, size, size, size, size
        )
        self.active, self.stuck, self.violation = Cell(routine, 1.0), Cell(routine), Cell(routine)

    def cut(self, index: Index | int) -> Vectors:
        return self.basis.after(self.stride * index)

    def solve(self) -> None:
        routine = self.routine
        self.start()
        with routine.count(self.size * self.size * 20 + 800):
            self.separate()
            self.active.change(less_equal(self.violation.value, FEASIBILITY), 0.0)
            routine.go_on_while_any(self.active.true)
            self._pivot()
        self._conclude()

    def start(self) -> None:
        routine, size = self.routine, self.size
        fill(routine, self.basis, (size + 1) * self.stride, lambda _: 0.0)
        fill(routine, self.edges, size * size, lambda _: 0.0)
        fill(routine, self.pivots, size + 1, lambda _: 0.0)
        with routine.count(size) as j:
            box, aimed = self.box[j], same(j.as_scalar(), self.target.as_scalar())
            reverse, width = both(aimed, self.flipped), box.width * (1 + 4 * EPSILON)
            self.origin[j], self.width[j] = select(reverse, box.upper, box.lower), select(reverse, -width, width)
            self.vertex[j], self.cut(j)[j + 1], self.edges[j * size + j] = 0.0, -1.0, -1.0
            self.duals[j] = select(aimed, 1.0, _TILT / np.sqrt(j.as_scalar() + 2))
        self.duals[size] = 0.0

    def ask(self) -> None:
        """Get the cuts at the vertex, and scale them. One that is not finite becomes NaN."""
        routine, size = self.routine, self.size
        with routine.count(size) as j:
            box = self.box[j]
            self.point[j] = clamp(self.origin[j] + self.width[j] * self.vertex[j], box.lower, box.upper)
        routine.call(self.oracle, self.context, self.point, self.rows)
        with routine.count(self.count) as index:
            row = self.rows.after(index * self.stride)
            row[0] = row[0] + routine.total(size, 0, lambda j: row[j + 1] * (self.origin[j] - self.point[j]))
            fill(routine, row.after(1), size, lambda j: row[j + 1] * self.width[j])
            scale = 1e-280 + routine.total(size + 1, 0, lambda j: abs(row[j]))
            usable = is_finite(scale + routine.total(self.stride, 0, row.__getitem__))
            factor = select(usable, 1 / scale, np.nan)
            routine.emit(factor)
            fill(routine, row, self.stride, lambda j: factor * row[j])

    def height(self, row: Vectors) -> Scalar:
        return row[0] + self.routine.total(self.size, 0, lambda j: row[j + 1] * self.vertex[j])

    def separate(self) -> None:
        """Make the most violated cut or face the entering one."""
        routine, entering = self.routine, self.entering
        self.ask()
        self.violation.change(self.active.true, 0.0)

        def worse(height: Scalar) -> Condition:
            condition = both(self.active.true, less(self.violation.value, height))
            self.violation.change(condition, height)
            return condition

        with routine.count(self.count) as index:
            row = self.rows.after(index * self.stride)
            chosen = worse(self.height(row))
            fill(routine, entering, self.stride, lambda j: select(chosen, row[j], entering[j]))
        with routine.count(self.size) as k:
            place = self.vertex[k]
            chosen, high = worse(maximum(-place, place - 1)), less(0.5, place)
            with routine.when_any(chosen):
                fill(routine, entering, self.stride, lambda j: select(chosen, 0.0, entering[j]))
                entering[0] = select(both(chosen, high), -1.0, entering[0])
                entering[k + 1] = select(chosen, select(high, 1.0, -1.0), entering[k + 1])

    def _pivot(self) -> None:
        routine, size, edges, duals, pivots = self.routine, self.size, self.edges, self.duals, self.pivots
        ratio, leaving, pivot = Cell(routine, np.inf), Cell(routine, -1.0), Cell(routine, 1.0)
        with routine.count(size) as k:
            rate = routine.total(size, 0, lambda j: self.entering[j + 1] * edges[k * size + j])
            pivots[k] = select(self.active.true, rate, pivots[k])
            first = both(less(_SMALLEST_PIVOT, rate), less(duals[k], ratio.value * rate))
            for cell, value in ((ratio, duals[k] / rate), (leaving, k.as_scalar()), (pivot, rate)):
                cell.change(first, value)
        # If no cut can leave, the multipliers can grow without end, which suggests that no point is feasible.
        self.stuck.change(both(self.active.true, less(leaving.value, 0)), 1.0)
        self.active.change(self.stuck.true, 0.0)
        active = self.active.true
        leaving.change(negation(active), -1.0)
        fill(routine, self.edge, size, lambda _: 0.0)
        with routine.count(size) as k:
            leaves = same(k.as_scalar(), leaving.value)
            with routine.when_any(leaves):
                fill(
                    routine, self.edge, size, lambda j: select(leaves, edges[k * size + j] / pivot.value, self.edge[j])
                )
                cut = self.cut(k)
                fill(routine, cut, self.stride, lambda j: select(leaves, self.entering[j], cut[j]))
        with routine.count(size) as k:
            leaves, edge, rate = same(k.as_scalar(), leaving.value), edges.after(k * size), pivots[k]
            lowered = select(active, maximum(duals[k] - ratio.value * rate, 0.0), duals[k])
            duals[k] = select(leaves, ratio.value, lowered)
            fill(routine, edge, size, lambda j: select(leaves, self.edge[j], edge[j] - rate * self.edge[j]))
            self.vertex[k] = self.vertex[k] - self.violation.value * self.edge[k]

    def _combined(self, weights: Vectors, column: Index | int) -> Scalar:
        return self.routine.total(self.size + 1, 0, lambda k: weights[k] * self.cut(k)[column])

    def _certified(self, weights: Vectors, share: float) -> tuple[Scalar, Scalar]:
        """The least value on the box of the weighted cuts plus a share of the objective; and the sum of weights."""
        routine = self.routine

        def drop(j: Index) -> Scalar:
            own = select(same(j.as_scalar(), self.target.as_scalar()), share, 0.0)
            return minimum(self._combined(weights, j + 1) + own, 0.0)

        least = self._combined(weights, 0) + routine.total(self.size, 0, drop)
        weight = share + routine.total(self.size + 1, 0, weights.__getitem__)
        return least - 8 * EPSILON * (self.size.as_scalar() + 4) * weight, weight

    def _conclude(self) -> None:
        routine, ray = self.routine, self.pivots
        fill(routine, ray, self.size, lambda k: maximum(-ray[k], 0.0))
        ray[self.size] = 1.0
        contradiction = less(0, self._certified(ray, 0.0)[0])
        least, weight = self._certified(self.duals, 1.0)
        origin, width = self.origin[self.target], abs(self.width[self.target])
        start, rise, gained = select(self.flipped, -origin, origin), width * minimum(least, 1.0), less(0, least)
        bound = start + rise - 16 * EPSILON * (abs(start) + rise)
        gained = both(gained, less(start, bound))
        with routine.count(self.extras) as k:
            self.slopes[k] = select(gained, width * self._combined(self.duals, self.size + k + 1), 0.0)
        empty = either(contradiction, less(1.0, least))
        # What the last violation may cost, and what the certificate lost against the vertex.
        doubt = 4 * weight * self.violation.value + abs(self.vertex[self.target] - least)
        error = width * select(less(doubt, 1.0), doubt, 1.0) + 16 * EPSILON * abs(start)
        self.answer.write([select(gained, bound, start), select(empty, 1.0, 0.0), select(empty, 0.0, error)])


class Vertices(Simplex):
    """For affine constraints in two unknowns, try every pair of lines (Cao and Khan, corollary 3.4).

    Of the pairs whose multipliers are not negative, the one with the highest vertex is optimal if any point is
    feasible. So it becomes the basis, and pivots follow only to prove that none is.
    """

    def start(self) -> None:
        super().start()
        self.ask()
        routine, stride, lines = self.routine, self.stride, self.count + 4
        faces = self.rows.after(self.count * stride)
        fill(routine, faces, stride * 4, lambda _: 0.0)
        for index, face in enumerate(((0.0, -1.0, 0.0), (0.0, 0.0, -1.0), (-1.0, 1.0, 0.0), (-1.0, 0.0, 1.0))):
            faces.write(face, stride * index)
        cost, best = self.duals.read(2), Cell(routine)
        with routine.count(lines) as first, routine.count(first) as second:
            pair = self.rows.after(first * stride), self.rows.after(second * stride)
            (e, a, b), (f, c, d) = (row.read(3) for row in pair)
            determinant = a * d - b * c
            edges = [x / determinant for x in (d, -c, -b, a)]
            duals = [-(cost[0] * edges[k] + cost[1] * edges[k + 1]) for k in (0, 2)]
            vertex = [-(e * edges[j] + f * edges[j + 2]) for j in (0, 1)]
            value = cost[0] * vertex[0] + cost[1] * vertex[1]
            sound = both(less(_SMALLEST_PIVOT, abs(determinant)), less_equal(0, minimum(*duals)))
            better = both(sound, less(best.value, value))
            best.change(better, value)
            for memory, values in ((self.edges, edges), (self.duals, duals), (self.vertex, vertex)):
                memory.write([select(better, x, memory[k]) for k, x in enumerate(values)])
            with routine.count(stride) as j:
                for k, row in enumerate(pair):
                    self.cut(k)[j] = select(better, row[j], self.cut(k)[j])
