"""Events at known times, on bounds or on relaxations: each new value is the extension of its expression."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from odebound.arithmetic.domains import restrictions
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, any_of, both, either, less, select
from odebound.graph.steps import is_step
from odebound.models.ode import ODE
from odebound.simulation.simulator import error_scale

_DOUBT = 16.0  # blurs, or ten thousand tolerances. A wrong choice is no small error, so no allowance would cover it.


class Jumped(NamedTuple):
    states: list[Any]
    changed: list[Condition]  # for each state, whether an event has set it
    wall: Condition  # whether a new value may be undefined


class Resets:
    """`blur` is a part of a state's size that is well beyond the integrator's error."""

    def __init__(self, model: ODE, clock: Node, blur: Node, floors: Sequence[float]):
        self._model, self._clock, self._blur, self._floors = model, clock, blur, floors

    def __call__(self, given: Mapping[Node, Any], states: Sequence[Any]) -> Jumped:
        """After all that fire at the clock. Known ranges need not hold between two of them, so none is used here."""
        model, states = self._model, list(states)
        changed: list[Condition] = [False] * len(states)
        wall: Condition = False
        for jump in model.phases.jumps:
            fires, graphs = jump.fires(self._clock), list(jump.values.values())
            values = {**given, **dict(zip(model.states, states, strict=True))}
            values = evaluate_all(graphs, values | self._choices(graphs, values), states[0].lift)
            wall = either(wall, both(fires, self._undefined(graphs, values)))
            for index, node in jump.values.items():
                states[index], changed[index] = (
                    select(fires, values[node], states[index]),
                    either(changed[index], fires),
                )
        return Jumped(states, changed, wall)

    def _choices(self, graphs: Sequence[Node], given: Mapping[Node, Any]) -> dict[Node, Any]:
        """The steps that read a state, on bounds that are widened by more than their error."""
        model, wide = self._model, {}
        inexact = {state: k for k, state in enumerate(model.states) if k not in model.phases.modes}
        steps = [node for node in ordered(graphs) if is_step(node) and node in dependents(ordered([node]), inexact)]
        doubt = select(less(model.span[0], self._clock), _DOUBT * self._blur, 0.0)
        for state, index in inexact.items() if steps else ():
            x = getattr(given[state], "interval", given[state])
            low, high = (doubt * error_scale(end, self._floors[index]) for end in (x.lower, x.upper))
            wide[state] = given[state].lift(x.of(x.lower - low, x.upper + high))
        values = evaluate_all(steps, {**given, **wide}, given[model.time].lift)
        return {node: values[node] for node in steps}

    def _undefined(self, graphs: Sequence[Node], values: Mapping[Node, Any]) -> Condition:
        """As in the rates, an operand that depends on parameters alone is cut to its domain."""
        model, entries = self._model, restrictions(graphs)
        values = evaluate_all([entry.node for entry in entries], values, values[model.time].lift)
        moving = dependents(ordered(graphs), (model.time, *model.states, *model.phases.tables))

        def slack(x: Any) -> Scalar:
            return self._blur * (abs(x.lower) + abs(x.upper))

        return any_of(
            either(x.fails_at_point(values), x.operand in moving and x.may_fail(values, slack(values[x.operand])))
            for x in entries
        )
