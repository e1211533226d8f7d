"""The local optima of a fit, by rounds of many starts. Nothing here is proved, and constraints are left out.

A round samples the ranges in their scales and descends from the best samples. Some starts first fit the early data
alone: a model that oscillates has many local optima over its whole span, and few over one period.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.methods.misfit import Misfit
from odebound.models.coordinates import Coordinates, guessed
from odebound.models.problem import Problem
from odebound.simulation.sensitivities import ACCURATE
from odebound.simulation.simulator import Simulator
from odebound.solvers.marquardt import Marquardt, Pace, Region

_SAMPLES, _STARTS, _EARLY_STARTS = 256, 16, 16  # of a round: with all data, and with the early data first
_ROUGH = 1e-6  # the tolerance of integration while starts compete
_STEPS, _STEPS_PER_TIME, _POLISHING_STEPS = 500, 4, 20_000  # of a solve; few, so that wild samples cost little
_EARLY, _RACE, _POLISH = Pace(4, 1e-2, 1e-4), Pace(60, 1e-4, 1e-4), Pace(60, 1e-9, 1e-4, central=True)
_MOST_HORIZONS = 5  # each holds half the measurements of the next
_MOST_ROUNDS, _AGREEING = 8, 8  # before a search starts: rounds end once so many starts have reached the best cost
_VARIABLES_PER_ROUND, _ENOUGH_ROUNDS = 3, 4  # with more variables, more starts are made however well they agree
_ALIKE, _RIVALLING = 1e-3, 2e-3  # parts of the sum of squares: within which costs agree, and are worth polishing
_SAME = 0.02  # the distance, in each variable's size, within which two optima are one
_MOST_POLISHED, _MOST_KEPT = 6, 64
_NEIGHBOURS, _NEAR = 8, 0.1  # points around the best one that set the error scales, and their distance in sizes
_RESERVE = 0.2  # of the time that is left, for polishing and a proof


class LocalFit(NamedTuple):
    point: Array  # all variables of the model, in the user's units
    cost: float  # simulated
    sizes: Array  # for each chosen variable: its magnitude, or a change that matters to the fit if that is more
    squares: float  # the sum of the squared residuals, against which differences of cost are judged
    polished: bool  # if not, the cost has about four digits


class LocalFits:
    """`optima` holds the distinct ones that were found, the best first. `starts` counts the local solves."""

    def __init__(self, problem: Problem, simulator: Simulator):
        self._goal = goal = Goal(problem, constrained=False)
        assert goal.fit is not None
        self._simulator, self._model, self._chosen = simulator, problem.model, goal.chosen
        self._coordinates = Coordinates.of(self._model, from_zero=True)
        fields = *self._model.box, self._coordinates.logarithmic[:, None]
        self._region, self._random = Region(*(x[self._chosen] for x in fields)), np.random.default_rng(0)
        self._accurate = Misfit(goal, simulator, ACCURATE, _POLISHING_STEPS)
        self._steps = _STEPS + _STEPS_PER_TIME * len(goal.times)
        times = np.sort(goal.fit.times[goal.fit.times > simulator.model.span[0]])
        counts = [count for k in range(_MOST_HORIZONS, 0, -1) if (count := len(times) >> k) > len(self._chosen)]
        self._horizons = sorted({times[count - 1] for count in counts} - {*times[-1:]})
        self.optima: list[LocalFit] = []
        self.starts, self._rounds, self._ends = 0, 0, np.empty(0)

    def explore(self) -> None:
        """The first rounds, once. The simulator's error scales are then those of the best fit."""
        if self._rounds or not self._chosen:
            return
        least = min(-(-len(self._chosen) // _VARIABLES_PER_ROUND), _ENOUGH_ROUNDS)
        halfway = _when_left(0.5)
        while self._rounds < _MOST_ROUNDS:
            self._round(None, focusing=True)
            if halfway() or (self._rounds >= least and self._agreeing() >= _AGREEING):
                break

    def restart(self, points: Array) -> None:
        """One more round, with these points among its samples. The error scales stay, since bounders now use them."""
        if self._chosen:
            self._random = np.random.default_rng([self._rounds, *np.frombuffer(points[:, 0].tobytes(), np.uint32)])
            self._round(points[self._chosen], focusing=False)

    def polished(self, point: Array) -> Array:
        """The end of one accurate local solve."""
        if not self._chosen or any(fit.polished and np.array_equal(fit.point, point) for fit in self.optima):
            return point
        found = self._polish(point[self._chosen, None])
        return found[0].point if found else point

    def costs(self, points: Array, tolerance: float) -> Array:
        misfit = Misfit(self._goal, self._simulator, tolerance, _POLISHING_STEPS)
        return misfit.costs(misfit.rows(points[self._chosen]))

    def _agreeing(self) -> int:
        return sum(np.count_nonzero(self._ends <= best.cost + _ALIKE * best.squares) for best in self.optima[:1])

    def _samples(self) -> Array:
        """A range from zero may hold its answer at any scale, so it is sampled both evenly and in logarithms."""
        lower, upper = self._model.box
        coordinates, unit = self._coordinates, self._random.random((len(lower), _SAMPLES))
        # All variables of a sample move together in part, which makes models that are slow or fast throughout.
        common = self._random.random(_SAMPLES // 4)
        unit[:, 3::4] = 0.7 * common + 0.3 * unit[:, 3::4]
        unit[:, 0] = 0.5
        points = coordinates.at(unit)
        even = (coordinates.shift > 0)[:, None] & (np.arange(_SAMPLES) % 2 == 0)
        points = np.where(even, np.clip(lower + unit * (upper - lower), lower, upper), points)
        if self.optima:  # a better optimum often shares most of its values with the best so far
            kept = self._random.random(points.shape) < np.where(np.arange(_SAMPLES) % 16 < 1, 0.6, 0.0)
            points = np.where(kept, self.optima[0].point[:, None], points)
        return points[self._chosen]

    def _round(self, given: Array | None, focusing: bool) -> None:
        late, first = _when_left(_RESERVE), not self._rounds
        self._rounds += 1
        samples = self._samples() if given is None else np.hstack([self._samples(), given])
        guesses = guessed(self._model, self._coordinates.at(np.full((len(self._model.variables), 1), 0.5)))
        guesses = guesses[self._chosen, : int(first)]
        # Every second round is more patient, for an optimum whose trajectory takes more steps than most.
        rough = partial(Misfit, self._goal, self._simulator, _ROUGH, self._steps * (1 if self._rounds % 2 else 8))
        stages = [*map(rough, self._horizons), rough()]
        promises = self._promises(stages, samples)
        if focusing and not self.optima:
            self._focus(np.hstack([guesses, samples[:, np.argsort(promises[-1])[:_NEIGHBOURS]]]))
            promises = self._promises(stages, samples)
        points = guesses[:, : len(stages) - 1]
        for stage, promise in zip(stages[:-1], promises, strict=False):
            points = np.hstack([points, self._picked(samples, promise, _EARLY_STARTS // len(self._horizons))])
            if points.size and not late():
                points = Marquardt(stage, self._region, points).run(_EARLY, late).points
        count = _STARTS if self._horizons else _STARTS + _EARLY_STARTS
        points = np.hstack([points, guesses, self._picked(samples, promises[-1], count)])
        if points.size:
            rival = self.optima[0].cost if self.optima else np.inf
            self._finish(Marquardt(stages[-1], self._region, points).run(_RACE, late, rival), focusing)

    def _promises(self, stages: list[Misfit], samples: Array) -> Array:
        """[stage, sample], from one solve of each sample."""
        parts = []
        for first in range(0, samples.shape[1], most := stages[-1].most_points):
            with np.errstate(all="ignore"):
                values = stages[-1].values(samples[:, first : first + most])
            parts.append([stage.promise(stage.rows_of(values)) for stage in stages])
        return np.hstack(parts)

    def _picked(self, samples: Array, promise: Array, count: int) -> Array:
        """The best samples, and as many others, since the best often lie on one plateau."""
        order = np.argsort(promise)[: np.count_nonzero(promise < np.inf)]
        others = self._random.permutation(order[count - count // 2 :])
        return samples[:, np.append(order[: count - count // 2], others[: count // 2])]

    def _finish(self, race: Marquardt, focusing: bool) -> None:
        self.starts, self._ends = self.starts + len(race.costs), np.append(self._ends, race.costs)
        found = self._fits(race, polished=False)
        order = [k for k in np.argsort(race.costs) if race.costs[k] < np.inf]
        if not order:
            return
        best = min([found[order[0]], *self.optima[:1]], key=lambda fit: fit.cost)
        if focusing and best is found[order[0]]:
            self._focus_near(best)
        rivals: list[LocalFit] = []
        for fit in (found[k] for k in order if race.costs[k] <= best.cost + _RIVALLING * best.squares):
            known = [x for x in self.optima if x.polished and x.cost <= fit.cost + _ALIKE * x.squares]
            if len(rivals) < _MOST_POLISHED and not any(self._same(fit, x) for x in (*rivals, *known)):
                rivals.append(fit)
        self._keep([found[k] for k in order if race.converged[k] or k == order[0]])
        if rivals:
            points = np.column_stack([fit.point[self._chosen] for fit in rivals])
            polished = self._polish(points, np.column_stack([fit.sizes for fit in rivals]))
            self.optima = [x for x in self.optima if x.polished or not any(self._same(x, y) for y in rivals)]
            self._keep(polished or rivals)

    def _polish(self, points: Array, sizes: Array | None = None) -> list[LocalFit]:
        solver = Marquardt(self._accurate, self._region, points, sizes).run(_POLISH, deadline.due)
        found = [fit for fit in self._fits(solver, polished=True) if fit.cost < np.inf]
        self._keep(found)
        return found

    def _fits(self, solver: Marquardt, polished: bool) -> list[LocalFit]:
        fields = self._accurate.placed(solver.points).T, solver.costs.tolist(), solver.sizes.T, solver.squares.tolist()
        return [LocalFit(*entry, polished) for entry in zip(*fields, strict=True)]  # type: ignore[call-arg]

    def _same(self, first: LocalFit, second: LocalFit) -> bool:
        distances = abs(first.point - second.point)[self._chosen]
        return bool(np.all(distances <= _SAME * np.maximum(first.sizes, second.sizes)))

    def _keep(self, fits: list[LocalFit]) -> None:
        """Of two that are the same, a polished one stays, and else the better."""
        kept: list[LocalFit] = []
        for fit in sorted([*self.optima, *fits], key=lambda fit: (not fit.polished, fit.cost)):
            if not any(self._same(fit, other) for other in kept):
                kept.append(fit)
        self.optima = sorted(kept, key=lambda fit: fit.cost)[:_MOST_KEPT]

    def _focus(self, points: Array) -> None:
        self._simulator.focus(self._accurate.placed(points))

    def _focus_near(self, fit: LocalFit) -> None:
        offsets = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (len(self._chosen), _NEIGHBOURS))
        points = fit.point[self._chosen, None] + fit.sizes[:, None] * offsets * (np.arange(_NEIGHBOURS) > 0)
        self._focus(np.clip(points, self._region.lower, self._region.upper))


def _when_left(share: float) -> Callable[[], bool]:
    """Whether no more is left than this part of the time that is left now."""
    limit = deadline.current()
    reserve = share * limit.remaining if limit.remaining < np.inf else 0.0
    return lambda: limit.remaining <= reserve
