"""Sort a search's boxes by their size and their stiffness, which decide what each bounder can do on them."""

from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.methods.boxes import Boxes
from odebound.methods.logarithms import search_coordinates
from odebound.methods.workspace import Workspace

_SIZES, _PER_HALVING = 24, 2  # kinds by size, and how many of them one halving of every side passes
_TIMES, _TOLERANCE = 8, 1e-6
_STIFF = 60.0  # time constants of the fastest decay in the span
_STIFFER = 5.0  # and their factor over those at the best point


def is_stiff(kinds: Any) -> Any:
    return kinds % 2 == 1


class BoxKinds:
    """A kind is a whole number, which is odd for a box that is far stiffer than the best point."""

    def __init__(self, workspace: Workspace, best: Array | None):
        self.best, self._workspace, self._coordinates = best, workspace, search_coordinates(workspace, best)
        model, self._chosen = workspace.ode, workspace.goal.chosen
        if best is not None:
            self._times = np.linspace(model.span[0], workspace.goal.times[-1], _TIMES + 1)[1:]
            self._states = workspace.simulator(best[:, None], self._times, _TOLERANCE).states
            self._slopes = [gradient(x, [state])[0] for x, state in zip(model.phases.rates, model.states, strict=True)]
            self._stiff_from = max(_STIFF, _STIFFER * float(self._stiffness(best[:, None])[0]))

    def _stiffness(self, points: Array) -> Array:
        """Along the best point's states, so that it takes no solve."""
        slopes = self._workspace.simulator.values(self._slopes, points, self._times, self._states)
        decay = np.nan_to_num(-slopes, posinf=0.0).max(axis=0, initial=0.0)
        return np.asarray(decay.mean(axis=0) * (self._times[-1] - self._workspace.ode.span[0]))

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes) -> Array:
        coordinates = self._coordinates
        shares = coordinates.sides(boxes.lower, boxes.upper)[self._chosen] / coordinates.whole[self._chosen, None]
        halvings = -np.log2(np.fmax(shares, 2.0**-_SIZES)).sum(axis=0) / max(len(self._chosen), 1)
        sizes = np.clip(_PER_HALVING * halvings, 0, _SIZES).astype(int)
        if self.best is None:
            return np.asarray(2 * sizes)
        stiff = self._stiffness(coordinates.middle(boxes.lower, boxes.upper)) > self._stiff_from
        return np.asarray(2 * sizes + stiff)
