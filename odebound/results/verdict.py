"""The result of `verify`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from odebound.io.tables import Below, Table
from odebound.results.optimum import gap_figure, point_rows
from odebound.results.result import Result
from odebound.search.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verdict(Result):
    """Every constraint holds with `margin` to spare, or fails by at most that much if it is negative."""

    counterexample: dict[str, Any] | None
    margin: float
    nodes: int
    history: tuple[Progress, ...]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("counterexample", "margin", "nodes")}

    def _table(self) -> Table:
        rows = [*point_rows(self.counterexample), ("margin", Below(self.margin)), ("nodes", self.nodes)]
        return Table(("name", "value"), rows)

    def _figure(self) -> "Figure":
        return gap_figure(self._caption, self.history)
