"""The forward sensitivity equations, through resets and crossings.

A crossing comes later by a *delay* per unit of each variable. Within an instant, slopes are therefore those of the
state at the moving time: the rate times the delay is added before, and taken off after with the new rate. That is the
saltation term.
"""

from collections.abc import Mapping, Sequence

from odebound.graph.derivatives import gradient
from odebound.graph.kernel import System
from odebound.graph.node import Node, as_node, variables
from odebound.graph.scalar import Condition, Scalar, select, times
from odebound.models.ode import ODE
from odebound.simulation.dynamics import Dynamics
from odebound.simulation.switching import Firing, Switching


class Variation:
    """Derivatives are with respect to the `active` variables, each scaled to its range."""

    def __init__(self, model: ODE, active: Sequence[int]):
        self._model, self._active, states = model, active, range(len(model.states))
        self.owners = (*states, *(state for state in states for _ in active))  # of the states, and then their slopes

    def direct(self, node: Node, sources: Mapping[Node, Mapping[Node, Condition]]) -> list[Scalar]:
        """The partial derivatives of an expression by the active variables, also through the held values."""
        inputs = [*self._model.variable_nodes, *sources]
        slopes: dict[Node, Scalar] = dict(zip(inputs, gradient(node, inputs), strict=True))
        for held, stages in sources.items():
            slopes |= {x: slopes[x] + times(slopes[held], select(now, 1.0, 0.0)) for x, now in stages.items()}
        return [times(slopes[x.node], x.high - x.low) for x in (self._model.variables[k] for k in self._active)]

    def system(self) -> System:
        model = self._model
        dynamics = _Varied(model, self, len(self._active))
        slopes = [slope for state in model.states for slope in dynamics.slopes[state]]
        return dynamics.system(model.variable_nodes, dict(zip(slopes, self.owners[len(model.states) :], strict=True)))


class _Varied(Dynamics):
    def __init__(self, model: ODE, variation: Variation, count: int):
        super().__init__(model)
        self._variation, self._sources, self._count = variation, model.phases.sources(self.clock), count
        self.slopes = {state: variables(f"{state.name}'", count) for state in model.states}
        for state, own in self.slopes.items():
            self.motion |= dict(zip(own, self._total(self.motion[state], self.slopes), strict=True))
            self.initial |= dict(zip(own, variation.direct(self.initial[state], {}), strict=True))
        # As they are when an event of this turn reads them.
        self._moved: Mapping[Node, Sequence[Scalar]] = self.slopes
        if self.switching is not None:
            earlier = self._registers(self.switching)
            delays = self._delays(self.switching, earlier)
            self._moved = self._shifted([new - old for new, old in zip(delays, earlier, strict=True)])
            self._moved = {**self._moved, model.time: delays}

    def _total(self, scalar: Scalar, slopes: Mapping[Node, Sequence[Scalar]]) -> list[Scalar]:
        """The derivatives of an expression, from those of the symbols that it reads."""
        row = gradient(node := as_node(scalar), list(slopes))
        return [
            sum((times(a, own[k]) for a, own in zip(row, slopes.values(), strict=True)), x)
            for k, x in enumerate(self._variation.direct(node, self._sources))
        ]

    def _shifted(self, delays: Sequence[Scalar]) -> dict[Node, list[Scalar]]:
        """The slopes of the states at a time that has these delays beyond the present ones."""
        return {
            state: [x + times(self.motion[state], delay) for x, delay in zip(own, delays, strict=True)]
            for state, own in self.slopes.items()
        }

    def _registers(self, switching: Switching) -> tuple[Node, ...]:
        switching.initial |= dict.fromkeys(found := variables("delay", self._count), 0.0)
        return found

    def _delays(self, switching: Switching, earlier: Sequence[Node]) -> list[Scalar]:
        """Of what happens in this turn. What a jump causes has the delays of that jump, and the last turn has none."""
        delays: list[Scalar] = _chosen(switching.busy, earlier, [0.0] * self._count)
        at_fixed_time, kept = self._shifted([-x for x in earlier]), {}
        for switch, move in switching.moves.items():
            speed = switching.sliding.speed(switch, switching.sliding.motion)
            own = _chosen(move.crosses, [-x / speed for x in self._total(switch.operand, at_fixed_time)], earlier)
            kept[switch], delays = self._registers(switching), _chosen(move.now, own, delays)
            switching.following |= dict(zip(kept[switch], _chosen(move.now, own, kept[switch]), strict=True))
        for firing in self.firings:
            own = [0.0] * self._count if firing.causes is None else list(earlier)
            for switch in firing.causes or ():
                own = _chosen(switching.moves[switch].fresh, kept[switch], own)
            delays = _chosen(firing.now, own, delays)
        switching.following |= dict(zip(earlier, delays, strict=True))
        return delays

    def assignments(self, firing: Firing) -> dict[Node, Scalar]:
        values = super().assignments(firing)
        for state in [state for state in values if state in self.slopes]:
            values |= dict(zip(self.slopes[state], self._total(values[state], self._moved), strict=True))
        return values

    def unassigned(self) -> dict[Node, Scalar]:
        moved = {x: y for state, own in self.slopes.items() for x, y in zip(own, self._moved[state], strict=True)}
        return super().unassigned() | moved


def _chosen(condition: Condition, a: Sequence[Scalar], b: Sequence[Scalar]) -> list[Scalar]:
    return [select(condition, *pair) for pair in zip(a, b, strict=True)]
