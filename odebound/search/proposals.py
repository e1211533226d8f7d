"""Points that are likely to be feasible (Marendet and others, section 3.3). None is trusted until it is proved."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Formulation, Purpose
from odebound.methods.semi_infinite.linear import stacked, steepest_descent
from odebound.models.coordinates import first_points
from odebound.solvers.ends import centres, finite, spread_points
from odebound.solvers.simplex import solve_simplex

_SHIFT = 0.9  # the paper's sigma: a step aims a little past the linear model's boundary
_FURTHER = np.array([1e-13, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3])  # steps beyond that, since a proof needs room
_FRACTIONS = 2.0 ** -np.arange(1, 7)  # of a line search; six halvings come within 2% of either end
_PROJECTIONS = 8  # Newton steps converge quadratically, so a start that needs more is a poor one
_CANCELLED = 1e-13  # a Newton step that leaves this part of a decision, or moves it by no more, is rounding


def typical_sizes(formulation: Formulation, points: Array) -> Array:
    """A scale for each decision near the points, which a needlessly wide range does not inflate."""
    low, high = formulation.box[..., None]
    sizes: Array = np.minimum(high - low, np.maximum(abs(points), np.maximum(1.0, 1e-3 * (high - low))))
    return sizes


def first_decisions(formulation: Formulation, count: int) -> tuple[Array, Array]:
    """Points that are spread over the decisions in their scales, the centre first; and then the guess, if any."""
    model, (low, high) = formulation.problem.model, formulation.box[..., None]
    points, places = spread_points(low, high, count), {node: k for k, node in enumerate(model.variable_nodes)}
    own = [k for k, node in enumerate(formulation.decisions) if node in places]
    rows = [places[formulation.decisions[k]] for k in own]
    whole = np.repeat(model.box[0], count, axis=1)
    whole[rows] = points[own]
    spread, guessed = first_points(model, whole)
    guesses = points[:, : guessed.shape[1]].copy()
    points[own], guesses[own] = spread[rows], guessed[rows]
    return np.clip(points, low, high), np.clip(guesses, low, high)


def corner_restriction(evaluator: Evaluator, boxes: Array, cells: Cells, near: Array) -> Array:
    """The best point of each box under planes that lie above every cell, from one corner (corollary 11)."""
    formulation, high = evaluator.formulation, near > centres(boxes)
    corner, gradient = np.where(high, boxes[1], boxes[0]), evaluator.inspect(boxes, cells).gradient
    values = evaluator.inspect(np.array([corner, corner]), cells).upper
    slopes = np.where(high[:, cells.owner], gradient[0], gradient[1])
    # An equality has no interior to restrict, so it is linearised; so is the cost, to give a direction.
    level = formulation.are(Purpose.EQUALITY, Purpose.EQUATION, Purpose.OTHER_SIDE, Purpose.COST)[cells.kind]
    slopes = np.where(level, centres(gradient), slopes)
    limits = formulation.ceilings[cells.kind] - values + (slopes * corner[:, cells.owner]).sum(axis=0)
    cost = np.zeros(corner.shape)
    worst = cells.best(finite(values))
    worst = worst[cells.kind[worst] == 0]
    cost[:, cells.owner[worst]] = finite(slopes[:, worst])
    found = solve_simplex(cost, *stacked(np.vstack([slopes, limits])[None], cells.owner, cells.shape[1]), *boxes)
    return found.point[:, found.bound < np.inf]


def directional_search(evaluator: Evaluator, points: Array, samples: Cells) -> Array:
    """Steps from each point along the direction that lowers all nearly active samples most (equations 36 to 39).

    Returns [decision, point, step].
    """
    formulation, sizes = evaluator.formulation, typical_sizes(evaluator.formulation, points)
    samples = samples[samples.kind > 0]
    values, gradient = evaluator.estimate(points, samples)
    rows = finite(gradient * sizes[:, samples.owner])
    norms = abs(rows).sum(axis=0)
    level = formulation.are(Purpose.EQUALITY, Purpose.EQUATION, Purpose.OTHER_SIDE)[samples.kind]
    excess = np.where(level | ~(norms > 0), -np.inf, (values - formulation.ceilings[samples.kind]) / norms)
    violation = np.maximum(samples.greatest(np.fmax(excess, -np.inf)).max(axis=0), 0.0)
    used = (excess > -(4 * violation[samples.owner] + 1e-6)) | (level & (norms > 0))
    matrix, marks = stacked(np.vstack([rows / norms, level])[None][..., used], samples.owner[used], points.shape[1])
    low, high = formulation.box[..., None]
    near = (4 * violation + 1e-12) * sizes
    ends = np.where(points - low > near, -1.0, 0.0), np.where(high - points > near, 1.0, 0.0)
    direction, slope = steepest_descent(matrix, marks == 0, *ends, level=marks == 1)
    steps = np.where(slope < 0, violation / (-_SHIFT * slope), 0.0)[:, None] + _FURTHER
    steps = np.hstack([steps, steps[:, :1] * [2, 4]])
    moved: Array = points[..., None] + (sizes * direction)[..., None] * steps
    return moved


def line_search(outside: Array, feasible: Array) -> Array:
    """Points that halve the way from a feasible point to the relaxation's minimiser, from both ends (equation 26)."""
    fractions = np.concatenate([_FRACTIONS, 1 - _FRACTIONS[1:]])
    points: Array = outside[:, None] + fractions * (feasible - outside)[:, None]
    return points


def on_equalities(evaluator: Evaluator, points: Array) -> Array:
    """Points moved onto the equalities by shortest Newton steps. A decision that meets its range's end stays there."""
    formulation, count = evaluator.formulation, points.shape[1]
    (kinds,) = formulation.are(Purpose.EQUALITY, Purpose.EQUATION).nonzero()
    if not len(kinds) or not points.size:
        return points
    samples = Cells.shared(len(formulation.requirements), kinds, formulation.cell_boxes[..., kinds], count)
    (low, high), sizes = formulation.box[..., None], typical_sizes(formulation, points)
    for _ in range(_PROJECTIONS):
        values, gradient = (finite(x) for x in evaluator.estimate(points, samples))
        matrices = np.clip(gradient.reshape(-1, len(kinds), count) * sizes[:, None], -1e150, 1e150).T
        norms = np.maximum(abs(matrices).max(axis=2, keepdims=True), 1e-300)
        step = sizes * (np.linalg.pinv(matrices / norms) @ (values.reshape(-1, count).T[..., None] / norms))[..., 0].T
        moved = points - finite(step)
        # Where all terms vanish, as in x y = 0, so does the tolerance, and only zero itself will do.
        moved[abs(moved) <= _CANCELLED * abs(points)] = 0.0
        points, sizes = np.clip(moved, low, high), np.where((moved < low) | (high < moved), 0.0, sizes)
        if (abs(step) <= _CANCELLED * abs(points)).all():
            break
    return points
