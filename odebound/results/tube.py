"""The result of `bound` for an ODE."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odebound.engines.interface import Array
from odebound.io.tables import Above, Below, Table
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.methods.ode.simulation import spread_points
from odebound.models.quantities import as_times
from odebound.results.enclosure import table_of_ends
from odebound.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_TIMES, _SHOWN_STATES = 11, 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tube(Result):
    """Bounds of every trajectory at the times `t`, indexed [time, state]. Call it for any other time."""

    names: tuple[str, ...]
    t: Array
    lower: Array
    upper: Array
    _at: Callable[[Array], tuple[Array, Array]]

    def __call__(self, t: Any) -> tuple[Array, Array]:
        """The lower and the upper bounds at one time, [state], or at many, [time, state]."""
        times = as_times(t, self._workspace.ode.span[0], self.t[-1])
        increasing, places = np.unique(times, return_inverse=True)
        lower, upper = self._at(increasing)
        return lower[places], upper[places]

    def _fields(self) -> dict[str, Any]:
        return {"t": self.t} | {
            side: dict(zip(self.names, getattr(self, side).T, strict=True)) for side in ("lower", "upper")
        }

    def _rows(self, chosen: Array) -> Table:
        header = ["t", *(f"{name}.{side}" for name in self.names for side in ("lower", "upper"))]
        pairs = (zip(self.lower[row], self.upper[row], strict=True) for row in chosen)
        cells = [[end for low, high in row for end in (Below(low), Above(high))] for row in pairs]
        return Table(header, [[float(t), *row] for t, row in zip(self.t[chosen], cells, strict=True)])

    def _table(self) -> Table:
        return self._rows(np.arange(len(self.t)))

    def _summary(self) -> Table:
        if len(self.names) > _SHOWN_STATES:
            return table_of_ends(self.names, self.lower[-1], self.upper[-1], f"at t = {self.t[-1]:g}")
        return self._rows(np.unique(np.linspace(0, len(self.t) - 1, _SHOWN_TIMES).round().astype(int)))

    def _figure(self) -> "Figure":
        from odebound.io import plots

        simulator = self._workspace.simulator
        samples = simulator(spread_points(*simulator.box, 16), self.t, PLOTTING_TOLERANCE).states
        return plots.tube(self._caption, self.names, self.t, self.lower, self.upper, samples)
