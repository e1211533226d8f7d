"""The polytopes of all stages, and the tube that they give."""

from functools import reduce
from itertools import pairwise, product

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.evaluate import evaluate
from odebound.methods.method import RIGOROUS, Reach
from odebound.methods.stopping import default_times, out_of_time_at
from odebound.methods.taylor.hybrid.flow import is_hybrid
from odebound.methods.taylor.stagewise.facets import Functions, Polytope, highest
from odebound.methods.taylor.stagewise.flow import Stage, StageFlow, restarted
from odebound.methods.taylor.stagewise.normals import Normals
from odebound.methods.workspace import Workspace

_MOST_COORDINATES, _MOST_SIGNALS = 4, 3
_MOST_FOR_ALL = 3  # coordinates, up to which states that no rate reads are among them
_FEWEST_STAGES, _USUAL_STAGES, _MOST_STAGES = 20, 200, 1000
_THINNEST = 0.1  # of its length: a set is worth no more work for being thinner
_TURN = 0.12  # the length of a disturbance's stage, times the fastest rate of the flow
_LEVELS = (1, 17, 5, 3)  # of each control, by their number, at which samples are taken
_CELLS, _FEWEST_CELLS = 60_000, 200  # over all stages, and for each
_STEPS_PER_CELL = 16  # a cell that takes more steps counts as several
_BY_FACETS = "What each stage adds to its polytope is passed on to the next."
_NARROWEST, _NOISE = 0.01, 1e-5  # of a column's greatest spread, and of its size: less is not worth resolving


