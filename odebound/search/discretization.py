"""A local solver for semi-infinite programs: SLSQP on samples, to which the worst cases are added in turn."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Purpose
from odebound.methods.semi_infinite.paving import first_paving
from odebound.methods.semi_infinite.worst_cases import local_maxima
from odebound.search.proposals import typical_sizes
from odebound.solvers.ends import centres, finite

_EXCHANGES, _ITERATIONS = 12, 40
_EVALUATIONS = 3 * _ITERATIONS  # more mean that line searches fail, as they do where a root vanishes
_EVALUATIONS_IF_LATE = 20
_GRID, _FINE = 16, 64  # cells for each uncertain name
_NEARLY_ACTIVE = 1e-4  # in typical sizes of the decisions
_HUGE = 1e30  # stands for a value that is not finite


class Discretization:
    """Keeps a pool of samples: a grid, and the worst cases that were met last. Losing it costs only time."""

    def __init__(self, evaluator: Evaluator):
        self._evaluator, self._formulation = evaluator, evaluator.formulation
        dimensions, self._peaks = self._formulation.dimensions, len(self._formulation.decisions) + 2
        grid, self._fine = (first_paving(self._formulation, size * dimensions) for size in (_GRID, _FINE))
        # Worst cases often lie at the ends of a range, so the outer cells are sampled there.
        low, high = self._formulation.cell_boxes[..., grid.kind]
        first, last = grid.ends[0] <= low, grid.ends[1] >= high
        self._grid = grid.at(np.where(first == last, centres(grid.ends), np.where(first, low, high)))
        self._met, self.pool = grid[np.empty(0, int)], self._grid

    def remember(self, samples: Cells) -> None:
        self._met = self._met.with_newest(samples, 8 * self._peaks * (self._formulation.dimensions > 0))
        self.pool = self._met.joined(self._grid)

    def peaks(self, points: Array) -> Cells:
        """Samples near the worst cases at each point."""
        return local_maxima(self._evaluator, points, self._fine.for_each(points.shape[1]), self._peaks)

    def active(self, point: Array) -> Cells:
        """The samples of the pool that hold a point in place."""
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
            point, cost = (problem := _Finite(self._evaluator, self.pool, point)).solved()
            if not cost < to_beat:
                return None
            if problem.given_up or not self._formulation.dimensions.any():
                break
            peaks = self.peaks(point[:, None])
            distances, price = self._distances(point, peaks, cost)
            self.remember(peaks[distances > 0])
            if not distances.max(initial=0.0) * price > accuracy(cost):
                break
        return point


class _Finite:
    """The problem on finitely many samples, scaled at its start. A worst-case cost has a variable of its own."""

    def __init__(self, evaluator: Evaluator, samples: Cells, start: Array):
        formulation = evaluator.formulation
        self._evaluator, self._samples = evaluator, samples[~formulation.are(Purpose.OTHER_SIDE)[samples.kind]]
        self._start, self._box, kinds = start, formulation.box, self._samples.kind
        sizes = typical_sizes(formulation, start[:, None])[:, 0]
        self._sizes, self._is_cost = np.where(sizes > 0, sizes, 1.0), kinds == 0
        self._equal = formulation.are(Purpose.EQUALITY, Purpose.EQUATION)[kinds]
        self._lifted = int(self._is_cost.sum() > 1)
        values, gradient = self._raw(np.zeros(len(start)))
        usable = values < _HUGE
        norms = self._samples.greatest(np.where(usable, abs(gradient).sum(axis=1) + 1e-3 * abs(values), 0.0))[kinds, 0]
        self._norms = np.where(norms > 0, norms, 1.0)
        self._levels = np.where(self._equal, 0.0, formulation.ceilings[kinds])
        self._levels[self._is_cost] = np.where(usable, values, 0.0)[self._is_cost].max()
        self._last: tuple[bytes, Array, Array] = b"?", values, gradient
        self._evaluations, self.given_up = 0, False

    def _point(self, u: Array) -> Array:
        point: Array = np.clip(self._start + self._sizes * u[: len(self._start)], *self._box)
        return point

    def _raw(self, u: Array) -> tuple[Array, Array]:
        values, gradient = self._evaluator.estimate(self._point(u)[:, None], self._samples)
        gradient = gradient.T * self._sizes
        return np.where(abs(values) < np.inf, values, _HUGE), finite(gradient)

    def _scaled(self, u: Array) -> tuple[bytes, Array, Array]:
        if self._last[0] != u.tobytes():
            self._evaluations += 1
            values, gradient = self._raw(u)
            values, gradient = np.minimum((values - self._levels) / self._norms, _HUGE), gradient / self._norms[:, None]
            if self._lifted:
                values, gradient = values - self._is_cost * u[-1], np.column_stack([gradient, -1.0 * self._is_cost])
            self._last = u.tobytes(), values, gradient
        return self._last

    def _constraint(self, kind: str, rows: Array) -> dict[str, Any]:
        return {"type": kind, "fun": lambda u: -self._scaled(u)[1][rows], "jac": lambda u: -self._scaled(u)[2][rows]}

    def _cost(self, u: Array) -> tuple[float, Array]:
        if self._lifted:
            return u[-1], np.eye(len(u))[-1]
        _, values, gradient = self._scaled(u)
        return values[0], gradient[0].copy()

    def solved(self) -> tuple[Array, float]:
        u = np.zeros(len(self._start) + self._lifted)

        def watch(iterate: Array) -> None:
            u[:] = finite(iterate)
            self.given_up = self._evaluations > (_EVALUATIONS_IF_LATE if deadline.due() else _EVALUATIONS)
            if self.given_up:
                raise StopIteration

        rows = {"eq": self._equal, "ineq": ~self._equal & (~self._is_cost | bool(self._lifted))}
        bounds = [*((self._box - self._start) / self._sizes).T, *[(None, None)] * self._lifted]
        # More equalities than variables are beyond SLSQP.
        if (self._box[0] < self._box[1]).any() and self._equal.sum() <= len(u):
            # Only newer versions of SciPy catch the callback's signal themselves.
            with warnings.catch_warnings(), suppress(StopIteration):
                warnings.simplefilter("ignore")  # SciPy warns whenever it clips a step to the bounds
                constraints = [self._constraint(kind, chosen) for kind, chosen in rows.items() if chosen.any()]
                options = {"maxiter": _ITERATIONS, "ftol": 1e-10}
                given = {"bounds": bounds, "constraints": constraints, "options": options, "callback": watch}
                u[:] = finite(minimize(self._cost, u.copy(), jac=True, method="SLSQP", **given).x)
        return self._point(u), float(self._raw(u)[0][self._is_cost].max())
