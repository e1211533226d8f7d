"""Validated solutions of an ODE on batches of boxes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array, no_later_than
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.taylor.integrator import Agenda, Effort, Equations, Inputs, Integrator, Precision
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.stepping import EARLY_STEPS
from odebound.methods.taylor.tape import TINIEST, TINY
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, spans
from odebound.models.jumps import Jump
from odebound.models.known_times import Timetable, read_at_times
from odebound.solvers.recent import Recent

KEPT_MESHES = 8  # sets of times for which a flow remembers its tables
_ORDINARY = 1e20  # products of several sizes within this factor of one stay far above TINY
_FUTILE_STEPS = 1e3  # for a model too stiff to arrive: enough to answer for its first moments


class Solved(NamedTuple):
    """The last axis counts the boxes. From the time where a box was given up, its values are NaN."""

    lower: Array  # [time, output, box]
    upper: Array
    inner_lower: Array  # values that the output is estimated to reach
    inner_upper: Array
    models: Array  # [time, output, coefficients and then the remainder, box]
    path_upper: Array  # [constraint, box]: it never exceeds this, up to the time reached
    path_lower: Array  # at some time, it exceeds this in all of the box
    influence: Array  # [variable, box]
    last: Array  # [state, (lower, upper), box]
    reached: Array
    steps: Array
    exhausted: Array  # whether it ran out of steps
    jumping: Array  # [time, box]: whether its points are on both sides of a crossing then
    causes: Array  # why it was given up, if a crossing is to blame, and else None


def scaled_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A centre and a radius that cover the box."""
    centre = 0.5 * lower + 0.5 * upper
    return centre, np.maximum(upper - centre, centre - lower) * (1 + 2 * EPSILON)


class Flow:
    """The `active` variables are those of the polynomials; any other range goes into the remainders."""

    crossing = False  # whether a box may take several sequences of jumps
    work: float  # about how many operations one step of one box takes

    def __init__(
        self,
        workspace: Workspace,
        active: Sequence[int],
        degree: int,
        orders: int,
        outputs: Sequence[Node],
        watched: Sequence[Constraint] = (),
    ):
        self.model = model = workspace.ode
        self.active, self.ring, self.watched = list(active), ring(len(active), degree), watched
        self.simulator = simulator = workspace.simulator
        sizes = np.append(simulator.peaks, np.abs(model.box).max(axis=0))
        tiny = TINY if np.all((sizes == 0) | ((sizes > 1 / _ORDINARY) & (sizes < _ORDINARY))) else TINIEST
        self.precision = Precision(self.ring, orders, tiny, workspace.native.threads)
        # An output is read at single times, and a constraint on the stretches between them.
        self.outputs, self.residuals = list(outputs), [constraint.residual for constraint in watched]
        timetable, self.readings = Timetable(model.time, model.span), dict[Node, Node]()
        if has_steps([*self.outputs, *self.residuals]):
            self.outputs, self.readings = read_at_times(self._with_modes(self.outputs), model.time)
            self.residuals = timetable.held(self._with_modes(self.residuals))
        self.tables = model.phases.tables | timetable.tables
        self.guards = np.concatenate([spans(watched).ravel(), *(table.edges for table in timetable.tables.values())])
        ranged = (*model.variable_nodes, *(signal.node for signal in model.disturbances))
        self.places = {node: index for index, node in enumerate(ranged)}  # a row of zeros follows them
        self.monomials = np.zeros(len(ranged) + 1, np.int64)
        self.monomials[self.active] = 1 + np.arange(len(self.active))
        self.scales = np.column_stack([simulator.peaks, simulator.floors, simulator.swings])
        self.disturbed = bool(model.disturbances)
        self._prepare()

    def _with_modes(self, nodes: Sequence[Node]) -> list[Node]:
        return self.model.phases.with_known_modes(nodes)

    def _prepare(self) -> None:
        raise NotImplementedError

    def __call__(
        self,
        lower: Array,
        upper: Array,
        times: Array,
        effort: Effort,
        keep_models: bool = False,
        targets: Array | None = None,
        partial: bool = False,
    ) -> Solved:
        """At increasing times, for boxes [variable, box]. Targets are [time, output, (low, high, weight)].

        With `partial`, an expired deadline is not raised. Only what is found before the time `reached` then holds.
        """
        if self.simulator.least_explicit_steps(times[-1]) > effort.steps:
            effort = replace(effort, steps=min(effort.steps, _FUTILE_STEPS))
        return self._solve(lower, upper, times, effort, keep_models, targets, partial)

    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        raise NotImplementedError

    def parameters(self, lower: Array, upper: Array) -> Array:
        """The boxes, the disturbances and a zero, as the integrator takes them."""
        count, ends = lower.shape[1], [*((x.low, x.high) for x in self.model.disturbances), (0.0, 0.0)]
        signals = np.reshape(ends, (-1, 2, 1)).repeat(count, axis=2)
        centre, radius = scaled_box(np.concatenate([lower, signals[:, 0]]), np.concatenate([upper, signals[:, 1]]))
        linear = (self.monomials[: len(centre)] > 0)[:, None]
        return np.stack([centre, radius * linear, radius * ~linear], axis=1).reshape(3 * len(centre), count)

    def mesh(self, times: Array) -> Array:
        return self.model.phases.mesh(times, self.guards).times

    def agenda(self, steady: Sequence[Node], mesh: Array, times: Array, further: Mapping[Node, int]) -> Agenda:
        """For observations at some times of the mesh, without jumps. `further` symbols have rows of their own."""
        phases, windows = self.model.phases, spans(self.watched)
        stages = {node: found for node, found in phases.held_at(mesh, self.places).items() if node not in self.tables}
        places = self.places | stages | dict(further)
        sources, levels = np.full((len(mesh), len(steady)), len(self.places)), np.zeros((len(mesh), len(steady)))
        for column, node in enumerate(steady):
            if node in places:
                sources[:, column] = places[node]
            elif node in self.tables:
                levels[:, column] = self.tables[node].value(mesh)
            else:
                levels[:, column] = evaluate([self.readings[node]], {self.model.time: mesh})[0]
        fresh = np.append(True, (np.diff(sources, axis=0) != 0).any(axis=1) | (levels[1:] != levels[:-1]).any(axis=1))
        rows = np.full(len(mesh), -1)
        rows[np.searchsorted(mesh, times)] = np.arange(len(times))
        watched = ((windows[:, 0] <= mesh[:, None]) & (mesh[:, None] < windows[:, 1])).astype(np.int64)
        schedule, firing = np.column_stack([fresh, rows]), np.zeros((len(mesh), 0), np.int64)
        return Agenda(sources, levels, schedule, watched, firing, mesh - phases.origin)


