"""What stretches of a long record cost at least, whichever states they start from.

Noise that no solution can follow makes up much of the cost. With these bounds the sieve need not reach the late
measurements to count it: a box is ruled out once its early ones cost more than the rest leaves of the cutoff.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.node import variable
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.inequalities.sieve.equations import Equations
from odebound.methods.inequalities.sieve.forms import LARGEST
from odebound.methods.inequalities.sieve.solver import Schedule, Solver
from odebound.methods.workspace import Workspace
from odebound.simulation.sensitivities import Sensitivities
from odebound.solvers.bisection import best_sides, relative_widths
from odebound.solvers.safe_bounds import rounding_error

_DATA_FOR_EACH_UNKNOWN = 10  # in a stretch, since each variable and free state explains about one measurement away
_TARGET = 0.8  # of what the best fit costs on a stretch. The work grows steeply towards the stretch's own optimum.
_TRIAL, _GOOD = 2, 0.7  # after so many stretches, the bounds must come to this part of the targets
_ROUGH = 1e-6  # a tolerance of simulation
_BATCH, _MOST_NODES = 256, 12_000


class Region(NamedTuple):
    """Ranges of the variables, and the bounds that hold within them."""

    lower: Array
    upper: Array
    later: Array  # for each row of the schedule, the least that the measurements after it cost
    good: bool  # whether the stretches came near their targets

    def holds(self, boxes: Boxes) -> Array:
        return np.asarray(np.all((self.lower <= boxes.lower) & (boxes.upper <= self.upper), axis=0))


class Stretches:
    """`rows` has the first row of each stretch in the schedule, and the row after its last.

    The earliest stretch is left out, since the sieve itself gets through that.
    """

    def __init__(self, workspace: Workspace, equations: Equations, schedule: Schedule):
        self._workspace, self._equations, self._schedule = workspace, equations, schedule
        counts = np.cumsum(np.count_nonzero(schedule.data[..., 2], axis=1))
        pieces = counts[-1] // (_DATA_FOR_EACH_UNKNOWN * (len(workspace.ode.wide) + len(equations.states)))
        rows = np.searchsorted(counts, np.linspace(0, counts[-1], pieces + 1)[1:-1], side="right")
        starts = np.setdiff1d(np.searchsorted(schedule.times, schedule.times[rows]), [0])
        self.rows = list(zip(starts, [*starts[1:], len(counts)], strict=False))
        self.work = 0.0

    @cached_property
    def _solver(self) -> Solver:
        states = tuple(x._replace(initial=variable("start")) for x in self._equations.states)
        variables = *self._equations.variables, *(x.initial for x in states)
        return Solver(self._workspace, self._equations._replace(states=states, variables=variables))

    def bounded(self, region: Array) -> Region:
        """For a box [end, variable, 1]. It works backwards, and gives up once the bounds fall short."""
        later, wanted = np.zeros(len(self._schedule.times)), 0.0
        for done, (first, end) in enumerate(self.rows[::-1], 1):
            if 0 < (target := self._target(first, end)) < np.inf:
                total, wanted = later[:first] + self.least(region, first, end, target), wanted + target
                later[:first] = np.maximum(total - rounding_error(total, 0), 0.0)
            if done >= _TRIAL and later[0] < _GOOD * wanted:
                return Region(region[0], region[1], later, good=False)
        return Region(region[0], region[1], later, good=True)

    @cached_property
    def _squares(self) -> Array:
        """What each measurement costs at the best fit."""
        workspace, goal = self._workspace, Goal(self._workspace.problem, constrained=False)
        outputs = Sensitivities(workspace.simulator, goal.chosen, goal.outputs)
        values = outputs.values(workspace.local_fits.optima[0].point[:, None], goal.times, _ROUGH)
        return np.asarray(goal.terms(values).residuals[:, 0] ** 2)

    def _target(self, first: int, end: int) -> float:
        fit = self._workspace.problem.fit
        assert fit is not None
        return _TARGET * float(self._squares[np.isin(fit.times, self._schedule.times[first:end])].sum())

    def _starts(self, schedule: Schedule, target: float) -> Array:
        """The states [end, state, 1] from which the first measurements cost no more than the target."""
        ends = np.array([x.limits for x in self._equations.states], float).T
        for k, state in enumerate(self._equations.states):
            if state.symbol is self._workspace.ode.time:
                ends[:, k] = schedule.times[0]
            for output, (value, error, weight) in zip(self._equations.outputs, schedule.data[0], strict=True):
                if output is state.symbol and weight > 0:
                    band = value + Interval(-1, 1) * (np.sqrt(Interval(target) / weight) + error)
                    ends[:, k] = np.clip([band.lower, band.upper], *ends[:, k])
        return ends[..., None]

    def least(self, region: Array, first: int, end: int, target: float) -> float:
        """What some rows cost at least, by a best-first search up to the target. Zero if a state has no range."""
        schedule = self._schedule.part(first, end)
        schedule.firing[0] = False  # the states are those after any jumps
        ends = np.concatenate([region, self._starts(schedule, target)], axis=1)
        if not np.all(abs(ends) < LARGEST):
            return 0.0
        boxes, nodes = Boxes.of(*ends).raised(np.zeros(1)), 0
        root = boxes.radius
        while len(boxes) and nodes < _MOST_NODES:
            order = np.argsort(boxes.bound, kind="stable")
            best, rest = boxes[order[:_BATCH]], boxes[order[_BATCH:]]
            halves = best.halves(best_sides(relative_widths(best.lower, best.upper, root), best.influence))
            found = self._solver(replace(halves, depth=halves.depth + 1), target, schedule, root)
            nodes, self.work = nodes + len(halves), self.work + found.work
            boxes = Boxes.joined([rest, found.boxes[found.boxes.bound < target]])
        return float(boxes.bound.min(initial=target))
