"""Outputs at points, and their exact derivatives from the forward sensitivity equations."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array, Integrator
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node, as_node, variable, variables
from odebound.graph.scalar import Condition, Scalar, select, times
from odebound.simulation.simulator import Simulator

ACCURATE = 1e-11  # a thousandth of the feasibility allowance
_DIFFERENCE = 1e-5  # of a range: large beside that tolerance, while its square is not


class Sensitivities:
    """Derivatives are with respect to the `active` variables, each scaled to its range."""

    def __init__(self, simulator: Simulator, active: Sequence[int], outputs: Sequence[Node]):
        self._simulator, self._model, self._active, self._outputs = simulator, simulator.model, active, outputs

    def values(self, points: Array, at: Array, tolerance: float = ACCURATE, hurried: bool = False) -> Array:
        """[time, output, point]; NaN from where a trajectory ends."""
        return self._read(self._outputs, points, at, self._simulator(points, at, tolerance, hurried).states)

    def _read(self, nodes: Sequence[Node], points: Array, at: Array, states: Array) -> Array:
        values = self._simulator.values(nodes, points, at, states)
        return np.moveaxis(np.where(np.isnan(states).any(axis=1), np.nan, values), 0, 1)

    def _direct(self, node: Node, sources: Mapping[Node, Mapping[Node, Condition]]) -> list[Scalar]:
        """The partial derivatives of an expression by the active variables, also through the held values."""
        inputs = [*self._model.variable_nodes, *sources]
        slopes: dict[Node, Scalar] = dict(zip(inputs, gradient(node, inputs), strict=True))
        for held, stages in sources.items():
            slopes |= {x: slopes[x] + times(slopes[held], select(now, 1.0, 0.0)) for x, now in stages.items()}
        return [times(slopes[x.node], x.high - x.low) for x in (self._model.variables[k] for k in self._active)]

    @cached_property
    def _integrator(self) -> Integrator:
        model, phases, clock = self._model, self._model.phases, variable("clock")
        slopes, sources = [variables(f"{name}'", len(self._active)) for name in model.names], phases.sources(clock)
        rates, initial = list(phases.rates), list(model.initial)
        for rate, start in zip(phases.rates, model.initial, strict=True):
            row = gradient(rate, model.states)
            rates += [
                sum((times(a, s[k]) for a, s in zip(row, slopes, strict=True)), x)
                for k, x in enumerate(self._direct(rate, sources))
            ]
            initial += self._direct(start, {})
        states = (*model.states, *(node for row in slopes for node in row))
        given: dict[Node, Node] = {node: node for node in (*model.symbols, *states, clock)}
        given |= phases.held_at(clock, given)
        rates, owners = evaluate(as_nodes(rates), given, as_node), self._owners(len(model.states))
        system = phases.system(clock, states, model.variable_nodes, initial, rates, owners, phases.monitors_at(given))
        return self._simulator.engine.integrator(system)

    def _owners(self, size: int) -> tuple[int, ...]:
        return (*range(size), *np.repeat(range(size), len(self._active)).tolist())

    @cached_property
    def _chain(self) -> list[Node]:
        """For each output: itself, its derivatives by the states, and its direct ones."""
        states, sources = self._model.states, self._model.phases.sources(self._model.time)
        return [as_node(x) for y in self._outputs for x in (y, *gradient(y, states), *self._direct(y, sources))]

    def __call__(self, points: Array, at: Array) -> tuple[Array, Array]:
        """The values, and the derivatives [time, output, variable, point]."""
        size, mesh = len(self._model.states), self._model.phases.mesh(at)
        accuracy = self._simulator.accuracy(ACCURATE, self._owners(size), hurried=True)
        solved = self._integrator(points, mesh, accuracy).states[np.searchsorted(mesh.times, at)]
        chain = self._read(self._chain, points, at, solved[:, :size]).reshape(
            len(at), len(self._outputs), -1, points.shape[1]
        )
        slopes = solved[:, size:].reshape(len(at), size, len(self._active), points.shape[1])
        derivatives = np.einsum("tosp,tsvp->tovp", chain[:, :, 1 : size + 1], slopes) + chain[:, :, size + 1 :]
        return (chain[:, :, 0], derivatives) if np.isfinite(derivatives).all() else self._by_differences(points, at)

    def _by_differences(self, points: Array, at: Array) -> tuple[Array, Array]:
        """For where a derivative is infinite, as that of a square root is at zero."""
        (lower, upper), count = self._model.box, len(self._active)
        steps = _DIFFERENCE * (upper - lower) * np.eye(len(points))[:, self._active]
        stencil = points[:, None] + np.hstack([0 * lower, steps, -steps])[..., None]
        stencil = np.clip(stencil, lower[..., None], upper[..., None])
        values = self.values(stencil.reshape(len(points), -1), at, hurried=True).reshape(
            len(at), len(self._outputs), -1, points.shape[1]
        )
        spans = (stencil[:, 1 : count + 1] - stencil[:, count + 1 :]).sum(axis=0) / (upper - lower)[self._active]
        return values[:, :, 0], (values[:, :, 1 : count + 1] - values[:, :, count + 1 :]) / spans
