"""Bounds and relaxations of an ODE through the residuals of an implicit scheme (Cao and Khan, section 6.2).

The iterates at all mesh points are the roots of one stacked equation system. What encloses those roots encloses the
scheme, and not the ODE. With `truncation`, each residual gets an interval for the scheme's error, so that the true
solution is a root too. Between mesh points, iterates are joined by straight lines.
"""

from dataclasses import dataclass
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.errors import InputError, UnsupportedError, suggest
from odebound.methods.bounder import Bounder, Request
from odebound.methods.implicit_euler.stack import Stack
from odebound.methods.implicit_euler.stalling import Stalling
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import Bounding, Enclosing, Method, Reach, Relaxing, Report
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role, as_count

SCHEMES = ("euler", "bdf2", "trapezoid")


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

    @classmethod
    def suits(cls, ability: type[Method], problem: Problem) -> bool:
        return False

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
