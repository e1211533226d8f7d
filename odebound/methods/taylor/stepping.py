"""The validated integrator, as one native entry that serves every model.

Each step expands the states in time and in the box's variables, as Lin and Stadtherr (2007) do. The polynomials are
then checked: their defect in the ODE is bounded in Taylor-model arithmetic, and `Variation` turns that into a bound
on the solution. Step sizes only decide how tight the result is.
"""

from collections.abc import Callable
from contextlib import nullcontext
from enum import IntEnum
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
from odebound.methods.taylor.frame import PARAMETERS, Frame, JumpPlan, Lane, Plan, Scale, Setting, tolerated
from odebound.methods.taylor.jumping import jump
from odebound.methods.taylor.memory import Memory
from odebound.methods.taylor.observing import Observer
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, Arithmetic
from odebound.methods.taylor.resuming import DampedVariation, Resumption
from odebound.methods.taylor.tape import TINIEST, Flag, Header
from odebound.methods.taylor.variation import Variation

EARLY_STEPS = 0.1  # the part of its steps that a lane may take without getting anywhere
TOLERATED = 4.0  # a step may exceed the error that it aims at this many times
_LEAST_SHARE_OF_SPAN = 1e-4  # a shorter step may still err as much as one of this length
_MOST_FOR_TURNS = 2000.0  # steps
_SHORTEST = 1e-9  # of the time elapsed
_CREDIT = 1000.0  # steps shorter than that, which follow a kink or a steep function; a smooth switch takes hundreds
_BEFORE_KINKS = 0.7  # each kink that is located shortens the next try, so that steps come to match their spacing
_WIDEST_ROUNDING = 256 * EPSILON  # of the time: a step this short across a kink is taken whatever its error


class Variant(IntEnum):
    """Each can do what those before it can, and takes longer to compile."""

    SMOOTH = 0
    JUMPING = 1
    RESUMING = 2


@cache
def integrator(threads: int | None, variant: Variant = Variant.SMOOTH) -> Entry:
    """Takes `PARAMETERS`."""
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("integrate", *PARAMETERS.values()) as routine:
        frame, kind = Frame(routine, arithmetic, lowest), DampedVariation if variant is Variant.RESUMING else Variation
        Stepper(frame, variant, kind(frame)).integrate()
    return program.compiled_entry("integrate", threads)


