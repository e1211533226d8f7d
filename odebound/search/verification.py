"""Verification as a search for the least margin, which ends as soon as its sign is known."""

from collections.abc import Callable

from odebound.methods.boxes import Boxes, Margins
from odebound.search.driver import Limits, Search
from odebound.search.points import LocalSearch
from odebound.search.progress import Progress


class Verification(Search):
    """Only undecided boxes are split. The incumbent is the least margin seen; below zero, it is confirmed."""

    def __init__(self, root: Boxes, margins: Margins, limits: Limits):
        local = LocalSearch(root, lambda points, accurate: margins.estimate(points), margins.confirm)
        super().__init__(root, margins, local, limits)

    @property
    def cutoff(self) -> float:
        return 0.0

    @property
    def status(self) -> str:
        return "violated" if self.incumbent.value < 0 else "proved" if self.bound >= 0 else "unknown"

    def _reason_to_stop(self, interrupted: bool, seconds_left: float, nodes_left: float) -> str | None:
        if self.status != "unknown":
            return ""
        if self.incumbent.value - self.bound <= self.limits.allowed_gap(0.0):
            return "The least margin is within atol of zero, so its sign is not known; lower atol to go on."
        return super()._reason_to_stop(interrupted, seconds_left, nodes_left)


def verified(
    root: Boxes, margins: Margins, limits: Limits, start: float, report: Callable[[Progress], None]
) -> tuple[Verification, str]:
    """The finished search, and why it is undecided, if it is."""
    search = Verification(root, margins, limits)
    return search, search.run(start, lambda search: report(search.history[-1]))
