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
    """Bounds for an ODE whose rates are affine in the states, the ranges, the controls and the disturbances.

    It computes support functions (Le Guernic and Girard, 2010) and encloses every error, so the guarantee is
    `rigorous`. The bounds are usually within 0.1% of the true range, also with thousands of states. A nonlinear term,
    or a range in a coefficient, counts as a disturbance, so it must be small. It serves `bound` and `verify`, has no
    options, and `"linear"` names the same method.

    Example:
        >>> room = ob.ODE(lambda t, x, p: [p["heat"] - x[0]], [0], {"heat": ob.Disturbance(1, 2)}, (0, 1))
        >>> tube = ob.bound(room, ob.Linear())
        >>> tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist(), tube.guarantee
        ([0.63], [1.26], 'rigorous')
    """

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
