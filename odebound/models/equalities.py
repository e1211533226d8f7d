"""Which constraints are equalities, however they are written, and how closely an equality must be met."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import EPSILON
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.models.polynomials import Expansion
from odebound.solvers.ends import spread_points

RELATIVE_TOLERANCE = 1e-8  # about half the digits of a double
_ROUNDING = 64 * EPSILON  # of the size of the terms: what a few dozen operations may lose
_SAMPLES = 32  # points of the box; enough for the median and the top eighth of the sizes
# Coefficients are compared only to rounding, and a higher power of x - c would drown a constant beside it in c^n.
_EXPANSION = Expansion(float, highest_power=2, product_terms=64, operand_terms=np.inf)


class Side(IntEnum):
    """What a constraint `residual <= 0` is, among the others."""

    INEQUALITY = 0
    EQUALITY = 1  # with the others it makes the residual zero, and a local solver takes it as that equality
    IMPLIED = 2  # any other side of the same equality


def directions(residuals: Sequence[Node]) -> Array:
    """For each residual a number other than zero: the same for positive multiples, and negated for negative ones.

    Coefficients are compared to rounding, as 0.3 a <= 1.1 and 3 a >= 11 are meant to be opposite.
    """
    with np.errstate(all="ignore"):
        found, seen = np.arange(1, len(residuals) + 1), dict[object, list[tuple[int, Array]]]()
        for index, polynomial in enumerate(_EXPANSION(residuals)):
            if monomials := tuple(sorted(polynomial)):
                coefficients = np.array([polynomial[monomial] for monomial in monomials])
                ratios, alike = coefficients / coefficients[0], seen.setdefault(monomials, [])
                same = (number for number, other in alike if (abs(ratios - other) <= _ROUNDING * abs(ratios)).all())
                if (number := next(same, index + 1)) == index + 1:
                    alike.append((number, ratios))
                found[index] = number if coefficients[0] > 0 else -number
    return found


def sides(numbers: Array) -> list[Side]:
    """From the `directions` of constraints that are in force together."""
    present, first = set(numbers), {abs(number): index for index, number in reversed([*enumerate(numbers)])}
    return [
        Side.INEQUALITY if -number not in present else Side.EQUALITY if first[abs(number)] == index else Side.IMPLIED
        for index, number in enumerate(numbers)
    ]


class Scale:
    """The size of a residual at a point: how far it moves, to first order, if each variable and each term of a sum
    changes by its own size. That is proportional to the residual, and the same in any units of the variables.
    """

    def __init__(self, residual: Node, ranges: Mapping[Node, tuple[float, float]]):
        sums = [node for node in ordered([residual]) if node.operation in ("add", "subtract")]
        used = variables_of(residual)
        self._variables = [node for node in ranges if node in used]
        slopes = dict(zip(parts := [*sums, *self._variables], gradient(residual, parts), strict=True))
        self._terms = [residual, *(slopes[node] * term for node in parts for term in node.operands or [node])]
        self._residual, self._box = residual, np.reshape([ranges[x] for x in self._variables], (-1, 2)).T[..., None]
        self._points = spread_points(self._box[0], self._box[1], _SAMPLES)
        self._sampled = self.at(dict(zip(self._variables, self._points, strict=True)))
        # The size overstates what may be lost next to a pole, and at a large offset, as in t - 1e9. So a tolerance is
        # also small beside the sizes on most of the box and, if rounding allows, the effect of each variable's range.
        large = float(np.sort(self._sampled)[-len(self._sampled) // 8])
        self._most = max(RELATIVE_TOLERANCE * min(large, self._least_effect()), _ROUNDING * large)

    def at(self, values: Mapping[Node, Array]) -> Array:
        terms = evaluate(self._terms, {node: values[node] for node in self._variables})
        return np.atleast_1d(sum(np.where(np.isfinite(term), abs(term), 0.0) for term in terms))

    def _on(self, expressions: Sequence[Node], lower: Array, upper: Array) -> list[Extended]:
        return enclosed(expressions, dict(zip(self._variables, map(Extended.of, lower, upper), strict=True)))

    def _least_effect(self) -> float:
        """The typical width of the residual's enclosure as one variable takes its range; the least of those."""
        (wide,) = (self._box[0, :, 0] < self._box[1, :, 0]).nonzero()
        ranging = (np.arange(len(self._variables))[:, None] == wide)[..., None]
        ends = (np.where(ranging, end[..., None], self._points[:, None]) for end in self._box)
        (found,) = self._on([self._residual], *ends)
        with np.errstate(all="ignore"):
            widths = np.broadcast_to(np.fmin(found.upper - found.lower, np.inf), (len(wide), _SAMPLES))
        effects = np.sort(widths, axis=1)[:, _SAMPLES // 2]
        return float(effects[effects > 0].min(initial=np.inf))

    def tolerance(self, sizes: Array | float) -> Array:
        return np.asarray(np.minimum(RELATIVE_TOLERANCE * sizes, self._most))

    @property
    def least(self) -> float:
        """No point of the box has a smaller size."""
        ends = np.array([np.ravel(abs(term).lower)[0] for term in self._on(self._terms, *self._box)])
        return float(ends[np.isfinite(ends)].sum())

    @property
    def small(self) -> float:
        """One size for a claim about the whole box: the least at some samples, unless all terms vanish there."""
        return float(min(self._sampled[self._sampled > 0], default=0.0))
