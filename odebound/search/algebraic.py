"""The search for a problem without time."""

from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import Bounding
from odebound.methods.ranges.form import Form, is_unconstrained
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.workspace import Workspace
from odebound.search.driver import Search
from odebound.search.feasible import FeasiblePoints
from odebound.search.limits import Limits
from odebound.search.points import LocalSearch

_LEAST_BATCH = 32  # boxes; the pavings of fewer take no less time


def algebraic_search(workspace: Workspace, method: Bounding, request: Request, limits: Limits) -> Search:
    """A method that bounds the cost alone leaves constraints and uncertain names to the pavings."""
    problem, model = workspace.problem, workspace.problem.model
    if isinstance(method, Paving):
        paving, bounder = method, method.bounder(workspace)
    elif not is_unconstrained(problem):
        bounder = (paving := Paving()).bounder(workspace, other=method.bounder(workspace, request))
    else:
        finder = (
            FeasiblePoints(Paving().bounder(workspace), Paving(), limits)
            if isinstance(method, Form) or request.rigorous
            else LocalSearch.of_cost(workspace, request)
        )
        return Search(Boxes.of(*model.box), method.bounder(workspace, request), finder, limits)
    return Search(bounder.root(), bounder, FeasiblePoints(bounder, paving, limits), limits, _LEAST_BATCH)
