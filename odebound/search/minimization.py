"""Put a search together for a problem, and run it."""

from collections.abc import Callable

import numpy as np

from odebound.errors import UnsupportedError
from odebound.methods.boxes import Boxes
from odebound.methods.method import Bounding
from odebound.methods.workspace import Workspace
from odebound.models.quantities import Role
from odebound.search.driver import Limits, Search
from odebound.search.points import LocalSearch
from odebound.search.progress import Progress

_TIGHTEST = 1e-13
_ERROR_SHARE = 0.05  # of the gap that is asked


def minimized(
    workspace: Workspace, method: Bounding, limits: Limits, start: float, report: Callable[[Progress], None]
) -> tuple[Search, str]:
    """The finished search, and why its gap is still open, if it is."""
    problem = workspace.problem
    model = problem.model
    for name in [x.name for x in model.variables if x.role is Role.UNCERTAIN] + [x.name for x in model.disturbances]:
        raise UnsupportedError(f"minimize chooses every range, and {name} is uncertain; make it a parameter.")
    search = Search(Boxes.of(*model.box), method.bounder(workspace), LocalSearch(workspace), limits)

    def observe(search: Search) -> None:
        # Integrate no more accurately than the gap needs.
        if _ERROR_SHARE * limits.allowed_gap(search.incumbent.value) < search.bounder.error < np.inf:
            workspace.tolerance = max(workspace.tolerance / 4, _TIGHTEST)
        report(search.history[-1].signed(problem.sign))

    reason = search.run(start, observe)
    if search.hopeless is not None:
        where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(model.variable_names, search.hopeless, strict=True))
        reason = reason.replace("{point}", where or "the given values")
    return search, reason
