"""Kernels as JAX functions, integrated by diffrax under `vmap`. Doubles are switched on for each call alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from odebound.deadline import abandonable
from odebound.engines import monitoring
from odebound.engines.interface import Accuracy, Array, BatchFunction, Integrator, Mesh, Solution, held_values
from odebound.engines.lowering import translate
from odebound.graph.iteration import MOST_TURNS, Iterate, Iteration
from odebound.graph.kernel import Kernel, System, as_nodes
from odebound.graph.node import Node, variables
from odebound.graph.number import NUMPY
from odebound.graph.steps import Staircase

# XLA's simplifier reassociates constants, and on a constant rate it runs in circles and fills stderr with that.
_jit = partial(jax.jit, compiler_options={"xla_disable_hlo_passes": "algsimp"})


def _iterated(iteration: Iteration, operands: Sequence[Any]) -> list[Any]:
    given = dict(zip(iteration.arguments, map(jax.lax.stop_gradient, operands), strict=True))

    def values(nodes: Sequence[Node], states: Sequence[Any] = ()) -> list[Any]:
        found = translate(nodes, given | dict(zip(iteration.states, states, strict=False)), _apply)
        return [jnp.asarray(x, float) for x in found]

    _, last = jax.lax.while_loop(
        lambda now: (now[0] < MOST_TURNS) & (values([iteration.going], now[1])[0] > 0),
        lambda now: (now[0] + 1, values(iteration.following, now[1])),
        (0, values(iteration.first)),
    )
    return values(iteration.results, last)


def _apply(operation: Any, *operands: Any) -> Any:
    if isinstance(operation, Iterate):
        return _iterated(operation.iteration, operands)[operation.index]
    if isinstance(operation, Staircase):
        (x,) = operands
        return jnp.where(jnp.isnan(x), x, jnp.asarray(operation.levels)[jnp.searchsorted(operation.edges, x, "right")])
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

    def run() -> list[Array]:
        with jax.enable_x64(True):
            return [np.array(part)[..., :count] for part in function(padded, *arguments)]

    return abandonable(run)


@dataclass(frozen=True)
class Diffrax:
    """The explicit pair of Tsitouras (2011)."""

    name: ClassVar[str] = "diffrax"

    def function(self, kernel: Kernel) -> BatchFunction:
        single = traceable(kernel.outputs, kernel.inputs)
        function = _jit(jax.vmap(lambda values: (single(values),), in_axes=1, out_axes=-1))
        return lambda batch: _run_padded(function, batch)[0]

    def integrator(self, system: System) -> Integrator:
        return _Tsitouras(system)


class _Tsitouras(Integrator):
    def __init__(self, system: System):
        super().__init__(system)
        self._function = _jit(jax.vmap(_solver(system), in_axes=(1, *[None] * 6), out_axes=-1), static_argnums=6)

    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        states, reached, last, exhausted = _run_padded(self._function, inputs, *_settings(self.system, mesh, accuracy))
        return Solution(states, reached, last, exhausted, *np.zeros((2, inputs.shape[1]), bool))


class _Run(NamedTuple):
    """Of one stretch, in which time counts from zero."""

    time: Any
    state: Any
    slope: Any
    proposed: Any  # the step that the error allows
    cut: Any  # the step that the monitors allow
    taken: Any
    budget: Any
    alive: Any


def _solver(system: System) -> Callable[..., Any]:
    nodes = (system.time, *system.held, *system.states, *system.inputs)
    start, rates = traceable(system.initial, system.inputs), traceable(system.rates, nodes)
    resets, references = traceable(system.resets, nodes), np.array(system.references)
    jumps = traceable(system.jumps, nodes)
    least_sizes = variables("floor", len(system.states))
    readings, judgement = traceable(monitoring.readings(system, least_sizes), (*nodes, *least_sizes)), _judgement()

    def arguments(time: Any, state: Any, held: Any) -> Any:
        begin, levels, inputs = held
        return jnp.concatenate([jnp.array([begin + time]), levels, state, inputs])

    def jumped(state: Any, held: Any) -> Any:
        return jumps(arguments(0.0, state, held)) if system.jumps else state

    term, pair = (
        diffrax.ODETerm(lambda time, state, held: rates(arguments(time, state, held))),
        diffrax.Tsit5(scan_kind="lax"),
    )  # its default loop has no forward derivative

    def solve(inputs: Any, times: Any, levels: Any, tolerance: Any, floors: Any, shortest: Any, steps: int) -> Any:
        def monitored(run: _Run, step: Any, state: Any, slope: Any, held: Any) -> tuple[Any, Any]:
            """Whether the step resolves the rates, and the factor for the next."""
            parts = jnp.array(monitoring.TIMES)
            states = monitoring.interpolated(parts[:, None], step, run.state, state, run.slope, slope)
            given = jax.vmap(lambda part, x: jnp.append(arguments(run.time + part * step, x, held), floors))
            found = jax.vmap(readings)(given(parts, states)).reshape(len(parts), -1, monitoring.COLUMNS)
            rows = jnp.vstack([found[..., 0], found[0, :, 1:].T, jnp.full(len(system.monitors), tolerance)])
            passed, factor = jax.vmap(judgement, in_axes=1, out_axes=1)(rows)
            return passed.all(), factor.min()

        def advanced(run: _Run, length: Any, least: Any, held: Any) -> _Run:
            final = length - run.time <= jnp.minimum(1.01 * run.proposed, run.cut)
            step = jnp.where(final, length - run.time, jnp.minimum(run.proposed, run.cut))
            ends, known = (run.time, run.time + step), (jnp.array(False), run.slope)
            state, error, _, (_, slope), _ = pair.step(term, *ends, run.state, held, known, False)
            size = jnp.maximum(abs(run.state), abs(state))
            error = jnp.max(abs(error) / (floors + jnp.maximum(size, abs(state[references])))) / tolerance
            finite = jnp.isfinite(error) & jnp.isfinite(state).all()
            resolved, cut, budget = True, run.cut, run.budget
            if system.monitors:
                resolved, factor = monitored(run, step, state, slope, held)
                instant = monitoring.instant(abs(held[0]) + run.time, times[-1] - times[0])
                resolved = resolved | (step <= instant) | ~finite
                cut = jnp.where(finite, jnp.maximum(step * factor, instant), jnp.inf)
                budget = jnp.minimum(
                    budget + monitoring.EARNED_STEPS * (run.cut <= step), monitoring.MOST_BUDGETS * steps
                )
            accepted, time = finite & resolved & (error <= 1), jnp.where(final, length, run.time + step)
            if system.resets:
                state = jnp.where(resets(arguments(time, state, held)) > 0, 0.0, state)
                slope = term.vf(time, state, held)  # the pair's last stage was taken before the reset
            following = step * jnp.where(finite, jnp.clip(0.9 * error**-0.2, 0.2, 10.0), 0.2)
            following = jnp.where(accepted & (run.cut < run.proposed), jnp.maximum(following, run.proposed), following)
            following, cut = jax.lax.stop_gradient((jnp.where(resolved, following, run.proposed), cut))
            time, state, slope = (jnp.where(accepted, *pair) for pair in zip((time, state, slope), run, strict=False))
            alive = (following >= least) & (run.taken + 1 < budget)
            return _Run(time, state, slope, following, cut, run.taken + 1, budget, alive)

        def stretch(carried: Any, given: Any) -> Any:
            (state, reached, exhausted), (begin, end, present, coming, least) = carried, given
            # Time counts from the start of the stretch, which may be a single ulp long.
            alive, length, held = reached == begin, end - begin, (begin, present, inputs)
            slope, least = term.vf(0.0, state, held), jnp.minimum(least, 1e-3 * length)
            run = jax.lax.while_loop(
                lambda run: run.alive & (run.time < length),
                lambda run: advanced(run, length, least, held),
                _Run(0.0, state, slope, 0.1 * length, jnp.inf, 0.0, float(steps), alive),
            )
            arrived = alive & (run.time >= length)
            reached = jnp.where(arrived, end, jnp.where(alive, begin + run.time, reached))
            exhausted = exhausted | (~arrived & (run.taken >= run.budget))
            # A clock that stays is no break, and the jump of its break is over.
            state = jnp.where(arrived & (present[0] < coming[0]), jumped(run.state, (end, coming, inputs)), run.state)
            return (state, reached, exhausted), jnp.where(arrived, state, jnp.nan)

        initial = jumped(start(inputs), (times[0], levels[0], inputs))
        first = initial, times[0], False
        stretches = times[:-1], times[1:], levels[:-1], levels[1:], shortest
        (last, reached, exhausted), states = jax.lax.scan(stretch, first, stretches)
        return jnp.concatenate([initial[None], states]), reached, last, exhausted

    return solve


def _judgement() -> Callable[[Any], Any]:
    *values, size, width, reach, tolerance = given = variables("reading", len(monitoring.TIMES) + 4)
    return traceable(as_nodes(monitoring.judged(values, size, width, reach, tolerance)), given)


def final_state(system: System, mesh: Mesh, accuracy: Accuracy) -> Callable[[Any], Any]:
    """A JAX function from one vector of inputs to the state at the end of the mesh, or NaN."""
    solve, mesh = _solver(system), mesh.counted_from(system.origin)
    return lambda inputs: solve(inputs, *_settings(system, mesh, accuracy))[0][-1]


def _settings(system: System, mesh: Mesh, accuracy: Accuracy) -> tuple[Any, ...]:
    shortest = accuracy.shortest_step(mesh.times[:-1] - mesh.times[0], mesh.times[-1] - mesh.times[0])
    return mesh.times, held_values(system, mesh), accuracy.tolerance, accuracy.floors, shortest, accuracy.steps
