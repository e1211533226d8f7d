"""New values for the states, in the midst of a validated solve.

A map R takes the polynomials P to R(P), in Taylor-model arithmetic. The error e goes to J e, with J a mean Jacobian
between P and P + e. So a jump is a step whose matrix is the centre of J, and it maps the set of errors likewise.
"""

import numpy as np

from odebound.engines.native.routine import Index
from odebound.graph.scalar import Condition, both, less, negation, select
from odebound.methods.taylor.frame import Frame, JumpPlan, Lane, Scale
from odebound.methods.taylor.remainders import FROM_TIME, REMAINDER
from odebound.methods.taylor.variation import Variation


def jump(frame: Frame, variation: Variation, which: Index, arrived: Condition) -> Condition:
    """Map the lanes that have arrived, whose states are loaded, and say where that has succeeded."""
    routine, main, jacobian, count = frame.routine, frame.main, frame.jacobian, frame.count
    section, slopes, entries, first = (frame.jump_plan(which, entry) for entry in JumpPlan)
    frame.measure(main, frame.clock(main), 1)
    with routine.count(count) as state:
        frame.measure(main, model := frame.series(main, state), 1)
        model[REMAINDER] = model[FROM_TIME] = 0.0
    variation.load_lines()
    for memory, start in ((main, section), (jacobian, slopes)):
        for moving in (False, True):
            routine.call(frame.arithmetic.run, *memory.arguments, memory.part(start, moving), 1)
    with routine.count(variation.square) as index:
        variation.final[index] = 0.0
    with routine.count(count) as row:
        variation.added[row] = variation.defect[row] = main.output(section, row)[REMAINDER]
        variation.box[row] = 0.0
    with routine.count(entries) as entry:
        pattern, slope = frame.given["pattern"].after(2 * (first + entry)), jacobian.output(slopes, entry)
        row, column = pattern[0], pattern[1]
        variation.final[row * count + column] = centre = slope.row()[0]
        variation.added[row] = variation.added[row] + slope[REMAINDER] * frame.box[column]
        variation.box[row] = variation.box[row] + abs(centre) * frame.box[column]
    with routine.count(count) as row:
        for sums in (variation.added, variation.box):
            sums[row] = sums[row] * (1 + variation.rounding) + jacobian.tiny
    total = routine.total(count, 0, lambda row: variation.added[row] + variation.box[row])
    done = both(arrived, less(total, np.inf))
    routine.emit(done)
    frame[Lane.ALIVE] = select(both(arrived, negation(done)), -1.0, frame[Lane.ALIVE])
    with routine.count(count) as state, routine.count(frame.size) as monomial:
        value, place = main.output(section, state).row()[monomial], state * frame.size + monomial
        frame.state[place] = select(done, value, frame.state[place])
        size = abs(value) / frame.scale(state, Scale.SWING)
        frame.curvature[monomial] = frame.curvature[monomial] + select(done, size, 0.0)
    variation.jump(done)
    return done
