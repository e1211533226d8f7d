"""A search that takes turns between value functions, which bound the whole problem, and branching."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.method import weakest
from odebound.methods.value_functions.method import ValueFunction
from odebound.search.driver import Search, State
from odebound.search.limits import Limits
from odebound.search.points import PointFinder
from odebound.search.steering import Steering
from odebound.strategies.stagewise import Turns

_NODE = 1e5  # operations that a box is counted with for each stage, unless its bounder has counted more
_FIRST_LOOK = 2e10  # operations after which better points are sought again; then whenever the work has doubled


class StagewiseSearch(Search):
    """Cells count as nodes. They stay in this process, and a search that resumes keeps only the bound they gave."""

    def __init__(
        self,
        root: Boxes,
        bounder: Bounder,
        finder: PointFinder,
        limits: Limits,
        turns: Turns,
        steering: Callable[[], Steering],
    ):
        """With few stages the finder is a cheaper one, and `steering` is built only when value functions begin."""
        super().__init__(root, bounder, finder, limits)
        self._root, self._turns, self._rounds, self._new_steering = root, turns, turns.rounds, steering
        self._work = turns.rounds.run()
        self._coming: int | None = 0  # the cells of the next piece of work, if there is any
        self._branched, self._suggested, self._next_look = 0, 0, 0.0

    @property
    def _rests_on_values(self) -> bool:
        return self._rounds.bound > -np.inf and self._rounds.bound >= self.bound

    @property
    def guarantee(self) -> str:
        if self._rests_on_values:
            return weakest(self.finder.guarantee, self.inherited_guarantee)
        return super().guarantee

    @property
    def sources(self) -> frozenset[str]:
        return super().sources | ({ValueFunction.name} if self._rests_on_values else set())

    def state(self) -> State:
        state, bound = super().state(), self._rounds.bound
        boxes = state.boxes.raised(np.full(len(state.boxes), bound))
        return state._replace(boxes=boxes, floor=max(state.floor, bound), guarantee=super().guarantee)

    def run(
        self,
        start: float,
        observe: Callable[[Search], None] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> str:
        return super().run(start, observe, partial(self._take_turn, advance or self.step))

    def _take_turn(self, branch: Callable[[int], None], count: int) -> None:
        room = np.inf if self.limits.max_nodes is None else self.limits.max_nodes - self.nodes
        branching = max(self.bounder.work, _NODE * self._rounds.stages.count * self._branched)
        if self._coming is not None and self._coming <= room and self._turns.are_due(branching):
            self._go_on(self._coming)
            return
        nodes = self.nodes
        try:
            branch(count)
        except UncoveredError as error:
            self.abandoned = f"Value functions leave this gap, and branching cannot go on: {error.cause.what}."
        self._branched += self.nodes - nodes

    def _go_on(self, cells: int) -> None:
        rounds = self._rounds
        try:
            if rounds.stages.work >= self._next_look:
                self._next_look = max(2 * rounds.stages.work, _FIRST_LOOK)
                self._look(self._root)
            rounds.aim(*self.incumbent, self.cutoff)
            self._coming, self.nodes = None, self.nodes + cells
            self._coming = next(self._work, None)
            if rounds.count > self._suggested and rounds.is_open:
                self._suggested = rounds.count
                self._follow_policy()
        finally:  # also when the deadline expires
            self.least = max(self.least, rounds.bound)
            self.update_bound()

    @cached_property
    def _points(self) -> PointFinder:
        if self._rounds.workspace.local_controls.declined:
            return self.finder
        if (steering := self._new_steering()) is not self.finder:
            steering.explore()
        return steering

    def _look(self, boxes: Boxes) -> None:
        if (found := self._points(boxes, self.incumbent)).value < self.incumbent.value:
            self.incumbent, self.finder = found, self._points

    def _follow_policy(self) -> None:
        """After the first round a gap is usual. Later it may mean that the incumbent is only a local optimum."""
        point, cost = self._rounds.policy()
        if cost < self.incumbent.value or self._suggested > 1 or self.incumbent.point is None:
            self._rounds.workspace.local_controls.propose(point[:, None])
        self._look(replace(self._root, promising=point[:, None]))
