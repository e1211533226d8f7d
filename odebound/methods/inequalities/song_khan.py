"""Song and Khan's optimisation-based relaxations of the states.

The rate of convex[i] is the least value of f[i]'s convex relaxation over all states between the two relaxations,
with state i at convex[i]. Scott and Barton let each occurrence of a state take its own worst value, so their rate is
never higher. The programs' multipliers give the rates of the subgradients.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.kernel import System
from odebound.graph.node import variable, variables
from odebound.graph.scalar import less, select
from odebound.methods.bounder import Request
from odebound.methods.inequalities.auxiliary import Auxiliary
from odebound.methods.inequalities.scott_barton import Equations, StateRelaxer
from odebound.methods.method import Relaxed, Relaxer, Relaxing
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.solvers.convex.cuts import loosened
from odebound.solvers.convex.integration import Embedded, integrator_with

_TIE = 1e-11  # a gain below this part of the rate's range is the solver's noise, and would make slopes flicker


@dataclass(frozen=True)
class SongKhan(Relaxing):
    """Song and Khan's relaxations of an ODE's states, whose rates solve convex programs.

    They are never looser than those of `ScottBarton`, and slower. They gain where a rate holds another state more than
    once. Where a model is too stiff for explicit steps, Scott and Barton's stand in. The guarantee is `tolerance`. It
    serves `relax`, and can be the `relaxation` of a lower bound. It has no options, and `"song-khan"` names the same
    method.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> values = ob.relax(decay, ob.SongKhan())([0.75])  # c ends at 0.472 for this k
        >>> values.convex.round(2).tolist(), values.concave.round(2).tolist()
        ([0.46], [0.49])
    """

    name: ClassVar[str] = "song-khan"
    covers = (ODE,)

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:
        return OptimisingRelaxer(workspace, request)


class _Equations(Equations):
    def __init__(self, workspace: Workspace, directions: int):
        super().__init__(workspace, directions)
        self.programs: list[Embedded] = []

    def relaxed_rate(self, side: int, index: int) -> Side:
        plain, model, sign = super().relaxed_rate(side, index), self.model, -1.0 if side else 1.0
        used = set(ordered([model.phases.rates[index]]))
        free = [j for j, node in enumerate(model.states) if j != index and node in used]
        if not free:
            return plain
        # The coordinates are the free states, and then a height above the relaxed rate.
        point = variables("z", len(free) + 1)
        seeds = [Side(x, tuple(row)) for x, row in zip(point, np.eye(len(point)).tolist(), strict=True)]

        def shifted(x: Side) -> Side:
            return Side(x.value, (0.0,) * len(point) + x.slopes)

        given = {
            node: x if node in model.phases.flags else McCormick.of(x.interval, shifted(x.under), shifted(x.over))
            for node, x in self.given.items()
        }
        own = given[model.states[index]]
        given[model.states[index]] = McCormick.of(own.interval, *[own.over if side else own.under] * 2)
        cuts, box = [], [self.states[j].interval for j in free]
        for j, seed in zip(free, seeds, strict=False):
            state = given[model.states[j]]
            crossed = less(state.over.value, state.under.value)  # by the integrator's error
            low, high = select_side(crossed, state.over, state.under), select_side(crossed, state.under, state.over)
            cuts += [loosened(a.plus(b.scaled(-1.0)), box, 0.0) for a, b in ((low, seed), (seed, high))]
            given[model.states[j]] = McCormick.of(state.interval, seed, seed)
        rate = sign * evaluate([model.phases.rates[index]], given, own.lift)[0]
        cuts.append(rate.under.plus(seeds[-1].scaled(-1.0)))
        least = Side(variable("least"), variables("least'", self.directions))
        box.append(Interval.of(rate.lower, rate.upper))
        self.programs.append(Embedded(point, cuts, box, (least.value, *least.slopes)))
        gain = least.value - sign * plain.value
        chosen = select_side(less(_TIE * rate.interval.width, gain), least.scaled(sign), plain)
        return Side(select(less(0, gain), sign * least.value, plain.value), chosen.slopes)


class OptimisingRelaxer(StateRelaxer):
    """The programs run inside an explicit integrator. Where that gives out, Scott and Barton's relaxations stand in."""

    def __init__(self, workspace: Workspace, request: Request):
        super().__init__(workspace, request, _Equations)
        self._plain = StateRelaxer(workspace, request, Equations)

    def auxiliary(self, equations: Equations, system: System, owners: list[int]) -> Auxiliary:
        assert isinstance(equations, _Equations)
        return Auxiliary(self._workspace, self._request, system, owners, integrator_with(system, equations.programs))

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        # Samples, which have no slopes, must all come from one convex function.
        mixed = slopes and self._request.persistent
        if self._workspace.simulator.stiff and not mixed:
            return self._plain(lower, upper, points, times, slopes)
        found = super().__call__(lower, upper, points, times, slopes)
        return _tighter(found.padded(), self._plain(lower, upper, points, times, slopes).padded()) if mixed else found


def _tighter(found: Relaxed, plain: Relaxed) -> Relaxed:
    """The better of two padded results, so that not even the integrator's error makes this method the looser."""
    under, over = (np.isnan(a) | (a < b) for a, b in ((found.convex, plain.convex), (-found.concave, -plain.concave)))
    rescued = np.any(np.isnan(found.convex) & np.isfinite(plain.convex))
    return Relaxed(
        np.fmax(found.lower, plain.lower),
        np.fmin(found.upper, plain.upper),
        np.where(under, plain.convex, found.convex),
        np.where(over, plain.concave, found.concave),
        np.where(under[:, :, None], plain.convex_slopes, found.convex_slopes),
        np.where(over[:, :, None], plain.concave_slopes, found.concave_slopes),
        error=np.zeros_like(found.lower),
        tilt=np.fmax(np.where(under & over, 0.0, found.tilt), np.where(under | over, plain.tilt, 0.0)),
        note="The integrator gave out, so some values are those of scott-barton." if rescued else "",
    )
