"""LP-forms through a graph: each sum, product, power, max and min gets a range from its parts (Mentzer, section 2)."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import EVERYTHING, ONE, Extended
from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.ranges.expansions import Expansion, coordinates, local
from odebound.methods.ranges.polyhedra import Planes, least_of_sum
from odebound.methods.ranges.structure import Structure, rule_of

_MOST_TERMS = 24  # in one linear program; more are added up in groups
_UNIT = Expansion.constant(ONE)


class _Factor(NamedTuple):
    function: Expansion
    exponent: Extended
    growth: Extended  # the slopes of its logarithm, where it does not vanish


def _exp(x: Extended) -> Extended:
    return Extended.lift(x.apply("exp", x))


def _log(x: Expansion) -> Expansion:
    """Of a function that is not negative. If it may vanish, its slopes are still bounded on one side."""
    x = x.within(Extended.of(0.0, np.inf))
    return Expansion.of(local("log", 1), x)._replace(slopes=x.slopes / x.faces)


def _growth(x: Expansion) -> Extended:
    quotient: Extended = x.slopes / x.faces
    return quotient.where((x.faces.lower > 0) | (x.faces.upper < 0), EVERYTHING)


class Nesting:
    """Every subfunction on a batch of boxes. With no vertices, that is the natural extension and its gradient."""

    def __init__(self, structure: Structure, ends: Array, vertices: Array, successive: bool):
        self.structure, self.vertices = structure, vertices
        self.known = dict(zip(structure.variables, coordinates(ends, vertices, successive), strict=True))
        self.known |= {node: Expansion.constant(value) for node, value in structure.constants.items()}
        for node, kind in structure.kinds.items():
            rule, operands = rule_of(node)
            found = Expansion.of(rule, *(self.known[operand] for operand in operands))
            if len(vertices) and node in structure.outermost:
                found = self._improved(node, kind, found)
            self.known[node] = found
        self.result = self.known[structure.expression]

    def _improved(self, node: Node, kind: str, found: Expansion) -> Expansion:
        parts = self.structure.parts[node]
        if kind == "sum":
            terms = [self.known[part].scaled(weight) for part, weight in parts.items()]
            varying = sum(part not in self.structure.constants for part in parts)
            return found.within(self._sum(terms) if varying > 1 else reduce(Expansion.plus, terms).range)
        if kind == "product":
            factors = [self._factor(part, exponent) for part, exponent in parts.items()]
            found = found.within(self._product(factors))
            # f' is f times the sum of the factors' f' / f.
            slopes = found.faces * sum(factor.exponent * factor.growth for factor in factors)
            regular = (found.faces.lower > 0) | (found.faces.upper < 0)
            return found._replace(slopes=found.slopes.within(slopes.where(regular, EVERYTHING)))
        if kind in ("max", "min"):
            sign = ONE if kind == "max" else -ONE
            planes = [Planes.under(self.known[part].scaled(sign), self.vertices) for part in [*parts][:_MOST_TERMS]]
            return found.within(sign * Extended.of(least_of_sum([Planes.greatest(planes)]), np.inf))
        if node.operation == "power" and node.operands[1] not in self.structure.constants:
            base, exponent = (self.known[operand] for operand in node.operands)
            logarithm = self._product([_Factor(x, ONE, _growth(x)) for x in (exponent, _log(base))])
            return found.within(_exp(logarithm).where(base.range.lower > 0, EVERYTHING))
        return found

    def _factor(self, node: Node, exponent: Extended) -> _Factor:
        """An exponential or a power has a growth with less dependence than f' / f."""
        function, inner = self.known[node], [self.known[x] for x in node.operands if x in self.known]
        growth = _growth(function)
        if node in self.structure.kinds and node.operation == "exp":
            growth = growth.within(inner[0].slopes)
        elif node in self.structure.kinds and node.operation == "power" and node.operands[1].value is not None:
            growth = growth.within(inner[1].range * _growth(inner[0]))
        return _Factor(function, exponent, growth)

    def _sum(self, terms: list[Expansion]) -> Extended:
        terms = [reduce(Expansion.plus, terms[k::_MOST_TERMS]) for k in range(min(len(terms), _MOST_TERMS))]
        lower = least_of_sum([Planes.under(term, self.vertices) for term in terms])
        return Extended.of(lower, -least_of_sum([Planes.under(term.scaled(-ONE), self.vertices) for term in terms]))

    def _product(self, factors: list[_Factor]) -> Extended:
        """Factors of one sign go through logarithms. The others, as one function m in [a, b], are shifted to one
        sign: p m = p (m - a) + p a, and likewise with b.
        """
        logarithms, sign, mixed = [], ONE, _UNIT
        for function, exponent, growth in factors:
            negative = function.range.lower < 0
            signed = ~negative | (function.range.upper <= 0)
            logarithm = _log(function.scaled(-ONE).where(negative, function).where(signed, _UNIT))
            logarithm = logarithm._replace(slopes=logarithm.slopes.within(growth.where(signed, EVERYTHING)))
            logarithms.append(logarithm.scaled(exponent))
            sign = (-sign).where(signed & negative & bool(exponent.lower % 2), sign)
            if not np.all(signed):
                raised = Expansion.of(local("power", 1, float(exponent.lower)), _UNIT.where(signed, function))
                mixed = Expansion.of(local("multiply", 2), mixed, raised)
        size = _exp(self._sum(logarithms))
        found: Extended = size * mixed.range
        for end, direction in ((mixed.range.lower, ONE), (mixed.range.upper, -ONE)) if mixed is not _UNIT else ():
            shift = Extended.of(end, end).where(np.isfinite(end), 0.0)
            shifted = _log(mixed.plus(Expansion.constant(-shift)).scaled(direction))
            whole = direction * _exp(self._sum([*logarithms, shifted])) + size * shift
            found = found.within(whole.where(np.isfinite(end), EVERYTHING))
        return Extended.lift(sign * found)
