"""A fit as the sieve takes it: without the time, and in logarithms where a state is a factor of its own rate."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from odebound.arithmetic.directed import Ends, ranges
from odebound.arithmetic.smoothness import variables_of
from odebound.errors import Cause, UncoveredError
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.methods.inequalities.sieve.forms import LARGEST, has_forms
from odebound.methods.inequalities.sieve.shares import with_shares
from odebound.models.data import Fit
from odebound.models.limits import known_ranges, ranges_of_inputs
from odebound.models.ode import ODE

_MOST_STATES, _MOST_VARIABLES, _MOST_NODES = 10, 16, 400  # the kernel is unrolled, and would be slow to compile


class State(NamedTuple):
    symbol: Node
    initial: Node
    rate: Node
    limits: Ends  # that no solution passes
    logarithmic: bool


class Equations(NamedTuple):
    """If the model reads the time, that is its last state. `tables` have one value between two times of the mesh."""

    states: tuple[State, ...]
    variables: tuple[Node, ...]
    tables: tuple[Node, ...]
    shared_rates: tuple[Node, ...]  # the same, in a form that may suit intervals better
    jumps: tuple[tuple[Node, ...], ...]  # each has a new value for every state
    outputs: tuple[Node, ...]  # after their transforms, in natural logarithms
    watched: tuple[int, ...]  # the model's states that the outputs read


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
            found[node] = parts[0] * node.operands[0] ** ((node.operands[1].value or 0) - 1)
    return found.get(rate)


def _simplified(operation: str, *operands: Node) -> Any:
    if operation == "log" and operands[0].operation == "exp":
        return operands[0].operands[0]
    return build(operation, *operands)


def refuse(what: str) -> NoReturn:
    raise UncoveredError(Cause(f"the sieve does not cover {what}", "leave the method out"))


def _check(model: ODE, fit: Fit) -> None:
    phases = model.phases
    graphs = [*model.initial, *phases.rates, *fit.outputs, *(x for jump in phases.jumps for x in jump.values.values())]
    if fit.noises:
        refuse("deviations that are estimated")
    if model.algebraic or phases.held or model.disturbances:
        refuse("unknowns, controls and disturbances")
    if phases.crossings or phases.may_stop or not has_forms(graphs):
        refuse("crossings, choices and interpolation")
    if len(model.states) > _MOST_STATES or len(model.variables) > _MOST_VARIABLES or len(ordered(graphs)) > _MOST_NODES:
        refuse("so large a model")
    if np.abs(model.box).max(initial=0.0) > LARGEST or np.ptp(model.span) > math.sqrt(LARGEST):
        refuse("such large numbers")


def equations_of(model: ODE, fit: Fit) -> Equations:
    _check(model, fit)
    phases, known = model.phases, ranges_of_inputs(model)
    starts, states = ranges(ordered(model.initial), known), []
    replaced = {x: x for x in (*model.variable_nodes, model.time, *phases.tables, *model.states)}
    rows = zip(model.states, model.initial, phases.rates, known_ranges(model), strict=True)
    for index, (state, start, rate, limits) in enumerate(rows):
        if starts[start][0] > 0 and index not in phases.assigned and (growth := _per_unit(rate, state)) is not None:
            replaced[state] = np.exp(logarithm := variable("logarithm"))
            states.append(State(logarithm, np.log(start), growth, (-math.inf, math.inf), True))
        else:
            states.append(State(state, start, rate, limits, False))

    def restated(nodes: Iterable[Node]) -> tuple[Node, ...]:
        return tuple(evaluate(list(nodes), replaced, as_node, _simplified))

    outputs = restated(x if name == "none" else np.log(x) for x, name in zip(fit.outputs, fit.transforms, strict=True))
    values = [x for jump in phases.jumps for x in jump.values.values()]
    if model.time in variables_of(*phases.rates, *outputs, *values):
        states.append(State(model.time, as_node(model.span[0]), as_node(1.0), model.span, False))
    states = [x._replace(rate=rate) for x, rate in zip(states, restated(x.rate for x in states), strict=True)]
    shared = with_shares([x.rate for x in states], known | {x.symbol: x.limits for x in states})
    jumps = tuple(
        tuple(restated([jump.values[k]])[0] if k in jump.values else x.symbol for k, x in enumerate(states))
        for jump in phases.jumps
    )
    watched = tuple(k for k, state in enumerate(model.states) if state in variables_of(*fit.outputs))
    return Equations(tuple(states), (*model.variable_nodes,), (*phases.tables,), (*shared,), jumps, outputs, watched)
