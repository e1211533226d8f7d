"""Lower bounds of a sum of squares, as its terms come in.

One adds each residual's least square. The other is a plane, since r^2 >= 2 m r - m^2 for any multiplier m. In it the
residuals' slopes cancel, which is most of what there is to gain from many noisy measurements.
"""

import numpy as np

from odebound.engines.native.memory import Cell
from odebound.engines.native.routine import Routine
from odebound.graph.scalar import Condition, Scalar, both, less, select
from odebound.methods.inequalities.fences.spans import UNDERFLOW, Span, larger, smaller
from odebound.methods.inequalities.sieve.enclosure import Line, dot
from odebound.methods.inequalities.sieve.forms import LARGEST, ROUNDING, padded, total


class Misfit:
    def __init__(self, routine: Routine, variables: int):
        self.bound, self._height = Cell(routine), Cell(routine)
        self.central = Cell(routine)  # about what the centre of the box costs
        self._slopes = [Cell(routine) for _ in range(variables)]

    def plane(self) -> list[Scalar]:
        """Its least value on the box, and its slopes."""
        slopes = [cell.value for cell in self._slopes]
        return [self._height.value - total(map(abs, slopes)), *slopes]

    def band(self, value: Scalar, weight: Scalar, cutoff: Scalar) -> Span:
        """Where the next output must lie, with what is left under the cutoff."""
        reach = np.sqrt(larger(cutoff - self.bound.value, 0.0)) / np.sqrt(weight)
        reach = padded(reach, abs(value) + reach)
        return Span.of(value - reach, value + reach)

    def add(self, due: Condition, output: Span, line: Line, value: Scalar, weight: Scalar) -> None:
        height, *slopes = (cell.value for cell in (self._height, *self._slopes))
        output = line.within(output)
        distance = smaller(larger(larger(output.lower - value, value - output.upper), 0.0), LARGEST)
        square = weight * distance * distance
        # The multiplier is the residual about where the plane is least, less what the line may err by.
        residual, spread = line.centre - value, line.spread
        pull = 2 * weight * (abs(residual) + spread)
        point = [-old / (abs(old) + pull * abs(own) + UNDERFLOW) for old, own in zip(slopes, line.slopes, strict=True)]
        there = residual + dot(line.slopes, point)
        multiplier = larger(there - line.error, 0.0) + smaller(there + line.error, 0.0)
        factor = 2 * weight * multiplier
        size = abs(factor) * (extent := abs(residual) + abs(multiplier) + spread + line.error)
        linear = both(less(square, 0.5 * factor * multiplier), less(size + extent, LARGEST))
        gain = select(linear, factor * (residual - 0.5 * multiplier) - abs(factor) * line.error, square)
        slopes = [old + select(linear, factor * own, 0.0) for old, own in zip(slopes, line.slopes, strict=True)]
        drop = total(map(abs, slopes))
        height = height + gain - padded(0.0, abs(height) + drop + select(linear, size, square))
        bound = larger(height - drop, (self.bound.value + square) * (1 - ROUNDING) - UNDERFLOW)
        self.central.change(due, self.central.value + weight * residual * residual)
        for cell, new in zip((self.bound, self._height, *self._slopes), (bound, height, *slopes), strict=True):
            cell.change(due, new)
