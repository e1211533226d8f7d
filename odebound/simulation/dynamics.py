"""A model's phases as a system for single trajectories."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from odebound.arithmetic.smoothness import substituted
from odebound.engines.interface import Accuracy, Array, Integrator, Solution
from odebound.graph.kernel import System
from odebound.graph.monitors import monitors
from odebound.graph.node import Node, as_node, variable
from odebound.graph.scalar import Scalar, select
from odebound.models.ode import ODE
from odebound.simulation.switching import Firing, Switching

Rewrite: TypeAlias = Callable[[Sequence[Node]], list[Node]]


class Dynamics:
    """The graphs still read held symbols, so that a subclass can differentiate them and add states of its own.

    The model's graphs are `rewritten` first, and `drifts` are added to the rates of some states, by index.
    """

    def __init__(self, model: ODE, rewritten: Rewrite = list, drifts: Mapping[int, Scalar] | None = None):
        self.model, self.clock, phases, crossings = model, variable("clock"), model.phases, model.phases.crossings

        def changed(values: Mapping[int, Node]) -> dict[int, Node]:
            return dict(zip(values, rewritten(list(values.values())), strict=True))

        rates = [rate + (drifts or {}).get(index, 0.0) for index, rate in enumerate(rewritten(crossings.rates))]
        jumps = [replace(jump, values=changed(jump.values)) for jump in phases.jumps]
        self.switching: Switching | None = None
        if crossings:
            switches = tuple(replace(x, operand=rewritten([x.operand])[0]) for x in crossings.switches)
            triggers = tuple(replace(x, values=changed(x.values)) for x in crossings.triggers)
            stated = replace(crossings, rates=tuple(rates), switches=switches, triggers=triggers)
            self.switching = Switching(model, self.clock, stated, jumps)
            rates, self.firings = self.switching.sliding.motion, self.switching.firings
            graphs = (*crossings.rates, *(x.operand for x in crossings.switches))
            found = monitors(graphs, (model.time, *model.states), (signal.node for signal in model.disturbances))
        else:
            self.firings, found = [Firing(x.fires(self.clock), x.values, None) for x in jumps], phases.monitors
        self.motion: dict[Node, Scalar] = dict(zip(crossings.states, rates, strict=True))
        self.initial: dict[Node, Scalar] = dict(zip(crossings.states, crossings.initial, strict=True))
        self._monitors = [entry for entries in found.values() for entry in entries]
        self._monitored = rewritten([entry.value for entry in self._monitors])

    def assignments(self, firing: Firing) -> dict[Node, Scalar]:
        """The new values, by state."""
        return {self.model.phases.crossings.states[index]: value for index, value in firing.values.items()}

    def unassigned(self) -> dict[Node, Scalar]:
        """For each state, its value after a turn of an instant in which no event sets it."""
        return {state: state for state in self.motion}

    def system(self, inputs: Sequence[Node], added: Mapping[Node, int] | None = None) -> System:
        """For `solved`. Its rows are the model's states, those `added` with their owners, and the hidden ones."""
        model, phases, added = self.model, self.model.phases, added or {}
        held = phases.held_at(self.clock, {node: node for node in model.variable_nodes})

        def in_phase(scalars: Sequence[Scalar]) -> list[Node]:
            nodes = list(map(as_node, scalars))
            return substituted(nodes, held) if held else nodes

        after = self.unassigned()
        for firing in self.firings:
            new = self.assignments(firing)
            # Jumps at one time follow each other. A turn of an automaton fires only one event.
            values = list(map(as_node, new.values()))
            values = values if self.switching else substituted(values, after)
            after |= {state: select(firing.now, value, after[state]) for state, value in zip(new, values, strict=True)}
        states = (*model.states, *added, *phases.crossings.states[len(model.states) :])
        references = [added.get(state, row) for row, state in enumerate(states)]
        initial, rates, jumps = ([graphs[state] for state in states] for graphs in (self.initial, self.motion, after))
        monitored = [x._replace(value=y) for x, y in zip(self._monitors, in_phase(self._monitored), strict=True)]
        equations = initial, in_phase(rates), references, monitored
        if self.switching is None:
            return phases.system(self.clock, states, inputs, *equations, jumps=in_phase(jumps) if self.firings else ())
        automaton = self.switching.automaton(jumps).mapped(in_phase)
        return phases.system(self.clock, states, (*inputs, *self.switching.inputs), *equations, automaton=automaton)


def solved(model: ODE, integrator: Integrator, inputs: Array, times: Array, accuracy: Accuracy) -> Solution:
    """Of such a system, at the times. The accuracy need not have floors for the hidden states."""
    if model.phases.crossings:
        scales = np.append(accuracy.tolerance, accuracy.floors[: len(model.states)])
        inputs = with_constants(inputs, scales)
        hidden = np.ones(len(integrator.system.states) - len(accuracy.floors))
        accuracy = replace(accuracy, floors=np.append(accuracy.floors, hidden))
    return integrator.at(inputs, model.phases.mesh(times), accuracy, times)


def with_constants(inputs: Array, constants: Array) -> Array:
    """Inputs [row, box], and below them rows that all boxes share."""
    return np.concatenate([inputs, np.repeat(constants[:, None], inputs.shape[1], axis=1)])
