"""The same problem in other states: weighted sums in whose rates the nonlinear terms cancel (Asbjornsen, 1972).

A reaction that heats a tank uses up its reactant, so a sum of the temperature and the concentration moves slowly,
however fast the reaction is. Intervals cannot see that unless the sum is a state.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from odebound.arithmetic.smoothness import substituted
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node
from odebound.models.balances import EXPANSION, exact_graph, null_combinations
from odebound.models.ode import ODE
from odebound.models.polynomials import Monomial, as_graph
from odebound.models.problem import Problem


def _addends(model: ODE, kept: Sequence[int], replaced: Sequence[int]) -> dict[int, dict[int, Node]]:
    """For some of the states to be replaced: the weights of those to add, none of which is itself replaced."""
    members = [*kept, *replaced]
    rates = [model.rates[k] for k in members]
    moving = {x.serial for x in dependents(ordered(rates), model.states)}
    linear = [[], *([(x.serial, 1)] for x in model.states)]

    def is_nonlinear(monomial: Monomial) -> bool:
        return [factor for factor in monomial if factor[0] in moving] not in linear

    found = {}
    for weights in null_combinations([{x: y for x, y in row.items() if is_nonlinear(x)} for row in EXPANSION(rates)]):
        last = max(weights)  # its weight is one, and the others are in no combination as the last
        others = {members[k]: graph for k, x in weights.items() if k != last and (graph := exact_graph(x)) is not None}
        if members[last] in replaced and 0 < len(others) == len(weights) - 1:
            found[members[last]] = others
    return found


def with_sums(problem: Problem, members: Sequence[int], unwanted: Sequence[int]) -> Problem | None:
    """With sums of the members in place of some `unwanted` ones; None if there are none. The variables stay."""
    model = problem.model
    assert isinstance(model, ODE) and problem.fit is None
    free = [k for k in unwanted if model.ranges[k] == (-math.inf, math.inf)]  # a stated range would be lost
    if model.events or model.algebraic or not free:
        return None
    if not (addends := _addends(model, [k for k in members if k not in free], free)):
        return None

    def added(nodes: Sequence[Node], sign: float) -> list[Node]:
        return [
            as_node(x + sign * sum(w * nodes[j] for j, w in addends.get(k, {}).items())) for k, x in enumerate(nodes)
        ]

    old = {model.states[k]: x for k, x in enumerate(added(model.states, -1.0)) if k in addends}
    moved = partial(substituted, values=old)
    rates = moved(added(model.rates, 1.0))
    for k in addends:
        if (cancelled := as_graph(EXPANSION([rates[k]])[0], {x.serial: x for x in ordered([rates[k]])})) is None:
            return None
        rates[k] = cancelled
    other = problem.with_model(model.with_other_states(added(model.initial, 1.0), rates, old))
    other.terminal = None if problem.terminal is None else moved([problem.terminal])[0]
    other.constraints, other.always = (
        tuple(replace(x, residual=moved([x.residual])[0]) for x in own) for own in (problem.constraints, problem.always)
    )
    return other
