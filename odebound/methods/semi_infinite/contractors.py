"""Contractors: each narrows or rejects the boxes of a batch. Sequences and fixed points of them are contractors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.semi_infinite.batch import Batch
from odebound.methods.semi_infinite.paving import may_hold_worst, split_where_useful
from odebound.methods.semi_infinite.worst_cases import violations
from odebound.solvers.ends import is_empty

Contractor: TypeAlias = Callable[[Batch], None]


@dataclass(frozen=True)
class InTurn:
    contractors: tuple[Contractor, ...]

    def __call__(self, batch: Batch) -> None:
        for contractor in self.contractors:
            if batch.alive.any():
                contractor(batch)


@dataclass(frozen=True)
class FixedPoint:
    """Repeats a contractor while it takes `gain` off a side, or off the gap, of a third of the boxes."""

    contractor: Contractor
    rounds: int
    gain: float = 0.1

    def __call__(self, batch: Batch) -> None:
        def sizes() -> Array:
            return np.vstack([batch.ends[1] - batch.ends[0], np.minimum(batch.cutoff, batch.highest) - batch.bound])

        for _ in range(self.rounds):
            before = sizes()
            self.contractor(batch)
            gained = (sizes() < (1 - self.gain) * before).any(axis=0) & batch.alive
            if 3 * gained.sum() <= batch.alive.sum():
                break


@dataclass(frozen=True, eq=False)
class Refinement:
    """Refines the pavings, which gives the interval extensions of each requirement and of its generalized gradient."""

    capacities: Array

    def __call__(self, batch: Batch) -> None:
        evaluator, cells = batch.evaluator, batch.cells[batch.alive[batch.cells.owner]]
        cells = split_where_useful(evaluator, batch.ends, cells, self.capacities)
        found, ceilings = evaluator.inspect(batch.ends, cells), batch.ceilings[:, None]
        floors = cells.greatest(found.lower)
        batch.raise_bound(floors[0])
        batch.reject(np.nonzero(floors > ceilings)[1])
        floors[1:] = np.maximum(floors[1:], ceilings[1:])  # a cell in which a constraint is slack is of no use
        kept = may_hold_worst(cells, found, floors) & batch.alive[cells.owner]
        cells = replace(cells, ends=found.kept)[kept]
        batch.highest = cells.greatest(found.upper[kept])[0]
        batch.reject(batch.highest == -np.inf)  # the equations have no root
        batch.gradient = cells, found.gradient.compress(kept, axis=-1)
        batch.update(cells, batch.queue)


def propagation(batch: Batch) -> None:
    """HC4 on the relaxation by each sample."""
    samples = batch.samples()
    found = batch.evaluator.narrowed(batch.ends, samples, batch.ceilings[samples.kind])
    batch.reject(samples.owner[is_empty(found)])
    batch.raise_bound(samples.greatest(np.fmax(found[0, 0], -np.inf))[0])
    ends = batch.ends.copy()
    for row in range(ends.shape[1]):
        np.maximum.at(ends[0, row], samples.owner, found[0, 1 + row])
        np.minimum.at(ends[1, row], samples.owner, found[1, 1 + row])
    batch.narrow(ends)


def blankenship(batch: Batch) -> None:
    """Finds the worst cases at the relaxation's minimiser, and queues those that cut it off."""
    varying = batch.evaluator.formulation.dimensions > 0
    cells = batch.cells[varying[batch.cells.kind] & batch.alive[batch.cells.owner]]
    levels = np.repeat(batch.ceilings[:, None], len(batch), axis=1)
    levels[0] = batch.bound
    if len(cells):
        batch.update(batch.cells, violations(batch.evaluator, batch.minimiser, cells, levels).joined(batch.queue))


@dataclass(frozen=True)
class CostBounder:
    """Any other method's bound of the cost. It sees the uncertain names at their midpoints, one case of many."""

    bounder: Bounder

    def __call__(self, batch: Batch) -> None:
        formulation = batch.evaluator.formulation
        ends, size = formulation.in_rows(batch.ends), len(formulation.problem.model.variables)
        found = self.bounder(Boxes.of(ends[0, :size], ends[1, :size]), batch.cutoff)
        ends[0, :size], ends[1, :size] = found.lower, found.upper
        batch.raise_bound(found.bound)
        batch.narrow(ends[:, formulation.rows])
