"""The result of `bound` for a model without time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.io import plots
from odebound.io.canvas import Figure, View
from odebound.io.tables import Above, Below, Table
from odebound.methods.evaluation import values_at
from odebound.methods.method import Extent
from odebound.models.implicit import Implicit
from odebound.results.result import Result
from odebound.solvers.ends import spread_points


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Enclosure(Result):
    """Bounds of a function or of an equation system's unknowns, from `bound`.

    Attributes:
        names: The unknowns, and `objective` if there is one.
        lower: A lower bound for each name.
        upper: An upper bound for each name.
        unique: Whether an equation system is proved to have exactly one root for all values in the ranges.

    Example:
        >>> roots = ob.bound(ob.Implicit(lambda z, p: z["z"] ** 2 - p["a"], {"z": (1, 5)}, {"a": (4, 9)}))
        >>> roots.lower.round(2).tolist(), roots.upper.round(2).tolist(), roots.unique
        ([2.0], [3.0], True)
    """

    _kind = "enclosure"
    names: tuple[str, ...]
    lower: Array
    upper: Array
    unique: bool = False

    @classmethod
    def of(cls, extent: Extent, shared: dict[str, Any]) -> "Enclosure":
        return cls(names=extent.names, lower=extent.lower, upper=extent.upper, unique=extent.unique, **shared)

    def _fields(self) -> dict[str, Any]:
        ends = {side: dict(zip(self.names, getattr(self, side).T, strict=True)) for side in ("lower", "upper")}
        return ends | ({"unique": self.unique} if isinstance(self._workspace.problem.model, Implicit) else {})

    def _table(self) -> Table:
        return table_of_ends(self.names, self.lower, self.upper)

    def _figure(self, view: View) -> Figure:
        samples = values_at(self._workspace, spread_points(*self._workspace.problem.model.box, 200))
        return plots.ranges(view, self.names, self.lower, self.upper, np.array([samples[x] for x in self.names]))


def table_of_ends(names: tuple[str, ...], lower: Array, upper: Array, heading: str = "name") -> Table:
    rows = [(name, Below(low), Above(high)) for name, low, high in zip(names, lower, upper, strict=True)]
    return Table((heading, "lower", "upper"), rows)
