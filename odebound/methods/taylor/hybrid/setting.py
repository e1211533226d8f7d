"""What all the work on one box shares, and the readings that it takes of a piece."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.errors import Cause, DomainError
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.hybrid.calendar import Calendar
from odebound.methods.taylor.hybrid.legs import Kernels, Leg, Task
from odebound.methods.taylor.hybrid.pieces import Piece, Stop
from odebound.methods.taylor.hybrid.regimes import Numbers, Rules


class Reading(NamedTuple):
    """Of one expression on a piece. The ends are NaN if it has no bound."""

    lower: float
    upper: float
    model: Array


class Setting:
    def __init__(self, flow: Flow, rules: Rules, kernels: Kernels, calendar: Calendar, box: tuple[Array, Array]):
        self.flow, self.rules, self.kernels, self.calendar, self._box = flow, rules, kernels, calendar, box
        self.blame, self.curvature = np.zeros(flow.ring.variables), np.zeros(flow.ring.size)

    def read(self, piece: Piece, nodes: Sequence[Node | None], numbers: Numbers | None = None) -> Task[list[Reading]]:
        """Constants are read exactly, and None has no bound."""
        wanted, size = [node for node in nodes if node is not None and node.value is None], self.flow.ring.size
        found: dict[Node | None, Reading] = {}
        if wanted:
            landing = yield Leg(self.kernels.reading(wanted), piece.enclosure, numbers or {}, piece.stretch)
            ends = landing.ranges[0, :, :2].tolist()
            found = {node: Reading(*ends[k], landing.models[0, k]) for k, node in enumerate(wanted)}
        for node in (x for x in nodes if x not in found):
            value = np.nan if node is None else float(node.value or 0.0)
            found[node] = Reading(value, value, np.append(value, np.zeros(size)))
        return [found[node] for node in nodes]

    def sharpened(self, piece: Piece, node: Node, reading: Reading, initial: dict[Node, Node]) -> Reading:
        """Intervals are exact at the ends of a range, where Taylor models are not. `initial` may give the states."""
        flow, (node,) = self.flow, substituted([node], initial)
        if not (piece.level and variables_of(node).isdisjoint({*self.rules.states, *self.rules.rough})) or has_steps(
            [node]
        ):
            return reading
        ranges = [Interval.of(*ends) for ends in zip(*self._box, strict=True)]
        given = dict(zip(flow.model.variable_nodes, ranges, strict=True))
        given |= {control: ranges[stages[piece.stretch]] for control, stages in self.calendar.stages.items()}
        given |= {symbol: Interval.lift(level) for symbol, level in self.calendar.levels(piece.stretch).items()}
        origin, now = flow.model.phases.origin, piece.times[0]
        exact = origin + now - origin == now
        given[self.rules.time] = Interval.lift(origin + now) if exact else Interval.lift(origin) + now
        with suppress(DomainError):
            found = Interval.lift(evaluate([node], given, Interval.lift)[0])
            return reading._replace(lower=max(reading.lower, found.lower), upper=min(reading.upper, found.upper))
        return reading

    def doubt(self, reading: Reading) -> None:
        """Note that the sign of a value is in doubt, so that the variables which move it are split first."""
        slopes = abs(reading.model[1 : 1 + len(self.blame)])
        if 0 < slopes.sum() < np.inf:
            self.blame += slopes / slopes.sum()

    def stop(self, piece: Piece, what: str, advice: str) -> Stop:
        return Stop(Cause(f"at t = {piece.times[0] + self.flow.model.phases.origin:.6g} {what}", advice))
