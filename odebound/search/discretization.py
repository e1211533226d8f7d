"""A local solver for semi-infinite programs: SLSQP on samples, to which the worst cases are added in turn."""

from collections.abc import Callable

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Formulation, Purpose
from odebound.methods.semi_infinite.paving import first_paving
from odebound.methods.semi_infinite.worst_cases import local_maxima
from odebound.search.proposals import typical_sizes
from odebound.solvers.ends import centres, finite
from odebound.solvers.local import Budget, LocalSolver, Scaling

_EXCHANGES = 12  # the worst cases settle within a few, or else the search gives a better start
# Line searches fail where a root vanishes. Evaluations are cheap, so even a search without time may have some.
_SLSQP = Budget(steps=40, tolerance=1e-10, wasted=80, when_late=20)
_GRID, _FINE = 16, 64  # cells for each uncertain variable: few as rows of SLSQP, and more to find peaks
_NEARLY_ACTIVE = 1e-4  # in typical sizes of the decisions; far above SLSQP's error
_HUGE = 1e30  # stands for a value that is not finite


def _guessed_cases(formulation: Formulation) -> Cells:
    """A sample for each requirement that reads an uncertain name with a guess. The other names are at their middles."""
    guesses = {x.node: x.guess for x in formulation.problem.model.variables if x.guess is not None}
    whole = first_paving(formulation, 1)
    points, guessed = centres(whole.ends), np.zeros(len(whole), bool)
    for kind, requirement in enumerate(formulation.requirements):
        for slot, node in enumerate(requirement.uncertain):
            if node in guesses:
                points[slot, kind], guessed[kind] = guesses[node], True
    return whole.at(points)[guessed]


class Discretization:
    """Keeps a pool of samples: a grid, and the worst cases that were guessed or met last. No bound rests on it."""

    def __init__(self, evaluator: Evaluator):
        self._evaluator, self._formulation = evaluator, evaluator.formulation
        dimensions, self._peaks = self._formulation.dimensions, len(self._formulation.decisions) + 2
        grid, self._fine = (first_paving(self._formulation, size * dimensions) for size in (_GRID, _FINE))
        # Worst cases often lie at the ends of a range, so the outer cells are sampled there.
        low, high = self._formulation.cell_boxes[..., grid.kind]
        first, last = grid.ends[0] <= low, grid.ends[1] >= high
        self._grid = grid.at(np.where(first == last, centres(grid.ends), np.where(first, low, high)))
        self._met = grid[np.empty(0, int)]
        self.remember(_guessed_cases(self._formulation))

    def remember(self, samples: Cells) -> None:
        self._met = self._met.with_newest(samples, 8 * self._peaks * (self._formulation.dimensions > 0))
        self.pool = self._met.joined(self._grid)

    def peaks(self, points: Array) -> Cells:
        """Samples near the worst cases at each point."""
        return local_maxima(self._evaluator, points, self._fine.for_each(points.shape[1]), self._peaks)

    def active(self, point: Array) -> Cells:
        """The samples of the pool that are active at a point."""
        pool = self.pool[self._formulation.dimensions[self.pool.kind] > 0]
        distances = self._distances(point, pool)[0]
        best = pool.leading(distances, 2 * self._peaks)
        return pool[best[distances[best] > -_NEARLY_ACTIVE]]

    def _distances(self, point: Array, samples: Cells, cost: float | None = None) -> tuple[Array, float]:
        """How far the point must move to meet each sample, in typical sizes; and what a unit of that may cost."""
        values, gradient = self._evaluator.estimate(point[:, None], samples)
        norms = np.fmax(abs(gradient * typical_sizes(self._formulation, point[:, None])).sum(axis=0), 1e-300)
        is_cost = samples.kind == 0
        level = values[is_cost].max(initial=-np.inf) if cost is None else cost
        excess = values - np.where(is_cost, level, self._formulation.ceilings[samples.kind])
        return np.fmax(excess / norms, -np.inf), float(norms[is_cost].max(initial=0.0))

    def descend(self, point: Array, to_beat: float, accuracy: Callable[[float], float]) -> Array | None:
        """A local minimiser, feasible to within a loss of `accuracy(cost)`; none if it cannot beat the given cost."""
        for _ in range(_EXCHANGES):
            point, cost, gave_up = self._solved_on_pool(point)
            if not cost < to_beat:
                return None
            if gave_up or not self._formulation.dimensions.any():
                break
            peaks = self.peaks(point[:, None])
            distances, price = self._distances(point, peaks, cost)
            self.remember(peaks[distances > 0])
            if not distances.max(initial=0.0) * price > accuracy(cost):
                break
        return point

    def _solved_on_pool(self, start: Array) -> tuple[Array, float, bool]:
        """A local minimiser on the samples, its cost, and whether the solver gave up. Rows are scaled at the start."""
        formulation = self._formulation
        samples = self.pool[~formulation.are(Purpose.OTHER_SIDE)[self.pool.kind]]
        is_cost, equal = samples.kind == 0, formulation.are(Purpose.EQUALITY, Purpose.EQUATION)[samples.kind]
        scaling = Scaling(
            formulation.box[0], formulation.box[1], start, typical_sizes(formulation, start[:, None])[:, 0]
        )

        def estimated(point: Array) -> tuple[Array, Array]:
            values, gradient = self._evaluator.estimate(point[:, None], samples)
            return finite(values, _HUGE), finite(gradient.T * scaling.sizes)

        values, gradient = estimated(scaling.point(scaling.start))
        usable = values < _HUGE
        norms = samples.of_group(samples.greatest(np.where(usable, abs(gradient).sum(axis=1) + 1e-3 * abs(values), 0)))
        norms = np.where(norms > 0, norms, 1.0)
        levels = np.where(equal, 0.0, formulation.ceilings[samples.kind])
        levels[is_cost] = np.where(usable, values, 0.0)[is_cost].max()

        def rows(scaled: Array) -> tuple[Array, Array]:
            values, gradient = estimated(scaling.point(scaled))
            return np.minimum((values - levels) / norms, _HUGE), gradient / norms[:, None]

        solver = LocalSolver(rows, scaling, _SLSQP)
        point = solver.minimax(is_cost, equal, ~equal & ~is_cost, epigraph=bool(is_cost.sum() > 1))
        return point, float(estimated(point)[0][is_cost].max()), solver.gave_up
