"""Bounds and relaxations of an ODE through the residuals of an implicit scheme (Cao and Khan, section 6.2).

The iterates at all mesh points are the roots of one stacked equation system. What encloses those roots encloses the
scheme, and not the ODE. With `truncation`, each residual gets an interval for the scheme's error, so that the true
solution is a root too. Between mesh points, iterates are joined by straight lines.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, UnsupportedError, suggest
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.implicit_euler.stack import Stack
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import Bounding, Enclosing, Reach, Relaxing, Report
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import Role, as_count

SCHEMES = ("euler", "bdf2", "trapezoid")
_PROBES = 4  # boxes in each batch
_NEAR = 0.25  # as a part of the distance between a point's bound and the cutoff


@dataclass(frozen=True, kw_only=True)
class ImplicitEuler(Enclosing, Relaxing, Bounding):
    """`scheme` is euler, bdf2 or trapezoid. Outside a search, the box is cut into `pieces` to tighten the bounds."""

    name: ClassVar[str] = "implicit-euler"
    covers = (ODE,)
    steps: int = 100
    scheme: str = "euler"
    truncation: bool = False
    pieces: int = 256

    def __post_init__(self) -> None:
        as_count(self.steps, "steps", most=100_000)
        as_count(self.pieces, "pieces", most=2**20)
        if not isinstance(self.scheme, str) or self.scheme.lower() not in SCHEMES:
            raise InputError(f"there is no scheme {self.scheme!r}; {suggest(str(self.scheme), SCHEMES)}")
        if not isinstance(self.truncation, bool):
            raise InputError(f"truncation must be true or false, not {self.truncation!r}.")

    @property
    def relaxing(self) -> Relaxing:
        return self

    def relaxer(self, workspace: Workspace, request: Request) -> Stack:
        pieces = self.pieces if request.subdivides else 1
        return Stack(workspace, self.scheme.lower(), self.steps, self.truncation, pieces)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return self.relaxer(workspace, Request(workspace.tolerance)).reach(times)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        problem = workspace.problem
        uncertain = any(entry.role is Role.UNCERTAIN for entry in problem.model.variables)
        if request.constrained and (problem.constraints or problem.always or uncertain):
            raise UnsupportedError(
                f"{self.name} cannot search with constraints or uncertain names; leave the method out."
            )
        bounder = (Convex if request.persistent else Subtangent)(relaxation=self).bounder(workspace, request)
        return Stalling(bounder, workspace) if self.truncation else bounder


class Stalling(Bounder):
    """Ends a search whose gap the truncation error keeps open, since that error does not shrink with the boxes.

    If a point costs more than the cutoff and yet its own bound is less, no splitting gets above that bound. A box whose
    bound is nearly as high then becomes one point, which keeps the box's bound and is not split again.
    """

    def __init__(self, bounder: Bounder, workspace: Workspace):
        self._bounder, self._workspace = bounder, workspace
        self.guarantee = bounder.guarantee

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        boxes, self.error = self._bounder(boxes, cutoff), self._bounder.error
        if cutoff < np.inf and boxes.depth.any() and (boxes.bound < cutoff).any():
            points = boxes.centre[:, np.argsort(boxes.bound)[:_PROBES]]
            (costs,) = evaluated(self._workspace, [self._workspace.problem.cost], points, self._workspace.tolerance)
            bounds = self._bounder(Boxes.of(points, points), np.inf).bound
            reachable = bounds[(costs >= cutoff) & np.isfinite(bounds)].min(initial=np.inf)
            if reachable < cutoff:
                stalled = boxes.bound >= reachable - _NEAR * (cutoff - reachable)
                lower, upper = np.where(stalled, boxes.centre, [boxes.lower, boxes.upper])
                boxes = replace(boxes, lower=lower, upper=upper)
        self.solves = self._bounder.solves
        return boxes
