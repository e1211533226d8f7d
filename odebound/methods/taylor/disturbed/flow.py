"""The derivatives that the integrator for signals needs, and the flow that runs it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from odebound.arithmetic.smoothness import substituted
from odebound.engines.interface import Array
from odebound.engines.native.program import Entry
from odebound.graph.node import Node, variable
from odebound.graph.steps import has_steps
from odebound.methods.taylor.disturbed.stepping import integrator
from odebound.methods.taylor.flow import Solved, TimedFlow
from odebound.methods.taylor.integrator import Agenda, Effort, Equations, Integrator, Precision
from odebound.methods.taylor.slopes import slopes

MOST_STATES = 60  # a step costs the cube of their number for each block of generators
_WORK, _FEWEST_BLOCKS, _MOST_BLOCKS = 4e6, 32, 1024  # the operations that mapping all generators may take
_MOST_FOR_PRODUCTS = 3e5  # second-order sources times the square of the states; beyond it, none are used
_SHARE = 0.005  # see `Effort`: with signals the remainder is most of the tube, so steps may add little to it

Entries = list[tuple[int, Node]]  # by state


class DisturbedIntegrator(Integrator):
    def __init__(
        self, equations: Equations, precision: Precision, centres: Mapping[Node, Node], ranged: Sequence[Node]
    ):
        """Each signal has a symbol for its centre. `ranged` are the other symbols that may have a range."""
        self._rates, self._signals, self._ranged = equations.rates, list(centres), ranged
        self.further_steady = self._signals
        super().__init__(equations._replace(rates=tuple(substituted(equations.rates, centres))), precision)
        self._tables = self._listed()

    def entry(self) -> Entry:
        return integrator(self.precision.threads)

    def slopes_of_rates(self) -> dict[tuple[int, int], Node]:
        return slopes(self._rates, self.equations.states)

    def further_slopes(self) -> list[list[Node]]:
        states, count = self.equations.states, len(self.equations.states)
        varying, used = [*states, *self._signals], set(self.steady)
        coordinates = [*varying, *(node for node in self._ranged if node in used)]
        first, inputs, products = slopes(self._rates, varying), dict[Any, Entries](), dict[Any, Entries]()
        for (row, a), slope in first.items():
            inputs.setdefault((a, a), []).extend([(row, slope)] * (a >= count))
        places = list(first)
        for (entry, b), curvature in slopes(list(first.values()), coordinates).items():
            row, a = places[entry]
            if a <= b:
                products.setdefault((a, b), []).append((row, curvature))
        self._second_order = len(products) * count**2 <= _MOST_FOR_PRODUCTS
        inputs = {pair: entries for pair, entries in inputs.items() if entries}
        pairs = sorted(products if self._second_order else (), key=lambda pair: not pair[0] < pair[1] < count)
        place = {node: index for index, node in enumerate((*states, *self.steady))}
        self._factors = [[place[coordinates[k]] for k in pair] for pair in (*inputs, *pairs)]
        self._ends = len(inputs), len(inputs) + sum(a < b < count for a, b in pairs), len(self._factors)
        read = (list(map(self._gradient, nodes)) for nodes in (self.equations.outputs, self.equations.residuals))
        self._sections = [list(inputs.values()), [products[pair] for pair in pairs], *read]
        return [[node for entries in section for _, node in entries] for section in self._sections]

    def _gradient(self, node: Node) -> Entries:
        """Nothing where a gradient would not see a jump."""
        found = {} if has_steps([node]) else slopes([node], self.equations.states)
        return [(state, slope) for (_, state), slope in found.items()]

    def _listed(self) -> list[Any]:
        count, signals = len(self.equations.states), set(self._signals)
        width = len(self._factors) + count
        blocks = int(np.clip(_WORK / (width * count**2), _FEWEST_BLOCKS, _MOST_BLOCKS))
        self.work += width * count**2 * (blocks / 4 + 4 * self.precision.orders)
        lists = [0, *accumulate(len(entries) for section in self._sections for entries in section)]
        derivatives = [
            (state, place, index)
            for section, place in zip(self._sections, self.further_places, strict=True)
            for index, state in enumerate(state for entries in section for state, _ in entries)
        ]
        layout = *self._ends, blocks, *self.further_places, self._second_order
        return [layout, [node in signals for node in self.steady], self._factors, lists, derivatives]

    def further_arguments(self, agenda: Agenda) -> Sequence[Any]:
        return self._tables


class DisturbedFlow(TimedFlow):
    """The signals are the disturbances, and each control whose stages are not among the active variables."""

    def _integrator(self, equations: Equations) -> Integrator:
        model, self.disturbed = self.model, True
        active = {model.variables[index].node for index in self.active}
        held = [node for node, stages in model.phases.sources(model.span[0]).items() if active.isdisjoint(stages)]
        self._centres = {node: variable("centre") for node in (*(x.node for x in model.disturbances), *held)}
        ranged = [*(model.variables[index].node for index in model.wide), *model.phases.held]
        self.monomials = np.append(self.monomials, np.zeros_like(self.monomials))
        return DisturbedIntegrator(
            equations, self.precision, self._centres, [x for x in ranged if x not in self._centres]
        )

    def parameters(self, lower: Array, upper: Array) -> Array:
        """The usual rows, followed by their centres without any radius."""
        rows = super().parameters(lower, upper)
        return np.concatenate([rows, rows * (np.arange(len(rows)) % 3 == 0)[:, None]])

    def further_places(self, mesh: Array) -> Mapping[Node, Any]:
        places = self.places | self.model.phases.held_at(mesh, self.places)
        return {centre: places[signal] + len(self.places) + 1 for signal, centre in self._centres.items()}

    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        return super()._solve(
            lower, upper, times, replace(effort, share=min(effort.share, _SHARE)), keep, targets, partial
        )
