"""Bounds at every mesh point, by a forward sweep of interval Newton steps. Every operation rounds outward.

Each residual of the stack involves one step alone, so the work grows linearly with their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.engines.native.memory import Cell, Intervals
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Input, Output, Routine, Table, Vectors
from odebound.graph.evaluate import evaluate_all
from odebound.graph.node import variable
from odebound.graph.scalar import Condition, Scalar, any_of, both, is_finite, less, less_equal, negation, select
from odebound.methods.implicit_euler.boxes import box_of_iterate, box_of_solution, hull, time_derivatives, within
from odebound.methods.implicit_euler.forms import Form, Forms, Setting
from odebound.methods.implicit_euler.mesh import Grid, Step
from odebound.models.ode import ODE
from odebound.solvers.interval_newton import centre_of, contracted, overlap

# Why a sweep ended. From `RESTRICTION` on, the number counts the model's moving restrictions.
FINISHED, UNDEFINED, NO_BOX, OUT_OF_RANGE, RESTRICTION = range(5)


class Swept(NamedTuple):
    """Intervals are indexed [mesh point, kind, state, end, box], and are NaN after a sweep has ended.

    The kinds are the states and, with truncation, the last step's error and its second derivatives.
    """

    intervals: Array
    reason: Array  # [box]


def solved_rows(intervals: Array) -> int:
    """How many mesh points have bounds in all boxes."""
    return int(np.isfinite(intervals).all(axis=(1, 2, 3, 4)).sum())


class BoundSweep:
    def __init__(self, model: ODE, grid: Grid, truncation: bool):
        self.model, self.grid, self.truncation = model, grid, truncation
        self.size, self.count, self.kinds = len(model.states), len(model.variables), 3 if truncation else 1
        self.restrictions = [entry for entry in model.phases.restrictions if entry.operand in model.phases.moving]
        self.weight, self.known = variable("weight"), [Interval(*ends) for ends in model.ranges]
        self.moves = [self.weight * rate for rate in model.phases.rates]
        self.residuals = [x - move for x, move in zip(model.states, self.moves, strict=True)]
        program = Program()
        with program.routine("values", Vectors, Vectors, Vectors) as routine:
            context, box, out = routine.parameters
            setting, start = self._unpacked(context)
            found = setting.ranges(self.residuals, Intervals(box).read(self.size))
            Intervals(out).write(x - form.range for x, form in zip(found, start, strict=True))
        with program.routine("linearise", Vectors, Vectors, Vectors) as routine:
            self._linearise(*routine.parameters)
        with program.entry("run", Index, Table, Input, Output, Output) as routine:
            _Sweep(self, routine).run()
        self._entry = program.compiled_entry("run")

    def __call__(self, lower: Array, upper: Array) -> Swept:
        count, shape = lower.shape[1], (self.grid.steps + 1, self.kinds, self.size, 2)
        ends = np.stack([lower, upper], axis=1).reshape(2 * self.count, count)
        rows, (reason,) = self._entry(self.grid.steps, self.grid.table, ends, np.prod(shape), 1)
        return Swept(rows.reshape(*shape, count), reason)

    def starts(self, context: Vectors) -> Forms:
        """The context holds the implicit weight, the time, the clock, the box, and the rest of each residual."""
        return Forms(context.after(6 + 2 * self.count), self.size, self.count)

    def levels(self, context: Vectors) -> Vectors:
        """After those come the levels of the model's tables."""
        return self.starts(context).memory.after(self.size * (4 + self.count))

    def _unpacked(self, context: Vectors) -> tuple[Setting, list[Form]]:
        weight, time, clock, *box = Intervals(context).read(3 + self.count)
        levels = self.levels(context).read(len(self.model.phases.tables))
        setting = Setting(self.model, box, Interval.lift(time.lower), clock.lower, {self.weight: weight}, levels)
        return setting, self.starts(context).read()

    def _linearise(self, context: Vectors, memory: Vectors, out: Vectors) -> None:
        (setting, start), box = self._unpacked(context), Intervals(memory).read(self.size)
        entries = []
        for (value, *row), form in zip(setting.table(self.residuals, box), start, strict=True):
            entries += [value - form.base, *row[: self.size]]
            entries += [x - slope for x, slope in zip(row[self.size :], form.slopes, strict=True)]
        out.write([centre_of(x) for x in box])
        Intervals(out.after(self.size)).write(entries)


