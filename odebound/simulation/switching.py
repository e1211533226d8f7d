"""Crossings as an automaton for the integrator.

Steps are taken with all cells fixed, and end just past an edge. An instant is then settled in turns, each of which does
the first of these that applies: it fires the first event that is pending; it moves the first switch that is in the
wrong cell; or it reads the conditions, and makes those events pending that have come due.
"""

import sys
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.monitoring import instant
from odebound.graph.evaluate import ordered
from odebound.graph.kernel import Automaton, as_nodes
from odebound.graph.node import Node, as_node, variable, variables
from odebound.graph.scalar import (
    Condition,
    Scalar,
    any_of,
    both,
    either,
    finite,
    floor,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
    times,
)
from odebound.graph.steps import Staircase
from odebound.models.crossings import Crossings, Switch
from odebound.models.jumps import Jump
from odebound.models.ode import ODE
from odebound.simulation.sliding import Sliding, attracts

_BAND = 0.1  # tolerances of an operand's size, by which a step may pass an edge
_ROUNDING = 16 * sys.float_info.epsilon
_NEAR, _NEAR_WHILE_SLIDING = 4.0, 1000.0  # bands within which an operand is on its edge; a slide gathers error
_RESOLVED = 100.0  # bands by which an operand must have left an edge, for its return to be more than error
# Events have piled up after so many returns in a row that were not resolved: bounces, or else brief crossings.
_MOST_BOUNCES, _MOST_RETURNS, _BRIEF = 2, 50, 1e-5
_MOST_ROUNDS = 32  # of events at one instant


class Firing(NamedTuple):
    now: Condition
    values: Mapping[int, Node]
    causes: Sequence[Switch] | None  # those that its condition reads; None for an event at a known time


class Move(NamedTuple):
    """Of a switch, in one turn."""

    now: Condition
    crosses: Condition  # whether its operand's motion is the reason, and not a jump of that operand
    fresh: Condition  # whether it has moved earlier in this instant


