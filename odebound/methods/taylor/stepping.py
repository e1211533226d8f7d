"""The validated integrator, as one native entry that serves every model.

Each step expands the states in time and in the box's variables, as Lin and Stadtherr (2007) do. The polynomials are
then checked: their defect in the ODE is bounded in Taylor-model arithmetic, and `Variation` turns that into a bound
on the solution. Step sizes only decide how tight the result is.
"""

from functools import cache

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Position
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    floor,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.methods.taylor.frame import PARAMETERS, Frame, Lane, Plan, Setting
from odebound.methods.taylor.observing import Observer
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, Arithmetic
from odebound.methods.taylor.tape import TINIEST, Header
from odebound.methods.taylor.variation import Variation

EARLY_STEPS = 0.1  # the part of its steps that a lane may take without getting anywhere
_TOLERATED = 4.0  # a step may exceed the error that it aims at this many times
_LEAST_SHARE_OF_SPAN = 1e-4
_MOST_FOR_TURNS = 2000.0  # steps
_SHORTEST = 1e-9  # of the time elapsed


@cache
def integrator(threads: int | None) -> Entry:
    """Takes `PARAMETERS`."""
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("integrate", *PARAMETERS.values()) as routine:
        _Stepper(Frame(routine, arithmetic, lowest)).integrate()
    return program.compiled_entry("integrate", threads)


