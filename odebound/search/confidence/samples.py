"""Simulated points of a confidence set, pushed outward by differential evolution (Storn and Price, 1997).

They say where the enclosure is still loose. No bound rests on them.
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.methods.predictions import predicted
from odebound.methods.workspace import Workspace
from odebound.models.constraints import in_force
from odebound.models.coordinates import Coordinates
from odebound.simulation.sensitivities import Sensitivities

_TOLERANCE = 1e-8
_GENERATION = 256  # points
_DESCENTS = 3  # generations that lower the cost at the end of a range
_WATCHED = 101  # times at which each constraint is read
_BINS = 64  # along each variable; the first and the last point of each are kept
_GAP = 0.1  # of all that the points span: a wider gap between two of them may part two branches
_MOST_READINGS = 4_000_000  # in one simulation


class Samples:
    """`points` [variable, point] cost at most `level`. `least` [side, time, column] is the band that they reach.

    With `times` they spread to widen that band, and without to widen the intervals.
    """

    def __init__(self, workspace: Workspace, times: Array, best: Array, level: float):
        self._goal, self._times, self.level = Goal(workspace.problem), times, level
        watched = [np.linspace(*entry.span, _WATCHED) for entry in self._goal.constraints if entry.span]
        self.best, self._solved_times = best, np.unique(np.concatenate([self._goal.times, times, *watched]))
        self.coordinates = Coordinates.of(workspace.ode, from_zero=True, near=best)
        nodes = [*self._goal.outputs, *predicted(workspace.problem).values()]
        self._outputs = Sensitivities(workspace.simulator, self._goal.chosen, nodes)
        self._random, self._size = np.random.default_rng(0), len(nodes)
        self.points, self.costs = best[:, None], np.array([np.inf])
        self.least = np.full((2, len(times), len(nodes) - len(self._goal.outputs)), np.inf)
        self._reaching = np.repeat(best[:, None], self.least.size, axis=1)  # the point for each entry of the band
        self.add(self.points)
        self.at_best = self.least.copy()

    @np.errstate(all="ignore")
    def _simulated(self, points: Array) -> tuple[Array, Array]:
        """The costs, +inf where a constraint fails; and the predictions [time, column, point]."""
        goal, own = self._goal, len(self._goal.outputs)
        times = self._solved_times
        values = self._outputs.values(points, times, _TOLERANCE, hurried=True)
        costs = goal.costs(values[np.searchsorted(times, goal.times), :own])
        which, rows = np.nonzero(in_force(goal.constraints, times))
        first = own - goal.has_terminal - len(goal.constraints)
        costs = np.where(np.all(values[rows, first + which] <= 0, axis=0) & np.isfinite(costs), costs, np.inf)
        return costs, values[np.searchsorted(times, self._times), own:]

    def add(self, points: Array) -> None:
        """Keep those that lie in the set."""
        readings = points.shape[1] * self._size * len(self._solved_times)
        for part in np.array_split(points, min(1 + readings // _MOST_READINGS, points.shape[1]), axis=1):
            costs, values = self._simulated(part)
            if not (inside := costs <= self.level).any():
                continue
            self.points = np.hstack([self.points, part[:, inside]])
            self.costs = np.append(self.costs, costs[inside])
            if len(self._times):
                sides = np.fmin(np.stack([values[..., inside], -values[..., inside]]), np.inf)
                further = (sides.min(axis=-1) < self.least).ravel()
                self._reaching[:, further] = part[:, inside][:, sides.argmin(axis=-1).ravel()[further]]
                self.least = np.minimum(self.least, sides.min(axis=-1))
        self._thin()

    def _thin(self) -> None:
        """Keep the cheapest point, and the outermost two of each bin.

        Among equal values the cheapest stays, since a proof at the end of a range needs it.
        """
        kept = [np.array([self.costs.argmin()])]
        for row in self.coordinates.forward(self.points):
            bins = np.floor((row - row.min()) / (np.ptp(row) or 1.0) * _BINS)
            for sign in (1, -1):
                order = np.lexsort((self.costs, sign * row))
                kept.append(order[np.unique(bins[order], return_index=True)[1]])
        chosen = np.unique(np.concatenate(kept))
        self.points, self.costs = self.points[:, chosen], self.costs[chosen]

    def cheapest_at(self, variable: int, value: float) -> tuple[Array, float]:
        """The cheapest point that is found with one variable held, and its cost; +inf if none is in the set."""
        points = self.points.copy()
        points[variable] = value
        self.add(points)
        costs = np.where(self.points[variable] == value, self.costs, np.inf)
        best, cost = self.points[:, costs.argmin()], float(costs.min())
        for _ in range(_DESCENTS * (cost < np.inf)):
            first, second = self.points[:, self._random.integers(len(costs), size=(2, _GENERATION))].swapaxes(0, 1)
            steps = 10 ** self._random.uniform(-2, 0, _GENERATION)
            forward = self.coordinates.forward
            points = self.coordinates.back(forward(best)[:, None] + steps * (forward(first) - forward(second)))
            points[variable] = value
            if (tried := self._simulated(points)[0]).min() < cost:
                best, cost = points[:, tried.argmin()], float(tried.min())
        return best, cost

    def branches(self, variable: int) -> Array:
        """The first and the last point of each run along a variable, [run, end]."""
        row = self.coordinates.forward(self.points)[variable]
        order = np.argsort(row, kind="stable")
        breaks = np.flatnonzero(np.diff(row[order]) > _GAP * np.ptp(row))
        return np.column_stack([order[np.append(0, breaks + 1)], order[np.append(breaks, len(row) - 1)]])

    def spread(self, generations: int) -> None:
        """Move the outermost points along differences of others, which have the shape of the set."""
        random, coordinates = self._random, self.coordinates
        for _ in range(generations * bool(self._goal.chosen)):
            outermost = self.points[:, np.concatenate([self.branches(k).ravel() for k in self._goal.chosen])]
            parents = np.unique(self._reaching, axis=1) if len(self._times) else outermost
            pool = np.hstack([self.points, parents])
            start, first, second = (x[:, random.integers(x.shape[1], size=_GENERATION)] for x in (parents, pool, pool))
            # A move may go away from another point, change one variable only, or ignore the logarithmic scales.
            outward, alone, straight = random.random((3, _GENERATION)) < np.array([[0.3], [0.15], [0.3]])
            first = np.where(outward, start, first)
            moving = ~alone | (random.choice(self._goal.chosen, _GENERATION) == np.arange(len(pool))[:, None])
            steps = moving * 10 ** random.uniform(-2, 0.3, _GENERATION)
            ahead = coordinates.forward(start) + steps * (coordinates.forward(first) - coordinates.forward(second))
            with np.errstate(over="ignore"):
                points = np.where(straight, start + steps * (first - second), coordinates.back(ahead))
            # A point stays exactly at the end of a range in half of the moves.
            ends = coordinates.lower[:, None], coordinates.upper[:, None]
            held = ((start == ends[0]) | (start == ends[1])) & (random.random(_GENERATION) < 0.5)
            self.add(np.where(held | ~moving, start, np.clip(points, *ends)))
