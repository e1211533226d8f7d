"""The maps of the stages, on cells and at points, from the validated integrator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import substituted
from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node, variable, variables
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.integrator import Agenda, Effort, Equations, Inputs, Integrator, Outputs
from odebound.methods.taylor.ring import degree_within
from odebound.methods.value_functions.polynomials import Basis, Values
from odebound.methods.value_functions.readings import Readings
from odebound.methods.value_functions.stages import Stages
from odebound.solvers.bisection import selected

_ORDERS, _POINT_ORDERS = 5, 8
_FEWEST_STEPS, _STEPS_WITH_KINKS, _MOST_STEPS = 16.0, 200.0, 2000.0  # within one stage
_PILOTS, _TIMES_THE_PILOTS = 32, 2.5
_CEILING = 0.2  # see `Effort`
_OVERHEAD = 5e3  # operations around a solve, for each coefficient of its Taylor models
_MOST_TERMS, _HIGHEST_DEGREE = 1100, 4  # of one product of Taylor models, and their degree


class Moves(NamedTuple):
    """Of points of one stage. The last axis counts them."""

    points: Array  # [coordinate, point]
    images: Array  # [carried coordinate, point]
    costs: Array
    residuals: Array  # [reading, point]; zero beyond the stage's own readings

    def reduced(self, values: Values, stage: int) -> Array:
        ahead = values.features(stage + 1, self.images) @ values.coefficients[stage + 1]
        here = values.features(stage, self.points) @ values.coefficients[stage]
        return np.asarray(self.costs + ahead - here + values.multipliers[stage] @ self.residuals)


class StageMaps(TimedFlow):
    """Its outputs are the carried coordinates, the reduced running cost, the terminal cost, and the residuals.

    Without a basis, it takes points, and the running cost is not reduced.
    """

    def __init__(self, stages: Stages, readings: Readings, basis: Basis | None = None, orders: int = _POINT_ORDERS):
        self.stages, self.constraint_readings, self.basis, count = stages, readings, basis, stages.carried
        self._first, cost, degree = variable("first stage"), stages.running, 1
        self._symbols: tuple[Node, ...] = ()
        if basis is not None:
            here, ahead = (variables(name, 2 * count + basis.size) for name in ("value here", "value ahead"))
            starts = [stages.free.ode.variable_nodes[k] for k in stages.active[:count]]
            cost = cost + basis.graph(ahead, stages.nodes[:count]) - basis.graph(here, starts)
            highest = _HIGHEST_DEGREE if basis.degree > 2 else 3
            self._symbols, degree = (*here, *ahead), max(2, degree_within(len(stages.nodes), _MOST_TERMS, highest))
        outputs = [*stages.nodes[:count], cost, stages.terminal, *(x.residual for x in stages.constraints)]
        active: Sequence[int] = () if basis is None else stages.active
        super().__init__(stages.free, active, degree, orders if basis is None else _ORDERS, outputs)
        self._fixed = np.hstack(self.model.box)
        self._fixed[stages.starts] = 0.0
        self._pilot = None if basis is None else StageMaps(stages, readings, None, _ORDERS)
        self._allowed: dict[int, float] = {}  # steps, by stage
        self._stage_agendas: dict[int, Agenda] = {}

    def _integrator(self, equations: Equations) -> Integrator:
        """States that do not matter rest at zero. The first stage adds the initial values to its zeros."""
        model, idle = self.stages.model, self.stages.idle
        stated = substituted(model.initial, self.stages.held_for(0))
        initial = [start + self._first * x for start, x in zip(equations.initial, stated, strict=True)]

        def without_idle(nodes: Sequence[Node]) -> tuple[Node, ...]:
            return tuple(as_node(0.0) if k in idle else x for k, x in enumerate(nodes))

        rates, *jumps = map(without_idle, (equations.rates, *equations.jumps))
        return super()._integrator(equations._replace(initial=without_idle(initial), rates=rates, jumps=tuple(jumps)))

    def _agenda_of(self, stage: int, values: Values | None) -> Agenda:
        steady = self.integrator.steady
        if stage not in self._stage_agendas:
            times, start = self.constraint_readings.times[stage], self.stages.times[stage]
            mesh = self.mesh(np.append(times, start))
            firing = self.firing(mesh := mesh[mesh >= start])
            firing[-1] *= stage == self.stages.count - 1  # the events at a switch belong to the next stage
            further = dict.fromkeys((self._first, *self._symbols), len(self.places))
            self._stage_agendas[stage] = self.agenda(steady, mesh, times, further)._replace(firing=firing)
        agenda = self._stage_agendas[stage]
        given = {self._first: float(stage == 0)}
        if values is not None:
            given |= dict(zip(self._symbols, values.levels[stage : stage + 2].ravel().tolist(), strict=True))
        return agenda._replace(levels=agenda.levels + [given.get(node, 0.0) for node in steady])

    def over(self, stage: int, lower: Array, upper: Array, values: Values | None, tolerance: float) -> Outputs:
        """For cells [coordinate, cell]."""
        agenda, ends = self._agenda_of(stage, values), np.repeat(self._fixed.T[..., None], lower.shape[1], axis=2)
        ends[:, self.stages.active] = lower, upper
        given = self.monomials, self.parameters(*ends), self.scales, (agenda.times[0], agenda.times[-1])
        rows = len(self.constraint_readings.times[stage])
        effort = Effort(
            tolerance, steps=self._steps(stage, lower, upper, tolerance) + len(agenda.times), ceiling=_CEILING
        )
        found = self.integrator(agenda, Inputs(*given, False, rows, True), effort)
        if np.any(found.reached < agenda.times[-1]):
            self._allowed.pop(stage, None)
        self.stages.work += self.work * float(found.steps.sum()) + _OVERHEAD * self.ring.size * lower.shape[1]
        return found

    def _steps(self, stage: int, lower: Array, upper: Array, tolerance: float) -> float:
        """A cell that fails takes all the steps that it may, so those follow what some of the centres need."""
        if self._pilot is None:
            return _MOST_STEPS
        if stage in self._allowed:  # for as long as no cell fails
            return self._allowed[stage]
        centres = (0.5 * lower + 0.5 * upper)[:, :: 1 + lower.shape[1] // _PILOTS]
        found = self._pilot.over(stage, centres, centres, None, tolerance)
        needed = found.steps[np.isfinite(found.models[-1, self.stages.carried, -1])].max(initial=0.0)
        fewest = _STEPS_WITH_KINKS if self.model.phases.kinked else _FEWEST_STEPS
        return self._allowed.setdefault(stage, fewest + _TIMES_THE_PILOTS * float(needed))

    def read(self, stage: int, found: Array) -> Array:
        """From [time, output, ...] to [reading, ...]."""
        rows, which = self.constraint_readings.places[stage]
        return np.asarray(found[rows, self.stages.carried + 2 + which])

    def moves(self, stage: int, points: Array, tolerance: float) -> Moves:
        """Of those points [coordinate, point] whose solve succeeds."""
        return selected(*self.all_moves(stage, points, tolerance))

    def all_moves(self, stage: int, points: Array, tolerance: float) -> tuple[Moves, Array]:
        """And which solves have succeeded."""
        found, count = self.over(stage, points, points, None, tolerance).models, self.stages.carried
        found = np.where(np.isfinite(found[:, :, -1]), found[:, :, 0], np.nan)
        costs = found[-1, count] + (found[-1, count + 1] if stage == self.stages.count - 1 else 0.0)
        residuals = np.zeros((self.constraint_readings.most, points.shape[1]))
        own = self.read(stage, found)
        residuals[: len(own)] = own
        sound = np.isfinite(costs + found[-1, :count].sum(axis=0) + residuals.sum(axis=0))
        return Moves(points, found[-1, :count], costs, residuals), sound
