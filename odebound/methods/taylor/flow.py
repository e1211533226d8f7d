"""Validated solutions of an ODE on batches of boxes."""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array, no_later_than
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Program
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.methods.taylor.extremes import write_extremes
from odebound.methods.taylor.kinks import write_blame, write_expand_kink, write_locate, write_truncate_kink
from odebound.methods.taylor.narrowing import write_narrow
from odebound.methods.taylor.remainders import write_measure
from odebound.methods.taylor.ring import Ring, ring
from odebound.methods.taylor.slopes import slopes
from odebound.methods.taylor.stepping import EARLY_STEPS, integrator
from odebound.methods.taylor.tape import TINIEST, TINY, Header, Tape
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, spans

_TURN = 0.1  # a disturbance is overestimated by about the step times the Jacobian; keep that this small
_ORDINARY = 1e20  # products of several sizes within this factor of one stay far above TINY

_FUTILE_STEPS = 1e3  # for a model too stiff to arrive: enough to answer for its first moments


@cache
def extension() -> MachineCode:
    """The routines of `tape.EXTENSION`, for kinks and functions. A model without those never waits for them."""
    program = Program()
    extremes = write_extremes(program)
    write_expand_kink(program)
    write_truncate_kink(program, write_measure(program), extremes)
    write_locate(program)
    write_blame(program)
    write_narrow(program, extremes)
    return program.compile()


@dataclass(frozen=True)
class Effort:
    """What is asked of a solve. None of it bears on validity. The integrator reads the fields in this order."""

    tolerance: float
    share: float = 0.1  # the error from time, as a part of the error that the box's width brings anyway
    steps: float = 1e6
    ceiling: float = 10.0  # a box is given up when a remainder is this many times its state's size
    cutoff: float = math.inf  # or when its weighted squared distance from the targets has passed this
    level: float = 0.0  # what constraints are watched for
    give_up: int = 0  # or when a constraint's upper (1) or lower (2) bound has passed the level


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


def _address(name: str) -> int:
    return extension().address(name)


