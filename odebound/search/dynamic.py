"""The search for a problem on an ODE."""

from odebound.errors import UnsupportedError
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import DISCRETIZED, Bounding
from odebound.methods.workspace import Workspace
from odebound.search.domain import Domain, WithinDomain
from odebound.search.driver import Search
from odebound.search.exchange import Exchange
from odebound.search.limits import Limits
from odebound.search.points import LocalSearch
from odebound.strategies.portfolio import search_bounder


def dynamic_search(workspace: Workspace, method: Bounding, request: Request, limits: Limits) -> Search:
    model, goal = workspace.ode, workspace.goal
    for signal in model.disturbances:
        raise UnsupportedError(
            f"minimize cannot take the worst case over the disturbance {signal.name}; make it uncertain and constant "
            "in time, and check the answer with verify."
        )
    if goal.fit is not None and goal.uncertain:
        name = model.variable_names[goal.uncertain[0]]
        raise UnsupportedError(f"a fit estimates every range, and {name} is uncertain; make it a parameter.")
    bounder, root = search_bounder(workspace, method, request), Boxes.of(*goal.root())
    if bounder.guarantee == DISCRETIZED:  # both bounds must be of the same equations
        return Search(root, bounder, LocalSearch.of_cost(workspace, request, bounder.trajectories), limits)
    domain = Domain(workspace)
    return Search(root, WithinDomain(bounder, domain), Exchange(workspace, request, domain, limits), limits)
