"""Newton's method at points, kept inside a box, for batches. Its roots are proposals, and never bounds.

Rows are weighted by their slopes and the unknowns by their widths, so that no unit matters. A system that is not
square takes Gauss-Newton steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.ends import finite
from odebound.solvers.linear_systems import solved

_SHORTEST_STEP = 1e-4  # as a part of Newton's step; a start that needs less is caught in a local minimum
_DECREASE = 0.01  # Armijo's rule: the part by which a whole step must lower the sum of squares
_GAIN = 0.9  # a residual counts as lowered below this part of its least; far from a root, progress is slow
_EARLY_STEPS, _EARLY_REACH = 3, 0.9  # these go only so far toward a face of the box, where a pole or an edge may lie
_POLISHED = 1e-15  # steps go on until each residual is this part of the size of its terms: rounding level


class Newton(NamedTuple):
    # From the unknowns and then the parameters [input, start], to each residual and its slopes [row, 1 + input, start].
    linearised: Callable[[Array], Array]
    tolerance: float  # at a root, each residual is at most this part of the size of its terms
    steps: int
    patience: int  # a start is given up after so many steps in a row that lower no residual
    damped: bool  # by backtracking, which is surer from afar, and much slower to give up where there is no root

    @np.errstate(all="ignore")
    def __call__(self, start: Array, parameters: Array, box: Array, least_size: Array) -> tuple[Array, Array]:
        """Points [unknown, start], and which are roots. Any other is where the last full step would have led.

        An unknown counts as at least `least_size` in the size of the terms, or no root at zero would be accepted.
        """
        z, target, active, damping = start.copy(), start.copy(), np.arange(start.shape[1]), np.ones(start.shape[1])
        box, least_size = np.broadcast_to(box, (2, *z.shape)), np.broadcast_to(least_size, z.shape)
        width = box[1] - box[0]

        def at(z: Array, starts: Array | slice) -> tuple[Array, Array, Array]:
            """Residuals [start, row], their slopes per width of the box, and the size of the terms in each."""
            inputs = np.concatenate([z, parameters[:, starts]])
            table, reach = self.linearised(inputs).transpose(2, 0, 1), abs(inputs)
            reach[: len(z)] += least_size[:, starts]
            slopes = finite(table[..., 1:])
            sizes = (abs(slopes) * reach.T[:, None]).sum(axis=2)
            return table[..., 0], slopes[..., : len(z)] * width.T[starts, None], sizes

        values, slopes, sizes = at(z, slice(None))
        best, idle = np.full(values.shape, np.inf), np.zeros(len(active), int)
        for turn in range(self.steps):
            misses = abs(values)
            gained = (misses < _GAIN * best) & (misses > self.tolerance * sizes)
            best, idle = np.where(gained, misses, best), np.where(gained.any(axis=1), 0, idle + 1)
            unsolved = (misses > _POLISHED * sizes).any(axis=1) & np.isfinite(misses).all(axis=1)
            active = active[(unsolved & (damping > _SHORTEST_STEP) & (idle < self.patience))[active]]
            if not len(active):
                break
            weights = 1 / (abs(slopes[active]).sum(axis=2) + misses[active] + 1e-300)
            scaled, share, before = weights * values[active], damping[active], z[:, active]
            step = solved(weights[..., None] * slopes[active], scaled[..., None])[..., 0].T * width[:, active]
            target[:, active], limits = before - step, box[..., active]
            if turn < _EARLY_STEPS:
                limits = before + _EARLY_REACH * (limits - before)
            trial = np.clip(before - share * step, *limits)
            found = at(trial, active)
            ceiling = (1 - _DECREASE * share) * (scaled**2).sum(axis=1) if self.damped else np.inf
            better = ((weights * found[0]) ** 2).sum(axis=1) < ceiling
            z[:, active[better]] = trial[:, better]
            for whole, part in zip((values, slopes, sizes), found, strict=True):
                whole[active[better]] = part[better]
            damping[active] = np.where(better, np.minimum(4 * share, 1.0), share / 4)
            active = active[(trial != before).any(axis=0)]  # a shorter step would not move it either
        converged = np.asarray(((abs(values) <= self.tolerance * sizes) & np.isfinite(values)).all(axis=1))
        return np.where(converged, z, target), converged
