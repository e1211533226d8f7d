"""The rigorous searches of all stages, in batches, for one set of value functions."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.paving import Paving, Work
from odebound.methods.value_functions.polynomials import Values

_PASSES, _EARLY, _REFINEMENTS = 16, 4, 3  # of `sharpen`, those in which it may be abandoned at once, and of `refine`
_FAIR = 4.0  # the shortfall is how far the potential lies under the cutoff; a fair bound is within so many of those
_INTEGRATION = 0.05  # of the accuracy, which the error of integration may take
_TIGHTEST, _LOOSEST = 1e-13, 1e-4  # tolerances
_OF_SPARE, _OF_SHORTFALL = 0.9, 0.3  # what the cells may lose, if the functions can reach the cutoff and if they cannot


class Certificate:
    def __init__(self, paving: Paving, maps: StageMaps, values: Values, accuracy: float):
        self._paving, self._maps, self._values, self._accuracy = paving, maps, values, accuracy
        self.potential = np.inf  # about what these functions would give with the finest cells
        self.abandoned = False
        paving.forget_bounds()
        # About how much the bound moves when each coordinate moves by its own size.
        offsets = abs(values.centres * values.scales).max(axis=1, initial=0.0)
        slopes = abs(values.coefficients).sum(axis=1) * (1 + offsets)
        costs = max((abs(x) for x in (paving.least, paving.cutoff) if np.isfinite(x)), default=0.0)
        sizes = paving.stages.count * np.maximum(slopes[1:], slopes[:-1]) + costs + accuracy
        self.tolerances: Array = np.clip(_INTEGRATION * accuracy / sizes, _TIGHTEST, _LOOSEST)

    def sharpen(self, least: Array, hasty: bool) -> Work:
        """Split the cells whose bounds lie too far under the `least` reduced cost that their stage is seen to have.

        If `hasty`, it is abandoned once the cells show that the samples have missed most of what the functions lose.
        """
        paving, expected = self._paving, least.sum()
        new = {stage: np.ones(cells.size, bool) for stage, cells in enumerate(paving.cells)}
        for passes_left in reversed(range(_PASSES)):
            yield from paving.bound(self._maps, self._values, new, self.tolerances)
            least = np.minimum(least, [cells.estimate.min(initial=np.inf) for cells in paving.cells])
            paving.prune()
            self.potential = float(least.sum())
            spare = self.potential - paving.cutoff
            shortfall = max(-spare, 0.0) if paving.cutoff < np.inf else 0.0
            slack = (
                _OF_SPARE * spare if spare > 0.1 * self._accuracy else max(self._accuracy, _OF_SHORTFALL * shortfall)
            )
            self.abandoned = hasty and spare < 0 and expected - self.potential > max(3 * self._accuracy, shortfall / 2)
            if self.abandoned and passes_left < _PASSES - _EARLY:  # so much work is worth a fair bound first
                slack = _FAIR * shortfall
                self.abandoned = paving.least >= self.potential - slack
            if self.abandoned or not passes_left or paving.least >= min(paving.cutoff, self.potential - slack):
                return
            new = {
                stage: paving.split(stage, chosen, cells.bending)
                for stage, cells in enumerate(paving.cells)
                if (chosen := cells.bound < least[stage] - slack / len(least)).any() and cells.size < paving.room
            }

    def refine(self, count: int) -> Work:
        """Split the cells with the widest images, toward so many in each stage, so that more can be dropped."""
        paving = self._paving
        for turn in range(_REFINEMENTS):
            new = {}
            for stage, cells in enumerate(paving.cells if paving.least < paving.cutoff else ()):
                if cells.size < (0.8 * count if turn else paving.room):
                    lower, upper = cells.hull
                    widths = (cells.upper - cells.lower) / np.where(upper > lower, upper - lower, np.inf)[:, None]
                    influence, chosen = np.nan_to_num(cells.spreading) + 0.2 * widths, np.zeros(cells.size, bool)
                    chosen[np.argsort(-influence.max(axis=0))[: max(count - cells.size, count // 4)]] = True
                    new[stage] = paving.split(stage, chosen, influence)
            if not new:
                return
            yield from paving.bound(self._maps, self._values, new, self.tolerances)
            paving.prune()
