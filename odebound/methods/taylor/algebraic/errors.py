"""How far a DAE's solution can stray from the polynomials of one step.

Let the states err by e, and the unknowns by K e + r. With the equations' defect d, and mean Jacobians between the
polynomials and the solution, g_y r = -d - (g_x + g_y K) e. So if M bounds |I - C g_y| and b bounds |C| times that right
side, then any positive vector that exceeds b + M times itself bounds |r|, and proves that g_y is regular. The states
obey e' = h (f_x + f_y K) e + h f_y r + their own defect, which `Variation` bounds.

The Jacobians are bounded on all that an assumed `reach` of the unknowns allows. It must hold the old enclosure, and
come out strictly smaller. The solution then stays inside, and so on its branch.
"""

from collections.abc import Callable

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Cell, arrays, same
from odebound.engines.native.routine import Index
from odebound.graph.scalar import Condition, Scalar, both, less, maximum, negation, select
from odebound.methods.taylor.algebraic.expansion import Expansion
from odebound.methods.taylor.algebraic.frame import AlgebraicFrame, Layout
from odebound.methods.taylor.frame import Plan, Scale
from odebound.methods.taylor.memory import Model
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER
from odebound.methods.taylor.tape import TINY, Flag, Header
from odebound.methods.taylor.variation import Variation

_PASSES, _INFLATION = 8, 1.25  # for the reach of the unknowns
_SWEEPS, _SLACK = 60, 1.03  # for r; they suffice while M shrinks it by a tenth
_FLAT = 1e-4  # of its peak: a state that spreads less is taken to spread so much


def _size(model: Model) -> Scalar:
    return model[NORM] + model[REMAINDER]


