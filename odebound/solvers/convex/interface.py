"""What the solvers of convex programs share.

Each minimises one coordinate, or with `flip` its negative, over a box in which some convex functions are at most
zero. oracle(context, point, rows) writes a cut for each function: its value, its slopes in the coordinates, and
its slopes in some `extras`, which are directions in the parameters.
"""

from odebound.engines.native.memory import Intervals, same
from odebound.engines.native.routine import Callee, Index, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, select

# Positions in an answer. The bound and its slopes in the extras form a plane under the optimal value, and that
# holds with rounding included. `ERROR` estimates how far the optimal value lies above the bound.
BOUND, EMPTY, ERROR, SLOPES = range(4)
MOST_CUTS = 800  # on an exponential, a cut gains one factor of e, and doubles hold about 700 of those

PARAMETERS = (Callee, Vectors, Index, Index, Index, Index, Index, Vectors, Vectors)


def answer_length(size: int, extras: int) -> int:
    """After the slopes, the simplex method leaves its vertex, the cuts of its basis, and the entering cut."""
    return SLOPES + extras + size + (size + 1) * (1 + size + extras)


class Solver:
    """Writes the body of a routine that takes `PARAMETERS`."""

    def __init__(self, routine: Routine):
        self.routine = routine
        self.oracle, self.context, self.size, self.count, self.extras, self.target, flip, box, self.answer = (
            routine.parameters
        )
        self.box, self.flipped = Intervals(box), same(flip.as_scalar(), 1.0)
        self.stride: Index = self.size + self.extras + 1
        self.slopes: Vectors = self.answer.after(SLOPES)

    def solve(self) -> None:
        raise NotImplementedError

    def write_answer(self, bound: Scalar, empty: Condition, error: Scalar) -> None:
        self.answer.write([bound, select(empty, 1.0, 0.0), select(empty, 0.0, error)])
