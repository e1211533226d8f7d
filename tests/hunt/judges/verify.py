"""No solution contradicts a proof or a margin, and a counterexample fails the named constraint at the named time."""

from typing import ClassVar

import numpy as np

from hunt.judges.question import ALLOWANCE, Question
from hunt.quantities import by_name, constraint_arguments, draw_constraint
from hunt.switched import Switched
from hunt.system import Dynamic, pick

_TIMES = 45
_SIMULATED = 1e-9  # of a state's size: the time of a failure comes from a simulation, good to ten tolerances


class Verify(Question):
    verb = "verify"
    methods: ClassVar = {Dynamic: ("auto", "taylor-model")}

    def __init__(self, rng, system):
        super().__init__(rng, system)
        constraints = [draw_constraint(rng, system, self.points, rank=1) for _ in range(pick(rng, (1, 1, 2)))]
        self.constraints, self.arguments = by_name(constraints), constraint_arguments(constraints)
        self.options["max_nodes"] = 100

    def faults(self, result):
        margin = max(result.margin, 0.0) if result.status == "proved" else result.margin
        for name, constraint in self.constraints.items():
            # A comparison of modes is only met or failed, so its margin says nothing of its sides.
            discrete = isinstance(self.system, Switched) and self.system.reads_mode(str(constraint))
            least = margin if not discrete else 0.0 if result.status == "proved" else -np.inf
            for point in self.points:
                if not least <= (room := -constraint.least_excess(point).max()):
                    yield f"{result.status} with the margin {result.margin!r}, but {name} has {room:.17g} at {point}"
        if result.status == "violated":
            yield from [*self.outside(result.counterexample)] or self._counterexample_faults(result)

    def _counterexample_faults(self, result):
        point, name = result.counterexample, result.constraint
        if name is None and "time limit" in result.message:  # it says that it had no time to tell which
            if "which disturbances" in result.message:
                return
            if all(x.most_excess(point).max() < 0 for x in self.constraints.values()):
                yield f"the counterexample {point} meets every constraint"
            return
        if (constraint := self.constraints.get(name)) is None:
            yield f"there is no constraint {name!r}"
            return
        if constraint.least_excess(point).max() <= 0 and constraint.most_excess(point).max() < 0:
            yield f"the counterexample {point} meets {name}, with {-constraint.most_excess(point).max():.3g} to spare"
        if not isinstance(self.system, Dynamic):
            return
        times = constraint.times(point, _TIMES)
        if result.time is None or not times[0] <= result.time <= times[-1]:
            yield f"{name} is not in force at t = {result.time}"
            return
        states = self.system.truth(point, times)[0]
        slack = ALLOWANCE * constraint.quantity.size + constraint.quantity.of(states, _SIMULATED * abs(states))[1].max()
        excess, error = constraint.excess(point, [*times[times < result.time], result.time])
        # At a jump the failure may be just before, and a simulation finds the jump only to a tolerance.
        blur = ALLOWANCE * np.ptp(self.system.span) * isinstance(self.system, Switched)
        beside = np.clip(result.time + blur * np.array([-1, 0, 1]), *self.system.span)
        if np.add(*constraint.excess(point, beside)).max() < -slack:
            yield f"{point} meets {name} at t = {result.time!r}, with {-excess[:, -1].max():.3g} to spare"
        # Far from zero, the time before may be too close for the answer to have told the two apart.
        earlier = times[times < result.time] < result.time - ALLOWANCE * np.ptp(self.system.span)
        if (failed := earlier & ((excess - error)[:, :-1].min(axis=0) > slack)).any():
            yield f"{point} fails {name} at t = {float(times[failed.argmax()])!r}, before {result.time!r}"
