"""The polynomials of `min`, `max` and `abs`, and the times at which a step meets their kinks.

A kink copies the polynomial of the branch that leads at the start of the step. Its helper holds the difference of
the two branches. The least value of that, the lead, decides the remainder. The unit step of their derivatives
compares its operands in the same way.
"""

import numpy as np

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Routine, Vectors
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    either,
    is_finite,
    less,
    less_equal,
    minimum,
    negation,
    select,
)
from odebound.methods.taylor.extremes import centre_and_radius
from odebound.methods.taylor.memory import PARAMETERS, Memory, Record
from odebound.methods.taylor.tape import Field, Header, Operation, Statistic

# Branches tie if their difference at the box's centre is under this part of its spread. The flatter one is then
# taken, so that a steep ramp whose time is a range is one of its two levels and never its slope.
_TIE = 0.1
_SAMPLES, _HALVINGS = 16, 52  # find the first crossing in a step, and then its time to the last digit
_IMMINENT = 1 / 64  # a kink within this part of a step is crossed at once, or steps would close in on it forever
_SHARP = 1e-6  # a kink that lasts this part of the time before it is first tried as the end of one step
_MARGIN = 1.01  # on the remainders, which differ a little in the next step


def write_expand_kink(program: Program) -> Routine:
    """expand_kink(tape, record, order)"""
    with program.routine("expand_kink", *PARAMETERS, Indices, Index) as routine:
        *tape, fields, order = routine.parameters
        memory = Memory(routine, *tape)
        record = Record(memory, fields)
        out, a, b, kind = record.out, record.a, record.b, record[Field.FUNCTION]
        side = kind.at_most(1).as_scalar()
        result, difference = out.row(order), record.helper.row(order)
        with routine.when(order.equals(0)):
            gap = side * (a.row()[0] - b.row()[0])
            spread = routine.total(memory.size, 1, lambda monomial: abs(a.row()[monomial] - b.row()[monomial]))
            flatter = memory.spread(b.row()) - memory.spread(a.row())
            out[Statistic.BRANCH] = select(less(select(less(abs(gap), _TIE * spread), flatter, gap), 0), -1.0, 1.0)
        first = less(0, out[Statistic.BRANCH])
        with record.branches(order) as (monomial, left, right):
            result[monomial], difference[monomial] = select(first, left, right), side * (left - right)
        with record.when(Operation.STEP):
            memory.clear(result)
            split = both(less(1, kind.as_scalar()), less(abs(difference[0]), memory.spread(difference)))
            result[0] = select(less(order.as_scalar(), 1), select(split, 0.5, select(first, 1.0, 0.0)), 0.0)
    return routine


def write_truncate_kink(program: Program, measure: Routine, extremes: Routine) -> Routine:
    """truncate_kink(tape, record, orders) finds the lead."""
    with program.routine("truncate_kink", *PARAMETERS, Indices, Index) as routine:
        *tape, fields, orders = routine.parameters
        record = Record(Memory(routine, *tape), fields)
        out, difference = record.out, record.helper
        for each in (measure, extremes):
            routine.call(each, *tape, difference.offset, orders.at_most(out.length))
        first = less(0, out[Statistic.BRANCH])
        out[Statistic.LEAD] = select(first, difference[Statistic.LEAST], -difference[Statistic.MOST])
    return routine


def is_undecided(record: Record) -> Condition:
    return less(record.out[Statistic.LEAD], record.a[Statistic.REMAINDER] + record.b[Statistic.REMAINDER])


def write_blame(program: Program) -> Routine:
    """blame(tape, part, error, shares) divides an error among the variables that smear the part's kinks.

    The polynomial of a flat branch does not show those variables, though only splitting them narrows its remainder.
    """
    with program.routine("blame", *PARAMETERS, Index, Vectors, Vectors) as routine:
        *tape, part, error, shares = routine.parameters
        memory = Memory(routine, *tape)
        with memory.records(part) as record, record.when(Operation.KINK):
            difference = record.helper.row()
            with routine.when_any(undecided := is_undecided(record)):
                factor = error[0] / memory.spread(difference)
                with routine.count(memory.header(Header.VARIABLES)) as variable:
                    share = factor * abs(difference[variable + 1])
                    shares[variable] = shares[variable] + select(both(undecided, is_finite(share)), share, 0.0)
    return routine


def write_locate(program: Program) -> Routine:
    """locate(tape, part, result) gives the first time in a step at which a kink is entered, and one is left.

    Within a kink neither branch leads in all of the box. These times only propose steps, and no bound rests on them.
    """
    with program.routine("locate", *PARAMETERS, Index, Vectors) as routine:
        *tape, part, result = routine.parameters
        memory, found = Memory(routine, *tape), routine.local(2)
        result.write([np.inf, np.inf])
        with memory.records(part) as record, record.when(Operation.KINK):
            doubt = record.a[Statistic.REMAINDER] + record.b[Statistic.REMAINDER]
            met = both(is_undecided(record), is_finite(doubt))
            with routine.when_any(met):
                search = _Search(memory, record, _MARGIN * doubt)
                outside = less(0, search.leads(0.0)[0])
                routine.emit(outside)
                with routine.count(2) as which:
                    found[which] = search.first(less(0, which.as_scalar()), outside)
                sharp = both(less(found[1] - found[0], _SHARP * found[0]), less(found[1], 1 - _IMMINENT))
                entering = both(both(outside, less(_IMMINENT, found[0])), negation(sharp))
                for index, wanted in enumerate((entering, negation(entering))):
                    result[index] = select(both(met, wanted), minimum(result[index], found[index]), result[index])
    return routine


class _Search:
    def __init__(self, memory: Memory, record: Record, doubt: Scalar):
        self.routine, self.length, self.doubt = memory.routine, record.out.length, doubt
        self.centres, self.radii = memory.scratch_in_time(0), memory.scratch_in_time(1)
        self.sums, self.bracket = self.routine.local(2), self.routine.local(2)
        with self.routine.count(self.length) as order:
            centre, self.radii[order] = centre_and_radius(memory, record.helper, order)
            self.centres[order] = record.out[Statistic.BRANCH] * centre

    def leads(self, time: Scalar) -> tuple[Scalar, Scalar]:
        """By how much the branch that was taken leads in all of the box, and by how much the other does."""
        self.sums.write([0.0, 0.0])
        with self.routine.count(self.length) as index:
            for k, series in enumerate((self.centres, self.radii)):
                self.sums[k] = self.sums[k] * time + series[self.length - 1 - index]
        centre, radius = self.sums.read(2)
        return centre - radius - self.doubt, -centre - radius - self.doubt

    def first(self, leaving: Condition, outside: Condition) -> Scalar:
        """The last time before the kink is entered, or the first after it is left. Infinity if there is none."""
        bracket = self.bracket
        bracket.write([0.0, np.inf])
        with self.routine.count(_SAMPLES + _HALVINGS) as index:
            before, after = bracket.read(2)
            bracketed = less(after, np.inf)
            time = select(bracketed, 0.5 * (before + after), minimum((index + 1).as_scalar() / _SAMPLES, 1.0))
            self.routine.go_on_while_any(either(bracketed, less(before, 1)))
            own, other = self.leads(time)
            left = either(less(0, other), both(negation(outside), less(0, own)))
            passed = either(both(leaving, left), both(negation(leaving), less_equal(own, 0)))
            bracket.write([select(passed, before, time), select(passed, time, after)])
        return select(either(leaving, negation(less(bracket[1], np.inf))), bracket[1], bracket[0])