class _Stepper:
    def __init__(self, frame: Frame):
        self.frame, self.routine, self.given, self.main = frame, frame.routine, frame.given, frame.main
        self.variation, self.observer = Variation(frame), Observer(frame)
        self.start = self.given["times"][0]
        self.span = self.given["times"][frame.plan(Plan.POINTS) - 1] - self.start

    def integrate(self) -> None:
        frame, routine, given = self.frame, self.routine, self.given
        first = maximum(self.span / 4, 64 * EPSILON * abs(self.start) + TINIEST)  # a shorter one might not move time
        for entry, value in zip(Lane, (self.start, first, 1.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0), strict=True):
            frame[entry] = value
        self.main.clear(frame.curvature)
        for memory in (self.main, frame.jacobian):
            with routine.count(frame.orders) as power:
                memory.clear(frame.clock(memory).row(power))
        with routine.count(frame.plan(Plan.POINTS)) as point:
            with routine.when(given["schedule"][2 * point].equals(1)):
                self._load_symbols(point)
            with routine.when(point.equals(0)):
                self._begin()
            row, time = given["schedule"][2 * point + 1], given["times"][point]
            with routine.when((-1 - row).below(0)):
                self._load_states(time, 0.0)
                self.observer.observe(row, both(less_equal(time, frame[Lane.TIME]), less_equal(0, frame[Lane.ALIVE])))
            end = given["times"][(point + 1).at_most(frame.plan(Plan.POINTS) - 1)]
            with routine.loop():
                active = both(less(0, frame[Lane.ALIVE]), less(frame[Lane.TIME], end))
                routine.go_on_while_any(active)
                self._step(point, active, end)
        self.observer.finish()

    def _load_symbols(self, point: Index) -> None:
        frame, routine, given = self.frame, self.routine, self.given
        for memory, sections in (
            (self.main, (Plan.RATE, Plan.OBSERVE, Plan.WATCH)),
            (frame.jacobian, (Plan.JACOBIAN,)),
        ):
            with routine.count(frame.symbols + 1) as index:
                model = memory.steady(index)
                memory.clear(model.row())
                model.row()[0], model[REMAINDER], model[FROM_TIME] = 1.0, 0.0, 0.0
                with routine.when((0 - index).below(0)):
                    source = given["sources"][point * frame.symbols + index - 1]
                    centre, radius, rest = given["parameters"].read(3, 3 * source)
                    if memory is self.main:
                        model.row()[given["monomials"][source]] = radius
                    model.row()[0], model[REMAINDER] = centre, rest if memory is self.main else rest + radius
                frame.measure(memory, model, 1)
            for section in sections:
                frame.run(memory, section, 1, moving=False)

    def _begin(self) -> None:
        frame, routine, main = self.frame, self.routine, self.main
        frame.run(main, Plan.START, 1, moving=False)
        frame.run(main, Plan.START, 1)
        with routine.count(frame.count) as state:
            model = main.output(frame.plan(Plan.START), state)
            with routine.count(frame.size) as monomial:
                frame.state[state * frame.size + monomial] = model.row()[monomial]
            self.variation.defect[state] = model[REMAINDER]
            frame[Lane.ALIVE] = select(less(model[REMAINDER], np.inf), frame[Lane.ALIVE], -1.0)
        self.variation.start(self.variation.defect)

    def _load_states(self, time: Scalar, step: Scalar) -> None:
        frame, main = self.frame, self.main
        for memory in (main, frame.jacobian):
            clock = frame.clock(memory)
            clock.row()[0], clock.row(1)[0], clock[REMAINDER], clock[FROM_TIME] = time, step, EPSILON * step, 0.0
        with self.routine.count(frame.count) as state, self.routine.count(frame.size) as monomial:
            frame.series(main, state).row()[monomial] = frame.state[state * frame.size + monomial]

    def _expand(self, step: Scalar) -> None:
        """The states' series over the step, and their defect."""
        frame, routine, main, variation = self.frame, self.routine, self.main, self.variation
        section = frame.plan(Plan.RATE)
        part = main.part(section, True)
        with routine.count(frame.orders) as order:
            routine.call(frame.arithmetic.expand, *main.arguments, part, order)
            factor = step / (order + 1).as_scalar()
            routine.emit(factor)
            with routine.count(frame.count) as state:
                rate, following = main.output(section, state).row(order), frame.series(main, state).row(order + 1)
                with routine.count(frame.size) as monomial:
                    following[monomial] = factor * rate[monomial]
        for memory in (main, frame.jacobian):
            frame.measure(memory, frame.clock(memory), 2)
        with routine.count(frame.count) as state:
            # The highest power of time is beyond what the tape holds, so it goes in as a remainder.
            model, line = frame.series(main, state), frame.series(frame.jacobian, state)
            frame.measure(main, model, frame.orders)
            highest = main.norm(model.row(frame.orders)) * (1 + main.rounding)
            model[REMAINDER] = model[FROM_TIME] = line[FROM_TIME] = highest
            self._copy_centre_line(state)
            varying = routine.total(main.header(Header.DEGREE) + 1, 1, lambda degree: model.by_degree[degree])
            variation.spread[state] = varying * (1 + main.rounding) + highest
        routine.call(frame.arithmetic.truncate, *main.arguments, part, frame.orders)
        routine.call(frame.arithmetic.propagate, *main.arguments, part)
        with routine.count(frame.count) as state:
            slope = main.output(section, state)
            defect = step * slope[REMAINDER] + (4 * EPSILON * step + TINIEST) * slope[NORM]
            variation.defect[state] = defect * (1 + 4 * EPSILON) + main.tiny
            variation.from_time[state] = step * slope[FROM_TIME]

    def _copy_centre_line(self, state: Position) -> None:
        frame = self.frame
        model, line = frame.series(self.main, state), frame.series(frame.jacobian, state)
        with self.routine.count(frame.orders) as order:
            line.row()[order] = model.row(order)[0]
        frame.measure(frame.jacobian, line, frame.orders)

    def _step(self, point: Index, active: Condition, end: Scalar) -> None:
        frame, routine = self.frame, self.routine
        time, proposed = frame[Lane.TIME], frame[Lane.STEP]
        pieces = -floor(0.1 - (end - time) / proposed)
        arrival = select(active, select(less(1, pieces), time + (end - time) / pieces, end), time)
        step = arrival - time  # off the exact difference by half an EPSILON at most, which the defect allows for
        routine.emit(step)
        self._load_states(time, step)
        self._expand(step)
        self.variation.enclose(step)
        self.observer.watch(point, self.variation, step, self.span)
        error = select(less(0, frame[Lane.VALID]), self._error(step), np.nan)
        accepted = both(active, less_equal(error, _TOLERATED))
        routine.emit(accepted)
        with routine.when_any(accepted):
            self._advance(accepted)
        frame[Lane.TIME] = select(accepted, arrival, time)
        frame[Lane.TAKEN] = frame[Lane.TAKEN] + select(active, 1.0, 0.0)

        # A remainder that was slow to confirm has grown with the step, so the step does not grow then.
        valid = less(error, np.inf)
        slow = less(minimum(frame.count.as_scalar(), 24.0) / 2 + 3, frame[Lane.SLOW])
        factor = clamp(0.95 / np.sqrt(np.sqrt(np.sqrt(error))), 0.2, select(slow, 0.9, frame[Lane.GROWTH]))
        following = step * select(valid, factor, 0.4)
        following = select(both(accepted, less(step, 0.5 * proposed)), maximum(following, proposed), following)
        frame[Lane.STEP] = select(active, following, proposed)
        frame[Lane.GROWTH] = select(
            active, select(valid, minimum(1.1 * frame[Lane.GROWTH], 3.0), 1.0), frame[Lane.GROWTH]
        )
        shortest = _SHORTEST * (time - self.start + 1e-9 * self.span) + 4 * EPSILON * abs(time)
        # A lane that is far behind its share of the steps will not arrive, as happens with a stiff model.
        allowed = frame.setting(Setting.STEPS) * minimum(EARLY_STEPS + 2 * (time - self.start) / self.span, 1.0)
        ended = either(less(following, shortest), less(allowed + point.as_scalar(), frame[Lane.TAKEN]))
        frame[Lane.ALIVE] = select(both(active, ended), 0.0, frame[Lane.ALIVE])

    def _error(self, step: Scalar) -> Scalar:
        """The error from cutting off powers of time, over what is worth having beside the other errors."""
        frame, variation, share = self.frame, self.variation, self.frame.setting(Setting.SHARE)
        frame[Lane.ERROR] = 0.0
        with self.routine.count(frame.count) as state:
            size = self.given["scales"][2 * state + 1] + frame.series(self.main, state)[NORM]
            wanted = frame.setting(Setting.TOLERANCE) * size * maximum(step / self.span, _LEAST_SHARE_OF_SPAN)
            others = maximum(variation.defect[state] - 2 * variation.from_time[state], 0.0)
            others = others + frame.box[state] * step / self.span
            frame[Lane.ERROR] = maximum(frame[Lane.ERROR], variation.from_time[state] / (wanted + share * others))
        with self.routine.when_any(less(frame.setting(Setting.TURN), np.inf)):
            turn = minimum(variation.turn(step) / frame.setting(Setting.TURN), _MOST_FOR_TURNS * step / self.span)
            frame[Lane.ERROR] = maximum(frame[Lane.ERROR], turn**8)  # steps go by the eighth root of the error
        return frame[Lane.ERROR]

    def _advance(self, accepted: Condition) -> None:
        frame, routine, variation = self.frame, self.routine, self.variation
        with routine.count(frame.count) as state:
            model, polynomial = frame.series(self.main, state), frame.state.after(state * frame.size)
            rows, scale = model.row(), 1 / self.given["scales"][2 * state]
            with routine.count(frame.size) as monomial:
                value = routine.total(frame.orders + 1, 0, lambda k: rows[(frame.orders - k) * frame.size + monomial])
                polynomial[monomial] = select(accepted, value, polynomial[monomial])
                frame.curvature[monomial] = frame.curvature[monomial] + select(accepted, abs(value) * scale, 0.0)
            # Summed from the highest power down, the constant one is rounded once and the others more often.
            moving = model[NORM] - model.by_order[0] + self.main.norm(model.row(frame.orders))
            rounding = EPSILON * (model[NORM] + (frame.orders + 1).as_scalar() * moving)
            variation.added[state] = (variation.added[state] + rounding) * (1 + 2 * EPSILON)
        variation.advance(accepted)
        self.observer.accept(accepted)
        with routine.count(frame.count) as state:
            size = self.given["scales"][2 * state] + abs(frame.state[state * frame.size])
            useless = both(accepted, negation(less(frame.box[state], frame.setting(Setting.CEILING) * size)))
            frame[Lane.ALIVE] = select(useless, 0.0, frame[Lane.ALIVE])
