"""A DAE's unknowns are solved again wherever its equations jump: by Newton's path from their values just before."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import less, select
from odebound.models.algebraic import Algebraic
from odebound.models.crossings import Crossings
from odebound.models.jumps import Jump


class Resolving:
    """The `equations` read held values. The state `stopped` marks a terminal event."""

    def __init__(self, algebraic: Algebraic, equations: Sequence[Node], crossings: Crossings, stopped: Node | None):
        self._algebraic, self._crossings, self._stopped = algebraic, crossings, stopped
        self._read = variables_of(*equations)
        self._roots, self._arguments = algebraic.roots(equations)

    def _solved(self, changes: Mapping[Node, Node]) -> dict[int, Node]:
        unknowns = self._algebraic.unknowns
        roots = self._roots(unknowns, substituted(self._arguments, changes))
        if self._stopped is not None:
            roots = [as_node(select(less(0.5, self._stopped), *pair)) for pair in zip(unknowns, roots, strict=True)]
        return dict(zip(self._algebraic.indices, roots, strict=True))

    def _completed(self, values: dict[int, Node]) -> dict[int, Node]:
        changes = {self._crossings.states[index]: node for index, node in values.items()}
        return values if self._read.isdisjoint(changes) else values | self._solved(changes)

    def jumps(self, jumps: Sequence[Jump], changes: Mapping[Node, Array]) -> tuple[Jump, ...]:
        """`changes` has the times at which each held value changes. It does so before any event fires."""
        times = np.unique(np.concatenate([[], *(x for symbol, x in changes.items() if symbol in self._read)]))
        first = [Jump(times, self._solved({}), np.full(len(times), -1))] if len(times) else []
        return (*first, *(replace(jump, values=self._completed(jump.values)) for jump in jumps))

    def crossings(self) -> Crossings:
        triggers = tuple(replace(x, values=self._completed(x.values)) for x in self._crossings.triggers)
        return replace(self._crossings, triggers=triggers)
