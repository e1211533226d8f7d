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
    """Boxes that hold all values which fit the data within its errors, from `bound` with `consistent-set`.

    Attributes:
        names: The ranges.
        lower: For each name, no value of the set is under this.
        upper: For each name, no value of the set is over this.
        inner: Boxes that lie wholly in the set, indexed [box, name, (low, high)].
        boundary: Boxes that are undecided. The rest of the set lies in them.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> data = ob.Data([1], {"c": [0.25]}, error=0.05)
        >>> allowed = ob.bound(ob.Problem(model, data=data), "consistent-set")
        >>> allowed.lower.round(1).tolist(), allowed.upper.round(1).tolist()
        ([1.2], [1.6])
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
        """Draw the boxes, projected on each pair of the first four ranges.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            plane: Two ranges, to draw only the projection on their plane.
            states: It is refused, since this picture has no states.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into, or a single one for all curves over time.

        Returns:
            The matplotlib figure.
        """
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
        note = f"the set is projected from its {len(self.names)} ranges" * (len(self.names) > min(len(shown), 2))
        names, boxes = [self.names[k] for k in shown], (self.inner[:, shown], self.boundary[:, shown])
        logarithmic = search_coordinates(self._workspace, best).logarithmic[shown]
        return fit_plots.Shadows(names, *boxes, label, logarithmic, None if best is None else best[shown], note)
