"""Local solves of a problem on an ODE, at the times and in the scenarios that its goal has picked."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares, minimize

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.models.equalities import Side
from odebound.simulation.sensitivities import Sensitivities

FEASIBILITY = 1e-8  # a constraint may fail by this part of its scale
_FAILED = 1e10
_ITERATIONS, _MOST_WASTED = 60, 25


class Descent:
    """Works on the unit box of the chosen variables. `scales` holds a typical size for each constraint."""

    def __init__(self, goal: Goal, sensitivities: Sensitivities, scales: Array):
        self._goal, self._sensitivities, self._scales = goal, sensitivities, scales
        self._lower, self._upper = (end[goal.chosen, 0] for end in goal.problem.model.box)

    def __call__(self, start: Array, spare: float) -> Array:
        """Inequalities are kept with `spare` of their scale to spare."""
        goal, width = self._goal, self._upper - self._lower

        def placed(unit: Array) -> Array:
            point = start.copy()
            point[goal.chosen] = np.clip(self._lower + width * unit, self._lower, self._upper)
            return point

        @lru_cache(maxsize=1)
        def solved(key: bytes) -> tuple[Array, Array]:
            return self._sensitivities(goal.in_scenarios(placed(np.frombuffer(key))[:, None]), goal.times)

        def outputs(unit: Array) -> tuple[Array, Array]:
            return solved(unit[: len(width)].tobytes())

        unit = np.clip((start[goal.chosen] - self._lower) / width, 0.0, 1.0)
        if not goal.chosen or not all(np.isfinite(part).all() for part in outputs(unit)):
            return start
        plain_fit = goal.fit is not None and not goal.has_terminal and not goal.constraints
        with np.errstate(all="ignore"):
            found = self._fitted(outputs, unit) if plain_fit else self._minimised(outputs, unit, spare)
        return placed(found) if np.isfinite(found).all() else start

    def _fitted(self, outputs: Callable[[Array], tuple[Array, Array]], unit: Array) -> Array:
        fit, places = self._goal.fit, self._goal.measurement_places
        assert fit is not None
        roots = np.sqrt(fit.weights)
        roots /= np.linalg.norm(roots * (outputs(unit)[0][places][:, 0] - fit.values)) or 1.0
        iterates = [unit]

        def residuals(x: Array) -> Array:
            if deadline.due() and len(iterates) > 1:
                raise StopIteration
            return np.asarray(np.nan_to_num(roots * (outputs(x)[0][places][:, 0] - fit.values), nan=_FAILED))

        def jacobian(x: Array) -> Array:
            iterates.append(x.copy())
            return np.asarray(np.nan_to_num(roots[:, None] * outputs(x)[1][places][..., 0], posinf=0.0, neginf=0.0))

        with suppress(StopIteration):
            options = {"bounds": (0, 1), "x_scale": "jac", "gtol": 1e-14, "max_nfev": _ITERATIONS}
            iterates.append(least_squares(residuals, unit, jacobian, **options).x)
        return iterates[-1]

    def _costs(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """[scenario] and [scenario, variable]"""
        goal = self._goal
        gradients = slopes[-1, -1] * goal.has_terminal
        if goal.fit is not None:
            weighted = goal.fit.weights[:, None] * (values[goal.measurement_places] - goal.fit.values[:, None])
            gradients = gradients + 2 * np.einsum("ks,kvs->vs", weighted, slopes[goal.measurement_places])
        return goal.costs(values), gradients.T

    def _minimised(self, outputs: Callable[[Array], tuple[Array, Array]], unit: Array, spare: float) -> Array:
        """SLSQP on the greatest cost of the scenarios, which is one more variable."""
        goal, size = self._goal, len(unit)
        costs, gradients = self._costs(*outputs(unit))
        offset, scale = costs.max(), abs(gradients).max() or 1.0
        places, which = goal.constraint_places, np.repeat(goal.constraint_of_row, len(costs))
        sides = np.repeat(goal.side_of_row, len(costs))
        equality, first = sides != Side.INEQUALITY, sides == Side.EQUALITY

        def rows(x: Array) -> tuple[Array, Array]:
            return rows_at(x.tobytes())

        @lru_cache(maxsize=1)
        def rows_at(key: bytes) -> tuple[Array, Array]:
            values, slopes = outputs(x := np.frombuffer(key))
            costs, gradients = self._costs(values, slopes)
            room = -values[places].ravel() / self._scales[which] - spare * ~equality
            tilt = -np.moveaxis(slopes[places], 1, 2).reshape(-1, size) / self._scales[which, None]
            matrix = np.block([[-gradients / scale, np.ones((len(costs), 1))], [tilt, np.zeros((len(tilt), 1))]])
            return np.nan_to_num(np.append(x[-1] - (costs - offset) / scale, room), nan=-_FAILED), np.nan_to_num(matrix)

        start = np.append(unit, 0.0)
        room, matrix = rows(start)
        settled = ~matrix.any(axis=1) & (room > -2 * spare)  # as a limit that an initial value sits on
        kinds = {"eq": np.append([False] * len(costs), first), "ineq": np.append([True] * len(costs), ~equality)}
        constraints = [
            {"type": kind, "fun": lambda x, k=chosen: rows(x)[0][k], "jac": lambda x, k=chosen: rows(x)[1][k]}
            for kind, mask in kinds.items()
            if (chosen := mask & ~settled).any()
        ]
        bounds, options = [(0, 1)] * size + [(None, None)], {"maxiter": _ITERATIONS, "ftol": 1e-11}
        last = np.eye(size + 1)[-1]
        iterates = [start]

        def note(x: Array) -> None:
            """Where it finds no feasible point, SLSQP spends all its iterations on line searches that fail."""
            iterates.append(x.copy())
            if rows_at.cache_info().misses > len(iterates) + _MOST_WASTED or deadline.due():
                raise StopIteration

        with suppress(StopIteration):
            found = minimize(
                lambda x: (x[-1], last),
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options=options,
                callback=note,
            )
            iterates.append(found.x)
        point: Array = iterates[-1][:-1]
        return point
