"""The routines for kinks and functions. They are compiled apart, so that a model without these never waits for them."""

from functools import cache

from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Program
from odebound.methods.taylor.extremes import write_extremes
from odebound.methods.taylor.kinks import write_blame, write_expand_kink, write_locate, write_truncate_kink
from odebound.methods.taylor.narrowing import write_narrow
from odebound.methods.taylor.remainders import write_measure


@cache
def extension() -> MachineCode:
    """Has a routine for each name in `tape.EXTENSION`."""
    program = Program()
    extremes = write_extremes(program)
    write_expand_kink(program)
    write_truncate_kink(program, write_measure(program), extremes)
    write_locate(program)
    write_blame(program)
    write_narrow(program, extremes)
    return program.compile()
