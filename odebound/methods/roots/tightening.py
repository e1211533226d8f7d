"""Tighter ranges of the unknowns, for boxes of the variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.method import RIGOROUS, TOLERANCE
from odebound.methods.roots.contractor import Contractor
from odebound.methods.roots.findings import cut_off
from odebound.methods.roots.paving import Cover, Covering, distinct_boxes
from odebound.methods.roots.programs import RootPrograms
from odebound.methods.roots.residuals import Residual
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit

_PIECES_OF_UNKNOWNS = 32  # enough to part a few roots

Observer = Callable[[Array, Array, Array, Array, float], tuple[Array, Array]]


@dataclass(eq=False)
class Tightening:
    """`rounds` is true for a paving, and otherwise counts the rounds of Cao and Khan's equation 13."""

    workspace: Workspace
    residual: Residual
    general: bool  # whether to pass the closed forms by
    rounds: bool | int
    pieces: int
    subdivides: bool = True  # whether pieces cut the variables too; otherwise the caller does, and few are needed

    @property
    def model(self) -> Implicit:
        assert isinstance(self.workspace.problem.model, Implicit)
        return self.workspace.problem.model

    @property
    def guarantee(self) -> str:
        outward = self.rounds is True or not self.rounds
        return RIGOROUS if outward else TOLERANCE

    @cached_property
    def programs(self) -> RootPrograms:
        return RootPrograms(self.model, self.residual, self.general)

    @cached_property
    def contractor(self) -> Contractor:
        return Contractor(self.model)

    @cached_property
    def whole(self) -> Cover:
        """On the model's own box."""
        return self._cover(*self.model.box)

    @cached_property
    def warning(self) -> str:
        return cut_off(self.model, self.whole)

    def __call__(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ranges [unknown, box]; from +inf to -inf where there is no root."""
        (distinct, places), size = distinct_boxes(lower, upper, self.model.box), len(self.model.states)
        cover = self.whole if distinct is None else self._cover(*distinct)
        return cover.lower[:size].take(places, axis=1), cover.upper[:size].take(places, axis=1)

    def _paving(self, contractor: Contractor, least_only: bool = False) -> Covering:
        lower, upper = self.model.box
        budget = self.pieces if self.subdivides else min(self.pieces, _PIECES_OF_UNKNOWNS)
        return Covering(contractor, upper - lower, budget, self.subdivides, least_only)

    def _cover(self, lower: Array, upper: Array) -> Cover:
        low, high = self.model.with_unknowns(lower, upper)
        if self.rounds is True:
            return self._paving(self.contractor)(low, high)
        size, empty = len(self.model.states), np.zeros(lower.shape[1], bool)
        for _ in range(self.rounds):
            found = self.programs.between(low, high, lower, upper)
            empty |= found.rootless
            ends = found.values[0], -found.values[1]
            low[:size], high[:size] = np.minimum(*ends), np.maximum(*ends)
        return Cover(np.where(empty, np.inf, low), np.where(empty, -np.inf, high), None)

    def observing(self, expression: Node, least_only: bool = False) -> Observer:
        """From ranges of the unknowns, boxes and a cutoff, the hull of the roots whose value is under that cutoff.

        Its rows are the unknowns, the expression, and the variables.
        """
        paving = self._paving(Contractor(self.model, expression), least_only)

        def hull(low: Array, high: Array, lower: Array, upper: Array, cutoff: float) -> tuple[Array, Array]:
            row, kept = np.ones((1, lower.shape[1])), low[0] < np.inf
            ends = np.concatenate([low, -np.inf * row, lower]), np.concatenate([high, cutoff * row, upper])
            least, most = np.full(ends[0].shape, np.inf), np.full(ends[0].shape, -np.inf)
            least[:, kept], most[:, kept], _ = paving(ends[0][:, kept], ends[1][:, kept])
            return least, most

        return hull