class StagewiseTube:
    """Samples go along, with every level of the controls in each stage, of which the extreme ones are kept."""

    def __init__(self, workspace: Workspace, tightness: float):
        self._model, self._tightness = (model := workspace.ode), tightness
        if workspace.engine.name != "native":
            raise UncoveredError(Cause("polytopes need the engine native", "leave the engine out"))
        if model.algebraic or is_hybrid(model) or len(model.phases.stages) + len(model.disturbances) > _MOST_SIGNALS:
            raise UncoveredError(Cause("polytopes take a few signals, and no crossings or DAEs", "use Taylor models"))
        read = variables_of(*model.expressions[len(model.states) :], *model.outputs.values())
        wide = [k for k in model.wide if model.variables[k].node in read]
        # A state that no other one reads only accumulates. If there is no room for it, an interval holds it.
        states = _uncertain_states(workspace)
        driving = [k for k in states if model.states[k] in variables_of(*model.expressions[len(model.states) :])]
        states = states if len(states) + len(wide) + bool(model.disturbances) <= _MOST_FOR_ALL else driving
        self._switches = _switches(workspace)
        if not 0 < len(states) + len(wide) <= _MOST_COORDINATES or len(self._switches) > _MOST_STAGES:
            raise UncoveredError(Cause("polytopes take a few states and some hundred stages", "use Taylor models"))
        longest = np.diff(self._switches).max() + 4 * EPSILON * max(map(abs, model.span))
        if is_hybrid((free := restarted(workspace, longest)).ode):
            raise UncoveredError(Cause("polytopes need disturbances that enter smoothly", "use Taylor models"))
        # Among the variables of the free model: the states, the coordinates of the polytope, and the controls.
        first = len(model.variables) + len(model.disturbances)
        self._starts, self._invariants = np.arange(first, first + len(model.states)), workspace.invariants
        self._coordinates = [*self._starts[states].tolist(), *wide]
        self._controls = list(range(first + len(model.states), len(free.ode.variables)))
        self._box = np.hstack(free.ode.box)
        self._normals = Normals([k in driving for k in states] + [True] * len(wide))
        self._reported = len(model.states) + len(model.outputs)
        self._columns = [*states, *range(self._reported, self._reported + len(wide))]  # of the coordinates
        outputs = (*model.states, *free.ode.outputs.values(), *(model.variables[k].node for k in wide))
        self._cells, self._points = (StageFlow(free, x, outputs) for x in (self._coordinates + self._controls, ()))

    def reach(self, times: Array | None) -> Reach:
        times = default_times(self._model) if times is None else times
        found, message = np.full((2, len(times), self._reported), np.nan), ""
        try:
            self._solve(times, found)
        except deadline.Expired:
            if not (kept := self._leading(*found)):
                raise
            lower, upper = np.fmax(found[0, :kept], -np.inf), np.fmin(found[1, :kept], np.inf)
            message = out_of_time_at(times[kept - 1])
            return Reach(times[:kept], lower, upper, self._at, RIGOROUS, False, message)
        lower, upper = self._narrowed(times, *found)
        if (kept := self._leading(lower, upper)) < len(times):
            stop = Cause(
                f"before t = {times[kept]:.6g} the polytopes have no bound",
                "narrow the ranges, or shorten the time span",
            )
            if not kept:
                raise UncoveredError(stop)
            message = str(stop)
        return Reach(times[:kept], lower[:kept], upper[:kept], self._at, RIGOROUS, not message, message, "", _BY_FACETS)

    def _leading(self, lower: Array, upper: Array) -> int:
        """How many times come before the first at which a state has no bound."""
        return int(np.cumprod(np.isfinite(upper - lower)[:, : len(self._starts)].all(axis=1)).sum())

    def _at(self, times: Array) -> tuple[Array, Array]:
        self._solve(times, found := np.full((2, len(times), self._reported), np.nan))
        return self._narrowed(times, *found)

    def _narrowed(self, times: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        states = slice(len(self._starts))
        bounded = np.isfinite(upper - lower)[:, states].all(axis=1)
        found = self._invariants.narrow_tube(times[bounded], lower[bounded, states], upper[bounded, states])
        lower[bounded, states], upper[bounded, states] = found
        return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)

    def _solve(self, times: Array, found: Array) -> None:
        """Fill in the bounds [end, time, column] stage by stage, so that a deadline leaves the earlier ones."""
        model, box, own = self._model, self._box.copy(), self._coordinates
        ranges = {x.node: Interval(x.low, x.high) for x in model.variables}
        box[self._starts] = [(x.lower, x.upper) for x in evaluate(model.initial, ranges, Interval.lift)]
        normals, offsets = np.zeros((0, len(own))), np.zeros(0)
        samples = _on_grid(box.mean(axis=1)[:, None], own, box[own], 3)
        for start, end in pairwise(self._switches):
            rows = np.flatnonzero((start <= times) & ((times < end) | (end == model.span[1])))
            if start > times[-1] or not samples.size:
                break
            stage = Stage(times[rows], start, end, end == model.span[1])
            samples = _on_grid(samples, self._controls, box[self._controls], _LEVELS[len(self._controls)])
            models, steps = self._points.over(samples, samples, stage)
            values = models[:, :, 0]
            sound = np.isfinite(values[-1, self._columns]).all(axis=0)
            if not sound.any():
                break
            lower, upper = box[own + self._controls].T
            polytope = Polytope(lower, upper, normals, offsets, len(model.disturbances))
            normals, extreme = self._normals(values[-1, self._columns][:, sound])
            ends, offsets = self._bounded(stage, box, polytope, normals, values[..., sound], steps[sound].mean())
            found[:, rows] = ends[:, : len(rows), : self._reported]
            box[self._starts], samples = ends[:, -1, : len(self._starts)].T, samples[:, sound][:, extreme]
            if np.isnan(box).any():  # some solution may have ended, whatever the stated ranges say
                break
            if not stage.final and not model.phases.jumps:  # the invariants would count an event at `end` as fired
                box[self._starts] = np.vstack(
                    self._invariants.narrow_tube(np.array([end]), *box[self._starts].T[:, None])
                ).T
            samples[self._starts] = values[-1, : len(self._starts)][:, sound][:, extreme]
            normals, offsets = normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]

    def _bounded(
        self, stage: Stage, box: Array, polytope: Polytope, normals: Array, values: Array, steps: float
    ) -> tuple[Array, Array]:
        """The bounds [end, time, column] at the stage's times and at its end, and the offsets of the next facets.

        `values` are those of the samples, and `steps` is how many steps one of them took.
        """
        shape, active, stages = values.shape[:2], self._cells.active, len(self._switches) - 1
        count, terms = shape[0] * shape[1], len(self._columns)
        least, most, heights = values.min(axis=2), values.max(axis=2), normals @ values[-1, self._columns]
        # What a facet is off by is passed on to all later stages.
        columns = np.tile(0.5 * self._tightness * _resolution(least, most).ravel(), 2)
        sizes = abs(normals) @ _resolution(least, most)[-1, self._columns]
        tolerances = np.append(columns, (np.ptp(heights, axis=1) + _THINNEST * sizes) * self._tightness * 2 / stages)

        def solve(lower: Array, upper: Array) -> Array:
            ends = np.repeat(box.T[..., None], lower.shape[1], axis=2)
            ends[:, active] = lower, upper
            return self._cells.over(ends[0], ends[1], stage)[0].reshape(count, -1, lower.shape[1])

        single, first = np.arange(count)[:, None].repeat(terms, axis=1), np.eye(1, terms).repeat(count, axis=0)
        last = np.broadcast_to(count - shape[1] + np.array(self._columns), normals.shape)
        reached = np.concatenate([-least.ravel(), most.ravel(), heights.max(axis=1)])
        budget = max(int(_CELLS / stages / max(steps / _STEPS_PER_CELL, 1)), _FEWEST_CELLS)
        functions = Functions(
            np.vstack([single, single, last]), np.vstack([-first, first, normals]), reached, tolerances
        )
        bounds = highest(self._cells.ring, polytope, solve, functions, budget)
        lower, upper = bounds[: 2 * count].reshape(2, *shape)
        return np.array([-lower, upper]), bounds[2 * count :]


