"""Locally optimal controls, from several starts. They are proposals: nothing here is proved.

Starts are solved on a coarse grid, until few of them find anything new. The best are then solved on all stages.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.models.coordinates import Coordinates, guessed
from odebound.models.problem import Problem
from odebound.simulation.collocation.correction import USUAL_LOSS, Reading, corrected, on_ends, read, refined
from odebound.simulation.collocation.graphs import Graphs
from odebound.simulation.collocation.solver import COARSE, FROM_AFAR, FROM_NEARBY, Attempt, Collocation
from odebound.simulation.collocation.transcription import Solution
from odebound.simulation.simulator import Simulator

_SAMPLES, _STIFF_SAMPLES = 128, 8
_PIECES = (1, 2, 3, 5, 8, 13)  # on which a sampled control is constant
_STARTS_PER_OPTIMUM, _MOST_STARTS = 5, 64
_WORK = 2e5  # steps of IPOPT times its unknowns, in one exploration
_PATIENCE, _VARIABLES = 4, 40  # the most by which that grows while all starts fail; it does once for so many variables
_RESTING = 3  # so many first starts are tried again with their states at rest
_FINISHED, _RIVAL = 3, 0.02  # so many coarse optima are solved on all stages, if within this part of the best cost
_SAME = 2e-4  # of the cost: optima that differ by less count as one
_ALLOWED = 1e-7  # of a constraint's typical size; a caller with other scales asks for `tightened`


@dataclass(frozen=True, eq=False)
class LocalControl:
    """A point that is feasible by simulation. The cost is what is minimised, so a maximum has the opposite sign.

    The Lagrangian is the cost plus the sum of `multipliers` times the residuals of `inequalities(problem)` at the
    `checked` times. Of an equality only the first side has one, of either sign.
    """

    point: Array
    cost: float
    converged: bool  # if not, the multipliers are poor
    times: Array  # `phases.stage_starts`, and then the final time
    checked: Array
    multipliers: Array  # [constraint, checked time]
    reading: Reading = field(repr=False)


class LocalControls:
    """`best`, `explore` and `propose` solve; `optima` holds what they have found, the least cost first."""

    def __init__(self, problem: Problem, simulator: Simulator):
        self._problem, self._simulator, self._model = problem, simulator, simulator.model
        self.optima: list[LocalControl] = []
        self.starts = self._sampled = self._failures = 0  # all starts, those from samples, and those that failed
        self._coarse: list[Solution] = []  # distinct ones, the least cost first
        self._finished: set[float] = set()  # the costs of those that have been solved on all stages
        self.confirmed: tuple[Array, float, str] | None = None  # a search's best point, its cost and its guarantee

    @cached_property
    def _graphs(self) -> Graphs:
        return Graphs(self._problem)

    @cached_property
    def declined(self) -> str:
        """What is not covered here, if anything. Then no optimum is ever found."""
        if self._problem.fit is not None or not self._model.phases.held:
            return "a problem without controls" if self._problem.fit is None else "a fit"
        if what := self._graphs.declined:
            return what
        try:
            return "" if self._collocation.is_affordable(self._collocation.grid(np.inf)) else "so many phases"
        except UnsupportedError:
            return "implicit functions"

    @cached_property
    def _samples(self) -> Array:
        """The middle of the box, and then seeded points whose controls change a few times."""
        graphs, random = self._graphs, np.random.default_rng(0)
        count, (start, end) = _STIFF_SAMPLES if self._simulator.serial else _SAMPLES, self._model.span
        units = random.random((len(self._model.variables), count))
        for stages, starts in zip(graphs.stages, graphs.stage_starts, strict=True):
            for sample in range(count):
                pieces = _PIECES[sample % len(_PIECES)]
                # An optimal control often rests on a limit, or uses a small part of its range.
                low, high = random.choice([0.5, 1.0, 4.0], 2)
                levels = random.beta(low, high, pieces)
                units[stages, sample] = levels[np.searchsorted(np.sort(random.uniform(start, end, pieces - 1)), starts)]
        units[:, 0] = 0.5
        return Coordinates.of(self._model).at(units)

    @cached_property
    def _collocation(self) -> Collocation:
        return Collocation(self._graphs, self._simulator, self._samples)

    def best(self) -> LocalControl | None:
        """The first call explores."""
        if not self._sampled:
            self.explore()
        return next(iter(self.optima), None)

    def propose(self, points: Array) -> LocalControl | None:
        """Solve from further starts [variable, point]. Returns the best of all optima."""
        for point in () if self.declined else np.clip(points, *self._model.box).T:
            if deadline.due():
                break
            # A coarse grid loses nothing of constant controls.
            values = np.inf if any(np.ptp(point[stages]) for stages in self._graphs.stages) else COARSE
            if not (found := self._started(point, values, FROM_NEARBY)).converged and not deadline.due():
                again = self._started(point, COARSE, FROM_AFAR)
                found = again if again.converged else found
            self._finish(found)
        return next(iter(self.optima), None)

    def tightened(self, optimum: LocalControl, allowed: Array, spare: Array, loss: float) -> LocalControl | None:
        """So that no constraint fails by more than is `allowed`, and inequalities have about so much to `spare`.

        The grid is refined if its errors raise the cost by more than about this `loss`.
        """
        collocation, reading = self._collocation, optimum.reading
        if loss < USUAL_LOSS * collocation.magnitude(optimum.cost):
            reading = refined(collocation, reading, loss)
        return self._if_feasible(reading, allowed, spare) or (
            None if reading is optimum.reading else self._if_feasible(optimum.reading, allowed, spare)
        )

    def _if_feasible(self, reading: Reading, allowed: Array, spare: Array) -> LocalControl | None:
        found = corrected(self._collocation, reading, allowed, spare)
        return None if found is None else self._reported(on_ends(self._collocation, found, allowed))

    def _started(self, point: Array, values: float, attempt: Attempt) -> Solution:
        self.starts += 1
        found = self._collocation.from_point(point, values, attempt)
        # The trajectory of a poor control may run far away, and lead the solver astray.
        if not (found.converged or self._coarse or self.optima or deadline.due()) and self.starts <= _RESTING:
            found = self._collocation.from_point(point, values, FROM_AFAR, resting=True)
        return found

    @cached_property
    def _untried(self) -> list[int]:
        """The middle goes first. Then the samples that rank best take turns with others, which differ more."""
        ranks = sum(np.searchsorted(np.sort(x), x) for x in (self._collocation.costs, self._collocation.violations))
        turns = np.column_stack([np.arange(len(self._samples.T)), np.argsort(ranks, kind="stable")])
        return [*dict.fromkeys(turns.ravel().tolist())][:_MOST_STARTS]

    @property
    def settled(self) -> bool:
        """Whether further starts are unlikely to find anything new. One that failed says less about that."""
        needed = _STARTS_PER_OPTIMUM * max(len(self._coarse), 1) + 0.75 * self._failures
        return bool(self.declined) or not self._untried or self._sampled >= needed

    def explore(self) -> None:
        """Go on with the starts, for a second or two of work and at most half of the time that is left."""
        if self.declined:
            return
        collocation, reserve, failed = self._collocation, deadline.current().remaining / 2, list[Solution]()
        if not self._sampled:
            self.propose(guessed(self._model, self._samples[:, :1]))
        first, before = self._sampled, collocation.work
        patience = min(len(self._model.variables) / _VARIABLES, _PATIENCE)  # the boxes of a few may prove infeasible
        while not self.settled and not deadline.due():
            spent = collocation.work - before > _WORK * (1 if self._coarse else patience)
            if self._sampled > first and (spent or deadline.current().remaining < reserve):
                break
            self._sampled += 1
            if (found := self._started(self._samples[:, self._untried.pop(0)], COARSE, FROM_AFAR)).converged:
                self._add_coarse(found)
            else:
                self._failures, failed = self._failures + 1, [*failed, found]
        for rank, found in enumerate(self._coarse[: 2 * _FINISHED]):
            behind = found.cost - self._coarse[0].cost > _RIVAL * collocation.magnitude(found.cost)
            spent = collocation.work - before > 2 * _WORK or deadline.current().remaining < reserve
            if self.optima and (behind or rank >= _FINISHED or (rank and spent)):
                break
            if found.cost not in self._finished:
                self._finished.add(found.cost)
                self._finish(found)
        # A coarse control may be unable to meet constraints that a fine one can.
        for found in failed[:1] if not (self.optima or first) else ():
            self._finish(found)

    def _add_coarse(self, found: Solution) -> None:
        near = _SAME * self._collocation.magnitude(found.cost)
        if all(abs(found.cost - other.cost) > near for other in self._coarse):
            self._coarse = sorted([*self._coarse, found], key=lambda solution: solution.cost)

    def _finish(self, found: Solution) -> None:
        collocation, sizes = self._collocation, self._collocation.sizes.constraints
        reading = refined(collocation, read(collocation, collocation.sharpened(collocation.on_all_stages(found))))
        if (feasible := self._if_feasible(reading, _ALLOWED * sizes, 0 * sizes)) is not None:
            self.optima = sorted([*self.optima, feasible], key=lambda optimum: optimum.cost)

    def _reported(self, reading: Reading) -> LocalControl:
        solution, times = reading.solution, np.append(self._model.phases.stage_starts, self._model.span[1])
        checked = solution.grid.times
        return LocalControl(
            solution.point, reading.cost, solution.converged, times, checked, solution.multipliers, reading
        )
