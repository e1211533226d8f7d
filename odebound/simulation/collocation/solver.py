"""Solves on grids from coarse to fine."""

from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node
from odebound.models.constraints import in_force
from odebound.models.equalities import Side
from odebound.simulation.collocation.graphs import MOST_ELEMENTS, Graphs
from odebound.simulation.collocation.grid import Grid
from odebound.simulation.collocation.transcription import Sizes, Solution, Transcription
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite

ROUGH = 1e-6  # a tolerance of integration that suffices for a start
COARSE = 24  # values of a control on the first grid
_FINER = 6  # the most by which the next grid multiplies them
_LEAST_ELEMENTS = 24
_MOST_UNKNOWNS = 60_000  # no grid is refined beyond these
_ELEMENTS_PER_VALUE = 16  # that a control may add to `MOST_ELEMENTS`
_COARSE_DEVIATION, _ADAPTATIONS = 3e-3, 3
# The widths over which a kink is rounded, as parts of its operand's size. Each solve is the start of the next.
_ROUNDINGS = np.geomspace(3e-2, 1e-4, 8).tolist()
_SMALL = 1e-4  # of its typical size, below which a cost or a state counts as no smaller
_SLACK = 1e-9  # of its size: a barrier needs some, also where a state cannot leave its limit
_OVERHEAD = 100  # a step of IPOPT costs as if the program had so many more unknowns
_MISJUDGED = 1e3  # if the cost's size was overestimated by this factor, the program is scaled anew and solved again


class Attempt(NamedTuple):
    barrier: float
    tolerance: float
    steps: int


# A high barrier smooths small basins away, and a low one stays in the basin of its start.
FROM_AFAR, FROM_NEARBY = Attempt(1e-1, 1e-6, 120), Attempt(1e-4, 1e-8, 150)
_SHARPER, _AGAIN = Attempt(1e-6, 1e-8, 40), Attempt(1e-9, 1e-8, 15)  # these go on with the multipliers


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
            return simulator.values_while_solved(nodes, samples, times, states)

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
        # An unstable sample grows far beyond a controlled trajectory. The `calm` sizes follow the first rates instead.
        slopes = simulator.values(model.phases.rates, samples, times, np.broadcast_to(states[:1], states.shape))
        calm = np.fmin(sizes(slopes * np.ptp(times)) / self.sizes.states, 1.0)
        calm = np.where(np.any(abs(slopes) > 0, axis=(1, 2)), calm, calm.min())
        self._calm = self.sizes._replace(cost=calm.min() * self.sizes.cost, states=calm * self.sizes.states)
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
        few = grid.elements <= MOST_ELEMENTS + _ELEMENTS_PER_VALUE * sum(map(len, grid.starts))
        return few and len(grid.times) * len(self.graphs.model.states) <= _MOST_UNKNOWNS

    def run(self, program: Transcription, start: object, room: Array | None, attempt: Attempt) -> Solution:
        if room is None:
            room = -_SLACK * (self.sizes.constraints * (self.graphs.sides == Side.INEQUALITY))[:, None]
        found = program(start, np.broadcast_to(room, program.checked.shape), *attempt)
        self.work += found.iterate.steps * (len(found.iterate.unknowns) + _OVERHEAD)
        return found

    def again(self, old: Solution, room: Array) -> Solution:
        """With other room. A low barrier is quick, but jams where the active rows change."""
        found = self.run(old.program, old.iterate, room, _AGAIN)
        if found.converged or not old.converged or deadline.due():
            return found
        return self.run(old.program, old.iterate.unknowns, room, FROM_NEARBY)

    def magnitude(self, cost: float) -> float:
        """What differences from a cost are measured against."""
        return max(abs(cost), _SMALL * self._calm.cost)

    def _swings(self, states: Array) -> Array:
        """How far each state moves, from values [time, state]."""
        return np.asarray(np.maximum(np.ptp(states, axis=0), _SMALL * self._calm.states))

    def _sizes_of(self, found: Solution) -> Sizes:
        states = self._swings(found.states)
        return self.sizes._replace(cost=min(self.magnitude(found.cost), self.sizes.cost), states=states)

    def _program(self, grid: Grid, sizes: Sizes, point: Array, rounding: float) -> Transcription:
        return Transcription(self.graphs, self._patterns, grid, sizes, point, rounding)

    def moved(self, old: Solution, grid: Grid) -> Solution:
        """Solved again on another grid, and scaled by the sizes of the old solution."""
        program = self._program(grid, self._sizes_of(old), old.point, old.program.rounding)
        start = program.start(old.point, grid.interpolated(old.grid.times, old.states))
        return self.run(program, start, None, FROM_NEARBY)

    def _simulated(self, point: Array, grid: Grid) -> Array:
        return self.simulator(point[:, None], grid.times, ROUGH, hurried=True).states[..., 0]

    @np.errstate(all="ignore")
    def from_point(self, point: Array, values: float, attempt: Attempt, resting: bool = False) -> Solution:
        """With so many values of each control. The states start on its trajectory, or `resting` at the first ones."""
        grid, sizes = self.grid(values), self.sizes
        states = self._simulated(point, grid)
        if resting or not np.isfinite(states).all():
            sizes, states = self._calm, np.repeat(finite(states[:1]), len(states), axis=0)
        elif (finer := self._adapted(grid, states)) is not grid:
            grid, states = finer, finite(self._simulated(point, finer))
        sizes = sizes._replace(states=np.maximum(np.ptp(states, axis=0), sizes.states))
        program = self._program(grid, sizes, point, _ROUNDINGS[0])
        found = self.run(program, program.start(point, states), None, attempt)
        for _ in range(_ADAPTATIONS):
            if not found.converged or deadline.due():
                break
            finer = self._adapted(found.grid, found.states)
            if finer is found.grid and found.program.sizes.cost < _MISJUDGED * self._sizes_of(found).cost:
                break
            found = self.moved(found, finer)
        return found

    def _adapted(self, grid: Grid, states: Array) -> Grid:
        finer = grid.split(grid.parts_for(states, self._swings(states), _COARSE_DEVIATION))
        return finer if self.is_affordable(finer) else grid

    def on_all_stages(self, found: Solution) -> Solution:
        """By way of finer and finer grids. A solve that fails is not taken."""
        most, values = max(map(len, self.graphs.stage_starts)), max(map(len, found.grid.starts))
        levels = max(int(np.ceil(np.log(most / values) / np.log(_FINER))), 1)
        for count in np.geomspace(values, most, levels + 1)[1:].round():
            grid, earlier = self.grid(count), found.grid.breaks
            # Where the earlier grid was the finer one, its density is kept.
            grid = grid.split(np.diff(np.interp(grid.breaks, earlier, range(len(earlier)))) - 0.25)
            if not deadline.due():
                new = self.moved(found, found.grid if count == values else grid)
                found = new if new.converged or not found.converged else found
        return found

    def sharpened(self, found: Solution) -> Solution:
        """With its kinks rounded less and less, for as long as solves converge."""
        for rounding in _ROUNDINGS[1:] if self.graphs.kinks and found.converged else ():
            program = self._program(found.grid, found.program.sizes, found.point, rounding)
            if not (new := self.run(program, found.iterate, None, _SHARPER)).converged:
                break
            found = new
        return found


def _size_of_terms(equation: Node) -> Node:
    read = sorted(variables_of(equation), key=lambda node: node.serial)
    terms = (abs(slope * x) for slope, x in zip(gradient(equation, read), read, strict=True))
    return as_node(sum(terms, abs(equation)))
