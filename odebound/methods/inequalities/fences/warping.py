"""Rewrite an ODE in a time u that runs with the process itself: du = g dt (Sundman's transformation).

A state that is lost at the rate g times itself suggests g, such as the force of an infection. The time becomes a state.
What passes through a chain of compartments into g is also followed as their sum. The rate constants of the chain cancel
there, whereas each face would take its own value for them.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from odebound.arithmetic.directed import Ends, around
from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.graph.elementary import REALS
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.methods.inequalities.fences.equations import Equations
from odebound.models.balances import EXPANSION
from odebound.models.polynomials import Polynomial, as_graph, combined, product
from odebound.models.totals import Terms


class Warp(NamedTuple):
    """The states of `equations` are those of the model, then some sums of them, and last the time that has passed."""

    speed: Node
    cofactors: tuple[Node, ...]  # if g starts above zero, it stays there for as long as all of these do
    sums: tuple[Node, ...]
    equations: Equations


def warps(plain: Equations, inputs: dict[Node, Ends], longest: float) -> Iterator[Warp]:
    """For rates that do not depend on the time. The time that has passed is capped at `longest`."""
    terms = Terms(plain.rates, inputs | dict(zip(plain.states, plain.known, strict=True)))
    rows, seen = EXPANSION(plain.rates), set()
    factors, moving = {x.serial: x for x in terms.order}, {x.serial for x in dependents(terms.order, plain.states)}
    amounts = [(state, row) for state, row, (low, _) in zip(plain.states, rows, plain.known, strict=True) if low >= 0]
    lasting = {state.serial for state, row in amounts if _lasts(state, row, terms)}
    for state, row in amounts:
        own = (state.serial, 1)
        flux = {x: -y for x, y in row.items() if y < 0 and own in x and sum(k in moving for k, _ in x) > 1}
        speed = as_graph(force := product(flux, {((state.serial, -1),): 1}), factors)
        if speed is None or not flux or speed in seen:
            continue
        seen.add(speed)
        sums, rates = _pooled(plain, rows, variables_of(speed), state)
        factors |= {x.serial: x for x in ordered(rates)}
        graphs = [_divided(row, flux, state, speed, factors) for row in EXPANSION(rates)]
        graphs += [as_graph({tuple(x for x in term if x[0] not in lasting): y}, factors) for term, y in force.items()]
        if len(found := [x for x in graphs if x is not None]) == len(graphs):
            equations = Equations(
                plain.time,
                (*plain.states, *sums, variable("elapsed")),
                (*found[: len(rates)], 1 / speed),
                plain.inputs,
                (*plain.known, *[REALS] * len(sums), (0.0, longest)),
                positive=tuple(factors[k] for k in sorted(lasting & {k for term in force for k, _ in term})),
            )
            yield Warp(speed, tuple(found[len(rates) :]), tuple(sums.values()), equations)


def _lasts(state: Node, row: Polynomial, terms: Terms) -> bool:
    """Whether it cannot reach zero from above, since whatever it loses is in proportion to itself."""
    others = {x: y for x, y in row.items() if dict(x).get(state.serial, 0) < 1}
    return terms.range_of(others)[0] >= 0


def _pooled(
    plain: Equations, rows: list[Polynomial], read: set[Node], source: Node
) -> tuple[dict[Node, Node], list[Node]]:
    """New states for the sums along one chain, and the rates of all states. Each link reads the sum before it."""
    states, rates, sums = plain.states, list(plain.rates), dict[Node, Node]()
    link = next((k for k, x in enumerate(states) if x in read and x is not source), None)
    if link is None:
        return sums, rates
    left = {k for k, x in enumerate(states) if k != link and x is not source}
    place, pool, total, change = link, states[link], states[link], rates[link]
    while feeder := next(_feeders(states, rows, link, left), None):
        link, weight = feeder
        if states[link] in variables_of(*(x.operand for x in restrictions([rates[place]]))):
            break  # the domains are checked on the model's own states
        left.remove(link)
        total, change, wider = weight * states[link] + total, weight * plain.rates[link] + change, variable("sum")
        (rates[place],) = substituted([rates[place]], {states[link]: (wider - pool) / weight})
        sums[wider], place, pool = total, len(rates), wider
        rates.append(change)
    return sums, rates


def _feeders(
    states: tuple[Node, ...], rows: list[Polynomial], link: int, left: set[int]
) -> Iterator[tuple[int, float]]:
    """The states that lose to this one at a rate in proportion to themselves, each with what a unit of it becomes."""
    for monomial, gain in rows[link].items():
        for index in sorted(left):
            if (states[index].serial, 1) in monomial and gain > 0 > rows[index].get(monomial, 0):
                yield index, around(-gain / rows[index][monomial])[0] or 1.0


def _divided(row: Polynomial, flux: Polynomial, state: Node, speed: Node, factors: dict[int, Node]) -> Node | None:
    """A rate over g, where the flux is g times the state. A single term cancels in all of the rate."""
    first, coefficient = next(iter(flux.items()))
    own: Polynomial = {((state.serial, 1),): Fraction(1)}
    if len(flux) == 1:
        inverse = {tuple((serial, -power) for serial, power in first): 1 / coefficient}
        return as_graph(product(product(row, own), inverse), factors)
    share = row.get(first, 0) / coefficient
    part = as_graph(product(own, {(): share}), factors)
    rest = as_graph(combined(row, flux, -share) if share else row, factors)
    return None if part is None or rest is None else as_node(part + (rest if rest.value == 0 else rest / speed))
