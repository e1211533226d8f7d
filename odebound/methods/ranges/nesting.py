"""LP-forms through a graph: each sum, product, power, max and min gets a range from its parts (Mentzer, 2.2 to 2.4)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node
from odebound.methods.ranges.expansions import EVERYTHING, Expansion, Extended, Local, coordinates, enclosed, local
from odebound.methods.ranges.polyhedra import Planes, least_of_sum

_MOST_TERMS = 24  # in one linear program; more are added up in groups
_ONE = Extended.lift(1.0)
_UNIT = Expansion.constant(_ONE)


class Structure:
    """A graph, with each chain of sums, of products or of extrema read as one operation on many parts."""

    def __init__(self, expression: Node, variables: Sequence[Node]):
        self.expression, self.variables, self.order = expression, variables, ordered([expression])
        moving = dependents(self.order, variables)
        fixed = [node for node in self.order if node not in moving]
        self.constants = dict(zip(fixed, enclosed(fixed, {}), strict=True))
        self.kinds = {node: self._kind(node) for node in self.order if node in moving and node.operands}
        # A part has a coefficient in a sum, and a whole exponent in a product.
        self.parts: dict[Node, dict[Node, Extended]] = {}
        self.outermost = {expression}
        for node, kind in self.kinds.items():
            parts = self.parts[node] = {}
            for operand, weight in self._weighted(node, kind):
                chained = kind != "other" and self.kinds.get(operand) == kind
                if chained and kind == "product" and max(abs(x.lower) for x in self.parts[operand].values()) > 64:
                    chained = False  # exponents stay small enough to be exact
                for part, inner in self.parts[operand].items() if chained else [(operand, _ONE)]:
                    share = parts.get(part, 0.0) + weight * inner
                    parts[part] = Extended.lift(float(round(share.midpoint))) if kind == "product" else share
            self.outermost |= {
                operand for operand in node.operands if self.kinds.get(operand) != kind or kind == "other"
            }

    def _kind(self, node: Node) -> str:
        fixed = [operand in self.constants for operand in node.operands]
        match node.operation:
            case "add" | "subtract" | "negative":
                return "sum"
            case "multiply" | "divide":
                return "sum" if fixed[1] or (fixed[0] and node.operation == "multiply") else "product"
            case "max" | "min":
                return node.operation
        return "other"

    def _weighted(self, node: Node, kind: str) -> list[tuple[Node, Extended]]:
        a, b = node.operands[0], node.operands[-1]
        if kind == "sum" and node.operation == "multiply":
            return [(b, self.constants[a])] if a in self.constants else [(a, self.constants[b])]
        if kind == "sum" and node.operation == "divide":
            return [(a, 1 / self.constants[b])]
        if node.operation in ("subtract", "divide"):
            return [(a, _ONE), (b, -_ONE)]
        return [(operand, -_ONE if node.operation == "negative" else _ONE) for operand in node.operands]


def _exp(x: Extended) -> Extended:
    return Extended.lift(x.apply("exp", x))


def rule_of(node: Node) -> tuple[Local, tuple[Node, ...]]:
    """A node's operation, and the operands that it varies with."""
    if node.operation == "power" and node.operands[1].value is not None:
        return local("power", 1, node.operands[1].value), node.operands[:1]
    return local(node.operation, len(node.operands)), node.operands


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
        parts = [(self.known[part], weight) for part, weight in self.structure.parts[node].items()]
        if kind == "sum":
            terms = [part.scaled(weight) for part, weight in parts]
            varying = sum(part not in self.structure.constants for part in self.structure.parts[node])
            return found.within(self._sum(terms) if varying > 1 else reduce(Expansion.plus, terms).range)
        if kind == "product":
            return self._with_logarithmic_slopes(found.within(self._product(parts)), parts)
        if kind in ("max", "min"):
            sign = _ONE if kind == "max" else -_ONE
            planes = Planes.greatest(
                [Planes.under(part.scaled(sign), self.vertices) for part, _ in parts[:_MOST_TERMS]]
            )
            return found.within(sign * Extended.of(least_of_sum([planes]), np.inf))
        if node.operation == "power" and node.operands[1] not in self.structure.constants:
            base, exponent = (self.known[operand] for operand in node.operands)
            logarithm = self._product([(exponent, _ONE), (Expansion.of(local("log", 1), base), _ONE)])
            return found.within(_exp(logarithm).where(base.range.lower > 0, EVERYTHING))
        return found

    def _sum(self, terms: list[Expansion]) -> Extended:
        terms = [reduce(Expansion.plus, terms[k::_MOST_TERMS]) for k in range(min(len(terms), _MOST_TERMS))]
        lower = least_of_sum([Planes.under(term, self.vertices) for term in terms])
        return Extended.of(lower, -least_of_sum([Planes.under(term.scaled(-_ONE), self.vertices) for term in terms]))

    def _product(self, factors: list[tuple[Expansion, Extended]]) -> Extended:
        """Factors of one sign go through logarithms. The others, as one function m in [a, b], are shifted to one
        sign: p m = p (m - a) + p a, and likewise with b.
        """
        logarithms, sign, mixed, some = [], _ONE, _UNIT, False
        for factor, exponent in factors:
            negative = factor.range.lower < 0
            signed = ~negative | (factor.range.upper <= 0)
            magnitude = factor.scaled(-_ONE).where(negative, factor).where(signed, _UNIT)
            logarithms.append(Expansion.of(local("log", 1), magnitude).scaled(exponent))
            sign = (-sign).where(signed & negative & bool(exponent.lower % 2), sign)
            if not np.all(signed):
                raised = Expansion.of(local("power", 1, float(exponent.lower)), _UNIT.where(signed, factor))
                mixed, some = Expansion.of(local("multiply", 2), mixed, raised), True
        size = self._exponential(logarithms)
        found = size * mixed.range
        for end, direction in ((mixed.range.lower, _ONE), (mixed.range.upper, -_ONE)) if some else ():
            shift = Extended.lift(0.0).where(~np.isfinite(end), Extended.of(end, end))
            shifted = mixed.plus(Expansion.constant(-shift)).scaled(direction)
            whole = direction * self._exponential([*logarithms, Expansion.of(local("log", 1), shifted)]) + size * shift
            found = found.within(whole.where(np.isfinite(end), EVERYTHING))
        product: Extended = sign * found
        return product

    def _exponential(self, logarithms: list[Expansion]) -> Extended:
        return _exp(self._sum(logarithms))

    @staticmethod
    def _with_logarithmic_slopes(product: Expansion, factors: list[tuple[Expansion, Extended]]) -> Expansion:
        """f' is f times the sum of the factors' f'/f, where none of them vanishes."""
        slopes = product.faces * sum(exponent * (x.slopes / x.faces) for x, exponent in factors)
        regular = reduce(np.logical_and, [(x.faces.lower > 0) | (x.faces.upper < 0) for x, _ in factors])
        return product._replace(slopes=product.slopes.within(slopes.where(regular, EVERYTHING)))
