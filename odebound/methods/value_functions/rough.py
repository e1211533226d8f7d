"""First-order bounds from fences, for the cells that are too wide for Taylor models."""

from dataclasses import replace

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.elementary import REALS
from odebound.graph.node import as_node, variables
from odebound.graph.steps import has_steps
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.value_functions.polynomials import Values
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.stages import Stages

_EFFORT = Effort(tolerance=1e-2, tries=200, earned=20)  # a cell that needs more is better split
_OPERATIONS = 60  # of one operation on intervals, with its share of the curves


class RoughMaps:
    """What accumulates starts each stage at zero, so nothing that is known of its true values may be used."""

    def __init__(self, stages: Stages):
        if stages.model.phases.jumps:
            raise UncoveredError(Cause("fences cannot start before a jump", "use Taylor models"))
        self._stages, self._fences = stages, Fences(stages.workspace)
        own, others = self._fences.equations, set(range(len(stages.model.states))) - set(stages.states)
        related = variables_of(*stages.workspace.invariants.graphs)
        self._fences.equations = replace(
            own,
            rates=tuple(as_node(0.0) if k in stages.idle else x for k, x in enumerate(own.rates)),
            known=tuple(REALS if k in others else x for k, x in enumerate(own.known)),
            narrowed=own.narrowed if related and related.isdisjoint(own.states[k] for k in others) else None,
        )

    @np.errstate(all="ignore")
    def __call__(
        self, stage: int, lower: Array, upper: Array, values: Values, readings: Readings
    ) -> tuple[Array, Array]:
        """The images [end, carried coordinate, cell], and a bound of the reduced cost. NaN is no bound."""
        stages, model, count, first = self._stages, self._stages.model, lower.shape[1], len(self._stages.states)
        box, start = np.repeat(np.array(model.box), count, axis=2), np.zeros((2, len(model.states), count))
        box[:, stages.owners[stage]], start[:, stages.states] = (
            (lower[first:], upper[first:]),
            (lower[:first], upper[:first]),
        )
        times = readings.times[stage]
        found = self._fences(box[0], box[1], times, _EFFORT, (stages.times[stage], start) if stage else None)
        stages.work += _OPERATIONS * self._fences.work * float(found.tries.sum())

        cell = [Extended.of(*ends) for ends in zip(lower, upper, strict=True)]
        given = {x.node: Extended.of(x.low, x.high) for x in model.ranged} | dict(zip(stages.nodes, cell, strict=True))
        moments = [
            given
            | {model.time: Extended.lift(time)}
            | {x: Extended.of(*found.at[:, row, k]) for k, x in enumerate(model.states)}
            for row, time in enumerate(times)
        ]
        carried = stages.nodes[: stages.carried]
        symbols, own = variables("level", values.levels.shape[1]), variables("coordinate", stages.carried)
        function, images = values.basis.graph(symbols, own), [moments[-1][x] for x in carried]
        here, ahead = (
            enclosed([function], dict(zip((*symbols, *own), (*map(Extended.lift, levels), *at), strict=False)))[0]
            for levels, at in zip(values.levels[stage : stage + 2], (cell, images), strict=True)
        )
        (cost,) = enclosed([stages.running + (stages.terminal if stage == stages.count - 1 else 0.0)], moments[-1])
        solved = np.isfinite(found.at).all(axis=2).all(axis=0)  # [time, cell]
        bound = np.where(solved[-1], (cost + ahead - here).lower, np.nan)
        for row, which in zip(*readings.places[stage], strict=True):
            if not has_steps([residual := stages.constraints[which].residual]):
                bound = np.where(solved[row] & (enclosed([residual], moments[row])[0].lower > 0), np.inf, bound)
        ends = np.reshape([[x.lower for x in images], [x.upper for x in images]], (2, stages.carried, count))
        return np.where(solved[-1], ends, np.nan), bound
