"""The range of a model's polynomial over the box and the whole step.

Each power of time is multiplied by a polynomial in the box's variables, which lies within a radius of its constant
term. Time is not negative, so that leaves two polynomials in time alone, and their Bernstein coefficients bound them.
Unlike the norm, this is exact at both ends of a step over which they are monotone.
"""

import numpy as np

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine
from odebound.graph.scalar import Scalar, less_equal, maximum, minimum, select
from odebound.methods.taylor.memory import PARAMETERS, Memory, Model
from odebound.methods.taylor.tape import Statistic


def centre_and_radius(memory: Memory, model: Model, order: Index) -> tuple[Scalar, Scalar]:
    """Of what multiplies a power of time. The radius also covers the rounding of sums over the powers."""
    size = model.by_order[order]
    centre = select(less_equal(size, 0), 0.0, model.row(order)[0])  # a row that was not measured is not in use
    return centre, size - abs(centre) + 2 * memory.rounding * size


def write_extremes(program: Program) -> Routine:
    """extremes(tape, slot, length) sets LEAST and MOST of a model that has been measured."""
    with program.routine("extremes", *PARAMETERS, Index, Index) as routine:
        *tape, offset, length = routine.parameters
        memory = Memory(routine, *tape)
        model, binomial = Model(memory, offset, length), routine.local(1)
        lower, upper = memory.scratch_in_time(0), memory.scratch_in_time(1)
        binomial[0] = 1.0
        with routine.count(length) as order:
            centre, radius = centre_and_radius(memory, model, order)
            lower[order], upper[order] = (centre - radius) / binomial[0], (centre + radius) / binomial[0]
            binomial[0] = binomial[0] * (length - order - 1).as_scalar() / (order + 1).as_scalar()
        model[Statistic.LEAST], model[Statistic.MOST] = np.inf, -np.inf
        # Pascal's triangle: after each round, the first entry is the next Bernstein coefficient.
        with routine.count(length) as done:
            model[Statistic.LEAST] = minimum(model[Statistic.LEAST], lower[0] - memory.tiny)
            model[Statistic.MOST] = maximum(model[Statistic.MOST], upper[0] + memory.tiny)
            with routine.count(length - done - 1) as k:
                lower[k], upper[k] = lower[k] + lower[k + 1], upper[k] + upper[k + 1]
    return routine
