"""Central points of linear programs whose rows each read two neighbouring blocks of the unknowns.

A vertex jumps whenever a row is added. The central point moves little, and leaves room in every row that allows it,
so it steadies an exchange of rows (Goffin and Vial, 2002). The normal equations are banded, so the work is linear in
the number of blocks. The steps are Mehrotra's (1992). The answers are proposals, on which no bound rests.
"""

from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array

_MOST_STEPS, _TO_BOUNDARY = 60, 0.98


class Centre(NamedTuple):
    point: Array
    slacks: Array  # [block, row]
    duals: Array
    steps: int


class Staircase:
    """Maximise gain @ y - penalty @ y**2 / 2, with limits[k] + matrix[k] @ y[k * stride :][:width] >= 0."""

    def __init__(self, matrix: Array, limits: Array, stride: int, gain: Array, penalty: Array):
        self.matrix, self.limits, self.gain, self.penalty = matrix, limits, gain, penalty
        blocks, _, width = matrix.shape
        self.columns = stride * np.arange(blocks)[:, None] + np.arange(width)
        self._triangle = rows, columns = np.tril_indices(width)
        self._in_band = ((rows - columns) * len(gain) + self.columns[:, columns]).ravel()

    def times(self, point: Array) -> Array:
        return np.asarray(self.matrix @ point[self.columns, None])[..., 0]

    def _transposed(self, weights: Array) -> Array:
        return np.bincount(self.columns.ravel(), (weights[:, None] @ self.matrix).ravel(), len(self.gain))

    def curvatures(self, weights: Array) -> Array:
        """[block, column, column]: the sum over the rows of their outer products, with weights."""
        roots = np.sqrt(weights)
        return np.array(
            [(scaled := rows * root[:, None]).T @ scaled for rows, root in zip(self.matrix, roots, strict=True)]
        )

    def _factor(self, weights: Array) -> Array | None:
        from scipy.linalg.lapack import dpbtrf

        size, width = len(self.gain), self.matrix.shape[2]
        entries = self.curvatures(weights)[:, *self._triangle].ravel()
        band = np.bincount(self._in_band, entries, width * size).reshape(width, size)
        band[0] += self.penalty
        for ridge in (1e-14, 1e-12, 1e-10, 1e-8):
            band[0] *= 1 + ridge
            factor, failed = dpbtrf(band, lower=1)
            if not failed:
                return np.asarray(factor)
        return None

    @np.errstate(all="ignore")
    def centre(self, start: Array, target: float) -> Centre:
        """About where each slack times its dual is the target. The start must leave room in every row."""
        from scipy.linalg.lapack import dpbtrs

        point, slacks, steps = start, self.limits + self.times(start), 0
        duals = max(1 / (1 / slacks).sum(axis=1).mean(), target) / slacks
        while steps < _MOST_STEPS and (factor := self._factor(duals / slacks)) is not None:
            deadline.check()
            steps, products = steps + 1, slacks * duals
            mean, slope = products.mean(), self.gain - self.penalty * point

            move = dpbtrs(factor, slope, lower=1)[0]
            change = self.times(move)
            dual_change = -duals - duals / slacks * change
            primal, dual = _longest(slacks, change), _longest(duals, dual_change)
            reached = np.mean((slacks + primal * change) * (duals + dual * dual_change))
            aim = max(target, mean * max((reached / mean) ** 2, 0.02))
            wanted = aim if aim == target else aim - primal * dual * change * dual_change

            move = dpbtrs(factor, slope + self._transposed(wanted / slacks), lower=1)[0]
            if not np.isfinite(move).all():
                break
            change = self.times(move)
            dual_change = (wanted - products - duals * change) / slacks
            primal, dual = _longest(slacks, change), _longest(duals, dual_change)
            point, slacks, duals = point + primal * move, slacks + primal * change, duals + dual * dual_change
            if aim == target and min(primal, dual) > 0.9:
                break
        return Centre(point, slacks, duals, steps)


def _longest(values: Array, changes: Array) -> float:
    """The step, up to one, that keeps positive values so."""
    return float(_TO_BOUNDARY / max(-(changes / values).min(), _TO_BOUNDARY))
