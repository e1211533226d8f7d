"""What is known of a tube from inside: the range of simulated trajectories, and what is certainly reached."""

from functools import cached_property

import numpy as np

from odebound import deadline
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.methods.method import Reach
from odebound.methods.workspace import Workspace
from odebound.results.reported import Ends, reported
from odebound.simulation.extremes import Extremes
from odebound.strategies.reached import certainly_reached

_FEW_STATES = 20  # with more, a method that knows what is reached is not checked by simulation
_ENOUGH = 0.97  # of the width: a method that proves so much to be reached needs no help
_NO_WIDTH = 1e-6  # of a column's size: a narrower tube consists of numerical error


def _hull(a: Ends, b: Ends) -> Ends:
    return np.fmin(a[0], b[0]), np.fmax(a[1], b[1])


@np.errstate(all="ignore")
def share(outer: Ends, inner: Ends) -> Array:
    """The part of the outer width that lies between the inner ends. NaN if either is not known, or is only error."""
    width, spread = outer[1] - outer[0], inner[1] - inner[0]
    sizes = np.nan_to_num(np.fmax(abs(inner[0]), abs(inner[1]))).max(axis=0)
    error = (spread <= 0) & (width <= _NO_WIDTH * sizes)
    return np.where(error | (width <= 0), np.nan, (spread / width).clip(0.0, 1.0))


class Inner:
    """Each pair is [time, column], and is computed when it is first asked for."""

    def __init__(self, workspace: Workspace, reach: Reach):
        self._workspace, self._reach = workspace, reach
        self.seconds: float | None = None  # that the call's time limit has left
        given = np.full((2, len(reach.t), len(reported(workspace.ode))), np.nan)
        for side, ends in zip(given, (reach.reached_lower, reach.reached_upper), strict=True):
            if ends is not None:
                side[:, : ends.shape[1]] = ends[: len(side)]
        self._given: Ends = given[0], given[1]

    @property
    def _suffices(self) -> bool:
        """Whether the method has shown enough."""
        outer, given = (self._reach.lower, self._reach.upper), self._given
        if outer[0].shape != given[0].shape or np.isnan(given).any():
            return False
        return not np.any(share(outer, given)[-1] < _ENOUGH)

    @cached_property
    def _extremes(self) -> Extremes | None:
        model = self._workspace.ode
        large = len(model.states) > _FEW_STATES and not np.isnan(self._given).all()
        if large or (model.disturbances and self._suffices):
            return None
        with deadline.interruptible():
            return self._workspace.extremes(self._reach.t, (self._reach.lower, self._reach.upper))

    def give_up(self) -> None:
        """For when no time is left: whatever has not been computed stays as the method gave it."""
        vars(self).setdefault("_extremes", None)

    def restore(self, sampled: Ends, reached: Ends) -> None:
        vars(self).update(sampled=sampled, reached=reached)

    @cached_property
    @in_standard_arithmetic
    def sampled(self) -> Ends:
        found = self._extremes
        return self._given if found is None else _hull(self._given, (found.lower, found.upper))

    @cached_property
    @in_standard_arithmetic
    def reached(self) -> Ends:
        if self._suffices or self.seconds == 0 or self._extremes is None:
            return self._given
        with deadline.limited(self.seconds, grace=False):
            return _hull(self._given, certainly_reached(self._workspace, self._reach.t, self._extremes))
