"""Kernels and initial value problems as machine code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution
from odebound.engines.monitoring import readings
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Input, Output, Routine, Vectors
from odebound.engines.native.runge_kutta import driver
from odebound.graph.evaluate import invariant_parts
from odebound.graph.kernel import Kernel, System
from odebound.graph.node import variables


@dataclass(frozen=True)
class Native:
    """Adaptive explicit Runge-Kutta steps in SIMD lanes. A box that runs out of steps goes to CVODES."""

    name: ClassVar[str] = "native"
    threads: int | None = None  # every core by default

    def function(self, kernel: Kernel) -> BatchFunction:
        program = Program()
        with program.entry("run", Input, Output) as routine:
            inputs, outputs = routine.parameters
            routine.alias(kernel.inputs, inputs)
            outputs.write(kernel.outputs)
        entry = program.compiled_entry("run", self.threads)
        return lambda batch: entry(batch, len(kernel.outputs))[0]

    def integrator(self, system: System) -> Integrator:
        return RungeKutta(system, self.threads)


class RungeKutta(Integrator):
    """`prelude` writes code that runs before each evaluation of the rates, and gives values to their other variables.

    No other engine can run that code, so with it a box that runs out of steps is not handed over.
    """

    def __init__(self, system: System, threads: int | None, prelude: Callable[[Program, Routine], None] | None = None):
        super().__init__(system)
        self._driver, self._portable = driver(threads, bool(system.monitors)), prelude is None
        monitored = readings(system, floors := variables("floor", len(system.states)))
        outputs, moving = (*system.rates, *system.resets, *monitored), (system.time, *system.states, *floors)
        kept = [*system.inputs, system.clock] if prelude else invariant_parts(outputs, moving)
        program = Program()
        with program.routine("start", Vectors, Vectors) as routine:
            inputs, state = routine.parameters
            routine.alias(system.inputs, inputs)
            state.write(system.initial)
        with program.routine("prepare", Vectors, Vectors, Vectors) as routine:
            inputs, clock, memory = routine.parameters
            routine.alias(system.inputs, inputs)
            routine.alias([system.clock], clock)
            memory.write(kept)
        with program.routine("rate", *[Vectors] * 5) as routine:
            time, state, memory, slope, resets = routine.parameters
            routine.alias([system.time], time)
            routine.alias(system.states, state)
            routine.alias(kept, memory)
            if prelude:
                prelude(program, routine)
            slope.write(system.rates)
            resets.write(system.resets)
        with program.routine("monitor", *[Vectors] * 5) as routine:
            time, state, memory, least, found = routine.parameters
            if monitored:
                routine.alias([system.time], time)
                routine.alias(system.states, state)
                routine.alias(kept, memory)
                routine.alias(floors, least)
                found.write(monitored)
        self._code = program.compile()
        self._model = [self._code.address(name) for name in ("start", "prepare", "rate", "monitor")]
        self._model += [len(system.inputs), len(system.states), len(kept), len(system.resets), len(system.monitors)]

    @cached_property
    def _stiff(self) -> Integrator:
        return engine_named("casadi").integrator(self.system)

    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        times, size = mesh.times, len(self.system.states)
        span, steps = times[-1] - times[0], accuracy.steps + len(times)
        shortest = accuracy.shortest_step(1.0, 0.0), accuracy.shortest_step(0.0, span)
        settings = np.array([accuracy.tolerance, steps, *shortest, 0.1 * span * accuracy.tolerance**0.2])
        tables = times, mesh.clocks, accuracy.floors, settings, self.system.references
        states, last, (elapsed, left) = self._driver(
            *self._model, len(times) - 1, *tables, inputs, len(times) * size, size, 2
        )
        early = elapsed < span
        reached = np.where(early, times[0] + elapsed, times[-1])
        solution = Solution(states.reshape(len(times), size, -1), reached, last, early & (left <= 0))
        if self._portable and accuracy.persistent and solution.exhausted.any():
            boxes = np.flatnonzero(solution.exhausted)
            second = self._stiff.solve(inputs[:, boxes], mesh, accuracy)
            further = second.reached > reached[boxes]
            for whole, part in zip(solution, second, strict=True):
                whole[..., boxes[further]] = part[..., further]
        return solution
