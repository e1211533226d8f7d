"""The polynomials of the unknowns over a step, and of their derivatives K by the states.

Both solve equations by the chord method, with the inverse C of g_y at the centre of the box and the start of the step.
Each sweep gets one more degree in the ranges right. Nothing here is trusted: `errors` bounds what is left.
"""

from collections.abc import Callable

from odebound.engines.native.memory import same
from odebound.engines.native.routine import Index, Position, Vectors
from odebound.graph.scalar import select
from odebound.methods.taylor.algebraic.frame import AlgebraicFrame, Layout
from odebound.methods.taylor.frame import Plan
from odebound.methods.taylor.memory import Memory, Model
from odebound.methods.taylor.remainders import FROM_TIME, REMAINDER
from odebound.methods.taylor.tape import Header
from odebound.solvers.interval_newton import invert


class Expansion:
    def __init__(self, frame: AlgebraicFrame):
        self.frame, self.routine, self.count = frame, frame.routine, frame.unknowns
        self._matrix = self.routine.local(self.count * self.count * 2)

    def inverse(self, row: Index) -> Vectors:
        """A row of C."""
        return self._matrix.after((2 * row + 1) * self.count)

    def _copy_lines(self, orders: Position) -> None:
        """The linear parts of the states and the unknowns. Monomials are in the order of their degrees."""
        frame, routine, linear = self.frame, self.routine, self.frame.linear
        with routine.count(frame.count + self.count) as index:
            source, line = frame.series(frame.main, index), frame.series(linear, index)
            with routine.count(orders) as order, routine.count(linear.size) as monomial:
                line.row(order)[monomial] = source.row(order)[monomial]

    def _invert(self) -> None:
        frame, routine, count, linear = self.frame, self.routine, self.count, self.frame.linear
        self._copy_lines(1)
        routine.call(frame.arithmetic.expand, *linear.arguments, linear.part(frame.layout(Layout.SLOPES), True), 0)
        with routine.count(count) as row, routine.count(2 * count) as column:
            self._matrix[2 * count * row + column] = select(same((row + count - column).as_scalar(), 0.0), 1.0, 0.0)
        with frame.couplings(Layout.OF_EQUATIONS) as (row, column, slope):
            self._matrix[2 * count * row + column] = slope.row()[0]
        invert(routine, self._matrix, count)

    def _sweep(
        self,
        memory: Memory,
        part: Index,
        order: Index,
        columns: Position,
        solution: Callable[[Index, Index], Model],
        residual: Callable[[Index, Index], Model],
    ) -> None:
        routine, sweeps = self.routine, memory.header(Header.DEGREE) + 1
        with routine.count(sweeps + 1) as sweep:
            routine.call(self.frame.arithmetic.expand, *memory.arguments, part, order)
            routine.go_on_while(sweep.below(sweeps))
            with routine.count(columns) as column, routine.count(self.count) as row, routine.count(self.count) as k:
                target, source = solution(row, column).row(order), residual(k, column).row(order)
                weight = self.inverse(row)[k]
                with routine.count(memory.size) as monomial:
                    target[monomial] = target[monomial] - weight * source[monomial]

    def _measure(self, memory: Memory, model: Model) -> None:
        self.frame.measure(memory, model, self.frame.orders)
        model[REMAINDER] = model[FROM_TIME] = 0.0

    def solve(self, part: Index, order: Index) -> None:
        """One power of time of the unknowns, and of the part that reads them."""
        frame, routine, main = self.frame, self.routine, self.frame.main
        with routine.when(order.equals(0)):
            self._invert()
        with routine.when(order.above(0)), routine.count(self.count) as row:
            main.clear(frame.unknown(main, row).row(order))
        self._sweep(main, part, order, 1, lambda row, _: frame.unknown(main, row), lambda k, _: frame.residual(k))
        with routine.when((order + 1).equals(frame.orders)), routine.count(self.count) as row:
            self._measure(main, frame.unknown(main, row))

    def linearise(self) -> None:
        """The polynomials of the linear tape, and from them the centre line of the rates' Jacobian."""
        frame, routine, linear, orders = self.frame, self.routine, self.frame.linear, self.frame.orders
        slopes, directions = (linear.part(frame.layout(x), True) for x in (Layout.SLOPES, Layout.DIRECTIONS))
        self._copy_lines(orders)
        with routine.count(orders) as order:
            routine.call(frame.arithmetic.expand, *linear.arguments, slopes, order)
            with routine.count(self.count * frame.read) as entry:
                linear.clear(frame.further(linear, entry).row(order))
            self._sweep(linear, directions, order, frame.read, frame.sensitivity, frame.direction)
        with routine.count(frame.count + self.count * (frame.read + 1)) as index:
            self._measure(linear, frame.series(linear, index))
        for part in (slopes, directions):
            routine.call(frame.arithmetic.truncate, *linear.arguments, part, orders)
        with routine.count(frame.plan(Plan.ENTRIES)) as entry:
            slope, line = frame.direction(self.count, entry), frame.further(frame.jacobian, entry)
            with routine.count(orders) as order:
                line.row()[order] = slope.row(order)[0]
            frame.measure(frame.jacobian, line, orders)
