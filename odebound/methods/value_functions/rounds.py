"""Rounds of fitting value functions and certifying them. The bound holds at every moment."""

import math

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.value_functions.certificate import Certificate
from odebound.methods.value_functions.fitting import Fitter
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.paving import Paving, Work
from odebound.methods.value_functions.policy import suggested
from odebound.methods.value_functions.polynomials import Basis
from odebound.methods.value_functions.reach import Reach
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.stages import Stages
from odebound.methods.workspace import Workspace

_USUAL_FUNCTIONS, _MOST_FUNCTIONS, _HIGHEST_DEGREE = 90, 500, 8  # in a basis: by default, and on request
_FIRST_CELLS, _FINE_CELLS = 64, 2048  # of a stage
# A round's accuracy is the greater of these parts of the allowed gap and of the present one.
_OF_ALLOWED, _OF_GAP = 0.3, 0.01
_STALLED, _FUTILE = 0.6, 0.95  # parts of the gap that a round leaves
_REFITS = 2  # in one round, where the cells find what the samples have missed


class Rounds:
    """A caller may `aim` anew between any two pieces of work, with a cutoff that is no higher."""

    def __init__(self, workspace: Workspace, degree: int | None = None, most: int | None = None):
        self.workspace, self.stages, self._most = workspace, Stages(workspace), most or np.inf
        self.paving, self.paved, self.count = Paving(self.stages), False, 0
        self._value = np.inf  # the best cost that is known
        self._best: Array | None = None
        self._followed: Array | None = None
        sizes = {d: math.comb(self.stages.carried + d, d) for d in range(1, max(_HIGHEST_DEGREE, degree or 0) + 1)}
        if degree and sizes[degree] > _MOST_FUNCTIONS:
            highest = max(d for d, size in sizes.items() if size <= _MOST_FUNCTIONS)
            raise InputError(f"degree {degree} is too costly with these states; choose {highest} or less.")
        self._degree, self._cells = degree or 2, _FIRST_CELLS
        self._highest = degree or max(d for d, size in sizes.items() if size <= _USUAL_FUNCTIONS)

    @property
    def bound(self) -> float:
        return self.paving.least

    def aim(self, point: Array | None, value: float, cutoff: float) -> None:
        """The best point, its cost, and the bound that would do. Neither need be proved: no bound exceeds a cutoff."""
        self._best, self._value, self.paving.cutoff = point, value, min(self.paving.cutoff, cutoff)

    def policy(self) -> tuple[Array, float]:
        """After a round: the point that its functions suggest, and its simulated cost."""
        return suggested(self.paving, self._fitter.maps, self._fitter.values)

    def run(self) -> Work:
        if (stages := self.stages.summed()) is not self.stages:
            self.stages, self.paving, cutoff = stages, Paving(stages), self.paving.cutoff
            self.paving.cutoff = cutoff
        yield from self._pave(_FIRST_CELLS)
        self._fitter, gap = Fitter(self.paving, StageMaps(self.stages, Readings(self.stages))), np.inf
        while self.is_open and self.count < self._most:
            yield from self._round()
            self.count += 1
            yield 0
            before, gap = gap, max(self._top - self.bound, 0.0)
            if not gap < _STALLED * before and not self._strengthen(gap) and not gap < _FUTILE * before:
                return

    @property
    def is_open(self) -> bool:
        return self.paved and self.bound < self.paving.cutoff and all(cells.size for cells in self.paving.cells)

    @property
    def _top(self) -> float:
        """What the bound may come to."""
        return self._value if self._value < np.inf else self._fitter.promise

    def _pave(self, cells: int) -> Work:
        stages, self.paved = self.stages, False
        maps = StageMaps(stages, Readings(stages, self._best), Basis(stages.carried, 0))
        if (yield from Reach(self.paving, maps, cells).run()):
            self.paving.prune()
            self.paved = True

    def _round(self) -> Work:
        self._follow_best()
        self._fit()
        # What is not even promised cannot be certified. Coarse cells may have taken in much that is never reached.
        if self._hopeless and not self.count and self.paving.room // 2 >= _FINE_CELLS:
            yield from self._pave(_FINE_CELLS)
            if self.is_open:
                self._fit()
        while self.is_open and self._hopeless and self._degree < self._highest:
            yield 0
            self._degree += 1
            self._fit()
        for refits_left in reversed(range(_REFITS + 1) if self.is_open else ()):
            fitter = self._fitter
            maps = StageMaps(self.stages, fitter.maps.constraint_readings, fitter.values.basis)
            certificate = Certificate(self.paving, maps, fitter.values, fitter.accuracy)
            fitter.tolerances = np.minimum(certificate.tolerances / 10, fitter.tolerances)
            yield from certificate.sharpen(fitter.least, hasty=refits_left > 0)
            fitter.balance(certificate.potential)
            if not (certificate.abandoned and self.is_open):
                yield from certificate.refine(self._cells)
                return
            self._fit()

    def _fit(self) -> None:
        allowed = self._value - self.paving.cutoff if self._value < np.inf else 0.0
        self._fitter.fit(
            Basis(self.stages.carried, self._degree), _OF_ALLOWED * allowed, _OF_GAP * (self._top - self.bound)
        )

    @property
    def _hopeless(self) -> bool:
        return self._value < np.inf and self._value - self._fitter.promise > _STALLED * (self._value - self.bound)

    def _strengthen(self, gap: float) -> bool:
        """A higher degree if the program itself falls short, and else more cells. Returns whether there was room."""
        short = self._top - self._fitter.promise > 0.5 * gap or self._value == np.inf
        before, room = self._cells, self.paving.room
        cells = max(before, self.paving.size // self.stages.count * 3 // 4)
        if short and self._degree < self._highest:
            self._degree, self._cells = self._degree + 1, min(cells * 7 // 5, room)
            return True
        self._cells = min(2 * cells, room)
        return self._cells > before

    def _follow_best(self) -> None:
        if self._best is None or self._best is self._followed:
            return
        self._followed, stages, fitter = self._best, self.stages, self._fitter
        if any(x.lasting for x in stages.constraints):
            fitter.read_with(StageMaps(stages, Readings(stages, self._best)))
        anchor = np.hstack([np.zeros((stages.count, len(stages.states))), self._best[stages.owners]])
        for stage in range(stages.count - 1):
            moves, _ = fitter.maps.all_moves(stage, anchor[stage, :, None], 1e-10)
            anchor[stage + 1, : len(stages.states)] = moves.images[: len(stages.states), 0]
        fitter.anchor = anchor if np.isfinite(anchor).all() else None
