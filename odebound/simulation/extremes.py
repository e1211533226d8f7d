"""Samples that search for the least and the greatest value of each state and output, at each of some times."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.simulation.ascent import Ascent
from odebound.simulation.signals import Staged, resolving
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points

_SAMPLES, _FEWEST_SAMPLES = 256, 8  # that are spread over the box, before the search
_WORK, _STAGED_WORK, _SPREAD_WORK = 4e8, 1.2e9, 4e8  # operations; a billion take some tenths of a second
_STAGES = 100  # so that they end at the usual times of a tube
_SPARED = 0.5  # of the time that is left, for what the caller does with the samples
_CLOSE = 0.004  # of the width: a sample this near to a bound leaves nothing to search for


class Extremes(NamedTuple):
    """Values [time, column] of simulated trajectories, or NaN. They are estimates from inside, and prove nothing."""

    lower: Array
    upper: Array
    staged: Staged
    points: Array  # [variable of `staged.model`, point]
    owners: Array  # [side, time, column]: the point whose value it is
    order: Array  # of those, flattened: the last time first, and then a spread of others


def _coarse_to_fine(count: int) -> Array:
    """A rank for each of so many times: the last, then the middle one, then the quarters, and so on."""
    back, bits = np.arange(count)[::-1], np.arange(count.bit_length())
    return np.asarray((back[:, None] >> bits & 1) @ (1 << bits[::-1]))


@np.errstate(all="ignore")
def extremes(simulator: Simulator, times: Array, outer: tuple[Array, Array] | None = None) -> Extremes:
    """Of the states and then the outputs. The work is limited, and goes first to the last time and a spread of others.

    Known `outer` bounds, with all columns or the first ones, save work where samples come close to them. Under a
    deadline, the search ends early with what it has found.
    """
    model, spared = simulator.model, _SPARED * deadline.current().remaining
    nodes, work = (
        (*model.states, *model.outputs.values()),
        _STAGED_WORK if model.disturbances or model.phases.held else _WORK,
    )
    staged, shape = resolving(simulator, nodes, times, _STAGES, work), (2, len(times), len(nodes))
    each = staged.work(nodes, times)

    def measure(units: Array) -> Array:
        values = staged.values(nodes, staged.points(units), times).reshape(-1, units.shape[1])
        return np.vstack([-values, values])

    count = int(np.clip(_SPREAD_WORK / each, _FEWEST_SAMPLES, _SAMPLES)) if len(staged.wide) else 1
    first = staged.units(staged.held(spread_points(*simulator.box, count)))
    ascent = Ascent(measure, staged.straight(nodes), first, work, each)
    enough = np.full(shape, np.inf)
    if outer is not None:
        enough[..., : outer[0].shape[1]] = np.array([-outer[0], outer[1]]) - _CLOSE * (outer[1] - outer[0])
    order = np.argsort(np.broadcast_to(_coarse_to_fine(len(times))[:, None], shape).ravel(), kind="stable")

    def ranking(_: Array) -> Array:
        return np.asarray(order[~(ascent.best >= enough.ravel())[order]])

    with suppress(deadline.Expired):
        if len(staged.wide) and len(ranking(ascent.best)) and not deadline.due():
            if staged.stages > 1 or model.phases.held or count < 2 ** (len(staged.wide) + 1):
                ascent.leap(first[:, 0], ranking)
            ascent.climb(ranking, lambda: deadline.due() or deadline.current().remaining < spared)
    best = np.where(np.isfinite(ascent.best), ascent.best, np.nan).reshape(shape)
    return Extremes(-best[0], best[1], staged, staged.points(ascent.points), ascent.owners.reshape(shape), order)
