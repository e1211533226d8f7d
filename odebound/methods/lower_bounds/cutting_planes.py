"""Kelley's (1960) cutting planes on a batch of convex functions.

Any weighted mean of subtangents lies under the function. The LP only proposes the weights and the next point,
so the bound holds at every iteration, however the LP was solved.
"""

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.lower_bounds.relaxed_cost import RelaxedCost
from odebound.methods.sampling import AffineEstimator
from odebound.solvers.highs import solve_linear

_INSIDE = 1 - 1e-7  # on a face of the box, a subgradient may be needlessly steep
_OFF_CENTRE = 1e-3  # at the very centre, McCormick's pieces tie for all time and slow the integrator down
_GAP = 1e-7  # relative; the LP's own tolerance allows little less
_ENOUGH = 0.05  # in a search, the part of the distance to the cutoff that is not worth another solve


def subtangents(cost: RelaxedCost, owners: Array, unit: Array) -> tuple[Array, Array, Array]:
    """At points of the box scaled to [-1, 1]: the values, and the cuts' heights at the centre and slopes."""
    boxes = cost.boxes
    centre, radius = boxes.centre[:, owners], boxes.radius[:, owners]
    points = np.clip(centre + radius * unit, boxes.lower[:, owners], boxes.upper[:, owners])
    value, slopes, error = cost(owners, points, True)
    rounding = 4 * EPSILON * (abs(slopes) * (abs(centre) + radius)).sum(axis=0)
    return value, value - error - rounding + (slopes * (centre - points)).sum(axis=0), slopes * radius


def minimised(cost: RelaxedCost, iterations: int, cutoff: float) -> tuple[AffineEstimator, Array]:
    """The best plane under each function, and the best point seen."""
    boxes = cost.boxes
    active, unit = np.arange(len(boxes)), np.zeros_like(boxes.lower)
    unit += _OFF_CENTRE * np.sin(np.arange(1, len(unit) + 1))[:, None]
    heights, slopes = np.empty((0, len(boxes))), np.empty((0, *unit.shape))
    height, slope, least, best = np.full(len(boxes), -np.inf), 0 * unit, np.full(len(boxes), np.inf), unit.copy()
    for iteration in range(iterations):
        value, new_height, new_slope = subtangents(cost, active, unit)
        better = value < least[active]
        least[active[better]], best[:, active[better]] = value[better], unit[:, better]
        usable = np.isfinite(new_height + new_slope.sum(axis=0))
        heights = np.concatenate([heights, new_height[None]])[:, usable]
        slopes, active = np.concatenate([slopes, new_slope[None]])[..., usable], active[usable]
        if not len(active):
            break
        unit, weights = _lowest_point(heights, slopes) if iteration else (-np.sign(slopes[0]), np.ones_like(heights))
        mean_height, mean_slope = (weights * heights).sum(axis=0), (weights[:, None] * slopes).sum(axis=0)
        mean_height -= 4 * len(heights) * EPSILON * (weights * (abs(heights) + abs(slopes).sum(axis=1))).sum(axis=0)
        better = mean_height - abs(mean_slope).sum(axis=0) > (height - abs(slope).sum(axis=0))[active]
        height[active[better]], slope[:, active[better]] = mean_height[better], mean_slope[:, better]

        bound = (height - abs(slope).sum(axis=0))[active]
        wanted = _GAP * np.maximum(abs(bound), abs(slopes[0]).sum(axis=0)) + 2 * cost.errors[active]
        wanted = wanted if cutoff == np.inf else np.maximum(wanted, _ENOUGH * (cutoff - bound))
        going = (least[active] - bound > wanted) & (bound < cutoff) & np.isfinite(unit).all(axis=0)
        heights, slopes, active, unit = heights[:, going], slopes[..., going], active[going], _INSIDE * unit[:, going]
        if not len(active):
            break
    per_unit = slope / np.where(boxes.radius > 0, boxes.radius, np.inf)
    estimator = AffineEstimator(boxes.centre, height, per_unit, height - abs(slope).sum(axis=0))
    return estimator, boxes.centre + boxes.radius * best


def _lowest_point(heights: Array, slopes: Array) -> tuple[Array, Array]:
    """Minimise z over the box with every cut under z. The duals are the weights of the cuts."""
    scale = np.maximum(abs(slopes).sum(axis=1).min(axis=0), np.ptp(heights, axis=0) * 1e-3) + 1e-300
    count, size, batch = slopes.shape
    matrix = np.concatenate([slopes / scale, np.full((count, 1, batch), -1.0)], axis=1)
    cost, reach = np.zeros((size + 1, batch)), np.ones((size + 1, batch))
    cost[-1], reach[-1] = 1.0, np.inf
    point, duals = solve_linear(cost, matrix, (heights.max(axis=0) - heights) / scale, -reach, reach)
    return point[:-1], duals / duals.sum(axis=0)
