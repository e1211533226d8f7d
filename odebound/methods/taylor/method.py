"""Validated reachability with Taylor models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from odebound.engines.interface import Array
from odebound.errors import Cause, InputError, UncoveredError
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.bounder import Bounder, Following, Margins, Request
from odebound.methods.goal import Goal
from odebound.methods.likelihood import Ends
from odebound.methods.logarithms import InLogarithms, Logarithms, search_coordinates
from odebound.methods.method import Bounding, Enclosing, Reach, Report, Verifying
from odebound.methods.taylor.algebraic.flow import AlgebraicFlow
from odebound.methods.taylor.costs.bounder import ModelBounder
from odebound.methods.taylor.costs.degrees import Degrees
from odebound.methods.taylor.costs.fit_bounder import FitBounder, suits
from odebound.methods.taylor.disturbed.flow import MOST_STATES, DisturbedFlow
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.hybrid.flow import HybridFlow, is_hybrid
from odebound.methods.taylor.margins import LIMITS, TAYLOR_MODELS, TaylorMargins
from odebound.methods.taylor.ring import degree_within, product_terms
from odebound.methods.taylor.stiff.choosing import MOST_STIFF_STATES, ExplicitFirst, is_stiff
from odebound.methods.taylor.stiff.flow import StiffFlow
from odebound.methods.taylor.tube import TaylorTube
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.models.ode import ODE
from odebound.models.quantities import as_count, check_tightness

_MOST_TERMS = 1_000_000  # in one product of polynomials
_MOST_SEARCH_TERMS = 25_000  # the same, at a degree that a search tries
# In a DAE with many ranges the low degree decides the error. Bounds by norms overestimate that far less on short steps.
_ORDER, _LOW_ORDER, _MANY_RANGES = 8, 5, 10
_FEW_ORDERS = 3  # of implicit steps on wide boxes, whose width outweighs the error in time
_MOST_STATES = 500  # a step costs the cube of their number, and cannot be interrupted


def _kind_of_flow(workspace: Workspace, signals: bool) -> type[Flow]:
    """A step that is left in a DAE's equations reads a mode, whose exact value only a hybrid flow knows."""
    model = workspace.ode
    if is_hybrid(model) or (has_steps(model.phases.equations) and not model.phases.beyond_intervals):
        return HybridFlow
    if model.algebraic:
        return AlgebraicFlow
    if is_stiff(workspace):
        return StiffFlow
    return DisturbedFlow if (signals or model.disturbances) and len(model.states) <= MOST_STATES else ExplicitFirst


