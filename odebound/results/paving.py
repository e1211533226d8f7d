"""The result of bounded-error estimation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io import fit_plots
from odebound.io.canvas import Figure, Log, States, View, column_of
from odebound.io.tables import Table
from odebound.methods.logarithms import search_coordinates
from odebound.results.enclosure import table_of_ends
from odebound.results.result import Path, Result

_MOST_PROJECTED = 4  # names, which have six pairs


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

    def plot(
        self,
        path: Path | None = None,
        *,
        plane: Sequence[str] | None = None,
        states: States = None,
        log: Log = None,
        ax: Any = None,
    ) -> Figure:
        return self._plot(path, states, log, ax, plane=plane)

    def _figure(self, view: View, plane: Sequence[str] | None = None) -> Figure:
        view.refuse_states("the picture of a set of values", "choose two of its ranges with plane")
        return fit_plots.estimates(view, shadows=self._shadows(plane, "consistent"))

    def _shadows(self, plane: Sequence[str] | None, label: str, best: Array | None = None) -> fit_plots.Shadows:
        if isinstance(plane, str):
            raise InputError(f"plane takes a list of ranges, such as [{plane!r}].")
        if not (
            shown := [column_of(name, self.names, "range named") for name in plane or self.names[:_MOST_PROJECTED]]
        ):
            raise InputError("there is no range to plot; give a parameter one.")
        count = len(self.names)
        note = f"projections on {len(shown)} of {count} ranges" if len(shown) < count else "projections" * (count > 2)
        names, boxes = [self.names[k] for k in shown], (self.inner[:, shown], self.boundary[:, shown])
        logarithmic = search_coordinates(self._workspace, best).logarithmic[shown]
        return fit_plots.Shadows(names, *boxes, label, logarithmic, None if best is None else best[shown], note)
