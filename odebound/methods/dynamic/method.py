"""Taylor-model lower bounds, alone and in the default portfolio."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from odebound.methods.boxes import Bounder
from odebound.methods.method import Bounding
from odebound.methods.ode.taylor_model import TaylorModel
from odebound.methods.workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class TaylorBound(TaylorModel, Bounding):
    def bounder(self, workspace: Workspace) -> Bounder:
        return self.model_bounder(workspace)

    def model_bounder(self, workspace: Workspace) -> Bounder:
        from odebound.methods.dynamic.by_models import ModelBounder

        return ModelBounder(
            workspace, workspace.goal, partial(self.for_search(len(workspace.goal.chosen)).flow, workspace)
        )

    def for_search(self, variables: int) -> TaylorModel:
        """A search does better with more boxes of a lower degree than a tube does."""
        from odebound.methods.taylor.ring import degree_within

        return replace(self, degree=max(2, self.degree or degree_within(variables, 100 * variables, 4)))


@dataclass(frozen=True, kw_only=True)
class AutomaticBound(TaylorBound):
    name: ClassVar[str] = "auto"

    def bounder(self, workspace: Workspace) -> Bounder:
        from odebound.methods.dynamic.by_ranges import HarrisonBounder
        from odebound.methods.dynamic.portfolio import Portfolio
        from odebound.methods.objective.chui_khan import Subtangent
        from odebound.methods.ode.scott_barton import ScottBarton

        if workspace.rigorous:
            return self.model_bounder(workspace)
        builders = [lambda: self.model_bounder(workspace), lambda: HarrisonBounder(workspace, workspace.goal)]
        if not workspace.goal.uncertain and len(workspace.problem.times) < 200:
            builders.append(lambda: Subtangent(relaxation=ScottBarton()).bounder(workspace))
        return Portfolio(builders)
