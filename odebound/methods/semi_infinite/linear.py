"""The contractors that solve linear programs: the relaxation, and the first-order test."""

from dataclasses import dataclass

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.batch import Batch
from odebound.methods.semi_infinite.cells import ranks
from odebound.methods.semi_infinite.formulation import Purpose
from odebound.solvers.ends import centres
from odebound.solvers.safe_bounds import reduced_box, rounding_error
from odebound.solvers.simplex import solve_simplex


def _sources(owner: Array, boxes: int) -> Array:
    """[place, box]: the positions of each box's rows, padded with the position after the last."""
    order = np.argsort(owner.astype(np.int16 if boxes < 2**15 else int), kind="stable")
    place = np.empty(len(owner), int)
    place[order] = ranks(owner[order])
    source = np.full((place.max(initial=0) + 1, boxes), len(owner))
    source[place, owner] = np.arange(len(owner))
    return source


def stacked(rows: Array, owner: Array, boxes: int) -> tuple[Array, Array]:
    """Rows [copy, entries and then limit, row] as one padded program for each box: its matrix and its limits."""
    source = _sources(owner, boxes)
    padding = np.zeros((*rows.shape[:2], 1))
    padding[:, -1] = np.inf
    table = np.concatenate([rows, padding], axis=-1).take(source, axis=-1).transpose(0, 2, 1, 3)
    matrix = table[:, :, :-1].reshape(len(rows) * len(source), rows.shape[1] - 1, boxes)
    return matrix, table[:, :, -1].reshape(-1, boxes)


@dataclass(frozen=True)
class LinearRelaxation:
    """Two planes under each sample, from opposite corners (Araya, Trombettoni and Neveu, 2012).

    The program minimises a last column that lies above the planes of the cost. With `tightening`, it is also
    solved for each end of each decision.
    """

    tightening: bool

    def __call__(self, batch: Batch) -> None:
        samples, size = batch.samples(), batch.ends.shape[1]
        sides = np.where(batch.relaxed > centres(batch.ends), 1.0, -1.0)
        values, planes = batch.evaluator.planes(batch.ends, samples, sides)
        batch.raise_bound(samples.greatest(values[0])[0])
        (left,) = batch.alive.nonzero()
        if not len(left):
            return
        span = np.array([batch.bound, np.maximum(np.minimum(batch.highest, batch.cutoff), batch.bound)])
        bounded, is_cost = np.isfinite(span[1] - span[0]), samples.kind == 0
        ceilings = np.where(is_cost, 0.0, batch.ceilings[samples.kind])
        useful = np.where(is_cost, bounded[samples.owner], values[1] > ceilings) & batch.alive[samples.owner]
        planes, owner, kind, ceilings = (x[..., useful] for x in (planes, samples.owner, samples.kind, ceilings))
        if batch.tangents is not None:
            (more,) = (bounded & batch.alive).nonzero()
            planes, owner = np.concatenate([planes, batch.tangents[..., more]], axis=-1), np.append(owner, more)
            kind, ceilings = np.append(kind, 0 * more), np.append(ceilings, 0 * more)
        rows = np.empty((2, size + 2, len(owner)))
        rows[:, :size], rows[:, size] = planes[:, :size], -1.0 * (kind == 0)
        rows[:, -1] = np.nextafter(planes[:, size] + ceilings, np.inf)
        place = (np.cumsum(batch.alive) - 1)[owner]
        program = stacked(rows, place, len(left))
        box = np.concatenate([batch.ends, np.where(bounded, span, 0.0)[:, None]], axis=1)[..., left]

        unit = np.repeat(np.eye(size + 1)[..., None], len(left), axis=-1)
        found = solve_simplex(unit[size], *program, *box)
        batch.bound[left] = np.fmax(
            batch.bound[left], np.where(bounded[left] | (found.bound == np.inf), found.bound, np.nan)
        )
        batch.relaxed[:, left] = found.point[:size]
        kinds = np.append(kind, 0)[np.tile(_sources(place, len(left)), (2, 1))]
        batch.prices = np.zeros(samples.shape)
        np.add.at(batch.prices, (np.take_along_axis(kinds, found.rows, 0), left), np.fmax(found.duals, 0.0))

        cutoffs = np.where(bounded[left], batch.cutoff, np.inf)
        box = np.array(reduced_box(found.bound, found.reduced, box[0], box[1], cutoffs))
        if self.tightening and size and (going := batch.alive[left]).any():
            given = (x.compress(going, axis=-1) for x in (np.concatenate([unit[:size], -unit[:size]]), *program, *box))
            bounds = solve_simplex(*given).bound
            box[:, :size, going] = bounds[:size], -bounds[size:]
        ends = batch.ends.copy()
        ends[..., left] = box[:, :size]
        batch.narrow(ends)


