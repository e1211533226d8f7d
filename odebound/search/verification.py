"""Verification as a search for the least margin, which ends as soon as its sign is known."""

from odebound.methods.bounder import Margins
from odebound.methods.boxes import Boxes
from odebound.methods.method import weakest
from odebound.models.model import Model
from odebound.search.driver import Search
from odebound.search.limits import Limits
from odebound.search.points import Incumbent, LocalSearch


class _Promising:
    """Takes the bounder's word for the worst point."""

    def __init__(self, margins: Margins):
        self._margins, self.guarantee = margins, margins.confirmed

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        value = float(self._margins.confirm(boxes.promising[:, :1])[0])
        return Incumbent(boxes.promising[:, 0], value) if value < incumbent.value else incumbent


class Verification(Search):
    """Only undecided boxes are split. The incumbent is the least margin seen; below zero, it is confirmed."""

    def __init__(self, root: Boxes, margins: Margins, limits: Limits, model: Model | None = None):
        local = LocalSearch(root, lambda points, accurate: margins.estimate(points), margins.confirm, model)
        super().__init__(root, margins, _Promising(margins) if margins.final else local, limits)
        self.margins = margins

    @property
    def guarantee(self) -> str:
        return weakest(self.margins.guarantee, self.margins.confirmed, self.inherited_guarantee)

    def cutoff_for(self, value: float) -> float:
        return 0.0

    @property
    def status(self) -> str:
        return "violated" if self.incumbent.value < 0 else "proved" if self.bound >= 0 else "unknown"

    def _reason_to_stop(self, seconds_left: float, nodes_left: float) -> str | None:
        if self.status != "unknown":
            return ""
        if self.incumbent.value - self.bound <= self.limits.allowed_gap(0.0):
            advice = "; lower atol to go on" if self.incumbent.value > 0 else ""
            return f"The least margin is within atol of zero, so its sign is not known{advice}."
        if self.margins.final:
            return f"The least margin is {self.bound:.3g} or more, and no counterexample could be proved."
        if self.hopeless is None and (self._open_bound >= 0 or self.stuck):
            return "Splitting does not settle the boxes that are left."
        return super()._reason_to_stop(seconds_left, nodes_left)
