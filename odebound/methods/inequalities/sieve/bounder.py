"""The sieve as a bounder."""

from dataclasses import replace

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.spans import Span
from odebound.methods.inequalities.sieve.equations import equations_of, refuse
from odebound.methods.inequalities.sieve.forms import ROUNDING, centred
from odebound.methods.inequalities.sieve.kernel import Result, compiled
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace
from odebound.models.data import Fit
from odebound.solvers.safe_bounds import reduced_box

_TRIES, _TRIES_FOR_EACH_TIME = 1000, 3
_PACE, _SLOWEST_PACE = 0.25, 0.01  # see the kernel. It falls with the root of a box's width, as a step errs by its square.
_SCALES_IN_SWING = 6.0
_BLIND_SPLITS = 8  # one split in so many is of the widest side, since a lane that ends early has not seen all variables


def _schedule(fit: Fit, mesh: Array) -> tuple[Array, Array]:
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
    """To the part on which a plane does not pass the cutoff."""
    centre, radius = map(Interval.lift, centred(Span.of(boxes.lower, boxes.upper)))
    usable, ends = np.isfinite(least) & np.isfinite(slopes).all(axis=0), np.ones_like(slopes)
    part = reduced_box(np.where(usable, least, -np.inf), np.where(usable, slopes, 0.0), -ends, ends, cutoff)
    found = centre + radius * Interval.of(*part)
    lower = np.clip(found.lower, boxes.lower, boxes.upper)
    return replace(boxes, lower=lower, upper=np.clip(found.upper, lower, boxes.upper))


class Sieve(Bounder):
    """It leaves out any constraints, which can only lower a bound."""

    guarantee = RIGOROUS
    central: Array  # for each box of the last batch, about what its centre costs, unless it has `stopped`

    def __init__(self, workspace: Workspace):
        model, fit, phases = workspace.ode, workspace.problem.fit, workspace.ode.phases
        if fit is None or workspace.problem.terminal is not None or not model.wide:
            refuse("any problem but the fit of some ranges to data")
        equations, simulator = equations_of(model, fit), workspace.simulator
        self._entry, self._root = compiled(equations, workspace.native.threads), Boxes.of(*model.box).radius
        times, data = _schedule(fit, np.union1d(phases.starts[phases.starts < fit.times.max()], fit.times))
        first = np.append(True, np.diff(times) > 0)
        firing = np.transpose([np.isin(times, jump.times) & first for jump in phases.jumps])
        levels = np.transpose([table.value(times) for table in phases.tables.values()])
        swings = np.append(np.maximum(simulator.swings, simulator.floors), np.ptp(model.span))
        scales = [1.0 if x.logarithmic else swings[k] / _SCALES_IN_SWING for k, x in enumerate(equations.states)]
        self._times, self._tables = times, (scales, levels, firing, data)
        size, nodes = len(equations.states), len(ordered([*(x.rate for x in equations.states), *equations.outputs]))
        self._work_of_try = 40.0 * nodes + 6.0 * size * size * (2 * size + len(model.variables))

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        count, wide = len(boxes.lower), self._root[:, 0] > 0
        pace = np.maximum(_PACE * np.sqrt((boxes.radius[wide] / self._root[wide]).mean(axis=0)), _SLOWEST_PACE)
        ends = np.stack([boxes.lower, boxes.upper], axis=1).reshape(2 * count, len(boxes))
        settings = cutoff, _TRIES + _TRIES_FOR_EACH_TIME * len(self._times)
        given = len(self._times), self._times, settings, *self._tables, ends, pace[None]
        result, influence = self._entry(*given, len(Result) + count, count)
        self.solves, self.work = self.solves + len(boxes), self.work + self._work_of_try * result[Result.TRIES].sum()
        self.stopped, self.central = result[Result.ARRIVED] == 0, result[Result.CENTRAL]
        blind = self.stopped & (boxes.depth % _BLIND_SPLITS == _BLIND_SPLITS - 1)
        boxes = _narrowed(boxes, result[Result.PLANE], result[len(Result) :], cutoff)
        # Points that cost more than the cutoff were not followed, so no higher bound is known.
        bound = np.clip(result[Result.BOUND], 0.0, max(cutoff, 0.0))
        return boxes.raised(bound, promising=boxes.centre, influence=np.where(blind, np.nan, influence))
