"""Put a search together for a problem, and run it."""

from collections.abc import Callable

import numpy as np

from odebound.errors import UnsupportedError
from odebound.methods.method import RIGOROUS, Bounding
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.search.algebraic import algebraic_search
from odebound.search.driver import Limits, Search
from odebound.search.dynamic import dynamic_search
from odebound.search.progress import Progress

_TIGHTEST = 1e-13
_ERROR_SHARE = 0.05


def minimized(
    workspace: Workspace, method: Bounding, limits: Limits, start: float, report: Callable[[Progress], None]
) -> tuple[Search, str]:
    """The finished search, and why its gap is still open, if it is."""
    problem = workspace.problem
    search = (dynamic_search if isinstance(problem.model, ODE) else algebraic_search)(workspace, method, limits)
    if workspace.rigorous and search.guarantee != RIGOROUS:
        raise UnsupportedError(f"the method {method.name} is not rigorous here; leave out the method and the engine.")
    loosest = workspace.tolerance

    def observe(search: Search) -> None:
        # Integrate no more accurately than the present gap needs.
        gap = max(limits.allowed_gap(search.incumbent.value), search.incumbent.value - search.bound)
        if 0 < gap < np.inf and search.bounder.error < np.inf:
            share = search.bounder.error / gap
            factor = 0.25 if share > _ERROR_SHARE else 2.0 if share < _ERROR_SHARE / 16 else 1.0
            workspace.tolerance = min(max(factor * workspace.tolerance, _TIGHTEST), loosest)
        report(search.history[-1].signed(problem.sign))

    return search, search.run(start, observe)