def _switches(workspace: Workspace) -> Array:
    """The ends of the stages. Those of disturbances are short beside the flow's own time, and hold no jump."""
    model, phases = workspace.ode, workspace.ode.phases
    found = np.union1d(phases.stage_starts, model.span)
    if not model.disturbances:
        return found
    count = int(np.clip(workspace.simulator.turning / _TURN, _FEWEST_STAGES, _USUAL_STAGES))
    found, longest = reduce(np.union1d, [jump.times for jump in phases.jumps], found), np.ptp(model.span) / count
    parts = [np.linspace(a, b, max(round((b - a) / longest), 1) + 1)[:-1] for a, b in pairwise(found)]
    return np.union1d(np.concatenate(parts), found)


def _resolution(least: Array, most: Array) -> Array:
    """[time, column]: the width that an excess is a part of."""
    spread, size = most - least, np.fmax.reduce(np.maximum(abs(least), abs(most)), axis=0)
    return np.asarray(np.maximum(spread, _NARROWEST * np.fmax.reduce(spread, axis=0)) + _NOISE * size + 1e-290)


def _on_grid(points: Array, rows: list[int], ranges: Array, levels: int) -> Array:
    """Each point, with each combination of some levels in some rows."""
    grid = np.array(list(product(*(np.linspace(low, high, levels) for low, high in ranges)))).T
    found = np.repeat(points, grid.shape[-1], axis=1)
    found[rows] = np.tile(grid, points.shape[1])
    return found


def _uncertain_states(workspace: Workspace) -> list[int]:
    """Those that some range or control has an effect on."""
    model = workspace.ode
    graphs = [[start, rate] for start, rate in zip(model.initial, model.phases.rates, strict=True)]
    for jump in model.phases.jumps:
        for index, node in jump.values.items():
            graphs[index].append(node)
    reads = [variables_of(*nodes) for nodes in graphs]
    moved = {*model.phases.held, *(signal.node for signal in model.disturbances)}
    moved |= {model.variables[index].node for index in model.wide}
    while fresh := {x for x, used in zip(model.states, reads, strict=True) if x not in moved and used & moved}:
        moved |= fresh
    return [index for index, state in enumerate(model.states) if state in moved]
