"""The result of `minimize`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.io import control_plots, fit_plots, plots
from odebound.io.canvas import Caption, Figure, Log, States, View
from odebound.io.petab.writing import write_parameters
from odebound.io.tables import Above, Below, Table
from odebound.models.ode import ODE
from odebound.results.controlled import best_courses, control_steps
from odebound.results.fitted import fitted_curves, values_over_time
from odebound.results.result import Path, Result
from odebound.search.progress import Progress


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Result):
    """The best point that `minimize` found, with a bound that no point can beat.

    Attributes:
        p: The best point by name, with a list for each control; or None if no feasible point was found.
        fun: Its objective.
        bound: No feasible point has a better objective.
        gap: The distance between `fun` and `bound`.
        nodes: How many boxes were searched.
        history: Records of `seconds`, `nodes`, `open`, `bound` and `fun` as the search went.
        optima: The `p` and `fun` of each global optimum, if a fit is proved to have several separate ones. That it is
            empty does not say that the optimum is unique.

    Example:
        >>> best = ob.minimize(ob.Function(lambda p: (p["a"] - 1) ** 2 + 2, {"a": (-3, 3)}))
        >>> round(best.p["a"], 2), round(best.fun, 2), best.bound <= 2
        (1.0, 2.0, True)
    """

    _kind = "optimum"
    p: dict[str, Any] | None
    fun: float
    bound: float
    gap: float
    nodes: int
    history: tuple[Progress, ...]
    optima: tuple[dict[str, Any], ...] = ()

    @cached_property
    def residuals(self) -> dict[str, dict[str, Array]] | None:
        """For a fit, by measured name: the arrays `t`, `data`, `model` and `residual`, which is data - model."""
        fit = self._workspace.problem.fit
        if fit is None or self.p is None:
            return None
        times, rows = np.unique(fit.times, return_inverse=True)
        point = self._workspace.ode.points(self.p)
        model = values_over_time(self._workspace, point, times, fit.outputs)[fit.columns, rows]
        arrays = {"t": fit.times, "data": fit.values, "model": model, "residual": fit.values - model}
        names = np.array(fit.names)[fit.columns]
        return {name: {key: array[names == name] for key, array in arrays.items()} for name in fit.names}

    def _fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("p", "fun", "bound", "gap", "nodes")}
        return (
            fields
            if self._workspace.problem.fit is None
            else fields | {"residuals": self.residuals, "optima": self.optima}
        )

    def _table(self) -> Table:
        rows = point_rows(self.p)
        bound = (Above if self._workspace.problem.maximize else Below)(self.bound)
        rows += [("fun", self.fun), ("bound", bound), ("gap", Above(self.gap)), ("nodes", self.nodes)]
        for name, found in (self.residuals or {}).items():
            if count := len(found["t"]):
                rows.append(
                    (f"rms residual of {name}, {count} values", float(np.sqrt(np.mean(found["residual"] ** 2))))
                )
        return Table(("name", "value"), rows)

    def to_petab(self, path: Path) -> None:
        """Write the parameter table of a PEtab problem, with the fit as its nominal values.

        Args:
            path: The file. It may not be one that the problem was read from.
        """
        self._check_output(path)
        write_parameters(self._workspace.problem.parameter_table, self.p, path)

    def plot(
        self, path: Path | None = None, *, gap: bool = False, states: States = None, log: Log = None, ax: Any = None
    ) -> Figure:
        """Draw a fit against its data, or else an ODE's best controls and trajectories and how the gap closed.

        For a problem without time, or without a point, only the gap is drawn.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            gap: Draw only how the gap closed.
            states: One name or several, of states, outputs, controls or data, to draw only those.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into, or a single one for all curves over time.

        Returns:
            The matplotlib figure.
        """
        return self._plot(path, states, log, ax, gap=gap)

    def _figure(self, view: View, gap: bool = False) -> Figure:
        workspace, model = self._workspace, self._workspace.problem.model
        history = drawn_history(self.history or [Progress(self.seconds, self.nodes, 1, self.bound, self.fun)])
        if gap or not isinstance(model, ODE) or self.p is None:
            return plots.gap(view, history)
        point = model.points(self.p)
        if workspace.problem.fit is not None:
            return fit_plots.estimates(view, fitted_curves(workspace, view, point))
        steps, courses = control_steps(model, self.p), best_courses(workspace, view, point)
        return control_plots.solution(view, [*steps, *courses], history)

    @property
    def _caption(self) -> Caption:
        unproved = "; the best point is not proved to be optimal" * (self.status == "limit" and bool(self.p))
        return super()._caption._replace(facts=self._facts + unproved)


def point_rows(point: dict[str, Any] | None) -> list[tuple[str, Any]]:
    rows: list[tuple[str, Any]] = []
    for name, value in (point or {}).items():
        rows += [(f"{name}[{k}]", x) for k, x in enumerate(value)] if isinstance(value, list) else [(name, value)]
    return rows


def drawn_history(history: Sequence[Progress], quantity: str = "objective") -> plots.History:
    nodes, bound, best = (np.array([getattr(x, name) for x in history]) for name in ("nodes", "bound", "fun"))
    return plots.History(nodes, bound, best, quantity)
