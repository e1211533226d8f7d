"""Cells for all stages that together hold every feasible trajectory under the cutoff.

A trajectory passes from a cell to one that meets its image. So the shortest path through the cells, with their bounds
as lengths, is a bound of the cost; and a cell is dropped if the shortest path through it reaches the cutoff.
"""

from collections.abc import Generator, Mapping
from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.value_functions.bounding import CellBounder
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.overlaps import met
from odebound.methods.value_functions.polynomials import Values
from odebound.methods.value_functions.stages import Stages
from odebound.solvers.bisection import best_sides, relative_widths
from odebound.solvers.safe_bounds import sum_below

_UNSEEN = 0.05  # the weight of a side's width in its influence, where a solve has failed
_MOST_SKEW = 1e3  # a side may become this much narrower than the widest
_BATCH = 4096  # cells that are bounded at once
_MOST_CELLS, _MOST_IN_ALL = 30_000, 600_000  # of a stage, and of all; each takes some hundred bytes

# Work that says how many cells it is about to bound, so that its caller can stop it or do something else first.
Work = Generator[int, None, None]


def added(a: Array, b: Array) -> Array:
    """At most a + b, for lengths of which +inf means that there is no path, and -inf that there is no bound."""
    with np.errstate(all="ignore"):
        return np.where((a == np.inf) | (b == np.inf), np.inf, np.fmax(sum_below(a, b), -np.inf))


class Paving:
    def __init__(self, stages: Stages):
        self.stages, self.cells, self._bounder = stages, list[Cells](), CellBounder(stages)
        self.cutoff = np.inf  # it may only fall
        self.least = -np.inf  # no feasible trajectory costs less
        self.room = min(_MOST_CELLS, _MOST_IN_ALL // stages.count)  # a stage with more cells is split no further

    @property
    def size(self) -> int:
        return sum(cells.size for cells in self.cells)

    def ahead(self, stage: int) -> tuple[Array, Array]:
        """A box that the stage's images must meet."""
        stages, count = self.stages, self.stages.carried
        if stage == stages.count - 1:
            return np.full(count, -np.inf), np.full(count, np.inf)
        lower, upper = self.cells[stage + 1].hull if stage + 1 < len(self.cells) else stages.box(stage + 1)
        linked = stages.linked[stage + 1]
        return np.where(linked, lower[:count], -np.inf), np.where(linked, upper[:count], np.inf)

    def bound(self, maps: StageMaps, values: Values, chosen: Mapping[int, Array], tolerances: Array) -> Work:
        """Solve the chosen cells of some stages."""
        waiting = [stage for stage, own in chosen.items() if own.any()]
        while waiting:
            count = 1 + int(np.searchsorted(np.cumsum([chosen[k].sum() for k in waiting]), _BATCH))
            batches = {k: self.cells[k].only(chosen[k]) for k in waiting[:count]}
            yield sum(cells.size for cells in batches.values())
            for k, cells in self._bounder(
                maps, values, batches, {k: self.ahead(k) for k in batches}, tolerances
            ).items():
                found = self.cells[k].with_replaced(chosen[k], cells)
                self.cells[k] = found.only(found.bound < np.inf)
            del waiting[:count]

    def forget_bounds(self) -> None:
        """Before other value functions are used, since a path must add the reduced costs of the same ones."""
        self.cells = [cells._replace(bound=np.full(cells.size, -np.inf)) for cells in self.cells]

    def split(self, stage: int, chosen: Array, influence: Array) -> Array:
        """Halve the chosen cells. Returns which cells are new."""
        cells = self.cells[stage]
        lower, upper = cells.hull
        widths = relative_widths(cells.lower, cells.upper, (upper - lower)[:, None] / 2)
        # A solve that fails has not seen what acts later.
        influence = np.where(cells.modelled, influence, influence + _UNSEEN * widths)
        sides = best_sides(np.where(widths * _MOST_SKEW >= widths.max(axis=0), widths, 0.0), influence)
        self.cells[stage], new = cells.halved(sides, chosen & widths.any(axis=0))
        return new

    def entered(self, stage: int, before: Array) -> tuple[Array, Array]:
        """Cut a stage's cells to the images that they meet, given the lengths of paths to the ends of those.

        Returns which cells are left, and the lengths of paths to them.
        """
        cells, last, linked = self.cells[stage], self.cells[stage - 1], np.flatnonzero(self.stages.linked[stage])
        found = met(
            cells.lower[linked], cells.upper[linked], last.image_lower[linked], last.image_upper[linked], before
        )
        lower, upper, kept = cells.lower.copy(), cells.upper.copy(), found.least < np.inf
        lower[linked], upper[linked] = found.lower, found.upper
        self.cells[stage] = cells._replace(lower=lower, upper=upper).only(kept)
        return kept, found.least[kept]

    def prune(self) -> None:
        """Drop the cells on no path under the cutoff, and raise the bound."""
        cells = self.cells
        before = [np.zeros(cells[0].size)]
        for stage in range(1, len(cells)):
            before.append(self.entered(stage, added(before[-1], cells[stage - 1].bound))[1])
        after = np.zeros(cells[-1].size)
        for stage in reversed(range(len(cells))):
            own = cells[stage]
            if stage < len(cells) - 1:
                linked, following = np.flatnonzero(self.stages.linked[stage + 1]), cells[stage + 1]
                images = own.image_lower[linked], own.image_upper[linked]
                after = met(*images, following.lower[linked], following.upper[linked], after).least
            after = added(own.bound, after)
            through = np.maximum(own.through, added(before[stage], after))
            cells[stage], after = own._replace(through=through).only(kept := through < self.cutoff), after[kept]
            self.raise_least(through)

    def raise_least(self, through: Array) -> None:
        """From bounds of the whole cost on all cells of one stage. What has been dropped costs the cutoff or more."""
        self.least = min(self.cutoff, max(self.least, float(through.min(initial=np.inf))))

    def narrowed(self, boxes: Boxes) -> Boxes:
        """Boxes of the problem's variables, without the parts that no cell holds. Those cost the cutoff or more."""
        lower, upper, first = boxes.lower.copy(), boxes.upper.copy(), len(self.stages.states)
        empty = np.zeros(len(boxes), bool)
        for cells, own in zip(self.cells, self.stages.owners, strict=True):
            found = met(lower[own], upper[own], cells.lower[first:], cells.upper[first:], np.zeros(cells.size))
            empty |= found.least == np.inf
            lower[own], upper[own] = np.where(empty, lower[own], found.lower), np.where(empty, upper[own], found.upper)
        boxes = replace(boxes, lower=lower, upper=upper, promising=np.clip(boxes.promising, lower, upper))
        return boxes.raised(np.where(empty, self.cutoff, np.nan))
