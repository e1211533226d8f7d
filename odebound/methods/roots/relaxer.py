"""The relaxations of the roots, for batches of boxes and points."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.method import TOLERANCE, Relaxed, Relaxer
from odebound.methods.roots.programs import Planes
from odebound.methods.roots.subgradients import directional, with_rule
from odebound.methods.roots.tightening import Tightening

_IN_A_GAP = "There is no root at this point, though the relaxed equations can be met."
_NO_SLATER = (
    "Slater's condition fails here or nearly does, so some slopes come from the programs' multipliers; "
    "their planes are still valid."
)


class RootRelaxer(Relaxer):
    guarantee = TOLERANCE

    def __init__(self, tightening: Tightening, interior_point: bool, rule: str):
        self._tightening, self._interior_point, self._rule = tightening, interior_point, rule

    @cached_property
    def _solve(self) -> Callable[[Array, Array, Array], Planes]:
        if not self._interior_point:
            return self._tightening.programs.at
        from odebound.methods.roots.interior_point import InteriorPoint

        return InteriorPoint(self._tightening.programs).at

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        low, high = self._tightening(lower, upper)
        return Relaxed.flat(low[None], high[None], np.zeros_like(low)[None])

    @staticmethod
    def _box(bounds: Relaxed, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A box without roots gets a stand-in, whose results are not used."""
        low, high = (np.where(bounds.empty, 0.0, end[0]) for end in (bounds.lower, bounds.upper))
        return np.concatenate([low, lower]), np.concatenate([high, upper])

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        bounds = self.bounds(lower, upper, times)
        box = self._box(bounds, lower, upper)
        found = self._solve(*box, points)
        found = found._replace(rootless=found.rootless | bounds.empty)
        notes = self._remarks(points, found) if self._tightening.subdivides else []  # they need a fine paving
        if slopes and len(points) and self._rule != "multipliers":
            found, complete = with_rule(self._rule, self._tightening.programs, *box, points, found)
            notes.append("" if complete else _NO_SLATER)
        timed = Planes(found.values[:, None], found.slopes[:, None], found.errors[:, None], found.rootless)
        return replace(with_planes(bounds, timed, slopes), note=" ".join(filter(None, notes)))

    def _remarks(self, points: Array, found: Planes) -> list[str]:
        alone = points.shape[1] == 1 and not found.rootless[0] and self._tightening.rounds is True
        in_gap = alone and self._tightening(points, points)[0][0, 0] == np.inf
        return [_IN_A_GAP if in_gap else "", self._tightening.warning]

    def derivatives(self, lower: Array, upper: Array, points: Array, direction: Array) -> Array:

        bounds, programs = self.bounds(lower, upper, np.zeros(1)), self._tightening.programs
        box = self._box(bounds, lower, upper)
        rootless = programs.at(*box, points).rootless | bounds.empty
        return np.where(rootless, np.nan, directional(programs, *box, points, direction) * [[[1.0]], [[-1.0]]])


def with_planes(bounds: Relaxed, found: Planes, slopes: bool) -> Relaxed:
    """Bounds, together with planes [side, time, state, ..., point].

    A plane holds as it is, even at a point without a root. Values without slopes will be read as samples of a
    convex function, so they carry their error, and are no bound where that function is infinite.
    """
    values, gradients = found.values, found.slopes
    if not slopes:
        values, gradients = np.where(found.rootless, np.nan, values), gradients[:, :, :, :0]
    return replace(
        bounds,
        convex=values[0],
        concave=-values[1],
        convex_slopes=gradients[0],
        concave_slopes=-gradients[1],
        error=bounds.error if slopes else found.errors.max(axis=0),
        rootless=found.rootless,
    )
