"""The search for a problem on an ODE."""

from odebound.errors import UnsupportedError
from odebound.methods.boxes import Boxes
from odebound.methods.method import Bounding
from odebound.methods.workspace import Workspace
from odebound.models.quantities import Role
from odebound.search.driver import Limits, Search
from odebound.search.points import LocalSearch


def dynamic_search(workspace: Workspace, method: Bounding, limits: Limits) -> Search:
    problem, model = workspace.problem, workspace.problem.model
    for name in [x.name for x in model.variables if x.role is Role.UNCERTAIN] + [x.name for x in model.disturbances]:
        raise UnsupportedError(f"minimize chooses every range, and {name} is uncertain; make it a parameter.")
    for constraint in (*problem.constraints, *problem.always):
        raise UnsupportedError(f"minimize takes no constraint such as {constraint.text!r} on {model.kind}; remove it.")
    return Search(Boxes.of(*model.box), method.bounder(workspace), LocalSearch.of_cost(workspace), limits)
