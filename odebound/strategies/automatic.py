"""The default for an ODE: Taylor models, and differential inequalities where those stop early or stay loose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder, Margins, Request
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.inequalities.scott_barton import ScottBarton, too_large
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import RIGOROUS, TOLERANCE, Reach, Report
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.strategies.margins import FallbackMargins
from odebound.strategies.portfolio import Portfolio

_MOST_RELAXED_TIMES = 200  # relaxations compile a term for each measurement
_USELESS = 1e3  # a width, in multiples of the largest sampled value
_LOOSE = 0.25  # an excess from which Harrison's bounds are worth a try
_FURTHER, _NARROWER = 1.05, 0.8  # what Harrison's bounds must gain, in time or in width, to be worth the guarantee
_FOR_FALLING_BACK = 0.8  # of the time that is left; the rest is for samples
_BOTH = f"{TaylorModel.name}+{Harrison.name}"


@dataclass(frozen=True, kw_only=True)
class Automatic(TaylorModel):
    """The guarantee shows which methods the answer depends on."""

    name: ClassVar[str] = "auto"

    def rigorous_part(self) -> TaylorModel:
        return TaylorModel(**vars(self))

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        try:
            tube = self.tube(workspace)
        except UncoveredError as error:
            if workspace.ode.phases.beyond_intervals:
                raise
            return _standing_in(Harrison().enclose(workspace, times), error.cause.what)
        own = replace(tube.reach(times, report), method=TaylorModel.name)
        if tube.excess < _LOOSE:
            return own
        try:
            with deadline.share(_FOR_FALLING_BACK):
                other = Harrison().enclose(workspace, times)
        except (deadline.Expired, UncoveredError):
            return own
        start, peaks = workspace.ode.span[0], workspace.simulator.peaks
        useful = np.all(other.upper - other.lower < _USELESS * peaks, axis=1)
        end = other.t[np.logical_and.accumulate(useful)].max(initial=start)
        further = (other.complete and useful.all()) or end - start > _FURTHER * (own.t[-1] - start)
        if not own.complete and (further or own.t[-1] == start):
            return _standing_in(other, "Taylor models stopped" + (f" ({tube.cause.what})" if tube.cause else ""))
        widths = _widths(own)[: len(peaks)]
        if not (own.complete and other.complete) or np.all(_widths(other) >= _NARROWER * widths - 1e-6 * peaks):
            return own

        def at(times: Array) -> tuple[Array, Array]:
            return _common(own.at(times), other.at(times))

        lower, upper = _common((own.lower, own.upper), (other.lower, other.upper))
        both = replace(own, lower=lower, upper=upper, at=at)
        message = "Taylor models alone are loose here, so Harrison's bounds narrow them."
        return replace(both, guarantee=TOLERANCE, message=message, method=_BOTH)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        if request.rigorous or workspace.ode.phases.beyond_intervals:
            return super().bounder(workspace, request)
        others: list[Callable[[], Bounder]] = [partial(HarrisonBounder, workspace, request)]
        small = not too_large(workspace.ode, len(workspace.ode.variables))
        certain = not workspace.goal_of(request).uncertain  # relaxations know no scenarios
        if small and certain and len(workspace.problem.times) <= _MOST_RELAXED_TIMES:
            relaxed = (Convex if request.persistent else Subtangent)(relaxation=ScottBarton())
            others.append(partial(relaxed.bounder, workspace, request))
        try:
            first = super().bounder(workspace, request)
        except UncoveredError:
            first = others.pop()()
        return Portfolio(first, others, thorough=request.persistent)

    def margins(
        self, workspace: Workspace, constraints: list[Constraint] | None = None, active: Sequence[int] | None = None
    ) -> Margins:
        return FallbackMargins(workspace, self.flow, constraints, active)

    def account(self, guarantee: str) -> tuple[str, str]:
        if guarantee == RIGOROUS:
            return TaylorModel.name, ""
        return _BOTH, "Where Taylor models did not suffice, Harrison's bounds or a simulation stood in."


def prover(request: Request) -> TaylorModel:
    """The method that confirms the best point of a search, whichever bounds its boxes."""
    return TaylorModel() if request.rigorous else Automatic()


def _common(own: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Harrison's bounds have no columns for the outputs."""
    lower, upper, states = own[0].copy(), own[1].copy(), slice(other[0].shape[1])
    lower[:, states], upper[:, states] = np.maximum(lower[:, states], other[0]), np.minimum(upper[:, states], other[1])
    return lower, upper


def _widths(reach: Reach) -> Array:
    widths: Array = (reach.upper - reach.lower).mean(axis=0)
    return widths


def _standing_in(reach: Reach, why: str) -> Reach:
    return replace(reach, method=Harrison.name, message=f"{why}, so these are Harrison's bounds. {reach.message}")
