"""The nonlinear program of a control problem on one grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.models.coordinates import Coordinates
from odebound.models.equalities import Side
from odebound.models.limits import known_ranges
from odebound.simulation.collocation.graphs import Graphs
from odebound.simulation.collocation.grid import NODES, SLOPES, Grid

_BEYOND_RANGE = 1e-3  # of its size: a state may rest on the end of its range, and a cubic overshoots


class Sizes(NamedTuple):
    cost: float
    states: Array
    equations: Array
    constraints: Array


class Solution(NamedTuple):
    """Of the collocation equations, which only approximate the ODE."""

    program: "Transcription"
    iterate: Any
    point: Array
    states: Array  # [time of the grid, state]
    cost: float
    residuals: Array  # [constraint, time of the grid]; zero where it has no row
    multipliers: Array  # the same

    @property
    def grid(self) -> Grid:
        return self.program.grid

    @property
    def converged(self) -> bool:
        return bool(self.iterate.converged)


class Transcription:
    """The unknowns are the shared variables, each control's values, and then the states at each *knot*.

    Knots are the initial values, the Radau points, and the states after each jump.
    """

    def __init__(
        self, graphs: Graphs, patterns: Mapping[Any, Any], grid: Grid, sizes: Sizes, near: Array, rounding: float
    ):
        """Variables on a logarithmic scale take their sizes from the point that they are `near`."""
        from odebound.solvers.sparse_programs import Block, SparseProgram

        self._graphs, self.grid, self.sizes, self.rounding = graphs, grid, sizes, rounding
        self.checked, model, width = graphs.checked(grid), graphs.model, len(NODES)
        self._firsts = len(graphs.shared) + np.cumsum([0, *map(len, grid.starts)])  # of each control, and of the knots
        self._column_of_variable = np.zeros(len(model.variables), int)
        self._column_of_variable[graphs.shared] = np.arange(len(graphs.shared))
        for control, (stages, starts) in enumerate(zip(graphs.stages, graphs.stage_starts, strict=True)):
            self._column_of_variable[stages] = self._held(starts)[:, control]
        jumps = self._lay_out_knots()
        knots, radau = self._knot_of_time, np.flatnonzero(np.arange(len(grid.times)) % width)

        def block(name: Any, at: Array, rows: Array, further: Array | None = None, data: Any = None) -> Block:
            """A pattern at some knots, and at the times of the grid with these indices."""
            times, count = grid.times[rows], len(rows)
            columns = [self._columns(at), self._held(times), np.tile(np.arange(len(graphs.shared)), (count, 1))]
            columns += [] if further is None else [self._columns(knots) for knots in further.T]
            levels = [np.broadcast_to(table.value(times), count) for table in model.phases.tables.values()]
            given = [times, *levels, np.full(count, rounding), *([] if data is None else data)]
            return Block(patterns[name], np.hstack(columns), np.column_stack(given))

        first, last, element = np.array([0]), np.array([len(grid.times) - 1]), radau // width
        weights = [np.diff(grid.breaks)[element], *SLOPES[radau % width - 1].T]
        nodes = knots[:-1].reshape(-1, width)[element]
        equalities = [block("rates", knots[radau], radau, nodes, weights), block("initial", first, first)]
        equalities += [block(("jump", k), after - 1, rows, after[:, None]) for k, (after, rows) in enumerate(jumps)]
        row_sizes = [np.tile(sizes.states[graphs.differential], sum(len(x.columns) for x in equalities))]
        if model.algebraic:
            equalities.append(block("equations", np.arange(len(self._time_of_knot)), self._time_of_knot))
            row_sizes.append(np.tile(sizes.equations, len(self._time_of_knot)))
        limits = [block(("constraint", k), knots[x], np.flatnonzero(x)) for k, x in enumerate(self.checked)]
        row_sizes.append(np.repeat(sizes.constraints, self.checked.sum(axis=1)))
        self._first_limit = 1 + sum(map(len, row_sizes[:-1]))

        coordinates, (lower, upper) = Coordinates.of(model), (end[:, 0] for end in model.box)
        widths = np.where(coordinates.logarithmic, np.minimum(coordinates.slopes(near), upper - lower), upper - lower)
        # Known ranges keep the iterates from poles, such as those of rate laws at negative amounts.
        ranges = np.transpose(known_ranges(model)) + np.outer([-1, 1], _BEYOND_RANGE * sizes.states)
        self._bounds = np.hstack([np.zeros((2, self._firsts[-1])), np.tile(ranges, len(self._time_of_knot))])
        self._bounds[:, self._column_of_variable] = lower, upper
        column_sizes = np.append(np.ones(self._firsts[-1]), np.tile(sizes.states, len(self._time_of_knot)))
        column_sizes[self._column_of_variable] = np.where(widths > 0, widths, 1.0)
        # The cost is magnified until its slope by one value of a control is about one, as the barrier expects.
        cost_size = sizes.cost / max(map(len, grid.starts))
        blocks = [block("cost", knots[last], last), *equalities, *limits]
        self._program = SparseProgram(blocks, column_sizes, np.concatenate([[cost_size], *row_sizes]))

    def _lay_out_knots(self) -> list[tuple[Array, Array]]:
        """Returns, for each jump, the knots just after it and the indices of its times. Knots follow each other."""
        grid, width = self.grid, len(NODES)
        times = [*(jump.times for jump in self._graphs.model.phases.jumps), grid.breaks[-1:]]
        firing = np.array([np.isin(grid.breaks, x) for x in times])
        starts = firing.sum(axis=0).cumsum() + (width - 1) * np.arange(len(grid.breaks))
        self._knot_of_time = (starts[:, None] + np.arange(width)).ravel()[: len(grid.times)]
        self._time_of_knot = np.searchsorted(self._knot_of_time, np.arange(starts[-1] + 1))
        after = starts - firing.sum(axis=0) + firing.cumsum(axis=0)
        return [(knots[fires], width * np.flatnonzero(fires)) for knots, fires in zip(after, firing, strict=True)]

    def _columns(self, knots: Array) -> Array:
        """[knot, state]"""
        count = len(self._graphs.model.states)
        return np.asarray(self._firsts[-1] + count * knots[:, None] + np.arange(count))

    def _held(self, times: Array) -> Array:
        """The columns [time, control] of the values that are held then."""
        pairs = zip(self._firsts, self.grid.starts, strict=False)
        return np.column_stack([first + np.searchsorted(starts, times, "right") - 1 for first, starts in pairs])

    def start(self, point: Array, states: Array) -> Array:
        """From states at the times of the grid. Stages that move as one take their mean."""
        means = np.bincount(self._column_of_variable, point) / np.bincount(self._column_of_variable)
        return np.append(means, states[self._time_of_knot])

    def __call__(self, start: Any, room: Array, barrier: float, tolerance: float, steps: int) -> Solution:
        """From `start` or an earlier iterate. Each residual plus its `room` [constraint, time] is at most zero."""
        from odebound.solvers.sparse_programs import Effort

        graphs, checked = self._graphs, self.checked
        limits = np.array([np.where(graphs.sides[:, None] == Side.EQUALITY, -room, -np.inf), -room])[:, checked]
        row_bounds = np.hstack([np.zeros((2, self._first_limit)), limits])
        found = self._program(start, self._bounds, row_bounds, Effort(barrier, tolerance, steps))
        residuals, multipliers = np.zeros((2, *checked.shape))
        residuals[checked], multipliers[checked] = (x[self._first_limit :] for x in (found.rows, found.multipliers))
        point, states = found.unknowns[self._column_of_variable], found.unknowns[self._columns(self._knot_of_time)]
        return Solution(self, found, point, states, float(found.rows[0]), residuals, multipliers)
