"""Kernels and initial value problems as machine code."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution, held_values
from odebound.engines.monitoring import MOST_BUDGETS, readings
from odebound.engines.native.driver import ROUTINES, Scheme, driver
from odebound.engines.native.jacobian import Jacobian
from odebound.engines.native.lookup import Lookups
from odebound.engines.native.memory import Cell
from odebound.engines.native.program import Program
from odebound.engines.native.rosenbrock import Rodas
from odebound.engines.native.routine import Input, Output, Routine, Table, Vectors
from odebound.engines.native.runge_kutta import DormandPrince
from odebound.graph.evaluate import invariant_parts
from odebound.graph.kernel import Automaton, Kernel, System
from odebound.graph.node import Node, variables
from odebound.graph.scalar import both, either, less, negation, select

_BREAKS_PER_BUDGET = 10  # each jump starts a transient, and a thousand of those must not look like stiffness
_BUDGETS_ALONE = 50  # for a box with crossings, which CVODES cannot take over
# Explicit steps that cost about as much as an implicit solve: at least, for each state, and for each transient.
_PATIENCE, _PATIENCE_PER_STATE, _PATIENCE_PER_BREAK = 4000, 40, 400
# Fast motion that is not stiff gets so many budgets in turn, since CVODES is far slower on it. Each must gain this
# factor in the time reached, or the box has stalled.
_FURTHER_BUDGETS, _LEAST_GAIN = (8, 64, 512), 3.0


@dataclass(frozen=True)
class Native:
    """Adaptive steps in SIMD lanes: explicit ones, and implicit ones for stiff boxes. CVODES is the last resort."""

    name: ClassVar[str] = "native"
    threads: int | None = None  # every core by default

    def function(self, kernel: Kernel) -> BatchFunction:
        program = Program()
        lookups = Lookups(program, kernel.outputs)
        with program.entry("run", Table, Input, Output) as routine:
            tables, inputs, outputs = routine.parameters
            routine.alias(kernel.inputs, inputs)
            lookups.bind(routine, tables, kernel.outputs)
            outputs.write(kernel.outputs)
        entry = program.compiled_entry("run", self.threads)
        return lambda batch: entry(lookups.data, batch, len(kernel.outputs))[0]

    def integrator(self, system: System) -> Integrator:
        return RungeKutta(system, self.threads)


class RungeKutta(Integrator):
    """`prelude` writes code that runs before each evaluation of the rates, and gives values to their other variables.

    That code has no Jacobian and no other engine can run it, so with it all steps are explicit.
    """

    def __init__(self, system: System, threads: int | None, prelude: Callable[[Program, Routine], None] | None = None):
        super().__init__(system)
        routines = _Routines(system, prelude)
        self._code, self._tables = routines.program.compile(), routines.lookups.data
        self._explicit_only, guards = prelude is not None, len(routines.guards) // 2
        self._kind = threads, bool(system.monitors or guards), bool(system.jumps or system.automaton)
        self._model = [self._code.address(name) for name in ROUTINES]
        self._model += map(len, (system.inputs, system.states, system.held, routines.memory))
        self._model += [len(system.resets), len(system.monitors), guards]

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.system)

    @cached_property
    def _cvodes(self) -> Integrator:
        return engine_named("casadi").integrator(self.system)

    def _budgets(self, mesh: Mesh, accuracy: Accuracy) -> tuple[float, float]:
        """The steps that a box starts with, and the most that it can earn."""
        steps: float = accuracy.steps + len(mesh.times)
        most = MOST_BUDGETS * steps
        if self.system.levels:
            steps += accuracy.steps * np.count_nonzero(np.diff(mesh.clocks)) / _BREAKS_PER_BUDGET
        if self.system.automaton is not None and accuracy.persistent:
            steps += _BUDGETS_ALONE * accuracy.steps
        return steps, max(most, 2 * steps)

    def _patience(self, mesh: Mesh, accuracy: Accuracy) -> float:
        """A stiff box that needs more explicit steps than this is better solved implicitly."""
        steps = _PATIENCE + _PATIENCE_PER_STATE * len(self.system.states) + len(mesh.times)
        steps += _PATIENCE_PER_BREAK * int(np.count_nonzero(np.diff(mesh.clocks)))
        return np.inf if self._explicit_only else min(steps, self._budgets(mesh, accuracy)[0])

    def _run(
        self, scheme: type[Scheme], inputs: Array, mesh: Mesh, accuracy: Accuracy, patience: float = np.inf
    ) -> tuple[Solution, Array]:
        """Also says which boxes gave up as stiff."""
        times, size, implicit = mesh.times, len(self.system.states), scheme is Rodas
        span, budgets = times[-1] - times[0], self._budgets(mesh, accuracy)
        shortest = accuracy.shortest_step(1.0, 0.0), accuracy.shortest_step(0.0, span)
        settings = np.array([accuracy.tolerance, *budgets, *shortest, 0.1 * span * accuracy.tolerance**0.2, patience])
        tables = self._tables, times, held_values(self.system, mesh), accuracy.floors, settings, self.system.references
        more = self._jacobian.arguments if implicit else ()
        states, last, (elapsed, left, piled_up, stiff) = driver(scheme, *self._kind)(  # type: ignore[arg-type]
            *self._model, len(times) - 1, *tables, inputs, len(times) * size, size, 4, *more
        )
        early = elapsed < span
        reached = np.where(early, times[0] + elapsed, times[-1])
        flags = early & (left <= 0), piled_up > 0, np.full(len(early), implicit)
        return Solution(states.reshape(len(times), size, -1), reached, last, *flags), stiff > 0

    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        solution, stiff = self._run(DormandPrince, inputs, mesh, accuracy, self._patience(mesh, accuracy))
        if self._explicit_only or not (stiff.any() or solution.exhausted.any()):
            return solution

        def retry(wanted: Array, solve: Callable[[Array], Solution]) -> None:
            if (boxes := np.flatnonzero(wanted)).size:
                second = solve(inputs[:, boxes])
                further = second.reached > solution.reached[boxes]
                for whole, part in zip(solution, second, strict=True):
                    whole[..., boxes[further]] = part[..., further]

        def explicit(budgets: int, boxes: Array) -> Solution:
            return self._run(DormandPrince, boxes, mesh, replace(accuracy, steps=budgets * accuracy.steps))[0]

        solution.exhausted[stiff] = True
        retry(stiff | (solution.exhausted & accuracy.persistent), lambda x: self._run(Rodas, x, mesh, accuracy)[0])
        # A rate that chatters for a while looks stiff too, and explicit steps may get through that.
        retry(stiff & (solution.reached < mesh.times[-1]), partial(explicit, 1))
        if self.system.automaton is None and accuracy.persistent:
            elapsed = solution.reached - mesh.times[0]
            fast = ~stiff & (elapsed * _FURTHER_BUDGETS[-1] > mesh.times[-1] - mesh.times[0])
            for budgets in _FURTHER_BUDGETS:
                retry(fast & solution.exhausted, partial(explicit, budgets))
                before, elapsed = elapsed, solution.reached - mesh.times[0]
                fast &= elapsed > _LEAST_GAIN * before
            retry(solution.exhausted, lambda x: self._cvodes.solve(x, mesh, accuracy))
        return solution


class _Routines:
    """What the driver calls. Their `memory` holds the registers, and then what is constant between two breaks."""

    def __init__(self, system: System, prelude: Callable[[Program, Routine], None] | None):
        self._system, self.program, automaton = system, Program(), system.automaton
        registers, first = (automaton.registers, automaton.initial) if automaton else ((), ())
        self.guards = automaton.guards if automaton else ()
        jumps = (*automaton.following, automaton.busy, automaton.failed) if automaton else system.jumps
        monitored = (*readings(system, floors := variables("floor", len(system.states))), *self.guards)
        outputs, moving = (*system.rates, *system.resets, *monitored, *jumps), (system.time, *system.states, *floors)
        kept = [*system.inputs, *system.held] if prelude else invariant_parts(outputs, (*moving, *registers))
        self.memory, self._kept = (*registers, *kept), set(kept)
        self.lookups = lookups = Lookups(self.program, (*system.initial, *first, *outputs))
        with self.program.routine("start", Table, *[Vectors] * 3) as routine:
            tables, inputs, state, memory = routine.parameters
            routine.alias(system.inputs, inputs)
            lookups.bind(routine, tables, (*system.initial, *first))
            state.write(system.initial)
            memory.write(first)
        with self.program.routine("prepare", Table, *[Vectors] * 3) as routine:
            tables, inputs, held, memory = routine.parameters
            routine.alias(system.inputs, inputs)
            routine.alias(system.held, held)
            lookups.bind(routine, tables, kept)
            memory.write(kept, len(registers))
        with self._at_state("rate", 2) as routine:
            self._read(routine, (*system.rates, *system.resets))
            if prelude:
                prelude(self.program, routine)
            routine.parameters[-2].write(system.rates)
            routine.parameters[-1].write(system.resets)
        with self._at_state("monitor", 2) as routine:
            if monitored:
                routine.alias(floors, routine.parameters[-2])
                self._read(routine, monitored)
                routine.parameters[-1].write(monitored)
        with self._at_state("settle", 1) as routine:
            if automaton:
                self._turns(routine, automaton)
            elif jumps:
                *_, state, _, due = routine.parameters
                self._read(routine, jumps)
                state.write([select(less(0, due[0]), *pair) for pair in zip(jumps, system.states, strict=True)])
                due[0] = 0.0

    @contextmanager
    def _at_state(self, name: str, more: int) -> Iterator[Routine]:
        """A routine of the tables, the time, the state, the memory, and some more arrays."""
        with self.program.routine(name, Table, *[Vectors] * (3 + more)) as routine:
            yield routine

    def _read(self, routine: Routine, nodes: Sequence[Node]) -> None:
        """Give such a routine all that it needs to compute the nodes."""
        tables, time, state, memory = routine.parameters[:4]
        routine.alias([self._system.time], time)
        routine.alias(self._system.states, state)
        routine.alias(self.memory, memory)
        self.lookups.bind(routine, tables, nodes, self._kept)

    def _turns(self, routine: Routine, automaton: Automaton) -> None:
        *_, state, memory, due = routine.parameters
        size, failed = len(self._system.states), Cell(routine)
        with routine.count(automaton.most_turns):
            routine.go_on_while_any(going := less(0, due[0]))
            self._read(routine, (*automaton.following, automaton.busy, automaton.failed))
            pairs = zip(automaton.following, (*self._system.states, *automaton.registers), strict=True)
            values = [select(going, *pair) for pair in pairs]
            state.write(values[:size])
            memory.write(values[size:])
            failed.change(both(going, automaton.failed), 1.0)
            due[0] = select(both(both(going, automaton.busy), negation(automaton.failed)), 1.0, 0.0)
        due[0] = select(either(less(0, due[0]), failed.true), 1.0, 0.0)