def scaled_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A centre and a radius that cover the box."""
    centre = 0.5 * lower + 0.5 * upper
    return centre, np.maximum(upper - centre, centre - lower) * (1 + 2 * EPSILON)


class Flow:
    """The `active` variables are those of the polynomials; any other range goes into the remainders."""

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
        phases = model.phases
        self.active, self.ring, self._watched = list(active), ring(len(active), degree), watched
        self._entry, self._output_count = integrator(workspace.native.threads), len(outputs)
        residuals = [constraint.residual for constraint in watched]
        used = set(ordered([*model.expressions, *outputs, *residuals]))
        parameters = (*model.variable_nodes, *(signal.node for signal in model.disturbances))
        self._place = {node: index for index, node in enumerate(parameters)}
        self._steady = [node for node in (*parameters, *phases.held) if node in used]
        entries, self._origin = slopes(phases.rates, model.states, model.symbols), phases.origin
        main, jacobian = (
            Tape(x, orders, self._steady, (model.time, *model.states), self._origin) for x in (self.ring, ring(0, 0))
        )
        for section in (model.initial, phases.rates, outputs, residuals):
            main.section(section)
        jacobian.section(entries.values())
        sizes = np.append(workspace.simulator.peaks, np.abs(model.box).max(axis=0))
        tiny = TINY if np.all((sizes == 0) | ((sizes > 1 / _ORDINARY) & (sizes < _ORDINARY))) else TINIEST
        *self._main, sections = main.finished(tiny, _address)
        *self._jacobian, (jacobian_section,) = jacobian.finished(tiny, _address)
        self._code = main.ring.code, jacobian.ring.code  # the tapes hold their bare addresses
        self._plan = len(entries), *sections, jacobian_section
        self._pattern = np.array(list(entries), np.int64)
        self._monomials = np.zeros(len(parameters), np.int64)
        self._monomials[self.active] = 1 + np.arange(len(self.active))
        self._scales = np.column_stack([workspace.simulator.peaks, workspace.simulator.floors])
        self._bernstein = np.array(
            [[math.comb(i, j) / math.comb(orders - 1, j) for j in range(orders)] for i in range(orders)]
        )
        self._simulator = workspace.simulator
        self._schedules: dict[bytes, tuple[Array, ...]] = {}
        self.work = _work(self.ring, orders, main.products, len(entries), len(model.states), main.memory)

    def _schedule(self, times: Array) -> tuple[Array, ...]:
        """The tables that say what happens at each point of the mesh."""
        phases, windows = self.model.phases, spans(self._watched)
        mesh = phases.mesh(times, windows.ravel()).times
        places = self._place | phases.held_at(mesh, self._place)
        sources = np.empty((len(mesh), len(self._steady)), np.int64)
        for column, node in enumerate(self._steady):
            sources[:, column] = places[node]
        fresh, rows = np.append(True, np.diff(sources, axis=0).any(axis=1)), np.full(len(mesh), -1)
        rows[np.searchsorted(mesh, times)] = np.arange(len(times))
        watched = (windows[:, 0] <= mesh[:, None]) & (mesh[:, None] < windows[:, 1])
        return sources, np.column_stack([fresh, rows]), watched, mesh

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
        model, count, size = self.model, lower.shape[1], self.ring.size
        if self._simulator.least_explicit_steps(times[-1]) > effort.steps:
            effort = replace(effort, steps=min(effort.steps, _FUTILE_STEPS))
        if (key := times.tobytes()) not in self._schedules:
            self._schedules = dict([*self._schedules.items()][-7:]) | {key: self._schedule(times)}
        *schedule, mesh = self._schedules[key]
        signals = np.reshape([(x.low, x.high) for x in model.disturbances], (-1, 2, 1)).repeat(count, axis=2)
        centre, radius = scaled_box(np.concatenate([lower, signals[:, 0]]), np.concatenate([upper, signals[:, 1]]))
        linear = (self._monomials > 0)[:, None]
        parameters = np.stack([centre, radius * linear, radius * ~linear], axis=1).reshape(3 * len(centre), count)
        shape, states = (len(times), self._output_count), len(model.states)
        plan = states, len(self._steady), len(mesh), *self._plan, keep_models
        settings = [*vars(effort).values(), _TURN if model.disturbances else np.inf]
        integers = self._main[0].copy()  # another thread may solve at the same time, with its own deadline
        integers[Header.EXPIRED] = ctypes.addressof(deadline.current().expired)
        ranges, models, path, curvature, last, (reached, steps) = self._entry(
            *(integers, self._main[1]),
            *self._jacobian,
            *(plan, self._pattern, self._monomials, *schedule, mesh - self._origin, self._scales),
            *(np.zeros((*shape, 3)) if targets is None else targets, self._bernstein, settings, parameters),
            *(4 * math.prod(shape), keep_models * (size + 1) * math.prod(shape), 2 * len(self._watched)),
            *(size, 2 * states, 2),
            partial=partial,
        )
        reached = no_later_than(self._origin, reached)
        influence = np.zeros((len(lower), count))
        influence[self.active] = self.ring.influence(curvature)
        ranges = ranges.reshape(*shape, 4, count)
        return Solved(
            *(ranges[:, :, 0], ranges[:, :, 1], ranges[:, :, 2], ranges[:, :, 3]),
            models.reshape(*shape, keep_models * (size + 1), count),
            *(path[0::2], path[1::2], influence, last.reshape(states, 2, count), reached, steps),
            (steps - np.searchsorted(mesh, reached) >= EARLY_STEPS * effort.steps - 1) & (reached < times[-1]),
        )


def _work(ring: Ring, orders: int, products: int, entries: int, states: int, memory: int) -> float:
    """About how many operations one step of one box takes."""
    return (products * sum(map(len, ring.pairs)) + 2 * entries * states) * orders**2 / 2 + 4 * states**3 + 4 * memory
