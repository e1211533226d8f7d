"""The natural interval extension, and McCormick's relaxations, of plain functions."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate
from odebound.methods.method import RIGOROUS, Enclosing, Extent, Relaxed, Relaxer, Relaxing
from odebound.methods.workspace import Workspace
from odebound.models.function import Function


@dataclass(frozen=True)
class Natural(Enclosing):
    """Each operation in interval arithmetic. The excess shrinks in proportion to the box."""

    name: ClassVar[str] = "natural"
    covers = (Function,)

    def enclose(self, workspace: Workspace, times: Array | None) -> Extent:
        problem = workspace.problem
        box = {entry.node: Interval(entry.low, entry.high) for entry in problem.model.variables}
        (found,) = evaluate([problem.sign * problem.cost], box, Interval.lift)
        return Extent(("objective",), np.array([found.lower]), np.array([found.upper]), RIGOROUS)


@dataclass(frozen=True)
class McCormickRelaxation(Relaxing):
    """A function has no states, so its objective's own relaxation is all there is."""

    name: ClassVar[str] = "mccormick"
    covers = (Function,)

    def relaxer(self, workspace: Workspace) -> Relaxer:
        return _NoStates()


class _NoStates:
    guarantee = RIGOROUS

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        return self(lower, upper, lower, times, False)

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        nothing = np.empty((len(times), 0, lower.shape[1]))
        return Relaxed.flat(nothing, nothing, nothing, len(lower) if slopes else 0)
