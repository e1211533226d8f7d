"""How far a solution can stray from the polynomials of one step.

With time scaled to [0, 1], the difference e obeys e' = h A e + d, where d is the polynomials' defect and A is a mean
Jacobian between the two. Let Y(t) be a polynomial near the fundamental matrix at the centre of the box. Then
r = e - Y e(0) starts at zero and obeys r' = h A r + (h A Y - Y') e(0) + d. If the forcing integrates to at most t w,
M bounds A with its diagonal signed, and w + h M R / 2 <= R, then |r(t)| <= t R. So e(1) lies in Y(1) e(0) + [-R, R].

The set of e is kept both as a box and as an ellipsoid, which Y(1) maps without wrapping (Houska, Villanueva and
Chachuat, 2015).
"""

from functools import partial

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import same
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, less, less_equal, maximum, negation, select
from odebound.methods.taylor.frame import Frame, Lane, Plan, Scale
from odebound.methods.taylor.memory import Model
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER
from odebound.methods.taylor.tape import TINY

_EXTRA_PASSES = 8  # beyond one for each state, along which a bound may spread
_INFLATION = 1.25  # of an assumed bound that failed, so that the next one holds


class Variation:
    def __init__(self, frame: Frame):
        self.frame, self.routine, self.count = frame, frame.routine, frame.count
        self.square, local = frame.count * frame.count, frame.routine.local
        matrices, vectors = local(self.square * (frame.orders + 3)), local(frame.count * (frame.orders + 11))
        self.product, self.final, self.fundamental = (matrices.after(self.square * k) for k in range(3))
        names = (vectors.after(frame.count * k) for k in range(11))
        # By state. `defect` and `from_time` are filled in by the step, and `spread` bounds it about its centre line.
        self.defect, self.from_time, self.spread, self.forcing, self.added, self.assumed = (
            next(names) for _ in range(6)
        )
        self.mean, self.box, self.sums, self.diagonal, self.tails = names
        self.rounding = (frame.count * 2 + frame.orders * 2 + 16).as_scalar() * EPSILON + frame.jacobian.rounding

    def _entries(self) -> tuple[Index, Index]:
        return self.frame.plan(Plan.ENTRIES), self.frame.plan(Plan.JACOBIAN)

    def _entry(self, entry: Index) -> tuple[Index, Index, Model]:
        pattern = self.frame.given["pattern"]
        return pattern[2 * entry], pattern[2 * entry + 1], self.frame.jacobian.output(self._entries()[1], entry)

    def reach(self, state: Index) -> Scalar:
        """A bound of |e| throughout the step."""
        return (self.tails[state] + self.added[state]) * (1 + self.rounding)

    def turn(self, step: Scalar) -> Scalar:
        """How much the flow changes R within the step, as a part of R."""
        swing = partial(self.frame.scale, which=Scale.SWING)

        def change(entry: Index) -> Scalar:
            row, column, slope = self._entry(entry)
            return slope[NORM] * self.added[column] / swing(row)

        size = self.routine.total(self.count, 0, lambda row: self.added[row] / swing(row))
        return step * self.routine.total(self._entries()[0], 0, change) / size

    def enclose(self, step: Scalar) -> None:
        """Find R, as `added`, and the next box. Where that fails, the lane is marked as not valid."""
        frame, routine, jacobian = self.frame, self.routine, self.frame.jacobian
        part = jacobian.part(frame.plan(Plan.JACOBIAN), True)
        with routine.count(frame.orders) as order:
            routine.call(frame.arithmetic.expand, *jacobian.arguments, part, order)
        routine.call(frame.arithmetic.truncate, *jacobian.arguments, part, frame.orders)
        self.expand_fundamental(step)
        self.measure_tails(frame.box)
        self._force(step)
        self._close(step)
        with routine.count(self.count) as row:
            final = self.final.after(row * self.count)
            self.added[row] = self.added[row] + self.rounding * self.tails[row]
            moved = routine.total(self.count, 0, lambda column: abs(final[column]) * frame.box[column])
            self.box[row] = moved * (1 + self.rounding)

    def expand_fundamental(self, step: Scalar) -> None:
        """Y's coefficients, and Y(1)."""
        frame, routine, count, fundamental = self.frame, self.routine, self.count, self.fundamental
        with routine.count(self.square * (frame.orders + 1)) as index:
            fundamental[index] = 0.0
        with routine.count(count) as row:
            fundamental[row * (count + 1)] = 1.0
        with routine.count(frame.orders) as order:
            factor = step / (order + 1).as_scalar()
            routine.emit(factor)
            with routine.count(self._entries()[0]) as entry:
                row, column, slope = self._entry(entry)
                target, series = fundamental.after((order + 1) * self.square + row * count), slope.row()
                with routine.count(order + 1) as power:
                    weight = factor * series[power]
                    source = fundamental.after((order - power) * self.square + column * count)
                    routine.emit(weight)
                    with routine.when_any(negation(less_equal(abs(weight), 0))), routine.count(count) as index:
                        target[index] = target[index] + weight * source[index]
        with routine.count(self.square) as index:
            self.final[index] = routine.total(frame.orders + 1, 0, lambda k: fundamental[k * self.square + index])

    def measure_tails(self, box: Vectors) -> None:
        """For each power of time, the bound of |Y| box over it and all higher ones."""
        frame, routine, count, fundamental = self.frame, self.routine, self.count, self.fundamental
        with routine.count(count) as row:
            self.sums[row] = self.mean[row] = 0.0
            with routine.count(frame.orders + 1) as above:
                order = frame.orders - above
                entries = fundamental.after(order * self.square + row * count)
                size = routine.total(count, 0, lambda column: abs(entries[column]) * box[column])
                self.tails[order * count + row] = self.sums[row] = self.sums[row] + size
                self.mean[row] = self.mean[row] + size / (order + 1).as_scalar()

    def _force(self, step: Scalar) -> None:
        """The forcing that does not depend on R: the defect, and what Y misses of the Jacobian's polynomial."""
        frame, routine, count = self.frame, self.routine, self.count
        with routine.count(count) as row:
            self.forcing[row] = self.defect[row]
        with routine.count(self._entries()[0]) as entry:
            row, column, slope = self._entry(entry)
            dropped = routine.total(
                frame.orders, 0, lambda k: abs(slope.row()[k]) * self.tails[(frame.orders - k) * count + column]
            )
            dropped = step * dropped / (frame.orders + 1).as_scalar()
            rounded = (count * frame.orders).as_scalar() * EPSILON + self.rounding
            self.forcing[row] = self.forcing[row] + dropped + rounded * step * slope[NORM] * self.tails[column]
            self.from_time[row] = self.from_time[row] + dropped

    def bound_slopes(self, step: Scalar) -> None:
        """The Jacobian's remainders, for the assumed R. Any further forcing goes into `added`."""
        frame, jacobian = self.frame, self.frame.jacobian
        part = jacobian.part(frame.plan(Plan.JACOBIAN), True)
        self.routine.call(frame.arithmetic.propagate, *jacobian.arguments, part)

    def _close(self, step: Scalar) -> None:
        """Raise an assumed R until it is confirmed. The Jacobian's remainders depend on it."""
        frame, routine, count, jacobian = self.frame, self.routine, self.count, self.frame.jacobian
        with routine.count(count) as row:
            self.assumed[row] = 2 * self.forcing[row]
        frame[Lane.SLOW] = 0.0
        with routine.count(count.at_most(24) + _EXTRA_PASSES):
            with routine.count(count) as row:
                around = self.spread[row] + self.tails[row] + self.assumed[row]
                frame.series(jacobian, row)[REMAINDER] = around * (1 + self.rounding)
                self.added[row] = self.forcing[row]
            self.bound_slopes(step)
            with routine.count(self._entries()[0]) as entry:
                row, column, slope = self._entry(entry)
                size, leading = slope[NORM] + slope[REMAINDER], slope.row()[0]
                signed = maximum(size * (1 + self.rounding) - abs(leading) + leading, 0.0)
                size = select(same((row - column).as_scalar(), 0.0), signed, size)
                growth = slope[REMAINDER] * self.mean[column] + 0.5 * size * self.assumed[column]
                self.added[row] = self.added[row] + step * growth
            self.sums[0] = 0.0
            frame[Lane.VALID] = 1.0
            with routine.count(count) as row:
                found = self.added[row] = self.added[row] * (1 + self.rounding) + jacobian.tiny
                holds = less(found, self.assumed[row])
                self.assumed[row] = select(holds, self.assumed[row], _INFLATION * found)
                frame[Lane.VALID] = select(holds, frame[Lane.VALID], 0.0)
                self.sums[0] = self.sums[0] + found
            again = both(less(frame[Lane.VALID], 1), less(self.sums[0], np.inf))
            frame[Lane.SLOW] = frame[Lane.SLOW] + select(again, 1.0, 0.0)
            routine.go_on_while_any(again)
        with routine.count(self._entries()[0]) as entry:
            row, column, slope = self._entry(entry)
            self.from_time[row] = self.from_time[row] + step * slope[FROM_TIME] * self.mean[column]

    def start(self, radii: Vectors) -> None:
        """The set of e at the initial time: a box."""
        frame, routine, count = self.frame, self.routine, self.count
        with routine.count(self.square) as index:
            self.product[index] = frame.ellipsoid[index] = 0.0
        with routine.count(count) as row:
            self.box[row], self.added[row] = 0.0, radii[row]
        self.add_box(True)

    def load_lines(self) -> None:
        """Let the Jacobian's inputs hold the solution at one instant, for which the states are loaded."""
        frame, main, jacobian = self.frame, self.frame.main, self.frame.jacobian
        frame.measure(jacobian, frame.clock(jacobian), 1)
        with self.routine.count(self.count) as state:
            model, line = frame.series(main, state), frame.series(jacobian, state)
            line.row()[0], line[FROM_TIME] = model.row()[0], 0.0
            frame.measure(jacobian, line, 1)
            line[REMAINDER] = (main.spread(model.row()) + frame.box[state]) * (1 + main.rounding)

    def jump(self, accepted: Condition) -> None:
        """As `advance`, with the matrix of a jump."""
        self.advance(accepted)

    def advance(self, accepted: Condition) -> None:
        """Map the ellipsoid {Q^(1/2) u : |u| <= 1} by Y(1), and add the box R to both sets."""
        frame, routine, count, final, product = self.frame, self.routine, self.count, self.final, self.product
        half = self.fundamental
        with routine.count(count) as row, routine.count(count) as column:
            left, right = final.after(row * count), frame.ellipsoid.after(column * count)
            half[row * count + column] = routine.total(count, 0, lambda k: left[k] * right[k])
        with routine.count(count) as row:
            self.diagonal[row] = np.sqrt(frame.ellipsoid[row * (count + 1)])
        with routine.count(count) as row:
            left = half.after(row * count)
            with routine.count(row + 1) as column:
                right = final.after(column * count)
                entry = routine.total(count, 0, lambda k: left[k] * right[k])
                product[row * count + column] = product[column * count + row] = entry
            # Rounding errs by less than c v v^T entry by entry, and that lies under n c diag(v^2).
            right = final.after(row * count)
            v = routine.total(count, 0, lambda k: abs(right[k]) * self.diagonal[k])
            product[row * (count + 1)] = product[row * (count + 1)] + 2 * count.as_scalar() * self.rounding * v * v
        self.add_box(accepted)

    def unit(self, row: Index) -> Scalar:
        """That a state's error is measured in, to compare it with the others. Any positive one is valid."""
        return self.frame.scale(row, Scale.SWING)

    def curvature_scale(self, row: Index) -> Scalar:
        """What a state's coefficients count for in the choice of a variable to split."""
        return 1 / self.frame.scale(row, Scale.SWING)

    def add_box(self, accepted: Condition) -> None:
        """A sum of ellipsoids Q_i lies in that of sum(Q_i / s_i) * sum(s_i); these s_i give the least trace."""
        frame, routine, count, product, peak = self.frame, self.routine, self.count, self.product, self.unit
        own = np.sqrt(routine.total(count, 0, lambda row: product[row * (count + 1)] / peak(row) / peak(row))) + TINY
        total = (own + routine.total(count, 0, lambda row: self.added[row] / peak(row))) * (1 + self.rounding)
        factor = total / own
        routine.emit(factor)
        with routine.count(self.square) as index:
            frame.ellipsoid[index] = select(accepted, factor * product[index], frame.ellipsoid[index])
        with routine.count(count) as row:
            place = row * (count + 1)
            entry = frame.ellipsoid[place] * (1 + count.as_scalar() * self.rounding)
            entry = (entry + self.added[row] * (peak(row) * total)) * (1 + self.rounding) + TINY * TINY
            frame.ellipsoid[place] = select(accepted, entry, frame.ellipsoid[place])
            boxed, rounded = self.box[row] + self.added[row], np.sqrt(entry)
            least = select(less(rounded, boxed), rounded, boxed) * (1 + 2 * EPSILON)
            frame.box[row] = select(accepted, least, frame.box[row])
