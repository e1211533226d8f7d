"""First-order bounds for the cells on which Taylor models fail: from fences, and then from the ranges of the rates.

The latter need no solution to exist. So they also bound a cell in which some solutions escape or leave a domain.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.graph.derivatives import gradient
from odebound.graph.elementary import REALS
from odebound.graph.node import Node, as_node, variables
from odebound.graph.steps import has_steps
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.value_functions.ladders import everywhere
from odebound.methods.value_functions.polynomials import Values
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.stages import Stages
from odebound.solvers.ends import finite

_EFFORT = Effort(tolerance=1e-2, tries=200, earned=20)  # a cell that needs more is better split
_STEPS, _NARROWINGS = 4, 2  # of a stage without fences, and of each step

Symbols = dict[Node, Extended]


class Rough(NamedTuple):
    image_lower: Array  # [carried coordinate, cell]; NaN is no bound
    image_upper: Array
    bound: Array  # of the reduced cost, without the multiples of the constraints
    fenced: Array  # whether the fences have lasted


def _fences(stages: Stages) -> Fences | None:
    """What accumulates starts each stage at zero, so nothing that is known of its true values may be used."""
    if stages.model.phases.jumps:  # fences start after a jump, and a stage before it
        return None
    try:
        fences = Fences(stages.workspace)
    except UncoveredError:
        return None
    own, others = fences.equations, set(range(len(stages.model.states))) - set(stages.states)
    related = variables_of(*stages.workspace.invariants.graphs)
    fences.equations = replace(
        own,
        rates=tuple(as_node(0.0) if k in stages.idle else x for k, x in enumerate(own.rates)),
        known=tuple(REALS if k in others else x for k, x in enumerate(own.known)),
        narrowed=own.narrowed if related and related.isdisjoint(own.states[k] for k in others) else None,
    )
    return fences


def _range_of(values: Values, stage: int, box: list[Extended]) -> Extended:
    """Horner's rule, and the mean value form, which sees where the terms of a function cancel."""
    symbols, own = variables("level", values.levels.shape[1]), variables("coordinate", len(box))
    function, levels = values.basis.graph(symbols, own), [*map(Extended.lift, values.levels[stage])]
    middle = [Extended.lift(np.clip(finite(0.5 * x.lower + 0.5 * x.upper), x.lower, x.upper)) for x in box]
    whole, *slopes = enclosed(
        [function, *gradient(function, own)], dict(zip((*symbols, *own), levels + box, strict=True))
    )
    (centred,) = enclosed([function], dict(zip((*symbols, *own), levels + middle, strict=True)))
    for slope, x, point in zip(slopes, box, middle, strict=True):
        centred = centred + slope * (x - point)
    return whole.within(centred)


class RoughMaps:
    def __init__(self, stages: Stages):
        self._stages, self._fences = stages, _fences(stages)
        self._everywhere = everywhere(stages.model, stages.known)

    @np.errstate(all="ignore")
    def __call__(self, stage: int, lower: Array, upper: Array, values: Values, readings: Readings) -> Rough:
        stages, count, times = self._stages, lower.shape[1], readings.times[stage]
        cell = [Extended.of(*ends) for ends in zip(lower, upper, strict=True)]
        given = self._everywhere | dict(list(zip(stages.nodes, cell, strict=True))[len(stages.states) :])
        moments, fenced = self._states(stage, lower, upper, times, given)
        images = [moments[-1][x] for x in stages.nodes[: stages.carried]]
        here, ahead = _range_of(values, stage, cell[: stages.carried]), _range_of(values, stage + 1, images)
        (cost,) = enclosed([stages.running + (stages.terminal if stage == stages.count - 1 else 0.0)], moments[-1])
        bound = (cost + ahead - here).lower + np.zeros(count)
        for row, which in zip(*readings.places[stage], strict=True):
            if not has_steps([residual := stages.constraints[which].residual]):
                bound = np.where(enclosed([residual], moments[row])[0].lower > 0, np.inf, bound)
        ends = np.reshape([[x.lower + np.zeros(count), x.upper + np.zeros(count)] for x in images], (-1, 2, count))
        return Rough(ends[:, 0], ends[:, 1], bound, fenced)

    def _states(
        self, stage: int, lower: Array, upper: Array, times: Array, given: Symbols
    ) -> tuple[list[Symbols], Array]:
        """All symbols at each of the times, and whether the fences have lasted."""
        stages, model, count, first = self._stages, self._stages.model, lower.shape[1], len(self._stages.states)
        start = np.zeros((2, len(model.states), count))
        start[:, stages.states] = lower[:first], upper[:first]
        if not stage:
            held = {variable: given[node] for variable, node in stages.held_for(0).items()}
            for k, x in enumerate(enclosed(model.initial, given | held)):
                start[0, k], start[1, k] = x.lower, x.upper
        at = np.full((2, len(times), *start.shape[1:]), np.nan)
        if self._fences is not None:
            box = np.repeat(np.array(model.box), count, axis=2)
            box[:, stages.owners[stage]] = lower[first:], upper[first:]
            found = self._fences(box[0], box[1], times, _EFFORT, (stages.times[stage], start))
            stages.work += self._fences.operations(found)
            at = found.at
        lasted = np.isfinite(at).all(axis=(0, 2))  # [time, cell]
        if not lasted.all():
            at = np.where(lasted[:, None], at, self._drifted(stage, start, times, given))
        moments = [given | {model.time: Extended.lift(time)} for time in times]
        for row, moment in enumerate(moments):
            moment |= {x: Extended.of(*at[:, row, k]) for k, x in enumerate(model.states)}
        return moments, lasted[-1]

    def _drifted(self, stage: int, start: Array, times: Array, given: Symbols) -> Array:
        """States [end, time, state, cell]. Each step narrows the known ranges to where the rates on them can lead."""
        stages, model, phases = self._stages, self._stages.model, self._stages.model.phases
        mesh = np.union1d(times, np.linspace(stages.times[stage], times[-1], _STEPS + 1))
        found = np.empty((2, len(mesh), *start.shape[1:]))
        found[:, 0], smooth = start, [k for k in stages.states if k not in phases.assigned]
        for row, (begin, end) in enumerate(pairwise(mesh)):
            states, during = [Extended.of(*x) for x in found[:, row].swapaxes(0, 1)], dict(given)
            length, during[model.time] = Extended.lift(end) - Extended.lift(begin), Extended.of(begin, end)
            for _ in range(_NARROWINGS):
                rates = enclosed(phases.rates, during)
                for k, x in ((k, model.states[k]) for k in smooth):
                    during[x] = during[x].within(states[k] + Extended.of(0.0, length.upper) * rates[k])
            for k, rate in enumerate(enclosed(phases.rates, during)):
                moved = states[k] + length * rate
                moved = during[model.states[k]].within(moved) if k in smooth else moved
                found[0, row + 1, k], found[1, row + 1, k] = np.fmax(moved.lower, -np.inf), np.fmin(moved.upper, np.inf)
        for k in phases.assigned:
            found[0, :, k], found[1, :, k] = stages.known[k]
        return found[:, np.searchsorted(mesh, times)]
