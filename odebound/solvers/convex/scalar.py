"""Convex programs in one unknown, by Newton's method from an end of the range.

The root of a cut never passes the root of its convex function, so every iterate is a bound. The iteration stops
at the first point that meets all constraints (Cao and Khan, corollary 3.2). If the cuts are the constraints, the
first step is the closed form of their corollary 3.3, with the subgradient of Song and Khan's proposition 4.1.
"""

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, arrays, fill
from odebound.graph.scalar import both, either, is_finite, less, less_equal, minimum, negation, select
from odebound.solvers.convex.interface import MOST_CUTS, Solver
from odebound.solvers.pivoting import FEASIBILITY


class ScalarNewton(Solver):
    def solve(self) -> None:
        routine, box = self.routine, self.box[0]
        sign = select(self.flipped, -1.0, 1.0)
        start, end = select(self.flipped, -box.upper, box.lower), select(self.flipped, -box.lower, box.upper)
        rows, point = arrays(routine, self.count * self.stride, 1)
        bound, active, empty, gain = Cell(routine, start), Cell(routine, 1.0), Cell(routine), Cell(routine)
        enough = FEASIBILITY * box.width
        fill(routine, self.slopes, self.extras, lambda _: 0.0)
        with routine.count(MOST_CUTS):
            routine.go_on_while_any(active.true)
            here = bound.value
            point[0] = sign * here
            routine.call(self.oracle, self.context, point, rows)
            with routine.count(self.count) as index:
                row = rows.after(index * self.stride)
                value, descent, extras = row[0], -sign * row[1], row.after(2)
                usable = is_finite(routine.total(self.stride, 0, row.__getitem__))
                violated = both(both(active.true, usable), less(0, value))
                step = value / descent
                root = here + step - 4 * EPSILON * (abs(here) + step)  # rounded down
                empty.change(both(violated, either(less_equal(descent, 0), less(end, root))), 1.0)
                further = both(both(violated, less(0, descent)), less(bound.value, root))
                bound.change(further, minimum(root, end))
                with routine.count(self.extras) as k:
                    self.slopes[k] = select(further, extras[k] / descent, self.slopes[k])
            gain.change(active.true, bound.value - here)
            active.change(either(empty.true, negation(less(enough, gain.value))), 0.0)
        # The last step estimates what is left, with a safety factor for the slow convergence to a multiple root.
        error = select(active.true, end - bound.value, 4 * gain.value + 8 * EPSILON * abs(bound.value))
        self.write_answer(bound.value, empty.true, error)
