"""Bounds hold every true solution."""

from typing import ClassVar

import numpy as np

from hunt.judges.question import Question, misses
from hunt.switched import Switched
from hunt.system import Dynamic, Function, pick


class Bound(Question):
    verb = "bound"
    methods: ClassVar = {
        Dynamic: ("harrison", "harrison", "taylor-model", "fences", "linear", "polytopes"),
        Function: ("natural", "mean-value", "taylor", "lp-form"),
    }

    def __init__(self, rng, system):
        super().__init__(rng, system)
        if isinstance(system, Dynamic):
            self.options["times"] = np.linspace(*system.span, pick(rng, (2, 5))).tolist()
            method, boxes = self.options.get("method"), pick(rng, (1, 4, 16, None))
            if boxes and method not in ("harrison", "linear", "polytopes"):  # with it, `auto` leaves out `linear`
                self.options["boxes"] = boxes
            if method == "polytopes":
                self.options["tightness"], self.time_limit = 0.5, 4 * self.time_limit

    def faults(self, result):
        if isinstance(self.system, Dynamic):
            yield from self._tube_faults(result)
            return
        for point in self.points:
            yield from misses(f"at {point}", result.lower, result.upper, *self.system.truth(point, [0.0]))
        if result.unique and len(self.system.truth(self.points[0], [0.0])[0]) > 1:
            yield "several roots are said to be one"

    def _tube_faults(self, tube):
        if tube.status == "complete" and tube.t[-1] != self.system.span[1]:
            yield f"a complete tube ends at {tube.t[-1]}"
        reached = (self.system.span[0], float(tube.t[-1]))
        between = self.system.times(self.points[0], 4, reached)
        lower, upper = (np.vstack(ends) for ends in zip((tube.lower, tube.upper), tube(between), strict=True))
        times = [*tube.t.tolist(), *between.tolist()]
        window = reached
        if isinstance(self.system, Switched):  # one that starts or ends at a jump
            window = tuple(np.sort(self.rng.choice(between, 2)).tolist())
        throughout = (
            tube.during(*window)
            if tube.method in ("taylor-model", "fences", "linear") and window[0] < window[1]
            else None
        )
        inside = [window[0] <= time <= window[1] for time in times]
        for point in self.points:
            truth = (self.system.reported if isinstance(self.system, Switched) else self.system.truth)(point, times)
            yield from misses(f"at {point} and the times {times}", lower, upper, *truth)
            if throughout:
                yield from misses(f"during {window} at {point}", *throughout, *(x[:, inside] for x in truth))
