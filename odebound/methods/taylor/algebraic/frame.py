"""The further parameters and working memory of the integrator for a DAE."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.routine import Index, Indices, Position, Routine, Table, Value
from odebound.methods.taylor.frame import Frame, Plan
from odebound.methods.taylor.memory import Memory, Model
from odebound.methods.taylor.remainders import Arithmetic

FURTHER: dict[str, type[Value]] = {
    "linear_integers": Indices,  # the tape of the derivatives, with polynomials that are linear in the ranges
    "linear_numbers": Table,
    "layout": Indices,
    "couplings": Indices,  # [entry, (row, column)] of g_y, and then of f_y
    "read": Indices,  # the states that the equations read
    "starts": Table,  # [unknown, (root at the centre of the box, lower limit, upper limit)]
    "stages": Indices,  # [point, 1 + jump]: the row of `changed` after the held values and after each jump, or -1
    "changed": Indices,  # [row, equation]: whether it may have jumped
}
# SLOPES is the section with the entries of g_y and f_y. DIRECTIONS has g_x + g_y K for the states that are read, and
# then the entries of f_x + f_y K.
Layout = IntEnum("Layout", "UNKNOWNS READ SLOPES DIRECTIONS OF_EQUATIONS OF_RATES", start=0)


class AlgebraicFrame(Frame):
    """After the states, the inputs of each tape are the unknowns. Then come the levels of the equations on the main
    tape, the entries of K on the linear one, and those of the rates' Jacobian on its own."""

    further_parameters = FURTHER

    def __init__(self, routine: Routine, arithmetic: Arithmetic, lowest: Routine):
        super().__init__(routine, arithmetic, lowest)
        self.linear = Memory.allocated(routine, self.given["linear_integers"], self.given["linear_numbers"])
        self.memories = (*self.memories, self.linear)
        self.unknowns, self.read = self.layout(Layout.UNKNOWNS), self.layout(Layout.READ)
        terms = self.unknowns * 2 + self.count * 2 + self.orders * self.linear.size + 16
        self.rounding = terms.as_scalar() * EPSILON + self.main.rounding

    def layout(self, entry: Layout) -> Index:
        found: Index = self.given["layout"][int(entry)]
        return found

    def unknown(self, memory: Memory, index: Position) -> Model:
        return self.series(memory, self.count + index)

    def further(self, memory: Memory, index: Position) -> Model:
        return self.unknown(memory, self.unknowns + index)

    def residual(self, equation: Index) -> Model:
        """The equation's value, less the level that Newton's path gives it."""
        return self.main.output(self.plan(Plan.RATE), self.count + equation)

    def sensitivity(self, unknown: Index, column: Index) -> Model:
        """An entry of K."""
        return self.further(self.linear, unknown * self.read + column)

    def direction(self, equation: Position, column: Position) -> Model:
        return self.linear.output(self.layout(Layout.DIRECTIONS), self.read * equation + column)

    @contextmanager
    def couplings(self, kind: Layout) -> Iterator[tuple[Index, Index, Model]]:
        """Loop over the entries of g_y or of f_y, each with its row and its column."""
        first = self.layout(Layout.OF_EQUATIONS) * int(kind is Layout.OF_RATES)
        with self.routine.count(first + self.layout(kind), first) as entry:
            places = self.given["couplings"]
            yield places[2 * entry], places[2 * entry + 1], self.linear.output(self.layout(Layout.SLOPES), entry)
