"""A graph as LP-forms read it: a chain of sums, of products or of extrema is one operation on many parts."""

from collections.abc import Sequence

from odebound.arithmetic.extended import ONE, Extended, enclosed
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node
from odebound.methods.ranges.expansions import Local, local

_HIGHEST_EXPONENT = 64  # a longer chain of products is cut, so that exponents stay exact


class Structure:
    """`outermost` holds the nodes at which chains end."""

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
                if chained and kind == "product":
                    chained = max(abs(x.lower) for x in self.parts[operand].values()) <= _HIGHEST_EXPONENT
                for part, inner in self.parts[operand].items() if chained else [(operand, ONE)]:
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
            return [(a, ONE), (b, -ONE)]
        return [(operand, -ONE if node.operation == "negative" else ONE) for operand in node.operands]


def rule_of(node: Node) -> tuple[Local, tuple[Node, ...]]:
    """A node's operation, and the operands that it varies with."""
    if node.operation == "power" and node.operands[1].value is not None:
        return local("power", 1, node.operands[1].value), node.operands[:1]
    return local(node.operation, len(node.operands)), node.operands
