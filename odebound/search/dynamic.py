"""The search for a problem on an ODE."""

from odebound.errors import UnsupportedError
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.lower_bounds.chui_khan import RelaxationBound
from odebound.methods.method import DISCRETIZED, Bounding
from odebound.methods.workspace import Workspace
from odebound.search.domain import Domain, WithinDomain
from odebound.search.driver import Search
from odebound.search.exchange import Exchange
from odebound.search.limits import Limits
from odebound.search.points import LocalSearch
from odebound.strategies.portfolio import InTurn


def dynamic_search(workspace: Workspace, method: Bounding, limits: Limits) -> Search:
    model, goal = workspace.ode, workspace.goal
    for signal in model.disturbances:
        raise UnsupportedError(
            f"minimize cannot take the worst case over the disturbance {signal.name}; make it uncertain and constant "
            "in time, and check the answer with verify."
        )
    if goal.fit is not None and goal.uncertain:
        name = model.variable_names[goal.uncertain[0]]
        raise UnsupportedError(f"a fit estimates every range, and {name} is uncertain; make it a parameter.")
    bounder = method.bounder(workspace)
    if bounder.guarantee == DISCRETIZED:  # both bounds must be of the same equations
        if goal.constraints or goal.uncertain:
            raise UnsupportedError(
                "a discretised relaxation cannot search with constraints or uncertain names; leave it out."
            )
        return Search(Boxes.of(*goal.root()), bounder, LocalSearch.of_cost(workspace), limits)
    if isinstance(method, RelaxationBound) and (goal.constraints or goal.uncertain):
        bounder = InTurn(bounder, HarrisonBounder(workspace, goal))
    domain = Domain(workspace)
    return Search(Boxes.of(*goal.root()), WithinDomain(bounder, domain), Exchange(workspace, domain, limits), limits)
