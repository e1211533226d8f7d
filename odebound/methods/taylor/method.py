"""Validated reachability with Taylor models, and the default that falls back where they cannot go."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import InputError, UnsupportedError
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Margins
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.inequalities.scott_barton import ScottBarton, too_large
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import RIGOROUS, TOLERANCE, Bounding, Enclosing, Verifying
from odebound.methods.reach import Reach
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.models.ode import ODE
from odebound.models.quantities import as_count, as_number

if TYPE_CHECKING:
    from odebound.methods.taylor.flow import Flow
    from odebound.methods.taylor.tube import TaylorTube

_MOST_TERMS = 1_000_000  # in one product of polynomials
_MOST_STATES = 200  # a step costs the cube of their number, and cannot be interrupted
_MOST_RELAXED_TIMES = 200
_USELESS = 1e3  # a width, in multiples of the largest sampled value
_LOOSE = 0.25  # an excess from which Harrison's bounds are worth a try
_FOR_FALLING_BACK = 0.8  # of the time that is left; the rest is for samples


@dataclass(frozen=True, kw_only=True)
class TaylorModel(Enclosing, Bounding, Verifying):
    """Polynomials in time and in the ranges, with remainders that enclose every error.

    `degree` is that in the ranges; by default, the highest that is cheap. `order` is that in time. `bound` splits the
    box until the tube is at most `tightness` wider than the true range, or there are `boxes` parts.
    """

    name: ClassVar[str] = "taylor-model"
    covers = (ODE,)
    degree: int | None = None
    order: int = 8
    tightness: float = 0.02
    boxes: int | None = None

    def __post_init__(self) -> None:
        as_count(self.order, "order", 2, 30)
        for name, most in (("degree", 16), ("boxes", 10**6)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, most=most)
        if as_number(self.tightness, "tightness") < 0:
            raise InputError(f"tightness is a part of the true width, so it cannot be {self.tightness}.")

    def flow(
        self, workspace: Workspace, active: Sequence[int], outputs: Sequence[Node], watched: Sequence[Constraint] = ()
    ) -> Flow:
        from odebound.methods.taylor.flow import Flow
        from odebound.methods.taylor.ring import degree_within, product_terms

        if workspace.engine.name != "native":
            raise UnsupportedError("Taylor models need the engine native; leave the engine out, or choose harrison.")
        if len(workspace.ode.states) > _MOST_STATES:
            raise UnsupportedError(f"Taylor models take at most {_MOST_STATES} states; leave the method out.")
        # Among many ranges, splitting gains so little that squares are worth far more than their usual price.
        degree = self.degree or max(degree_within(len(active), 1000, 6), degree_within(len(active), 10_000, 2))
        if product_terms(len(active), degree) > _MOST_TERMS:
            most = degree_within(len(active), _MOST_TERMS, degree)
            if degree <= 2:  # a search has no lower degree
                raise UnsupportedError(f"{len(active)} ranges are too many for Taylor models; leave the method out.")
            raise InputError(f"degree {degree} is too costly with {len(active)} ranges; choose {most} or less.")
        return Flow(workspace, active, degree, self.order, outputs, watched)

    def _tube(self, workspace: Workspace) -> TaylorTube:
        from odebound.methods.taylor.tube import TaylorTube

        return TaylorTube(workspace, partial(self.flow, workspace, workspace.ode.wide), self.tightness, self.boxes)

    def enclose(self, workspace: Workspace, times: Array | None) -> Reach:
        return self._tube(workspace).reach(times)

    def for_many_boxes(self, variables: int) -> TaylorModel:
        """A search does better with more boxes of a lower degree than a tube does."""
        from odebound.methods.taylor.ring import degree_within

        return replace(self, degree=max(2, self.degree or degree_within(variables, 100 * variables, 4)))

    def bounder(self, workspace: Workspace) -> Bounder:
        from odebound.methods.taylor.costs.bounder import ModelBounder

        flow = self.for_many_boxes(len(workspace.goal.chosen)).flow
        return ModelBounder(workspace, workspace.goal, partial(flow, workspace))

    def margins(self, workspace: Workspace) -> Margins:
        from odebound.methods.taylor.margins import TaylorMargins

        return TaylorMargins(workspace, self.flow)


@dataclass(frozen=True, kw_only=True)
class Automatic(TaylorModel):
    """Taylor models, and cheaper methods where those stop early or stay loose. The guarantee shows which it took."""

    name: ClassVar[str] = "auto"

    def enclose(self, workspace: Workspace, times: Array | None) -> Reach:
        try:
            tube = self._tube(workspace)
        except UnsupportedError as error:
            other = Harrison().enclose(workspace, times)
            return _fallen_back(other, f"{str(error).partition(';')[0]}, so these are Harrison's bounds.")
        own = replace(tube.reach(times), method=TaylorModel.name)
        if tube.excess < _LOOSE:
            return own
        try:
            with deadline.share(_FOR_FALLING_BACK):
                other, start = Harrison().enclose(workspace, times), workspace.ode.span[0]
        except deadline.Expired:
            return own
        useful = np.all(other.upper - other.lower < _USELESS * workspace.simulator.peaks, axis=1)
        end = other.t[np.logical_and.accumulate(useful)].max(initial=start)
        further = (other.complete and useful.all()) or end - start > 1.05 * (own.t[-1] - start)
        if not own.complete and (further or own.t[-1] == start):
            return _fallen_back(other, f"Taylor models stopped, so these are Harrison's bounds. {_cause(own)}.")
        if not (own.complete and other.complete) or np.all(
            _sizes(other) >= 0.8 * _sizes(own) - 1e-6 * workspace.simulator.peaks
        ):
            return own

        def at(times: Array) -> tuple[Array, Array]:
            first, second = own.at(times), other.at(times)
            return np.maximum(first[0], second[0]), np.minimum(first[1], second[1])

        both = replace(own, lower=np.maximum(own.lower, other.lower), upper=np.minimum(own.upper, other.upper), at=at)
        message = "Taylor models alone are loose here, so Harrison's bounds narrow them."
        return replace(both, guarantee=TOLERANCE, message=message, method=f"{TaylorModel.name}+{Harrison.name}")

    def bounder(self, workspace: Workspace) -> Bounder:
        from odebound.methods.inequalities.bounder import HarrisonBounder
        from odebound.strategies.portfolio import Portfolio

        if workspace.rigorous:
            return super().bounder(workspace)
        relaxed = (Subtangent if workspace.searching else Convex)(relaxation=ScottBarton())
        others: list[Callable[[], Bounder]] = [partial(HarrisonBounder, workspace, workspace.goal)]
        # Relaxations know no scenarios, and compile a term for each measurement.
        small = not too_large(workspace.ode, len(workspace.ode.variables))
        if small and not workspace.goal.uncertain and len(workspace.problem.times) <= _MOST_RELAXED_TIMES:
            others.append(partial(relaxed.bounder, workspace))
        try:
            first = super().bounder(workspace)
        except UnsupportedError:
            first = others.pop()()
        return Portfolio(first, others, thorough=not workspace.searching)

    def margins(self, workspace: Workspace) -> Margins:
        from odebound.strategies.margins import FallbackMargins

        return FallbackMargins(workspace, self.flow)

    @staticmethod
    def account(guarantee: str) -> tuple[str, str]:
        """What a verification with this guarantee has used, and a note on that."""
        if guarantee == RIGOROUS:
            return TaylorModel.name, ""
        note = "Where Taylor models did not suffice, Harrison's bounds or a simulation stood in."
        return f"{TaylorModel.name}+{Harrison.name}", note


def _sizes(reach: Reach) -> Array:
    sizes: Array = (reach.upper - reach.lower).mean(axis=0)
    return sizes


def _cause(reach: Reach) -> str:
    """Why Taylor models stopped, without the advice."""
    return reach.message.partition(";")[0].replace("The bounds of", "Their bounds of")


def _fallen_back(reach: Reach, why: str) -> Reach:
    return replace(reach, method=Harrison.name, message=f"{why} {reach.message}".strip())
