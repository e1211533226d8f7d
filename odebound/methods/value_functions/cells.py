"""Cells of the stages' coordinates, with a bound of the reduced cost on each and a box that holds its image."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.taylor.costs.bounder import narrowed
from odebound.methods.taylor.costs.lagrangian import feasible_part, lowered, planes
from odebound.methods.taylor.costs.quadratic import minimum
from odebound.methods.taylor.ring import Ring
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.polynomials import Values
from odebound.solvers.bisection import halves, selected
from odebound.solvers.safe_bounds import rounding_error, sum_below

_REMAINDER = 3.0  # its weight in the choice of a side, as for a term of that degree
_SQUARES = 0.1  # the weight of quadratic terms in the choice of a side, since they are mostly bounded exactly


class Cells(NamedTuple):
    """Of one stage. The last axis counts the cells."""

    lower: Array  # [coordinate, cell]
    upper: Array
    image_lower: Array  # [carried coordinate, cell]; infinite where the solve has failed
    image_upper: Array
    bound: Array  # of the reduced cost; -inf if there is none
    through: Array  # of the whole cost of any trajectory through the cell
    point: Array  # [coordinate, cell]: where the reduced cost is about least
    estimate: Array  # what it is there at most; +inf if that is not known
    bending: Array  # [coordinate, cell]: each side's part in what keeps the bound from the estimate
    curving: Array  # in the curvature of the flow
    spreading: Array  # and in the width of the image
    excess: Array  # [carried coordinate, cell]: by how much each end of the image may overshoot

    @classmethod
    def of(cls, lower: Array, upper: Array, carried: int) -> "Cells":
        far, anywhere = np.full(lower.shape[1], np.inf), np.full((carried, lower.shape[1]), np.inf)
        unknown = np.full(lower.shape, np.nan)
        return cls(lower, upper, -anywhere, anywhere, -far, -far, unknown, far, *[unknown] * 3, anywhere)

    @property
    def size(self) -> int:
        return len(self.bound)

    @property
    def hull(self) -> tuple[Array, Array]:
        return self.lower.min(axis=1, initial=np.inf), self.upper.max(axis=1, initial=-np.inf)

    def halved(self, sides: Array, chosen: Array) -> tuple["Cells", Array]:
        """With each chosen cell replaced in its place by its halves; and which cells those are."""
        lower, upper = halves(self.lower, self.upper, sides, chosen)
        parents = np.arange(self.size).repeat(1 + chosen)
        return selected(self, parents)._replace(lower=lower, upper=upper), chosen[parents]

    def with_replaced(self, chosen: Array, found: "Cells") -> "Cells":
        """Those that hold no feasible point are left out."""
        arrays = [array.copy() for array in self]
        for array, new in zip(arrays, found, strict=True):
            array[..., chosen] = new
        cells = Cells(*arrays)
        return selected(cells, cells.bound < np.inf)


def weighted(models: Array, weights: Array) -> Array:
    """A polynomial [monomial, cell] under a sum of models [term, entry, cell] with weights that are not negative."""
    terms = weights[weights > 0, None, None] * lowered(models[weights > 0])
    total: Array = terms.sum(axis=0)
    total[0] -= rounding_error(2 * abs(terms).sum(axis=(0, 1)), len(weights) + models.shape[1])
    return total


def _outside(images: Array, lower: Array, upper: Array) -> Array:
    """Polynomials that are positive only where an image is outside a box. An infinite end gives NaN."""
    rising, falling = lowered(images), lowered(np.concatenate([-images[:, :-1], images[:, -1:]], axis=1))
    rising[:, 0], falling[:, 0] = sum_below(rising[:, 0], -upper[:, None]), sum_below(falling[:, 0], lower[:, None])
    return np.concatenate([rising, falling])


def _shares(sizes: Array) -> Array:
    return np.asarray(sizes / (sizes.sum(axis=0) + 1e-300))


class _Solved(NamedTuple):
    cells: Cells
    polynomial: Array
    remainder: Array


def _solved(
    maps: StageMaps, values: Values, stage: int, cells: Cells, ahead: tuple[Array, Array], tolerance: float
) -> _Solved:
    ring, stages, count = maps.ring, maps.stages, maps.stages.carried
    found = maps.over(stage, cells.lower, cells.upper, values, tolerance)
    models = np.where(np.isfinite(found.models[:, :, -1:]), found.models, np.nan)
    images, residuals, ranges = models[-1, :count], maps.read(stage, models), found.ranges[-1, :count]
    terms = np.concatenate([models[-1, count : count + 2], residuals])
    weights = np.array([1.0, stage == stages.count - 1, *values.multipliers[stage, : len(residuals)]])
    polynomial, remainder = weighted(terms, weights), weights[weights > 0] @ terms[weights > 0, -1]

    # What is feasible, and leads into the box ahead, lies where all these planes are at most zero.
    lower, upper = feasible_part(*planes(ring, np.concatenate([lowered(residuals), _outside(images, *ahead)])))
    empty = np.any(lower > upper, axis=0) | np.any(maps.read(stage, found.ranges)[:, 0] > 0, axis=0)
    boxes = narrowed(Boxes.of(cells.lower, cells.upper), range(ring.variables), lower, upper)

    widths = np.fmin(ahead[1], np.fmax.reduce(ranges[:, 1], axis=1)) - np.fmax(
        ahead[0], np.fmin.reduce(ranges[:, 0], axis=1)
    )
    sizes = np.einsum("c,cmb->mb", 1 / np.where(widths > 0, widths, np.inf), abs(images[:, :-1]))
    bending = ring.influence(abs(polynomial) * np.where(ring.degrees == 2, _SQUARES, 1.0)[:, None])
    curving = _shares(ring.influence(found.curvature))  # of the flow, for as long as the solve has lasted
    unseen = curving + _shares(bending)
    cells = cells._replace(
        lower=boxes.lower,
        upper=boxes.upper,
        image_lower=np.fmax(cells.image_lower, ranges[:, 0]),
        image_upper=np.fmin(cells.image_upper, ranges[:, 1]),
        bound=np.where(empty, np.inf, cells.bound),
        bending=np.where(np.isnan(remainder), curving, _shares(bending + _REMAINDER * remainder * unseen)),
        curving=curving,
        spreading=ring.exponents @ sizes,
        excess=np.fmin(np.maximum(ranges[:, 2] - ranges[:, 0], ranges[:, 1] - ranges[:, 3]), np.inf),
    )
    return _Solved(cells, polynomial, remainder)


def _at(ring: Ring, polynomial: Array, point: Array) -> Array:
    monomials = np.ones_like(polynomial)
    for index, (*rest, last) in enumerate(ring.monomials[1:], 1):
        monomials[index] = monomials[ring.position[tuple(rest)]] * point[last]
    return np.asarray((polynomial * monomials).sum(axis=0))


@np.errstate(all="ignore")
def bounded(
    maps: StageMaps,
    values: Values,
    batches: Mapping[int, Cells],
    ahead: Mapping[int, tuple[Array, Array]],
    tolerances: Array,
) -> dict[int, Cells]:
    """Cells by stage, with what a solve adds. They lose parts that are infeasible, or that miss the box `ahead`."""
    solved = [_solved(maps, values, k, cells, ahead[k], tolerances[k]) for k, cells in batches.items()]
    polynomial, remainder = (np.concatenate([x[part] for x in solved], axis=-1) for part in (1, 2))
    least = minimum(maps.ring, polynomial, np.inf)
    estimate = np.fmin(_at(maps.ring, polynomial, least.point) + 2 * remainder, np.inf)
    found, first = {}, 0
    for (stage, before), (cells, *_) in zip(batches.items(), solved, strict=True):
        own, first = slice(first, first + cells.size), first + cells.size
        point = (before.lower + before.upper + (before.upper - before.lower) * least.point[:, own]) / 2
        inside = np.clip(point, cells.lower, cells.upper)
        found[stage] = cells._replace(
            bound=np.fmax(cells.bound, least.bound[own]),
            point=inside,
            estimate=np.where(np.all(abs(inside - point) <= 1e-6 * (before.upper - before.lower), axis=0), estimate[own], np.inf),
        )
    return found
