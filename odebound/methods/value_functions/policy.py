"""The controls that value functions suggest: in each stage, those with the least cost and value ahead."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.maps import StageMaps
from odebound.methods.value_functions.overlaps import met
from odebound.methods.value_functions.paving import Paving
from odebound.methods.value_functions.polynomials import Values
from odebound.solvers.bisection import selected

_BEAM, _TRIES, _TOLERANCE = 12, 32, 1e-7  # trajectories that are followed, and the moves that each tries


@np.errstate(all="ignore")
def suggested(paving: Paving, maps: StageMaps, values: Values) -> tuple[Array, float]:
    """A point of the problem's variables, and its simulated cost; +inf if it seems to fail a constraint."""
    stages, random, first = paving.stages, np.random.default_rng(0), len(paving.stages.states)
    points = np.mean(stages.model.box, axis=0)
    states, (reduced, costs, worst) = np.zeros((stages.carried, 1)), np.zeros((3, 1))
    for stage, cells in enumerate(paving.cells):
        parents, (lower, upper) = np.arange(_BEAM * _TRIES) % states.shape[1], cells.hull
        best = np.argsort(cells.estimate)[random.integers(min(cells.size, _TRIES), size=len(parents))]
        steps = random.normal(size=(len(lower), len(parents))) * 0.01 ** random.random(len(parents))
        tried = np.clip(cells.point[:, best] + steps * (upper - lower)[:, None], lower[:, None], upper[:, None])
        linked = np.flatnonzero(stages.linked[stage])
        tried[linked] = states[linked][:, parents]
        moves, sound = maps.all_moves(stage, tried, _TOLERANCE)
        if not sound.any():
            return points[:, 0], np.inf
        moves, parents = selected(moves, sound), parents[sound]
        # Outside the cells, the functions have not been fitted.
        outside = met(moves.points, moves.points, cells.lower, cells.upper, np.zeros(cells.size)).least
        totals = reduced[parents] + moves.reduced(values, stage)
        kept = np.lexsort((totals, outside))[:_BEAM]
        moves, parents, reduced = selected(moves, kept), parents[kept], totals[kept]
        states, costs, points = moves.images, costs[parents] + moves.costs, points[:, parents]
        worst = np.maximum(worst[parents], moves.residuals.max(axis=0, initial=0.0))
        new = ~np.isin(stages.owners[stage], stages.owners[stage - 1]) | (stage == 0)
        points[stages.owners[stage][new]] = moves.points[first:][new]
    chosen = np.where(worst > 0, np.inf, costs).argmin()
    return points[:, chosen], np.inf if worst[chosen] > 0 else float(costs[chosen])
