"""The convex programs through IPOPT, as in Cao and Khan's own implementation.

Its value is no bound: it stops short of the solution, and it assumes smooth constraints. So it only tells where to
cut, and the bound comes from the cuts around that place.
"""

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.methods.roots.bundle import Bundle, Frame
from odebound.methods.roots.programs import Planes, RootPrograms
from odebound.solvers.ipopt import NonlinearProgram

_STENCIL = 1e-6  # in widths of the box
_REFINEMENTS = 4  # further cuts at the LP's vertex, which close what the stencil leaves


class InteriorPoint:
    def __init__(self, programs: RootPrograms):
        self._programs, size = programs, programs.size
        given = (*programs.ends, *programs.point[size:])
        self._solver = NonlinearProgram(programs.point[:size], given, [cut.value for cut in programs.cuts])
        self._cuts = engine_named("native").function(programs.kernel)

    def solutions(self, frame: Frame) -> Array:
        """Where IPOPT ends, in the model's units: [unknown, program]."""
        given = np.concatenate([frame.lower, frame.upper, frame.points])
        return self._solver(frame.cost, given, frame.lower[: frame.size], frame.upper[: frame.size])

    def _cuts_at(self, frame: Frame, unit: Array) -> Array:
        size, width = frame.size, frame.width
        place = np.clip(frame.lower[:size] + width[:size] * unit, frame.lower[:size], frame.upper[:size])
        cuts = self._cuts(np.concatenate([frame.lower, frame.upper, place, frame.points]))
        cuts = cuts.reshape(-1, 1 + len(width), unit.shape[1])
        with np.errstate(all="ignore"):
            cuts[:, 0] += (cuts[:, 1 : 1 + size] * (frame.lower[:size] - place)).sum(axis=1)
            cuts[:, 1:] *= width
        return cuts

    def at(self, lower: Array, upper: Array, points: Array) -> Planes:
        frame = Frame.of(lower, upper, points)
        size, width = frame.size, frame.width[: frame.size]
        unit = np.nan_to_num((self.solutions(frame) - frame.lower[:size]) / np.where(width > 0, width, np.inf))
        offsets = _STENCIL * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])[..., None]
        cuts = [self._cuts_at(frame, unit + offset) for offset in offsets]
        for _ in range(_REFINEMENTS):
            height, slopes, vertex = Bundle.of(frame, np.concatenate(cuts)).plane()
            cuts.append(self._cuts_at(frame, np.nan_to_num(vertex)))
        values, slopes = frame.unscaled(height, slopes)
        errors = (abs((frame.cost * unit).sum(axis=0) - height) * frame.span).reshape(values.shape)
        found = Planes(values, slopes, errors, np.zeros(points.shape[1], bool))
        # A solver's "infeasible" proves nothing, so the simplex method decides wherever an LP had no solution.
        if (failed := np.isnan(values).any(axis=(0, 1))).any():
            again = self._programs.at(lower[:, failed], upper[:, failed], points[:, failed])
            for whole, part in zip(found, again, strict=True):
                whole[..., failed] = part
        return found