class Switching:
    """`inputs` are the tolerance, and the floor of each of the model's states."""

    def __init__(self, model: ODE, clock: Node, crossings: Crossings, jumps: Sequence[Jump]):
        self._model, self._clock, self._crossings = model, clock, crossings
        self.inputs = (variable("tolerance"), *variables("floor", len(model.states)))
        self.sliding = Sliding(model.time, crossings.states, crossings.rates, crossings.switches)
        self._elapsed = model.time - model.phases.origin
        self.initial: dict[Node, Scalar] = {}  # by register, as is the next
        self.following: dict[Node, Scalar] = {}
        self._guards: list[Scalar] = []
        self._failed: Condition = False
        # What holds at the start, before any event.
        self._start = dict(zip(crossings.states, crossings.initial, strict=True)) | {model.time: as_node(model.span[0])}
        held = model.phases.held_at(model.span[0], {node: node for node in model.variable_nodes})
        self._start |= {symbol: as_node(value) for symbol, value in held.items()}

        self._pending = [self._register("pending", 0.0) for _ in (*crossings.triggers, *jumps)]
        self._taken: Condition = any_of(less(0, x) for x in self._pending)  # whether the turn has found its work
        self.moves = {switch: self._move(switch) for switch in crossings.switches}
        self.firings = self._fire(jumps)
        self.busy = either(self._taken, any_of(less(0, self.following[x]) for x in self._pending))

    def _register(self, name: str, initial: Scalar) -> Node:
        self.initial[register := variable(name)] = initial
        return register

    def _at_start(self, scalar: Scalar) -> Node:
        return substituted([as_node(scalar)], self._start)[0]

    def _move(self, switch: Switch) -> Move:
        cell, sliding, slides = switch.cell, self.sliding, self.sliding.slides(switch)
        number, distance, literal = _placed(switch)
        self.initial[cell] = self._start[cell] = self._at_start(finite(literal))
        last, returns = self._register("last", -np.inf), self._register("returns", 0.0)
        span, fresh = self._model.span[1] - self._model.span[0], less_equal(self._elapsed, last)

        below, above = sliding.speed_in(switch, number - 1), sliding.speed_in(switch, number)
        band, speed = self._guard(switch), finite(maximum(abs(below), abs(above)))
        band += speed * instant(self._elapsed, span)
        near = less_equal(abs(distance), select(slides, _NEAR_WHILE_SLIDING, _NEAR) * band)
        # Short of an edge, the operand's value decides its cell. On the edge or just past it, its motion does.
        exact, on_edge = less_equal(abs(distance), 0), less(floor(cell), cell)
        by_motion = both(near, any_of([exact, fresh, less(0, abs(cell - literal))]))
        rises, falls = both(by_motion, less(0, minimum(below, above))), both(by_motion, less(maximum(below, above), 0))
        sticks = switch in sliding.flags and both(by_motion, attracts(below, above))
        # One that starts on its edge first goes to the cell behind it. Sensitivities need the rate there.
        behind = select(both(both(exact, on_edge), negation(slides)), 1.0, 0.0)
        wanted = select(
            rises, number - behind, select(falls, number - 1 + behind, select(sticks, number - 0.5, literal))
        )

        wrong = either(less(0, abs(wanted - cell)), both(sticks, negation(slides)))
        wrong = either(wrong, both(both(slides, negation(sticks)), is_finite(wanted)))
        now, self._taken = both(wrong, negation(self._taken)), either(self._taken, wrong)
        crosses = both(both(now, any_of([rises, falls, sticks])), negation(on_edge))
        gap = self._elapsed - last
        count = select(less_equal(speed * gap, _RESOLVED * band), returns + 1, 0.0)
        self.following |= {cell: select(now, wanted, cell), last: select(now, self._elapsed, last)}
        self.following[returns] = select(both(crosses, negation(fresh)), count, returns)
        if (flag := sliding.flags.get(switch)) is not None:
            self.initial[flag], self.following[flag] = 0.0, select(now, select(sticks, 1.0, 0.0), flag)
        bounces = both(fresh, less_equal(_MOST_BOUNCES, returns))
        chatters = both(less(gap, _BRIEF * span), less_equal(_MOST_RETURNS, returns))
        self._failed = either(self._failed, both(crosses, either(bounces, chatters)))
        return Move(now, crosses, fresh)

    def _guard(self, switch: Switch) -> Scalar:
        """Add the two guards that keep a switch in its cell. Returns by how much a step may pass an edge."""
        (tolerance, *floors), (by_time, *slopes) = self.inputs, self.sliding.slopes[switch]
        scales = (abs(state) + least for state, least in zip(self._model.states, floors, strict=True))
        size = sum(times(abs(slope), scale) for slope, scale in zip(slopes, scales, strict=False))
        rounding = _ROUNDING * finite(_summands(switch.operand) + abs(times(by_time, self._elapsed)))
        band = _BAND * tolerance * finite(size) + rounding
        if as_node(self.sliding.speed(switch, self._crossings.rates)).value == 0:
            return band
        cell, slides = switch.cell, self.sliding.slides(switch)
        margins = [switch.operand - switch.edge(floor(cell + 0.5)), switch.edge(floor(cell) + 1) - switch.operand]
        allowed = select(less(floor(cell), cell), rounding, band)  # at rest on an edge, any motion leaves it
        if switch in self.sliding.flags:
            speeds = self.sliding.attraction(switch)
            margins = [select(slides, *pair) for pair in zip(speeds, margins, strict=True)]
            allowed = select(slides, tolerance * sum(map(abs, speeds)), allowed)
        self._guards += [x for margin in margins for x in (margin, allowed)]
        return band

    def _fire(self, jumps: Sequence[Jump]) -> list[Firing]:
        clock, reads = self._clock, negation(self._taken)
        events: list[tuple[Scalar, Condition, Mapping[int, Node], list[Switch] | None]] = []
        for trigger in self._crossings.triggers:
            holds = select(trigger.condition, 1.0, 0.0)
            held = self._register("held", 0.0 if trigger.eager else self._at_start(holds))
            self.following[held], used = select(reads, holds, held), variables_of(trigger.condition)
            events.append((trigger.order, less(held, holds), trigger.values, [x for x in self.moves if x.cell in used]))
        seen = self._register("clock", -np.inf)
        self.following[seen] = select(reads, clock, seen)
        for jump in jumps:
            order = Staircase.of(jump.times[1:], jump.orders)(clock)
            events.append((order, both(less(seen, clock), jump.fires(clock)), jump.values, None))
        ranks = [
            select(less(0, pending), event[0] + place / len(events), np.inf)
            for place, (pending, event) in enumerate(zip(self._pending, events, strict=True))
        ]
        first, firings = reduce(minimum, ranks, np.inf), []
        for pending, rank, (_, due, values, causes) in zip(self._pending, ranks, events, strict=True):
            firings.append(Firing(now := both(less(0, pending), less_equal(rank, first)), values, causes))
            self.following[pending] = select(both(reads, due), 1.0, select(now, 0.0, pending))
        return firings

    def automaton(self, states: Sequence[Scalar]) -> Automaton:
        """From the states after one turn."""
        registers, failed = tuple(self.initial), either(self._failed, both(negation(self.busy), self.sliding.entangled))
        following = (*states, *(self.following[register] for register in registers))
        return Automaton(
            registers,
            as_nodes(self.initial.values(), tables=True),
            tuple(map(as_node, following)),
            tuple(map(as_node, self._guards)),
            as_node(self.busy),
            as_node(failed),
            _MOST_ROUNDS * (1 + len(self.moves) + len(self.firings)),
        )


def _placed(switch: Switch) -> tuple[Scalar, Scalar, Scalar]:
    """The number of the edge nearest to the operand, the distance from it, and the cell of the operand's value."""
    x, edges = switch.operand, switch.edges
    cell = floor(x) if edges is None else Staircase.of(edges, np.arange(len(edges) + 1))(x)
    number = select(less(switch.edge(cell + 1) - x, x - switch.edge(cell)), cell + 1, cell)
    if edges is not None and len(edges) == 1:
        number, cell = 1.0, select(less(x, edges[0]), 0.0, select(less_equal(edges[0], x), 1.0, np.nan))
    distance = x - switch.edge(number)
    return number, distance, select(less_equal(abs(distance), 0), number - 0.5, cell)


def _summands(node: Node) -> Scalar:
    """The size of what a sum adds up, which its rounding follows."""
    sizes: dict[Node, Scalar] = {}
    for part in ordered([node]):
        is_sum = part.operation in ("add", "subtract", "negative")
        sizes[part] = sum(sizes[operand] for operand in part.operands) if is_sum else abs(part)
    return sizes[node]
