"""Where a root's operand is zero, solutions branch: one rests while others leave. A bound must follow the outermost.

An integrator follows whichever it happens to be on. So the operand is widened. A seed lifts its upper end off zero,
which lets a bound leave at once. If the operand can touch zero and come back, its lower end is zero throughout a
narrow band, in which a bound can come to rest.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.domains import Restriction
from odebound.arithmetic.mccormick import McCormick, Side
from odebound.graph.derivatives import gradient
from odebound.graph.elementary import REALS
from odebound.graph.evaluate import evaluate_all, ordered
from odebound.graph.node import Node
from odebound.graph.number import operate
from odebound.graph.scalar import Scalar, less, maximum, minimum, select

_RATIONAL = frozenset({"variable", "constant", "add", "subtract", "negative", "multiply", "divide"})


class Root(NamedTuple):
    restriction: Restriction
    seed: Node
    blur: Node  # the band, as a part of the state's size

    @staticmethod
    def is_steep(entry: Restriction) -> bool:
        """Whether a function is defined at an edge of its domain, and may have an infinite slope there."""
        function = entry.function
        if function is None or function.domain == REALS or function.pole_at_edge:
            return False
        return (function.exponent or 0.0) < 1

    def evaluated(self, given: Mapping[Node, Any], state: Node, floor: float, upper: bool) -> dict[Node, Any]:
        """The values with this operation's added, on the upper or the lower face of a state."""
        node, function = self.restriction.node, self.restriction.function
        assert function is not None
        (slope,) = gradient(self.restriction.operand, [state])
        values = evaluate_all([*node.operands, slope], given, given[state].lift)
        x, *rest = (values[operand] for operand in node.operands)
        outward = _interval(values[slope]) * (1.0 if upper else -1.0)
        band: Scalar = None
        if not all(part.operation in _RATIONAL for part in ordered([self.restriction.operand])):
            band = self.blur * abs(outward).upper * (abs(_interval(given[state])).upper + floor)
        low, high = function.domain
        x = self._widened(x, low, outward.upper, band)
        x = x if high == np.inf else -self._widened(-x, -high, -outward.lower, band)
        return values | {node: operate(node.operation, x, *rest)}

    def _widened(self, x: Any, edge: float, outward: Scalar, band: Scalar) -> Any:
        """At a lower edge. A bound that can only push the operand over it needs no seed."""
        lower = x.lower if band is None else minimum(x.lower, edge + 2 * maximum(x.lower - edge - band, 0.0))
        if not isinstance(x, McCormick):
            return x.of(lower, select(less(outward, 0), x.upper, maximum(x.upper, edge + self.seed)))
        # Relaxations are shifted, which keeps them convex and concave.
        rise = select(less(outward, 0), 0.0, self.seed + maximum(edge - x.upper, 0.0))
        return x.of(x.interval.of(lower, x.upper + rise), x.under.plus(Side(lower - x.lower)), x.over.plus(Side(rise)))


def _interval(x: Any) -> Any:
    return x.interval if isinstance(x, McCormick) else x
