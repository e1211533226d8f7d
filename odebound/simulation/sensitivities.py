"""Outputs at points, and their exact derivatives from the forward sensitivity equations."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array, Integrator
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node
from odebound.models.coordinates import Coordinates
from odebound.simulation.dynamics import solved
from odebound.simulation.simulator import Simulator
from odebound.simulation.variation import Variation

ACCURATE = 1e-11  # a thousandth of the feasibility allowance
# The step of a difference quotient, as a part of a range, or of a value on a logarithmic scale. It is large beside that
# tolerance, while its square is not.
_DIFFERENCE = 1e-5


class Sensitivities:
    """Derivatives are with respect to the `active` variables, each scaled to its range."""

    def __init__(self, simulator: Simulator, active: Sequence[int], outputs: Sequence[Node]):
        self._simulator, self._model, self._active, self._outputs = simulator, simulator.model, active, outputs

    def values(self, points: Array, at: Array, tolerance: float = ACCURATE, hurried: bool = False) -> Array:
        """[time, output, point]; NaN from where a trajectory ends."""
        return self._read(self._outputs, points, at, self._simulator(points, at, tolerance, hurried).states)

    def _read(self, nodes: Sequence[Node], points: Array, at: Array, states: Array) -> Array:
        return np.moveaxis(self._simulator.values_while_solved(nodes, points, at, states), 0, 1)

    @cached_property
    def _variation(self) -> Variation:
        return Variation(self._model, self._active)

    @cached_property
    def _integrator(self) -> Integrator:
        return self._simulator.engine.integrator(self._variation.system())

    @cached_property
    def _chain(self) -> list[Node]:
        """For each output: itself, its derivatives by the states, and its direct ones."""
        states, sources = self._model.states, self._model.phases.sources(self._model.time)
        direct = self._variation.direct
        return [as_node(x) for y in self._outputs for x in (y, *gradient(y, states), *direct(y, sources))]

    def __call__(self, points: Array, at: Array) -> tuple[Array, Array]:
        """The values, and the derivatives [time, output, variable, point]."""
        if self._model.phases.kinked_equations:  # the sensitivity equations would miss the jumps of the rates
            return self._by_differences(points, at)
        size, owners = len(self._model.states), self._variation.owners
        accuracy = self._simulator.accuracy(ACCURATE, owners, hurried=True)
        rows = solved(self._model, self._integrator, points, at, accuracy).states
        chain = self._read(self._chain, points, at, rows[:, :size]).reshape(
            len(at), len(self._outputs), -1, points.shape[1]
        )
        slopes = rows[:, size : len(owners)].reshape(len(at), size, len(self._active), points.shape[1])
        derivatives = np.einsum("tosp,tsvp->tovp", chain[:, :, 1 : size + 1], slopes) + chain[:, :, size + 1 :]
        return (chain[:, :, 0], derivatives) if np.isfinite(derivatives).all() else self._by_differences(points, at)

    def _by_differences(self, points: Array, at: Array) -> tuple[Array, Array]:
        """For where a derivative is infinite, as that of a square root is at zero."""
        (lower, upper), count = self._model.box, len(self._active)
        coordinates = Coordinates.of(self._model)
        sizes = np.where(coordinates.logarithmic[:, None], coordinates.slopes(points), upper - lower)
        signs = np.eye(len(points))[:, self._active]
        stencil = points[:, None] + np.hstack([0 * lower, signs, -signs])[..., None] * _DIFFERENCE * sizes[:, None]
        stencil = np.clip(stencil, lower[..., None], upper[..., None])
        values = self.values(stencil.reshape(len(points), -1), at, hurried=True).reshape(
            len(at), len(self._outputs), -1, points.shape[1]
        )
        spans = (stencil[:, 1 : count + 1] - stencil[:, count + 1 :]).sum(axis=0) / (upper - lower)[self._active]
        return values[:, :, 0], (values[:, :, 1 : count + 1] - values[:, :, count + 1 :]) / spans
