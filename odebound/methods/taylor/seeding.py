"""The polynomials of the operations in recasting.py."""

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Routine
from odebound.methods.taylor.memory import PARAMETERS, Memory, Model, Record
from odebound.methods.taylor.recasting import Form
from odebound.methods.taylor.tape import Field, Header, Operation


def write_expand_recast(program: Program) -> Routine:
    """expand_recast(tape, record, order). A seed's helper points to its routine, two counts and its operands."""
    with program.routine("expand_recast", *PARAMETERS, Indices, Index) as routine:
        *tape, fields, order = routine.parameters
        memory = Memory(routine, *tape)
        record = Record(memory, fields)
        result = record.out.row(order)
        memory.clear(result)
        with (
            record.when(Operation.RECAST),
            routine.when(record[Field.FUNCTION].equals(int(Form.POINT))),
            routine.count(memory.size) as monomial,
        ):
            result[monomial] = record.a.row(order)[monomial]
        with record.when(Operation.SEED), routine.when(order.equals(0)):
            listed = memory.table(Header.TERMS).after(2 * record[Field.HELPER])
            values = routine.local(listed[1] + listed[2])
            with routine.count(listed[1]) as index:
                values[index] = Model(memory, listed[2 * index + 4], 1).row()[0]
            routine.call(listed[0].as_callee(), values)
            result[0] = values[record[Field.FUNCTION]]
    return routine
