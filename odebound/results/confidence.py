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
    """A paving of a fit's confidence set, from `bound` with `confidence-set`.

    It has all that a `PavedSet` has. `lower` and `upper` are profile-likelihood intervals that miss no branch.

    Attributes:
        level: The confidence level, such as 0.95.
        p: The best point by name, or None if none was found.
        fun: Its cost.
        bound: No point has a lower cost.
        nodes: How many boxes were searched.
        undetermined: By name, the ends of its range that the set is proved to reach.
        t: The times of the band.
        band_ends: The `band` as one array, indexed [time, name, (low, high)].

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> data = ob.Data([1], {"c": [0.25]}, sd=0.0255)
        >>> region = ob.bound(ob.Problem(model, data=data), "confidence-set")
        >>> region.intervals["k"].round(1).tolist()
        [[1.2, 1.6]]
    """

    _kind = "confidence"
    level: float
    p: dict[str, Any] | None
    fun: float
    bound: float
    nodes: int
    undetermined: dict[str, list[str]]
    t: Array
    band_ends: Array

    @cached_property
    def intervals(self) -> dict[str, Array]:
        """By name, disjoint intervals [interval, (low, high)] that hold all of its values in the set."""
        boxes = np.concatenate([self.inner, self.boundary])
        return {name: pieces(boxes[:, k]) for k, name in enumerate(self.names)}

    @cached_property
    def band(self) -> dict[str, Array]:
        """For each state, output and measured name: bounds [time, (low, high)] of all predictions from the set."""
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
        """Draw the fit with its confidence band, and the set's projections.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            plane: Two ranges, to draw only the projection on their plane.
            band: True draws only the fit and its band, and False only the projections.
            states: One name or several, of states, outputs or data, to draw only their bands.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into, or a single one for all curves over time.

        Returns:
            The matplotlib figure.
        """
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
