"""Initial value problems whose rates hold the optimal values of convex programs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import Side
from odebound.engines.convex.interface import BOUND, SLOPES
from odebound.engines.convex.memory import Intervals
from odebound.engines.convex.program import ConvexProgram, fastest_solver
from odebound.engines.interface import Accuracy, Array, Mesh, Solution
from odebound.engines.native.engine import _RungeKutta
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Vectors
from odebound.engines.native.runge_kutta import driver
from odebound.graph.kernel import System
from odebound.graph.node import Node


class Embedded(NamedTuple):
    """The least last coordinate of a point in a box that meets some cuts. `plane` stands for it and its slopes."""

    point: Sequence[Node]
    cuts: Sequence[Side]
    box: Sequence[Interval]
    plane: Sequence[Node]


class Embedding(_RungeKutta):
    """The native integrator, with other routines for the model."""

    def __init__(self, system: System, embedded: Sequence[Embedded]):
        self._system, self._driver = system, driver(None)
        program, kept = Program(), (*system.inputs, system.clock)
        with program.routine("start", Vectors, Vectors) as routine:
            routine.alias(system.inputs, routine.parameters[0])
            routine.parameters[1].write(system.initial)
        with program.routine("prepare", Vectors, Vectors, Vectors) as routine:
            inputs, clock, memory = routine.parameters
            memory.write([*inputs.read(len(system.inputs)), clock[0]])
        with program.routine("rate", *[Vectors] * 5) as routine:
            *given, slope, resets = routine.parameters
            for nodes, memory in zip(([system.time], system.states, kept), given, strict=True):
                routine.alias(nodes, memory)
            for index, (point, cuts, ends, plane) in enumerate(embedded):
                size = len(point)
                problem = ConvexProgram.of(program, f"cuts{index}", point, cuts, len(plane) - 1, fastest_solver(size))
                box = Intervals(routine.local(2 * size))
                box.write(ends)
                answer = problem.minimise(problem.context(routine), box, size - 1, 0).memory
                routine.alias(plane[:1], answer.after(BOUND))
                routine.alias(plane[1:], answer.after(SLOPES))
            slope.write(system.rates)
            resets.write(system.resets)
        self._code = program.compile()
        self._model = [self._code.address(name) for name in ("start", "prepare", "rate")]
        self._model += [len(system.inputs), len(system.states), len(kept), len(system.resets)]

    def __call__(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        """No other engine can take over a box that runs out of steps."""
        return super().__call__(inputs, mesh, replace(accuracy, persistent=False))
