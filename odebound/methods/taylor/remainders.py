"""The remainder of each operation, from the sizes of the coefficients.

All monomials lie in [-1, 1], so a polynomial's norm, the sum of its coefficients' sizes, bounds it. An operation's
local error is what its product drops, plus rounding. A remainder of NaN means that no bound was found.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Position, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, both, floor, less, maximum, minimum, negation, select
from odebound.methods.taylor.coefficients import write_expand
from odebound.methods.taylor.memory import PARAMETERS, Memory, Model, Record
from odebound.methods.taylor.recasting import Form
from odebound.methods.taylor.tape import FUNCTIONS, Field, Header, Operation, Statistic

REMAINDER, FROM_TIME, NORM, LOCAL, LOCAL_FROM_TIME, RESIDUAL, *_ = Statistic
_LIBRARY_ERROR = max(function.ulps for function in FUNCTIONS) * EPSILON
_PASSES = 16  # the most for a fixed point; it ends earlier once it has settled


class Arithmetic(NamedTuple):
    """The routines of the interpreter. Each takes a tape first."""

    expand: Routine  # (part, order): coefficients
    measure: Routine  # (slot, orders): the norms of one model
    truncate: Routine  # (part, orders): norms and local errors
    propagate: Routine  # (part): remainders, from those of the inputs
    run: Routine  # (part, orders): all of these

    @classmethod
    def written(cls, program: Program) -> "Arithmetic":
        expand, measure = write_expand(program), write_measure(program)
        truncate, propagate = _write_truncate(program, measure), _write_propagate(program)
        with program.routine("run", *PARAMETERS, Index, Index) as run:
            *tape, part, orders = run.parameters
            with run.count(orders) as order:
                run.call(expand, *tape, part, order)
            run.call(truncate, *tape, part, orders)
            run.call(propagate, *tape, part)
        return cls(expand, measure, truncate, propagate, run)


def write_measure(program: Program) -> Routine:
    with program.routine("measure", *PARAMETERS, Index, Index) as routine:
        *tape, offset, length = routine.parameters
        memory = Memory(routine, *tape)
        model, starts = Model(memory, offset, length), memory.table(Header.STARTS)
        by_order, by_degree, degrees = model.by_order, model.by_degree, memory.header(Header.DEGREE) + 1
        with routine.count(memory.header(Header.ORDERS) + degrees) as index:
            by_order[index] = 0.0
        with routine.count(length) as order:
            row = model.row(order)

            def of_degree(degree: Index) -> Scalar:
                size = routine.total(starts[degree + 1], starts[degree], lambda monomial: abs(row[monomial]))
                by_degree[degree] = by_degree[degree] + size
                return size

            by_order[order] = routine.total(degrees, 0, of_degree)
        model[NORM] = routine.total(length, 0, lambda order: by_order[order]) * (1 + memory.rounding)
    return routine


def _dropped(routine: Routine, a: Vectors, b: Vectors, count: Position) -> Scalar:
    """The sum of a[i] * b[j] over i + j >= count, for i and j below count."""
    tail = routine.local(1)
    tail[0] = 0.0

    def term(index: Index) -> Scalar:
        tail[0] = tail[0] + b[count - index]
        return a[index] * tail[0]

    return routine.total(count, 1, term)


def _write_truncate(program: Program, measure: Routine) -> Routine:
    with program.routine("truncate", *PARAMETERS, Index, Index) as routine:
        *tape, part, orders = routine.parameters
        memory = Memory(routine, *tape)
        with memory.records(part) as record:
            routine.call(measure, *tape, record.out.offset, orders.at_most(record.out.length))

        def of_product(out: Model, a: Model, b: Model) -> None:
            out[LOCAL_FROM_TIME] = _dropped(routine, a.by_order, b.by_order, orders)
            degrees = _dropped(routine, a.by_degree, b.by_degree, memory.header(Header.DEGREE) + 1)
            out[LOCAL] = out[LOCAL_FROM_TIME] + degrees + memory.rounding * (a[NORM] * b[NORM])

        with memory.records(part) as record:
            out, a, b = record.out, record.a, record.b
            with record.when(Operation.PRODUCT):
                of_product(out, a, b)
            with record.when(Operation.QUOTIENT):
                of_product(out, out, b)
                out[LOCAL] = out[LOCAL] + out[RESIDUAL] + memory.rounding * a[NORM]
            with record.when(Operation.FUNCTION):
                # Integrate dw - g du along a ray of the box and then along time. No dropped term gains by that.
                of_product(out, a, b)
                product, degrees, row = memory.scratch(), memory.table(Header.DEGREES), out.row()
                memory.clear(product)
                memory.convolve(product, record.helper.row(), b.row())
                missed = routine.total(memory.size, 1, lambda m: abs(row[m] - product[m] / degrees[m].as_scalar()))
                out[LOCAL] = out[LOCAL] + missed + _LIBRARY_ERROR * abs(row[0])
            with record.when(Operation.KINK, Operation.STEP):
                record.hand_to(Header.TRUNCATE_KINK, orders)
            with record.when(Operation.CHOICE, Operation.FLOOR):
                record.hand_to(Header.TRUNCATE_CHOICE, orders)
    return routine


def _write_propagate(program: Program) -> Routine:
    with program.routine("propagate", *PARAMETERS, Index) as routine:
        *tape, part = routine.parameters
        memory = Memory(routine, *tape)
        settle(memory, part, _PASSES, partial(propagate_one, memory))
        memory.extension(Header.NARROW, part)
    return routine


def settle(memory: Memory, part: Index, most_passes: int, operate: Callable[[Record, Vectors, Scalar], None]) -> None:
    """A function's remainder needs its derivative's, and the other way round.

    So remainders are assumed, and raised until a pass over the tape finds each strictly smaller than assumed. The
    error is continuous along the path of integration, so it can never get from the one to the other.
    """
    routine, raised = memory.routine, memory.routine.local(1)
    with memory.records(part) as record:
        record.out[REMAINDER] = record.out[FROM_TIME] = 0.0
    with routine.count(most_passes + 1) as passes:
        raised[0] = 0.0
        with memory.records(part) as record:
            operate(record, raised, passes.as_scalar())
        routine.go_on_while_any(less(0, raised[0]))
    with routine.when_any(less(0, raised[0])), memory.records(part) as record:
        record.out[REMAINDER] = select(less(0, raised[0]), np.nan, record.out[REMAINDER])


def propagate_one(memory: Memory, record: Record, raised: Vectors, passes: Scalar) -> None:
    out, a, b, rounding = record.out, record.a, record.b, memory.rounding

    def padded(remainder: Scalar) -> Scalar:
        return remainder * (1 + rounding) + memory.tiny

    with record.when(Operation.LINEAR):
        out[REMAINDER] = out[FROM_TIME] = 0.0
        with record.terms() as (term, factor, radius):
            size = abs(factor) + radius
            # A plain sum rounds far less often than a product does.
            own = radius * term[NORM] + EPSILON * (record[Field.B] - record[Field.A]).as_scalar() * (size * term[NORM])
            out[REMAINDER] = out[REMAINDER] + size * term[REMAINDER] + own
            out[FROM_TIME] = out[FROM_TIME] + size * term[FROM_TIME]
        out[REMAINDER] = padded(out[REMAINDER])
    with record.when(Operation.PRODUCT):
        out[REMAINDER] = padded(out[LOCAL] + (a[NORM] + a[REMAINDER]) * b[REMAINDER] + b[NORM] * a[REMAINDER])
        out[FROM_TIME] = out[LOCAL_FROM_TIME] + a[NORM] * b[FROM_TIME] + b[NORM] * a[FROM_TIME]
    with record.when(Operation.QUOTIENT):
        least = 2 * abs(b.row()[0]) - padded(b[NORM] + b[REMAINDER])
        least = select(less(0, least), least, np.nan)
        out[REMAINDER] = padded(padded(out[LOCAL] + a[REMAINDER] + out[NORM] * b[REMAINDER]) / least)
        out[FROM_TIME] = (out[LOCAL_FROM_TIME] + a[FROM_TIME] + out[NORM] * b[FROM_TIME]) / least
    with record.when(Operation.FUNCTION):
        travel, assumed = a[NORM] - abs(a.row()[0]) + a[REMAINDER], out[REMAINDER]
        found = padded(out[LOCAL] + travel * b[REMAINDER] + b[NORM] * a[REMAINDER])
        holds = less(found, assumed)
        out[FROM_TIME] = select(holds, out[FROM_TIME], out[LOCAL_FROM_TIME] + b[NORM] * a[FROM_TIME])
        out[REMAINDER] = select(holds, assumed, found * (1.02 + 0.02 * passes * passes))
        raised[0] = select(both(negation(holds), less(assumed, np.inf)), 1.0, raised[0])
    with record.when(Operation.KINK):
        # With P taken and Q not, max(P + r, Q + s) - P lies between r and the greater of r and s - (P - Q).
        first = less(0, out[Statistic.BRANCH])
        taken, other = (partial(_of_branch, first, *pair) for pair in ((a, b), (b, a)))
        out[REMAINDER] = maximum(taken(REMAINDER), padded(other(REMAINDER) - out[Statistic.LEAD]))
        overlap = out[REMAINDER] - taken(REMAINDER)
        out[FROM_TIME] = taken(FROM_TIME) + minimum(overlap, other(FROM_TIME) + overlap * _share_of_time(record))
    with record.when(Operation.STEP):
        doubt = a[REMAINDER] + b[REMAINDER]  # rounding cannot take a sum below a double that it has reached
        widest = 0.5 + abs(out.row()[0] - 0.5)
        decided = both(less(doubt, out[Statistic.LEAD]), less(0.5, widest))
        out[REMAINDER] = select(decided, 0.0, select(less(doubt, np.inf), widest, np.nan))
        out[FROM_TIME] = out[REMAINDER] * _share_of_time(record)
    with record.when(Operation.CHOICE):
        weight, gap, truth = out[Statistic.BRANCH], record.helper[NORM], record.condition
        both_branches = maximum(a[REMAINDER] + (1 - weight) * gap, b[REMAINDER] + weight * gap)
        both_branches = padded(both_branches + rounding * (a[NORM] + b[NORM])) + 0 * truth[REMAINDER]
        of_time = maximum(a[FROM_TIME], b[FROM_TIME]) + gap * minimum(truth[FROM_TIME], 1.0)
        for statistic, undecided in ((REMAINDER, both_branches), (FROM_TIME, of_time)):
            out[statistic] = select(is_decided(record), _of_branch(less(0.5, weight), a, b, statistic), undecided)
    with record.when(Operation.RECAST):
        form, size = record[Field.FUNCTION].as_scalar(), padded(a[NORM] + a[REMAINDER])
        ball, check = maximum(size, padded(b[REMAINDER] + b[NORM])), select(less(size, b[REMAINDER]), 0.0, np.nan)
        out[REMAINDER] = select(less(form, float(Form.BALL)), 0.0, select(less(form, float(Form.INSIDE)), ball, check))
    with record.when(Operation.FLOOR):
        low, high = floor(a[Statistic.LEAST] - padded(a[REMAINDER])), floor(a[Statistic.MOST] + padded(a[REMAINDER]))
        out[REMAINDER] = padded(maximum(high - out.row()[0], out.row()[0] - low))
        out[FROM_TIME] = out[REMAINDER] * (a[NORM] - a.by_order[0]) / padded(a[NORM] - abs(a.row()[0]) + a[REMAINDER])


def is_decided(choice: Record) -> Condition:
    return both(less(choice.condition[REMAINDER], 0.5), less(0, abs(choice.out[Statistic.BRANCH] - 0.5)))


def _of_branch(first: Condition, a: Model, b: Model, statistic: Statistic) -> Scalar:
    return select(first, a[statistic], b[statistic])


def _share_of_time(record: Record) -> Scalar:
    """The part of a kink's error that is put down to the step's length. A smeared kink then takes about ten steps."""
    difference = record.helper
    travel = difference[NORM] - difference.by_order[0]
    smear = difference.by_order[0] - abs(difference.row()[0]) + record.a[REMAINDER] + record.b[REMAINDER]
    return select(less(0, travel), (travel / (travel + 0.5 * smear)) ** 2, 0.0)
