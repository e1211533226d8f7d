"""Convex programs by Kelley's cutting planes: before each simplex pivot, the oracle gives new cuts at the vertex.

Any multipliers that are not negative give a plane under the optimal value (Neumaier and Shcherbina, 2004), so the
answer is derived from the duals, and holds however the pivots went. Coordinates are scaled to [0, 1], with the
objective least at 0.
"""

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, arrays, fill, same
from odebound.engines.native.routine import Index, Position, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, both, clamp, either, less, less_equal, minimum, select
from odebound.solvers.convex.interface import MOST_CUTS, Solver
from odebound.solvers.pivoting import LEAST_PIVOT, DualSimplex

# The rows of the unit square: -x, -y, x - 1 and y - 1.
_FACES = ((0.0, -1.0, 0.0), (0.0, 0.0, -1.0), (-1.0, 1.0, 0.0), (-1.0, 0.0, 1.0))


class CuttingPlanes(Solver):
    def __init__(self, routine: Routine):
        super().__init__(routine)
        size = self.size
        self.simplex = DualSimplex(routine, size, self.stride, 0.0, self.slopes.after(self.extras))
        self.cuts, self.point, self.origin, self.width = arrays(
            routine, (self.count + len(_FACES)) * self.stride, size, size, size
        )

    def solve(self) -> None:
        self._start()
        # Cutting planes converge linearly, and the more slowly the more coordinates there are.
        self.simplex.solve(self.cuts, self.count, MOST_CUTS + 20 * self.size * self.size, self._cut_at_vertex)
        self._write_answer()

    def _is_target(self, j: Index) -> Condition:
        return same(j.as_scalar(), self.target.as_scalar())

    def _start(self) -> None:
        with self.routine.count(self.size) as j:
            box, reverse = self.box[j], both(self._is_target(j), self.flipped)
            width = box.width * (1 + 4 * EPSILON)  # rounded up, so that the unit box covers the given one
            self.origin[j], self.width[j] = select(reverse, box.upper, box.lower), select(reverse, -width, width)
        self.simplex.start(lambda j: select(self._is_target(j), 1.0, 0.0))

    def _cut_at_vertex(self) -> None:
        """Call the oracle, and turn its cuts into rows on the unit box."""
        routine, size = self.routine, self.size
        with routine.count(size) as j:
            box = self.box[j]
            self.point[j] = clamp(self.origin[j] + self.width[j] * self.simplex.vertex[j], box.lower, box.upper)
        routine.call(self.oracle, self.context, self.point, self.cuts)
        with routine.count(self.count) as index:
            row = self.cuts.after(index * self.stride)
            row[0] = row[0] + routine.total(size, 0, lambda j: row[j + 1] * (self.origin[j] - self.point[j]))
            fill(routine, row.after(1), size, lambda j: row[j + 1] * self.width[j])
            self.simplex.normalise(row)

    def _weighted_sum(self, weights: Vectors, column: Position) -> Scalar:
        return self.routine.total(self.size + 1, 0, lambda k: weights[k] * self.simplex.row(k)[column])

    def _safe_bound(self, weights: Vectors, cost: float) -> tuple[Scalar, Scalar]:
        """A lower bound of the Lagrangian, cost * objective + weights @ rows, on the box; and the sum of its weights.

        Rows have a norm of at most one, so that sum bounds the rounding, both here and in the scaling of the cuts.
        """
        routine = self.routine

        def least_term(j: Index) -> Scalar:
            return minimum(self._weighted_sum(weights, j + 1) + select(self._is_target(j), cost, 0.0), 0.0)

        least = self._weighted_sum(weights, 0) + routine.total(self.size, 0, least_term)
        weight = cost + routine.total(self.size + 1, 0, weights.__getitem__)
        return least - 8 * EPSILON * (self.size.as_scalar() + 4) * weight, weight

    def _write_answer(self) -> None:
        simplex = self.simplex
        least, weight = self._safe_bound(simplex.duals, 1.0)
        empty = either(less(0, self._safe_bound(simplex.ray, 0.0)[0]), less(1.0, least))
        origin, width = self.origin[self.target], abs(self.width[self.target])
        start, rise = select(self.flipped, -origin, origin), width * minimum(least, 1.0)
        bound = start + rise - 16 * EPSILON * (abs(start) + rise)
        gained = both(less(0, least), less(start, bound))
        with self.routine.count(self.extras) as k:
            self.slopes[k] = select(gained, width * self._weighted_sum(simplex.duals, self.size + k + 1), 0.0)
        # The duality gap, and the first-order cost of the last violation with a safety factor for the higher orders.
        gap = 4 * weight * simplex.violation.value + abs(simplex.vertex[self.target] - least)
        error = width * select(less(gap, 1.0), gap, 1.0) + 16 * EPSILON * abs(start)
        self.write_answer(select(gained, bound, start), empty, error)


class Vertices(CuttingPlanes):
    """For affine constraints in two unknowns, start from the best pair of lines (Cao and Khan, corollary 3.4).

    Of the dual feasible pairs, the one with the highest vertex is optimal if any point is feasible. So pivots follow
    only to prove that none is.
    """

    def _start(self) -> None:
        super()._start()
        self._cut_at_vertex()
        routine, simplex, stride = self.routine, self.simplex, self.stride
        faces = self.cuts.after(self.count * stride)
        fill(routine, faces, stride * len(_FACES), lambda _: 0.0)
        for index, face in enumerate(_FACES):
            faces.write(face, stride * index)
        cost, best = simplex.duals.read(2), Cell(routine)
        with routine.count(self.count + len(_FACES)) as first, routine.count(first) as second:
            pair = self.cuts.after(first * stride), self.cuts.after(second * stride)
            (e, a, b), (f, c, d) = (row.read(3) for row in pair)
            determinant = a * d - b * c
            edges = [x / determinant for x in (d, -c, -b, a)]
            duals = [-(cost[0] * edges[k] + cost[1] * edges[k + 1]) for k in (0, 2)]
            vertex = [-(e * edges[j] + f * edges[j + 2]) for j in (0, 1)]
            value = cost[0] * vertex[0] + cost[1] * vertex[1]
            dual_feasible = both(less(LEAST_PIVOT, abs(determinant)), less_equal(0, minimum(*duals)))
            better = both(dual_feasible, less(best.value, value))
            best.change(better, value)
            for memory, values in ((simplex.edges, edges), (simplex.duals, duals), (simplex.vertex, vertex)):
                memory.write([select(better, x, memory[k]) for k, x in enumerate(values)])
            for k, row in enumerate(pair):
                simplex.copy_row(better, row, simplex.row(k))
