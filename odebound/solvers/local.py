"""SciPy's local solvers, on scaled variables and within a budget. They only propose points: nothing is proved.

The functions to minimise take the scaled variables, and return values and their derivatives with respect to those.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from odebound import deadline
from odebound.engines.interface import Array

Function = Callable[[Array], tuple[Any, Array]]


class Budget(NamedTuple):
    steps: int
    tolerance: float
    wasted: float = np.inf  # evaluations beyond one for each step, which line searches spend when they fail
    when_late: int = 1  # evaluations that are allowed even after the deadline is due


class Scaling:
    """Variables in units of `sizes` from the start; by default, those of the unit box."""

    def __init__(self, lower: Array, upper: Array, start: Array, sizes: Array | None = None):
        origin, sizes = (lower, upper - lower) if sizes is None else (start, sizes)
        self._box, self._origin, self.sizes = (lower, upper), origin, np.where(sizes > 0, sizes, 1.0)
        self.bounds = (np.array(self._box) - origin) / self.sizes
        self.start = np.clip((start - origin) / self.sizes, *self.bounds)

    def point(self, scaled: Array) -> Array:
        point: Array = np.clip(self._origin + self.sizes * scaled, *self._box)
        return point


def cached(function: Function) -> Function:
    """With its last evaluation kept, since solvers ask for values and derivatives separately."""
    at = lru_cache(maxsize=1)(lambda key: function(np.frombuffer(key)))
    return lambda x: at(x.tobytes())


@cache
def load_scipy() -> tuple[Any, Any]:
    """SciPy's module, which is slow to import. It loads a BLAS of its own, which no earlier limit on threads covers."""
    import scipy.optimize

    return scipy.optimize, ThreadpoolController()


class LocalSolver:
    """One solve, by either of two methods. Each returns the last iterate as a point; `gave_up` if it was cut short."""

    def __init__(self, function: Function, scaling: Scaling, budget: Budget):
        self._function, self._scaling, self._budget = function, scaling, budget
        self._iterate, self._steps, self._evaluations, self.gave_up = scaling.start, 0, 0, False

    def _evaluated(self, x: Array) -> tuple[Any, Array]:
        late = self._evaluations >= self._budget.when_late and deadline.due()
        if late or self._evaluations - self._steps > self._budget.wasted:
            self.gave_up = True
            raise StopIteration
        self._evaluations += 1
        return self._function(x)

    def _accept(self, x: Array) -> None:
        self._steps += 1
        if np.isfinite(x).all():
            self._iterate = x[: len(self._iterate)].copy()

    def _run(self, name: str, *arguments: Any, **options: Any) -> Array:
        module, threads = load_scipy()
        # The matrices are tiny, so BLAS threads would only compete with ours.
        with threads.limit(limits=1), warnings.catch_warnings(), np.errstate(all="ignore"), suppress(StopIteration):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            if np.less(*self._scaling.bounds).any():
                self._accept(getattr(module, name)(*arguments, **options).x)
        return self._scaling.point(self._iterate)

    def quasi_newton(self) -> Array:
        """L-BFGS-B on a cost and its gradient."""
        options = {"maxfun": self._budget.steps, "ftol": self._budget.tolerance, "gtol": 100 * self._budget.tolerance}
        given = {"jac": True, "bounds": self._scaling.bounds.T, "callback": self._accept, "options": options}
        return self._run("minimize", self._evaluated, self._iterate, method="L-BFGS-B", **given)

    def minimax(self, costs: Array, equalities: Array, inequalities: Array, epigraph: bool) -> Array:
        """SLSQP. Of the rows that the masks mark, minimise the greatest cost, with the others at zero or at most zero.

        With `epigraph`, one more variable lies above all costs and is minimised. Without, there must be just one cost.
        """
        start, bounds = np.append(self._iterate, [0.0] * epigraph), [*self._scaling.bounds.T]
        if equalities.sum() > len(start):  # which SLSQP cannot take
            return self._scaling.point(self._iterate)

        @cached
        def rows(x: Array) -> tuple[Array, Array]:
            if not epigraph:
                return self._evaluated(x)
            values, jacobian = self._evaluated(x[:-1])
            return values - costs * x[-1], np.column_stack([jacobian, -1.0 * costs])

        def cost(x: Array) -> tuple[float, Array]:
            return (x[-1], np.eye(len(x))[-1]) if epigraph else (rows(x)[0][costs][0], rows(x)[1][costs][0])

        constraints = [
            {"type": kind, "fun": lambda x, k=mask: -rows(x)[0][k], "jac": lambda x, k=mask: -rows(x)[1][k]}
            for kind, mask in (("eq", equalities), ("ineq", inequalities | (costs & epigraph)))
            if mask.any()
        ]
        options = {"maxiter": self._budget.steps, "ftol": self._budget.tolerance}
        given = {"bounds": bounds + [(None, None)] * epigraph, "constraints": constraints, "callback": self._accept}
        return self._run("minimize", cost, start, jac=True, method="SLSQP", options=options, **given)
