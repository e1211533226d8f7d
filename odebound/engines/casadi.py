"""Kernels as CasADi SX functions, integrated by CVODES one box at a time, so that a failure stays alone."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import casadi
import numpy as np

from odebound import deadline
from odebound.engines import monitoring
from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution, held_values
from odebound.engines.lowering import translate
from odebound.graph.iteration import unrolled
from odebound.graph.kernel import Kernel, System
from odebound.graph.node import Node, as_node, variable, variables
from odebound.graph.scalar import is_finite, select
from odebound.graph.steps import Staircase

_RESET_RATE = 1e7  # per time span; CVODES cannot jump, so a state that is reset decays this fast
_TICKS = 2.0**50  # in a call: CasADi skips an output that is within 1e-9 of the last, so the unit of time is tiny
_WINDOW = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 33))  # where monitors are read; every eighth is in their `TIMES`
_STEPS_BETWEEN_READINGS = 500  # more would leave room for a spike of a state that no reading sees
_AT_A_WALL = 1e-7  # of the time elapsed: a window this short that still fails has found where the solution ends
_MOST_FAILURES = 200  # between two times of the mesh
_BLUR = 1e-7  # of a monitor's terms: a sentinel does not follow the error of the states


def _keeping_nan(extreme: Any) -> Any:
    return lambda a, b: casadi.if_else(casadi.logic_or(casadi.le(a, b), casadi.le(b, a)), extreme(a, b), np.nan)


OPERATIONS: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "abs": casadi.fabs,
    "min": _keeping_nan(casadi.fmin),
    "max": _keeping_nan(casadi.fmax),
    "less": casadi.lt,
    "less_equal": casadi.le,
    "and": casadi.logic_and,
    "or": casadi.logic_or,
    "not": casadi.logic_not,
    "select": casadi.if_else,
}


def symbolic(outputs: Sequence[Node], inputs: Sequence[Node], values: Any, operations: Any = OPERATIONS) -> Any:
    """The outputs as an SX column, given one for the inputs."""

    def apply(operation: Any, *operands: Any) -> Any:
        if isinstance(operation, Staircase):
            return translate([as_node(operation.value(x := variable("x")))], {x: operands[0]}, apply)[0]
        return (operations.get(operation) or getattr(casadi, operation))(*map(casadi.SX, operands))

    bindings = {node: values[row] for row, node in enumerate(inputs)}
    return casadi.vertcat(casadi.SX(0, 1), *translate(unrolled(outputs), bindings, apply))


@dataclass(frozen=True)
class Casadi:
    """Backward differentiation formulas, for stiff systems."""

    name: ClassVar[str] = "casadi"

    def function(self, kernel: Kernel) -> BatchFunction:
        inputs = casadi.SX.sym("inputs", len(kernel.inputs))
        function = casadi.Function(
            "kernel", [inputs], [casadi.densify(symbolic(kernel.outputs, kernel.inputs, inputs))]
        )

        def run(batch: Array) -> Array:
            shape = len(kernel.outputs), batch.shape[1]
            return np.broadcast_to(function(batch).full(), shape).copy() if all(shape) else np.empty(shape)

        return run

    def integrator(self, system: System) -> Integrator:
        return deadline.abandonable(lambda: _Cvodes(system))


class _Cvodes(Integrator):
    """States are divided by their floors and time by the length of a call, so that one solver fits many calls.

    CVODES does not show its steps. So where there are monitors, a call covers one window that passes as a single step.
    A state without a rate is also passed as a parameter, since the linear solves would blur its exact value.
    """

    def __init__(self, system: System):
        super().__init__(system)
        self._start = Casadi().function(Kernel(system.inputs, system.initial))
        size = len(system.states)
        fraction, scaled, floors = casadi.SX.sym("s"), casadi.SX.sym("z", size), casadi.SX.sym("floors", size)
        start, length, span = (casadi.SX.sym(name) for name in ("start", "length", "span"))
        inputs, held = casadi.SX.sym("inputs", len(system.inputs)), casadi.SX.sym("held", len(system.held))
        self.still = [row for row, rate in enumerate(system.rates) if rate.value == 0 and system.jumps]
        nodes, states = (system.time, *system.held, *system.states, *system.inputs), scaled * floors
        fixed = casadi.SX.sym("fixed", len(self.still))
        for place, row in enumerate(self.still):
            states[row] = fixed[place]
        values = casadi.vertcat(start + fraction * length, held, states, inputs)
        given = casadi.SX.sym("given", len(nodes))
        self.jump = casadi.Function("jump", [given], [casadi.densify(symbolic(system.jumps, nodes, given))])
        outputs = symbolic((*system.rates, *system.resets), nodes, values)
        rates = outputs[:size] / floors
        if system.resets:
            rates -= (outputs[size:] > 0) * scaled * _RESET_RATE / span
        parameters = casadi.vertcat(start, length, held, fixed, span, floors, inputs)
        self._equations = {"t": fraction, "x": scaled, "p": parameters, "ode": casadi.densify(length * rates)}
        self._solver = lru_cache(maxsize=128)(self._new_solver)
        self._monitor_count = len(system.monitors)
        least = variables("floor", size)
        readings = symbolic(monitoring.readings(system, least), (*nodes, *least), casadi.vertcat(values, floors))
        readings = casadi.densify(readings)
        self._readings = casadi.Function("readings", [fraction, scaled, parameters], [readings]).map(len(_WINDOW))

    def _new_solver(self, grid: tuple[float, ...], tolerance: float, steps: int) -> Any:
        options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": steps}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        return casadi.integrator("cvodes", "cvodes", self._equations, 0.0, [x * _TICKS for x in grid], options)

    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        last, count = self._start(inputs), inputs.shape[1]
        states = np.full((len(mesh.times), *last.shape), np.nan)
        states[0] = last
        solution = Solution(states, np.full(count, mesh.times[0]), last, *np.zeros((2, count), bool))
        held = held_values(self.system, mesh)

        def follow_all() -> None:
            for box in range(count):
                _Path(self, inputs, mesh, accuracy, solution, box).follow(held)

        deadline.abandonable(follow_all)
        return solution


class _Path:
    """One box of a solution, which holds the time and the state that it has reached."""

    def __init__(self, cvodes: _Cvodes, inputs: Array, mesh: Mesh, accuracy: Accuracy, solution: Solution, box: int):
        self._cvodes, self._mesh, self._accuracy, self._solution, self._box = cvodes, mesh, accuracy, solution, box
        self._span, self._state = mesh.times[-1] - mesh.times[0], solution.last[:, box]
        self._inputs = inputs[:, box]
        self._given = np.concatenate([[self._span], accuracy.floors, self._inputs])
        self._window, self._cut, self._failures = np.inf, np.inf, 0  # lengths that CVODES and the monitors allow

    def follow(self, held: Array) -> None:
        (times, clocks), solution, box = self._mesh, self._solution, self._box
        edges = [*np.flatnonzero(np.diff(clocks, prepend=-np.inf)), len(clocks)]
        for first, end in itertools.pairwise(edges):
            if not self._jump(first, held[first]):
                return
            row = first if self._cvodes._monitor_count else self._leap(first, end)
            if row < end and not (self._cvodes._monitor_count or self._accuracy.persistent):
                return
            while row < end:
                # Windows of 2^k rows, at multiples of that, are the same for many boxes, and so share their solvers.
                count = (row - first) & (first - row) or 1 << int(end - first).bit_length()
                while count > 1 and times[min(row + count, end)] - times[row] > min(self._window, self._cut):
                    count //= 2
                if (last := min(row + count, end)) > row + 1:
                    row = self._cross(row, last)
                elif self._march(times[row], times[last]):
                    row, solution.states[last, :, box] = last, self._state
                else:
                    return
        solution.exhausted[box] = False
        self._jump(len(clocks), held[-1])

    def _jump(self, row: int, held: Array) -> bool:
        """Begin the phase that starts at a row of the mesh. Returns whether the state is finite."""
        self._held = held
        if self._cvodes.system.jumps:
            given = np.concatenate([self._mesh.times[row : row + 1], held, self._state, self._inputs])
            self._solution.states[row, :, self._box] = self._state[:] = self._cvodes.jump(given).full().ravel()
        return bool(np.isfinite(self._state).all())

    def _leap(self, first: int, end: int) -> int:
        """Without monitors, one call goes as far as it can. Returns the row of the mesh that it reaches."""
        times = self._mesh.times
        ahead = times[first + 1 : end + 1] - times[first]
        found = self._call(times[first], ahead[-1], ahead / ahead[-1], 5 * self._accuracy.steps)
        return self._record(first, found[: np.isfinite(found).all(axis=1).cumprod().sum()])

    def _cross(self, first: int, last: int) -> int:
        """One window over several rows. Returns the last, or the first if it did not pass."""
        times = self._mesh.times
        ahead = times[first + 1 : last + 1] - times[first]
        found = self._tried(times[first], ahead[-1], ahead / ahead[-1])
        self._cut = min(self._cut, ahead[-1] / 2) if found is None else self._cut
        return first if found is None else self._record(first, found)

    def _record(self, first: int, states: Array) -> int:
        solution, box, last = self._solution, self._box, first + len(states)
        solution.states[first + 1 : last + 1, :, box] = states
        solution.reached[box], self._state[:] = self._mesh.times[last], solution.states[last, :, box]
        return last

    def _call(self, time: float, length: float, parts: Array, steps: int) -> Array:
        """The states [part of the length, state] from the present one; NaN from where CVODES fails."""
        deadline.check()
        floors, found = self._accuracy.floors, np.full((len(parts), len(self._state)), np.nan)
        start, still = self._state / floors, self._cvodes.still
        self._parameters = np.concatenate([[time, length / _TICKS], self._held, self._state[still], self._given])
        # Called through a buffer, CasADi keeps the outputs before a failure, and prints nothing.
        buffer, run = self._cvodes._solver(tuple(parts), self._accuracy.tolerance, steps).buffer()
        buffer.set_arg(0, start.data)
        buffer.set_arg(2, self._parameters.data)
        buffer.set_res(0, found.ravel().data)
        try:
            run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            self._solution.exhausted[self._box] = "TOO_MUCH_WORK" in str(error)
        else:
            self._solution.exhausted[self._box] = False
        found *= floors
        found[:, still] = np.where(np.isnan(found[:, still]), np.nan, self._state[still])
        return found

    def _tried(self, time: float, length: float, parts: Array) -> Array | None:
        """The states at parts of a window, if it passes. Sets the limits of the next window."""
        grid, instant = np.union1d(_WINDOW, parts), monitoring.instant(time, self._span)
        found = np.vstack([self._state, self._call(time, length, grid[1:], _STEPS_BETWEEN_READINGS)])
        if not np.isfinite(found).all():
            self._window, self._failures = length / 4, self._failures + 1
            return None
        passed, factor = self._judged(found[np.searchsorted(grid, _WINDOW)])
        self._cut = max(factor * length, instant)
        if not passed and length > instant:
            return None
        self._window = max(self._window, 4 * length)
        return found[np.searchsorted(grid, parts)]

    def _march(self, begin: float, end: float) -> bool:
        """Window by window between two times of the mesh, which also finds where a solution ends."""
        solution, box, elapsed, self._failures = self._solution, self._box, 0.0, 0
        for _ in range(self._accuracy.steps):
            length, time = min(self._window, self._cut, end - begin - elapsed), begin + elapsed
            shortest = _AT_A_WALL * (time - self._mesh.times[0]) + monitoring.instant(time, self._span)
            if (found := self._tried(time, length, _WINDOW[-1:])) is not None:
                self._state[:] = found[0]
                if length == end - begin - elapsed:
                    solution.reached[box] = end
                    return True
                elapsed += length
            elif self._window < min(length, shortest) or self._failures > _MOST_FAILURES:
                break
        else:
            solution.exhausted[box] = True
        solution.reached[box] = min(begin + elapsed, np.nextafter(end, begin))
        return False

    @np.errstate(all="ignore")
    def _judged(self, states: Array) -> tuple[bool, float]:
        if not self._cvodes._monitor_count:
            return True, np.inf
        found = self._cvodes._readings(_TICKS * _WINDOW[None], (states / self._accuracy.floors).T, self._parameters)
        values, size, width, reach = found.full().reshape(-1, monitoring.COLUMNS, len(_WINDOW)).transpose(1, 2, 0)
        nodes, seen = values[:: len(_WINDOW) // (len(monitoring.TIMES) - 1)], (values.min(axis=0), values.max(axis=0))
        passed, factor = monitoring.judged(nodes, size[0], width[0], reach[0], self._accuracy.tolerance, seen)
        return bool(np.all(passed)), float(np.min(factor))


def _with_sentinels(system: System, span: float, floors: Array) -> System:
    """Further states, whose rates are singular where a monitor is zero.

    A symbolic call has no loop in which to check windows. These make CVODES's own error test see a kink or a pulse
    from afar, and approach it in ever shorter steps.
    """
    readings = monitoring.readings(system, floors.tolist())
    columns = [readings[k :: monitoring.COLUMNS] for k in range(3)]
    logarithms = [np.log(np.hypot(x, width + _BLUR * size) + 1e-150) for x, size, width in zip(*columns, strict=True)]
    sentinels = variables("sentinel", len(logarithms))
    return replace(
        system,
        states=(*system.states, *sentinels),
        jumps=(*system.jumps, *sentinels) if system.jumps else (),
        initial=(*system.initial, *[as_node(0.0)] * len(logarithms)),
        rates=(*system.rates, *(select(is_finite(x), x / span, 0.0) for x in logarithms)),
        resets=(*system.resets, *[as_node(0.0)] * len(logarithms)) if system.resets else (),
        monitors=(),
        origin=0.0,  # the graphs already count from it
    )


def final_state(system: System, mesh: Mesh, accuracy: Accuracy, inputs: Any) -> Any:
    """The state at the end of the mesh, as an MX expression of the inputs."""
    mesh = mesh.counted_from(system.origin)
    span, size, held = mesh.times[-1] - mesh.times[0], len(system.states), held_values(system, mesh)
    floors = casadi.DM(np.append(accuracy.floors, np.ones(len(system.monitors))))
    system, symbols = _with_sentinels(system, span, accuracy.floors), casadi.SX.sym("inputs", len(system.inputs))
    cvodes = _Cvodes(system)
    solver, still = cvodes._solver((1.0,), accuracy.tolerance, 5 * accuracy.steps), cvodes.still
    state = casadi.Function("start", [symbols], [symbolic(system.initial, system.inputs, symbols)])(inputs)
    for row, begin in enumerate(mesh.times):
        if system.jumps:
            state = cvodes.jump(casadi.vertcat(begin, held[row], state, inputs))
        if row < len(mesh.clocks):
            length, fixed = (mesh.times[row + 1] - begin) / _TICKS, [state[k] for k in still]
            parameters = casadi.vertcat(begin, length, held[row], *fixed, span, floors, inputs)
            state = solver(x0=state / floors, p=parameters)["xf"] * floors
            for k, value in zip(still, fixed, strict=True):
                state[k] = value
    return state[:size]
