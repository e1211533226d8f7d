"""On wide ranges, the incumbent sets a search's coordinates and the scales of its bounders."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.logarithms import search_coordinates
from odebound.methods.workspace import Workspace
from odebound.models.coordinates import Coordinates
from odebound.search.driver import Search

_FAR = 2.0  # in a logarithm: after a shorter move of the incumbent, new bounders are not worth their making
_MOST_MOVES = 8


class Focus:
    def __init__(self, workspace: Workspace, request: Request):
        self._workspace, self._request, self._moves = workspace, request, 0
        self._seen: Array | None = np.empty(0)

    def __call__(self, search: Search) -> None:
        if (point := search.incumbent.point) is self._seen:
            return
        self._seen, new = point, search_coordinates(self._workspace, point)
        if new.logarithmic[self._workspace.goal.chosen].any() and self._has_moved(search.coordinates, new, point):
            self._request.best, search.coordinates, self._moves = point, new, self._moves + 1

    def _has_moved(self, old: Coordinates | None, new: Coordinates, point: Array | None) -> bool:
        if old is None or point is None or (best := self._request.best) is None:
            return old is None or point is not None
        far = abs(old.forward(point) - old.forward(best))[old.logarithmic] > _FAR
        return self._moves < _MOST_MOVES and bool(far.any() or np.any(new.logarithmic & ~old.logarithmic))
