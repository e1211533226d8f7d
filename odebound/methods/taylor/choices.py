"""The polynomials of `select` and `floor`.

A condition is a model of a value that is 0 or 1. Where its remainder decides it, a choice is one branch and takes
nothing from the other, which may be undefined. Elsewhere the choice holds both branches.
"""

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Routine
from odebound.graph.scalar import floor, less, less_equal, select
from odebound.methods.taylor.memory import PARAMETERS, Memory, Record
from odebound.methods.taylor.tape import Operation, Statistic


def write_expand_choice(program: Program) -> Routine:
    """expand_choice(tape, record, order). BRANCH is the weight of the first branch: 0, 1/2 or 1."""
    with program.routine("expand_choice", *PARAMETERS, Indices, Index) as routine:
        *tape, fields, order = routine.parameters
        memory = Memory(routine, *tape)
        record = Record(memory, fields)
        out, result = record.out, record.out.row(order)
        with record.when(Operation.CHOICE):
            truth = record.condition.row()[0]
            out[Statistic.BRANCH] = weight = select(less_equal(1, truth), 1.0, select(less_equal(truth, 0), 0.0, 0.5))
            with record.branches(order) as (monomial, left, right):
                result[monomial] = select(
                    less(0.5, weight), left, select(less(weight, 0.5), right, 0.5 * (left + right))
                )
                record.helper.row(order)[monomial] = left - right
        with record.when(Operation.FLOOR):
            memory.clear(result)
            with routine.when(order.equals(0)):
                centre, spread = record.a.row()[0], memory.spread(record.a.row())
                result[0] = 0.5 * (floor(centre - spread) + floor(centre + spread))
    return routine


def write_truncate_choice(program: Program, measure: Routine, extremes: Routine) -> Routine:
    """truncate_choice(tape, record, orders) finds how far the branches lie apart, or the range under a floor."""
    with program.routine("truncate_choice", *PARAMETERS, Indices, Index) as routine:
        *tape, fields, orders = routine.parameters
        record = Record(Memory(routine, *tape), fields)
        with record.when(Operation.CHOICE):
            routine.call(measure, *tape, record.helper.offset, orders.at_most(record.out.length))
        with record.when(Operation.FLOOR):
            routine.call(extremes, *tape, record.a.offset, orders.at_most(record.a.length))
    return routine
