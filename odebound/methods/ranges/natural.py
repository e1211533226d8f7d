"""The natural interval extension, and McCormick's relaxations, of plain functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.bounder import Request
from odebound.methods.method import RIGOROUS, Relaxed, Relaxer, Relaxing
from odebound.methods.ranges.form import Form
from odebound.methods.workspace import Workspace
from odebound.models.function import Function


@dataclass(frozen=True)
class Natural(Form):
    """Each operation in interval arithmetic. The excess shrinks in proportion to the box."""

    name: ClassVar[str] = "natural"

    def enclosure(self, expression: Node, variables: Sequence[Node]) -> Node:
        return expression


@dataclass(frozen=True)
class McCormickRelaxation(Relaxing):
    """A function has no states, so its objective's own relaxation is all there is."""

    name: ClassVar[str] = "mccormick"
    covers = (Function,)

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:
        return _NoStates()


class _NoStates(Relaxer):
    guarantee = RIGOROUS

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        return self(lower, upper, lower, times, False)

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        nothing = np.empty((len(times), 0, lower.shape[1]))
        return Relaxed.flat(nothing, nothing, nothing, len(lower) if slopes else 0)
