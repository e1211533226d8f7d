"""The result of bounded-error estimation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.io import fit_plots
from odebound.io.plots import Figure
from odebound.io.tables import Table
from odebound.methods.logarithms import search_coordinates
from odebound.results.enclosure import table_of_ends
from odebound.results.result import Path, Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PavedSet(Result):
    """Every consistent value lies between `lower` and `upper`, in an `inner` or a `boundary` box.

    All of an inner box is consistent. Boxes are indexed [box, name, (low, high)].
    """

    _kind = "paving"
    names: tuple[str, ...]
    lower: Array
    upper: Array
    inner: Array
    boundary: Array

    def _fields(self) -> dict[str, Any]:
        ends = {side: dict(zip(self.names, getattr(self, side), strict=True)) for side in ("lower", "upper")}
        return ends | {"names": self.names, "inner": self.inner, "boundary": self.boundary}

    def _summary(self) -> Table:
        return table_of_ends(self.names, self.lower, self.upper)

    def _table(self) -> Table:
        header = ["kind", *(f"{name}.{side}" for name in self.names for side in ("lower", "upper"))]
        return Table(
            header, [[kind, *box.ravel().tolist()] for kind in ("inner", "boundary") for box in getattr(self, kind)]
        )

    def plot(self, path: Path | None = None, *, plane: Sequence[str] | None = None) -> Figure:
        """The boxes' shadows on the plane of two names; by default, on that of each pair of the first four."""
        return self._saved(self._figure(plane), path)

    def _figure(self, plane: Sequence[str] | None = None) -> Figure:
        return fit_plots.estimates(self._caption, shadows=self._shadows(plane, "consistent"))

    def _shadows(self, plane: Sequence[str] | None, label: str, best: Array | None = None) -> fit_plots.Shadows:
        for name in plane or ():
            if name not in self.names:
                raise InputError(f"there is no range named {name!r}; {suggest(name, self.names)}")
        if not (shown := [self.names.index(name) for name in plane or self.names[:4]]):
            raise InputError("there is no range to plot; give a parameter one.")
        names, boxes = [self.names[k] for k in shown], (self.inner[:, shown], self.boundary[:, shown])
        logarithmic = search_coordinates(self._workspace, best).logarithmic[shown]
        return fit_plots.Shadows(names, *boxes, label, logarithmic, None if best is None else best[shown])
