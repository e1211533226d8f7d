"""Rounds of fitting value functions and certifying them. The bound holds at every moment."""

import math
import os
import time

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.fitting import Fitter
from odebound.methods.value_functions.maps import Readings, StageMaps
from odebound.methods.value_functions.paving import Paving, Work
from odebound.methods.value_functions.policy import suggested
from odebound.methods.value_functions.polynomials import Basis, Values
from odebound.methods.value_functions.reach import reached
from odebound.methods.value_functions.stages import Stages
from odebound.methods.workspace import Workspace
from odebound.simulation.margins import residuals

DEBUG = int(os.environ.get("VDEBUG", 0))
_MOST_FUNCTIONS, _HIGHEST_DEGREE = 90, 8
_FIRST_CELLS, _MOST_CELLS, _MOST_IN_ALL = 64, 30_000, 1_000_000  # of a stage, and of all
_PASSES = 12  # of splitting, for one set of functions
_STALLED = 0.6  # a round that leaves more of the gap than this asks for a higher degree, or more cells
_LOOKS = 32  # times in a stage, among which a path constraint's peak is sought


class Rounds:
    def __init__(self, workspace: Workspace, degree: int | None = None):
        self._workspace, self.stages = workspace, Stages(workspace)
        self.paving, self.bound, self.ready, self.count = Paving(self.stages), -np.inf, False, 0
        self.cutoff, self.value = np.inf, np.inf  # the bound that would do, and the best cost that is known
        self.suggestion: tuple[Array, float] | None = None  # of the last policy
        self._best: Array | None = None
        self._seen: Array | None = None
        carried = self.stages.carried
        affordable = (d for d in range(2, _HIGHEST_DEGREE + 1) if math.comb(carried + d, d) <= _MOST_FUNCTIONS)
        self._degree, self._highest = degree or 2, degree or max(affordable)
        self._cell_work = 0.0

    def aim(self, point: Array | None, value: float, cutoff: float) -> None:
        self._best, self.value, self.cutoff = point, value, cutoff

    @property
    def work(self) -> float:
        return self._cell_work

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

    def _follow_best(self, fitter: Fitter) -> None:
        if self._best is None or self._best is self._seen:
            return
        self._seen, stages = self._best, self.stages
        if any(x.lasting for x in stages.constraints):
            fitter.read_with(StageMaps(stages, self._readings()))
        anchor = stages.trajectory(self._best, np.zeros((stages.count, len(stages.model.states))))
        for stage in range(stages.count - 1):
            moves, _ = fitter.maps.all_moves(stage, anchor[stage, :, None], 1e-10)
            anchor[stage + 1, : len(stages.states)] = moves.images[: len(stages.states), 0]
        fitter.anchor = anchor if np.isfinite(anchor).all() else None

    def run(self) -> Work:
        stages, paving, readings = self.stages, self.paving, self._readings()
        self._t = time.process_time()
        self.ready = yield from reached(paving, StageMaps(stages, readings, Basis(stages.carried, 0)), self.cutoff)
        self._say("reached")
        if not self.ready:
            return
        self._prune()
        self._say("pruned")
        fitter, cells, gap = Fitter(paving, StageMaps(stages, readings)), _FIRST_CELLS, np.inf
        while self.bound < self.cutoff and paving.size:
            yield 0
            self._follow_best(fitter)
            top = self.value if self.value < np.inf else fitter.promise
            allowed = top - self.cutoff if self.cutoff < np.inf else 1e-4 * abs(top) if top < np.inf else 0.0
            spread = sum(np.ptp(x.estimate[np.isfinite(x.estimate)]) for x in paving.cells if np.isfinite(x.estimate).any())
            accuracy = max(0.3 * allowed, ACC * min(top - self.bound, spread), 1e-13 * spread, 1e-100)
            fitter.paving_top = top
            values = fitter.fit(Basis(stages.carried, self._degree), accuracy)
            self._say(f"fit degree {self._degree} promise {fitter.promise:.7g} sampled {fitter.least.sum():.7g}")
            maps = StageMaps(stages, fitter.maps.constraint_readings, values.basis)
            tolerances = self._tolerances(values, accuracy)
            fitter.tolerances = np.minimum(tolerances / 10, 1e-6)
            potential = yield from self._certify(maps, values, fitter.least, tolerances, accuracy)
            self._say(f"certified potential {potential:.7g}")
            if self.bound >= self.cutoff or not paving.size:
                return
            yield from self._refine(maps, values, tolerances, cells)
            self._say(f"refined {cells}")
            self.count += 1
            if paving.size:
                self.suggestion = suggested(paving, fitter.maps, values)
                self._say(f"policy {self.suggestion[1]}")
            top = self.value if self.value < np.inf else fitter.promise
            before, gap = gap, top - self.bound
            if not gap < _STALLED * before or top - fitter.promise > max(2 * accuracy, 0.3 * gap):
                short = top - fitter.promise > 0.3 * gap or self.value == np.inf
                if short and self._degree < self._highest:
                    self._degree += 1
                    cells = int(cells * 1.4)
                elif 2 * cells <= min(_MOST_CELLS, _MOST_IN_ALL // stages.count):
                    cells *= 2
                elif not gap < 0.95 * before:
                    return

    def _say(self, what):
        if DEBUG:
            print(f"{time.process_time() - self._t:6.2f} bound {self.bound:.7g} cutoff {self.cutoff:.7g} cells {self.paving.size} {what}", flush=True)
            if DEBUG > 1 and self.paving.size:
                print("       ", [np.round(self.paving.cells[k].hull, 3).T.tolist() for k in (len(self.paving.cells) // 2, -1)])

    def _prune(self) -> None:
        self.bound = max(self.bound, self.paving.pruned(self.cutoff))

    def _tolerances(self, values: Values, accuracy: float) -> Array:
        """Of integration, such that its error takes a small part of the accuracy from the bound."""
        slopes = abs(values.coefficients).sum(axis=1) * (1 + abs(values.centres * values.scales).max(axis=1, initial=0))
        sizes = self.stages.count * np.maximum(slopes[1:], slopes[:-1]) + abs(np.nan_to_num(self.bound, neginf=0.0)) + accuracy
        return np.asarray(np.clip(0.05 * accuracy / sizes, 1e-13, 1e-4))

    def _certify(self, maps, values, least, tolerances, accuracy):
        """Split the cells whose bounds are further under the least reduced cost of their stage than is affordable."""
        paving = self.paving
        paving.forget_bounds()
        new = {stage: np.ones(cells.size, bool) for stage, cells in enumerate(paving.cells)}
        for passes_left in reversed(range(_PASSES)):
            yield from paving.bound(maps, values, new, tolerances)
            least = np.minimum(least, [cells.estimate.min(initial=np.inf) for cells in paving.cells])
            spare = least.sum() - self.cutoff
            slack = 0.9 * spare if spare > 0.1 * accuracy else max(accuracy, -0.3 * spare if spare > -np.inf else 0.0)
            short = least - [cells.bound.min(initial=np.inf) for cells in paving.cells]
            if not passes_left or not np.maximum(short, 0).sum() > slack:
                break
            new = {}
            for stage, cells in enumerate(paving.cells):
                chosen = cells.bound < least[stage] - slack / len(least)
                if chosen.any() and cells.size < min(_MOST_CELLS, _MOST_IN_ALL // len(least)):
                    new[stage] = paving.split(stage, chosen, cells.bending)
        self._prune()
        return float(least.sum())

    def _refine(self, maps, values, tolerances, count) -> Work:
        """Split the widest cells until each stage has so many, so that more of it can be dropped."""
        paving = self.paving
        for _ in range(3):
            new = {}
            for stage, cells in enumerate(paving.cells):
                if 0 < cells.size < 0.8 * count or cells.size and _ == 0:
                    lower, upper = cells.hull
                    widths = (cells.upper - cells.lower) / np.where(upper > lower, upper - lower, np.inf)[:, None]
                    influence = np.nan_to_num(cells.spreading) + 0.2 * widths
                    chosen = np.zeros(cells.size, bool)
                    chosen[np.argsort(-influence.max(axis=0))[: max(count - cells.size, count // 4)]] = True
                    new[stage] = paving.split(stage, chosen, influence)
            if not new:
                break
            yield from paving.bound(maps, values, new, tolerances)
            self._prune()

ACC = float(os.environ.get("ACC", 0.01))
