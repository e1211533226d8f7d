"""Linear invariants, such as mass balances, found exactly.

Each rate is multiplied out into a sum of products of whatever cannot be multiplied out. A weighting of the rates in
which every such product cancels is a weighting of the states that never changes.
"""

from collections import Counter
from fractions import Fraction

from odebound import deadline
from odebound.arithmetic.exact import bits
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node
from odebound.models.ode import ODE

_MOST_TERMS = 256  # beyond this, a product stays as it is
_MOST_FACTORS = 64  # and beyond this, since each multiplication copies them
_MOST_BITS = 4096  # and beyond this length of a weight; a double has 1100 at most
_MOST_STATES = 200
_MOST_WORK = 200_000  # operations on short fractions in the elimination: about a second
_SHORT_BITS = 256  # up to here, the cost of an operation is that of the interpreter

Product = frozenset[tuple[int, int]]  # the serial number of each factor, with its power
Polynomial = dict[Product, Fraction]


def _combined(a: Polynomial, b: Polynomial, factor: Fraction) -> Polynomial:
    if factor == 1 and len(a) < len(b):
        a, b = b, a
    result = dict(a)
    for product, weight in b.items():
        result[product] = result.get(product, 0) + factor * weight
        if not result[product]:
            del result[product]
    return result


def _multiplied(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, first in a.items():
        for right, second in b.items():
            powers = Counter(dict(left))
            powers.update(dict(right))
            product = frozenset(entry for entry in powers.items() if entry[1])
            result[product] = result.get(product, Fraction(0)) + first * second
    return {product: weight for product, weight in result.items() if weight}


def _whole(node: Node, power: int = 1) -> Polynomial:
    return {frozenset({(node.serial, power)}): Fraction(1)}


def _expanded(node: Node, parts: list[Polynomial]) -> Polynomial:
    result = _multiplied_out(node, parts)
    # A sum changes only the terms that both its operands have.
    changed = min(parts, key=len) if node.operation in ("add", "subtract") else result
    large = any(
        len(product) > _MOST_FACTORS or bits(result[product]) > _MOST_BITS for product in changed if product in result
    )
    return _whole(node) if large else result


def _multiplied_out(node: Node, parts: list[Polynomial]) -> Polynomial:
    if node.value is not None:
        return {frozenset(): Fraction(node.value)} if node.value else {}
    if not parts or max(map(len, parts)) > _MOST_TERMS:
        return _whole(node)
    a, b, exponent = parts[0], parts[-1], node.operands[-1].value
    match node.operation:
        case "add" | "subtract":
            return _combined(a, b, Fraction(1 if node.operation == "add" else -1))
        case "negative":
            return _combined({}, a, Fraction(-1))
        case "multiply" if len(a) * len(b) <= _MOST_TERMS:
            return _multiplied(a, b)
        case "divide" if len(b) == 1:
            ((product, weight),) = b.items()
            return _multiplied(a, {frozenset((serial, -power) for serial, power in product): 1 / weight})
        case "divide":
            return _multiplied(a, _whole(node.operands[1], -1))
        case "power" if exponent in (2, 3, 4) and len(a) ** exponent <= _MOST_TERMS:
            result = a
            for _ in range(int(exponent) - 1):
                result = _multiplied(result, a)
            return result
    return _whole(node)


def _null_combinations(rows: list[Polynomial]) -> list[dict[int, Fraction]]:
    """Weights under which the rows add up to zero, by Gaussian elimination. It ends early if it is too much work."""
    pivots: list[tuple[Product, Polynomial, dict[int, Fraction]]] = []
    found: list[dict[int, Fraction]] = []
    work = 0.0
    for index, row in enumerate(rows):
        deadline.check()
        weights = {index: Fraction(1)}
        for product, pivot, pivot_weights in pivots:
            if product in row:
                factor = -row[product] / pivot[product]
                work += (len(pivot) + len(pivot_weights)) * (1 + bits(factor) / _SHORT_BITS)
                if work > _MOST_WORK:
                    return found
                row = _combined(row, pivot, factor)
                weights |= {k: weights.get(k, 0) + factor * weight for k, weight in pivot_weights.items()}
        if row:
            pivots.append((next(iter(row)), row, weights))
        else:
            found.append({k: weight for k, weight in weights.items() if weight})
    return found


def _exactly(weight: Fraction) -> Node | None:
    """A graph for a fraction, if it is a quotient of two doubles."""
    ends = weight.numerator, weight.denominator
    if any(abs(end) > 2**1000 or float(end) != end for end in ends):
        return None
    quotient: Node = as_node(ends[0]) / as_node(ends[1])
    return quotient


def balances(model: ODE) -> tuple[Node, ...]:
    """Expressions of the states and the variables that are zero along every solution."""
    if len(model.states) > _MOST_STATES:
        return ()
    expanded: dict[Node, Polynomial] = {}
    for node in ordered(model.rates):
        deadline.check()
        expanded[node] = _expanded(node, [expanded[operand] for operand in node.operands])
    found = []
    for weights in _null_combinations([expanded[rate] for rate in model.rates]):
        factors = {index: _exactly(weight) for index, weight in weights.items()}
        if len(factors) > 1 and all(factor is not None for factor in factors.values()):
            now, at_first = (sum(factor * x[k] for k, factor in factors.items()) for x in (model.states, model.initial))
            found.append(as_node(now - at_first))
    return tuple(found)
