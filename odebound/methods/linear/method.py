"""Reachability of linear systems by support functions (Le Guernic and Girard, 2010), with every error enclosed."""

from dataclasses import dataclass
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.bounder import Margins
from odebound.methods.linear.analysis import Analysis
from odebound.methods.linear.margins import LinearMargins
from odebound.methods.linear.system import System
from odebound.methods.linear.tube import LinearTube
from odebound.methods.method import Enclosing, Reach, Report, Verifying
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE


@dataclass(frozen=True, kw_only=True)
class Linear(Enclosing, Verifying):
    """For rates that are affine in the states, the ranges and the disturbances, or nearly so."""

    name: ClassVar[str] = "linear"
    covers = (ODE,)

    def analysis(self, workspace: Workspace) -> Analysis:
        if workspace.engine.name != "native":
            raise UncoveredError(Cause("the method linear has its own integrator", "leave the engine out"))
        return Analysis(System(workspace.ode))

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return LinearTube(workspace, self.analysis(workspace)).reach(times)

    def margins(self, workspace: Workspace) -> Margins:
        return LinearMargins(workspace.problem, self.analysis(workspace))

    def is_final(self, workspace: Workspace) -> bool:
        return True
