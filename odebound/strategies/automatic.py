"""The default for an ODE: Taylor models, and other methods where those suit it better, stop early or stay loose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder, Margins, Request
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.inequalities.scott_barton import ScottBarton, too_large
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import RIGOROUS, Reach, Report
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.strategies.fits import FitPortfolio
from odebound.strategies.linear import linear_margins, linear_reach, suits_taylor_models
from odebound.strategies.margins import FallbackMargins
from odebound.strategies.portfolio import Portfolio
from odebound.strategies.tubes import best_tube

_MOST_RELAXED_TIMES = 200  # relaxations compile a term for each measurement


@dataclass(frozen=True, kw_only=True)
class Automatic(TaylorModel):
    """An answer names the methods that it rests on."""

    name: ClassVar[str] = "auto"

    def rigorous_part(self) -> TaylorModel:
        return TaylorModel(**vars(self))

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        if self != Automatic():  # options are for Taylor models
            return best_tube(workspace, self, times, report)
        if suits_taylor_models(workspace):
            return best_tube(workspace, self, times, report, partial(linear_reach, workspace, times))
        return linear_reach(workspace, times) or best_tube(workspace, self, times, report)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        if workspace.ode.phases.beyond_intervals:
            return super().bounder(workspace, request)
        if request.rigorous:
            return self._first_bounder(workspace, request)
        others: list[Callable[[], Bounder]] = [partial(HarrisonBounder, workspace, request)]
        small = not too_large(workspace.ode, len(workspace.ode.variables))
        certain = not workspace.goal_of(request).uncertain  # relaxations know no scenarios
        if small and certain and len(workspace.problem.times) <= _MOST_RELAXED_TIMES:
            relaxed = (Convex if request.persistent else Subtangent)(relaxation=ScottBarton())
            others.append(partial(relaxed.bounder, workspace, request))
        try:
            first = self._first_bounder(workspace, request)
        except UncoveredError:
            first = others.pop()()
        return Portfolio(first, others, thorough=request.persistent)

    def _first_bounder(self, workspace: Workspace, request: Request) -> Bounder:
        """Only a fit on wide ranges may come to use a weaker method here, if the request allows that."""
        taylor = super().bounder(workspace, request)
        if workspace.problem.fit is None or request.persistent:
            return taylor
        return FitPortfolio(workspace, request, taylor, partial(self.implicit_bounder, workspace, request))

    def margins(
        self, workspace: Workspace, constraints: list[Constraint] | None = None, active: Sequence[int] | None = None
    ) -> Margins:
        if constraints is None and active is None and self == Automatic() and (linear := linear_margins(workspace)):
            return linear
        return FallbackMargins(workspace, self.flow, constraints, active)

    def is_final(self, workspace: Workspace) -> bool:
        return self == Automatic() and linear_margins(workspace) is not None

    def account(self, guarantee: str, sources: frozenset[str]) -> tuple[str, str]:
        if guarantee == RIGOROUS:
            return super().account(guarantee, sources)
        names, note = super().account(guarantee, sources | {TaylorModel.name})
        weaker = "Where Taylor models did not suffice, Harrison's bounds or a simulation stood in."
        return f"{names}+{Harrison.name}", f"{note} {weaker}".strip()


def prover(request: Request) -> TaylorModel:
    """The method that confirms the best point of a search, whichever bounds its boxes."""
    return TaylorModel() if request.rigorous else Automatic()
