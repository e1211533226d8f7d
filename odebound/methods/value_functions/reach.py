"""The first paving: from the initial values forward, without what is infeasible or costs too much already."""

from collections.abc import Generator

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.outlook import Outlook
from odebound.methods.value_functions.paving import Paving, added
from odebound.methods.value_functions.polynomials import Values
from odebound.solvers.bisection import selected

_FIRST_CELLS, _MOST_CELLS, _MOST_PASSES = 64, 16_000, 40  # of one stage
_MOST_TO_TIGHTEN = int(__import__("os").environ.get("TIGHT", 400))
_GROWTH = 0.5  # by which all stages together may widen the reached sets needlessly, as a part of their widths
_TOLERANCE = 1e-5


def reached(paving: Paving, maps: StageMaps) -> Generator[int, None, bool]:
    """Returns whether every stage has finite cells, which may be none."""
    stages = paving.stages
    values = Values.zero(stages.count, stages.carried, maps.constraint_readings.most)
    tolerances, spent = np.full(stages.count, _TOLERANCE), np.zeros(1)
    outlook = Outlook(stages)
    for stage in range(stages.count):
        lower, upper = stages.box(stage)
        paving.cells.append(Cells.of(lower[:, None], upper[:, None], stages.carried))

        def before(stage: int = stage, spent: Array = spent) -> tuple[Array | slice, Array]:
            return paving.entered(stage, spent) if stage else (slice(None), np.zeros(paving.cells[0].size))

        before()
        if not np.isfinite(paving.cells[stage].upper - paving.cells[stage].lower).all():
            return False
        for _ in range(_FIRST_CELLS.bit_length() - 1):
            paving.split(stage, np.ones(paving.cells[stage].size, bool), paving.cells[stage].bending)
        new = np.ones(paving.cells[stage].size, bool)
        for passes_left in reversed(range(_MOST_PASSES)):
            entered, lengths = before()
            kept = added(lengths, outlook.before(stage, paving.cells[stage])) < paving.cutoff
            paving.cells[stage] = selected(paving.cells[stage], kept)
            yield from paving.bound(maps, values, {stage: new[entered][kept]}, tolerances)
            lengths = added(before()[1], paving.cells[stage].bound)
            kept = added(lengths, outlook.after(stage, paving.cells[stage])) < paving.cutoff
            paving.cells[stage] = cells = selected(paving.cells[stage], kept)
            loose = _loose(cells, paving.ahead(stage), _GROWTH / stages.count, stage == stages.count - 1)
            import os; os.environ.get("RDEBUG") and print(stage, cells.size, loose.sum(), (cells.bound == -np.inf).sum(), f"{stages.work:.1e}", np.round(cells.hull, 2).T.tolist(), np.round(np.median((cells.upper-cells.lower)[:, loose],axis=1),3) if loose.any() else "")
            if cells.size > _MOST_TO_TIGHTEN:
                loose &= cells.bound == -np.inf
            if not loose.any() or not passes_left or cells.size + loose.sum() > _MOST_CELLS:
                break
            new = paving.split(stage, loose, cells.curving)
        spent = lengths[kept]
    return True


@np.errstate(all="ignore")
def _loose(cells: Cells, ahead: tuple[Array, Array], share: float, last: bool) -> Array:
    """The cells whose solve has failed, or whose images stand out from what the others are thought to reach."""
    failed = np.asarray(cells.bound == -np.inf) | ~np.isfinite(cells.excess).all(axis=0)
    if last or failed.all():
        return failed
    lower, upper = np.maximum(cells.image_lower, ahead[0][:, None]), np.minimum(cells.image_upper, ahead[1][:, None])
    least = (cells.image_lower + cells.excess)[:, ~failed].min(axis=1, keepdims=True)
    most = (cells.image_upper - cells.excess)[:, ~failed].max(axis=1, keepdims=True)
    room = share * np.maximum(most - least, 0.0) + 10 * _TOLERANCE * np.maximum(abs(least), abs(most)) + 1e-100
    return np.asarray(failed | np.any((lower < least - room) | (upper > most + room), axis=0))
