"""The steps of a DAE, and Newton's path to its unknowns at the start and after a jump.

On that path the time and the states stand still, and the equations' level falls from their first residuals to zero. So
a stretch of it is a step like any other.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, fill
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Indices
from odebound.graph.scalar import Condition, Scalar, both, less, maximum, minimum, negation, select
from odebound.methods.taylor.algebraic.errors import AlgebraicVariation
from odebound.methods.taylor.algebraic.frame import FURTHER, AlgebraicFrame, Layout
from odebound.methods.taylor.frame import PARAMETERS, Lane, Plan, Scale, Setting
from odebound.methods.taylor.memory import Memory
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, Arithmetic
from odebound.methods.taylor.stepping import Stepper, Variant

_MOST_STRETCHES, _SHORTEST = 400, 1e-9  # of a path, and as a part of it
_POLISHES, _POLISHED = 4, 1e-6  # steps at the end of a path, until one moves each unknown by less than this part of it


@cache
def integrator(threads: int | None) -> Entry:
    """Takes `PARAMETERS`, and then the `FURTHER` ones."""
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("integrate", *PARAMETERS.values(), *FURTHER.values()) as routine:
        frame = AlgebraicFrame(routine, arithmetic, lowest)
        AlgebraicStepper(frame, Variant.JUMPING, AlgebraicVariation(frame)).integrate()
    return program.compiled_entry("integrate", threads)


class AlgebraicStepper(Stepper):
    frame: AlgebraicFrame
    variation: AlgebraicVariation

    def integrate(self) -> None:
        frame, routine, variation = self.frame, self.routine, self.variation
        self._residuals = routine.local(frame.unknowns * (frame.size + 1))  # each polynomial, and then its error
        with routine.count(frame.unknowns) as row:
            self.main.clear(polynomial := variation.polynomials.after(row * frame.size))
            polynomial[0], variation.radii[row] = self.given["starts"][3 * row], 0.0
            with routine.count(frame.orders) as order:
                self.main.clear(frame.further(self.main, row).row(order))
        self._earlier = routine.local(frame.size)  # the curvature before a path
        super().integrate()
        with routine.count(frame.unknowns) as row:
            self.observer.finish_one(
                frame.count + row, variation.polynomials.after(row * frame.size), variation.radii[row]
            )

    def steady_sections(self) -> list[tuple[Memory, list[Index]]]:
        sections = [self.frame.layout(entry) for entry in (Layout.SLOPES, Layout.DIRECTIONS)]
        return [*super().steady_sections(), (self.frame.linear, sections)]

    def load_states(self, time: Scalar, step: Scalar) -> None:
        super().load_states(time, step)
        frame, routine, main, variation = self.frame, self.routine, self.main, self.variation
        with routine.count(frame.unknowns) as row:
            model, line = frame.unknown(main, row), frame.unknown(frame.jacobian, row)
            with routine.count(frame.size) as monomial:
                model.row()[monomial] = variation.polynomials[row * frame.size + monomial]
            line.row()[0] = model.row()[0]
            for memory, each in ((main, model), (frame.jacobian, line)):
                frame.measure(memory, each, 1)
                each[FROM_TIME] = 0.0
            model[REMAINDER] = variation.radii[row]
            line[REMAINDER] = (main.spread(model.row()) + variation.radii[row]) * (1 + main.rounding)

    def expand_rates(self, part: Index, order: Index) -> None:
        self.variation.expansion.solve(part, order)

    def error(self, step: Scalar, least_share: Scalar) -> Scalar:
        """An error of the unknowns does not add up over the steps, so each step may make all of it."""
        frame, variation = self.frame, self.variation
        super().error(step, least_share)
        with self.routine.count(frame.unknowns) as row:
            own = variation.missed_in_time[row]
            others = maximum(variation.missed[row] - 2 * own, 0.0) + variation.radii[row]
            wanted = frame.setting(Setting.TOLERANCE) * self._size(row) + frame.setting(Setting.SHARE) * others
            frame[Lane.ERROR] = maximum(frame[Lane.ERROR], own / wanted)
        return frame[Lane.ERROR]

    def _size(self, row: Index) -> Scalar:
        return self.frame.scale(self.frame.count + row, Scale.FLOOR) + self.frame.unknown(self.main, row)[NORM]

    def advance(self, accepted: Condition, abrupt: Condition, step: Scalar) -> None:
        super().advance(accepted, abrupt, step)
        self.variation.advance_unknowns(accepted)

    def jumps(self, point: Index, time: Scalar, arrived: Callable[[], Condition]) -> None:
        frame, routine, given, stages = self.frame, self.routine, self.given, self.frame.plan(Plan.JUMPS) + 1
        with routine.count(stages) as stage:
            with routine.when(stage.above(0)):
                self.jump_if_due(point, stage - 1, time, arrived)
            row = given["stages"][point * stages + stage]
            with routine.when(row.above(-1)), routine.when_any(arrived()):
                self._take_residuals(time, given["changed"].after(row * frame.unknowns))
                self._follow_path(time, arrived())
            with routine.when((point + stage).equals(0)):
                self._check_limits()

    def _check_limits(self) -> None:
        """A regular branch that meets the root in the ranges at the centre of a box is that root on all of it."""
        frame, variation = self.frame, self.variation
        with self.routine.count(frame.unknowns) as row:
            centre, starts = variation.polynomials[row * frame.size], self.given["starts"]
            room = minimum(centre - starts[3 * row + 1], starts[3 * row + 2] - centre)
            frame[Lane.ALIVE] = select(less(variation.radii[row], room), frame[Lane.ALIVE], -1.0)

    def _take_residuals(self, time: Scalar, changed: Indices) -> None:
        """At the old unknowns. An equation that has not jumped still holds exactly."""
        frame, routine, main = self.frame, self.routine, self.main
        self._set_levels(0.0, 0.0)
        self.load_states(time, 0.0)
        self.observer.hold_solution()
        frame.run(main, Plan.RATE, 1)
        with routine.count(frame.unknowns) as row:
            model, kept = frame.residual(row), self._residuals.after(row * (frame.size + 1))
            jumped = less(0, changed[row].as_scalar())
            with routine.count(frame.size) as monomial:
                kept[monomial] = select(jumped, model.row()[monomial], 0.0)
            kept[frame.size] = select(jumped, model[REMAINDER] * (1 + 4 * EPSILON) + 4 * EPSILON * model[NORM], 0.0)

    def _set_levels(self, first: Scalar, last: Scalar) -> None:
        """Over a step, the levels go between these parts of the first residuals."""
        frame, routine, main = self.frame, self.routine, self.main
        with routine.count(frame.unknowns) as row:
            level, kept = frame.further(main, row), self._residuals.after(row * (frame.size + 1))
            with routine.count(frame.size) as monomial:
                for order, factor in enumerate((first, last - first)):
                    level.row(order)[monomial] = select(less(0, first), factor * kept[monomial], 0.0)
            frame.measure(main, level, 2)
            level[REMAINDER], level[FROM_TIME] = select(less(0, first), first * kept[frame.size] + main.tiny, 0.0), 0.0

    def _follow_path(self, time: Scalar, lanes: Condition) -> None:
        """The level falls from one to zero. Under zero it counts the steps that polish the root."""
        frame, routine, variation = self.frame, self.routine, self.variation
        level, stretch, moved = Cell(routine, select(lanes, 1.0, -np.inf)), Cell(routine, 1.0), Cell(routine)
        fill(routine, self._earlier, frame.size, frame.curvature.__getitem__)
        with routine.count(_MOST_STRETCHES):
            active = both(less(-_POLISHES, level.value), less(_SHORTEST, stretch.value))
            routine.go_on_while_any(active)
            routine.poll()
            on_path, last = less(0, level.value), maximum(level.value - stretch.value, 0.0)
            routine.emit(last)
            self._set_levels(level.value, last)
            self.mark_idle(negation(active))
            self.load_states(time, 0.0)
            self.expand(0.0)
            variation.enclose(0.0)
            accepted = both(both(active, less(0, frame[Lane.VALID])), less(routine.expiry().as_scalar(), 1))
            routine.emit(accepted)
            moved.value = 0.0
            with routine.count(frame.unknowns) as row:
                moved.change(less(_POLISHED * self._size(row), variation.shift[row]), 1.0)
            variation.advance_unknowns(accepted)
            polished = select(both(accepted, moved.true), level.value - 1, -np.inf)
            level.value = select(on_path, select(accepted, last, level.value), polished)
            stretch.change(both(active, on_path), stretch.value * select(accepted, 1.5, 0.4))
        self.mark_idle(False)
        self._set_levels(0.0, 0.0)
        failed = less(0, level.value)
        frame[Lane.ALIVE] = select(failed, -1.0, frame[Lane.ALIVE])
        # A box that fails here is split for what the path has met, and not for the steps that it passed before.
        fill(routine, frame.curvature, frame.size, lambda k: frame.curvature[k] - select(failed, self._earlier[k], 0.0))
