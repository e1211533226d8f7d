"""Kernels as JAX functions, integrated by diffrax under `vmap`. Doubles are switched on for each call alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution
from odebound.engines.lowering import translate
from odebound.graph.kernel import Kernel, System
from odebound.graph.node import Node
from odebound.graph.number import NUMPY

# XLA's simplifier reassociates constants, and on a constant rate it runs in circles and fills stderr with that.
_jit = partial(jax.jit, compiler_options={"xla_disable_hlo_passes": "algsimp"})


def _apply(operation: str, *operands: Any) -> Any:
    return (jnp.where if operation == "select" else getattr(jnp, NUMPY[operation].__name__))(*operands)


def traceable(outputs: Sequence[Node], inputs: Sequence[Node]) -> Callable[[Any], Any]:
    """A JAX function from a vector of the inputs to a vector of the outputs."""

    def function(values: Any) -> Any:
        bindings = {node: values[row] for row, node in enumerate(inputs)}
        return jnp.array([jnp.asarray(x, float) for x in translate(outputs, bindings, _apply)])

    return function


def _run_padded(function: Any, batch: Array, *arguments: Any) -> list[Array]:
    """JAX compiles anew for each size of batch, so sizes are rounded up to a power of four."""
    count = batch.shape[1]
    size = 4 ** (((max(count, 1) - 1).bit_length() + 1) // 2)
    padded = batch.take(np.arange(size), axis=1, mode="clip") if count else np.full((len(batch), size), np.nan)
    with jax.enable_x64(True):
        return [np.array(part)[..., :count] for part in function(padded, *arguments)]


@dataclass(frozen=True)
class Diffrax:
    """The explicit pair of Tsitouras (2011)."""

    name: ClassVar[str] = "diffrax"

    def function(self, kernel: Kernel) -> BatchFunction:
        single = traceable(kernel.outputs, kernel.inputs)
        function = _jit(jax.vmap(lambda values: (single(values),), in_axes=1, out_axes=-1))
        return lambda batch: _run_padded(function, batch)[0]

    def integrator(self, system: System) -> Integrator:
        function = _jit(jax.vmap(_solver(system), in_axes=(1, *[None] * 6), out_axes=-1), static_argnums=6)

        def integrate(inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
            return Solution(*_run_padded(function, inputs, *mesh, *_settings(mesh, accuracy)))

        return integrate


def _solver(system: System) -> Callable[..., Any]:
    nodes = (system.time, system.clock, *system.states, *system.inputs)
    start, rates = traceable(system.initial, system.inputs), traceable(system.rates, nodes)
    resets, references = traceable(system.resets, nodes), np.array(system.references)

    def arguments(time: Any, state: Any, held: Any) -> Any:
        return jnp.concatenate([jnp.array([held[3] + time, held[0]]), state, held[1]])

    class Resetting(diffrax.Tsit5):  # type: ignore[misc]
        def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
            state, error, *rest = super().step(terms, t0, t1, y0, args, solver_state, made_jump)
            # The controller weighs a state by its own size alone, so the share of its reference is put in here.
            size = args[2] + jnp.maximum(abs(y0), abs(state))
            error = error * size / jnp.maximum(size, abs(state[references]))
            if system.resets:
                state = jnp.where(resets(arguments(t1, state, args)) > 0, 0.0, state)
            finite = jnp.isfinite(state) & jnp.isfinite(error)
            return jnp.where(finite, state, y0), jnp.where(finite, error, jnp.inf), *rest

    term = diffrax.ODETerm(lambda time, state, held: rates(arguments(time, state, held)))

    def solve(inputs: Any, times: Any, clocks: Any, tolerance: Any, floors: Any, shortest: Any, steps: int) -> Any:
        def stretch(carried: Any, given: Any) -> Any:
            (state, reached, exhausted), (begin, end, clock, least) = carried, given
            # Time counts from the start of the stretch, which may be a single ulp long.
            alive, length = reached == begin, end - begin
            least = jnp.minimum(least, 1e-3 * length)
            controller = diffrax.PIDController(
                tolerance, tolerance * floors, norm=lambda x: jnp.max(abs(x)), dtmin=least, force_dtmin=False
            )
            result = diffrax.diffeqsolve(
                *(term, Resetting(), 0.0, jnp.where(alive, length, 0.0), 0.1 * length, state),
                args=(clock, inputs, floors, begin),
                stepsize_controller=controller,
                adjoint=diffrax.ForwardMode(),
                max_steps=steps,
                throw=False,
            )
            arrived = alive & (result.result == diffrax.RESULTS.successful)
            state = jnp.where(alive, result.ys[0], state)
            reached = jnp.where(arrived, end, jnp.where(alive, begin + result.ts[0], reached))
            exhausted = exhausted | (result.result == diffrax.RESULTS.max_steps_reached)
            return (state, reached, exhausted), jnp.where(arrived, state, jnp.nan)

        initial = start(inputs)
        ending, states = jax.lax.scan(stretch, (initial, times[0], False), (times[:-1], times[1:], clocks, shortest))
        return jnp.concatenate([initial[None], states]), ending[1], ending[0], ending[2]

    return solve


def final_state(system: System, mesh: Mesh, accuracy: Accuracy) -> Callable[[Any], Any]:
    """A JAX function from one vector of inputs to the state at the end of the mesh, or NaN."""
    solve = _solver(system)
    return lambda inputs: solve(inputs, *mesh, *_settings(mesh, accuracy))[0][-1]


def _settings(mesh: Mesh, accuracy: Accuracy) -> tuple[Any, ...]:
    shortest = accuracy.shortest_step(mesh.times[:-1] - mesh.times[0], mesh.times[-1] - mesh.times[0])
    return accuracy.tolerance, accuracy.floors, shortest, accuracy.steps
