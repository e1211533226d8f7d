"""The coefficients of each operation, one power of time after the other.

A function w = f(u) follows from dw = f'(u) du: along time for the higher powers, and along rays in the box for the
constant one. That one is reached by sweeps over the tape, each of which gets one more degree right.
"""

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine
from odebound.graph.scalar import is_finite, less, select
from odebound.methods.taylor.memory import PARAMETERS, Memory, Record
from odebound.methods.taylor.tape import FUNCTIONS, Field, Header, Operation, Statistic


def write_expand(program: Program) -> Routine:
    """expand(tape, part, order)"""
    with program.routine("expand", *PARAMETERS, Index, Index) as routine:
        *tape, part, order = routine.parameters
        memory = Memory(routine, *tape)
        sweeps = (memory.integers[part + 1] - order * memory.integers[part + 1]).at_least(1)
        with (
            routine.count(sweeps) as sweep,
            memory.records(part, polling=True) as record,
            routine.when(order.below(record.out.length)),
        ):
            _Expansion(memory, record, order, sweep + order).write()
    return routine


class _Expansion:
    def __init__(self, memory: Memory, record: Record, order: Index, visits: Index):
        self.memory, self.routine, self.record, self.order = memory, memory.routine, record, order
        self.result, self.visits = record.out.row(order), visits  # zero on the very first

    def write(self) -> None:
        for kind in tuple(Operation)[: Operation.KINK]:
            with self.record.when(kind):
                getattr(self, f"_{kind.name.lower()}")()
        with self.record.when(Operation.KINK, Operation.STEP):
            self.record.hand_to(Header.EXPAND_KINK, self.order)
        with self.record.when(Operation.CHOICE, Operation.FLOOR):
            self.record.hand_to(Header.EXPAND_CHOICE, self.order)
        with self.record.when(Operation.RECAST, Operation.SEED):
            self.record.hand_to(Header.EXPAND_RECAST, self.order)

    def _linear(self) -> None:
        result, routine = self.result, self.routine
        self.memory.clear(result)
        with self.record.terms() as (term, factor, _), routine.when(self.order.below(term.length)):
            row = term.row(self.order)
            with routine.count(self.memory.size) as monomial:
                result[monomial] = result[monomial] + factor * row[monomial]

    def _product(self) -> None:
        a, b, order = self.record.a, self.record.b, self.order
        memory, routine, result = self.memory, self.routine, self.result
        apart = self.record[Field.B] - self.record[Field.A]  # never negative
        memory.clear(result)
        first = (order + 1 - b.length).at_least(0)
        with routine.when(apart.above(0)):
            memory.convolve(result, a.row(first), b.row(order - first), (order + 1).at_most(a.length) - first)
        with routine.when(apart.equals(0)):
            # A square has each product of two different powers of time twice.
            pairs = (order + 1) // 2
            memory.convolve(result, a.row(first), a.row(order - first), pairs - first)
            with routine.count(memory.size) as monomial:
                result[monomial] = 2 * result[monomial]
            memory.convolve(result, a.row(pairs), a.row(pairs), order + 1 - 2 * pairs)

    def _inverse(self) -> None:
        """Of the operand's constant power of time. It only helps to find a quotient, and is never trusted."""
        memory, result, operand = self.memory, self.result, self.record.a.row()
        with self.routine.when(self.visits.equals(0)):
            memory.clear(result)
            result[0] = 1 / operand[0]
        product = memory.scratch()
        memory.clear(product)
        memory.convolve(product, operand, result)
        leading = result[0]
        with self.routine.count(memory.size, 1) as monomial:
            result[monomial] = result[monomial] - leading * product[monomial]

    def _quotient(self) -> None:
        memory, routine, order, result = self.memory, self.routine, self.order, self.result
        a, b, out, excess = self.record.a, self.record.b, self.record.out, memory.scratch()
        memory.clear(excess)
        memory.convolve(excess, b.row(1), out.row(order - 1), order.at_most(b.length - 1))
        with routine.when(order.below(a.length)), routine.count(memory.size) as monomial:
            excess[monomial] = excess[monomial] - a.row(order)[monomial]
        memory.clear(result)
        memory.convolve(result, self.record.helper.row(), excess)
        with routine.count(memory.size) as monomial:
            # Where the divisor overflows, zero may still be close. The remainder holds for any coefficients.
            result[monomial] = select(is_finite(result[monomial]), -result[monomial], 0.0)
        # What is left of b * out - a in the terms that are kept.
        memory.convolve(excess, b.row(), result)
        earlier = select(less(0, order.as_scalar()), out[Statistic.RESIDUAL], 0.0)
        out[Statistic.RESIDUAL] = earlier + memory.norm(excess)

    def _function(self) -> None:
        memory, routine, order, result = self.memory, self.routine, self.order, self.result
        argument, slope, change = self.record.a, self.record.b, self.record.helper
        degrees, product = memory.table(Header.DEGREES), memory.scratch()
        memory.clear(product)
        with routine.when(order.equals(0)):
            with routine.count(memory.size) as monomial:
                change.row()[monomial] = degrees[monomial].as_scalar() * argument.row()[monomial]
            memory.convolve(product, change.row(), slope.row(), self.visits.at_most(1))
            with routine.count(memory.size, 1) as monomial:
                result[monomial] = product[monomial] / degrees[monomial].as_scalar()
        with routine.when(self.visits.equals(0)):
            for index, function in enumerate(FUNCTIONS):
                with routine.when(self.record[Field.FUNCTION].equals(index)):
                    result[0] = function.value(argument.row()[0])
        with routine.when(order.above(0)):
            power = order.as_scalar()
            memory.clear(change.row(order))
            with routine.when(order.below(argument.length)), routine.count(memory.size) as monomial:
                change.row(order)[monomial] = power * argument.row(order)[monomial]
            memory.convolve(product, change.row(1), slope.row(order - 1), order)
            with routine.count(memory.size) as monomial:
                result[monomial] = product[monomial] / power
