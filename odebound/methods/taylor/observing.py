"""What the integrator reports: expressions at chosen times, and constraints over whole steps."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, either, less, less_equal, maximum, minimum, negation, select
from odebound.methods.taylor.frame import Frame, Lane, Plan, Setting
from odebound.methods.taylor.memory import Model
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER
from odebound.methods.taylor.tape import Flag
from odebound.methods.taylor.variation import Variation

_PAD = 1 + 1e-15  # covers the rounding of a sum and of this product
_FINEST_WATCH = 1e-6  # of the time span


def _below(value: Scalar, remainder: Scalar) -> Scalar:
    return value - (remainder * _PAD + 4e-16 * abs(value))


class Observer:
    def __init__(self, frame: Frame):
        self.frame, self.routine, self.main = frame, frame.routine, frame.main
        self.constraints = self.main.integers[frame.plan(Plan.WATCH)]
        self.path = self.routine.local(self.constraints * 4)  # so far, and then for the step in hand
        self.trial, self.blend = self.path.after(self.constraints * 2), self.routine.local(frame.size)
        self.ends = self.routine.local(1)
        with self.routine.count(self.constraints * 4) as index:
            self.path[index] = -np.inf

    def hold_solution(self) -> None:
        """Let the time and the states, which are loaded for one instant, be models of the solution."""
        frame, routine, main = self.frame, self.routine, self.main
        with routine.count(frame.count + 1) as index:
            model = main.moving(frame.symbols, index)
            frame.measure(main, model, 1)
            model[FROM_TIME] = 0.0
        frame.clock(main)[REMAINDER] = 0.0
        with routine.count(frame.count) as state:
            frame.series(main, state)[REMAINDER] = frame.box[state]

    def observe(self, row: Index, arrived: Condition) -> None:
        """Record the outputs. Lanes end whose squared distance from the targets has passed the cutoff."""
        frame, routine, main, given = self.frame, self.routine, self.main, self.frame.given
        section = frame.plan(Plan.OBSERVE)
        self.hold_solution()
        frame.run(main, Plan.OBSERVE, 1)
        with routine.count(main.integers[section]) as index:
            model, place = main.output(section, index), row * main.integers[section] + index
            remainder = select(arrived, model[REMAINDER], np.nan)
            (low, least), (high, most) = frame.lowest(model.row(), 1), frame.lowest(model.row(), -1)
            low, high = _below(low, remainder), -_below(high, remainder)
            given["ranges"].write([low, high, least + remainder, -most - remainder], place * 4)
            targets = given["targets"]
            distance = maximum(maximum(low - targets[3 * place + 1], targets[3 * place] - high), 0.0)
            term = targets[3 * place + 2] * distance * distance
            frame[Lane.MISFIT] = frame[Lane.MISFIT] + select(less(0, term), term, 0.0)
            with routine.when(frame.plan(Plan.KEEP).equals(1)):
                kept = given["models"].after(place * (frame.size + 1))
                with routine.count(frame.size) as monomial:
                    kept[monomial] = model.row()[monomial]
                kept[frame.size] = remainder
        frame[Lane.ALIVE] = select(less(frame.setting(Setting.CUTOFF), frame[Lane.MISFIT]), 0.0, frame[Lane.ALIVE])

    def widen(self, variation: Variation) -> None:
        """Let the states' models hold the solution, and no longer just their polynomials."""
        with self.routine.count(self.frame.count) as state:
            model = self.frame.series(self.main, state)
            model[REMAINDER] = (model[REMAINDER] + variation.reach(state)) * _PAD

    def remainder(self, model: Model) -> Scalar:
        """With the rounding of its Bernstein coefficients."""
        return model[REMAINDER] + self.main.rounding * model[NORM]

    @contextmanager
    def bernstein(self, model: Model) -> Iterator[Index]:
        """Loop over a model's Bernstein coefficients in time. Each is a polynomial, for `least`."""
        frame, routine, orders = self.frame, self.routine, self.frame.orders
        with routine.count(orders) as node:
            weights, rows = frame.given["bernstein"], model.row()
            with routine.count(frame.size) as monomial:
                self.blend[monomial] = routine.total(
                    node + 1, 0, lambda k: weights[node * orders + k] * rows[k * frame.size + monomial]
                )
            yield node

    def least(self, sign: int, remainder: Scalar) -> Scalar:
        return _below(self.frame.lowest(self.blend, sign)[0], remainder)

    def watch(self, point: Index, variation: Variation, step: Scalar, span: Scalar, widened: bool) -> None:
        """Bound the constraints over a step by their Bernstein coefficients in time.

        A step is refused if it fails a constraint that both its ends may keep, since a shorter one may settle that.
        """
        frame, routine, main, orders = self.frame, self.routine, self.main, self.frame.orders
        with routine.when(self.constraints.above(0)):
            if not widened:
                self.widen(variation)
            frame.run(main, Plan.WATCH, orders)
        with routine.count(self.constraints) as index:
            bounds = self.trial.after(2 * index)
            bounds.write([-np.inf, -np.inf])
            with routine.when(frame.given["watched"][point * self.constraints + index].equals(1)):
                model = main.output(frame.plan(Plan.WATCH), index)
                remainder, level = self.remainder(model), frame.setting(Setting.LEVEL)
                self.ends[0] = -np.inf
                with self.bernstein(model) as node:
                    high = -self.least(-1, remainder)
                    bounds[0] = maximum(bounds[0], high)
                    with routine.when((node * (orders - 1 - node)).equals(0)):
                        self.ends[0] = maximum(self.ends[0], high - 2 * minimum(2 * model[FROM_TIME], remainder))
                        bounds[1] = maximum(bounds[1], self.least(1, remainder))
                doubtful = both(
                    both(less_equal(self.ends[0], level), less(level, bounds[0])), less(_FINEST_WATCH * span, step)
                )
                # Intervals stand in for a model that has failed only where they lose next to nothing.
                coarse = less(frame.setting(Setting.TOLERANCE) * model[NORM], model[FROM_TIME])
                doubtful = either(doubtful, both(main.flagged(Flag.FAILED), coarse))
                frame[Lane.VALID] = select(either(doubtful, negation(less(bounds[0], np.inf))), 0.0, frame[Lane.VALID])

    def accept(self, accepted: Condition) -> None:
        frame = self.frame
        with self.routine.count(self.constraints * 2) as index:
            self.path[index] = select(accepted, maximum(self.path[index], self.trial[index]), self.path[index])
        # Lanes end once the chosen bound of a constraint has passed the level.
        with self.routine.count(self.constraints) as index:
            give_up = frame.setting(Setting.GIVE_UP)
            bound = select(less(1, give_up), self.path[2 * index + 1], self.path[2 * index])
            over = both(less(0, give_up), less(frame.setting(Setting.LEVEL), bound))
            frame[Lane.ALIVE] = select(over, 0.0, frame[Lane.ALIVE])

    def finish(self) -> None:
        frame, given = self.frame, self.frame.given
        with self.routine.count(self.constraints * 2) as index:
            given["path"][index] = self.path[index]
        with self.routine.count(frame.size) as monomial:
            given["curvature"][monomial] = frame.curvature[monomial]
        with self.routine.count(frame.count) as state:
            self.finish_one(state, frame.state.after(state * frame.size), frame.box[state])
        given["ending"].write([frame[Lane.TIME], frame[Lane.TAKEN]])

    def finish_one(self, row: Index, polynomial: Vectors, radius: Scalar) -> None:
        low, high = (_below(self.frame.lowest(polynomial, sign)[0], radius) for sign in (1, -1))
        self.frame.given["last"].write([low, -high], 2 * row)
