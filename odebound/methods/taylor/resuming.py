"""A solve that starts from the caller's enclosure, and stops before it may cross a guard.

A guard is a value that is not negative at the start, with its derivative in time. A step keeps it so if the value is
positive on the whole step, or the derivative is.
"""

from enum import IntEnum

import numpy as np

from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, either, less, less_equal, maximum, minimum, negation, select
from odebound.methods.taylor.extremes import centre_and_radius
from odebound.methods.taylor.frame import Frame, Lane, Plan
from odebound.methods.taylor.memory import Model
from odebound.methods.taylor.observing import Observer
from odebound.methods.taylor.remainders import NORM, REMAINDER
from odebound.methods.taylor.variation import Variation

# `start` holds these, then the polynomials, the box, the ellipsoid, and a box to add to both.
Start = IntEnum("Start", "TIME STEP UNTIL", start=0)
# `end` holds these, then the polynomials, the box, the ellipsoid, each state's range over all steps, and a mark for
# each guard that has refused the last step.
End = IntEnum("End", "STEP ALIVE", start=0)
_DOUBTS = 3  # refused steps, each shorter than the last, that bring a lane close to a guard


class Resumption:
    def __init__(self, frame: Frame, variation: Variation, observer: Observer):
        self.frame, self.routine, self.variation, self.observer = frame, frame.routine, variation, observer
        self.guards = frame.plan(Plan.GUARDS)
        self.hull = self.routine.local(frame.count * 2 + self.guards)
        self.marks, self.refusal = self.hull.after(frame.count * 2), self.routine.local(2)
        self.arrays = (
            (frame.state, frame.count * frame.size),
            (frame.box, frame.count),
            (frame.ellipsoid, variation.square),
        )

    def _copy(self, target: Vectors, source: Vectors, count: Index) -> None:
        with self.routine.count(count) as index:
            target[index] = source[index]

    def begin(self) -> None:
        frame, variation, start = self.frame, self.variation, self.frame.given["start"]
        frame[Lane.TIME], frame[Lane.STEP], frame[Lane.UNTIL] = start.read(len(Start))
        start = start.after(len(Start))
        targets = frame.state, variation.box, variation.product, variation.added
        for target, count in zip(targets, (*(count for _, count in self.arrays), frame.count), strict=True):
            self._copy(target, start, count)
            start = start.after(count)
        self._copy(frame.ellipsoid, variation.product, variation.square)
        variation.add_box(True)
        with self.routine.count(frame.count) as state:
            self.hull.write([np.inf, -np.inf], 2 * state)
        with self.routine.count(self.guards) as guard:
            self.marks[guard] = 0.0

    def _least(self, model: Model, wanted: Condition) -> tuple[Scalar, Scalar]:
        """Lower bounds over the step and at its end. The norm settles most steps."""
        found, remainder = self.routine.local(2), self.observer.remainder(model)
        rough = 2 * model.row()[0] - model[NORM] * (1 + self.frame.main.rounding) - remainder
        found.write([rough, rough])
        with self.routine.when_any(both(wanted, negation(less(0, rough)))):
            found[0] = np.inf
            with self.observer.bernstein(model):
                found[1] = least = self.observer.least(1, remainder)
                found[0] = minimum(found[0], least)
        return found[0], found[1]

    def refuses(self, fit: Condition) -> Condition:
        """For a step that is otherwise fit to be taken. The states' models hold their whole error by now."""
        frame, routine, refusal = self.frame, self.routine, self.refusal
        refusal.write([0.0, 0.0])
        with routine.when((0 - self.guards).below(0)), routine.when_any(fit):
            frame.run(frame.main, Plan.GUARD, frame.orders)
            with routine.count(self.guards) as guard:
                value, slope = (frame.main.output(frame.plan(Plan.GUARD), 2 * guard + k) for k in range(2))
                least, last = self._least(value, fit)
                close = both(fit, negation(less(0, least)))
                defined = less(value[REMAINDER], np.inf)
                refused = both(close, negation(both(defined, less(0, self._least(slope, close)[0]))))
                self.marks[guard] = select(fit, select(refused, 1.0, 0.0), self.marks[guard])
                refusal[0] = select(refused, 1.0, refusal[0])
                refusal[1] = select(both(refused, either(less_equal(last, 0), negation(defined))), 1.0, refusal[1])
        frame[Lane.DOUBTS] = doubts = frame[Lane.DOUBTS] + refusal[1]
        frame[Lane.ALIVE] = select(less_equal(_DOUBTS, doubts), 0.0, frame[Lane.ALIVE])
        return less(0, refusal[0])

    def sweep(self, accepted: Condition) -> None:
        """Take a step into the ranges. Time is in [0, 1], so each of its powers moves the value one way at most."""
        frame, routine, main = self.frame, self.routine, self.frame.main
        with routine.count(frame.count) as state:
            model = frame.series(main, state)
            for side, sign in enumerate((-1, 1)):

                def term(order: Index, sign: int = sign) -> Scalar:
                    centre, radius = centre_and_radius(main, model, order)
                    return maximum(sign * centre + radius, select(less(0, order.as_scalar()), 0.0, -np.inf))

                end = routine.total(frame.orders, 0, term) + self.observer.remainder(model)
                self.hull[2 * state + side] = select(
                    accepted, sign * maximum(sign * self.hull[2 * state + side], end), self.hull[2 * state + side]
                )

    def finish(self) -> None:
        frame, end = self.frame, self.frame.given["end"]
        end.write([frame[Lane.STEP], frame[Lane.ALIVE]])
        end = end.after(len(End))
        for source, count in (*self.arrays, (self.hull, frame.count * 2 + self.guards)):
            self._copy(end, source, count)
            end = end.after(count)
