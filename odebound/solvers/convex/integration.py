"""Initial value problems whose rates hold the optimal values of convex programs."""

from collections.abc import Sequence
from typing import NamedTuple

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import Side
from odebound.engines.interface import Integrator
from odebound.engines.native.engine import RungeKutta
from odebound.engines.native.memory import Intervals
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Routine
from odebound.graph.kernel import System
from odebound.graph.node import Node
from odebound.solvers.convex.interface import BOUND, SLOPES
from odebound.solvers.convex.program import ConvexProgram, fastest_solver


class Embedded(NamedTuple):
    """Minimise the last coordinate of `point` in a box, where the cuts are at most zero.

    In the rates, the nodes of `plane` stand for the optimal value and its subgradient.
    """

    point: Sequence[Node]
    cuts: Sequence[Side]
    box: Sequence[Interval]
    plane: Sequence[Node]


def integrator_with(system: System, embedded: Sequence[Embedded]) -> Integrator:
    """The native integrator, which solves the programs before each evaluation of the rates."""

    def solve(program: Program, routine: Routine) -> None:
        for index, (point, cuts, ends, plane) in enumerate(embedded):
            size = len(point)
            cuts = [Side(x, tuple(slopes)) for x, *slopes in (system.from_origin([x.value, *x.slopes]) for x in cuts)]
            ends = [Interval.of(*system.from_origin([x.lower, x.upper])) for x in ends]
            problem = ConvexProgram.of(program, f"cuts{index}", point, cuts, len(plane) - 1, fastest_solver(size))
            box = Intervals(routine.local(2 * size))
            box.write(ends)
            answer = problem.minimise(problem.context(routine), box, size - 1, 0).memory
            routine.alias(plane[:1], answer.after(BOUND))
            routine.alias(plane[1:], answer.after(SLOPES))

    return RungeKutta(system, None, solve)
