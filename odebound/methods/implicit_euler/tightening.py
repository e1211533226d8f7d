"""Where the programs of the whole stack are solved, and how their results join those of the sweeps."""

from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.implicit_euler.bounds import BoundSweep, solved_rows
from odebound.methods.implicit_euler.stacked import StackedPrograms
from odebound.methods.roots.programs import Planes
from odebound.solvers.ends import spread_points

# Equation 19 has programs for each mesh point. Where those are costly, fewer points get them, but always the last.
_MOST_WORK = 2_000_000  # points times steps times the square of the slopes that a step has
_SAMPLES, _ATTAINED = 256, 1e-4  # a bound needs no program if an iterate comes within this part of its range's width


class Tightening:
    """Changes its arguments in place. `batch` is the most boxes whose intervals may be held at once."""

    def __init__(self, sweep: BoundSweep, batch: int):
        self._sweep, self._batch, self._done = sweep, batch, np.zeros(1, int)

    @cached_property
    def _programs(self) -> StackedPrograms:
        return StackedPrograms(self._sweep.model, self._sweep.grid, self._sweep.truncation)

    def bounds(self, intervals: Array, rows: Array | None = None) -> None:
        """By equation 19 on the model's box, at some mesh points; by default, at evenly spread ones.

        Its cuts are rounded to nearest, so it leaves the rigorous bounds of `truncation` alone.
        """
        intervals = intervals[: solved_rows(intervals)]
        if rows is None:
            slopes = self._sweep.size * (2 * self._sweep.size + self._sweep.count)
            count = max(_MOST_WORK // (self._sweep.grid.steps * slopes**2), 1)
            rows = np.linspace(0, max(len(intervals) - 1, 0), count + 1).round().astype(int)
        rows = np.setdiff1d(rows[rows < len(intervals)], self._done)
        if self._sweep.truncation or not rows.size:
            return
        self._done = np.union1d(self._done, rows)
        points = spread_points(*self._sweep.model.box, min(_SAMPLES, self._batch))
        sampled, ends = self._sweep(points, points).intervals[rows, 0], intervals[rows, 0, :, :, 0]
        attained = np.stack([np.fmin.reduce(sampled[:, :, 0], axis=-1), np.fmax.reduce(sampled[:, :, 1], axis=-1)], -1)
        places, states, sides = np.nonzero(~(abs(attained - ends) <= _ATTAINED * np.diff(ends)))
        if places.size:
            old, new = ends[places, states, sides], self._programs.ends(intervals, rows[places], states, sides)
            intervals[rows[places], 0, states, sides, 0] = np.where(sides, np.fmin(old, new), np.fmax(old, new))

    def planes(
        self, planes: Planes, lower: Array, upper: Array, points: Array, intervals: Array, places: Array, wanted: Array
    ) -> None:
        """Take the plane of equation 18 wherever it is higher. With one state, the sweep has solved that already."""
        for slot, row in enumerate(wanted if self._sweep.size > 1 else ()):
            usable = np.flatnonzero(np.take(np.isfinite(intervals[: row + 1]).all(axis=(0, 1, 2, 3)), places))
            for first in range(0, len(usable) if row else 0, self._batch):
                boxes = usable[first : first + self._batch]
                given = intervals[: row + 1].take(places[boxes], axis=-1)
                found = self._programs.planes(lower[:, boxes], upper[:, boxes], points[:, boxes], given)
                values, slopes, errors = (x[:, slot] for x in planes[:3])
                old, higher = values[..., boxes], found.values > values[..., boxes]
                most = np.maximum(old + errors[..., boxes], found.values + found.errors)
                values[..., boxes] = np.where(higher, found.values, old)
                slopes[..., boxes] = np.where(
                    higher[:, :, None], found.slopes[:, :, : slopes.shape[2]], slopes[..., boxes]
                )
                errors[..., boxes] = most - values[..., boxes]
                planes.rootless[boxes] |= found.rootless
