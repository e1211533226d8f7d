"""Relaxations hold the truth at their own point, and their subtangents hold it at all others."""

from typing import ClassVar

import numpy as np

from hunt.judges.question import ALLOWANCE, Question, misses
from hunt.switched import Switched
from hunt.system import Dynamic

_ROUNDING = 1e-12  # of the bounds' size: the values of a relaxation are rounded to nearest


class Relax(Question):
    verb = "relax"
    methods: ClassVar = {Dynamic: ("scott-barton", "song-khan")}

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.rows = np.array([np.hstack([*point.values()]) for point in self.points])
        self.after = f"result = result({self.rows.tolist()})\n"

    def faults(self, result):
        solution = self.system.reported if isinstance(self.system, Switched) else self.system.truth
        truths = [solution(point, self.system.span[1:]) for point in self.points]
        truth, error = np.concatenate(truths, axis=2)  # [solution, point, state]
        ends = abs(np.array([result.lower, result.upper]))
        error = error + _ROUNDING * np.where(np.isfinite(ends), ends, 0).max(axis=0)
        yield from misses("the bounds", result.lower, result.upper, truth, error)
        yield from misses("the relaxations", result.convex, result.concave, truth, error)
        for k, row in enumerate(self.rows):
            steps, below, above = self.rows - row, result.convex_subgradient[k].T, result.concave_subgradient[k].T
            planes = result.convex[k] + steps @ below, result.concave[k] + steps @ above
            slack = ALLOWANCE * abs(steps) @ np.maximum(abs(below), abs(above))
            yield from misses(f"the subtangents at {self.points[k]}", *planes, truth, error + slack)