class TimedFlow(Flow):
    """For a model that jumps at known times alone, and by continuous maps: one native call solves a batch."""

    def _prepare(self) -> None:
        self._build(range(len(self.model.states)), self.model.phases.jumps)

    def _build(self, rows: Sequence[int], jumps: Sequence[Jump]) -> None:
        """Build the integrator of some states."""
        model, phases, self.jumps = self.model, self.model.phases, list(jumps)
        states, rates, initial = (tuple(x[k] for k in rows) for x in (model.states, phases.rates, model.initial))
        values = tuple(tuple(jump.values.get(k, model.states[k]) for k in rows) for jump in jumps)
        read = tuple(self.outputs), tuple(self.residuals)
        equations = Equations(model.time, states, rates, initial, values, *read, origin=phases.origin)
        self.integrator = self._integrator(equations)
        self.work, self._agendas = self.integrator.work, Recent[bytes, tuple[Agenda, Array]](KEPT_MESHES)

    def _integrator(self, equations: Equations) -> Integrator:
        return Integrator(equations, self.precision)

    def further_places(self, mesh: Array) -> Mapping[Node, Any]:
        return {}

    def firing(self, mesh: Array) -> Array:
        """[point, jump]"""
        return (
            np.array([np.isin(mesh, x.times) for x in self.jumps], np.int64)
            .reshape(len(self.jumps), len(mesh))
            .T.copy()
        )

    def _agenda(self, times: Array) -> tuple[Agenda, Array]:
        mesh = self.mesh(times)
        agenda = self.agenda(self.integrator.steady, mesh, times, self.further_places(mesh))
        return agenda._replace(firing=self.firing(mesh)), mesh

    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        if (key := times.tobytes()) not in self._agendas:
            self._agendas[key] = self._agenda(times)
        (agenda, mesh), count = self._agendas[key], lower.shape[1]
        given = self.monomials, self.parameters(lower, upper), self.scales, (agenda.times[0], agenda.times[-1])
        inputs = Inputs(*given, self.disturbed, len(times), keep, targets)
        found = self.integrator(agenda, inputs, effort, partial)
        reached = no_later_than(self.model.phases.origin, found.reached)
        influence = np.zeros((len(lower), count))
        influence[self.active] = self.ring.influence(found.curvature)
        exhausted = found.steps - np.searchsorted(mesh, reached) >= EARLY_STEPS * effort.steps - 1
        return Solved(
            lower=found.ranges[:, :, 0],
            upper=found.ranges[:, :, 1],
            inner_lower=found.ranges[:, :, 2],
            inner_upper=found.ranges[:, :, 3],
            models=found.models,
            path_upper=found.path[0::2],
            path_lower=found.path[1::2],
            influence=influence,
            last=found.last,
            reached=reached,
            steps=found.steps,
            exhausted=exhausted & (reached < times[-1]),
            jumping=np.zeros((len(times), count), bool),
            causes=np.full(count, None),
        )
