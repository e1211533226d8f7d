"""Finite ranges for the states at all times, without solving the ODE.

To climb from one level to the next, a state needs at least their distance over its greatest rate between them. It
stays under the level at which those times add up to the span. The rates are bounded by intervals on subdivided ranges.
"""

from collections.abc import Mapping

import numpy as np

from odebound import deadline
from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.workspace import Workspace
from odebound.models.dilution import diluted_ceilings
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.solvers.bisection import halves
from odebound.solvers.safe_bounds import rounding_error

_LEVELS = 0.05 * (1.2 ** np.arange(49) - 1)  # beyond the initial value, in sampled swings
_PASSES, _MOST_BOXES, _CLOSE = 14, 1500, 1.1


def everywhere(model: ODE, ranges: Array) -> dict[Node, Extended]:
    """All that the rates may read, at any time, for states in ranges [state, end]."""
    phases = model.phases
    given = dict.fromkeys(variables_of(*phases.rates), EVERYTHING) | {model.time: Extended.of(*model.span)}
    given |= {x.node: Extended.of(x.low, x.high) for x in model.ranged}
    given |= {x: Extended.of(*ends) for x, ends in zip(model.states, ranges, strict=True)}
    return given | {x: Extended.of(table.levels.min(), table.levels.max()) for x, table in phases.tables.items()}


@np.errstate(all="ignore")
def climbed(workspace: Workspace, wanted: list[int]) -> Array:
    """The known ranges [state, end], with finite ends for those of the wanted states that can be had."""
    model, invariants = workspace.ode, workspace.invariants
    ranges, gained = np.array(known_ranges(model)), True
    ranges[:, 1] = np.fmin(ranges[:, 1], diluted_ceilings(model))
    while gained:
        if model.time not in variables_of(*invariants.graphs) and not model.phases.jumps:
            ranges = np.vstack(invariants.narrow_tube(np.array(model.span[:1]), *ranges.T[:, None])).T
        gained = False
        for index, side in np.argwhere(np.isinf(ranges)):
            if index in wanted and index not in model.phases.assigned:
                sign, given = 2.0 * side - 1, everywhere(model, ranges)
                (start,) = enclosed([sign * model.initial[index]], given)
                levels = start.upper + workspace.simulator.swings[index] * _LEVELS
                slabs = np.sort(sign * np.array([levels[:-1], levels[1:]]), axis=0)
                rates = _greatest(sign * model.phases.rates[index], given, model.states[index], slabs)
                ranges[index, side] = sign * (highest := highest_level(levels, rates, model.span))
                gained |= highest < np.inf
    return ranges


@np.errstate(all="ignore")
def highest_level(levels: Array, rates: Array, span: tuple[float, float]) -> float:
    """For a value that starts at most at the first level, and rises at most at these rates between the levels."""
    times = np.append(0.0, (np.diff(levels) / np.where(rates <= 0, 0.0, rates)).cumsum())
    length = span[1] - span[0]
    left = length - times + rounding_error(np.array(length), 2 * len(levels) + 4)
    if not np.all((np.diff(levels) > 0) & (np.diff(levels) < np.inf)) or not left[-1] < 0:
        return np.inf
    last = np.argmax(left < 0) - 1
    rise = left[last] * max(rates[last], 0.0)
    return float(min(levels[last] + rise + rounding_error(abs(levels[last]) + rise, 2), levels[last + 1]))


def _greatest(rate: Node, given: Mapping[Node, Extended], state: Node, slabs: Array) -> Array:
    """Upper bounds of a rate with one state in each of some slabs [end, slab]."""
    read = sorted(variables_of(rate) - {state}, key=lambda node: node.serial)
    sides = [state, *(x for x in read if 0 < given[x].upper - given[x].lower < np.inf)]
    ends = np.array([slabs, *(np.array([[given[x].lower], [given[x].upper]]) + 0 * slabs for x in sides[1:])])
    lower, upper, owners = ends[:, 0], ends[:, 1], np.arange(slabs.shape[1])
    found, seen = np.full(len(owners), -np.inf), np.zeros(len(owners))

    def highest(low: Array, high: Array) -> Array:
        own = {x: Extended.of(*pair) for x, *pair in zip(sides, low, high, strict=True)}
        return np.asarray(np.fmin(enclosed([rate], {**given, **own})[0].upper, np.full(low.shape[1:], np.inf)))

    for passes_left in reversed(range(_PASSES)):
        deadline.check()
        # The box itself, then with each side but the state's collapsed in turn, and last with all of them.
        collapsed = np.column_stack([np.diag(np.arange(len(sides)) > 0), np.arange(len(sides)) > 0])[..., None]
        middle = (lower + upper)[:, None] / 2
        values = highest(np.where(collapsed, middle, lower[:, None]), np.where(collapsed, middle, upper[:, None]))
        np.maximum.at(seen, owners, values[-1])
        split = (values[0] > _CLOSE * seen[owners]) & (passes_left > 0) & (len(owners) < _MOST_BOXES)
        np.maximum.at(found, owners[~split], values[0, ~split])
        if not split.any():
            break
        lower, upper = halves(lower[:, split], upper[:, split], 1 + values[1:-1, split].argmin(axis=0))
        owners = owners[split].repeat(2)
    return found
