"""The margins of `verify`, for a problem without time."""

from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Margins
from odebound.methods.boxes import Boxes
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Purpose
from odebound.methods.semi_infinite.paving import first_paving, longest_sides

_ROUNDS, _MOST_CELLS = 12, 16  # in which the ranges of the unknowns are split to tell roots apart


class AlgebraicMargins(Margins):
    """A box in which the model may be undefined, or may have no root, has no bound and so is never proved."""

    def __init__(self, evaluator: Evaluator):
        self._evaluator, self._formulation, self.guarantee = evaluator, evaluator.formulation, evaluator.guarantee
        self.confirmed = self.guarantee
        self._whole, self._starts = (first_paving(self._formulation, room) for room in (1, _MOST_CELLS))
        self._stated = ~self._formulation.are(Purpose.EDGE, Purpose.ROOT)

    def _margins(self, cells: Cells, values: Array) -> Array:
        """From the residuals of the cells; a difference of doubles has the right sign."""
        ceilings = self._formulation.ceilings[self._stated, None]
        margins: Array = (ceilings - cells.greatest(values)[self._stated]).min(axis=0)
        return np.where(ceilings.any() & (margins > 0), np.nextafter(margins, 0.0), margins)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        ends, formulation = np.array([boxes.lower, boxes.upper]), self._formulation
        cells, influence = self._whole.for_each(len(boxes)), np.zeros(boxes.lower.shape)
        margins, broken = np.full(len(boxes), np.inf), np.zeros(len(boxes), bool)
        with np.errstate(all="ignore"):
            for rounds_left in reversed(range(_ROUNDS)):
                found = self._evaluator.inspect(ends, cells)
                upper, cells = found.upper - found.excused, Cells(cells.shape, cells.kind, cells.owner, found.kept)
                doubtful, (sides, lengths) = upper > formulation.ceilings[cells.kind], longest_sides(formulation, cells)
                few = cells.of_group(cells.counts(doubtful) <= _MOST_CELLS // 2)
                going = doubtful & (lengths > 0) & few & (rounds_left > 0)
                margins = np.minimum(margins, self._margins(cells, np.where(going, -np.inf, upper)))
                margins[cells.owner[doubtful & ~going & ~self._stated[cells.kind]]] = -np.inf
                broken[cells.owner[(found.lower - found.excused > 0) & ~self._stated[cells.kind]]] = True
                smear = (found.gradient[1] - found.gradient[0]) * boxes.radius[:, cells.owner]
                np.maximum.at(influence.T, cells.owner[doubtful & ~going], smear.T[doubtful & ~going])
                if not going.any():
                    break
                cells = cells[going].halved(going[going], sides[going])
        informed = (margins > -np.inf) & np.isfinite(influence).all(axis=0)
        # Where the model fails throughout a box, nothing can be proved, and one point is enough to say so.
        lower, upper = np.where(broken, boxes.centre, ends)
        changes = {"promising": boxes.centre, "influence": np.where(informed, influence, np.nan)}
        return boxes.raised(np.where(broken, -np.inf, margins), lower=lower, upper=upper, **changes)

    def _samples(self, count: int) -> Cells:
        return self._starts[self._stated[self._starts.kind]].for_each(count)

    def estimate(self, points: Array) -> Array:
        samples = self._samples(points.shape[1])
        with np.errstate(all="ignore"):
            margins = self._margins(samples, np.fmax(self._evaluator.estimate(points, samples)[0], -np.inf))
        return np.where(np.isfinite(margins), margins, np.nan)

    def _least_residuals(self, points: Array) -> tuple[Cells, Array]:
        """A constraint counts only at a root that is proved to exist, and where it is proved to be defined."""
        ends, evaluator = np.array([points, points]), self._evaluator
        with np.errstate(all="ignore"):
            samples, sure, _ = evaluator.anchored(ends, self._starts.for_each(points.shape[1]))
            found = evaluator.inspect(ends, samples)
            defined = sure & (found.upper < np.inf)
            outside = self._formulation.are(Purpose.EDGE)[samples.kind] & (found.upper - found.excused > 0)
            defined &= ~np.isin(samples.owner, samples.owner[outside])
            return samples, np.where(defined, evaluator.natural(ends, samples)[0], -np.inf)

    def confirm(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._margins(*self._least_residuals(points))

    def named(self, point: Array) -> dict[str, Any]:
        return self._formulation.problem.model.named(point)

    def failure(self, point: Array) -> tuple[str, float | None]:
        """The text of the constraint that a counterexample is proved to fail by most. There is no time."""
        samples, residuals = self._least_residuals(point[:, None])
        excess = np.fmax(samples.greatest(residuals)[:, 0] - self._formulation.ceilings, -np.inf)
        return self._formulation.texts[int(np.where(self._stated, excess, -np.inf).argmax())], None
