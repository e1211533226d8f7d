"""Linear invariants, such as mass balances, found exactly.

The rates are multiplied out into polynomials. A weighting of them in which every monomial cancels is a weighting of
the states that never changes between events. It must also cancel in what each event adds to the states.
"""

from collections.abc import Sequence
from fractions import Fraction

from odebound import deadline
from odebound.arithmetic.exact import bits
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.models.ode import ODE
from odebound.models.polynomials import Expansion, Monomial, Polynomial, combined

# Exact, since a balance narrows rigorous bounds. Mass action has powers up to four; 256 terms take a millisecond.
EXPANSION = Expansion(Fraction, highest_power=4, product_terms=256, operand_terms=256)
_MOST_STATES = 200  # the rates of a dense model have the square of this many terms
_MOST_WORK = 200_000  # operations on short fractions in the elimination: about a second
_SHORT_BITS = 256  # up to here, the cost of an operation is that of the interpreter


def null_combinations(rows: list[Polynomial]) -> list[dict[int, Fraction]]:
    """Weights under which the rows add up to zero, by Gaussian elimination. It ends early if it is too much work."""
    pivots: list[tuple[Monomial, Polynomial, dict[int, Fraction]]] = []
    found: list[dict[int, Fraction]] = []
    work = 0.0
    for index, row in enumerate(rows):
        deadline.check()
        weights = {index: Fraction(1)}
        for monomial, pivot, pivot_weights in pivots:
            if monomial in row:
                factor = -row[monomial] / pivot[monomial]
                work += (len(pivot) + len(pivot_weights)) * (1 + bits(factor) / _SHORT_BITS)
                if work > _MOST_WORK:
                    return found
                row = combined(row, pivot, factor)
                weights |= {k: weights.get(k, 0) + factor * weight for k, weight in pivot_weights.items()}
        if row:
            pivots.append((next(iter(row)), row, weights))
        else:
            found.append({k: weight for k, weight in weights.items() if weight})
    return found


def exact_graph(weight: Fraction) -> Node | None:
    """A graph for a fraction, if it is a quotient of two doubles."""
    ends = weight.numerator, weight.denominator
    if any(abs(end) > 2**1000 or float(end) != end for end in ends):
        return None
    quotient: Node = as_node(ends[0]) / as_node(ends[1])
    return quotient


def _without_choices(nodes: Sequence[Node]) -> list[Node]:
    """Each condition becomes a variable that is 1 or -1, so that terms can cancel within each branch."""
    signs = {node.operands[0]: variable("sign") for node in ordered(nodes) if node.operation == "select"}
    if not signs:
        return list(nodes)

    def apply(operation: str, *operands: Node) -> Node:
        if operation != "select":
            return build(operation, *operands)
        condition, a, b = operands
        return as_node(0.5 * ((1 + condition) * a + (1 - condition) * b))

    return evaluate(nodes, {node: node for node in variables_of(*nodes)} | signs, as_node, apply)


def _changes(model: ODE) -> list[Polynomial]:
    """For each state: its rate, plus what each event adds to it times a variable that stands for that event."""
    unknowns = model.algebraic.indices if model.algebraic else ()  # they may jump, so they take no part
    rows = EXPANSION(_without_choices([variable("free") if k in unknowns else x for k, x in enumerate(model.rates)]))
    for values in dict.fromkeys(tuple(event.values.items()) for event in model.events):
        marker = (variable("event").serial, 1)
        added = EXPANSION(_without_choices([value - model.states[index] for index, value in values]))
        for (index, _), terms in zip(values, added, strict=True):
            rows[index] = rows[index] | {(*monomial, marker): factor for monomial, factor in terms.items()}
    return rows


def balances(model: ODE) -> tuple[Node, ...]:
    """Expressions of the states and the variables that are zero along every solution."""
    if len(model.states) > _MOST_STATES:
        return ()
    found = []
    for weights in null_combinations(_changes(model)):
        factors = {index: exact_graph(weight) for index, weight in weights.items()}
        if len(factors) > 1 and all(factor is not None for factor in factors.values()):
            now, at_first = (sum(factor * x[k] for k, factor in factors.items()) for x in (model.states, model.initial))
            found.append(as_node(now - at_first))
    return tuple(found)
