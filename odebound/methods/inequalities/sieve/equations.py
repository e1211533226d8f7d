"""A fit as the sieve takes it: without the time, and in logarithms where a state is a factor of its own rate."""

import math
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.directed import Ends, ranges
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.models.limits import known_ranges, ranges_of_inputs
from odebound.models.ode import ODE


class Equations(NamedTuple):
    states: tuple[Node, ...]
    variables: tuple[Node, ...]
    initial: tuple[Node, ...]
    rates: tuple[Node, ...]
    outputs: tuple[Node, ...]
    limits: tuple[Ends, ...]  # that no solution passes
    logarithmic: tuple[bool, ...]


def _per_unit(rate: Node, state: Node) -> Node | None:
    """The rate divided by the state, if every term has that factor."""
    found = {state: as_node(1.0)}
    for node in ordered([rate], {state}):
        parts = [found.get(x) for x in node.operands]
        if node.operation in ("add", "subtract", "negative") and all(x is not None for x in parts):
            found[node] = build(node.operation, *(found[x] for x in node.operands))
        elif node.operation in ("multiply", "divide") and parts[0] is not None:
            found[node] = build(node.operation, parts[0], node.operands[1])
        elif node.operation == "multiply" and parts[1] is not None:
            found[node] = node.operands[0] * parts[1]
        elif node.operation == "power" and parts[0] is not None and node.operands[1].value in range(2, 10):
            found[node] = parts[0] * node.operands[0] ** (node.operands[1].value - 1)
    return found.get(rate)


def _simplified(operation: str, *operands: Node) -> Any:
    if operation in ("log", "log10") and operands[0].operation == "exp":
        return operands[0].operands[0] * (1.0 if operation == "log" else np.log10(np.exp(as_node(1.0))))
    return build(operation, *operands)


def equations_of(model: ODE, outputs: tuple[Node, ...]) -> Equations:
    starts = ranges(ordered(model.initial), ranges_of_inputs(model))
    rows, replaced = [], {x: x for x in (*model.variable_nodes, model.time)}
    for state, start, rate, limits in zip(model.states, model.initial, model.phases.rates, known_ranges(model), strict=True):
        if starts[start][0] > 0 and (growth := _per_unit(rate, state)) is not None:
            logarithm = variable("logarithm")
            replaced[state] = np.exp(logarithm)
            rows.append((logarithm, np.log(start), growth, (-math.inf, math.inf), True))
        else:
            replaced[state] = state
            rows.append((state, start, rate, limits, False))
    if model.time in variables_of(*model.phases.rates, *outputs):
        rows.append((model.time, as_node(model.span[0]), as_node(1.0), model.span, False))
    states, initial, rates, limits, logarithmic = zip(*rows, strict=True)
    rates, outputs = (tuple(evaluate(nodes, replaced, as_node, _simplified)) for nodes in (rates, outputs))
    return Equations(states, tuple(model.variable_nodes), initial, rates, outputs, limits, logarithmic)
