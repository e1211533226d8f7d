"""The method `polytopes`."""

from dataclasses import dataclass
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.methods.method import Enclosing, Reach, Report
from odebound.methods.taylor.stagewise.tube import StagewiseTube
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import check_tightness


@dataclass(frozen=True, kw_only=True)
class Polytopes(Enclosing):
    """Bounds of a few states of an ODE, under large disturbances or controls with many stages.

    At the start of each stage a polytope holds all states, and Taylor models carry it across that stage. It takes up to
    four uncertain states and parameters together, and three controls or disturbances. The rates must be linear in the
    disturbances. It does not cover DAEs, or jumps whose times depend on a state or a range. The guarantee is
    `rigorous`. It serves `bound`, and `"polytopes"` names the same method.

    Args:
        tightness: The excess over the true width to aim for, as a part of that width. The work on a stage ends when it
            adds little beside this, or when its share of some seconds is spent.

    Example:
        >>> tank = ob.ODE(lambda t, x, p: [p["u"] - x[0] ** 2], [1], {"u": ob.Control(0, 1, stages=4)}, (0, 1))
        >>> tube = ob.bound(tank, ob.Polytopes(tightness=0.1))
        >>> tube.lower[-1].round(1).tolist(), tube.upper[-1].round(1).tolist(), tube.guarantee
        ([0.5], [1.0], 'rigorous')
    """

    name: ClassVar[str] = "polytopes"
    covers = (ODE,)
    tightness: float = 0.05

    def __post_init__(self) -> None:
        check_tightness(self.tightness, zero_allowed=False)

    def tube(self, workspace: Workspace) -> StagewiseTube:
        return StagewiseTube(workspace, self.tightness)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return self.tube(workspace).reach(times)
