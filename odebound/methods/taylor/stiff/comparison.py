"""Upper bounds of the solutions of y' = M y over a unit of time, where no entry off the diagonal of M is negative.

Then exp(t M) has no negative entry, so an upper bound of it can be squared. That takes a few dozen products however
stiff M is. The bound is kept less the identity, or rounding would swamp the slow rows.
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.taylor.stiff.balls import raised, rounding, total
from odebound.methods.taylor.tape import TINY

_FIRST_STEP = 5  # halvings beyond the fastest time constant
_STIFFEST = 1e30  # a greater norm gives no bound


def compared(matrices: Array, start: Array) -> tuple[Array, Array]:
    """Bounds of y at the end and at all times, for columns y(0) [..., row, column] that are not negative."""
    count = matrices.shape[-1]
    norms = total(abs(matrices)).max(axis=-1)
    usable = norms < _STIFFEST
    halvings = int(np.frexp(norms[usable].max(initial=1.0))[1]) + _FIRST_STEP
    first = np.where(usable[..., None, None], matrices, np.nan) * 2.0**-halvings
    sizes, slack = abs(first), rounding(count + 2)
    squares = sizes @ sizes
    # An entry of a power of the sizes is at most the greatest of its column. So this bounds all terms past the second.
    tail = raised(total(squares)[..., None] * sizes.max(axis=-2, keepdims=True) / 5, count)
    change = first + 0.5 * (first @ first) + (tail + slack * (sizes + squares))
    highest = raised(start + (sizes + squares + tail) @ start, count)
    for _ in range(halvings):
        sizes = abs(change)
        highest = np.maximum(highest, highest + change @ highest + (slack * (highest + sizes @ highest) + TINY))
        change = 2 * change + change @ change + (slack * (2 * sizes + sizes @ sizes) + TINY)
    return start + change @ start + (slack * (start + abs(change) @ start) + TINY), highest
