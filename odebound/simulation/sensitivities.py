"""Outputs at points, and their exact derivatives from the forward sensitivity equations."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array, Integrator, Mesh
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.graph.kernel import System, as_nodes
from odebound.graph.node import Node, as_node, variable, variables
from odebound.graph.scalar import Scalar, times
from odebound.methods.workspace import Workspace

ACCURATE = 1e-11
_DIFFERENCE = 1e-5


class Sensitivities:
    """Derivatives are with respect to the `active` variables, each scaled to its range."""

    def __init__(self, workspace: Workspace, active: Sequence[int], outputs: Sequence[Node]):
        self._workspace, self._model, self._active, self._outputs = workspace, workspace.ode, active, outputs
        self._clock = variable("clock")

    def values(self, points: Array, at: Array, tolerance: float = ACCURATE, hurried: bool = False) -> Array:
        """[time, output, point]; NaN from where a trajectory ends."""
        return self._read(self._outputs, points, at, self._workspace.simulator(points, at, tolerance, hurried).states)

    def _read(self, nodes: Sequence[Node], points: Array, at: Array, states: Array) -> Array:
        values = self._workspace.simulator.values(nodes, points, at, states)
        return np.moveaxis(np.where(np.isnan(states).any(axis=1), np.nan, values), 0, 1)

    def _direct(self, node: Node, clock: Node) -> list[Scalar]:
        """The derivatives of an expression while the states are held."""
        model, found = self._model, []
        slopes = gradient(node, [*model.variable_nodes, *(control.node for control in model.controls)])
        for index in self._active:
            entry, total = model.variables[index], slopes[index]
            for control, slope in zip(model.controls, slopes[len(model.variables) :], strict=True):
                total = total + times(
                    slope, model.stage(control, clock, {x: float(x is entry.node) for x in control.stages})
                )
            found.append(times(total, entry.high - entry.low))
        return found

    @cached_property
    def _integrator(self) -> Integrator:
        model, count, size = self._model, len(self._active), len(self._model.states)
        slopes = [variables(f"{name}'", count) for name in model.names]
        rates, initial = list(model.rates), list(model.initial)
        for rate, start in zip(model.rates, model.initial, strict=True):
            row = gradient(rate, model.states)
            rates += [
                sum((times(a, s[k]) for a, s in zip(row, slopes, strict=True)), x)
                for k, x in enumerate(self._direct(rate, self._clock))
            ]
            initial += self._direct(start, self._clock)
        states = (*model.states, *(node for row in slopes for node in row))
        given: dict[Node, Node] = {node: node for node in (*model.symbols, *states, self._clock)}
        given |= {control.node: model.stage(control, self._clock, given) for control in model.controls}
        staged = as_nodes(evaluate(as_nodes(rates), given, as_node))
        parts = model.time, self._clock, states, model.variable_nodes, as_nodes(initial), staged, self._owners(size)
        monitors = self._workspace.simulator.monitors_at(given)
        return self._workspace.native.integrator(System(*parts, monitors=monitors, origin=model.origin))

    def _owners(self, size: int) -> tuple[int, ...]:
        return (*range(size), *np.repeat(range(size), len(self._active)).tolist())

    @cached_property
    def _chain(self) -> list[Node]:
        """For each output: itself, its derivatives by the states, and its direct ones."""
        model = self._model
        return [
            as_node(x) for y in self._outputs for x in (y, *gradient(y, model.states), *self._direct(y, model.time))
        ]

    def __call__(self, points: Array, at: Array) -> tuple[Array, Array]:
        """The values, and the derivatives [time, output, variable, point]."""
        size, mesh = len(self._model.states), Mesh.of(self._model.breaks, at)
        accuracy = self._workspace.simulator.accuracy(ACCURATE, self._owners(size), hurried=True)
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
