"""Whether a model's steps are explicit or implicit. That decides time and width, and never validity."""

from collections.abc import Sequence
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node
from odebound.methods.taylor.flow import Flow, Solved, TimedFlow
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stiff.flow import StiffFlow
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points

MOST_STIFF_STATES = 64  # an implicit step inverts a matrix with a dozen rows for each
# These three count time constants of the fastest decay, each of which takes explicit series about half a step.
_WORTHWHILE = 10_000  # so many cost as much as a whole implicit solve
_PER_TRANSIENT = 3_000  # and so many as the implicit steps through the transient after a known time
_MILD = 200  # from here on, explicit remainders may grow
_SEPARATION = 50.0  # of the fastest decay from the pace of the states
_TIMES, _SAMPLES, _TOLERANCE = 32, 4, 1e-6
_LEAST_STEPS = 50  # a box that fails sooner is too wide for any method
_MOST_LOSSES = 3  # solves in which implicit steps got no further

_measured = WeakKeyDictionary[Simulator, float]()


def stiffness(simulator: Simulator) -> float:
    """How many time constants of the fastest decay the span has, while the states move far more slowly."""
    if simulator not in _measured:
        _measured[simulator] = _stiffness(simulator)
    return _measured[simulator]


@np.errstate(all="ignore")
def _stiffness(simulator: Simulator) -> float:
    model, (start, end) = simulator.model, simulator.model.span
    if (count := len(model.states)) > MOST_STIFF_STATES:
        return 0.0
    shares = np.append(0.0, np.arange(_TIMES) + np.sqrt(0.5)) / _TIMES  # these miss doses at round times
    points, times, rates = spread_points(*simulator.box, _SAMPLES), start + (end - start) * shares, model.phases.rates
    states = simulator(points, times, _TOLERANCE).states
    slopes = [slope for rate in rates for slope in gradient(rate, model.states)]
    values = np.nan_to_num(simulator.values([*rates, *slopes], points, times, states)[:, 1:].T, posinf=0.0, neginf=0.0)
    decay = -np.linalg.eigvals(values[..., count:].reshape(-1, _TIMES, count, count)).real.min(axis=2)
    swings = np.fmax.reduce(states) - np.fmin.reduce(states) + np.sqrt(_TOLERANCE) * simulator.peaks[:, None]
    pace = (abs(values[..., :count]) / swings.T[:, None]).max(axis=2)
    return float(np.median(np.mean(np.where(decay > _SEPARATION * pace, decay, 0.0), axis=1)) * (end - start))


def is_stiff(workspace: Workspace) -> bool:
    """Whether implicit steps are the faster ones."""
    simulator, transients = workspace.simulator, len(workspace.ode.phases.starts) - 1
    return simulator.stiff and stiffness(simulator) > _WORTHWHILE + _PER_TRANSIENT * transients


class ExplicitFirst(TimedFlow):
    """On a wide box, even mild stiffness makes explicit remainders grow. Such boxes get a second, implicit solve."""

    def __init__(
        self,
        workspace: Workspace,
        active: Sequence[int],
        degree: int,
        orders: int,
        outputs: Sequence[Node],
        watched: Sequence[Constraint] = (),
    ):
        super().__init__(workspace, active, degree, orders, outputs, watched)
        self._new_flow, self._losses = partial(StiffFlow, workspace, active, degree, orders, outputs, watched), 0

    @cached_property
    def _implicit(self) -> Flow | None:
        return self._new_flow() if stiffness(self.simulator) > _MILD else None

    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        found = super()._solve(lower, upper, times, effort, keep, targets, partial)
        # A search ends boxes on purpose, and does better to split those that fail.
        failed = np.flatnonzero(
            found.exhausted if keep or effort.give_up else (found.reached < times[-1]) & (found.steps > _LEAST_STEPS)
        )
        if not failed.size or self._losses >= _MOST_LOSSES or deadline.due():
            return found
        try:
            if (implicit := self._implicit) is None:
                return found
            second = implicit(lower[:, failed], upper[:, failed], times, effort, keep, targets)
        except deadline.Expired:
            if partial:
                return found
            raise
        further, steps = second.reached > found.reached[failed], found.steps.copy()
        self._losses += not further.any()
        for mine, other in zip(found, second, strict=True):
            mine[..., failed[further]] = other[..., further]
        steps[failed] += second.steps * implicit.work / self.work
        return found._replace(steps=steps)
