"""Remainders from interval arithmetic, where a polynomial cannot follow a function that hardly moves.

In the tail of a pulse or past a switch, an argument travels far within a step, or overflows, while the value stays
put. And a clipped value stays within its limits, however steep its ramp. So each model also gets an interval, from
LOW to HIGH, that holds its true values. The distance from the polynomial to that interval is a remainder too. An end
of NaN means that the value may be undefined.
"""

from collections.abc import Callable

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine, Vectors
from odebound.graph.elementary import Shape
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.methods.taylor.kinks import is_undecided
from odebound.methods.taylor.memory import PARAMETERS, Memory, Model, Record
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, is_decided, propagate_one, settle
from odebound.methods.taylor.tape import FUNCTIONS, Field, Flag, Operation, Statistic
from odebound.solvers.interval_newton import misses_zero

LOW, HIGH, LEAST, MOST = Statistic.LOW, Statistic.HIGH, Statistic.LEAST, Statistic.MOST
_MOST_RAISES = 8  # of a function's remainder, while its argument's stays the same; one that settles needs fewer
_PASSES = 5 * _MOST_RAISES  # for functions of functions
# Intervals can help a kink that owes a part of its remainder to its operands', if those are more than rounding.
_DOUBTFUL, _FAINT = 0.1, 1e-9
_SLACK = 1.02  # an assumed remainder must be strictly greater than the one found


def write_narrow(program: Program, extremes: Routine) -> Routine:
    """narrow(tape, part) follows `propagate`. It changes only lanes that have failed, or doubt a kink's operands."""
    with program.routine("narrow", *PARAMETERS, Index) as routine:
        *tape, part = routine.parameters
        memory = Memory(routine, *tape)
        flags = memory.flags
        flags[int(Flag.FAILED)] = flags[int(Flag.IN_KINK)] = 0.0
        busy = negation(memory.flagged(Flag.IDLE))

        def mark(flag: Flag, condition: Condition) -> None:
            flags[int(flag)] = select(both(busy, condition), 1.0, flags[int(flag)])

        nested = routine.local(1)
        nested[0] = 0.0
        with memory.records(part) as record:
            mark(Flag.FAILED, negation(is_finite(record.out[REMAINDER])))
            with record.when(Operation.KINK, Operation.STEP):
                mark(Flag.IN_KINK, is_undecided(record))
            with record.when(Operation.KINK):
                doubt = record.a[REMAINDER] + record.b[REMAINDER]
                matters = less(maximum(_DOUBTFUL * record.out[REMAINDER], _FAINT * record.helper[NORM]), doubt)
                nested[0] = select(both(is_undecided(record), matters), 1.0, nested[0])
        failed = memory.flagged(Flag.FAILED)
        wanted = either(failed, both(busy, less(0, nested[0])))
        with routine.when_any(wanted):
            narrowing = _Narrowing(memory, failed, wanted)
            narrowing.prepare(part, extremes)
            settle(memory, part, _PASSES, narrowing.operate)
    return routine


def greatest_distance(a: Interval, b: Interval) -> Scalar:
    """From any number in one interval to any in the other."""
    return maximum(a.upper - b.lower, b.upper - a.lower) * (1 + 2 * EPSILON)


def _interval(model: Model) -> Interval:
    return Interval.of(model[LOW], model[HIGH])


def _is_defined(*intervals: Interval) -> Condition:
    first, last = intervals[0], intervals[-1]
    return both(less_equal(first.lower, first.upper), less_equal(last.lower, last.upper))


def _range_of_model(model: Model) -> tuple[Interval, Condition]:
    """The polynomial's range with the remainder, and whether that is a bound."""
    found = Interval.of(model[LEAST], model[MOST]) + Interval.of(-model[REMAINDER], model[REMAINDER])
    return found, is_finite(model[MOST] - model[LEAST] + model[REMAINDER])


def _store(model: Model, interval: Interval, defined: Condition) -> None:
    model[LOW], model[HIGH] = select(defined, interval.lower, np.nan), select(defined, interval.upper, np.nan)


