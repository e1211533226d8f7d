"""Quotients such as x / (K + x), written so that intervals keep them between zero and one.

If no term of a divisor is negative, each term's share of it is 1 / (1 + others / term). That stays bounded where the
divisor may vanish, and is exact if no symbol occurs in two terms.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from odebound.arithmetic.directed import Ends, ranges
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.models.polynomials import Expansion, Monomial, as_graph, product

_EXPANSION = Expansion(Fraction, highest_power=4, product_terms=8, operand_terms=8)


def _divides(term: Monomial, monomial: Monomial) -> bool:
    powers = dict(monomial)
    return bool(term) and all(0 < power <= powers.get(serial, 0) for serial, power in term)


def _in_shares(top: Node, bottom: Node, known: Mapping[Node, Ends]) -> Node | None:
    """None unless each term above is a multiple of one below."""
    order, (above, below) = ordered([top, bottom]), _EXPANSION([top, bottom])
    factors, values = {node.serial: node for node in order}, ranges(order, known)
    signed = (c > 0 and all(values[factors[serial]][0] >= 0 for serial, _ in term) for term, c in below.items())
    if len(below) < 2 or not all(signed):
        return None
    found = as_node(0.0)
    for monomial, coefficient in above.items():
        if (term := max((x for x in below if _divides(x, monomial)), key=len, default=None)) is None:
            return None
        inverse = {tuple((serial, -power) for serial, power in term): 1 / below[term]}
        parts = (
            product({monomial: coefficient}, inverse),
            {term: below[term]},
            {x: c for x, c in below.items() if x != term},
        )
        multiple, own, others = (as_graph(part, factors) for part in parts)
        if multiple is None or own is None or others is None:
            return None
        found = found + multiple / (1 + np.maximum(others / own, 0.0))
    return found


def with_shares(nodes: Sequence[Node], known: Mapping[Node, Ends]) -> list[Node]:
    """For interval arithmetic alone, in which a quotient by a range from zero reaches infinity."""

    def rule(operation: str, *operands: Node) -> Any:
        shared = _in_shares(operands[0], operands[1], known) if operation == "divide" else None
        return build(operation, *operands) if shared is None else shared

    return evaluate(nodes, {x: x for x in variables_of(*nodes)}, as_node, rule)
