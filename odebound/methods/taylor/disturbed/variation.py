"""How far a solution with varying signals can stray from the polynomials of one step.

Write the error as e = Y (e(0) + the integrals of h c u) + r, with a straight line c for each source u. The bracket lies
in the old zonotope, with two more generators for each source: h c(0) / 2 and h c(1) / 2, times its radius. The rest r
is bounded as for an ordinary step, with that larger set in the place of the old errors.
"""

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import same
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, less, less_equal, maximum, minimum, select
from odebound.methods.taylor.disturbed.frame import DisturbedFrame, Layout
from odebound.methods.taylor.disturbed.sources import Sources, bulge
from odebound.methods.taylor.disturbed.zonotope import Zonotope
from odebound.methods.taylor.frame import Lane, Plan, Setting
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER
from odebound.methods.taylor.variation import Variation

_PASSES = 12  # to confirm the assumed bounds, beyond one for each state
_INFLATION = 1.1  # of an assumed bound that has failed
_LOSS = 0.01  # the part of what a step adds to the errors that may be due to its length


class DisturbedVariation(Variation):
    frame: DisturbedFrame

    def __init__(self, frame: DisturbedFrame):
        super().__init__(frame)
        self.zonotope = Zonotope(frame)
        self.sources, local = Sources(frame, self.zonotope, self.rounding), frame.routine.local
        # By state. Within the step, the old errors reach `old`, and what comes on top of them reaches `fresh`.
        self.old, self.fresh = local(self.count), local(self.count)
        self.mapped = local(self.count)  # the box of the old errors at the step's end
        self.bent = local(self.count)  # how far they stray from the straight line to there
        self.entered = local(self.count)  # bounds the integrals of the sources
        self.squared = local(self.count)  # the part of that which the products bring
        self.kinked = local(self.count)  # what the spread of a mean Jacobian brings, where it stands in for those
        self.missed = local(self.count)  # what the sources' straight lines leave out
        self.enlarged = local(self.count)  # the box of the bracket
        self.truncated = local(self.count)  # the part of the defect that is due to cutting off powers of time
        self.at_centre, self.length = local(frame.plan(Plan.ENTRIES)), local(1)
        self.directions = local(self.sources.total * self.count)

    def reach(self, state: Index) -> Scalar:
        return self.sources.moved[state]

    def turn(self, step: Scalar) -> Scalar:
        """From what is lost to the step's length: by straight lines for the sources, and by one range for a product."""

        def relative(values: Vectors) -> Scalar:
            return self.routine.total(self.count, 0, lambda row: values[row] / self.reach(row))

        def slack(row: Index) -> Scalar:
            growth = 1 - minimum(self.frame.box[row], self.mapped[row]) / self.reach(row)
            return (self.squared[row] + self.kinked[row]) / self.reach(row) * growth

        whole = relative(self.entered) + relative(self.kinked) + EPSILON
        loss = (relative(self.missed) + self.routine.total(self.count, 0, slack)) / whole
        return self.frame.setting(Setting.TURN) * np.sqrt(loss / _LOSS)

    def enclose(self, step: Scalar) -> None:
        frame, routine, sources, count = self.frame, self.routine, self.sources, self.count
        self.length[0] = step
        sources.load(self.spread)
        self._on_centre_line()
        self.expand_fundamental(step)
        self.zonotope.map(self.final, self.mapped)
        sources.correlate()
        self._sizes()
        sources.aim(0, sources.signals, self.fundamental, self.final)
        with routine.count(count) as row:
            self.old[row] = maximum(frame.box[row], self.mapped[row] * (1 + self.zonotope.rounding))
            self.truncated[row], self.assumed[row] = self.from_time[row], 2 * self.defect[row]
            self.entered[row] = step * routine.total(
                sources.signals, 0, lambda k: abs(sources.first[k * count + row]) * sources.moved[frame.factors(k)[0]]
            )
        with routine.count(count) as row:
            self.fresh[row] = 2 * (
                self.zonotope.product(self.product, self.entered, row) + self.bent[row] + self.assumed[row]
            )
        self._widen()
        frame.run_slopes(frame.layout(Layout.CURVATURES), frame.orders)
        sources.judge_smoothness()
        sources.aim(sources.signals, sources.total, self.fundamental, self.final)
        with routine.count(count) as row:
            self.fresh[row] = 0.55 * self.fresh[row]
        self._confirm(step)
        with routine.count(count) as row:
            self.added[row] = self.added[row] + self.tails[row] * self.rounding

    def _on_centre_line(self) -> None:
        """Expand the first derivatives, and keep their remainders without any range."""
        frame, routine, sources, jacobian = self.frame, self.routine, self.sources, self.frame.jacobian
        sections = frame.layout(Layout.INPUTS), frame.plan(Plan.JACOBIAN)
        with routine.count(self.count) as row:
            frame.series(jacobian, row)[REMAINDER] = 0.0
        with routine.count(frame.symbols) as symbol:
            jacobian.steady(symbol + 1)[REMAINDER] = 0.0
        for section in sections:
            frame.propagate(jacobian, section, moving=False)
            frame.run_slopes(section, frame.orders)
        with routine.count(self._entries()[0]) as entry:
            self.at_centre[entry] = self._entry(entry)[2][REMAINDER]
        with routine.count(sources.signals) as source, frame.derivatives(source) as (entry, _, model):
            sources.at_centre[entry] = model[REMAINDER]
        with routine.count(frame.symbols) as symbol:
            jacobian.steady(symbol + 1)[REMAINDER] = (
                sources.apart[self.count + symbol] + sources.moved[self.count + symbol]
            )
        for section in sections:
            frame.propagate(jacobian, section, moving=False)

    def _sizes(self) -> None:
        """A bound of |Y| in `product`, and `bent`."""
        routine, count, orders = self.routine, self.count, self.frame.orders
        with routine.count(self.square) as index:
            self.product[index] = routine.total(orders + 1, 0, lambda k: abs(self.fundamental[k * self.square + index]))
        with routine.count(count) as row:

            def of_power(order: Index) -> Scalar:
                entries = self.fundamental.after(order * self.square + row * count)
                return bulge(order) * routine.total(
                    count, 0, lambda column: abs(entries[column]) * self.frame.box[column]
                )

            self.bent[row] = routine.total(orders + 1, 2, of_power)

    def _widen(self) -> None:
        """The Jacobian's inputs hold all that is assumed."""
        frame, moved = self.frame, self.sources.moved
        with self.routine.count(self.count) as row:
            moved[row] = (self.old[row] + self.fresh[row]) * (1 + self.rounding) + frame.jacobian.tiny
            frame.series(frame.jacobian, row)[REMAINDER] = (self.spread[row] + moved[row]) * (1 + self.rounding)

    def _confirm(self, step: Scalar) -> None:
        """Raise the assumed bounds, of r and of all that is fresh, until they give strictly smaller ones."""
        frame, routine, count = self.frame, self.routine, self.count
        frame[Lane.SLOW] = 0.0
        with routine.count(count.at_most(24) + _PASSES):
            self._widen()
            for section in (frame.layout(Layout.CURVATURES), frame.layout(Layout.INPUTS), frame.plan(Plan.JACOBIAN)):
                frame.propagate(frame.jacobian, section)
            self._drive(step)
            self.measure_tails(self.enlarged)
            self._force(step)
            self._grow(step)
            frame[Lane.VALID], self.sums[0] = 1.0, 0.0
            with routine.count(count) as row:
                rest = (self.added[row] + self.forcing[row]) * (1 + self.rounding) + frame.jacobian.tiny
                self.added[row] = rest
                whole = self.zonotope.product(self.product, self.entered, row) + self.bent[row] + rest
                whole = (whole + self.tails[row] * self.rounding) * (1 + self.rounding)
                for assumed, found, inflation in ((self.assumed, rest, 1.5), (self.fresh, whole, _INFLATION)):
                    holds = less(found, assumed[row])
                    frame[Lane.VALID] = select(holds, frame[Lane.VALID], 0.0)
                    assumed[row] = select(holds, assumed[row], inflation * found)
                self.sums[0] = self.sums[0] + whole
            routine.go_on_while_any(both(less(frame[Lane.VALID], 1), less(self.sums[0], np.inf)))

    def _drive(self, step: Scalar) -> None:
        """What the sources put into the generators, and into r."""
        frame, routine, sources, count = self.frame, self.routine, self.sources, self.count
        sources.bound(self.fresh)
        with routine.count(count) as row:
            self.entered[row] = self.missed[row] = self.squared[row] = self.kinked[row] = self.added[row] = 0.0
            self.from_time[row] = self.truncated[row]
        with routine.count(sources.total) as source:
            size, product = (
                step * (abs(sources.centres[source]) + sources.radii[source]),
                less_equal(sources.signals.as_scalar(), source.as_scalar()),
            )
            with routine.count(count) as row:
                place = source * count + row
                entered = 0.5 * size * (abs(sources.first[place]) + abs(sources.last[place]))
                self.entered[row], self.missed[row] = (
                    self.entered[row] + entered,
                    self.missed[row] + size * sources.misses[place],
                )
                self.squared[row] = self.squared[row] + select(product, entered, 0.0)
            with frame.derivatives(source) as (entry, row, model):
                on_line = select(
                    product, model[REMAINDER], sources.at_centre[entry.at_most(frame.given["lists"][sources.signals])]
                )
                remainder = select(less(0, sources.smooth[row]), on_line, select(product, 0.0, model[REMAINDER]))
                self.added[row] = self.added[row] + step * remainder * sources.sizes[source]
        with routine.count(count) as row:
            many = 1 + self.zonotope.rounding
            self.entered[row], self.added[row] = self.entered[row] * many, (self.added[row] + self.missed[row]) * many
            self.enlarged[row] = (frame.box[row] + self.entered[row]) * (1 + self.rounding)

    def _grow(self, step: Scalar) -> None:
        """What the Jacobian's remainders make of the whole error, and its polynomials of r."""
        with self.routine.count(self._entries()[0]) as entry:
            row, column, slope = self._entry(entry)
            smooth = less(0, self.sources.smooth[row])
            remainder = select(smooth, self.at_centre[entry], slope[REMAINDER])
            self.kinked[row] = self.kinked[row] + select(smooth, 0.0, step * remainder * self.reach(column))
            size, leading = slope[NORM], slope.row()[0]
            signed = maximum((1 + self.rounding) * size - abs(leading) + leading, 0.0)
            size = select(same((row - column).as_scalar(), 0.0), signed, size)
            self.added[row] = self.added[row] + step * (
                remainder * self.reach(column) + 0.5 * size * self.assumed[column]
            )
            self.from_time[row] = self.from_time[row] + step * minimum(slope[FROM_TIME], remainder) * self.reach(column)

    def start(self, radii: Vectors) -> None:
        self.zonotope.used.value = 0
        self._close_block(True, radii)

    def _close_block(self, accepted: Condition, radii: Vectors) -> None:
        """Append a block that holds only a box."""
        with self.routine.count(self.sources.total * self.count) as index:
            self.directions[index] = 0.0
        self.zonotope.accept(accepted)
        self.zonotope.append(self.directions, radii, accepted)

    def jump(self, accepted: Condition) -> None:
        self.zonotope.map(self.final, self.mapped)
        with self.routine.count(self.count) as row:
            self.added[row] = (self.added[row] + self.rounding * self.box[row]) * (1 + self.rounding)
        self._close_block(accepted, self.added)

    def advance(self, accepted: Condition) -> None:
        """The generator from the step's start is nearly parallel to that from the last step's end, and joins it."""
        frame, routine, sources, zonotope, count = self.frame, self.routine, self.sources, self.zonotope, self.count
        zonotope.accept(accepted)
        half, shift, early = 0.5 * self.length[0], self.mapped, self.bent
        with routine.count(count) as row:
            shift[row] = 0.0
        with routine.count(sources.total) as source:
            with routine.count(count) as row:
                first, last = (
                    zonotope.product(self.final, x.after(source * count), row) for x in (sources.first, sources.last)
                )
                radius = half * sources.radii[source]
                early[row], self.directions[source * count + row] = radius * first, radius * last
                shift[row] = shift[row] + half * sources.centres[source] * (first + last)
            latest = zonotope.generator(zonotope.used.value - 1, source)
            zonotope.merge(latest, latest, early, accepted)
        with routine.count(count) as row:
            constant = frame.state[row * frame.size] + shift[row]
            frame.state[row * frame.size] = select(accepted, constant, frame.state[row * frame.size])
            rounding = EPSILON * abs(constant) + zonotope.rounding * self.tails[row]
            self.added[row] = (self.added[row] + rounding) * (1 + self.rounding)
        zonotope.append(self.directions, self.added, accepted)
