"""Kernels as CasADi SX functions, integrated by CVODES one box at a time, so that a failure stays alone."""

import contextlib
import io
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import casadi
import numpy as np

from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution
from odebound.engines.lowering import translate
from odebound.graph.kernel import Kernel, System
from odebound.graph.node import Node

_RESET_RATE = 1e7  # per time span; CVODES cannot jump, so a state that is reset decays this fast
_HALVINGS = 24
_STEPS_PER_HALVING = 1_000  # halving only locates a failure, so it is not worth the full budget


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

    def apply(operation: str, *operands: Any) -> Any:
        return (operations.get(operation) or getattr(casadi, operation))(*map(casadi.SX, operands))

    bindings = {node: values[row] for row, node in enumerate(inputs)}
    return casadi.vertcat(casadi.SX(0, 1), *translate(outputs, bindings, apply))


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
        return _Cvodes(system)


class _Cvodes:
    """States are divided by their floors and time by the length of a call, so that one solver fits many calls."""

    def __init__(self, system: System):
        self._start = Casadi().function(Kernel(system.inputs, system.initial))
        size = len(system.states)
        fraction, scaled, floors = casadi.SX.sym("s"), casadi.SX.sym("z", size), casadi.SX.sym("floors", size)
        start, length, clock, span = (casadi.SX.sym(name) for name in ("start", "length", "clock", "span"))
        inputs = casadi.SX.sym("inputs", len(system.inputs))
        nodes = (system.time, system.clock, *system.states, *system.inputs)
        values = casadi.vertcat(start + fraction * length, clock, scaled * floors, inputs)
        outputs = symbolic((*system.rates, *system.resets), nodes, values)
        rates = outputs[:size] / floors
        if system.resets:
            rates -= (outputs[size:] > 0) * scaled * _RESET_RATE / span
        parameters = casadi.vertcat(start, length, clock, span, floors, inputs)
        self._equations = {"t": fraction, "x": scaled, "p": parameters, "ode": casadi.densify(length * rates)}
        self._solver = lru_cache(maxsize=16)(self._new_solver)

    def advanced(
        self, state: Any, inputs: Any, clock: float, ahead: Array, span: float, accuracy: Accuracy, steps: int
    ) -> Any:
        """The states at all but the first of some times, as columns; numbers or symbols."""
        # CasADi skips an output that is within 1e-9 of the last, so the unit of time is tiny.
        unit, floors = (ahead[-1] - ahead[0]) / 2.0**50, casadi.DM(accuracy.floors)
        solver = self._solver(tuple((ahead[1:] - ahead[0]) / unit), accuracy.tolerance, steps)
        parameters = casadi.vertcat(ahead[0], unit, clock, span, floors, inputs)
        return solver(x0=state / floors, p=parameters)["xf"] * casadi.repmat(floors, 1, len(ahead) - 1)

    def _new_solver(self, grid: tuple[float, ...], tolerance: float, steps: int) -> Any:
        options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": steps}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        return casadi.integrator("cvodes", "cvodes", self._equations, 0.0, list(grid), options)

    def __call__(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        last, count = self._start(inputs), inputs.shape[1]
        states = np.full((len(mesh.times), *last.shape), np.nan)
        states[0] = last
        solution = Solution(states, np.full(count, mesh.times[-1]), last, np.zeros(count, bool))
        for box in range(count):
            self._solve(inputs[:, box], mesh, accuracy, solution, box)
        return solution

    def _solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy, solution: Solution, box: int) -> None:
        times, states = mesh.times, solution.states[..., box]

        def advance(state: Array, clock: float, ahead: Array, steps: int = 5 * accuracy.steps) -> Array | None:
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints the inputs of a failed call
                    found = self.advanced(casadi.DM(state), inputs, clock, ahead, times[-1] - times[0], accuracy, steps)
                    result: Array = found.full().T
            except RuntimeError as error:
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from None
                solution.exhausted[box] = "TOO_MUCH_WORK" in str(error)
                return None
            return result if np.isfinite(result).all() else None

        edges = [*np.flatnonzero(np.diff(mesh.clocks, prepend=-np.inf)), len(mesh.clocks)]
        pending = list(itertools.pairwise(edges))[::-1]
        while pending:
            first, end = pending.pop()
            result = advance(states[first], mesh.clocks[first], times[first : end + 1])
            if result is not None:
                states[first + 1 : end + 1] = result
            elif end - first > 1 and accuracy.persistent:
                pending += [(k, k + 1) for k in reversed(range(first, end))]
            else:
                time, state, step = times[first], states[first], times[end] - times[first]
                exhausted = solution.exhausted[box]
                for _ in range(_HALVINGS if accuracy.persistent else 0):
                    step /= 2
                    if time + step > time:
                        result = advance(state, mesh.clocks[first], np.array([time, time + step]), _STEPS_PER_HALVING)
                        time, state = (time, state) if result is None else (time + step, result[0])
                solution.reached[box], solution.last[:, box], solution.exhausted[box] = time, state, exhausted
                return
        solution.last[:, box], solution.exhausted[box] = states[-1], False


def final_state(system: System, mesh: Mesh, accuracy: Accuracy, inputs: Any) -> Any:
    """The state at the end of the mesh, as an MX expression of the inputs."""
    symbols, cvodes = casadi.SX.sym("inputs", len(system.inputs)), _Cvodes(system)
    state = casadi.Function("start", [symbols], [symbolic(system.initial, system.inputs, symbols)])(inputs)
    for index, clock in enumerate(mesh.clocks):
        ahead, span = mesh.times[index : index + 2], mesh.times[-1] - mesh.times[0]
        state = cvodes.advanced(state, inputs, clock, ahead, span, accuracy, 5 * accuracy.steps)
    return state
