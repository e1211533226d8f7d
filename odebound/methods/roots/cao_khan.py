"""Cao and Khan's (2023) bounds and relaxations of the roots of equation systems, with Song and Khan's subgradients.

A root meets the relaxed equations, so it lies between the least and the greatest point that does. Those are convex
and concave functions of the parameters. Neither existence nor uniqueness is assumed: all roots in the ranges are
enclosed, and the relaxations are infinite where not even the relaxed equations can be met. They converge
quadratically around a regular root.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, TOLERANCE, Bounding, Enclosing, Extent, Relaxed, Relaxer, Relaxing, Report
from odebound.methods.ranges.domain_notes import domain_note
from odebound.methods.roots.findings import uniqueness
from odebound.methods.roots.programs import Planes, with_planes
from odebound.methods.roots.residuals import as_residual
from odebound.methods.roots.subgradients import directional, with_rule
from odebound.methods.roots.tightening import Tightening
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.quantities import as_count

_CHOICES = {
    "solver": ("auto", "cutting-planes", "ipopt"),
    "subgradient": ("multipliers", "directional", "lexicographic"),
}
_ENDS = "least_unknowns", "greatest_unknowns"
_IN_A_GAP = "There is no root at this point, though the relaxed equations can be met."
_NO_SLATER = (
    "Slater's condition fails here or nearly does, so some slopes come from the programs' multipliers; "
    "their planes are still valid."
)


@dataclass(frozen=True, kw_only=True)
class CaoKhan(Enclosing, Relaxing, Bounding):
    """Bounds and convex relaxations of the roots of an `Implicit` system (Cao and Khan, 2023).

    Each unknown is minimised and maximised subject to the relaxed equations. All roots in the ranges are enclosed,
    whether there are several or none. The relaxations converge quadratically around a regular root, and are infinite
    where not even the relaxed equations can be met. By default bounds are `rigorous`, and relaxations `tolerance`. It
    is the default of `bound` and `relax` for such a system, and also serves `lower_bound` and `minimize`. `"cao-khan"`
    names the same method.

    Args:
        residual: How the equations are relaxed. It is `"mccormick"`, `"differentiable"`, `"alpha-bb"`,
            `"alpha-bb-uniform"`, `"subtangents"`, `"sampling"`, a `Subtangents`, or a list of these to take the best
            of. It may also be your own `function(z, p, box)`, which returns the convex and the concave relaxations of
            the residuals. `box` has a `(low, high)` pair for each unknown and then each range.
        solver: `"auto"` solves small programs directly, and others by cutting planes. `"cutting-planes"` and `"ipopt"`
            are the general routes.
        subgradient: `"multipliers"` takes subgradients from the programs at no further cost. `"directional"`, for one
            or two ranges, and `"lexicographic"` solve Song and Khan's linear programs.
        tighten: If true, the ranges of the unknowns are first shrunk with a rigorous method. A whole number runs that
            many rounds of the paper's programs alone, whose bounds are `tolerance`.
        pieces: The most boxes that tightening may use.

    Example:
        >>> root = ob.Implicit(lambda z, p: [z["z"] ** 2 - p["a"]], {"z": (0.5, 5)}, {"a": (1, 4)})
        >>> values = ob.relax(root, ob.CaoKhan())([2.25])  # the root is 1.5
        >>> values.convex.round(2).tolist(), values.concave.round(2).tolist()
        ([1.42], [1.5])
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


class RootRelaxer(Relaxer):
    guarantee = TOLERANCE

    def __init__(self, tightening: Tightening, interior_point: bool, rule: str):
        self._tightening, self._interior_point, self._rule = tightening, interior_point, rule

    @cached_property
    def _solve(self) -> Callable[[Array, Array, Array], Planes]:
        if not self._interior_point:
            return self._tightening.programs.at
        from odebound.methods.roots.interior_point import InteriorPoint

        return InteriorPoint(self._tightening.programs).at

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        low, high = self._tightening(lower, upper)
        return Relaxed.flat(low[None], high[None], np.zeros_like(low)[None])

    @staticmethod
    def _box(bounds: Relaxed, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A box without roots gets a stand-in, whose results are not used."""
        low, high = (np.where(bounds.empty, 0.0, end[0]) for end in (bounds.lower, bounds.upper))
        return np.concatenate([low, lower]), np.concatenate([high, upper])

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        bounds = self.bounds(lower, upper, times)
        box = self._box(bounds, lower, upper)
        found = self._solve(*box, points)
        found = found._replace(rootless=found.rootless | bounds.empty)
        notes = self._remarks(points, found) if self._tightening.subdivides else []  # they need a fine paving
        if slopes and len(points) and self._rule != "multipliers":
            found, complete = with_rule(self._rule, self._tightening.programs, *box, points, found)
            notes.append("" if complete else _NO_SLATER)
        timed = Planes(found.values[:, None], found.slopes[:, None], found.errors[:, None], found.rootless)
        return replace(with_planes(bounds, timed, slopes), note=" ".join(filter(None, notes)))

    def _remarks(self, points: Array, found: Planes) -> list[str]:
        alone = points.shape[1] == 1 and not found.rootless[0] and self._tightening.rounds is True
        in_gap = alone and self._tightening(points, points)[0][0, 0] == np.inf
        return [_IN_A_GAP if in_gap else "", self._tightening.warning]

    def derivatives(self, lower: Array, upper: Array, points: Array, direction: Array) -> Array:
        bounds, programs = self.bounds(lower, upper, np.zeros(1)), self._tightening.programs
        box = self._box(bounds, lower, upper)
        rootless = programs.at(*box, points).rootless | bounds.empty
        return np.where(rootless, np.nan, directional(programs, *box, points, direction) * [[[1.0]], [[-1.0]]])
