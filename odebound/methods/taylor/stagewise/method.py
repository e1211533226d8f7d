"""The method `polytopes`."""

from dataclasses import dataclass
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.method import Enclosing, Reach, Report
from odebound.methods.taylor.stagewise.tube import StagewiseTube
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import as_number


@dataclass(frozen=True, kw_only=True)
class Polytopes(Enclosing):
    """For a few states, under large disturbances or controls with many stages.

    The work on a stage ends when it adds little beside `tightness`, or when its share of some seconds is spent.
    """

    name: ClassVar[str] = "polytopes"
    covers = (ODE,)
    tightness: float = 0.05

    def __post_init__(self) -> None:
        if as_number(self.tightness, "tightness") <= 0:
            raise InputError(f"tightness is a positive part of the true width, so it cannot be {self.tightness}.")

    def tube(self, workspace: Workspace) -> StagewiseTube:
        return StagewiseTube(workspace, self.tightness)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return self.tube(workspace).reach(times)
