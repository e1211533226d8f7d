"""Rounds of fitting value functions and certifying them. The bound holds at every moment."""

import math
import os
import time

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.value_functions.certificate import Certificate
from odebound.methods.value_functions.fitting import Fitter
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.paving import Paving, Work
from odebound.methods.value_functions.policy import suggested
from odebound.methods.value_functions.polynomials import Basis
from odebound.methods.value_functions.reach import Reach
from odebound.methods.value_functions.stages import Stages
from odebound.methods.workspace import Workspace
from odebound.simulation.margins import residuals

DEBUG = int(os.environ.get("VDEBUG", 0))
_USUAL_FUNCTIONS, _MOST_FUNCTIONS, _HIGHEST_DEGREE = 90, 500, 8  # in a basis: by default, and on request
_FIRST_CELLS = 64  # of a stage
_OF_ALLOWED, _OF_GAP = 0.3, 0.01  # a round's accuracy: the greater of these parts of the allowed gap and the present one
_STALLED, _FUTILE = 0.6, 0.95  # parts of the gap that a round leaves
_LOOKS = 32  # times in a stage, among which a path constraint's peak is sought


class Rounds:
    """A caller may `aim` anew between any two pieces of work, with a cutoff that is no higher."""

    def __init__(self, workspace: Workspace, degree: int | None = None, most: int | None = None):
        self._workspace, self.stages, self._most = workspace, Stages(workspace), most or np.inf
        self.paving, self.paved, self.count = Paving(self.stages), False, 0
        self._cutoff, self._value = np.inf, np.inf  # the bound that would do, and the best cost that is known
        self._best: Array | None = None
        self._misled = 0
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
        self._best, self._value, self._cutoff = point, value, cutoff
        self.paving.cutoff = min(self.paving.cutoff, cutoff)

    def policy(self) -> tuple[Array, float]:
        """After a round: the point that its functions suggest, and its simulated cost."""
        return suggested(self.paving, self._fitter.maps, self._fitter.values)

    def run(self) -> Work:
        stages, paving, readings = self.stages, self.paving, self._readings()
        self._t = time.process_time()
        if not (yield from Reach(paving, StageMaps(stages, readings, Basis(stages.carried, 0))).run()):
            self._say("not reached")
            return
        paving.prune()
        self._say("reached")
        self.paved, self._fitter, gap = True, Fitter(paving, StageMaps(stages, readings)), np.inf
        while self.bound < paving.cutoff and self.count < self._most:
            yield from self._round()
            while self._misled and self.bound < paving.cutoff:
                yield from self._round()
            self.count += 1
            self._say(f"round {self.count}")
            before, gap = gap, self._top - self.bound
            if not gap < _STALLED * before and not self._strengthen(gap) and not gap < _FUTILE * before:
                return
            yield 0

    def _say(self, what):
        if DEBUG:
            print(f"{time.process_time() - self._t:6.2f} w {self.stages.work/1e9:.1f} bound {self.bound:.7g} cutoff {self._cutoff:.7g} cells {self.paving.size} {what}", flush=True)
            if DEBUG > 1 and self.paving.size:
                print("       ", [np.round(self.paving.cells[k].hull, 3).T.tolist() for k in (len(self.paving.cells) // 2, -1)])

    @property
    def _top(self) -> float:
        """What the bound may come to."""
        return self._value if self._value < np.inf else self._fitter.promise

    def _round(self) -> Work:
        fitter = self._fitter
        self._follow_best()
        allowed = self._value - self._cutoff if self._value < np.inf else 0.0
        gap = self._top - self.bound
        fitter.top = self._top
        values = fitter.fit(Basis(self.stages.carried, self._degree), _OF_ALLOWED * allowed, _OF_GAP * gap)
        while self.count and self._degree < self._highest and self._value - fitter.promise > _STALLED * gap < np.inf > self._value:
            self._degree += 1  # what is not even promised cannot be certified
            values = fitter.fit(Basis(self.stages.carried, self._degree), _OF_ALLOWED * allowed, _OF_GAP * gap)
        self._say(f"fit degree {self._degree} drawn {fitter._drawn:.0e} accuracy {fitter.accuracy:.1e} promise {fitter.promise:.7g} sampled {fitter.least.sum():.7g}")
        maps = StageMaps(self.stages, fitter.maps.constraint_readings, values.basis)
        certificate = Certificate(self.paving, maps, values, fitter.accuracy)
        fitter.tolerances = np.minimum(certificate.tolerances / 10, 1e-6)
        yield from certificate.sharpen(fitter.least)
        self._say(f"certified {certificate.potential:.7g}")
        fitter.balance(certificate.potential)
        self._misled = self._misled + 1 if certificate.misled and self._misled < 2 else 0
        if not self._misled:
            yield from certificate.refine(self._cells)

    def _strengthen(self, gap: float) -> bool:
        """A higher degree if the program itself falls short, and else more cells. Returns whether there was room."""
        short = self._top - self._fitter.promise > 0.5 * gap or self._value == np.inf
        self._cells = max(self._cells, self.paving.size // self.stages.count * 3 // 4)
        if short and self._degree < self._highest:
            self._degree, self._cells = self._degree + 1, min(self._cells * 7 // 5, self.paving.room)
            return True
        before, self._cells = self._cells, min(2 * self._cells, self.paving.room)
        return self._cells > before

    def _readings(self) -> Readings:
        """Path constraints are read in the middle of each stage, and where the best point comes closest to failing."""
        stages, lasting = self.stages, [x for x in self.stages.constraints if x.lasting]
        times = np.linspace(stages.times[:-1], stages.times[1:], _LOOKS, endpoint=False, axis=1)
        picked = [times[:, _LOOKS // 2 : _LOOKS // 2 + bool(lasting)].ravel()]
        if lasting and self._best is not None:
            found = residuals(self._workspace.simulator, lasting, self._best[:, None], times.ravel(), 1e-9)
            peaks = np.nan_to_num(found, nan=-np.inf).reshape(len(lasting), *times.shape).argmax(axis=2)
            inner = (peaks > 0) & (peaks < _LOOKS - 1)
            picked.append(times[np.nonzero(inner)[1], peaks[inner]])
        return Readings(stages, np.concatenate(picked))

    def _follow_best(self) -> None:
        if self._best is None or self._best is self._followed:
            return
        self._followed, stages, fitter = self._best, self.stages, self._fitter
        if any(x.lasting for x in stages.constraints):
            fitter.read_with(StageMaps(stages, self._readings()))
        anchor = np.hstack([np.zeros((stages.count, len(stages.states))), self._best[stages.owners]])
        for stage in range(stages.count - 1):
            moves, _ = fitter.maps.all_moves(stage, anchor[stage, :, None], 1e-10)
            anchor[stage + 1, : len(stages.states)] = moves.images[: len(stages.states), 0]
        fitter.anchor = anchor if np.isfinite(anchor).all() else None
