"""A search that takes turns between value functions, which bound the whole problem, and branching."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.local_controls import LocalControls
from odebound.methods.method import weakest
from odebound.methods.value_functions.method import ValueFunction
from odebound.search.driver import Search, State
from odebound.search.limits import Limits
from odebound.search.points import PointFinder
from odebound.strategies.stagewise import Turns

_NODE = 1e5  # operations that a box is counted with for each stage, unless its bounder has counted more


class StagewiseSearch(Search):
    """Cells count as nodes. They stay in this process, and a search that resumes keeps only the bound they gave."""

    def __init__(
        self,
        root: Boxes,
        bounder: Bounder,
        finder: PointFinder,
        limits: Limits,
        turns: Turns,
        local: LocalControls | None,
    ):
        super().__init__(root, bounder, finder, limits)
        self._root, self._turns, self._rounds, self._local = root, turns, turns.rounds, local
        self._work = turns.rounds.run()
        self._coming: int | None = 0  # the cells of the next piece of work, if there is any
        self._branched, self._suggested = 0, 0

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
            if not self.nodes and not cells:
                self.incumbent = self.finder(self._root, self.incumbent)
            rounds.aim(*self.incumbent, self.cutoff)
            self._coming, self.nodes = None, self.nodes + cells
            self._coming = next(self._work, None)
            if rounds.count > self._suggested and rounds.bound < self.cutoff:
                self._suggested = rounds.count
                self._follow_policy()
        finally:  # also when the deadline expires
            self.least = max(self.least, rounds.bound)
            self.update_bound()

    def _follow_policy(self) -> None:
        """After the first round a gap is usual. Later it may mean that the incumbent is only a local optimum."""
        point, cost = self._rounds.policy()
        if self._local is not None and (
            cost < self.incumbent.value or self._suggested > 1 or self.incumbent.point is None
        ):
            self._local.propose(point[:, None])
        self.incumbent = self.finder(replace(self._root, promising=point[:, None]), self.incumbent)
