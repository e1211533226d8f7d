"""Solves on grids from coarse to fine."""

from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node
from odebound.models.constraints import in_force
from odebound.simulation.collocation.graphs import Graphs
from odebound.simulation.collocation.grid import Grid
from odebound.simulation.collocation.transcription import Sizes, Solution, Transcription
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite

ROUGH = 1e-6  # a tolerance of integration that suffices for a start
COARSE = 24  # values of a control on the first grid
_FINER = 6  # the most by which the next grid multiplies them
_LEAST_ELEMENTS, _MOST_UNKNOWNS = 24, 60_000  # no grid is refined beyond the latter
_COARSE_DEVIATION, _ADAPTATIONS = 3e-3, 3
_ROUNDINGS = (1e-2, 1e-3, 1e-4, 1e-5)  # of a kink, as a part of its operand's size: each solve starts the next
_SMALL = 1e-4  # of its typical size, below which a cost or a state counts as no smaller


class Attempt(NamedTuple):
    barrier: float
    tolerance: float
    steps: int


FROM_AFAR, FROM_NEARBY, AGAIN = Attempt(1e-2, 1e-6, 150), Attempt(1e-4, 1e-8, 150), Attempt(1e-9, 1e-8, 50)


def _typical(values: Array) -> Array:
    """From [..., sample], the median of those that are known and not zero; or else one."""
    known = np.sort(np.where(np.isfinite(values) & (values > 0), values, np.inf), axis=-1)
    middle = np.take_along_axis(known, (known < np.inf).sum(axis=-1, keepdims=True) // 2 % known.shape[-1], -1)[..., 0]
    return finite(middle, 1.0)


class Collocation:
    """The `samples` [variable, sample] set the sizes. It keeps their `costs` and their scaled `violations`."""

    @np.errstate(all="ignore")
    def __init__(self, graphs: Graphs, simulator: Simulator, samples: Array):
        self.graphs, self.simulator, self.work = graphs, simulator, 0.0  # steps of IPOPT, times its unknowns
        model, times = graphs.model, self.grid(COARSE).times
        states = simulator(samples, times, ROUGH, hurried=True).states

        def along(nodes: list[Node]) -> Array:
            values = simulator.values(nodes, samples, times, states)
            return np.where(np.isnan(states).any(axis=1), np.nan, values)

        def sizes(values: Array) -> Array:
            return _typical(np.fmax.reduce(abs(values), axis=1))

        self.costs = finite(along([graphs.problem.cost])[0, -1], np.inf)
        costs = np.sort(self.costs[self.costs < np.inf]) if np.any(self.costs < np.inf) else np.ones(1)
        residuals = along([entry.residual for entry in graphs.constraints])
        residuals = np.where(in_force(graphs.constraints, times)[..., None], residuals, 0.0)
        terms = [_size_of_terms(equation) for equation in model.phases.equations]
        self.sizes = Sizes(
            float(_typical(np.append(costs - costs[0], 0.0)) if np.ptp(costs) else abs(costs[0]) or 1.0),
            _typical(np.fmax.reduce(states) - np.fmin.reduce(states)),
            sizes(along(terms)),
            sizes(residuals),
        )
        scaled = finite(residuals / self.sizes.constraints[:, None, None], np.inf)
        self.violations = scaled.max(axis=(0, 1), initial=0.0)
        self._patterns = graphs.patterns(sizes(along(graphs.kink_operands)))

    def grid(self, values: float) -> Grid:
        """On which each control has at most so many values."""
        starts = tuple(
            x[np.unique(np.arange(min(values, len(x))) * len(x) // min(values, len(x))).astype(int)]
            for x in self.graphs.stage_starts
        )
        grid = Grid(np.unique(np.concatenate([self.graphs.guards, *starts])), starts)
        return grid.split(np.diff(grid.breaks) / np.ptp(grid.breaks) * _LEAST_ELEMENTS - 0.5)

    def is_affordable(self, grid: Grid) -> bool:
        return len(grid.times) * len(self.graphs.model.states) <= _MOST_UNKNOWNS

    def run(self, program: Transcription, start: object, room: Array | float, attempt: Attempt) -> Solution:
        found = program(start, np.broadcast_to(room, program.checked.shape), *attempt)
        self.work += found.iterate.steps * len(found.iterate.unknowns)
        return found

    def _solved(
        self,
        grid: Grid,
        point: Array,
        states: Array,
        cost: float,
        rounding: float,
        attempt: Attempt,
        room: Array | float,
    ) -> Solution:
        typical = self.sizes
        sizes = typical._replace(
            cost=float(np.clip(abs(cost), _SMALL * typical.cost, typical.cost)),
            states=np.maximum(np.ptp(states, axis=0), (1.0 if attempt is FROM_AFAR else _SMALL) * typical.states),
        )
        program = Transcription(self.graphs, self._patterns, grid, sizes, point, rounding)
        return self.run(program, program.start(point, states), room, attempt)

    def moved(self, old: Solution, grid: Grid, rounding: float | None = None, room: Array | float = 0.0) -> Solution:
        """On another grid, or with sharper kinks."""
        states = grid.interpolated(old.grid.times, old.states)
        return self._solved(grid, old.point, states, old.cost, rounding or old.program.rounding, FROM_NEARBY, room)

    def _simulated(self, point: Array, grid: Grid) -> Array:
        return self.simulator(point[:, None], grid.times, ROUGH, hurried=True).states[..., 0]

    @np.errstate(all="ignore")
    def from_point(self, point: Array, values: float, resting: bool = False) -> Solution:
        """With so many values of each control. The states start on its trajectory, or `resting` at the first ones."""
        grid = self.grid(values)
        states = self._simulated(point, grid)
        if resting or not np.isfinite(states).all():
            states = np.repeat(finite(states[:1]), len(states), axis=0)
        elif (finer := self._adapted(grid, states)) is not grid:
            grid, states = finer, finite(self._simulated(point, finer))
        found = self._solved(grid, point, states, np.inf, _ROUNDINGS[0], FROM_AFAR, 0.0)
        for _ in range(_ADAPTATIONS):
            if not found.converged or (finer := self._adapted(found.grid, found.states)) is found.grid:
                break
            found = self.moved(found, finer)
        return found

    def _adapted(self, grid: Grid, states: Array) -> Grid:
        sizes = np.maximum(np.ptp(states, axis=0), _SMALL * self.sizes.states)
        finer = grid.split(grid.parts_for(states, sizes, _COARSE_DEVIATION))
        return finer if self.is_affordable(finer) else grid

    def on_all_stages(self, found: Solution) -> Solution:
        """By way of finer and finer grids, and then sharper and sharper kinks. A solve that fails is not taken."""
        most, values = max(map(len, self.graphs.stage_starts)), max(map(len, found.grid.starts))
        levels = int(np.ceil(np.log(most / values) / np.log(_FINER)))
        for count in np.geomspace(values, most, levels + 1)[1:].round():
            grid = self.grid(count)
            # Where the earlier grid was the finer one, its density is kept.
            grid = grid.split(np.diff(np.interp(grid.breaks, found.grid.breaks, range(len(found.grid.breaks)))) - 0.25)
            found = self._unless_failed(found, grid, found.program.rounding)
        for rounding in _ROUNDINGS[1:] if self.graphs.kinks else ():
            found = self._unless_failed(found, found.grid, rounding)
        return found

    def _unless_failed(self, old: Solution, grid: Grid, rounding: float) -> Solution:
        new = old if deadline.due() else self.moved(old, grid, rounding)
        return new if new.converged or not old.converged else old


def _size_of_terms(equation: Node) -> Node:
    read = sorted(variables_of(equation), key=lambda node: node.serial)
    return sum((abs(slope * x) for slope, x in zip(gradient(equation, read), read, strict=True)), abs(equation))
