"""The times at which each stage reads the constraints."""

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.steps import has_steps
from odebound.methods.value_functions.stages import Stages
from odebound.models.constraints import in_force, spans
from odebound.simulation.margins import residuals

_LOOKS = 32  # times in a stage, among which a path constraint's peak is sought


def _picked(stages: Stages, best: Array | None) -> Array:
    """For path constraints: the middle of each stage, and where in it the best point comes closest to failing."""
    lasting = [x for x in stages.constraints if x.lasting]
    times = np.linspace(stages.times[:-1], stages.times[1:], _LOOKS, endpoint=False, axis=1)
    if not lasting or best is None:
        return times[: len(times) * bool(lasting), _LOOKS // 2]
    found = residuals(stages.workspace.simulator, lasting, best[:, None], times.ravel(), 1e-9)
    peaks = np.nan_to_num(found, nan=-np.inf).reshape(len(lasting), *times.shape).argmax(axis=2)
    inner = (peaks > 0) & (peaks < _LOOKS - 1)
    return np.append(times[:, _LOOKS // 2], times[np.nonzero(inner)[1], peaks[inner]])


class Readings:
    """Where the constraints are read. Any choice of times gives a relaxation."""

    def __init__(self, stages: Stages, best: Array | None = None):
        """At the ends of the stages and of the constraints' spans, and at times that suit the best point."""
        picked = _picked(stages, best)
        self.times: list[Array] = []  # for each stage; the last is its end
        self.places: list[tuple[Array, Array]] = []  # the rows of those times, and the constraints
        constraints, model = stages.constraints, stages.model
        windows, held = spans(constraints), {*model.phases.held}
        smooth = np.array([not has_steps([x.residual]) for x in constraints], bool)
        # Otherwise a stage's start is the end of the one before.
        abrupt = bool(model.phases.jumps) or any(
            x.lasting and (has_steps([x.residual]) or variables_of(x.residual) & held) for x in constraints
        )
        for stage, (start, end) in enumerate(zip(stages.times, stages.times[1:], strict=False)):
            times = np.concatenate([picked, windows.ravel(), [start] * abrupt])
            times = times[(start <= times) & (times < end) & ((start < times) | abrupt | np.isin(times, windows[:, 0]))]
            active = in_force(constraints, times := np.union1d(times, [end]))
            if stage < stages.count - 1:  # before the switch, a constraint holds only as a limit from earlier times
                active[:, -1] &= smooth & (windows[:, 0] < end)
            used = active.any(axis=0) | (times == end)
            which, rows = np.nonzero(active[:, used])
            self.times.append(times[used])
            self.places.append((rows, which))
        self.most = max(len(rows) for rows, _ in self.places)
