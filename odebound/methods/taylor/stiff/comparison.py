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
        # Each doubles the time: for the exponential E less I, and for the bound of y so far, which E carries on.
        both = np.concatenate([change, highest], axis=-1)
        sizes = abs(both)
        both += change @ both + (slack * (2 * sizes + sizes[..., :count] @ sizes) + TINY)
        change, highest = change + both[..., :count], np.maximum(highest, both[..., count:])
    return start + change @ start + (slack * (start + abs(change) @ start) + TINY), highest