class Stepper:
    def __init__(self, frame: Frame, variant: Variant, variation: Variation):
        self.frame, self.routine, self.given, self.main = frame, frame.routine, frame.given, frame.main
        self.variation, self.observer, self.jumping = variation, Observer(frame), variant >= Variant.JUMPING
        self.resumption = Resumption(frame, self.variation, self.observer) if variant is Variant.RESUMING else None
        self.peaks = self.routine.local(frame.count)  # the given ones come from samples, which may miss a pulse
        self.variables = self.main.header(Header.VARIABLES)
        self.blamed = self.routine.local(self.variables)  # for the errors at kinks so far, scaled as the curvature is
        self.start = frame.setting(Setting.START)
        self.span = frame.setting(Setting.END) - self.start

    def integrate(self) -> None:
        frame, routine, given = self.frame, self.routine, self.given
        first = maximum(self.span / 4, 64 * EPSILON * abs(self.start) + TINIEST)  # a shorter one might not move time
        initial = {Lane.TIME: self.start, Lane.STEP: first, Lane.ALIVE: 1.0, Lane.GROWTH: 2.0, Lane.KINK: np.inf}
        for entry in Lane:
            frame[entry] = initial.get(entry, 0.0)
        self.main.clear(frame.curvature)
        with routine.count(self.variables) as variable:
            self.blamed[variable] = 0.0
        with routine.count(frame.count) as state:
            self.peaks[state] = frame.scale(state, Scale.PEAK)
        for memory in frame.memories:
            memory.flags.write([0.0] * len(Flag))
            with routine.count(frame.orders) as power:
                memory.clear(frame.clock(memory).row(power))
        with routine.count(frame.plan(Plan.POINTS)) as point:
            routine.poll()
            with routine.when((point * (given["schedule"][2 * point] - 1)).equals(0)):
                self._load_symbols(point)
            with routine.when(point.equals(0)):
                self.resumption.begin() if self.resumption else self._begin()
            self.arrive(point)
            end = given["times"][(point + 1).at_most(frame.plan(Plan.POINTS) - 1)]
            if self.resumption:
                routine.go_on_while_any(
                    both(less(0, frame[Lane.ALIVE]), less(given["times"][point], frame[Lane.UNTIL]))
                )
                end = minimum(end, frame[Lane.UNTIL])
            with routine.loop():
                active = both(less(0, frame[Lane.ALIVE]), less(frame[Lane.TIME], end))
                routine.go_on_while_any(active)
                routine.poll()
                self._step(point, active, end)
        self.observer.finish()
        if self.resumption:
            self.resumption.finish()

    def arrive(self, point: Index) -> None:
        """Jump, and then observe. Lanes that resume are at different points."""
        frame, routine, given = self.frame, self.routine, self.given
        row, time = given["schedule"][2 * point + 1], given["times"][point]

        def arrived() -> Condition:
            return both(less_equal(abs(frame[Lane.TIME] - time), 0), less_equal(0, frame[Lane.ALIVE]))

        if self.jumping:
            self.jumps(point, time, arrived)
        with routine.when(row.above(-1)), routine.when_any(arrived()) if self.resumption else nullcontext():
            self.load_states(time, 0.0)
            self.observer.observe(row, arrived())

    def jumps(self, point: Index, time: Scalar, arrived: Callable[[], Condition]) -> None:
        with self.routine.count(self.frame.plan(Plan.JUMPS)) as which:
            self.jump_if_due(point, which, time, arrived)

    def jump_if_due(self, point: Index, which: Index, time: Scalar, arrived: Callable[[], Condition]) -> None:
        frame = self.frame
        with self.routine.when(self.given["firing"][point * frame.plan(Plan.JUMPS) + which].equals(1)):
            self.load_states(time, 0.0)
            self._blame(jump(frame, self.variation, which, arrived()), frame.jump_plan(which, JumpPlan.SECTION))

    def steady_sections(self) -> list[tuple[Memory, list[Index]]]:
        frame, own = self.frame, (Plan.RATE, Plan.OBSERVE, Plan.WATCH, *[Plan.GUARD] * bool(self.resumption))
        return [(self.main, [*map(frame.plan, own)]), (frame.jacobian, [frame.plan(Plan.JACOBIAN)])]

    def _load_symbols(self, point: Index) -> None:
        frame, routine, given = self.frame, self.routine, self.given
        for memory, sections in self.steady_sections():
            polynomial = memory is not frame.jacobian
            with routine.count(frame.symbols + 1) as index:
                model = memory.steady(index)
                memory.clear(model.row())
                model.row()[0], model[REMAINDER], model[FROM_TIME] = 1.0, 0.0, 0.0
                with routine.when(index.above(0)):
                    source, level = (given[name][point * frame.symbols + index - 1] for name in ("sources", "levels"))
                    centre, radius, rest = given["parameters"].read(3, 3 * source)
                    if polynomial:
                        model.row()[given["monomials"][source]] = radius
                    model.row()[0], model[REMAINDER] = centre + level, rest if polynomial else rest + radius
                frame.measure(memory, model, 1)
            for section in sections:
                routine.call(frame.arithmetic.run, *memory.arguments, memory.part(section, False), 1)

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

    def load_states(self, time: Scalar, step: Scalar) -> None:
        frame, main = self.frame, self.main
        for memory in frame.memories:
            clock = frame.clock(memory)
            clock.row()[0], clock.row(1)[0], clock[REMAINDER], clock[FROM_TIME] = time, step, EPSILON * step, 0.0
        with self.routine.count(frame.count) as state, self.routine.count(frame.size) as monomial:
            frame.series(main, state).row()[monomial] = frame.state[state * frame.size + monomial]

    def expand(self, step: Scalar) -> None:
        """The states' series over the step, and their defect."""
        frame, routine, main, variation = self.frame, self.routine, self.main, self.variation
        section = frame.plan(Plan.RATE)
        part = main.part(section, True)
        with routine.count(frame.orders) as order:
            self.expand_rates(part, order)
            factor = step / (order + 1).as_scalar()
            routine.emit(factor)
            with routine.count(frame.count) as state:
                rate, following = main.output(section, state).row(order), frame.series(main, state).row(order + 1)
                with routine.count(frame.size) as monomial:
                    following[monomial] = factor * rate[monomial]
        for memory in frame.memories:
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

    def expand_rates(self, part: Index, order: Index) -> None:
        self.routine.call(self.frame.arithmetic.expand, *self.main.arguments, part, order)

    def _copy_centre_line(self, state: Position) -> None:
        frame = self.frame
        model, line = frame.series(self.main, state), frame.series(frame.jacobian, state)
        with self.routine.count(frame.orders) as order:
            line.row()[order] = model.row(order)[0]
        frame.measure(frame.jacobian, line, frame.orders)

    def _step(self, point: Index, active: Condition, end: Scalar) -> None:
        frame, routine = self.frame, self.routine
        time, proposed = frame[Lane.TIME], frame[Lane.STEP]
        kink = frame[Lane.KINK]
        end = minimum(end, kink)
        pieces = -floor(0.1 - (end - time) / proposed)
        arrival = select(active, select(less(1, pieces), time + (end - time) / pieces, end), time)
        step = arrival - time  # off the exact difference by half an EPSILON at most, which the defect allows for
        routine.emit(step)
        self.mark_idle(negation(active))
        self.load_states(time, step)
        self.expand(step)
        self.variation.enclose(step)
        narrowed, in_kink = (
            either(self.main.flagged(flag), frame.jacobian.flagged(flag)) for flag in (Flag.FAILED, Flag.IN_KINK)
        )
        at_kink = less_equal(kink, arrival)
        if self.resumption:
            self.observer.widen(self.variation)
        self.observer.watch(point, self.variation, step, self.span, bool(self.resumption))
        # Intervals that are wide because of the box do not shrink with the step. Short steps get no allowance then,
        # or they would crawl on where the lane should end.
        least_share = select(both(narrowed, negation(at_kink)), 0.0, _LEAST_SHARE_OF_SPAN)
        error = select(less(0, frame[Lane.VALID]), self.error(step, least_share), np.nan)
        unavoidable = both(either(at_kink, in_kink), less_equal(step, _WIDEST_ROUNDING * abs(time)))
        error = select(unavoidable, minimum(error, 1.0), error)
        error = select(both(narrowed, less(TOLERATED, error)), np.nan, error)
        if self.resumption:
            error = select(self.resumption.refuses(both(active, less_equal(error, TOLERATED))), np.nan, error)
        self.mark_idle(False)
        whole = less(routine.expiry().as_scalar(), 1)  # or the step was left half done
        accepted = both(both(active, whole), less_equal(error, TOLERATED))
        routine.emit(accepted)
        with routine.when_any(accepted):
            if self.resumption:
                self.resumption.sweep(accepted)
            self.advance(accepted, either(in_kink, narrowed), step)
        located = self._locate(both(both(active, in_kink), negation(accepted)), time, arrival)
        frame[Lane.KINK] = select(both(accepted, at_kink), np.inf, frame[Lane.KINK])
        frame[Lane.TIME] = select(accepted, arrival, time)
        frame[Lane.TAKEN] = frame[Lane.TAKEN] + select(active, 1.0, 0.0)

        # A remainder that was slow to confirm has grown with the step, so the step does not grow then.
        valid = less(error, np.inf)
        slow = less(minimum(frame.count.as_scalar(), 24.0) / 2 + 3, frame[Lane.SLOW])
        factor = clamp(0.95 / np.sqrt(np.sqrt(np.sqrt(error))), 0.2, select(slow, 0.9, frame[Lane.GROWTH]))
        following = step * select(valid, factor, 0.4)
        following = select(both(accepted, less(step, 0.5 * proposed)), maximum(following, proposed), following)
        following = select(located, _BEFORE_KINKS * proposed, following)
        frame[Lane.STEP] = select(active, following, proposed)
        frame[Lane.GROWTH] = select(
            active, select(valid, minimum(1.1 * frame[Lane.GROWTH], 3.0), 1.0), frame[Lane.GROWTH]
        )
        self._end_if_stuck(point, active, time, following, either(in_kink, both(accepted, narrowed)))

    def _end_if_stuck(
        self, point: Index, active: Condition, time: Scalar, following: Scalar, abrupt: Condition
    ) -> None:
        frame = self.frame
        short = less(following, _SHORTEST * (time - self.start + 1e-9 * self.span))
        credit = select(short, frame[Lane.CREDIT] - 1, select(abrupt, _CREDIT, frame[Lane.CREDIT]))
        frame[Lane.CREDIT] = select(active, credit, frame[Lane.CREDIT])
        # Within a few units of the last place, a step that should shrink would round to what it was.
        stuck = either(both(short, less(credit, 0)), less(following, 16 * EPSILON * abs(time) + EPSILON**2 * self.span))
        # A lane that is far behind its share of the steps will not arrive, as happens with a stiff model.
        allowed = frame.setting(Setting.STEPS) * minimum(EARLY_STEPS + 2 * (time - self.start) / self.span, 1.0)
        ended = either(stuck, less(allowed + point.as_scalar(), frame[Lane.TAKEN]))
        frame[Lane.ALIVE] = select(both(active, ended), 0.0, frame[Lane.ALIVE])

    def mark_idle(self, idle: Condition) -> None:
        for memory in self.frame.memories:
            memory.flags[int(Flag.IDLE)] = select(idle, 1.0, 0.0)

    def _locate(self, refused: Condition, time: Scalar, arrival: Scalar) -> Condition:
        """Let the next steps end just before the kink that a refused step has met, or just after one that it was in."""
        frame, found = self.frame, self.routine.local(2)
        found.write([np.inf, np.inf])
        with self.routine.when_any(refused):
            self.main.extension(Header.LOCATE, self.main.part(frame.plan(Plan.RATE), True), found)
        entered, left = (time + part * (arrival - time) for part in found.read(2))
        first = minimum(entered, left)
        margin = 4 * EPSILON * maximum(abs(time), abs(first))  # the rounding of a time, and of the rates at it
        kink = maximum(select(less(entered, left), entered - margin, left + margin), time + margin)
        located = both(refused, both(less(time, kink), less(kink, arrival)))
        frame[Lane.KINK] = select(located, kink, frame[Lane.KINK])
        return located

    def error(self, step: Scalar, least_share: Scalar) -> Scalar:
        """The error from cutting off powers of time, over what is worth having beside the other errors."""
        frame, variation, share = self.frame, self.variation, self.frame.setting(Setting.SHARE)
        frame[Lane.ERROR] = 0.0
        with self.routine.count(frame.count) as state:
            size = frame.scale(state, Scale.FLOOR) + frame.series(self.main, state)[NORM]
            size = tolerated(size, frame.scale(state, Scale.SWING))
            wanted = frame.setting(Setting.TOLERANCE) * size * maximum(step / self.span, least_share)
            others = maximum(variation.defect[state] - 2 * variation.from_time[state], 0.0)
            others = others + frame.box[state] * step / self.span
            frame[Lane.ERROR] = maximum(frame[Lane.ERROR], variation.from_time[state] / (wanted + share * others))
        with self.routine.when_any(less(frame.setting(Setting.TURN), np.inf)):
            turn = minimum(variation.turn(step) / frame.setting(Setting.TURN), _MOST_FOR_TURNS * step / self.span)
            frame[Lane.ERROR] = maximum(frame[Lane.ERROR], turn**8)  # steps go by the eighth root of the error
        return frame[Lane.ERROR]

    def _blame(self, accepted: Condition, section: Index) -> None:
        """Count the errors made at kinks as curvature in the variables that smear those."""
        frame, routine, main, error = self.frame, self.routine, self.main, self.routine.local(1)
        total = routine.total(
            frame.count, 0, lambda state: self.variation.defect[state] / frame.scale(state, Scale.SWING)
        )
        error[0] = select(accepted, total, 0.0)
        for moving in (False, True):
            main.extension(Header.BLAME, main.part(section, moving), error, self.blamed)
        with routine.count(self.variables) as variable:
            square = main.table(Header.SQUARES)[variable].at_least(variable + 1)  # a linear ring has none
            frame.curvature[square] = frame.curvature[square] + select(accepted, self.blamed[variable], 0.0)

    def advance(self, accepted: Condition, abrupt: Condition, step: Scalar) -> None:
        frame, routine, variation = self.frame, self.routine, self.variation
        with routine.count(frame.count) as state:
            model, polynomial = frame.series(self.main, state), frame.state.after(state * frame.size)
            rows, scale = model.row(), variation.curvature_scale(state)
            with routine.count(frame.size) as monomial:
                value = routine.total(frame.orders + 1, 0, lambda k: rows[(frame.orders - k) * frame.size + monomial])
                polynomial[monomial] = select(accepted, value, polynomial[monomial])
                frame.curvature[monomial] = frame.curvature[monomial] + select(accepted, abs(value) * scale, 0.0)
            # Summed from the highest power down, the constant one is rounded once and the others more often.
            moving = model[NORM] - model.by_order[0] + self.main.norm(model.row(frame.orders))
            rounding = EPSILON * (model[NORM] + (frame.orders + 1).as_scalar() * moving)
            variation.added[state] = (variation.added[state] + rounding) * (1 + 2 * EPSILON)
        variation.advance(accepted)
        self._blame(accepted, frame.plan(Plan.RATE))
        self.observer.accept(accepted)
        with routine.count(frame.count) as state:
            # A state that is zero until a pulse has an error from the pulse's edge before it has a size.
            brief = less(step, _LEAST_SHARE_OF_SPAN * self.span)
            now = abs(frame.state[state * frame.size])
            edge = select(brief, variation.added[state], variation.defect[state])
            size = self.peaks[state] + select(both(accepted, abrupt), edge, 0.0)
            self.peaks[state] = select(accepted, maximum(size, now), size)
            size = size + now
            useless = both(accepted, negation(less(frame.box[state], frame.setting(Setting.CEILING) * size)))
            frame[Lane.ALIVE] = select(useless, 0.0, frame[Lane.ALIVE])
