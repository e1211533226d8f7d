"""Further global optima of a fit, each proved to be as good as the gap asks, and to be cut off from the others.

A search drops the boxes around a second optimum last, so local solves start from those, and from the local optima
that were found on the way. An optimum is separate if the cost is higher on all faces of a box around it that holds no
other: every path to another optimum crosses a face. Such faces are called walls.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import place
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, weakest
from odebound.methods.workspace import Workspace
from odebound.models.coordinates import Coordinates
from odebound.search.driver import Search, State
from odebound.search.job import Job
from odebound.search.points import Incumbent
from odebound.search.queue import Queue
from odebound.search.single_points import SinglePoints

_MOST_STARTS = 2048  # the latest near misses, since the last boxes are the smallest
_NEAR = 100.0  # gaps above the optimum: a start that costs more is not worth a local solve
_MOST_SOLVES, _MOST_FAILURES = 16, 4
_BETWEEN = np.array([0.11, 0.29, 0.5, 0.73])  # parts of the way from an optimum to a start, to look for a ridge at
_REACHES = (0.05, 0.45)  # of a box around an optimum, as parts of the way to the nearest other one
_MOST_OPEN = 2  # optima that no wall is found for; the rest then probably lie in the same valley
_RIDGE = 0.01  # gaps above the costliest optimum, which the faces must pass
_FACE_NODES = 500  # for each box, and a quarter of those that the search took


class NearMisses:
    """Points of the dropped boxes whose bounds leave room for another optimum."""

    def __init__(self, variables: int):
        self.points = np.empty((variables, 0))

    def __call__(self, search: Search, dropped: Boxes) -> None:
        value = search.incumbent.value
        if (near := dropped.bound <= value + search.limits.allowed_gap(value)).any():
            self.points = np.hstack([self.points, dropped.candidates[:, near]])[:, -_MOST_STARTS:]


class Found(NamedTuple):
    point: Array
    value: float


class Optima(NamedTuple):
    separate: list[Found]  # none, or at least two with the search's own first
    message: str
    guarantee: str


def further_optima(workspace: Workspace, job: Job, search: Search, starts: Array) -> Optima | None:
    """After a search that has closed its gap."""
    starts = np.column_stack([starts, *(fit.point for fit in workspace.local_fits.optima)])
    if search.incumbent.point is None or not starts.size:
        return None
    best, guarantee = Found(search.incumbent.point, search.incumbent.value), search.guarantee
    gap, points = job.limits.allowed_gap(best.value), SinglePoints(workspace, job)
    coordinates = Coordinates.of(workspace.ode, from_zero=True, near=best.point)

    def beyond_ridge(optimum: Array, others: Array, costs: Array) -> Array:
        """Whether the cost rises on the straight way to each of the others."""
        first, last = coordinates.forward(optimum)[:, None, None], coordinates.forward(others)[:, None]
        between = coordinates.back((first + _BETWEEN[:, None] * (last - first)).reshape(len(optimum), -1))
        return np.asarray(points.costs(between).reshape(len(_BETWEEN), -1).max(axis=0) > costs + gap)

    found, failures, costs = [best], 0, points.costs(starts)
    left, latest = np.argsort(costs)[: np.count_nonzero(costs <= best.value + _NEAR * gap)], best.point
    for _ in range(_MOST_SOLVES):
        left = left[beyond_ridge(latest, starts[:, left], costs[left])] if len(left) else left
        if not len(left) or failures >= _MOST_FAILURES or deadline.due():
            break
        latest, left = points.descended(starts[:, left[0]]), left[1:]
        cost, known = float(points.costs(latest[:, None])[0]), np.column_stack([x.point for x in found])
        hopeful = cost - search.bound <= gap and beyond_ridge(latest, known, np.array(max(cost, best.value))).all()
        if hopeful and (proof := points.proved(latest, cost)).value - search.bound <= gap:
            found.append(Found(latest, proof.value))
            guarantee = weakest(guarantee, proof.guarantee)
        else:
            failures += 1
    if len(found) == 1:
        return None
    level, known = max(x.value for x in found) + _RIDGE * gap, np.column_stack([x.point for x in found])
    # A bounder may count on its cutoff never rising, so the faces get a search of their own.
    walled, walls = list[bool](), job.search(workspace)
    walls.finder, walls.margin, walls.enough = _NoPoints(), 0.0, lambda: not len(walls.queue)
    walls.limits = replace(job.limits, time_limit=None, max_nodes=_FACE_NODES + search.nodes // 4)
    for index in range(len(found)):
        # With all but one of them walled in, no two are joined.
        needless = index == len(found) - 1 and all(walled)
        boxes = (_around(coordinates, known, index, reach) for reach in _REACHES)
        tried = (x is not None and _is_above(walls, x, Incumbent(best.point, level)) for x in boxes)
        walled.append(needless or (walled.count(False) < _MOST_OPEN and any(tried)))
    spare = None if all(walled) else walled.index(False)
    separate = [x for index, x in enumerate(found) if walled[index] or index == spare]
    guarantee = weakest(guarantee, walls.guarantee)
    other = place(workspace.ode.variable_names, (separate if len(separate) > 1 else found)[1].point)
    if len(separate) == 1:
        return Optima([], f"The fit is as good, to within the gap, at {other}.", guarantee)
    message = f"There are at least {len(separate)} separate global optima, to within the gap; another is at {other}."
    return Optima(separate, message, guarantee)


def _around(coordinates: Coordinates, points: Array, index: int, reach: float) -> Boxes | None:
    """The faces of a box that holds one of the points and no other. Those at the end of a range need no wall."""
    lowest, highest, placed = coordinates.lower, coordinates.upper, coordinates.forward(points)
    whole = coordinates.whole
    distances = (abs(placed - placed[:, [index]]) / np.where(whole > 0, whole, 1.0)[:, None]).max(axis=0)
    radius = reach * np.delete(distances, index).min() * whole
    below, above = placed[:, index] - radius, placed[:, index] + radius
    lower = np.where(below > coordinates.forward(lowest), coordinates.back(below), lowest)
    upper = np.where(above < coordinates.forward(highest), coordinates.back(above), highest)
    inside = np.all((lower[:, None] <= points) & (points <= upper[:, None]), axis=0)
    if inside.sum() != 1 or not inside[index]:
        return None
    walls = [(k, end[k]) for end, limit in ((lower, lowest), (upper, highest)) for k in np.flatnonzero(end != limit)]
    low, high = (np.repeat(end[:, None], len(walls), axis=1) for end in (lower, upper))
    for column, (k, value) in enumerate(walls):
        low[k, column] = high[k, column] = value
    return Boxes.of(low, high)


def _is_above(search: Search, faces: Boxes, level: Incumbent) -> bool:
    """Whether the search shows that every feasible point of the faces costs more than the level."""
    search.restore(State(faces, level, np.inf, 1, search.guarantee))
    search.prepare(search)
    search.queue = Queue(search.bounder(faces, search.cutoff))  # with a node done, the search starts by splitting
    search.run(time.perf_counter())
    return search.whole and min(search.queue.bound, search.floor) > level.value


class _NoPoints:
    guarantee = RIGOROUS

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        return incumbent