@dataclass(frozen=True, kw_only=True)
class TaylorModel(Enclosing, Bounding, Verifying):
    """Validated integration of an ODE, by polynomials in the time and the ranges with a remainder for every error.

    The polynomials keep track of how the states depend on the ranges, so they suit oscillations and long spans. They
    also cover stiff models, DAEs, events and small disturbances, with up to 500 states. The guarantee is `rigorous`. It
    serves `bound`, `lower_bound`, `minimize` and `verify`, and `"taylor-model"` names the same method. The default
    method for an ODE, `"auto"`, takes the same options and turns to other methods where Taylor models stop or stay
    loose. This one never does.

    Args:
        degree: The degree of the polynomials in the ranges, up to 16. By default it is the highest that is cheap for
            their number.
        order: Their order in time, from 2 to 30. By default it is 8, or 5 for a DAE with ten ranges or more.
        tightness: `bound` splits the box of the ranges until the tube is at most this part wider than the true range.
        boxes: The most parts to split the box into. By default, it is as many as take some seconds.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> tube = ob.bound(decay, ob.TaylorModel(degree=4))
        >>> tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist(), tube.guarantee
        ([0.37], [0.61], 'rigorous')
    """

    name: ClassVar[str] = TAYLOR_MODELS
    covers = (ODE,)
    degree: int | None = None
    order: int | None = None
    tightness: float = 0.02
    boxes: int | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            as_count(self.order, "order", 2, 30)
        for name, most in (("degree", 16), ("boxes", 10**6)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, most=most)
        check_tightness(self.tightness)

    def flow(
        self,
        workspace: Workspace,
        active: Sequence[int],
        outputs: Sequence[Node],
        watched: Sequence[Constraint] = (),
        signals: bool = False,
    ) -> Flow:
        """With `signals`, a control whose stages are not active may vary freely, as a disturbance does."""
        if workspace.engine.name != "native":
            raise UncoveredError(
                Cause("Taylor models need the engine native", "leave the engine out, or choose harrison")
            )
        if len(workspace.ode.states) > _MOST_STATES:
            raise UncoveredError(Cause(f"Taylor models take at most {_MOST_STATES} states", "leave the method out"))
        # Among many ranges, splitting gains so little that squares are worth far more than their usual price.
        degree = self.degree or max(degree_within(len(active), 1000, 6), degree_within(len(active), 10_000, 2))
        if product_terms(len(active), degree) > _MOST_TERMS:
            most = degree_within(len(active), _MOST_TERMS, degree)
            if degree <= 2:  # a search has no lower degree
                raise UncoveredError(
                    Cause(f"{len(active)} ranges are too many for Taylor models", "leave the method out")
                )
            raise InputError(f"degree {degree} is too costly with {len(active)} ranges; choose {most} or less.")
        kind = _kind_of_flow(workspace, signals)
        if signals and kind is not DisturbedFlow:
            raise UncoveredError(Cause("zonotopes do not cover this model", "keep its stages as ranges"))
        many = kind is AlgebraicFlow and len(active) >= _MANY_RANGES
        return kind(workspace, active, degree, self.order or (_LOW_ORDER if many else _ORDER), outputs, watched)

    def tube(self, workspace: Workspace) -> TaylorTube:
        return TaylorTube(workspace, partial(self.flow, workspace, workspace.ode.wide), self.tightness, self.boxes)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return self.tube(workspace).reach(times, report)

    def for_many_boxes(self, variables: int) -> TaylorModel:
        """A search does better with more boxes of a lower degree than a tube does."""
        return replace(self, degree=max(2, self.degree or degree_within(variables, 100 * variables, 4)))

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        return Following(request, partial(self._bounder, workspace, request))

    def _bounder(self, workspace: Workspace, request: Request) -> Bounder:
        goal = workspace.goal_of(request)
        if request.best is None:
            return self._of_best_degree(workspace, goal, goal.outputs, request)
        coordinates = search_coordinates(workspace, request.best)
        restated = Logarithms(workspace.around(request.best), coordinates, goal.expanded, goal.outputs)
        return InLogarithms(
            restated, self._of_best_degree(restated.workspace, goal, restated.outputs, request, restated.outward)
        )

    def implicit_bounder(self, workspace: Workspace, request: Request) -> Bounder:
        """For the stiff boxes of wide ranges. Higher degrees, or logarithms, do not let it take wider boxes."""

        def build() -> Bounder:
            assert request.best is not None
            model, goal, near = workspace.ode, workspace.goal_of(request), workspace.around(request.best)
            if _kind_of_flow(near, False) not in (ExplicitFirst, StiffFlow) or len(model.states) > MOST_STIFF_STATES:
                raise UncoveredError(Cause("implicit steps do not cover this model", "use explicit ones"))
            flow = StiffFlow(near, goal.expanded, 2, _FEW_ORDERS, goal.outputs)
            return FitBounder(goal, flow, request) if suits(goal) else ModelBounder(goal, flow, request)

        return Following(request, build)

    def _of_best_degree(
        self,
        workspace: Workspace,
        goal: Goal,
        outputs: Sequence[Node],
        request: Request,
        outward: Callable[[Array, Array], Ends] | None = None,
    ) -> Bounder:
        def build(degree: int) -> Bounder:
            flow = replace(self, degree=degree).flow(workspace, goal.expanded, outputs)
            return FitBounder(goal, flow, request, outward) if suits(goal) else ModelBounder(goal, flow, request)

        degree, (lower, upper) = self.for_many_boxes(len(goal.expanded)).degree, workspace.ode.box
        assert degree is not None
        if self.degree or request.persistent or not goal.expanded:
            return build(degree)
        return Degrees(build, degree, degree_within(len(goal.expanded), _MOST_SEARCH_TERMS, 6), (upper - lower) / 2)

    def margins(
        self, workspace: Workspace, constraints: list[Constraint] | None = None, active: Sequence[int] | None = None
    ) -> Margins:
        """By default, of the problem's own constraints, with polynomials in all ranges."""
        return TaylorMargins(workspace, self.flow, constraints, active)

    def account(self, guarantee: str, sources: frozenset[str]) -> tuple[str, str]:
        names = sorted(sources, key=lambda name: (name != TAYLOR_MODELS, name))
        note = "Signs and totals that the rates keep settle some constraints." if LIMITS in sources else ""
        return "+".join(names) or TAYLOR_MODELS, note