class _Sweep:
    def __init__(self, plan: BoundSweep, routine: Routine):
        self.plan, self.routine, size, count = plan, routine, plan.size, plan.count
        self.steps, self.table, inputs, self.outputs, self.ending = routine.parameters
        self.box, self.reason = Intervals(inputs).read(count), Cell(routine, float(FINISHED))
        self.states, self.increments = (Forms(routine.local(size * (4 + count)), size, count) for _ in range(2))
        self.context = routine.local(6 + 2 * count + size * (4 + count) + len(plan.model.phases.tables))
        self.unknowns, self.offsets, self.previous = (Intervals(routine.local(2 * n)) for n in (size, count, size + 1))

    def _setting(self, time: Interval, step: Step, weight: Interval) -> Setting:
        return Setting(self.plan.model, self.box, time, step.clock.lower, {self.plan.weight: weight}, step.levels)

    @property
    def _alive(self) -> Condition:
        return less_equal(self.reason.value, FINISHED)

    def _end(self, condition: Condition, reason: int) -> None:
        self.reason.change(both(self._alive, condition), float(reason))

    def _record(self, point: Index | int, intervals: Sequence[Interval]) -> None:
        self._end(any_of(negation(is_finite(x.width)) for x in intervals), NO_BOX)
        ends: list[Scalar] = [end for x in intervals for end in (x.lower, x.upper)]
        alive = self._alive
        self.outputs.write([select(alive, end, np.nan) for end in ends], point * len(ends))

    def _check_domains(self, setting: Setting, states: Sequence[Interval]) -> None:
        values = evaluate_all([x.node for x in self.plan.restrictions], setting.given(states), Interval.lift)
        for index, entry in enumerate(self.plan.restrictions):
            self._end(entry.may_fail(values), RESTRICTION + index)

    def run(self) -> None:
        plan, model, zero = self.plan, self.plan.model, Interval(0.0)
        setting = Setting(model, self.box, Interval(model.span[0]), model.span[0], {})
        fixed = model.fixed_restrictions()
        values = evaluate_all([x.node for x in fixed], setting.given([]), Interval.lift)
        self._end(any_of(entry.fails_on_box(values) for entry in fixed), UNDEFINED)
        self.offsets.write(setting.offsets)
        self.states.write(initial := setting.images(model.initial, []))
        self.increments.write([Form.flat(zero, plan.count)] * plan.size)
        self.previous.write([zero] * (plan.size + 1))
        self._record(0, [x.range for x in initial] + [zero] * (plan.size * (plan.kinds - 1)))
        with self.routine.count(self.steps) as index:
            self.routine.poll()
            # A lane that has ended goes on from a harmless state, so as not to hold up the others.
            alive, resting = self._alive, [Form.flat(within(Interval(0.0), x), plan.count) for x in plan.known]
            self.states.write([x.where(alive, rest) for x, rest in zip(self.states.read(), resting, strict=True)])
            self._record(index + 1, self._step(Step.read(self.table, index, model)))
        self.ending[0] = self.reason.value

    def _errors(self, step: Step, states: Sequence[Form]) -> tuple[list[Interval], list[Interval]]:
        """Put the true solution's box at the end of the step; return the step's errors and second derivatives."""
        plan, model = self.plan, self.plan.model
        setting = self._setting(hull(step.start, step.end), step, step.implicit)
        start = [x.range for x in states]
        whole, end, failed = box_of_solution(
            self.routine, lambda box: setting.ranges(model.phases.rates, box), start, step.length, plan.known
        )
        self._end(failed, NO_BOX)
        self._check_domains(setting, whole)
        self.unknowns.write(end)
        accelerations = time_derivatives(model, model.phases.rates)
        seconds = setting.ranges(accelerations, whole)
        errors = [step.second * x for x in seconds]
        if plan.grid.scheme == "euler":
            return errors, seconds
        if plan.grid.scheme == "bdf2":
            # One box for both steps: two boxes could each be smooth, and meet at a kink.
            present, goes_on = [hull(step.start, step.end), *whole], less(0, step.memory.upper)
            time, *whole = (select(goes_on, hull(x, self.previous[i]), x) for i, x in enumerate(present))
            self.previous.write(present)
            setting = self._setting(time, step, step.implicit)
        thirds = setting.ranges(time_derivatives(model, accelerations), whole)
        for i, (second, third) in enumerate(zip(setting.ranges(accelerations, whole), thirds, strict=True)):
            errors[i] += overlap(step.third * third, step.rough * (second - second))[0]
        return errors, seconds

    def _step(self, step: Step) -> list[Interval]:
        plan, scheme, size, count = self.plan, self.plan.grid.scheme, self.plan.size, self.plan.count
        setting, before = self._setting(step.end, step, step.implicit), self.states.read()
        errors, seconds = self._errors(step, before) if plan.truncation else ([], [])
        extra: list[list[tuple[Interval | float, Form]]] = [[] for _ in range(size)]
        for terms, error in zip(extra, errors, strict=False):
            terms.append((1.0, Form.flat(error, count)))
        for terms, increment in zip(extra, self.increments.read() if scheme == "bdf2" else [], strict=False):
            terms.append((step.memory, increment))
        start = before
        if scheme == "trapezoid":
            explicit = self._setting(step.start, step, step.explicit)
            self._check_domains(explicit, [x.range for x in before])
            start = explicit.images([x + move for x, move in zip(plan.model.states, plan.moves, strict=True)], before)
        start = [setting.combined((1.0, x), *terms) if terms else x for x, terms in zip(start, extra, strict=True)]
        Intervals(self.context).write([step.implicit, step.end, step.clock, *self.box])
        plan.starts(self.context).write(start)
        plan.levels(self.context).write(step.levels)
        if not plan.truncation:
            self._end(box_of_iterate(self.context, self.unknowns, [x.range for x in start], plan.known, count), NO_BOX)
        found = contracted(self.context, self.unknowns, self.offsets, (size, size, count), square=True)
        self._end(found.empty, OUT_OF_RANGE)
        after = [
            Form(self.unknowns[i], found.centre[i] + found.remainders[i], tuple(found.slopes.read(count, i * count)))
            for i in range(size)
        ]
        self._check_domains(setting, [x.range for x in after])
        if scheme == "bdf2":
            self.increments.write(self._increments(setting, before, after, extra))
        self.states.write(after)
        return [*(x.range for x in after), *errors, *seconds]

    def _increments(
        self, setting: Setting, before: list[Form], after: list[Form], extra: list[list[tuple[Interval | float, Form]]]
    ) -> list[Form]:
        """The difference of two states doubles their width at each step, unless a stiff rate damps it. The sum
        of the step's terms does not, unless a stiff rate inflates it. So take the narrower."""
        increments = []
        for old, new, move, terms in zip(before, after, setting.images(self.plan.moves, after), extra, strict=True):
            summed, difference = setting.combined((1.0, move), *terms), setting.combined((1.0, new), (-1.0, old))
            better = summed.where(less(summed.base.width, difference.base.width), difference)
            increments.append(better._replace(range=overlap(summed.range, difference.range)[0]))
        return increments
