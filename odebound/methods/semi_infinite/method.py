"""The method of Marendet, Goldsztejn, Chabert and Jermann (2020), with its switches."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.bounder import Bounder, Margins, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import Bounding, Verifying, weakest
from odebound.methods.ranges.form import check_switches
from odebound.methods.semi_infinite import contractors, linear
from odebound.methods.semi_infinite.batch import Batch
from odebound.methods.semi_infinite.cells import Cells, Shelves
from odebound.methods.semi_infinite.contractors import Contractor, FixedPoint
from odebound.methods.semi_infinite.curvature import SecondOrderCost
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Formulation
from odebound.methods.semi_infinite.margins import AlgebraicMargins
from odebound.methods.semi_infinite.paving import first_paving
from odebound.methods.workspace import Workspace
from odebound.models.equalities import RELATIVE_TOLERANCE
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.quantities import as_count, as_number
from odebound.solvers.ends import centres

_CELLS_PER_DIMENSION = 12  # room for a few peaks, each with its neighbours
_ROUNDS_ON_FIRST_BOX = 30  # every later box inherits what these gain


class PavingBounder(Bounder):
    """Unpacks the pavings that boxes inherit, contracts, and packs them again.

    A box has the rows of the model's variables, and then those of any unknowns that are decisions.
    """

    def __init__(self, evaluator: Evaluator, contractor: Contractor, capacities: Array, guarantee: str):
        self.evaluator, self.formulation, self.guarantee = evaluator, evaluator.formulation, guarantee
        self._contractor, self._pavings = contractor, Shelves(capacities)
        # At most as many constraints as decisions are active at a typical minimiser; the queue holds twice that.
        self._queues = Shelves(np.where(self.formulation.dimensions > 0, 2 * len(self.formulation.decisions) + 1, 0))
        self._first = first_paving(self.formulation, capacities // 2)
        self._none = self._first[np.empty(0, int)]
        self._known, self.incumbent = self._none, centres(self.formulation.box)  # hints, which a finder improves

    def learn(self, samples: Cells) -> None:
        """Worst cases that a finder met, for all boxes to use. Only the newest are kept."""
        self._known = self._known.with_newest(samples, 2 * self._queues.capacities)

    def root(self) -> Boxes:
        return Boxes.of(*self.formulation.in_rows(self.formulation.box[..., None]))

    def decisions(self, boxes: Boxes) -> Array:
        """[end, decision, box]. Unknowns that the boxes lack have their whole ranges."""
        missing = np.repeat(self.formulation.whole[:, len(boxes.lower) :, None], len(boxes), axis=-1)
        return np.concatenate([np.array([boxes.lower, boxes.upper]), missing], axis=1)[:, self.formulation.rows]

    def paving(self, boxes: Boxes) -> Cells:
        if "paving" not in boxes.inherited:
            return self._first.for_each(len(boxes))
        return self._pavings.taken(boxes.inherited["paving"])

    def queue(self, boxes: Boxes) -> Cells:
        if "queue" not in boxes.inherited:
            return self._none.for_each(len(boxes))
        queue = self._queues.taken(boxes.inherited["queue"])
        return replace(queue, ends=queue.ends[[0, 0]])

    def batch(self, boxes: Boxes, cutoff: float) -> Batch:
        ends, count = self.decisions(boxes), len(boxes)
        relaxed = np.clip(self.decisions(Boxes.of(boxes.promising, boxes.promising))[0], *ends)
        cells = self.paving(boxes), self.queue(boxes), self._known.for_each(count)
        return Batch(
            self.evaluator, ends, boxes.bound.copy(), cutoff, *cells, relaxed, self.incumbent, np.full(count, np.inf)
        )

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        with np.errstate(all="ignore"):
            batch, size = self.batch(boxes, cutoff), len(boxes.lower)
            (self._contractor if boxes.depth.any() else FixedPoint(self._contractor, _ROUNDS_ON_FIRST_BOX))(batch)
            lower, upper = self.formulation.in_rows(batch.ends)[:, :size]
            promising = self.formulation.in_rows(batch.minimiser)[:size]
            influence = np.zeros((len(self.formulation.ranges), len(boxes)))
            influence[self.formulation.rows] = _influence(batch)
            queue = batch.queue[batch.alive[batch.queue.owner]]
            inherited = {
                "paving": self._pavings.stored(batch.cells[batch.alive[batch.cells.owner]]),
                "queue": self._queues.stored(replace(queue, ends=centres(queue.ends)[None])),
            }
        # What was cut off for its cost may lie just above the cutoff, so a rejected box has no better bound.
        bound = np.minimum(batch.bound, cutoff)
        changes = {"promising": promising, "influence": influence[:size], "inherited": inherited}
        return boxes.raised(bound, lower=lower, upper=upper, **changes)


def _influence(batch: Batch) -> Array:
    """Two votes, in which all requirements in play count alike: how much a decision moves them, and bends them.

    A third weighs each bend by its dual, which estimates what it takes off the bound of the linear relaxation.
    That vote counts as far as those losses explain the box's gap.
    """
    widths = batch.ends[1] - batch.ends[0]
    if batch.gradient is None:
        return np.full(widths.shape, np.nan)
    cells, (low, high) = batch.gradient
    reach, counts = widths.take(cells.owner, axis=1), cells.of_group(cells.counts())

    def by_box(votes: Array) -> Array:
        return np.reshape([np.bincount(cells.owner, row, len(batch)) for row in votes / counts], widths.shape)

    moves, bends = np.maximum(-low, high) * reach, (high - low) * reach
    total = _shares(by_box(_shares(moves))) + _shares(by_box(_shares(bends)))
    if batch.prices is not None:
        losses = np.fmax(bends * cells.of_group(batch.prices), 0.0)
        # The bend of a requirement with uncertain names is partly that of its cells, which no split of a box lessens.
        own = by_box(np.where(batch.evaluator.formulation.dimensions[cells.kind] == 0, losses, 0.0))
        gap = np.minimum(batch.cutoff, batch.highest) - batch.bound
        total += np.fmax(own / np.fmax(by_box(losses).sum(axis=0), gap), 0.0)
    return total


def _shares(amounts: Array) -> Array:
    amounts = np.fmin(np.fmax(amounts, 0.0), 1e300)
    shares: Array = amounts / np.maximum(amounts.sum(axis=0), 1e-300)
    return shares


@dataclass(frozen=True, kw_only=True)
class Paving(Bounding, Verifying):
    """Global search without time, under constraints that must hold for all values of the uncertain names.

    It branches and contracts, and each box keeps a paving, a set of cells that hold the worst uncertain values of each
    constraint (Marendet, Goldsztejn, Chabert and Jermann, 2020). On the default engine its bounds are `rigorous`, and a
    reported point is proved feasible for all uncertain values. It is the default of `lower_bound`, `minimize` and
    `verify` for a `Function` or an `Implicit`, and `"paving"` names the same method. Each switch turns one technique
    off if it is false, which changes the work and not what an answer guarantees.

    Args:
        newton: Shrink the cells by interval Newton steps.
        propagation: Shrink a box by propagating the constraints at samples of the uncertain names.
        linear_relaxation: Bound the objective by a linear program.
        tightening: With that, shrink the range of each decision by two more linear programs.
        blankenship: Keep a queue of the worst cases at the minimisers of the relaxation.
        first_order: Reject boxes in which one direction improves the objective and all constraints.
        second_order: Use the objective's Taylor form and tangent planes, and Newton's method where no constraint is
            active.
        midpoint: Try the middle of a box, and the minimiser of its relaxation, as feasible points.
        corner_restriction: Look for a feasible point by a linear program from a corner of the box.
        directional_search: Look for one along a direction that leads into the feasible set.
        line_search: Try points between the best one and a minimiser of the relaxation.
        local_solver: Improve points by a local solve.
        equality_tolerance: The absolute tolerance of equalities. By default each holds to 1e-8 of the size of its
            terms.
        cells: The most cells in one paving, from 2 to 1024. By default it is 12 for each uncertain name.

    Example:
        >>> model = ob.Function(lambda p: p["a"], {"a": (0, 3), "y": ob.Uncertain(0, 1)})
        >>> problem = ob.Problem(model, subject_to=lambda x, p: p["a"] >= p["y"] * (1 - p["y"]))
        >>> best = ob.minimize(problem, ob.Paving(first_order=False))
        >>> best.status, round(best.fun, 2)
        ('optimal', 0.25)
    """

    name: ClassVar[str] = "paving"
    covers = (Function, Implicit)

    # Lower bounds.
    newton: bool = True
    propagation: bool = True
    linear_relaxation: bool = True
    tightening: bool = True
    blankenship: bool = True
    first_order: bool = True
    second_order: bool = True
    # Feasible points.
    midpoint: bool = True
    corner_restriction: bool = True
    directional_search: bool = True
    line_search: bool = True
    local_solver: bool = True

    equality_tolerance: float | None = None
    cells: int | None = None

    def __post_init__(self) -> None:
        check_switches(self)
        if self.equality_tolerance is not None and as_number(self.equality_tolerance, "equality_tolerance") < 0:
            raise InputError(f"equality_tolerance cannot be negative, and is {self.equality_tolerance}.")
        if self.cells is not None:
            as_count(self.cells, "cells", 2, 1024)

    def plain_options(self) -> dict[str, Any]:
        """Results hold the default tolerance as its number."""
        default = {"equality_tolerance": RELATIVE_TOLERANCE} if self.equality_tolerance is None else {}
        return super().plain_options() | default

    def bounder(
        self, workspace: Workspace, request: Request | None = None, other: Bounder | None = None
    ) -> PavingBounder:
        """With `other`, that bounds the cost too. Nothing is integrated, so no request changes the work."""
        formulation = Formulation(workspace.problem, self.equality_tolerance)
        evaluator, dimensions = Evaluator(formulation, workspace.engine, self.newton), formulation.dimensions
        capacities = np.where(dimensions > 0, self.cells or _CELLS_PER_DIMENSION * dimensions, 1)
        steps: list[contractors.Contractor] = [contractors.Refinement(capacities)]
        steps += [contractors.CostBounder(other)] if other else []
        if self.second_order and SecondOrderCost.suits(formulation):
            steps.append(SecondOrderCost(evaluator))
        steps += [contractors.FixedPoint(contractors.propagation, 3)] if self.propagation else []
        steps += [linear.first_order_test] if self.first_order else []
        steps += [linear.LinearRelaxation(self.tightening)] if self.linear_relaxation else []
        steps += [contractors.blankenship] if self.blankenship else []
        guarantee = weakest(evaluator.guarantee, (other or evaluator).guarantee)
        return PavingBounder(evaluator, contractors.InTurn(tuple(steps)), capacities, guarantee)

    def margins(self, workspace: Workspace) -> Margins:
        formulation = Formulation(workspace.problem, self.equality_tolerance, verifying=True)
        return AlgebraicMargins(Evaluator(formulation, workspace.engine))