class _Narrowing:
    def __init__(self, memory: Memory, failed: Condition, wanted: Condition):
        self.memory, self.routine, self.failed, self.wanted = memory, memory.routine, failed, wanted

    def prepare(self, part: Index, extremes: Routine) -> None:
        """Find the polynomials' ranges. What another part has computed gets its interval from its model."""
        memory = self.memory

        def visit(action: Callable[[Model], None]) -> None:
            with memory.records(part) as record:
                action(record.out)
                with record.when(Operation.LINEAR), record.terms() as (term, _, _):
                    action(term)
                with self.routine.when(record.kind.above(int(Operation.LINEAR))):
                    action(record.a)
                    action(record.b)

        def forget(model: Model) -> None:
            model[Statistic.ARGUMENT] = -1.0

        def measure(model: Model) -> None:
            with self.routine.when_any(less(model[Statistic.ARGUMENT], 0)):
                self.routine.call(extremes, *memory.arguments, model.offset, model.length)
                _store(model, *_range_of_model(model))
                model[Statistic.ARGUMENT] = 0.0

        visit(forget)
        visit(measure)
        with memory.records(part) as record, record.when(Operation.FUNCTION):
            record.a[Statistic.ARGUMENT] = 1.0
            record.helper[Statistic.RAISES] = record.helper[REMAINDER] = 0.0

    def operate(self, record: Record, raised: Vectors, passes: Scalar) -> None:
        out = record.out
        assumed, raised_before = out[REMAINDER], raised[0]
        propagate_one(self.memory, record, raised, passes)
        self._enclose(record)
        distance = greatest_distance(_interval(out), Interval.of(out[LEAST], out[MOST]))
        closer = both(is_finite(distance), negation(less_equal(out[REMAINDER], distance)))
        moves = (record[Field.LENGTH] - 1).at_most(1).as_scalar()
        # All of such a remainder but rounding is put down to time, so a step is taken only if it is negligible.
        from_time = maximum(distance - 4 * self.memory.rounding * out[NORM], 0.0) * moves
        self.routine.emit(closer)

        def replace(condition: Condition, remainder: Scalar, of_time: Scalar) -> None:
            out[FROM_TIME] = select(condition, of_time, out[FROM_TIME])
            out[REMAINDER] = select(condition, remainder, out[REMAINDER])

        with record.when(Operation.KINK, Operation.STEP):
            share = out[FROM_TIME] / out[REMAINDER]
            replace(both(self.wanted, closer), distance, select(is_finite(share), share * distance, from_time))
        with record.when(Operation.QUOTIENT):
            replace(both(self.failed, closer), distance, from_time)
        with record.when(Operation.FUNCTION):
            used = both(self.failed, either(closer, self._diverges(record, assumed)))
            replace(used, select(less(distance, assumed), assumed, _SLACK * distance), from_time)
            now = out[REMAINDER]
            changed = both(either(is_finite(now), is_finite(assumed)), negation(less_equal(abs(now - assumed), 0)))
            raised[0] = select(changed, 1.0, raised_before)
        self._intersect(out)

    def _diverges(self, record: Record, assumed: Scalar) -> Condition:
        """Whether a function's remainder has been raised too often. Its helper keeps the argument's last one."""
        helper, argument = record.helper, record.a[REMAINDER]
        raises = helper[Statistic.RAISES]
        again = raises + select(less(assumed, record.out[REMAINDER]), 1.0, 0.0)
        going_on = either(less_equal(argument, helper[REMAINDER]), less_equal(_MOST_RAISES, raises))
        helper[Statistic.RAISES], helper[REMAINDER] = select(going_on, again, 0.0), argument
        return less_equal(_MOST_RAISES, helper[Statistic.RAISES])

    def _enclose(self, record: Record) -> None:
        """The operation on its operands' intervals."""
        out, routine = record.out, self.routine
        out[LOW] = out[HIGH] = np.nan
        with record.when(Operation.LINEAR):
            out[LOW] = out[HIGH] = 0.0
            with record.terms() as (term, middle, radius):
                total, x = _interval(out), _interval(term)
                factor = Interval.of(middle, middle) + Interval.of(-radius, radius)
                _store(out, total + factor * x, both(_is_defined(total, x), is_finite(middle + radius)))
        with record.when(Operation.PRODUCT):
            a, b = _interval(record.a), _interval(record.b)
            _store(out, a * b, _is_defined(a, b))
            with routine.when(record[Field.A].equals(record[Field.B])):
                out[LOW] = maximum(out[LOW], 0.0)
        with record.when(Operation.QUOTIENT):
            a, b = _interval(record.a), _interval(record.b)
            _store(out, a / b, both(_is_defined(a, b), misses_zero(b)))
        with record.when(Operation.KINK):
            a, b = _interval(record.a), _interval(record.b)
            greater = less(0, record[Field.FUNCTION].as_scalar())
            _store(out, select(greater, maximum(a, b), minimum(a, b)), _is_defined(a, b))
        with record.when(Operation.STEP):
            a, b = _interval(record.a), _interval(record.b)
            ends = select(less(b.upper, a.lower), 1.0, 0.0), select(less(a.upper, b.lower), 0.0, 1.0)
            _store(out, Interval.of(*ends), _is_defined(a, b))
        with record.when(Operation.CHOICE):
            a, b = _interval(record.a), _interval(record.b)
            decided, first = is_decided(record), less(0.5, out[Statistic.BRANCH])
            a, b = select(both(decided, negation(first)), b, a), select(both(decided, first), a, b)
            hull = Interval.of(minimum(a.lower, b.lower), maximum(a.upper, b.upper))
            _store(out, hull, both(_is_defined(a, b), is_finite(record.condition[REMAINDER])))
        with record.when(Operation.FUNCTION):
            a = _interval(record.a)
            for index, function in enumerate(FUNCTIONS):
                if function.total:
                    with routine.when(record[Field.FUNCTION].equals(index)):
                        image = Interval(*function.image) if function.shape is Shape.WAVE else function.value(a)
                        _store(out, image, _is_defined(a))

    @staticmethod
    def _intersect(out: Model) -> None:
        """Cut an interval to its model's range.

        A function's argument gets all of that range instead. The function's error is integrated through every value
        within the argument's remainder, so whatever is derived from the argument must hold for those too.
        """
        own, bounded = _range_of_model(out)
        argument, low, high = less(0, out[Statistic.ARGUMENT]), out[LOW], out[HIGH]
        out[LOW] = select(both(bounded, either(argument, negation(less(own.lower, low)))), own.lower, low)
        out[HIGH] = select(both(bounded, either(argument, negation(less(high, own.upper)))), own.upper, high)
