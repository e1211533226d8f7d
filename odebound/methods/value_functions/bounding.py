"""Bounds of the reduced cost on cells, from its Taylor model, and else from fences."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.taylor.costs.bounder import narrowed
from odebound.methods.taylor.costs.lagrangian import feasible_part, lowered, planes
from odebound.methods.taylor.costs.quadratic import minimum
from odebound.methods.taylor.ring import Ring
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.polynomials import Values
from odebound.methods.value_functions.rough import RoughMaps
from odebound.methods.value_functions.stages import Stages
from odebound.solvers.safe_bounds import rounding_error, sum_below

# In the choice of a side, the remainder counts as a cubic term, and squares little: they are mostly bounded exactly.
_REMAINDER, _SQUARES = 3.0, 0.1
_REST = 3  # after Taylor models fail on a cell, so many solves are left to fences, which cost a tenth as much


def weighted(models: Array, weights: Array) -> Array:
    """A polynomial [monomial, cell] under a sum of models [term, entry, cell] with weights that are not negative."""
    terms = weights[weights > 0, None, None] * lowered(models[weights > 0])
    total: Array = terms.sum(axis=0)
    total[0] -= rounding_error(2 * abs(terms).sum(axis=(0, 1)), len(weights) + models.shape[1])
    return total


def outside(images: Array, lower: Array, upper: Array) -> Array:
    """Polynomials that are positive only where an image is outside a box. An infinite end gives none."""
    rising, falling = lowered(images), lowered(np.concatenate([-images[:, :-1], images[:, -1:]], axis=1))
    rising[:, 0], falling[:, 0] = sum_below(rising[:, 0], -upper[:, None]), sum_below(falling[:, 0], lower[:, None])
    return np.concatenate([rising, falling])


def _shares(sizes: Array) -> Array:
    return np.asarray(sizes / (sizes.sum(axis=0) + 1e-300))


def _monomials(ring: Ring, point: Array) -> Array:
    found = np.ones((ring.size, point.shape[1]))
    for index, (*rest, last) in enumerate(ring.monomials[1:], 1):
        found[index] = found[ring.position[tuple(rest)]] * point[last]
    return found


class CellBounder:
    def __init__(self, stages: Stages):
        self._stages, self._steepness = stages, np.zeros((len(stages.nodes), 1))

    @cached_property
    def _rough(self) -> RoughMaps:
        return RoughMaps(self._stages)

    @np.errstate(all="ignore")
    def __call__(
        self,
        maps: StageMaps,
        values: Values,
        batches: Mapping[int, Cells],
        ahead: Mapping[int, tuple[Array, Array]],
        tolerances: Array,
    ) -> dict[int, Cells]:
        """Cells by stage, with what a solve adds. They lose parts that are infeasible or that miss the box `ahead`."""
        tried = {k: cells.only(cells.resting == 0) for k, cells in batches.items() if not cells.resting.all()}
        solved = self._modelled(maps, values, tried, ahead, tolerances) if tried else {}
        found = {}
        for stage, cells in batches.items():
            own = self._rested(cells)
            own = own.with_replaced(cells.resting == 0, solved[stage]) if stage in solved else own
            found[stage] = self._with_rough(maps, values, stage, own)
        return found

    def _rested(self, cells: Cells) -> Cells:
        """Without a solve, the sides count by what has curved other cells."""
        curving = _shares(self._steepness * (cells.upper - cells.lower))
        return cells._replace(estimate=np.full(cells.size, np.inf), bending=curving, curving=curving)

    def _modelled(
        self,
        maps: StageMaps,
        values: Values,
        batches: Mapping[int, Cells],
        ahead: Mapping[int, tuple[Array, Array]],
        tolerances: Array,
    ) -> dict[int, Cells]:
        solved = [self._solved(maps, values, k, cells, ahead[k], tolerances[k]) for k, cells in batches.items()]
        reduced, remainder = (np.concatenate([x[part] for x in solved], axis=-1) for part in (1, 2))
        bounds, points, *_ = minimum(maps.ring, reduced, np.inf)
        estimates = np.fmin((reduced * _monomials(maps.ring, points)).sum(axis=0) + 2 * remainder, np.inf)
        found, first = {}, 0
        for (stage, before), (cells, *_) in zip(batches.items(), solved, strict=True):
            own, first, widths = slice(first, first + cells.size), first + cells.size, before.upper - before.lower
            point = before.lower + widths * (1 + points[:, own]) / 2
            inside = np.clip(point, cells.lower, cells.upper)
            estimate = np.where(np.all(abs(inside - point) <= 1e-6 * widths, axis=0), estimates[own], np.inf)
            found[stage] = cells._replace(bound=np.fmax(cells.bound, bounds[own]), point=inside, estimate=estimate)
        return found

    def _solved(
        self, maps: StageMaps, values: Values, stage: int, cells: Cells, ahead: tuple[Array, Array], tolerance: float
    ) -> tuple[Cells, Array, Array]:
        """With a polynomial under the reduced cost, and the remainder that it has lost."""
        ring, count = maps.ring, self._stages.carried
        found = maps.over(stage, cells.lower, cells.upper, values, tolerance)
        models = np.where(np.isfinite(found.models[:, :, -1:]), found.models, np.nan)
        images, residuals, ranges = models[-1, :count], maps.read(stage, models), found.ranges[-1, :count]
        terms, multipliers = np.concatenate([models[-1, count : count + 2], residuals]), values.multipliers[stage]
        weights = np.array([1.0, stage == self._stages.count - 1, *multipliers[: len(residuals)]])
        reduced, remainder = weighted(terms, weights), weights[weights > 0] @ terms[weights > 0, -1]

        # What is feasible, and leads into the box ahead, lies where all these planes are at most zero.
        lower, upper = feasible_part(*planes(ring, np.concatenate([lowered(residuals), outside(images, *ahead)])))
        empty = np.any(lower > upper, axis=0) | np.any(maps.read(stage, found.ranges)[:, 0] > 0, axis=0)
        boxes = narrowed(Boxes.of(cells.lower, cells.upper), range(ring.variables), lower, upper)

        highest, lowest = np.fmax.reduce(ranges[:, 1], axis=1), np.fmin.reduce(ranges[:, 0], axis=1)
        widths = np.where(np.isfinite(ahead[1] - ahead[0]), ahead[1] - ahead[0], highest - lowest)
        sizes = np.einsum("c,cmb->mb", 1 / np.where(widths > 0, widths, np.inf), abs(images[:, :-1]))
        bending = ring.influence(abs(reduced) * np.where(ring.degrees == 2, _SQUARES, 1.0)[:, None])
        curving = _shares(ring.influence(found.curvature))  # for as long as the solve has lasted
        modelled, sides = np.isfinite(remainder), cells.upper - cells.lower
        if modelled.any():  # one that fails has seen little, so it goes by what curves the others
            rates = (curving / np.where(sides > 0, sides, np.inf))[:, modelled].mean(axis=1, keepdims=True)
            self._steepness = (self._steepness + rates) / 2
        curving = np.where(modelled, curving, _shares(curving + 2 * _shares(self._steepness * sides)))
        bending += _REMAINDER * remainder * (curving + _shares(bending))
        cells = cells._replace(
            lower=boxes.lower,
            upper=boxes.upper,
            image_lower=np.fmax(cells.image_lower, ranges[:, 0]),
            image_upper=np.fmin(cells.image_upper, ranges[:, 1]),
            bound=np.where(empty, np.inf, cells.bound),
            bending=np.where(modelled, _shares(bending), curving),
            curving=curving,
            spreading=ring.exponents @ sizes,
            excess=np.fmin(np.maximum(ranges[:, 2] - ranges[:, 0], ranges[:, 1] - ranges[:, 3]), np.inf),
            modelled=modelled,
        )
        return cells, reduced, remainder

    def _with_rough(self, maps: StageMaps, values: Values, stage: int, cells: Cells) -> Cells:
        """A feasible trajectory pays nothing for its constraints, so such a cell may leave their multiples out."""
        if not (chosen := ~cells.modelled & (cells.bound < np.inf)).any():
            return cells
        own = cells.only(chosen)
        found = self._rough(stage, own.lower, own.upper, values, maps.constraint_readings)
        lower, upper = np.fmax(own.image_lower, found.image_lower), np.fmin(own.image_upper, found.image_upper)
        bound, excess = np.fmax(own.bound, found.bound), np.where(found.fenced, (upper - lower) / 2, np.inf)
        resting = (np.where(own.resting > 0, own.resting - 1, _REST) * found.fenced).astype(np.int8)
        own = own._replace(image_lower=lower, image_upper=upper, bound=bound, excess=excess, resting=resting)
        return cells.with_replaced(chosen, own)
