"""Bounds of expressions from their stretches: at given times, and at all times of a window.

The greatest value at a time is the centre, plus the magnitude of each generator, plus the integral of the magnitude
of each kernel. Of each pair of bounds here, the inner one is attained or passed by some trajectory.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.linear.generators import IN_INNER, IN_OUTER, Kind
from odebound.methods.linear.matrices import FLOOR, rounding
from odebound.methods.linear.polynomials import (
    PIECES,
    TO_BERNSTEIN,
    before,
    between,
    mapped,
    mean_magnitude,
    split,
    with_integral,
)
from odebound.methods.linear.sweep import Stretch

_SHARP = 1e-6  # of an expression's spread: how far the bound over a window may lie above those at single times
_MOST_SPLITS, _MOST_COEFFICIENTS = 6, 4e6


class Bounds(NamedTuple):
    """[time, expression]"""

    lower: Array
    upper: Array
    reached_lower: Array
    reached_upper: Array


class _Reader:
    """Radii are indexed [(inner, outer), ...]."""

    def __init__(self, stretch: Stretch, integral: Array | float, count: int):
        self.stretch, self.lengths = stretch, np.diff(stretch.edges)
        self.plain = plain = len(stretch.kinds) - stretch.kernels
        self._weights = np.stack([IN_INNER[stretch.kinds[:plain]], IN_OUTER[stretch.kinds[:plain]]])
        self._exact = (stretch.kinds[plain:] == Kind.EXACT).astype(float)
        steps = self.means(mapped(stretch.coefficients[:, :, plain:], TO_BERNSTEIN)) * self.lengths
        self.integrals = np.cumsum(np.concatenate([np.zeros_like(steps[..., :1]), steps], axis=2), axis=2)
        self.integrals += integral if isinstance(integral, float) else integral[..., None]
        self.rounding = rounding(count + len(stretch.kinds) + 64)

    def means(self, kernels: Array) -> Array:
        least, greatest = mean_magnitude(kernels)
        return np.stack([least @ self._exact - greatest @ (1 - self._exact), greatest.sum(axis=-1)])

    def radii(self, values: Array, integrals: Array, rows: Array | slice) -> Array:
        """From the columns' values [expression, column], with all errors."""
        stretch, sizes = self.stretch, abs(values)
        radii = self._weights @ sizes.T + integrals + stretch.direct[rows]
        error = stretch.error[rows] + self.rounding * (sizes.sum(axis=1) + radii[1]) + FLOOR
        return np.stack([radii[0] - error, radii[1] + error])

    def ceiling(self, bernstein: Array, integrals: Array, lengths: Array, rows: Array) -> Array:
        """Over whole pieces, from coefficients [piece, column, coefficient]."""
        sizes = abs(bernstein)
        radius = self._weights[1] @ sizes[:, : self.plain] + (integrals[1] + self.stretch.direct[rows])[:, None]
        rates = sizes[:, self.plain :].sum(axis=1) * lengths[:, None]
        error = self.rounding * ((sizes[:, 0] + radius).max(axis=1) + rates.max(axis=1))
        return np.asarray(with_integral(bernstein[:, 0] + radius, rates).max(axis=1) + self.stretch.error[rows] + error)


def _readers(stretches: Iterable[Stretch]) -> Iterator[_Reader]:
    reader, count = None, 0
    for stretch in stretches:
        count += len(stretch.edges)
        reader = _Reader(stretch, 0.0 if reader is None or stretch.fresh else reader.integrals[..., -1], count)
        yield reader


def at_times(stretches: Iterable[Stretch], times: Array) -> Bounds:
    """The times increase."""
    found: list[list[Array]] = []
    for reader in _readers(stretches):
        edges, coefficients = reader.stretch.edges, reader.stretch.coefficients
        for time in times[len(found) : np.searchsorted(times, edges[-1], "right" if reader.stretch.last else "left")]:
            deadline.check()
            step = min(int(np.searchsorted(edges, time, "right")), len(edges) - 1) - 1
            passed = time - edges[step]
            part = mapped(mapped(coefficients[:, step], TO_BERNSTEIN), before(passed and passed / reader.lengths[step]))
            integrals = reader.integrals[..., step] + passed * reader.means(part[:, reader.plain :])
            centre, (inner, outer) = part[:, 0, -1], reader.radii(part[:, : reader.plain, -1], integrals, slice(None))
            found.append([centre - outer, centre + outer, centre - inner, centre + inner])
        if len(found) == len(times):
            break
    return Bounds(*np.moveaxis(np.array(found), 1, 0))


