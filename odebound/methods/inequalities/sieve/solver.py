"""Calls of the kernel on a fit's measurements, or on a stretch of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.spans import Span
from odebound.methods.inequalities.sieve.equations import Equations
from odebound.methods.inequalities.sieve.forms import ROUNDING, centred
from odebound.methods.inequalities.sieve.kernel import Result, compiled
from odebound.methods.workspace import Workspace
from odebound.models.data import Fit
from odebound.models.ode import ODE
from odebound.solvers.safe_bounds import reduced_box

_TRIES, _TRIES_FOR_EACH_TIME = 2000, 5  # of steps, after which a lane gives up
# The kernel's `pace` on the whole box, and its least. It falls with the root of the width: a step errs by its square.
_PACE, _SLOWEST_PACE = 0.25, 0.015
_SCALES_IN_SWING = 6.0  # a state's scale is its swing over this; that of a logarithm is one
_BLIND_SPLITS = 8  # one split in so many is of the widest side, since a lane that ends early has not seen all variables


def _rows(fit: Fit, mesh: Array) -> tuple[Array, Array]:
    """The times, each as often as one output is measured then, and the kernel's data."""
    places = np.searchsorted(mesh, fit.times)
    order = np.argsort(keys := places * len(fit.outputs) + fit.columns, kind="stable")
    turns, repeats = np.zeros(len(keys), int), np.ones(len(mesh), int)
    turns[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    np.maximum.at(repeats, places, turns + 1)
    logarithmic = fit.log_factors > 0
    values = np.where(logarithmic, np.log(np.where(logarithmic, fit.values, 1.0)), fit.values)
    weights = np.where(logarithmic, fit.weights * fit.log_factors**2 * (1 - ROUNDING), fit.weights)
    data = np.zeros((repeats.sum(), len(fit.outputs), 3))
    entries = np.column_stack([values, logarithmic * ROUNDING * abs(values), weights])
    data[(np.cumsum(repeats) - repeats)[places] + turns, fit.columns] = entries
    return mesh.repeat(repeats), data


def _narrowed(boxes: Boxes, least: Array, slopes: Array, cutoff: float) -> Boxes:
    """The part of each box on which a plane, with this least value and these slopes, does not pass the cutoff."""
    centre, radius = map(Interval.lift, centred(Span.of(boxes.lower, boxes.upper)))
    usable, ends = np.isfinite(least) & np.isfinite(slopes).all(axis=0), np.ones_like(slopes)
    part = reduced_box(np.where(usable, least, -np.inf), np.where(usable, slopes, 0.0), -ends, ends, cutoff)
    found = centre + radius * Interval.of(*part)
    lower = np.clip(found.lower, boxes.lower, boxes.upper)
    return replace(boxes, lower=lower, upper=np.clip(found.upper, lower, boxes.upper))


def _alike(lower: Array, upper: Array) -> Array:
    """The boxes in order along the variable that is cut finest. Lanes wait for each other, so they should be alike."""
    order: Array = np.argsort(lower[np.argmax(np.ptp(lower, axis=1) / (upper - lower).mean(axis=1))], kind="stable")
    return order


class Schedule(NamedTuple):
    """The kernel's tables, with a row for each time."""

    times: Array
    levels: Array
    firing: Array
    data: Array
    later: Array

    @classmethod
    def of(cls, model: ODE, fit: Fit) -> "Schedule":
        phases = model.phases
        times, data = _rows(fit, np.union1d(phases.starts[phases.starts < fit.times.max()], fit.times))
        first = np.append(True, np.diff(times) > 0)
        firing = np.reshape([np.isin(times, jump.times) & first for jump in phases.jumps], (-1, len(times)))
        levels = np.reshape([table.value(times) for table in phases.tables.values()], (-1, len(times)))
        return cls(times, levels.T, firing.T, data, np.zeros(len(times)))

    def part(self, first: int, end: int) -> "Schedule":
        return Schedule(*(table[first:end].copy() for table in self))._replace(later=np.zeros(end - first))


class Sifted(NamedTuple):
    boxes: Boxes
    stopped: Array  # whether its enclosures ended before the last time
    central: Array  # about what its centre costs, unless it has stopped
    work: float


class Solver:
    def __init__(self, workspace: Workspace, equations: Equations):
        self._entry, simulator = compiled(equations, workspace.native.threads), workspace.simulator
        swings = np.append(np.maximum(simulator.swings, simulator.floors), np.ptp(workspace.ode.span))
        self._scales = [1.0 if x.logarithmic else swings[k] / _SCALES_IN_SWING for k, x in enumerate(equations.states)]
        size, nodes = len(equations.states), len(ordered([*(x.rate for x in equations.states), *equations.outputs]))
        self._work_of_try = 40.0 * nodes + 6.0 * size * size * (2 * size + len(equations.variables))

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes, cutoff: float, schedule: Schedule, root: Array) -> Sifted:
        """`root` has the radii of the box that these are parts of."""
        count, wide = len(boxes.lower), root[:, 0] > 0
        pace = np.maximum(_PACE * np.sqrt((boxes.radius[wide] / root[wide]).mean(axis=0)), _SLOWEST_PACE)
        ends = np.stack([boxes.lower, boxes.upper], axis=1).reshape(2 * count, len(boxes))
        (times, *tables), order = schedule, _alike(boxes.lower[wide], boxes.upper[wide])
        settings = cutoff, _TRIES + _TRIES_FOR_EACH_TIME * len(times)
        given = len(times), times, settings, self._scales, *tables, ends[:, order], pace[None, order]
        result, influence = (x[:, np.argsort(order)] for x in self._entry(*given, len(Result) + count, count))
        stopped = result[Result.ARRIVED] == 0
        blind = stopped & (boxes.depth % _BLIND_SPLITS == _BLIND_SPLITS - 1)
        boxes = _narrowed(boxes, result[Result.PLANE], result[len(Result) :], cutoff)
        # Points that cost more than the cutoff were not followed, so no higher bound is known.
        bound = np.clip(result[Result.BOUND], 0.0, max(cutoff, 0.0))
        boxes = boxes.raised(bound, promising=boxes.centre, influence=np.where(blind, np.nan, influence))
        return Sifted(boxes, stopped, result[Result.CENTRAL], self._work_of_try * float(result[Result.TRIES].sum()))
