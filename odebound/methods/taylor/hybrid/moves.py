"""The legs of one box's pieces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node
from odebound.methods.taylor.hybrid.legs import Landing, Leg, Task
from odebound.methods.taylor.hybrid.pieces import TIME, Enclosure, Piece
from odebound.methods.taylor.hybrid.regimes import Guard, Nodes, Numbers
from odebound.methods.taylor.hybrid.setting import Setting

RUN_UP = 2.0  # times the spread of its points' times, from which a leg to a common time or surface should start
# `anywhere` prefers the hull once a Taylor model's error exceeds so many times its radius, plus this part of the state.
_WIDER, _NEGLIGIBLE = 4.0, 1e-6
_FALLING = as_node(-1.0)


class Move(NamedTuple):
    """A leg that was tried. It counts for the outputs and the constraints only once it is taken."""

    start: Piece
    end: Piece
    landing: Landing
    arrived: bool
    blocked: list[Guard]
    even: bool = False  # whether all points have gone on for the same time

    def then(self, other: "Move") -> "Move":
        """With a leg that goes on with the same equations, from its end or from some way before that."""
        a, b = self.landing, other.landing
        both = b._replace(
            hull=joined(a.hull, b.hull), path=np.maximum(a.path, b.path), curvature=a.curvature + b.curvature
        )
        return other._replace(start=self.start, landing=both._replace(steps=a.steps + b.steps))

    def steps_in(self, duration: float) -> float:
        """About how many steps a leg of that length takes."""
        return self.landing.steps * duration / (self.end.times[1] - self.start.times[0] or np.inf)


def joined(a: Array, b: Array) -> Array:
    """The hull of ranges [row, (lower, upper)]."""
    return np.column_stack([np.minimum(a[:, 0], b[:, 0]), np.maximum(a[:, 1], b[:, 1])])


def settled_time(piece: Piece) -> float:
    """When to make a piece level: late enough that its points go on for similar lengths of time."""
    earliest, latest = piece.times
    return latest + RUN_UP * (latest - earliest)


class Moves:
    def __init__(self, setting: Setting):
        self._kernels, self._calendar, self._flow = setting.kernels, setting.calendar, setting.flow
        self._rules, self._count = setting.rules, len(setting.rules.states)
        self._limit, self._target, self._duration = map(self._rules.symbol, ("limit", "target", "duration"))
        self.known_time = Guard(self._limit - self._kernels.elapsed, _FALLING)

    def guards(self, piece: Piece) -> list[Guard]:
        return [*piece.regime.guards, self.known_time]

    def limit(self, piece: Piece) -> float:
        """The next known time."""
        return float(self._calendar.breaks[min(piece.stretch + 1, self._calendar.last)])

    def numbers(self, piece: Piece) -> Numbers:
        return piece.regime.numbers | {self._limit: self.limit(piece)}

    def _watched(self, piece: Piece, guards: Sequence[Guard]) -> list[Node]:
        """A guard whose speed is known not to be negative is kept by keeping that so."""
        nodes: list[Node | None] = []
        for guard in guards:
            if guard.key in piece.rising and guard.slope is not None:
                nodes += guard.slope, self._rules.derivative(guard.slope, piece.regime.rates)
            else:
                nodes += guard.value, guard.slope
        return [_FALLING if node is None else node for node in nodes]

    def onward(self, piece: Piece, until: float, stop: float) -> Task[Move]:
        """A level piece, in the model's own time. It does not enter the stretch that starts at the break `stop`."""
        regime, flow = piece.regime, self._flow
        (outputs, read), (residuals, watched) = regime.fixed(flow.outputs), regime.fixed(flow.residuals)
        kernel = self._kernels.level(regime.rates, outputs, residuals, self._watched(piece, regime.guards))
        numbers = regime.numbers | read | watched
        landing = yield Leg(kernel, piece.enclosure, numbers, piece.stretch, piece.times[0], until, piece.step, True)
        time = landing.reached
        stretch = self._calendar.stretch_of(time) - (time == stop)
        end = self.levelled(piece._replace(enclosure=landing.enclosure, step=landing.step, stretch=stretch), time)
        return Move(piece, end, landing, time == until, [regime.guards[k] for k in landing.blocked], True)

    def unguarded(self, piece: Piece, rates: Nodes, until: float) -> Task[Landing]:
        """A level piece, for its outputs alone."""
        (outputs, read), start = piece.regime.fixed(self._flow.outputs), piece.times[0]
        kernel, step = self._kernels.level(rates, outputs), max(piece.step, (until - start) / 16)
        return (yield Leg(kernel, piece.enclosure, piece.regime.numbers | read, piece.stretch, start, until, step))

    def _aimed(
        self, piece: Piece, aim: tuple[Node, Node], numbers: Numbers, guards: Sequence[Guard] | None, step: float = 1.0
    ) -> Task[Move]:
        """A leg on which the aim's value falls to zero.

        Unless `guards` is None, the constraints are watched too. Only with a first `step` under one may it give up.
        """
        regime = piece.regime
        residuals, read = regime.fixed(() if guards is None else self._flow.residuals)
        kernel = self._kernels.aimed(regime.rates, *aim, residuals, self._watched(piece, guards or ()))
        numbers = self.numbers(piece) | read | numbers
        landing = yield Leg(kernel, piece.enclosure, numbers, piece.stretch, 0.0, 1.0, step, step < 1)
        earliest, latest = landing.last[TIME].tolist()
        times = max(piece.times[0], earliest), min(self.limit(piece), latest)
        end = (
            piece._replace(enclosure=landing.enclosure.cut_to(times), times=times, level=False)
            if landing.reached > 0
            else piece
        )
        return Move(piece, end, landing, landing.reached == 1, [(guards or ())[k] for k in landing.blocked])

    def to_guard(self, piece: Piece, guard: Guard, guards: Sequence[Guard]) -> Task[Move]:
        """The guard's slope must be negative at the start."""
        if guard.switch is None:
            return (yield from self.to_time(piece, self.limit(piece), guards))
        assert guard.slope is not None
        return (yield from self._aimed(piece, (guard.value, guard.slope), {}, guards))

    def to_time(self, piece: Piece, time: float, guards: Sequence[Guard] | None) -> Task[Move]:
        aim = self._target - self._kernels.elapsed, _FALLING
        move = yield from self._aimed(piece, aim, {self._target: time}, guards)
        return move._replace(end=self.levelled(move.end, time)) if move.arrived else move

    def levelled(self, piece: Piece, time: float) -> Piece:
        return piece._replace(enclosure=piece.enclosure.at(time, self._count), times=(time, time), level=True)

    def for_duration(self, piece: Piece, duration: float, guards: Sequence[Guard] | None) -> Task[Move]:
        return (yield from self._aimed(piece, (self._duration, _FALLING), {self._duration: duration}, guards))

    def drifted(self, piece: Piece, duration: float) -> Task[Move]:
        """All points go on for the same time. Their difference in time then feeds no error into the states."""
        aim, step = (self._duration, _FALLING), min(piece.step / duration, 0.5)
        move = yield from self._aimed(piece, aim, {self._duration: duration}, piece.regime.guards, step)
        return move._replace(end=move.end._replace(step=move.landing.step * duration), even=True)

    def anywhere(self, piece: Piece, duration: float, hull: Array) -> Task[Piece]:
        """Where the points are after any time up to the duration, within which they stay in the hull.

        That time is taken as an error, which keeps its direction. If it is long, the hull itself is narrower.
        """
        value = self._duration * (0.5 + 0.5 * self._rules.symbol("share", noise=True))
        move = yield from self._aimed(piece, (value, _FALLING), {self._duration: duration}, None)
        swept = self.within(hull)
        if move.arrived and np.all(
            move.end.enclosure.box[:TIME]
            <= _WIDER * swept.added[:TIME] + _NEGLIGIBLE * self._flow.scales[self._rules.rows, 0]
        ):
            return move.end
        times = piece.times[0], min(hull[TIME, 1], self.limit(piece))
        return piece._replace(enclosure=swept, times=times, level=False)

    def within(self, hull: Array) -> Enclosure:
        return Enclosure.of_ranges(hull[:, 0], hull[:, 1], self._flow.ring.size)
