"""The local optima of a fit, by rounds of many starts. Nothing here is proved, and constraints are left out.

A round samples the ranges in their scales and descends from the best samples. Some starts first fit the early data
alone: a model that oscillates has many local optima over its whole span, and few over one period.
"""

import time
from collections.abc import Callable
from functools import partial
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.methods.misfit import Misfit
from odebound.models.coordinates import Coordinates, guessed
from odebound.models.problem import Problem
from odebound.simulation.sensitivities import ACCURATE
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite
from odebound.solvers.marquardt import Marquardt, Pace, Region, first_sizes

_SAMPLES = 256  # of a round
_MOST_STARTS, _FEWEST_STARTS = 32, 8  # of a round; with many variables, small rounds give a good point sooner
_ROUGH, _FINE = 1e-5, 1e-8  # tolerances of integration: while starts compete, and for the winners
# Tolerances, of which the first two that succeed must agree on a cost which is not proved. In a long stiff run, the
# rounding of the rates can keep a tight one from being met.
_CHECKS = (1e-11, 1e-9, 1e-7, 1e-6)
_STEPS, _STEPS_PER_TIME, _MOST_STEPS = 500, 4, 20_000  # of a solve; at first few, so that wild samples cost little
_EARLY, _RACE = Pace(4, 1e-2, 1e-4), Pace(50, 1e-4, 1e-4)
_POLISH, _LAST_DIGITS = Pace(30, 1e-6, 1e-5), Pace(3, 1e-9, 1e-4, central=True)
_MOST_HORIZONS = 5  # each holds half the measurements of the next
_MOST_ROUNDS, _AGREEING = 8, 6  # before a search starts: rounds end once so many starts have reached the best cost
_VARIABLES_PER_ROUND, _ENOUGH_ROUNDS = 3, 3  # with more variables, more rounds are made however well the starts agree
_PLATEAU_STARTS = 120  # the least that settle a best cost which many different points share
_DECADES = (14.0, 5.0)  # below its ends, over which a range that holds zero is sampled: at times, and mostly
_ALIKE = 1e-3  # the part of the sum of squares within which two costs agree
_SAME = 0.02  # the distance, in each variable's size, within which two optima are one
_MOST_KEPT = 64
_NEIGHBOURS, _NEAR = 8, 0.1  # points around the best one that set the error scales, and their distance in sizes
_MANY = 12  # variables; with more, a gap seldom closes, so the first rounds may take most of a time limit
_RESERVE = 0.2  # of the time that is left, for polishing and a proof
# Where solves are slow beside the time limit, a few starts that arrive are better than many that do not.
_FEWEST_SAMPLES, _FOR_SAMPLES = 32, 0.04  # and the part of the time that more of them may take
_STEPS_OF_ALL, _STEPS_AHEAD = 10, 20  # for which there must be time: at the start of a race, and to stay in it
_FEW_STATES = 32  # of a model whose solves are not timed
_FOR_CHECKS = 0.4  # of the reserve, which polishing leaves


class LocalFit(NamedTuple):
    point: Array  # all variables of the model, in the user's units
    cost: float  # simulated
    sizes: Array  # for each chosen variable: its magnitude, or a change that matters to the fit if that is more
    squares: float  # the sum of the squared residuals, against which differences of cost are judged
    polished: bool  # if not, the cost has about three digits


