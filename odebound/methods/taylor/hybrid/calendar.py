"""The known times of one solve, and what is held between them. Times count from the model's origin."""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.hybrid.regimes import Numbers
from odebound.methods.taylor.integrator import Agenda
from odebound.models.constraints import spans


class Calendar:
    """A stretch starts at each of the `breaks`. The last of them is the end, where a stretch has no length."""

    def __init__(self, flow: Flow, times: Array, patterns: dict[bytes, Numbers]):
        """`patterns` is shared by all solves, so that equal patterns are one object."""
        phases, self._flow, self._patterns = flow.model.phases, flow, patterns
        self.asked, self.whole_mesh, self.clocks = times, flow.mesh(times), flow.mesh(times[-1:])
        self.times, self.mesh, self.breaks = (x - phases.origin for x in (times, self.whole_mesh, self.clocks))
        self.last, self.span = len(self.breaks) - 1, float(self.breaks[-1] - self.breaks[0])
        self.first_rows = np.searchsorted(self.times, self.mesh)  # of the observations from each point of the mesh on
        self._levels = np.reshape([x.value(self.clocks) for x in flow.tables.values()], (-1, len(self.clocks))).T
        own = np.array([symbol in phases.tables for symbol in flow.tables], bool)
        flags = np.array([symbol in phases.flags for symbol in flow.tables], bool)
        self._plain = np.where(own & (flags | (self._levels == 0)), self._levels, -1.0)
        self.due: dict[int, list[tuple[int, dict[int, Node]]]] = {}
        for jump in phases.jumps:
            for time, order in zip(jump.times[jump.times <= times[-1]], jump.orders, strict=False):
                self.due.setdefault(int(np.searchsorted(self.clocks, time)), []).append((int(order), jump.values))
        changes = 1 + np.flatnonzero(np.diff(self._plain, axis=0).any(axis=1))
        self._stops = np.union1d(changes, [*self.due, self.last]).astype(int)
        stages = phases.held_at(self.clocks, flow.places)
        self.stages = {node: np.broadcast_to(stages[node], self.clocks.shape) for node in phases.held}
        windows = spans(flow.watched)
        self.watched = (windows[:, 0] <= self.clocks[:, None]) & (self.clocks[:, None] < windows[:, 1])
        # Stretches with one number can share a call of the integrator.
        shared = np.column_stack([np.zeros_like(self.clocks), self.watched, *self.stages.values()])
        self.kinds = np.unique(shared, axis=0, return_inverse=True)[1].ravel()
        self.agendas = WeakKeyDictionary[object, Agenda]()  # for each kernel
        self.levels = cache(self._levels_of)

    def _levels_of(self, stretch: int) -> Numbers:
        return dict(zip(self._flow.tables, self._levels[stretch].tolist(), strict=True))

    def pattern(self, stretch: int) -> Numbers:
        """The flags and the levels that are zero. They change the form of the equations."""
        row = self._plain[stretch]
        if (key := row.tobytes()) not in self._patterns:
            self._patterns[key] = {
                x: value for x, value in zip(self._flow.tables, row.tolist(), strict=True) if value >= 0
            }
        return self._patterns[key]

    def changed(self, stretch: int) -> set[Node]:
        """The held values that are others than before."""
        before, now = self.levels(stretch - 1), self.levels(stretch)
        stages = {node for node, places in self.stages.items() if places[stretch] != places[stretch - 1]}
        return stages | {symbol for symbol, level in now.items() if level != before[symbol]}

    def next_stop(self, stretch: int) -> int:
        """The next break at which more changes than the numbers in the equations."""
        return int(self._stops[np.searchsorted(self._stops, stretch, "right")])

    def stretch_of(self, time: float) -> int:
        return int(np.searchsorted(self.breaks, time, "right")) - 1
