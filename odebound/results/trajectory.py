"""The result of `simulate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.io import control_plots, fit_plots
from odebound.io.canvas import Caption, Figure, View
from odebound.io.tables import Table
from odebound.results.controlled import course_times, courses
from odebound.results.fitted import fitted_curves
from odebound.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(Result):
    """One solution of an ODE, from `simulate`. It is no bound.

    Attributes:
        names: The states, and then the outputs.
        t: The times.
        states: The values, indexed [time, name]. They are NaN after a solve has stopped.
        point: The values of the ranges as an array, and then a constant for each disturbance.
        fun: The objective, or None if there is none.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> path = ob.simulate(model)
        >>> path.p, round(float(path.values["c"][-1]), 4)
        ({'k': 1.5}, 0.2231)
    """

    _kind = "trajectory"
    names: tuple[str, ...]
    t: Array
    states: Array
    point: Array
    fun: float | None

    @property
    def values(self) -> dict[str, Array]:
        """The columns of `states`, by name."""
        return dict(zip(self.names, self.states.T, strict=True))

    @property
    def p(self) -> dict[str, Any]:
        """The point that was simulated, by name."""
        model = self._workspace.ode
        count = len(model.variables)
        levels = zip((signal.name for signal in model.disturbances), self.point[count:].tolist(), strict=True)
        return model.named(self.point[:count]) | dict(levels)

    def _fields(self) -> dict[str, Any]:
        return {"p": self.p, "t": self.t, "values": self.values} | ({} if self.fun is None else {"fun": self.fun})

    def _table(self) -> Table:
        return Table(("t", *self.names), np.column_stack([self.t, self.states]).tolist())

    def _summary(self) -> Table:
        rows: list[Any] = [(name, x[0], x[-1], np.fmin.reduce(x), np.fmax.reduce(x)) for name, x in self.values.items()]
        rows += [] if self.fun is None else [("objective", None, self.fun, None, None)]
        return Table(("name", f"at t = {self.t[0]:g}", f"at t = {self.t[-1]:g}", "least", "greatest"), rows)

    @property
    def _caption(self) -> Caption:
        stopped = "" if self.status == "complete" else f"; {self.status}"
        return super()._caption._replace(facts=f"one simulation, with no bound{stopped}")

    def _figure(self, view: View) -> Figure:
        workspace = self._workspace
        if workspace.problem.fit is not None:
            return fit_plots.estimates(view, fitted_curves(workspace, view, self.point))
        times = course_times(workspace.ode, view, self.t)
        return control_plots.solution(view, courses(workspace, self.point[:, None], times))
