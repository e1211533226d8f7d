"""The result of `confidence-set`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io import fit_plots
from odebound.io.canvas import Figure, Log, States, View
from odebound.io.tables import Above, Below, Table
from odebound.methods.predictions import predicted
from odebound.results.fitted import drawable, fitted_curves
from odebound.results.paving import PavedSet
from odebound.results.result import Path
from odebound.search.confidence.wording import pieces

_ENDS = {(): "", ("lower",): "from below", ("upper",): "from above", ("lower", "upper"): "on both sides"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConfidenceRegion(PavedSet):
    """A paving of the confidence set. The optimum lies between `bound` and `fun`, which is the cost of the point `p`.

    `undetermined` gives, by name, the ends of its range that the set is proved to reach. At the times `t`, every
    prediction from the set lies in `band`.
    """

    _kind = "confidence"
    level: float
    p: dict[str, Any] | None
    fun: float
    bound: float
    nodes: int
    undetermined: dict[str, list[str]]
    t: Array
    band_ends: Array  # [time, column, (low, high)]

    @cached_property
    def intervals(self) -> dict[str, Array]:
        """By name, disjoint intervals [interval, (low, high)] that hold all of its values in the set."""
        boxes = np.concatenate([self.inner, self.boundary])
        return {name: pieces(boxes[:, k]) for k, name in enumerate(self.names)}

    @cached_property
    def band(self) -> dict[str, Array]:
        """For each state, output and measured name: its bounds [time, (low, high)]."""
        return {name: self.band_ends[:, k] for k, name in enumerate(predicted(self._workspace.problem))}

    def _fields(self) -> dict[str, Any]:
        fields = {
            x: getattr(self, x) for x in ("level", "intervals", "undetermined", "p", "fun", "bound", "nodes", "t")
        }
        return super()._fields() | fields | {"band": self.band}

    def _summary(self) -> Table:
        best = [None] * len(self.names) if self.p is None else self._workspace.ode.points(self.p).tolist()
        rows = []
        for name, value in zip(self.names, best, strict=True):
            ends = _ENDS[tuple(self.undetermined.get(name, ()))]
            for low, high in self.intervals[name]:
                rows.append(
                    (name, Below(low), Above(high), value if value is not None and low <= value <= high else None, ends)
                )
        columns = 5 if self.undetermined else 4
        return Table(("name", "lower", "upper", "best", "undetermined")[:columns], [row[:columns] for row in rows])

    def plot(
        self,
        path: Path | None = None,
        *,
        plane: Sequence[str] | None = None,
        band: bool | None = None,
        states: States = None,
        log: Log = None,
        ax: Any = None,
    ) -> Figure:
        return self._plot(path, states, log, ax, plane=plane, band=band)

    def _figure(self, view: View, plane: Sequence[str] | None = None, band: bool | None = None) -> Figure:
        if band and plane:
            raise InputError("a band has no plane; leave one of them out.")
        if plane or band is False:
            view.refuse_states("a projection of the set", "leave out states, or plane and band")
        elif view.states is not None:
            band = True
        if self.p is None and band:
            raise InputError("no point was found, so there is no fit to draw; leave out band and states.")
        workspace = self._workspace
        best = None if self.p is None else workspace.ode.points(self.p)
        shadows = None if band else self._shadows(plane, "in the set", best)
        if best is None or plane or band is False:
            return fit_plots.estimates(view, shadows=shadows)
        columns = {node: column for column, node in enumerate(predicted(workspace.problem).values())}
        ends = self.band_ends[:, [columns[node] for node in drawable(workspace, view).values()]]
        ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        shaded = fit_plots.Shaded(f"{100 * self.level:.10g}% confidence band", self.t, ends, proved=True)
        curves = fitted_curves(workspace, view, best, self.t.max())
        return fit_plots.estimates(view, curves._replace(band=shaded), shadows)
