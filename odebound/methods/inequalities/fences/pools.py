"""Fences with a further state for the sum of each two states that are traded both ways.

Plain fences lose what a fast exchange moves, since each state takes its worst value whatever the other does. The
exchange cancels in the rate of the sum. Each of the two then reads its partner as what is left of the sum, which holds
along every solution. These are redundant equations, as in Shen and Scott (2017).
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import Extended
from odebound.arithmetic.smoothness import substituted
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, variables
from odebound.methods.inequalities.fences.solver import Fences, Runner
from odebound.methods.workspace import Workspace
from odebound.models.balances import EXPANSION
from odebound.models.polynomials import Polynomial, as_graph, combined

_MOST_POOLS = 8


class Pool(NamedTuple):
    """The state `first` plus `weight` times the state `second`."""

    first: int
    second: int
    weight: float
    rate: Node


def _weights(state: Node, own: Polynomial, other: Polynomial) -> set[Fraction]:
    """For each term by which a state feeds another, what it loses for each unit that the other gains."""
    return {-c / other[x] for x, c in own.items() if c < 0 < other.get(x, 0) and dict(x).get(state.serial, 0) > 0}


def pools(states: Sequence[Node], rates: Sequence[Node]) -> list[Pool]:
    terms, factors, found = EXPANSION(rates), {node.serial: node for node in ordered(rates)}, []
    for a, b in combinations(range(len(states)), 2):
        back = {1 / weight for weight in _weights(states[b], terms[b], terms[a])}
        for weight in sorted(_weights(states[a], terms[a], terms[b]) & back)[:1]:
            if 2**-100 < weight < 2**100 and float(weight) == weight:
                rate = as_graph(combined(terms[a], terms[b], weight), factors)
                found += [] if rate is None else [Pool(a, b, float(weight), rate)]
    return found[:_MOST_POOLS]


class PooledFences(Fences):
    """The pools follow the model's states in its results."""

    def __init__(self, workspace: Workspace):
        super().__init__(workspace)
        old = self.equations
        self._pools = pools(old.states, old.rates)
        if not self._pools:
            raise UncoveredError(Cause("no two states are traded both ways", "use plain fences"))
        sums, rates, jumps = variables("pool", len(self._pools)), list(old.rates), [dict(x) for x in old.jumps]
        partners: list[dict[Node, Node]] = [{} for _ in rates]
        for index, (total, (a, b, weight, _)) in enumerate(zip(sums, self._pools, strict=True), len(rates)):
            first, second = old.states[a], old.states[b]
            partners[a][second], partners[b][first] = (total - first) / weight, total - weight * second
            for jump in (jump for jump in jumps if a in jump or b in jump):
                jump[index] = jump.get(a, first) + weight * jump.get(b, second)
        rates = [substituted([rate], values)[0] for rate, values in zip(rates, partners, strict=True)]
        known = self._with_sums(np.transpose(old.known)[..., None])[..., 0].T
        self.equations = replace(
            old,
            states=(*old.states, *sums),
            rates=(*rates, *(pool.rate for pool in self._pools)),
            known=tuple(map(tuple, known.tolist())),
            jumps=tuple(jumps),
            narrowed=None,
        )
        if not self.equations.continuous:
            raise UncoveredError(Cause("the rate of a sum of states jumps", "use plain fences"))

    @np.errstate(all="ignore")
    def _with_sums(self, ends: Array) -> Array:
        """From [end, state, box]."""
        sums = [Extended.of(*ends[:, a]) + weight * Extended.of(*ends[:, b]) for a, b, weight, _ in self._pools]
        lower, upper = np.array([x.lower for x in sums]), np.array([x.upper for x in sums])
        return np.concatenate([ends, [np.fmax(lower, -np.inf), np.fmin(upper, np.inf)]], axis=1)

    def initial(self, lower: Array, upper: Array) -> Array:
        return self._with_sums(super().initial(lower, upper))

    @cached_property
    def plain(self) -> Runner:
        peaks = self.workspace.simulator.peaks
        return self.runner(self.equations, np.array([peaks[a] + weight * peaks[b] for a, b, weight, _ in self._pools]))
