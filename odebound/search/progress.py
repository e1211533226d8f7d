"""What a verb reports as it goes."""

from typing import NamedTuple

from odebound.models.problem import Problem


class Refinement(NamedTuple):
    """`bound` at one moment: with so many boxes, it is at most `excess` of the true range too wide."""

    seconds: float
    boxes: int
    excess: float


class Progress(NamedTuple):
    """A search at one moment: `open` boxes are left, and the optimum lies between `bound` and `fun`."""

    seconds: float
    nodes: int
    open: int
    bound: float
    fun: float

    @property
    def gap(self) -> float:
        return 0.0 if self.fun == self.bound else abs(self.fun - self.bound)

    def reported(self, problem: Problem) -> "Progress":
        """From the cost, which is minimised, to the objective."""
        sign, units = problem.sign, problem.units
        return self._replace(bound=sign * units.below(self.bound), fun=sign * units.above(self.fun))
