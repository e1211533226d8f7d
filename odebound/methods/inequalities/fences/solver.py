"""Rigorous bounds of an ODE's states on batches of boxes, from any time and any box of states."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.evaluate import ordered
from odebound.graph.steps import Staircase
from odebound.methods.inequalities.fences.equations import Equations
from odebound.methods.inequalities.fences.kernel import compiled
from odebound.methods.workspace import Workspace
from odebound.models.limits import known_ranges
from odebound.models.totals import with_constant_totals
from odebound.solvers.ends import spread_points

_METHOD = "the method fences"
_MOST_NODES = 1500  # of the rates and their derivatives, which take some seconds to compile
_USELESS = 1e8  # times a state's largest sampled value
_OPERATIONS = 60  # of one operation on intervals, with its share of the curves
_LEAST_SWING = 1e-6  # of that value


class Effort(NamedTuple):
    """None of it bears on validity."""

    tolerance: float = 1e-4  # of one step, as a part of the distance between the fences
    tries: float = 20_000  # of steps, which is also the most that can be saved up
    earned: float = 20  # further tries, for each time of the mesh


class Solved(NamedTuple):
    """The last axis counts the boxes. From the time at which a box was given up, its bounds are NaN."""

    at: Array  # [end, time, state, box]
    before: Array  # [end, time, state, box]: from the time before up to this one, without a jump at this one
    last: Array  # [end, state, box]
    reached: Array
    tries: Array


class Runner:
    """The kernel of some equations."""

    def __init__(self, equations: Equations, swings: Array, peaks: Array, threads: int | None):
        self.equations, self._entry = equations, compiled(equations, threads)
        limits = np.multiply(equations.known, [1, -1]).ravel()
        moves = [rate.value != 0 for rate in equations.rates]
        self._scales = np.column_stack(
            [limits, *(np.repeat(x, 2) for x in (swings, np.minimum(_USELESS * peaks, 1e290), moves))]
        )

    def __call__(
        self, times: Array, agenda: tuple[Array, Array, Array], boxes: Array, start: Array, effort: Effort
    ) -> Solved:
        """`boxes` and `start` are [end, row, box]. The agenda holds the kernel's levels, sources and firings."""
        size, count = 2 * start.shape[1], start.shape[2]
        rows = np.concatenate([boxes, np.zeros((2, 1, count))], axis=1).swapaxes(0, 1).reshape(-1, count)
        first = np.stack([start[0], -start[1]], axis=1).reshape(size, count)
        tables = times, np.array(effort), self._scales, *agenda
        at, before, last = self._entry(len(times), *tables, rows, first, len(times) * size, len(times) * size, size + 2)

        def ends(values: Array) -> Array:
            values = values.reshape(-1, size // 2, 2, count)
            return np.stack([values[:, :, 0], 0.0 - values[:, :, 1]])

        return Solved(ends(at), ends(before), ends(last[:size])[:, 0], last[size], last[size + 1])


class Fences:
    """For a model that jumps at known times alone."""

    def __init__(self, workspace: Workspace):
        self.workspace, self.model = workspace, workspace.ode
        model, phases = self.model, self.model.phases
        phases.refuse_crossings(_METHOD)
        if model.algebraic:
            raise UncoveredError(Cause(f"{_METHOD} does not cover the unknowns of a DAE", "choose taylor-model"))
        if workspace.engine.name != "native":
            raise UncoveredError(
                Cause(f"{_METHOD} needs the engine native", "leave the engine out, or choose harrison")
            )
        self.ranged = (*model.variable_nodes, *(signal.node for signal in model.disturbances))
        rates = with_constant_totals(model, phases.rates)
        jumps, narrowed = tuple(jump.values for jump in phases.jumps), workspace.invariants.narrowed
        read = set(ordered([*rates, *(x for jump in jumps for x in jump.values()), *workspace.invariants.graphs]))
        inputs = tuple(x for x in (*self.ranged, *phases.held, *phases.tables) if x in read)
        known, tables = known_ranges(model), tuple(phases.tables)
        self.equations = Equations(model.time, model.states, rates, inputs, known, narrowed, jumps, tables)
        if len(read) > _MOST_NODES or (size := self._size()) > _MOST_NODES:
            raise UncoveredError(Cause(f"the model is too large for {_METHOD}", "choose harrison"))
        if not (self.equations.continuous and all(isinstance(x.operation, str | Staircase) for x in read)):
            raise UncoveredError(
                Cause(f"{_METHOD} needs rates that are continuous and explicit", "choose taylor-model")
            )
        self.work = size  # of one try, in operations on intervals

    def operations(self, found: Solved) -> float:
        """About how many a solve has taken."""
        return _OPERATIONS * self.work * float(found.tries.sum())

    def _size(self) -> int:
        """The nodes of each rate and of its derivatives, and a share of the invariants for each symbol it reads."""
        equations, invariants = self.equations, len(ordered(self.workspace.invariants.graphs))
        rows = zip(equations.rates, equations.slopes, strict=True)
        return sum(
            len(ordered([rate, *slopes.values()])) + len(slopes) * (1 + invariants // 4) for rate, slopes in rows
        )

    @cached_property
    def swings(self) -> Array:
        """How far each state moves, which unlike its size does not depend on its origin."""
        simulator = self.workspace.simulator
        times = np.union1d(np.linspace(*self.model.span, 33), self.model.phases.around_jumps(32))
        states = simulator(spread_points(*simulator.box, 2 if simulator.stiff else 8), times, 1e-6).states
        states = np.where(abs(states) <= 10 * simulator.peaks[:, None], states, np.nan)
        swings = np.fmax.reduce(states, axis=(0, 2)) - np.fmin.reduce(states, axis=(0, 2))
        return np.asarray(np.fmax(swings, _LEAST_SWING * simulator.peaks))

    def runner(self, equations: Equations, sizes: Array) -> Runner:
        """For equations with further states of these sizes."""
        swings, peaks = (np.append(x, sizes) for x in (self.swings, self.workspace.simulator.peaks))
        return Runner(equations, swings, peaks, self.workspace.native.threads)

    @cached_property
    def plain(self) -> Runner:
        return self.runner(self.equations, np.empty(0))

    @cached_property
    def lean(self) -> Runner:
        """Without the invariants, which are dear."""
        plain = not self.workspace.invariants.graphs
        return self.plain if plain else self.runner(replace(self.equations, narrowed=None), np.empty(0))

    def boxes(self, lower: Array, upper: Array) -> Array:
        """[end, row, box]: the variables, and then the disturbances."""
        signals = np.reshape([(x.low, x.high) for x in self.model.disturbances], (-1, 2)).T
        return np.concatenate([[lower, upper], signals[..., None].repeat(lower.shape[1], axis=2)], axis=1)

    @np.errstate(all="ignore")
    def initial(self, lower: Array, upper: Array) -> Array:
        """[end, state, box], before any event at the start."""
        given = {x: Extended.of(*ends) for x, *ends in zip(self.model.variable_nodes, lower, upper, strict=True)}
        found = enclosed(self.model.initial, given)
        return np.array(
            [[np.broadcast_to(getattr(x, end), lower.shape[1]) for x in found] for end in ("lower", "upper")]
        )

    def agenda(self, mesh: Array, first_jumps: bool = False) -> tuple[Array, Array, Array]:
        """What the kernel reads at each time of a mesh."""
        phases, inputs = self.model.phases, self.equations.inputs
        places = {node: row for row, node in enumerate(self.ranged)}
        places |= {x: rows for x, rows in phases.held_at(mesh, places).items() if x not in phases.tables}
        levels, sources = np.zeros((len(mesh), len(inputs))), np.full((len(mesh), len(inputs)), len(self.ranged))
        for column, node in enumerate(inputs):
            if node in places:
                sources[:, column] = places[node]
            else:
                levels[:, column] = phases.tables[node].value(mesh)
        firing = np.reshape([np.isin(mesh, jump.times) for jump in phases.jumps], (len(phases.jumps), len(mesh))).T
        firing[0] = firing[0] * first_jumps
        return levels, sources, firing

    def __call__(
        self, lower: Array, upper: Array, times: Array, effort: Effort, start: tuple[float, Array] | None = None
    ) -> Solved:
        """At increasing times, for boxes [variable, box].

        `start` is a time and the states [end, state, box] then, after any jumps.
        """
        first, states = (self.model.span[0], self.initial(lower, upper)) if start is None else start
        mesh = self.model.phases.mesh(times).times
        mesh = np.append(first, mesh[mesh > first])
        found = self.plain(mesh, self.agenda(mesh, start is None), self.boxes(lower, upper), states, effort)
        if np.array_equal(mesh, times):
            return found
        rows = np.searchsorted(mesh, times)
        starts = np.minimum(np.append(0, rows[:-1] + 1), rows)
        before = [
            x.reduceat(end, starts, axis=0) for x, end in zip((np.minimum, np.maximum), found.before, strict=True)
        ]
        return found._replace(at=found.at[:, rows], before=np.array(before))

    def during(self, lower: Array, upper: Array, windows: Array, effort: Effort) -> tuple[Array, Array]:
        """Bounds [end, window, state, box] during windows [window, (start, end)], and the tries that they took."""
        times, places = np.unique(windows, return_inverse=True)
        found, (first, last) = self(lower, upper, times, effort), places.reshape(-1, 2).T
        bounds = found.at[:, last]
        for row in np.flatnonzero(first < last):
            passed = found.before[:, first[row] + 1 : last[row] + 1]
            bounds[:, row] = np.minimum(bounds[0, row], passed[0].min(0)), np.maximum(bounds[1, row], passed[1].max(0))
        return bounds, found.tries
