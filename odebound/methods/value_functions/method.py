"""The method `value-function`."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound import deadline
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, Bounding
from odebound.methods.value_functions.rounds import Rounds
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import as_count

_CHEAP_ROUNDS, _CHEAP_GAP = 3, 1e-3  # of a bound that no search follows; the gap is a part of the best cost


@dataclass(frozen=True, kw_only=True)
class ValueFunction(Bounding):
    """A lower bound for optimal control with many stages and a few states, whose work grows linearly with the stages.

    For each stage, a polynomial of the states stands for the cost that is still to come. Validated integration turns
    these into a bound that holds whatever the polynomials are, so the guarantee is `rigorous`. It uses the constraints,
    and takes up to six states. It does not cover fits, uncertain names, disturbances, DAEs, stiff models, or switches
    that depend on a state or a range. It serves `lower_bound` and `minimize`, and `"value-function"` names the same
    method. By default `minimize` adds it for a control with three stages or more.

    Args:
        degree: The degree of the polynomials, up to 12. By default it starts at 2, and rises while a gap remains.
        rounds: After this many rounds of fitting and bounding, `lower_bound` stops and `minimize` only branches. By
            default `lower_bound` takes at most 3, and `minimize` goes on until they gain no more.

    Example:
        >>> cart = ob.ODE(lambda t, x, p: [p["u"]], [1], {"u": ob.Control(-1, 1, stages=4)}, (0, 1))
        >>> problem = ob.Problem(cart, lambda x, p: x[0] ** 2, integrand=lambda t, x, p: p["u"] ** 2)
        >>> round(ob.lower_bound(problem, ob.ValueFunction(rounds=1)).bound, 2)  # the optimum is 0.5
        0.5
    """

    name: ClassVar[str] = "value-function"
    covers = (ODE,)
    degree: int | None = None
    rounds: int | None = None

    def __post_init__(self) -> None:
        for name, most in (("degree", 12), ("rounds", 1000)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, most=most)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        return _WholeBound(workspace, Rounds(workspace, self.degree, self.rounds or _CHEAP_ROUNDS))


class _WholeBound(Bounder):
    """The bound of the whole problem, with its constraints, which holds on each box."""

    guarantee = RIGOROUS

    def __init__(self, workspace: Workspace, rounds: Rounds):
        self._workspace, self._rounds = workspace, rounds

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        rounds = self._rounds
        with suppress(deadline.Expired):
            # No bound exceeds its cutoff, so that may come from a point which is not proved.
            if (best := self._workspace.local_controls.best()) is not None:
                rounds.aim(best.point, best.cost, best.cost - _CHEAP_GAP * abs(best.cost))
            for cells in rounds.run():
                if deadline.due():
                    break
                self.solves += cells
        return boxes.raised(np.full(len(boxes), rounds.bound))
