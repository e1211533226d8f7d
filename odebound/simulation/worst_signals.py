"""The disturbances under which constraints come closest to failing."""

from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.models.constraints import Constraint, in_force
from odebound.simulation.ascent import Ascent
from odebound.simulation.margins import dense_times, residuals
from odebound.simulation.signals import TOLERANCE, Staged, resolving
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite, spread_points

_WORK, _CLIMBING = 3e10, 6e9  # operations: in all, and on nonlinear effects if a few rounds cost less
_FEW_STAGES, _STAGES = 4, 32
_CONSTANTS, _SAMPLES, _BASES = 16, 64, 4  # constant disturbances; points before a search; points that it leaps from
_LEAPING, _CLIMBERS = 16, 2  # the times of each constraint that are worked on
_CLEAR = 1e-6  # of a residual's size: a lesser violation may be the error of the simulation
_NEAR, _FINER = 0.05, 4  # after a miss by this part of a residual's spread, the stages are multiplied by this
_ROUNDS = 4  # that a search can afford, at least
_FEW_STEPS = 1000  # where trajectories take no more, one that takes far more is not waited for


class WorstSignals:
    """Of the signals that make a constraint fail, the simplest is taken. The same point always gets the same one."""

    def __init__(self, simulator: Simulator, constraints: list[Constraint]):
        self._plain, self._constraints = simulator, constraints
        self._nodes, self._dense = [entry.residual for entry in constraints], dense_times(simulator, constraints)
        lower, upper = (end[len(simulator.model.variables) :] for end in simulator.box)
        self._constants = spread_points(lower, upper, min(2 ** (len(lower) + 1), _CONSTANTS))
        self._found: Array | None = None

    @cached_property
    def staged(self) -> Staged:
        return resolving(self._plain, self._nodes, self._dense, _STAGES, _WORK, _FEW_STAGES)

    @cached_property
    def times(self) -> Array:
        """Stages resolve an oscillation, and so do these."""
        even = np.linspace(*self._plain.model.span, 2 * self.staged.stages + 1)
        times = np.union1d(self._dense, np.union1d(even, np.nextafter(even[2::2], -np.inf)))
        return np.asarray(times[in_force(self._constraints, times).any(axis=0)])

    @property
    def searched(self) -> bool:
        return self._found is not None

    @np.errstate(all="ignore")
    def worst(self) -> Array:
        """Points of the staged model, the worst in the whole box that are found for each constraint."""
        if self._found is None:
            found, nearest = self._search(min(_FEW_STAGES, self.staged.stages))
            if self.staged.stages > _FEW_STAGES and nearest < np.inf:
                fine, nearest = self._search(self.staged.stages)
                found = np.hstack([found, fine])
            # A switch of the signal that falls inside a stage may be all that is missing.
            staged, wanted = self.staged, _FINER * self.staged.stages if -_NEAR < nearest < np.inf else 0
            if (finer := staged.refined(wanted, self._nodes, self.times, _CLIMBING)) is not staged:
                self.staged = finer
                del self.times
                found = np.hstack([finer.held(found, staged.stages), self._search(finer.stages)[0]])
            self._found = found
        return self._found

    def _search(self, stages: int) -> tuple[Array, float]:
        """Also how near a constraint comes to failing, as a part of its spread: infinite if one does fail."""
        staged, count = self.staged, len(self._constraints)
        # The wide coordinates, of which those within one of the coarser stages move as one.
        places, ratio = staged.wide - staged.variables, staged.stages // stages
        _, kept, spread = np.unique(np.where(places < 0, places, places // ratio), True, True)

        def measure(units: Array) -> Array:
            points = staged.points(units[spread])
            found = residuals(staged.simulator, self._constraints, points, self.times, TOLERANCE, hurried=False)
            return found.reshape(-1, units.shape[1])

        def foremost(values: Array, most: int) -> Array:
            times = np.argsort(-values.reshape(count, -1), axis=1, kind="stable")[:, :most]
            return np.asarray((times + len(self.times) * np.arange(count)[:, None]).T.ravel())

        def failing() -> bool:
            return bool(np.any(ascent.best > _CLEAR * abs(finite(ascent.best)).reshape(count, -1).max(1).repeat(rows)))

        each, rows = staged.work(self._nodes, self.times), len(self.times)
        work = np.clip(_ROUNDS * _CLIMBERS * len(kept) * each, _CLIMBING, _WORK) / (1 if ratio == 1 else _ROUNDS**2)
        samples = int(np.clip(work / each / _ROUNDS, 2, _SAMPLES))
        first = staged.units(staged.held(spread_points(*self._plain.box, samples)))[kept]
        ascent = Ascent(measure, staged.straight(self._nodes)[kept] & (ratio == 1), first, work, each)
        for base in first.T[: _BASES if self._plain.model.wide else 1]:
            if not failing() and ascent.left > work / each / 2:
                ascent.leap(np.where(places[kept] < 0, base, 0.5), lambda values: foremost(values, _LEAPING))
        ascent.climb(lambda values: foremost(values, _CLIMBERS), failing)
        worst = foremost(ascent.best, 1)
        nearest = np.inf if failing() else np.max(ascent.best[worst] / np.maximum(ascent.spread[worst], 1e-100))
        return staged.points(ascent.points[:, np.unique(ascent.owners[worst])][spread]), float(nearest)

    def _greatest(self, points: Array, staged: bool, times: Array | None = None) -> tuple[Array, Array]:
        """The greatest residual at each point, and whether a constraint clearly fails there."""
        hurried = self._plain.steps(TOLERANCE) < _FEW_STEPS
        simulator, own = (self.staged.simulator, self.times) if staged else (self._plain, self._dense)
        values = residuals(simulator, self._constraints, points, own if times is None else times, TOLERANCE, hurried)
        greatest = np.fmax.reduce(values, axis=1)
        return np.fmax.reduce(greatest), (greatest > _CLEAR * abs(finite(values)).max(axis=1)).any(axis=0)

    def _under(self, signals: Array, points: Array, staged: bool, times: Array | None = None) -> tuple[Array, Array]:
        """The same, as [point, signal]."""
        whole = np.vstack([np.repeat(points, signals.shape[1], axis=1), np.tile(signals, points.shape[1])])
        greatest, failing = (x.reshape(points.shape[1], -1) for x in self._greatest(whole, staged, times))
        return greatest, failing

    def fails_under_constants(self, points: Array) -> Array:
        return np.asarray(self._under(self._constants, points, False)[1].any(axis=1))

    def margins(self, points: Array, times: Array) -> Array:
        """Estimates at points of the model's own variables, under the signals that are known so far."""
        greatest = self._under(self._constants, points, False, times)[0]
        if self._found is not None:
            signals, times = self._found[len(points) :], np.union1d(times, self.times)
            greatest = np.hstack([greatest, self._under(signals, points, True, times)[0]])
        return np.asarray(-np.fmax.reduce(greatest, axis=1))

    def completed(self, points: Array) -> Array:
        """Such points, with the stages of the disturbances below them."""
        greatest, failing = self._under(self._constants, points, False)
        simple = np.asarray(failing.any(axis=1))
        found = None if simple.all() else self.worst()[len(points) :]
        signals = np.repeat(self._constants, self.staged.stages, axis=0)
        if found is not None:
            signals, others = np.hstack([signals, found]), self._under(found, points, True)[0]
            greatest = np.hstack([greatest, np.where(simple[:, None], -np.inf, others)])
        return np.vstack([points, signals[:, np.where(np.isnan(greatest), -np.inf, greatest).argmax(axis=1)]])

    def named(self, whole: Array) -> dict[str, object]:
        """A completed point by name, with no more stages than its signals need."""
        values, names = self.staged.model.named(whole), [signal.name for signal in self._plain.model.disturbances]
        signals = np.array([values[name] for name in names])
        while signals.shape[1] > _FEW_STAGES and np.array_equal(signals[:, ::2], signals[:, 1::2]):
            signals = signals[:, ::2]
        return values | dict(zip(names, signals.tolist(), strict=True))
