"""Narrow the states' intervals by relations that solutions keep (Scott and Barton, 2013, on reachable sets).

Each relation is solved for each of its states: directly where it is linear in that state, and else by a step of
Newton's method. An end only ever moves inside its old interval, so the result is continuous and never empty.
"""

from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.extended import Extended
from odebound.arithmetic.interval import Interval
from odebound.engines import engine_named
from odebound.engines.interface import Array, BatchFunction
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate_all, ordered
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, as_node, variables
from odebound.graph.scalar import any_of, both, is_finite, less, maximum, minimum, negation, select
from odebound.graph.steps import has_steps
from odebound.models.balances import balances
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.models.totals import Total, totals

_MOST_TOTALS = 4  # each is solved for each of its states, on each face
_NEGLIGIBLE, _TINY = 1e-9, 1e-300  # a gain, as a part of a width and in all


class _Solved(NamedTuple):
    residual: Node
    equality: bool
    state: Node
    slope: Node
    linear: bool


def _widest(found: Sequence[Total]) -> list[Total]:
    """A part of a total says little more than the whole does, and one that never changes is a balance."""
    widest = [x for x in found if not any(x.weights.keys() < other.weights.keys() for other in found)]
    return [x for x in widest if not x.constant][:_MOST_TOTALS]


class Invariants:
    """Those that the user states, and the linear ones that are proved."""

    def __init__(self, model: ODE, with_equations: bool = False):
        self._model = model
        relations = [(x.residual, x.equality) for x in model.invariants] + [(x, True) for x in balances(model)]
        # A terminal event freezes the unknowns, though the time in their equations goes on.
        if with_equations and (algebraic := model.algebraic) and not model.phases.may_stop:
            relations += [(x, True) for x in algebraic.equations if not has_steps([x])]
        relations += [(total.residual(model), False) for total in _widest(totals(model))]
        self.graphs = [residual for residual, _ in relations]
        self._solved = [
            _Solved(residual, equality, state, slope, state not in set(ordered([slope])))
            for residual, equality in relations
            for state, slope in zip(model.states, gradient(residual, model.states), strict=True)
            if slope.value != 0
        ]

    def narrowed(self, given: Mapping[Node, Interval], wanted: Container[Node]) -> dict[Node, Interval]:
        """The intervals of the model's symbols, which are over nodes, with those of the wanted states narrowed."""
        values = dict(given)
        for residual, equality, state, slope, linear in self._solved:
            if state not in wanted:
                continue
            x = values[state]
            anchor = x.lift(0.0 if linear else x.midpoint)
            whole = evaluate_all([residual, slope], values, x.lift)
            if as_node(whole[slope].lower).value == as_node(whole[slope].upper).value == 0:
                continue  # a factor of zero has taken the state out
            usable = negation(any_of(entry.may_fail(whole) for entry in restrictions([residual])))
            usable = usable if linear else both(usable, is_finite(x.midpoint))
            level = evaluate_all([residual], values | {state: anchor}, x.lift)[residual]
            found = anchor - level / whole[slope]
            rising, falling = less(0, whole[slope].lower), less(whole[slope].upper, 0)
            # An inequality bounds the state on one side.
            raises = both(both(usable, any_of([falling, equality and rising])), less(x.lower, found.lower))
            lowers = both(both(usable, any_of([rising, equality and falling])), less(found.upper, x.upper))
            lower = select(raises, minimum(found.lower, x.upper), x.lower)
            values[state] = x.of(lower, select(lowers, maximum(found.upper, lower), x.upper))
        return values

    @cached_property
    def _on_whole_box(self) -> BatchFunction:
        model = self._model
        ends = variables("lower", len(model.states)), variables("upper", len(model.states))
        given = {x.node: Interval(x.low, x.high) for x in model.ranged} | {model.time: Interval.lift(model.time)}
        given |= {state: Interval.of(*pair) for state, *pair in zip(model.states, *ends, strict=True)}
        values = self.narrowed(given, set(model.states))
        outputs = [getattr(values[state], side) for side in ("lower", "upper") for state in model.states]
        return engine_named("native").function(Kernel.of((model.time, *ends[0], *ends[1]), outputs))

    @np.errstate(all="ignore")
    def _may_cut(self, times: Array, lower: Array, upper: Array) -> bool:
        """A linear relation narrows a state only if that state's term is wider than the room which the residual has.

        The kernel grows with the square of a relation's states, so it is worth knowing that it is not needed.
        """
        if not self._solved or any(x.slope.value is None for x in self._solved):
            return bool(self._solved)
        model, widths = self._model, dict(zip(self._model.states, (upper - lower).T, strict=True))
        given = {x.node: Extended.of(x.low, x.high) for x in model.ranged} | {model.time: Extended.lift(times)}
        given |= {state: Extended.of(*ends) for state, *ends in zip(model.states, lower.T, upper.T, strict=True)}
        values = evaluate_all(self.graphs, given, Extended.lift)
        for residual, equality, state, slope, _ in self._solved:
            room = np.minimum(-values[residual].lower, values[residual].upper if equality else np.inf)
            if not np.all(abs(slope.value or 0.0) * widths[state] < room + _NEGLIGIBLE * abs(room) + _TINY):
                return True
        return False

    def narrow_tube(self, times: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds [time, state] for the model's whole box, within the known ranges and narrowed. NaN is no bound."""
        known = np.array(known_ranges(self._model)).T
        lower, upper = np.fmax(lower, known[0]), np.fmin(upper, known[1])
        if not self._may_cut(times, lower, upper):
            return lower, upper
        low, high = np.split(self._on_whole_box(np.vstack([times, lower.T, upper.T])).T, 2, axis=1)
        return np.fmax(lower, low), np.fmin(upper, high)
