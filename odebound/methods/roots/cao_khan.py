"""Cao and Khan's (2023) bounds and relaxations of the roots of equation systems, with Song and Khan's subgradients.

A root meets the relaxed equations, so it lies between the least and the greatest point that does. Those are convex
and concave functions of the parameters. Neither existence nor uniqueness is assumed: all roots in the ranges are
enclosed, and the relaxations are infinite where not even the relaxed equations can be met. They converge
quadratically around a regular root.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, Bounding, Enclosing, Extent, Relaxer, Relaxing, Report
from odebound.methods.ranges.domain_notes import domain_note
from odebound.methods.roots.findings import uniqueness
from odebound.methods.roots.relaxer import RootRelaxer
from odebound.methods.roots.residuals import as_residual
from odebound.methods.roots.tightening import Tightening
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.quantities import as_count

_CHOICES = {
    "solver": ("auto", "cutting-planes", "ipopt"),
    "subgradient": ("multipliers", "directional", "lexicographic"),
}
_ENDS = "least_unknowns", "greatest_unknowns"


@dataclass(frozen=True, kw_only=True)
class CaoKhan(Enclosing, Relaxing, Bounding):
    """Relaxed residuals as the constraints of convex programs.

    `residual` is a name, a function, or a list of those to take the best of. `tighten` shrinks the ranges of the
    unknowns first: rigorously with up to `pieces` boxes if true, or by that many rounds of the paper's programs alone.
    """

    name: ClassVar[str] = "cao-khan"
    covers = (Implicit,)
    residual: Any = "mccormick"
    solver: str = "auto"
    subgradient: str = "multipliers"
    tighten: bool | int = True
    pieces: int = 4096

    def __post_init__(self) -> None:
        as_residual(self.residual)
        as_count(self.pieces, "pieces")
        if not isinstance(self.tighten, bool):
            as_count(self.tighten, "tighten, if not true or false,", least=0)
        for option, choices in _CHOICES.items():
            if (value := getattr(self, option)) not in choices:
                raise InputError(f"there is no {option} {value!r}; {suggest(str(value), choices)}")

    def _tightening(self, workspace: Workspace, subdivides: bool) -> Tightening:

        residual, general = as_residual(self.residual), self.solver != "auto"
        return Tightening(workspace, residual, general, self.tighten, self.pieces, subdivides)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Extent:

        tightening, problem = self._tightening(workspace, subdivides=True), workspace.problem
        model, cover = tightening.model, tightening.whole
        size, names = len(model.states), model.names
        lower, upper = cover.lower[:size], cover.upper[:size]
        unique, finding = False, "There is no root in the ranges." if lower[0, 0] == np.inf else ""
        if self.tighten is True and not finding:
            unique, finding = uniqueness(model, tightening.contractor, cover)
        if problem.objective is not None:
            low, high = tightening.observing(problem.objective)(lower, upper, *model.box, np.inf)
            names, lower, upper = (*names, "objective"), np.vstack([lower, low[size]]), np.vstack([upper, high[size]])
        note = ""
        if np.any(lower == -np.inf) or np.any(upper == np.inf):
            roots = np.vstack([model.box[0], lower[:size]]), np.vstack([model.box[1], upper[:size]])
            note = domain_note(problem, roots)
        message = " ".join(filter(None, (finding, tightening.warning, note)))
        return Extent(names, lower[:, 0], upper[:, 0], tightening.guarantee, message, unique)

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:

        if self.subgradient == "directional" and (count := len(workspace.problem.model.variables)) > 2:
            raise InputError(f"directional derivatives give no subgradient in {count} ranges; choose lexicographic.")
        return RootRelaxer(self._tightening(workspace, request.subdivides), self.solver == "ipopt", self.subgradient)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:

        return RootBounder(self._tightening(workspace, request.subdivides), workspace.problem.cost)


class RootBounder(Bounder):
    """Treats the cost as one more unknown. Relaxations span the gap between several roots however small the box is.
    Pieces do not, so this bound converges there too.
    """

    guarantee = RIGOROUS

    def __init__(self, tightening: Tightening, cost: Node):
        self._model, self._hull = tightening.model, tightening.observing(cost, least_only=True)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        size, box = len(self._model.states), (boxes.lower, boxes.upper)
        low, high = (
            boxes.inherited.get(x, end[:size]) for x, end in zip(_ENDS, self._model.with_unknowns(*box), strict=True)
        )
        least, most = self._hull(low, high, *box, cutoff)
        self.solves += len(boxes)
        kept = least[0] < np.inf
        lower, upper = np.where(kept, least[size + 1 :], boxes.lower), np.where(kept, most[size + 1 :], boxes.upper)
        inherited = boxes.inherited | dict(zip(_ENDS, (least[:size], most[:size]), strict=True))
        boxes = replace(boxes, lower=lower, upper=upper, inherited=inherited)
        return boxes.raised(np.minimum(least[size], cutoff), promising=boxes.centre)
