"""The result of `minimize`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odebound.io.tables import Above, Below, Table
from odebound.results.result import Result
from odebound.search.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Result):
    """The best point `p`, by name, and its objective `fun`. No point does better than `bound`."""

    p: dict[str, Any] | None
    fun: float
    bound: float
    gap: float
    nodes: int
    history: tuple[Progress, ...]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("p", "fun", "bound", "gap", "nodes")}

    def _table(self) -> Table:
        rows = point_rows(self.p)
        bound = (Above if self._workspace.problem.maximize else Below)(self.bound)
        rows += [("fun", self.fun), ("bound", bound), ("gap", Above(self.gap)), ("nodes", self.nodes)]
        return Table(("name", "value"), rows)

    def _figure(self) -> "Figure":
        return gap_figure(self._caption, self.history)


def point_rows(point: dict[str, Any] | None) -> list[tuple[str, Any]]:
    rows: list[tuple[str, Any]] = []
    for name, value in (point or {}).items():
        rows += [(f"{name}[{k}]", x) for k, x in enumerate(value)] if isinstance(value, list) else [(name, value)]
    return rows


def gap_figure(caption: str, history: tuple[Progress, ...]) -> "Figure":
    from odebound.io import plots

    return plots.gap(caption, *(np.array([getattr(x, name) for x in history]) for name in ("nodes", "bound", "fun")))
