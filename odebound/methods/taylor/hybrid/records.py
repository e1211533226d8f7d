"""The outputs of one box: at each time, the hull over the pieces that may be there."""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.hybrid.pieces import Enclosure, mean
from odebound.methods.taylor.ring import Ring, falls
from odebound.solvers.safe_bounds import rounding_error


@np.errstate(all="ignore")
def least_where(ring: Ring, models: Array, condition: Array) -> tuple[Array, Array]:
    """A lower bound of models [time, output, entry] where a polynomial [time, monomial] is not negative.

    Any multiple of the polynomial may be taken off there. The best for the linear parts cancels one of their terms.
    Also gives a value that the models are estimated to reach.
    """
    polynomials, remainders, linear = models[..., None, :-1], models[..., -1:], slice(1, 1 + ring.variables)
    ratios = models[..., linear] / condition[:, None, linear]
    multiples = np.where((ratios > 0) & (ratios < np.inf), ratios, 0.0)[..., None] * condition[:, None, None]
    rest = polynomials - multiples
    drops = falls(rest[..., 1:], ring.even[1:])
    sizes = (abs(polynomials) + abs(multiples)).sum(axis=-1) + remainders
    bounds = rest[..., 0] - drops.sum(axis=-1) - remainders - rounding_error(sizes, ring.size + 4)
    estimates = rest[..., 0] - abs(rest[..., linear]).sum(axis=-1) + abs(rest[..., linear.stop :]).sum(axis=-1)
    return np.fmax.reduce(bounds, axis=-1, initial=-np.inf), np.max(estimates + remainders, axis=-1, initial=-np.inf)


class Records:
    def __init__(self, ring: Ring, times: int, outputs: int, keep: bool):
        self._ring, self._counts = ring, np.zeros(times, int)
        # All four ends are kept as lower ones: the upper ones with the other sign.
        self._ends = np.full((times, outputs, 4), np.inf)
        self._models = np.zeros((times, outputs, keep * (ring.size + 1)))
        self.jumping = np.zeros(times, bool)
        self._lone = self._ends[..., 2:].copy()  # the inner ends of vague pieces, which count only if they are alone

    def add(self, first: int, ranges: Array, models: Array, conditions: Sequence[Array], vague: bool) -> None:
        """For the times from one row on. A condition is one polynomial for all of them, or one for each."""
        rows, ends = np.arange(first, first + len(ranges)), ranges * (1, -1, 1, -1)
        possible = np.ones(len(rows), bool)
        for polynomial in conditions:
            polynomial = np.broadcast_to(polynomial, (len(rows), self._ring.size))
            spread = abs(polynomial[:, 1:]).sum(axis=1)
            possible &= ~(polynomial[:, 0] + spread + rounding_error(spread, self._ring.size + 2) < 0)
            if (cut := possible & (polynomial[:, 0] < spread)).any():
                self.jumping[rows[cut]] = True
                ends[cut] = np.maximum(ends[cut], self._where(models[cut], polynomial[cut]))
        rows, ends, models = rows[possible], ends[possible], models[possible]
        self._ends[rows, :, :2] = np.minimum(self._ends[rows, :, :2], ends[..., :2])
        inner = self._lone if vague else self._ends[..., 2:]
        inner[rows] = np.fmin(inner[rows], ends[..., 2:])
        if self._models.size:
            self._keep(rows, models)
        self._counts[rows] += 1

    def _where(self, models: Array, condition: Array) -> Array:
        """The four ends, of which the inner ones are NaN if the condition may hold nowhere."""
        mirrored = np.concatenate([-models[..., :-1], models[..., -1:]], axis=-1)
        bounds, estimates = least_where(self._ring, np.concatenate([models, mirrored], axis=1), condition)
        linear, spread = (abs(condition[:, 1:stop]).sum(axis=1) for stop in (1 + self._ring.variables, None))
        estimates = np.where((condition[:, 0] + 2 * linear < spread)[:, None], np.nan, estimates)
        return np.stack([*np.split(bounds, 2, axis=1), *np.split(estimates, 2, axis=1)], axis=-1)

    def reach(self, first: int, models: Array, conditions: Sequence[Array]) -> None:
        """Values that are taken where a polynomial is zero, as two conditions say."""
        inner = self._ends[first : first + len(models), :, 2:]
        inner[:] = np.fmin(inner, np.maximum(*(self._where(models, x)[..., 2:] for x in conditions)))

    def _keep(self, rows: Array, models: Array) -> None:
        earlier, again = self._models[rows], self._counts[rows] > 0
        if again.any():
            middle, distance = mean(earlier[..., :-1], models[..., :-1])
            remainders = (np.maximum(earlier[..., -1], models[..., -1]) + distance) * (1 + EPSILON)
            models = np.where(again[:, None, None], np.concatenate([middle, remainders[..., None]], axis=-1), models)
        self._models[rows] = models

    @np.errstate(all="ignore")
    def finished(self, count: int) -> tuple[Array, Array]:
        """The ranges and the models, of which only the first so many times are known."""
        ends, models = self._ends, self._models
        ends[self._counts == 1, :, 2:] = np.fmin(ends[..., 2:], self._lone)[self._counts == 1]
        ends[count:] = ends[self._counts == 0] = np.nan
        ends = np.where(ends < np.inf, ends, np.nan) * (1, -1, 1, -1)
        if models.size:
            flat = Enclosure.of_ranges(ends[..., 0].ravel(), ends[..., 1].ravel(), self._ring.size)
            constants = np.column_stack([flat.polynomials, flat.added]).reshape(models.shape)
            models = np.where(models[..., -1:] <= constants[..., -1:], models, constants)
        return ends, models