class LocalFits:
    """`optima` holds the distinct ones that were found, the best first. `starts` counts the local solves.

    `history` has each new least cost, with the reading of `time.perf_counter` at which it was found.
    """

    def __init__(self, problem: Problem, simulator: Simulator):
        self._goal = goal = Goal(problem, constrained=False)
        assert goal.fit is not None
        self._simulator, self._model, self._chosen = simulator, problem.model, goal.chosen
        self._coordinates = Coordinates.of(self._model, from_zero=True)
        fields = *self._model.box, self._coordinates.logarithmic[:, None]
        self._region, self._random = Region(*(x[self._chosen] for x in fields)), np.random.default_rng(0)
        self._fine, self._accurate = (Misfit(goal, simulator, x, _MOST_STEPS) for x in (_FINE, ACCURATE))
        self._count = int(np.clip(_SAMPLES // max(len(self._chosen), 1), _FEWEST_STARTS, _MOST_STARTS))
        read, nodes = variables_of(*self._model.expressions), self._model.variable_nodes
        self._dynamic = 1 + sum(nodes[k] in read for k in self._chosen)  # solves for one set of differences
        self._steps = _STEPS + _STEPS_PER_TIME * len(goal.times)
        times = np.sort(goal.fit.times[goal.fit.times > simulator.model.span[0]])
        counts = [count for k in range(_MOST_HORIZONS, 0, -1) if (count := len(times) >> k) > len(self._chosen)]
        self._horizons = sorted({times[count - 1] for count in counts} - {*times[-1:]})
        self.optima: list[LocalFit] = []
        self.history: list[tuple[float, float]] = []
        self.starts, self._rounds, self._ends = 0, 0, np.empty(0)
        self._checked: dict[bytes, tuple[float, float]] = {}
        self._checks = _CHECKS if problem.settling else _CHECKS[:2]
        self._too_late: Callable[[], bool] = deadline.due  # for polishing
        self._level = np.inf  # a rough cost up to this ties with the best

    def explore(self) -> None:
        """The first rounds, once. The simulator's error scales are then those of the best fit."""
        if not self._chosen and (cost := self.checked_cost(point := self._model.box[0][:, 0])[0]) < np.inf:
            self.optima = [LocalFit(point, cost, np.empty(0), 0.0, True)]
        if self._rounds or not self._chosen:
            return
        least = min(-(-len(self._chosen) // _VARIABLES_PER_ROUND), _ENOUGH_ROUNDS)
        enough = _when_left(0.5 if len(self._chosen) <= _MANY else _RESERVE)
        self._too_late = _when_left(_FOR_CHECKS * _RESERVE)
        while self._rounds < _MOST_ROUNDS:
            self._round(None, focusing=True)
            if enough() or (self._rounds >= least and self.settled):
                break
        self._too_late = deadline.due
        for best in self.optima[:1]:  # at a time limit, there may be no time left for this
            self.checked_cost(best.point)

    def restart(self, points: Array) -> None:
        """One more round, with these points among its samples. The error scales stay, since bounders now use them."""
        if self._chosen:
            self._random = np.random.default_rng([self._rounds, *np.frombuffer(points[:, 0].tobytes(), np.uint32)])
            self._round(points[self._chosen], focusing=False)

    def polished(self, point: Array) -> Array:
        """The end of one accurate local solve."""
        if not self._chosen or any(fit.polished and np.array_equal(fit.point, point) for fit in self.optima):
            return point
        sizes = first_sizes(self._region, point[self._chosen, None])[:, 0]
        found = self._polish([LocalFit(point, np.inf, sizes, 0.0, False)], last_digits=True)
        return found[0].point if found else point

    def costs(self, points: Array, tolerance: float) -> Array:
        misfit = Misfit(self._goal, self._simulator, tolerance, _MOST_STEPS)
        return misfit.costs(misfit.rows(points[self._chosen]))

    def checked_cost(self, point: Array) -> tuple[float, float]:
        """The cost, and by how much a solve at another tolerance differs. No point is solved again."""
        if (key := point.tobytes()) not in self._checked:
            costs = (float(self.costs(point[:, None], tolerance)[0]) for tolerance in self._checks)
            cost, other = islice(chain((x for x in costs if x < np.inf), repeat(np.inf)), 2)
            self._checked[key] = cost, abs(cost - other)
        return self._checked[key]

    @property
    def checked(self) -> list[tuple[Array, float]]:
        """The points whose costs have been checked, the best first."""
        return sorted(((np.frombuffer(key).copy(), x) for key, (x, _) in self._checked.items()), key=lambda x: x[1])

    @property
    def _timed(self) -> bool:
        return len(self._model.states) > _FEW_STATES and deadline.current().remaining < np.inf

    @property
    def settled(self) -> bool:
        """Whether several starts have reached the best cost. On a plateau they do so easily, which shows little."""
        plateau = sum(fit.cost <= self._level for fit in self.optima) > 2 and self.starts < _PLATEAU_STARTS
        return bool(self.optima and not plateau and np.count_nonzero(self._ends <= self._level) >= _AGREEING)

    def _samples(self) -> Array:
        """A range that holds zero may hold its answer at any scale, so it is sampled both evenly and in logarithms."""
        lower, upper = self._model.box
        coordinates, unit = self._coordinates, self._random.random((len(lower), _SAMPLES))
        # All variables of a sample move together in part, which makes models that are slow or fast throughout.
        common = self._random.random(_SAMPLES // 4)
        unit[:, 3::4] = 0.7 * common + 0.3 * unit[:, 3::4]
        unit[:, 0] = 0.5
        points = coordinates.at(unit)
        from_zero, turn = (coordinates.shift > 0)[:, None], np.arange(_SAMPLES)
        even = from_zero & (turn % 2 == 0)
        points = np.where(even, np.clip(lower + unit * (upper - lower), lower, upper), points)
        signed = np.array([[x.low < 0 < x.high and x.scale is None] for x in self._model.variables])
        deep = turn % 8 > 4
        shrunk = self._random.uniform(lower, upper, unit.shape) * 10.0 ** (np.where(deep, *_DECADES) * (unit - 1))
        points = np.where((signed | (from_zero & deep)) & (turn % 2 == 1), shrunk, points)
        if self.optima:  # a better optimum often shares most of its values with the best so far
            kept = self._random.random(points.shape) < np.where(turn % 16 == 0, 0.6, 0.0)
            points = np.where(kept, self.optima[0].point[:, None], points)
        return points[self._chosen]

    def _round(self, given: Array | None, focusing: bool) -> None:
        late, first, reserve = _when_left(_RESERVE), not self._rounds, _RESERVE * deadline.current().remaining
        self._rounds += 1
        samples = self._samples() if given is None else np.hstack([self._samples(), given])
        guesses = guessed(self._model, self._coordinates.at(np.full((len(self._model.variables), 1), 0.5)))
        guesses = guesses[self._chosen, : int(first)]
        # Every second round is more patient, for an optimum whose trajectory takes more steps than most.
        rough = partial(Misfit, self._goal, self._simulator, _ROUGH, self._steps * (1 if self._rounds % 2 else 8))
        stages = [*map(rough, self._horizons), rough()]
        samples, promises, steps = self._affordable(stages, samples)
        if focusing and not self.optima:
            self._focus(np.hstack([guesses, samples[:, np.argsort(promises[-1])[:_NEIGHBOURS]]]))
            promises = self._promises(stages, samples)
        count = self._count // 2 if self._horizons else self._count
        if steps < _STEPS_OF_ALL * self._count:
            stages, count = stages[-1:], max(int(steps / _STEPS_OF_ALL), 2)
        points = guesses[:, : len(stages) - 1]
        for stage, promise in zip(stages[:-1], promises, strict=False):
            points = np.hstack(
                [points, self._picked(samples, promise, max(self._count // 2 // len(self._horizons), 1))]
            )
            if points.size and not late():
                points = Marquardt(stage, self._region, points).run(_EARLY, late).points
        points = np.hstack([points, guesses, self._picked(samples, promises[-1], count)])
        if points.size:
            rival = self.optima[0].cost if self.optima else np.inf
            race = Marquardt(stages[-1], self._region, points).run(_RACE, late, rival, _in_time(reserve))
            self._finish(race, stages[-1], focusing)

    def _affordable(self, stages: list[Misfit], samples: Array) -> tuple[Array, Array, float]:
        """The samples that there is time for, their promises, and the steps of single starts that time then allows."""
        if not self._timed:
            return samples, self._promises(stages, samples), np.inf
        start, first = time.perf_counter(), self._promises(stages, samples[:, :_FEWEST_SAMPLES])
        solves = deadline.current().remaining * _FEWEST_SAMPLES / max(time.perf_counter() - start, 1e-9)
        samples = samples[:, : max(int(_FOR_SAMPLES * solves), _FEWEST_SAMPLES)]
        rest = [self._promises(stages, samples[:, _FEWEST_SAMPLES:])] if samples.shape[1] > _FEWEST_SAMPLES else []
        return samples, np.hstack([first, *rest]), solves / self._dynamic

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

    def _finish(self, race: Marquardt, rough: Misfit, focusing: bool) -> None:
        """Keep the ends of a race. Its winner is polished if it is the best so far, and so are those that tie."""
        self.starts, self._ends = self.starts + len(race.costs), np.append(self._ends, race.costs)
        order, found = np.argsort(race.costs), self._fits(race, polished=False)
        ends = [found[k] for k in order if race.costs[k] < np.inf and (race.converged[k] or k == order[0])]
        if ends and (not self.optima or ends[0].cost < self.optima[0].cost - _RACE.tolerance * ends[0].squares):
            self._keep(ends[:1])
            if focusing:
                self._focus_near(ends[0])
            if self._timed:  # polishing may use up the time
                self.checked_cost(ends[0].point)
            self._polish(ends[:1], last_digits=True)
            # Near an exact fit, the error of a rough solve is larger than the cost itself.
            best = self.optima[0]
            error = finite(abs(rough.costs(rough.rows(best.point[self._chosen, None])) - best.cost))[0]
            self._level, ends = best.cost + _ALIKE * best.squares + 3 * error, ends[1:]
        ties, known = list[LocalFit](), [fit for fit in self.optima if fit.polished]
        for fit in ends:
            if fit.cost <= self._level and not any(self._same(fit, other) for other in (*known, *ties)):
                ties.append(fit)
        self._keep(ends)
        self._polish(ties[: self._count // 4])

    def _polish(self, fits: list[LocalFit], last_digits: bool = False) -> list[LocalFit]:
        """Their ends take their places among the optima."""
        if not fits or self._too_late():
            return []
        points = np.column_stack([fit.point[self._chosen] for fit in fits])
        solver = Marquardt(self._fine, self._region, points, np.column_stack([fit.sizes for fit in fits]))
        solver.run(_POLISH, self._too_late)
        if last_digits and not self._too_late():
            solver.change(self._accurate).run(_LAST_DIGITS, self._too_late)
        pairs = [(a, b) for a, b in zip(fits, self._fits(solver, polished=True), strict=True) if b.cost < np.inf]
        self.optima = [fit for fit in self.optima if not any(fit is start for start, _ in pairs)]
        self._keep(found := [end for _, end in pairs])
        return found

    def _fits(self, solver: Marquardt, polished: bool) -> list[LocalFit]:
        fields = self._accurate.placed(solver.points).T, solver.costs.tolist(), solver.sizes.T, solver.squares.tolist()
        return [LocalFit(*entry, polished) for entry in zip(*fields, strict=True)]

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
        for best in self.optima[:1]:
            if best.polished and (not self.history or best.cost < self.history[-1][1]):
                self.history.append((time.perf_counter(), best.cost))

    def _focus(self, points: Array) -> None:
        self._simulator.focus(self._accurate.placed(points))

    def _focus_near(self, fit: LocalFit) -> None:
        offsets = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (len(self._chosen), _NEIGHBOURS))
        points = fit.point[self._chosen, None] + fit.sizes[:, None] * offsets * (np.arange(_NEIGHBOURS) > 0)
        self._focus(np.clip(points, self._region.lower, self._region.upper))


def _in_time(reserve: float) -> Callable[[int], int]:
    """From how many starts took the last step, how many have time for many more. One step drops at most a third."""
    limit = deadline.current()
    last = limit.remaining

    def most(count: int) -> int:
        nonlocal last
        before, last = last, limit.remaining
        if not last < before < np.inf:
            return count
        return max(int(count * (last - reserve) / (before - last) / _STEPS_AHEAD), 2 * count // 3, 1)

    return most


def _when_left(share: float) -> Callable[[], bool]:
    """Whether no more is left than this part of the time that is left now."""
    limit = deadline.current()
    reserve = share * limit.remaining if limit.remaining < np.inf else 0.0
    return lambda: limit.remaining <= reserve
