"""A solve that starts from the caller's enclosure, and stops before it may cross a guard.

A guard is a value that is not negative at the start, with its derivative in time. A step keeps it so if the value is
positive on the whole step, or the derivative is.
"""

from enum import IntEnum

import numpy as np

from odebound.engines.native.memory import fill
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, either, less, less_equal, maximum, minimum, negation, select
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


class DampedVariation(Variation):
    """Bounds the mean of |Y| by its Bernstein coefficients, which see a decay that the sizes of its powers miss.

    That mean multiplies the Jacobian's spread over the box, which is large on a leg whose length differs from point
    to point.
    """

    def measure_tails(self, box: Vectors) -> None:
        super().measure_tails(box)
        frame, routine, count, orders = self.frame, self.routine, self.count, self.frame.orders
        triangle, weight = routine.local(orders + 1), routine.local(2)
        with routine.count(count) as row:
            weight[1] = 0.0
            with routine.count(count) as column:
                weight[0] = box[column]
                with routine.count(orders + 1) as order:
                    triangle[order] = weight[0] * self.fundamental[order * self.square + row * count + column]
                    weight[0] = weight[0] * (order + 1).as_scalar() / (orders - order).at_least(1).as_scalar()
                with routine.count(orders + 1) as done:
                    weight[1] = weight[1] + abs(triangle[0])
                    with routine.count(orders - done) as k:
                        triangle[k] = triangle[k] + triangle[k + 1]
            mean = weight[1] / (orders + 1).as_scalar() + 2 * self.rounding * self.tails[row] + frame.jacobian.tiny
            self.mean[row] = minimum(self.mean[row], mean)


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
        fill(self.routine, target, count, source.__getitem__)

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
        with routine.when(self.guards.above(0)), routine.when_any(fit):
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
        """Take a step into the states' ranges."""
        frame, observer = self.frame, self.observer
        with self.routine.count(frame.count) as state:
            model, ends = frame.series(frame.main, state), self.hull.after(2 * state)
            with observer.bernstein(model):
                centre = observer.blend[0]
                radius = (
                    frame.main.spread(observer.blend) + observer.remainder(model) + frame.main.rounding * model[NORM]
                )
                radius = radius * (1 + frame.main.rounding)
                ends[0] = select(accepted, minimum(ends[0], centre - radius), ends[0])
                ends[1] = select(accepted, maximum(ends[1], centre + radius), ends[1])

    def finish(self) -> None:
        frame, end = self.frame, self.frame.given["end"]
        end.write([frame[Lane.STEP], frame[Lane.ALIVE]])
        end = end.after(len(End))
        for source, count in (*self.arrays, (self.hull, frame.count * 2 + self.guards)):
            self._copy(end, source, count)
            end = end.after(count)