def first_order_test(batch: Batch) -> None:
    """Rejects a box in which one direction, everywhere, lowers the cost and every constraint that may be active.

    Such a box holds no point that meets Fritz John's conditions. The direction exists whenever the matrix of
    generalized gradients passes the rank test of Goldsztejn, Domes and Chevalier (2014), and it respects signs too.
    """
    formulation, size = batch.evaluator.formulation, batch.ends.shape[1]
    if batch.gradient is None or formulation.unknowns or not size:
        return
    cells, gradient = batch.gradient
    in_play = cells.counts() > 0
    (left,) = (batch.alive & ~in_play[formulation.are(Purpose.OTHER_SIDE)].any(axis=0)).nonzero()
    if not len(left):
        return
    # A direction is a rise less a fall; the steepest slopes along those are [requirement, rise or fall, box].
    slopes = np.stack([cells.greatest(row) for row in (*gradient[1], *-gradient[0])], axis=1)[..., left]
    slopes = np.where(in_play[:, None, left], slopes, 0.0)
    ends, whole = batch.ends[..., left], formulation.box[..., None]
    free = np.concatenate([ends[1] < whole[1], ends[0] > whole[0]])
    steps = np.where(free, np.tile(np.maximum(ends[1] - ends[0], 1e-9 * (whole[1] - whole[0])), (2, 1)), 0.0)
    usable = np.isfinite(slopes).all(axis=(0, 1)) & in_play[0, left]
    scaled = slopes * steps
    scaled /= np.maximum(abs(scaled).sum(axis=1, keepdims=True), 1e-300)
    hopeful = usable & ((scaled < 0).any(axis=1) | ~in_play[:, left]).all(axis=0)
    left, slopes, scaled, steps = (x.compress(hopeful, axis=-1) for x in (left, slopes, scaled, steps))
    if len(left):
        direction = steps * steepest_descent(scaled, in_play[:, left], np.zeros(steps.shape), np.ones(steps.shape))[0]
        terms = slopes * direction
        falls = terms.sum(axis=1) + rounding_error(abs(terms).sum(axis=1), 2 * size) < 0
        batch.reject(left[(falls | ~in_play[:, left]).all(axis=0)])


def steepest_descent(
    rows: Array, counted: Array, lower: Array, upper: Array, level: Array | None = None
) -> tuple[Array, Array]:
    """The direction in a box that makes the greatest slope of the counted rows least, and that slope.

    Rows are [row, column, program], of about unit size. The `level` rows get no slope above zero.
    """
    count, ones = lower.shape[1], np.ones((1, lower.shape[1]))
    level = np.zeros(counted.shape, bool) if level is None else level
    matrix = np.concatenate([rows, np.where(level, 0.0, -1.0)[:, None]], axis=1)
    cost = np.vstack([np.zeros((len(lower), count)), ones])
    limits = np.where(counted | level, 0.0, np.inf)
    point = solve_simplex(cost, matrix, limits, np.vstack([lower, -ones]), np.vstack([upper, ones])).point
    return point[:-1], point[-1]