class Peaks:
    """The greatest value of each expression times each sign, in its own window. Arrays are [sign, expression].

    Pieces of steps are split while their bound is above all that is seen at single times. Bounds near `level` are made
    as sharp as they can be.
    """

    def __init__(self, windows: Array, signs: tuple[int, ...], level: float = np.nan):
        self._windows, self._signs, self._level, shape = windows, signs, level, (len(signs), len(windows))
        self.upper, self.reached, self._seen = (np.full(shape, -np.inf) for _ in range(3))
        self.times = np.full(shape, np.nan)  # at which the values are reached
        self._least = np.full(shape, np.inf)

    def over(self, stretches: Iterable[Stretch]) -> "Peaks":
        for reader in _readers(stretches):
            stretch = reader.stretch
            if stretch.edges[0] > self._windows.max():
                break
            for window in np.unique(self._windows, axis=0):
                self._take(reader, np.flatnonzero((self._windows == window).all(axis=1)), *window)
        return self

    def _take(self, reader: _Reader, rows: Array, first: float, last: float) -> None:
        stretch, edges = reader.stretch, reader.stretch.edges
        # The values before a jump count, unless the window starts with that jump.
        closed = (np.arange(1, len(edges)) == len(edges) - 1) & stretch.last
        steps = np.flatnonzero((edges[:-1] <= last) & ((edges[1:] > first) | (closed & (edges[1:] == first))))
        if not len(steps):
            return
        bernstein = mapped(stretch.coefficients[np.ix_(rows, steps)], TO_BERNSTEIN)
        integrals = reader.integrals[:, rows][..., steps]
        starts, ends = np.maximum(edges[steps], first), np.minimum(edges[steps + 1], last)
        for k in np.flatnonzero((starts > edges[steps]) | (ends < edges[steps + 1])):
            passed, until = starts[k] - edges[steps[k]], ends[k] - edges[steps[k]]
            length, kernels = reader.lengths[steps[k]], bernstein[:, k, reader.plain :]
            integrals[..., k] += passed * reader.means(mapped(kernels, before(passed / length)))
            bernstein[:, k] = mapped(bernstein[:, k], between(passed / length, until / length))
        pieces = np.repeat(rows, len(steps)), np.tile(starts, len(rows)), np.tile(ends - starts, len(rows))
        for side, sign in enumerate(self._signs):
            signed = sign * bernstein.reshape(-1, *bernstein.shape[2:])
            self._refine(reader, side, signed, integrals.reshape(2, -1), *pieces)

    def _refine(
        self, reader: _Reader, side: int, bernstein: Array, integrals: Array, rows: Array, starts: Array, lengths: Array
    ) -> None:
        stretch, seen, reached = reader.stretch, self._seen[side], self.reached[side]
        for splits in range(_MOST_SPLITS + 1):
            deadline.check()
            inner, outer = bernstein[:, 0, 0] + reader.radii(bernstein[:, : reader.plain, 0], integrals, rows)
            upper = reader.ceiling(bernstein, integrals, lengths, rows)
            np.maximum.at(seen, rows, outer)
            np.minimum.at(self._least[side], rows, 2 * bernstein[:, 0, 0] - outer)
            np.maximum.at(reached, rows, inner)
            self.times[side, rows[inner == reached[rows]]] = starts[inner == reached[rows]]
            excess = upper - seen[rows] - stretch.error[rows]
            undecided = (upper > self._level) & (reached[rows] <= self._level) & (excess > 0)
            unsettled = ((excess > _SHARP * (seen - self._least[side])[rows]) | undecided) & (lengths > 0)
            if splits == _MOST_SPLITS or unsettled.sum() * bernstein[0].size * PIECES > _MOST_COEFFICIENTS:
                unsettled[:] = False
            np.maximum.at(self.upper[side], rows[~unsettled], np.nan_to_num(upper[~unsettled], nan=np.inf))
            if not unsettled.any():
                return
            bernstein, lengths = np.moveaxis(split(bernstein[unsettled]), 2, 1), lengths[unsettled, None] / PIECES
            gains = np.cumsum(reader.means(bernstein[:, :-1, reader.plain :]) * lengths, axis=2)
            integrals = (integrals[:, unsettled, None] + np.pad(gains, ((0, 0), (0, 0), (1, 0)))).reshape(2, -1)
            starts = (starts[unsettled, None] + lengths * np.arange(PIECES)).ravel()
            bernstein = bernstein.reshape(-1, *bernstein.shape[2:])
            rows, lengths = np.repeat(rows[unsettled], PIECES), np.repeat(lengths, PIECES)
