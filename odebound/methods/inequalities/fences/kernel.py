"""Fences that are built and verified step by step, with one box in each lane.

On a step, each fence is a parabola. A proposal is accepted once interval arithmetic shows that its slope is strictly
less than the least rate beside it, for all fences at once. Otherwise the same enclosures correct it. Nothing that the
proposals or the step control compute is trusted. An upper fence is kept as the lower fence of the negated state.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.native.memory import Cell, Intervals, arrays, fill
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Position, Routine, Table
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node
from odebound.graph.scalar import (
    Condition,
    Scalar,
    any_of,
    both,
    clamp,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.methods.inequalities.fences.curves import Curve, Rate, along, chosen_curve, is_fence, no_lower_than
from odebound.methods.inequalities.fences.equations import Equations
from odebound.methods.inequalities.fences.faces import write_face
from odebound.methods.inequalities.fences.spans import Span, hull, plain, read

# The room that a proposal leaves, in parts of the error that a step may make.
_LEAST_SLACK, _SLACK, _MOST_SLACK = 2e-3, 0.01, 0.6
_LEAST_WIDTH, _LEAST_AMOUNT = 1e-3, 1e-7  # of a state's swing: errors are relative to no less than these
_STIFF = 0.7  # damping times half a step. Beyond it a fence is straight, since parabolas would ring.
_FALLEN, _PAST_PEAK = 0.3, 0.5  # of the greatest values of a lower and an upper fence
_DOUBTS, _FADING = 2.5, 0.85  # recent corrections that the slack allows for, and the part of them that a step keeps
_NEARLY_GONE, _SLIVER = 0.08, 1e-60  # of the upper fence, and absolute
_MOST_TRIES, _SHORTEST = 5, 1e-14  # proposals for one step, and the shortest step as a part of the time


class Setting(IntEnum):
    TOLERANCE = 0
    TRIES = 1  # that a lane starts with
    EARNED = 2  # and that it gains with each time of the mesh


_PARAMETERS = {
    "count": Index,  # of the times
    **dict.fromkeys(["times", "settings"], Table),
    "scales": Table,  # [fence, (known limit, swing, size at which a lane gives up, whether it moves)]
    "levels": Table,  # [time, input]: added to the row that `sources` names, which is one of zeros for a table
    "sources": Indices,  # [time, input]
    "firing": Indices,  # [time, jump]
    "boxes": Input,  # [row, end]
    "start": Input,  # [fence]
    "at": Output,  # [time, fence]
    "before": Output,  # [time, fence]: the least value since the time before, up to any jump
    "last": Output,  # [fence], and then the time reached and the tries made
}


def compiled(equations: Equations, threads: int | None) -> Entry:
    """Takes `_PARAMETERS`. From where a lane gives up, its outputs are NaN."""
    program = Program()
    with program.entry("fence", *_PARAMETERS.values()) as routine:
        _Kernel(routine, equations).write()
    return program.compiled_entry("fence", threads)


class _Kernel:
    def __init__(self, routine: Routine, equations: Equations):
        self.routine, self.equations, self.size = routine, equations, 2 * len(equations.states)
        self.given = dict(zip(_PARAMETERS, routine.parameters, strict=True))
        # `slope` is that at the start of the step, without slack; `tried` is that of the proposal, in the middle.
        self.value, self.slope, self.bend, self.tried, self.tried_bend, self.end, self.least = arrays(
            routine, *[self.size] * 7
        )
        self.unit, self.doubt = arrays(routine, self.size, self.size)  # the error allowed, and the last correction
        # Whether a fence stays where it is: it has no rate, or is given up at its limit.
        self.still = routine.local(self.size)
        self.peaks = {
            k: (Cell(routine), Cell(routine)) for k, x in enumerate(equations.states) if x in set(equations.positive)
        }
        self.spent = Cell(routine)  # whether the lower fence of a positive state is given up
        curves, rates, inputs = arrays(routine, 6 * self.size, 5 * self.size, 2 * len(equations.inputs) + 1)
        self.curves, self.rates, self.inputs = Intervals(curves), rates, Intervals(inputs)
        times, settings = self.given["times"], self.given["settings"]
        self.time, self.step = Cell(routine, times[0]), Cell(routine, np.inf)
        self.alive, self.failures = Cell(routine, 1.0), Cell(routine)
        self.tries, self.budget = Cell(routine), Cell(routine, settings[Setting.TRIES])

    def _scale(self, fence: Position, column: int) -> Node:
        found: Node = self.given["scales"][fence * 4 + column]
        return found

    def write(self) -> None:
        routine, given, size = self.routine, self.given, self.size
        with routine.count(size) as fence:
            self.value[fence] = self.least[fence] = given["start"][fence]
            self.slope[fence] = self.bend[fence] = self.doubt[fence] = 0.0
            self.still[fence] = 1 - self._scale(fence, 3)
        with routine.count(given["count"]) as point:
            routine.poll()
            with routine.loop():
                active = both(self.alive.true, less(self.time.value, given["times"][point]))
                routine.go_on_while_any(active)
                routine.poll()
                self._try(active, given["times"][point])
            self.alive.change(less(self.time.value, given["times"][point]), 0.0)
            most, earned = (given["settings"][k] for k in (Setting.TRIES, Setting.EARNED))
            self.budget.value = minimum(self.budget.value + earned, self.tries.value + most)
            with routine.count(size) as fence:
                given["before"][point * size + fence] = select(self.alive.true, self.least[fence], np.nan)
            self._enter(point)
            with routine.count(size) as fence:
                self.value[fence] = self.least[fence] = maximum(self.value[fence], self._scale(fence, 0))
                self.alive.change(negation(less(abs(self.value[fence]), 1e290)), 0.0)
            with routine.count(size) as fence:
                given["at"][point * size + fence] = select(self.alive.true, self.value[fence], np.nan)
        fill(routine, given["last"], size, lambda fence: self.value[fence])
        given["last"].write([self.time.value, self.tries.value], size)

    def _enter(self, point: Index) -> None:
        """Take up the inputs from a time of the mesh on, and make its jumps."""
        routine, given, equations = self.routine, self.given, self.equations
        with routine.count(count := len(equations.inputs)) as k:
            row, level = given["sources"][point * count + k], given["levels"][point * count + k]
            self.inputs[k] = Span.of(given["boxes"][row * 2] + level, given["boxes"][row * 2 + 1] + level)
        for number, jump in enumerate(equations.jumps):
            with routine.when(given["firing"][point * len(equations.jumps) + number].equals(1)):
                ends = self.value.read(self.size)
                values = dict(zip(equations.inputs, read(self.inputs, count), strict=True))
                values |= {x: Span.of(ends[2 * k], -ends[2 * k + 1]) for k, x in enumerate(equations.states)}
                values[equations.time] = Span.lift(given["times"][point])
                values = evaluate_all(jump.values(), values, Span.lift)
                failing = self._failing([*jump.values()], values)[0]
                for index, node in jump.items():
                    new = plain(values[node])
                    pair = zip((new.lower, -new.upper), ends[2 * index :], strict=False)
                    self.value.write([select(self.alive.true, *x) for x in pair], 2 * index)
                self.alive.change(failing, 0.0)

    def _failing(self, graphs: Sequence[Node], values: dict[Node, Span]) -> Sequence[Condition]:
        """Whether an operand that changes may leave its domain, and whether one of the inputs is cut to it."""
        entries = restrictions(graphs)
        values = evaluate_all([x for entry in entries for x in entry.needs], values, Span.lift)
        moving = dependents(ordered(graphs), (self.equations.time, *self.equations.states, *self.equations.tables))
        found = [
            any_of(x.may_fail(values) for x in entries if (x.node in moving) == wanted) for wanted in (True, False)
        ]
        return [as_nodes([x])[0] if isinstance(x, Node) else x for x in found]

    def _try(self, active: Condition, stop: Scalar) -> None:
        routine, now, proposed = self.routine, self.time.value, self.step.value
        then = select(active, select(less(stop - now, 1.05 * proposed), stop, now + proposed), now)
        routine.emit(half := 0.5 * (then - now))
        with routine.count(self.size // 2) as state:
            self._propose(state, half)
        valid = Cell(routine, select(self._write_rates(now, then), 1.0, 0.0))
        error, waste = Cell(routine), Cell(routine)
        with routine.count(self.size) as fence:
            self._judge(fence, half, valid, error, waste)
        failures = self.failures.value
        accepted = both(both(active, valid.true), less(waste.value, 4 + 4 * failures))
        length, quality = then - now, select(is_finite(error.value), error.value, 1e3)
        factor = clamp(0.85 / np.sqrt(np.sqrt(quality) * np.sqrt(np.sqrt(quality))), 0.2, 2.5)
        grown = length * select(less(failures, 2.5), factor, minimum(factor, 0.9))
        hopeless = either(less(_MOST_TRIES - 1.5, failures), both(less(0, failures), less(2.5, quality)))
        shrinking = both(negation(accepted), hopeless)
        # A step that the mesh cuts short says nothing against a longer one.
        grown = select(both(less(length, 0.99 * proposed), less(1, factor)), maximum(grown, proposed), grown)
        step = select(accepted, grown, select(shrinking, length * minimum(factor, 0.5), proposed))
        routine.emit(accepted)
        with routine.count(self.size) as fence:
            self.least[fence] = select(
                accepted, minimum(self.least[fence], self.curves[fence * 3].lower), self.least[fence]
            )
            self.value[fence] = select(accepted, self.end[fence], self.value[fence])
            self.slope[fence] = self.slope[fence] + select(accepted, self.bend[fence] * length, 0.0)
            self.alive.change(negation(less(abs(self.value[fence]), self._scale(fence, 2))), 0.0)
        self._give_up_fences()
        self.time.change(accepted, then)
        self.step.change(active, step)
        self.failures.change(active, select(either(accepted, shrinking), 0.0, failures + 1))
        self.tries.change(active, self.tries.value + 1)
        shortest = _SHORTEST * (abs(now) + _SHORTEST * abs(stop))
        self.alive.change(
            both(active, either(negation(less(shortest, step)), less(self.budget.value, self.tries.value))), 0.0
        )

    def _give_up_fences(self) -> None:
        """Steps would shrink without limit as a divisor's lower fence nears zero. So it drops to zero, and stays there.

        The fences that have no finite rate from then on drop to their limits too. The others go on.
        """
        equations, past = self.equations, True
        for k, peaks in self.peaks.items():
            low, high = self.value[2 * k], -self.value[2 * k + 1]
            for peak, value in zip(peaks, (low, high), strict=True):
                peak.value = maximum(peak.value, value)
            falling = both(less(low, _NEARLY_GONE * high), less(low, _FALLEN * peaks[0].value))
            self._drop(2 * k, falling)
            self.spent.change(falling, 1.0)
            past = both(past, less(high, _PAST_PEAK * peaks[1].value))  # then nothing more is to be gained
        if equations.positive:
            self.alive.change(both(self.spent.true, past), 0.0)

    def _drop(self, fence: Position, due: Condition) -> None:
        due = both(due, is_finite(limit := self._scale(fence, 0)))
        self.routine.emit(due)
        self.value[fence], self.still[fence] = (
            select(due, limit, self.value[fence]),
            select(due, 1.0, self.still[fence]),
        )

    def _propose(self, state: Index, half: Scalar) -> None:
        lower, width = self.value[state * 2], -self.value[state * 2 + 1] - self.value[state * 2]
        floor, swing = self._scale(state * 2, 0), self._scale(state * 2, 1)
        with self.routine.count(2) as side:
            fence = state * 2 + side
            value, limit, bend = self.value[fence], self._scale(fence, 0), self.bend[fence]
            # An amount that is nearly gone may grow again, so its error is relative to what is left.
            amount = lower + side.as_scalar() * width - floor
            scale = minimum(abs(width) + _LEAST_WIDTH * swing, abs(amount) + _LEAST_AMOUNT * swing)
            self.unit[fence] = unit = self.given["settings"][Setting.TOLERANCE] * scale + 1e-15 * abs(value)
            failures = self.failures.value
            slack = unit * (_LEAST_SLACK + _SLACK * failures**2) + minimum(
                _DOUBTS * self.doubt[fence], _MOST_SLACK * unit
            )
            slope = self.slope[fence] + bend * half - slack / (2 * half)
            # An upper fence stops just short of the lower limit, where a root would make it infinitely stiff.
            steepest = 0.45 * maximum(amount - unit, 0.0) / half
            landing = both(less(0, side.as_scalar()), less(steepest, slope))
            slope, bend = select(landing, steepest, slope), select(landing, 0.0, bend)
            still = less(0, self.still[fence])
            resting = either(still, both(less_equal(value, limit), negation(less(0, slope))))
            usable = both(negation(resting), less((abs(slope) + abs(bend) * half) * (1 + half), 1e290))
            slope, bend = select(usable, slope, 0.0), select(usable, bend, 0.0)
            self.tried[fence], self.tried_bend[fence] = slope, bend
            curve, end = along(value, slope, bend, half)
            self.end[fence] = select(resting, value, maximum(end, limit))
            curve = chosen_curve(resting, Curve.constant(Span.lift(value)), no_lower_than(curve, limit))
            self.curves.after(fence * 3).write(curve)

    def _write_rates(self, now: Scalar, then: Scalar) -> Condition:
        """Of all faces. Returns whether the rates are defined everywhere between the fences."""
        routine, equations = self.routine, self.equations
        clock = Curve(Span.of(now, then), 0.5 * Span.lift(now) + 0.5 * Span.lift(then), Span.lift(1.0))
        fences = {equations.time: (clock, clock)}
        for x, ends in zip(equations.inputs, read(self.inputs, len(equations.inputs)), strict=True):
            fences[x] = Curve.constant(Span.lift(ends.lower)), Curve.constant(Span.lift(ends.upper))
        operands = variables_of(*(entry.operand for entry in restrictions(equations.rates)))
        for k, (x, (floor, ceiling)) in enumerate(zip(equations.states, equations.known, strict=True)):
            found = read(self.curves, 6, 6 * k)
            low, high = Curve(*found[:3]), Curve(*found[3:]).mirrored()
            if x in operands:  # a fence that starts on the far limit would pass it by rounding, and leave the domain
                low, high = no_lower_than(low.mirrored(), -ceiling).mirrored(), no_lower_than(high, floor)
            fences[x] = low, high
        for x in equations.positive:  # at zero itself a rate has no value, so the lower fence stands for a sliver above
            low, high = fences[x]
            whole, middle = (Span.of(y.lower, maximum(y.upper, _SLIVER)) for y in low[:2])
            fences[x] = Curve(whole, middle, low.velocity), high
        between = {x: hull(low.whole, high.whole) for x, (low, high) in fences.items()}
        failing, cut = self._failing(equations.rates, between)
        for index, graph in enumerate(equations.rates):
            with routine.count(2) as side:
                upper, rate = less(0, side.as_scalar()), Rate(0.0, 0.0, Span.lift(0.0), 0.0)
                if graph.value != 0:
                    rate = write_face(routine, equations, index, upper, fences, negation(cut))
                found = [rate.least, rate.middle, rate.change.lower, rate.change.upper, rate.damping]
                self.rates.write(found, (side + 2 * index) * 5)
        return True if equations.positive else negation(failing)

    def _judge(self, fence: Index, half: Scalar, valid: Cell, error: Cell, waste: Cell) -> None:
        """Verify one fence, measure its errors in units of what is allowed, and correct its proposal."""
        least, middle, slowest, fastest, damping = self.rates.read(5, fence * 5)
        rate = Rate(least, middle, Span.of(slowest, fastest), damping)
        slope, bend = self.tried[fence], self.tried_bend[fence]
        flat = less_equal(abs(slope) + abs(bend), 0)
        resting = both(flat, either(less(0, self.still[fence]), less_equal(self.value[fence], self._scale(fence, 0))))
        valid.change(negation(passed := either(resting, is_fence(rate, slope, bend, half))), 0.0)

        z = damping * half
        loss, turning = 0.5 * (fastest - slowest) * half, 0.5 * (fastest + slowest) - bend
        # Newton's step for the slope and the bend, in which the fence's own damping is taken into account.
        shift = (middle - 1.2 * loss - slope + 0.5 * z * half * turning) / (1 + z + 0.5 * z * z)
        curved = slope + shift, bend + turning - damping * shift
        straight = minimum(middle - fastest * half, slope + (middle + slowest * half - slope) / (1 + 2 * z))
        stiff, crude = less(_STIFF, z), negation(less(loss, middle - least))
        following = select(stiff, straight, curved[0])
        lost = select(stiff, maximum(abs(fastest), abs(slowest)) * half, loss)
        following, lost = (
            select(crude, slope + (least - slope) / (1 + 2 * z), following),
            select(crude, middle - least, lost),
        )
        bend = select(either(either(stiff, crude), negation(is_finite(curved[1]))), 0.0, curved[1])
        correction = self.slope[fence] + self.bend[fence] * half - following + half * abs(bend - self.bend[fence])
        doubt = select(is_finite(correction), maximum(2 * half * correction, 0.0), 0.0)
        self.doubt[fence] = select(
            less(0, self.failures.value), maximum(doubt, self.doubt[fence]), maximum(doubt, _FADING * self.doubt[fence])
        )
        self.slope[fence], self.bend[fence] = select(is_finite(following), following - bend * half, 0.0), bend
        weight = 2 * half / (1 + 2 * z) / self.unit[fence]
        if self.equations.positive:
            self._drop(fence, both(self.spent.true, both(negation(is_finite(middle)), negation(passed))))
        held = either(less(0, self.still[fence]), both(resting, less_equal(middle, 0)))
        error.value = maximum(error.value, select(held, 0.0, lost * weight))
        waste.value = maximum(waste.value, select(held, 0.0, (middle - slope) * weight))
