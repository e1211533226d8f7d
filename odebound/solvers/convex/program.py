"""A convex program as a part of a routine: its cuts as graphs, and the solver that suits it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from odebound.arithmetic.mccormick import Side
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.memory import Intervals, callee
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Position, Routine, Vectors
from odebound.graph.evaluate import invariant_parts
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, less
from odebound.solvers.convex.cuts import as_rows
from odebound.solvers.convex.cutting_planes import CuttingPlanes, Vertices
from odebound.solvers.convex.interface import BOUND, EMPTY, ERROR, PARAMETERS, SLOPES, Solver, answer_length
from odebound.solvers.convex.scalar import ScalarNewton


@cache
def _compiled(solver: Callable[[Routine], Solver]) -> MachineCode:
    """A solver does not depend on the model, so it is compiled once."""
    program = Program()
    with program.routine("solve", *PARAMETERS) as routine:
        solver(routine).solve()
    return program.compile()


def fastest_solver(size: int, affine: bool = False) -> type[Solver]:
    return ScalarNewton if size == 1 else Vertices if size == 2 and affine else CuttingPlanes


class Answer(NamedTuple):
    """A plane under the least value of a coordinate, or of its negative; and whether no point is feasible."""

    plane: Side
    empty: Condition
    error: Scalar
    memory: Vectors


@dataclass(frozen=True)
class ConvexProgram:
    """`oracle` names the routine that writes `count` cuts in `size` coordinates and some `extras`."""

    oracle: str
    size: int
    count: int
    extras: int
    solver: Callable[[Routine], Solver]
    kept: tuple[Node, ...] = ()  # the subexpressions that do not depend on the point; the oracle's context

    @classmethod
    def of(
        cls, program: Program, name: str, point: Sequence[Node], cuts: Sequence[Side], extras: int, solver: type[Solver]
    ) -> "ConvexProgram":
        """From cuts at a point. Whatever does not depend on the point is computed once for all iterations."""
        outputs = as_nodes(as_rows(cuts, len(point) + extras))
        kept = tuple(invariant_parts(outputs, point))
        with program.routine(name, Vectors, Vectors, Vectors) as routine:
            context, place, rows = routine.parameters
            routine.alias(kept, context)
            routine.alias(point, place)
            rows.write(outputs)
        return cls(name, len(point), len(cuts), extras, solver, kept)

    def context(self, routine: Routine) -> Vectors:
        memory = routine.local(len(self.kept))
        memory.write(self.kept)
        return memory

    def minimise(self, context: Vectors, box: Intervals, target: Position, flip: Position) -> Answer:
        routine = context.routine
        memory = routine.local(answer_length(self.size, self.extras))
        sizes = self.size, self.count, self.extras
        solve = callee(routine, "solve", _compiled(self.solver))
        routine.call(solve, callee(routine, self.oracle), context, *sizes, target, flip, box.memory, memory)
        plane = Side(memory[BOUND], tuple(memory.read(self.extras, SLOPES)))
        return Answer(plane, less(0, memory[EMPTY]), memory[ERROR], memory)
