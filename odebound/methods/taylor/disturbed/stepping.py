"""The integrator for a model with signals. It bounds each output in that output's own direction."""

from functools import cache

from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Scalar, less, maximum, select
from odebound.methods.taylor.disturbed.frame import FURTHER, DisturbedFrame, Layout
from odebound.methods.taylor.disturbed.variation import DisturbedVariation
from odebound.methods.taylor.frame import PARAMETERS, Plan
from odebound.methods.taylor.memory import Memory
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, Arithmetic
from odebound.methods.taylor.stepping import Stepper, Variant


@cache
def integrator(threads: int | None) -> Entry:
    """Takes `PARAMETERS`, and then the `FURTHER` ones."""
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("integrate", *PARAMETERS.values(), *FURTHER.values()) as routine:
        frame = DisturbedFrame(routine, arithmetic, lowest)
        stepper = _DisturbedStepper(frame, Variant.JUMPING, DisturbedVariation(frame))
        frame.sharpen = stepper.sharpen
        stepper.integrate()
    return program.compiled_entry("integrate", threads)


class _DisturbedStepper(Stepper):
    frame: DisturbedFrame
    variation: DisturbedVariation

    def integrate(self) -> None:
        self._outputs = self.main.integers[self.frame.plan(Plan.OBSERVE)]
        self._linear = self.routine.local(self._outputs)
        with self.routine.count(self._outputs) as index:
            self._linear[index] = 0.0
        super().integrate()

    def arrive(self, point: Index) -> None:
        """The first-order effect of the signals is no error: the outputs are estimated to reach that far."""
        super().arrive(point)
        row, section = self.given["schedule"][2 * point + 1], self.frame.plan(Plan.OBSERVE)
        with self.routine.when(row.above(-1)), self.routine.count(self._outputs) as index:
            inner = self.given["ranges"].after(4 * (row * self._outputs + index) + 2)
            further = self.main.output(section, index)[REMAINDER] + self._linear[index]
            further = select(less(0, self._linear[index]), further, 0.0)
            inner.write([inner[0] - further, inner[1] + further])

    def steady_sections(self) -> list[tuple[Memory, list[Index]]]:
        own = (Layout.INPUTS, Layout.CURVATURES, Layout.OUTPUTS, Layout.RESIDUALS)
        main, (jacobian, sections) = super().steady_sections()
        return [main, (jacobian, [*sections, *map(self.frame.layout, own)])]

    def sharpen(self, plan: Plan) -> None:
        """An expression differs from its value on the polynomials by a mean gradient times the error."""
        frame, routine, main, stepping = self.frame, self.routine, self.main, plan is Plan.WATCH
        section, lists = frame.plan(plan), frame.given["lists"]
        first = frame.layout(Layout.SOURCES) + (main.integers[frame.plan(Plan.OBSERVE)] if stepping else 0)
        count = main.integers[section]
        with routine.when(lists[first].below(lists[first + count])):
            if not stepping:
                self.variation.load_lines()
            frame.run_slopes(
                frame.layout(Layout.RESIDUALS if stepping else Layout.OUTPUTS), frame.orders if stepping else 1
            )
            remainders, direction = routine.local(count), routine.local(frame.count)
            with routine.count(count) as index:
                remainders[index] = main.output(section, index)[REMAINDER]
            with routine.count(frame.count) as state:
                frame.series(main, state)[REMAINDER] = frame.series(main, state)[FROM_TIME]
            frame.propagate(main, section)
            with routine.count(count) as index, routine.when(lists[first + index].below(lists[first + index + 1])):
                found, linear = self._along(first + index, direction, stepping)
                if not stepping:
                    self._linear[index] = linear
                found = (found + main.output(section, index)[REMAINDER]) * (
                    1 + self.variation.zonotope.rounding + self.variation.rounding
                )
                remainders[index] = select(less(found, remainders[index]), found, remainders[index])
            with routine.count(count) as index:
                main.output(section, index)[REMAINDER] = remainders[index]

    def _along(self, which: Index, direction: Vectors, stepping: bool) -> tuple[Scalar, Scalar]:
        """A bound of a gradient times the error, now or on the whole step; and what the signals alone make of it."""
        frame, routine, variation, sums = self.frame, self.routine, self.variation, self.routine.local(4)
        lists, listed, zonotope = frame.given["lists"], frame.given["derivatives"], self.variation.zonotope

        def size(vector: Vectors) -> Scalar:
            def term(entry: Index) -> Scalar:
                return direction[listed[3 * entry]] * vector[listed[3 * entry]]

            return abs(routine.total(lists[which + 1], lists[which], term))

        sums.write([0.0] * 4)
        with frame.derivatives(which) as (_, state, slope):
            direction[state] = centre = slope.row()[0]
            beside = slope[NORM] - abs(centre) + slope[REMAINDER] + variation.rounding * slope[NORM]
            reach, fresh = (variation.reach(state), variation.fresh[state]) if stepping else (frame.box[state], 0.0)
            sums[2] = sums[2] + beside * reach + abs(centre) * fresh
        with zonotope.each() as vectors:
            for end, vector in enumerate(vectors[: 1 + stepping]):
                sums[end] = sums[end] + size(vector)
        if not stepping:
            with routine.count(zonotope.used.value) as block, routine.count(frame.layout(Layout.SIGNALS)) as source:
                sums[3] = sums[3] + size(zonotope.generator(block, source))
        return maximum(sums[0], sums[1]) + sums[2], sums[3]
