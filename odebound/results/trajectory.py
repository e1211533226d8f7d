"""The result of `simulate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.io import fit_plots, tube_plots
from odebound.io.plots import Figure
from odebound.io.tables import Table
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.results.fitted import fitted_curves
from odebound.results.reported import drawing_times, simulated
from odebound.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(Result):
    """One solution, at the point `p`, with no bound. `states` is [time, name], and `values` has its columns by name.

    The `names` are the states, and then the outputs. `fun` is the objective, or None if there is none.
    """

    _kind = "trajectory"
    names: tuple[str, ...]
    t: Array
    states: Array
    point: Array  # the variables, and then a constant for each disturbance
    fun: float | None

    @property
    def values(self) -> dict[str, Array]:
        return dict(zip(self.names, self.states.T, strict=True))

    @property
    def p(self) -> dict[str, Any]:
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
    def _caption(self) -> str:
        return f"{self.title}{self.title and ': '}one simulation, with no bound"

    def _figure(self) -> Figure:
        workspace, model = self._workspace, self._workspace.ode
        with deadline.interruptible():
            if workspace.problem.fit is not None:
                return fit_plots.estimates(self._caption, fitted_curves(workspace, self.point))
            t = drawing_times(model, list(model.outputs.values()), self.t)
            curves = simulated(workspace.simulator, self.point[:, None], t, PLOTTING_TOLERANCE)[..., 0]
        limits = [tube_plots.Limit(*entry) for entry in workspace.problem.state_limits()]
        return tube_plots.trajectory(self._caption, self.names, t, curves, limits)