class AlgebraicVariation(Variation):
    """Between steps, the unknowns lie within `radii` of their `polynomials`."""

    frame: AlgebraicFrame

    def __init__(self, frame: AlgebraicFrame):
        super().__init__(frame)
        self.rounding, self.expansion, count = self.rounding + frame.rounding, Expansion(frame), frame.unknowns
        self.polynomials, self._sums = self.routine.local(count * frame.size), self.routine.local(count * 9)
        names = (self._sums.after(count * k) for k in range(9))
        # By unknown. `shift` is how far the step's polynomial starts from the old one, and `missed` is |C| d.
        self.radii, self.shift, self.missed, self.missed_in_time, self.rest = (next(names) for _ in range(5))
        self.around, self._right, self._least, self._next = names
        self.spill, self._of_polynomials = arrays(self.routine, count * count, count * count)  # M, and a part of it
        self._row = self.routine.local(count * frame.orders * frame.linear.size)

    def unit(self, row: Index) -> Scalar:
        """The error itself. A state's size says little where it swings about a large value, as a frequency does."""
        return np.sqrt(self.product[row * (self.count + 1)]) + self.added[row] + TINY

    def curvature_scale(self, row: Index) -> Scalar:
        """By the state's spread over the box, for the same reason as in `unit`."""
        model = self.frame.series(self.frame.main, row)
        return 1 / (model[NORM] - model.by_degree[0] + _FLAT * self.frame.scale(row, Scale.PEAK))

    def _padded(self, bound: Scalar) -> Scalar:
        return bound * (1 + self.rounding) + self.frame.main.tiny

    def _preconditioned(self, row: Index, entry: Callable[[Index], Scalar]) -> Scalar:
        inverse = self.expansion.inverse(row)
        return self._padded(self.routine.total(self.frame.unknowns, 0, lambda k: abs(inverse[k]) * entry(k)))

    def _moved(self, row: Index, error: Callable[[Index], Scalar]) -> Scalar:
        """A bound of |K e| + |r|."""
        frame, read = self.frame, self.frame.given["read"]
        linear = self.routine.total(frame.read, 0, lambda k: frame.sensitivity(row, k)[NORM] * error(read[k]))
        return self._padded(linear + self.rest[row])

    def enclose(self, step: Scalar) -> None:
        frame, routine, main = self.frame, self.routine, self.frame.main
        self.expansion.linearise()
        self._measure_spill()
        with routine.count(frame.unknowns) as row:
            new, old = frame.unknown(main, row).row(), self.polynomials.after(row * frame.size)
            self.shift[row] = self._padded(routine.total(frame.size, 0, lambda k: abs(new[k] - old[k])))
            self.missed[row] = self._preconditioned(row, lambda k: _size(frame.residual(k)))
            self.missed_in_time[row] = self._preconditioned(row, lambda k: frame.residual(k)[FROM_TIME])
            self.around[row] = _INFLATION * (self.radii[row] + self.shift[row] + self.missed[row])
        super().enclose(step)
        with frame.couplings(Layout.OF_RATES) as (row, column, slope):  # for the choice of steps
            self.defect[row] = self.defect[row] + step * slope[NORM] * self.missed[column]
            self.from_time[row] = self.from_time[row] + step * slope[NORM] * self.missed_in_time[column]
        with routine.count(frame.unknowns) as row:
            frame.unknown(main, row)[REMAINDER] = self.around[row]
        for flag in (Flag.FAILED, Flag.IN_KINK):
            frame.jacobian.flags[int(flag)] = frame.linear.flags[int(flag)]

    def _measure_spill(self) -> None:
        """The norms of I - C g_y for the polynomials of g_y, whose terms cancel in this product."""
        frame, routine, count = self.frame, self.routine, self.frame.unknowns
        length = frame.orders * frame.linear.size
        with routine.count(count) as row:
            with routine.count(count * length) as index:
                self._row[index] = 0.0
            self._row[row * length] = 1.0
            with frame.couplings(Layout.OF_EQUATIONS) as (equation, column, slope):
                target, source, weight = (
                    self._row.after(column * length),
                    slope.row(),
                    self.expansion.inverse(row)[equation],
                )
                with routine.count(length) as index:
                    target[index] = target[index] - weight * source[index]
            with routine.count(count) as column:
                entry, diagonal = self._row.after(column * length), same((row - column).as_scalar(), 0.0)
                size = routine.total(length, 0, lambda k: abs(entry[k]))
                self._of_polynomials[row * count + column] = size + select(diagonal, self.rounding, 0.0)

    def bound_slopes(self, step: Scalar) -> None:
        frame, routine, linear, confirmed = self.frame, self.routine, self.frame.linear, Cell(self.routine)

        def error(state: Index) -> Scalar:
            return self.tails[state] + self.assumed[state]

        with routine.count(_PASSES):
            self._widen_lines(error)
            for section in (Layout.SLOPES, Layout.DIRECTIONS):
                routine.call(frame.arithmetic.propagate, *linear.arguments, linear.part(frame.layout(section), True))
            self._bound_rest(error)
            confirmed.value, self._next[0] = 1.0, 0.0
            with routine.count(frame.unknowns) as row:
                found = maximum(self._moved(row, error), self._padded(self.radii[row] + self.shift[row]))
                holds = less(found, self.around[row])
                self.around[row] = select(holds, self.around[row], _INFLATION * found)
                confirmed.change(negation(holds), 0.0)
                self._next[0] = self._next[0] + found
            routine.go_on_while_any(both(negation(confirmed.true), less(self._next[0], np.inf)))
        self.added[0] = select(confirmed.true, self.added[0], np.nan)
        with frame.couplings(Layout.OF_RATES) as (row, column, slope):
            self.added[row] = self.added[row] + step * _size(slope) * self.rest[column]
        with routine.count(frame.plan(Plan.ENTRIES)) as entry:
            slope, line = frame.direction(frame.unknowns, entry), frame.further(frame.jacobian, entry)
            varying = routine.total(linear.header(Header.DEGREE) + 1, 1, lambda degree: slope.by_degree[degree])
            line[REMAINDER], line[FROM_TIME] = self._padded(varying + slope[REMAINDER]), slope[FROM_TIME]
        super().bound_slopes(step)

    def _widen_lines(self, error: Callable[[Index], Scalar]) -> None:
        """Let the inputs of the linear tape hold the polynomials of the main one, and the solution."""
        frame, routine, main = self.frame, self.routine, self.frame.main

        def widen(index: Index, more: Scalar) -> None:
            model = frame.series(main, index)
            higher = routine.total(main.header(Header.DEGREE) + 1, 2, lambda degree: model.by_degree[degree])
            frame.series(frame.linear, index)[REMAINDER] = self._padded(higher + more)

        with routine.count(frame.count) as state:
            widen(state, frame.series(main, state)[REMAINDER] + error(state))
        with routine.count(frame.unknowns) as row:
            widen(frame.count + row, self.around[row])

    def _bound_rest(self, error: Callable[[Index], Scalar]) -> None:
        """Find r, as `rest`. It is NaN where g_y may be singular."""
        frame, routine, count, read = self.frame, self.routine, self.frame.unknowns, self.frame.given["read"]
        spill, open_ = self.spill, Cell(routine)
        with routine.count(count * count) as index:
            spill[index] = self._of_polynomials[index]
        with frame.couplings(Layout.OF_EQUATIONS) as (equation, column, slope):
            doubt = slope[REMAINDER] + self.rounding * slope[NORM]
            routine.emit(doubt)
            with routine.count(count) as row:
                place = row * count + column
                spill[place] = spill[place] + abs(self.expansion.inverse(row)[equation]) * doubt
        with routine.count(count) as row:
            self._right[row] = routine.total(frame.read, 0, lambda k: _size(frame.direction(row, k)) * error(read[k]))
        with routine.count(count) as row:
            self._least[row] = self.missed[row] + self._preconditioned(row, lambda k: self._right[k])
            self.rest[row] = _SLACK * self._least[row]
        with routine.count(_SWEEPS):
            open_.value = 0.0
            with routine.count(count) as row:
                entries = spill.after(row * count)
                found = self._padded(self._least[row] + routine.total(count, 0, lambda k: entries[k] * self.rest[k]))
                self._next[row] = found
                open_.change(negation(less(found, self.rest[row])), 1.0)
            with routine.count(count) as row:
                raised = maximum(self.rest[row], _SLACK * self._next[row])
                self.rest[row] = select(open_.true, raised, self.rest[row])
            routine.go_on_while_any(both(open_.true, less(self.rest[0], np.inf)))
        with routine.count(count) as row:
            self.rest[row] = select(open_.true, np.nan, self._next[row])

    def advance_unknowns(self, accepted: Condition) -> None:
        """To the end of the step, where the states' box already is."""
        frame, routine, main = self.frame, self.routine, self.frame.main

        def error(state: Index) -> Scalar:
            model = frame.series(main, state)
            return frame.box[state] + summed * (model[NORM] + model[FROM_TIME])

        summed = (frame.orders + 2).as_scalar() * EPSILON
        with routine.count(frame.unknowns) as row:
            model, polynomial = frame.unknown(main, row), self.polynomials.after(row * frame.size)
            rows, scale = model.row(), self.curvature_scale(frame.count + row)
            with routine.count(frame.size) as monomial:
                value = routine.total(frame.orders, 0, lambda k: rows[k * frame.size + monomial])
                polynomial[monomial] = select(accepted, value, polynomial[monomial])
                frame.curvature[monomial] = frame.curvature[monomial] + select(accepted, abs(value) * scale, 0.0)
            self.radii[row] = select(accepted, self._moved(row, error) + summed * model[NORM], self.radii[row])
