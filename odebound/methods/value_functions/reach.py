"""The first paving: from the initial values forward, without what is infeasible or costs too much already."""

from collections.abc import Generator

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.outlook import Outlook
from odebound.methods.value_functions.paving import Paving, Work, added
from odebound.methods.value_functions.polynomials import Values

_MOST_PASSES = 40  # of one stage
_MOST_TO_TIGHTEN = 400  # cells; in a stage with more, only those without a bound are split
_GROWTH = 0.5  # by which all stages together may widen the reached sets needlessly, as a part of their widths
_TOLERANCE = 1e-5


class Reach:
    def __init__(self, paving: Paving, maps: StageMaps, cells: int):
        """Each stage starts with about so many cells."""
        self._halvings = cells.bit_length() - 1
        self._paving, self._stages, self._maps = paving, paving.stages, maps
        self._values = Values.zero(paving.stages.count, paving.stages.carried, maps.constraint_readings.most)
        self._outlook = Outlook(paving.stages)
        self._spent = np.zeros(0)  # for each cell of the last stage that is paved, the least cost up to its end

    def run(self) -> Generator[int, None, bool]:
        """Returns whether every stage has finite cells, which may be none."""
        paving, stages = self._paving, self._stages
        paving.cells = []
        for stage in range(stages.count):
            lower, upper = stages.box(stage)
            paving.cells.append(Cells.of(lower[:, None], upper[:, None], stages.carried))
            self._entered(stage)
            if not stage:  # a bound that needs no paving
                paving.raise_least(self._outlook.before(0, paving.cells[0]))
            if not np.isfinite(paving.cells[stage].upper - paving.cells[stage].lower).all():
                return False
            yield from self._pave(stage)
        return True

    def _entered(self, stage: int) -> tuple[Array, Array]:
        size = self._paving.cells[stage].size
        return self._paving.entered(stage, self._spent) if stage else (np.ones(size, bool), np.zeros(size))

    def _pave(self, stage: int) -> Work:
        paving, stages = self._paving, self._stages
        for _ in range(self._halvings):
            new = paving.split(stage, np.ones(paving.cells[stage].size, bool), paving.cells[stage].curving)
        new[:] = True
        for passes_left in reversed(range(_MOST_PASSES)):
            entered, lengths = self._entered(stage)
            kept = added(lengths, self._outlook.before(stage, paving.cells[stage])) < paving.cutoff
            paving.cells[stage] = paving.cells[stage].only(kept)
            tolerances = np.full(stages.count, _TOLERANCE)
            yield from paving.bound(self._maps, self._values, {stage: new[entered][kept]}, tolerances)
            lengths = added(self._entered(stage)[1], paving.cells[stage].bound)
            paving.raise_least(through := added(lengths, self._outlook.after(stage, paving.cells[stage])))
            paving.cells[stage] = cells = paving.cells[stage].only(kept := through < paving.cutoff)
            loose, last = cells.bound == -np.inf, stage == stages.count - 1
            loose |= ~np.isfinite(cells.image_upper - cells.image_lower).all(axis=0) & (not last)
            if cells.size < _MOST_TO_TIGHTEN and not last:
                loose |= _standing_out(cells, paving.ahead(stage), _GROWTH / stages.count)
            if not loose.any() or not passes_left or cells.size + loose.sum() > paving.room:
                break
            new = paving.split(stage, loose, cells.curving)
        self._spent = lengths[kept]


@np.errstate(all="ignore")
def _standing_out(cells: Cells, ahead: tuple[Array, Array], share: float) -> Array:
    """The cells whose images go beyond what all of them are thought to reach."""
    if not (finite := np.isfinite(cells.excess).all(axis=0)).any():
        return np.ones(cells.size, bool)
    lower, upper = np.maximum(cells.image_lower, ahead[0][:, None]), np.minimum(cells.image_upper, ahead[1][:, None])
    least = (cells.image_lower + cells.excess)[:, finite].min(axis=1, keepdims=True)
    most = (cells.image_upper - cells.excess)[:, finite].max(axis=1, keepdims=True)
    room = share * np.maximum(most - least, 0.0) + 10 * _TOLERANCE * np.maximum(abs(least), abs(most)) + 1e-100
    return np.asarray(~finite | np.any((lower < least - room) | (upper > most + room), axis=0))
