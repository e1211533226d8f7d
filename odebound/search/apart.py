"""Bound the blocks of a fit in searches of their own, which have fewer variables than the whole.

The cost is the sum of its measurements' terms. So the least costs of blocks that share no measurement add up to a
bound. A point under the cutoff leaves a block at most the cutoff less the others' least costs, so it lies in the hull
of the block's boxes that are under that threshold.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.likelihood import Likelihood, total_below
from odebound.methods.method import weakest
from odebound.methods.workspace import Workspace
from odebound.models.blocks import Block, blocks, restricted
from odebound.search.driver import Search
from odebound.search.queue import bisected
from odebound.simulation.sensitivities import Sensitivities

_PATIENCE = 500  # boxes of the whole problem, before any block is compiled
_BATCH, _SAMPLES = 128, 8  # boxes that are split at once, and those of them whose promising points are simulated
_SHARE, _LATER_SHARE, _LATER = 4.0, 0.5, 8000  # boxes of the blocks for each of the whole; less after so many of one
_MOST_BOXES = 200_000  # open ones of all blocks
_COARSE = 0.3  # of the hull's side: a box on its edge that is wider is split, since the hull may then shrink
_PART_OF_GAP = 0.8  # that all blocks together may leave open


class _Part:
    """The boxes of one block. Those that were dropped cost at least `floor`, or hold no point under the cutoff."""

    def __init__(self, whole: Workspace, block: Block, build: Callable[[Workspace], Bounder], separate: bool):
        """A block is `separate` if no other measurement depends on its variables."""
        self.block, self._separate, self._whole, self._build = block, separate, whole, build
        self.restart(for_least=True)
        self.value, self.point = np.inf, self.boxes.centre[:, 0]  # the least cost that was simulated; it only steers
        self.seen: Array | None = None  # the last incumbent that was simulated
        self._floor_of_noise = _least_of(whole, block.measurements)

    def restart(self, for_least: bool) -> None:
        """If only the optimum is wanted, a separate block is searched `alone`: for its least cost, with no hull."""
        self.boxes, self.floor, self.nodes = Boxes.of(*self._whole.ode.box), np.inf, 0
        self.alone = self._separate and for_least

    @cached_property
    def _workspace(self) -> Workspace:
        return replace(self._whole, problem=restricted(self._whole.problem, self.block))

    @cached_property
    def bounder(self) -> Bounder:
        return self._build(self._workspace)

    @property
    def least(self) -> float:
        return max(min(self.floor, float(self.boxes.bound.min(initial=np.inf))), self._floor_of_noise)

    def waits_for(self, other: "_Part", slack: float) -> bool:
        """A separate block's hull is not worth refining while the other's least cost keeps its threshold high."""
        if not self._separate or np.any(self.block.variables & other.block.variables):
            return False
        return self.least >= self.value - slack and other.least < other.value - slack and other.nodes < _LATER

    def hull(self) -> tuple[Array, Array]:
        """[variable, 1]; without limits in the other variables, and in all if good boxes may have been dropped."""
        free = ~self.block.variables[:, None] | self.alone
        lower, upper = self.boxes.lower.min(axis=1, initial=np.inf), self.boxes.upper.max(axis=1, initial=-np.inf)
        return np.where(free, -np.inf, lower[:, None]), np.where(free, np.inf, upper[:, None])

    @np.errstate(all="ignore")
    def sample(self, points: Array) -> None:
        workspace, goal = self._workspace, self._workspace.goal
        points = np.clip(points, *workspace.ode.box)
        outputs = Sensitivities(workspace.simulator, goal.chosen, goal.outputs)
        costs = np.nan_to_num(goal.costs(outputs.values(points, goal.times, 1e-9, hurried=True)), nan=np.inf)
        if costs.min() < self.value:
            self.value, self.point = float(costs.min()), points[:, costs.argmin()]

    def refine(self, search: Search, threshold: float, slack: float) -> int:
        """Split the boxes that keep the least cost low, or else the hull wide. Returns how many were bounded."""
        if not self.nodes:
            self.boxes = Boxes.of(*(np.clip(x, *self._workspace.ode.box) for x in (self.boxes.lower, self.boxes.upper)))
        target = self.value - slack
        threshold = min(threshold, target) if self.alone else threshold
        self._drop(threshold)
        if not len(boxes := self.boxes):
            return 0
        widths = search.widths(boxes)
        if not (wanted := boxes.bound < target).any() and not self.alone:
            hull = Boxes.of(boxes.lower.min(axis=1, keepdims=True), boxes.upper.max(axis=1, keepdims=True))
            coarse = widths > _COARSE * search.widths(hull)
            on_edge = ((boxes.lower <= hull.lower) | (boxes.upper >= hull.upper))[self.block.variables]
            wanted = np.asarray(coarse.any(axis=0) & on_edge.any(axis=0))
        order = np.flatnonzero(wanted & widths.any(axis=0))
        if not len(order := order[np.argsort(boxes.bound[order], kind="stable")[:_BATCH]]):
            return 0
        found = self.bounder(bisected(boxes[order], widths[:, order], search.coordinates), threshold)
        self.floor = min(self.floor, threshold)  # what the bounder cut off costs more
        self.boxes = Boxes.joined([boxes[np.setdiff1d(np.arange(len(boxes)), order)], found])
        self.nodes += len(found)
        self._drop(threshold)
        if len(hopeful := found[found.bound < min(threshold, target)]):
            self.sample(hopeful[np.argsort(hopeful.bound)[:_SAMPLES]].promising)
        return len(found)

    def _drop(self, threshold: float) -> None:
        self.floor = min(self.floor, float(self.boxes.bound[self.boxes.bound >= threshold].min(initial=np.inf)))
        self.boxes = self.boxes[self.boxes.bound < threshold]

    def cut_to(self, lower: Array, upper: Array) -> None:
        own = self.block.variables[:, None]
        self.boxes, outside = self.boxes.within(np.where(own, lower, -np.inf), np.where(own, upper, np.inf))
        self.boxes = self.boxes[~outside]


def _least_of(workspace: Workspace, measurements: Array) -> float:
    """What some measurements cost at least, with no solve. Only an estimated deviation makes that negative."""
    problem, fit = workspace.problem, workspace.problem.fit
    assert fit is not None
    if not np.any(fit.estimated & measurements):
        return 0.0
    part = restricted(problem, Block(np.ones(len(problem.model.variables), bool), measurements))
    return float(np.fmax(Likelihood(part).floor(*problem.model.box)[0], -np.inf))


class Apart(Bounder):
    """Works on the blocks beside each batch, and gives the bounder of the whole what they leave of it."""

    search: Search

    def __init__(self, workspace: Workspace, bounder: Bounder, build: Callable[[Workspace], Bounder]):
        self._workspace, self._bounder, self._build, self.guarantee = workspace, bounder, build, bounder.guarantee
        self._seen, self._credit, self._cutoff = 0, 0.0, np.inf  # what was found holds for points under that cutoff
        self._guarantee = bounder.guarantee  # of the blocks' bounds
        self._rests: dict[bytes, float] = {}

    @cached_property
    def _parts(self) -> list[_Part]:
        found, parts = blocks(self._workspace.problem), []
        for block in found:
            inside = [x for x in found if not np.any(x.variables & ~block.variables)]
            sharing = [x for x in found if np.any(x.variables & block.variables)]
            covered = np.any([x.measurements for x in found], axis=0).all()
            parts.append(_Part(self._workspace, block, self._build, bool(covered) and len(sharing) == len(inside)))
        return parts

    @np.errstate(invalid="ignore")
    def _least(self, without: _Part | None = None) -> float:
        """What the measurements cost at least, `without` those of one block.

        It adds up blocks that share none, taking either the largest first or those with the highest bounds.
        """
        fit, sums = self._workspace.problem.fit, []
        assert fit is not None
        for order in (self._parts[::-1], sorted(self._parts, key=lambda part: -part.least)):
            left = np.ones(len(fit.times), bool) if without is None else ~without.block.measurements
            terms: list[float] = []
            for part in order:
                if not np.any(part.block.measurements & ~left):
                    left, terms = left & ~part.block.measurements, [*terms, part.least]
            if (key := left.tobytes()) not in self._rests:
                self._rests[key] = _least_of(self._workspace, left)
            sums.append(total_below(np.array([*terms, self._rests[key]])))
        return float(np.fmax.reduce(sums, initial=-np.inf))  # a block without boxes gives NaN, which is no bound

    def _hull(self) -> tuple[Array, Array]:
        lower, upper = zip(*(part.hull() for part in self._parts), strict=True)
        return np.max(lower, axis=0), np.min(upper, axis=0)

    def _advance(self, count: int, point: Array, cutoff: float) -> None:
        """The block with the fewest variables that still gains from it is refined first."""
        search, parts, self._cutoff = self.search, self._parts, cutoff
        slack = _PART_OF_GAP * search.limits.allowed_gap(search.incumbent.value) / len(parts)
        self._credit += count
        for part in sorted(parts, key=lambda part: (part.nodes // _LATER, part.block.variables.sum())):
            if self._credit <= 0 or sum(len(x.boxes) for x in parts) > _MOST_BOXES:
                return
            if part.seen is not point:
                part.seen = point
                part.sample(point[:, None])
            part.cut_to(*self._hull())
            while self._credit > 0 and not any(part.waits_for(other, slack) for other in parts):
                threshold = float(np.fmin(-total_below(np.array([-cutoff, self._least(without=part)])), np.inf))
                if not (bounded := part.refine(search, threshold, slack)):
                    break
                self._credit -= bounded / (_SHARE if part.alone or part.nodes < _LATER else _LATER_SHARE)
                self._guarantee = weakest(self._guarantee, part.bounder.guarantee)
                self.sources |= part.bounder.sources
        self._credit = min(self._credit, 0.0)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        self._seen += len(boxes)
        point = self.search.incumbent.point
        if self._seen > _PATIENCE and point is not None and self._parts:
            if cutoff > self._cutoff or self._cutoff == np.inf:
                for part in self._parts:
                    part.restart(for_least=self.search.margin is None)
            self._advance(len(boxes), point, cutoff)
            boxes, outside = boxes.within(*self._hull())
            boxes = boxes.raised(np.where(outside, cutoff, min(self._least(), cutoff)))
        if (alive := boxes.bound < cutoff).any():
            boxes = boxes.with_replaced(alive, self._bounder(boxes[alive], cutoff))
        self.report_as(self._bounder)
        self.guarantee = weakest(self.guarantee, self._guarantee)
        return boxes
