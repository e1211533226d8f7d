"""From a solution of the collocation equations to a point that meets the constraints of the ODE itself.

A *row* is a constraint at one time of the grid. An accurate simulation shows each row's error, and how far a residual
bulges between two rows. The rows are then tightened by that much *room*, and the program is solved again from where it
was. The grid is refined first where that room would raise the cost too much.
"""

from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.models.constraints import in_force
from odebound.models.equalities import Side
from odebound.simulation.collocation.grid import NODES
from odebound.simulation.collocation.solver import Collocation
from odebound.simulation.collocation.transcription import Solution
from odebound.simulation.sensitivities import ACCURATE

_BETWEEN = np.array([0.0, 0.25, 0.5, 0.75])  # where a residual is read, from one time of the grid to the next
_ROUNDS, _REFINEMENTS = 8, 4
_LEAST_LOSS, USUAL_LOSS = 1e-9, 1e-5  # of the cost's size: by how much the errors and the bulges may raise the cost
_DEVIATION = 3e-4  # of the states from parabolas, at the first refinement; each further one halves the elements
_AT_AN_END = 1e-6  # of a range
_SAFETY = 1.1  # a bulge is only sampled, and changes with the next solve


class Reading(NamedTuple):
    """A solution, with what a simulation of its point shows. Arrays end in or start with the times of the grid."""

    solution: Solution
    cost: float
    states: Array  # [time, state]
    residuals: Array  # [constraint, time]
    bulges: Array  # [constraint, time]: by how much it may exceed its values at this time and its neighbours
    peaks: Array  # [constraint, time]: its greatest value until the next time; -inf where it is not in force
    leaving: Array  # [constraint, time]: whether it has never risen since the start, where nothing can move it


@np.errstate(all="ignore")
def read(collocation: Collocation, solution: Solution) -> Reading:
    graphs, simulator, times = collocation.graphs, collocation.simulator, solution.grid.times
    parts = _BETWEEN if any(entry.lasting for entry in graphs.constraints) else _BETWEEN[:1]
    dense = times[:, None] + np.append(np.diff(times), 0.0)[:, None] * parts
    distinct, rows = np.unique(dense.ravel(), return_inverse=True)
    point, nodes = solution.point[:, None], [graphs.problem.cost, *(entry.residual for entry in graphs.constraints)]
    states = simulator(point, distinct, ACCURATE).states
    values = simulator.values_while_solved(nodes, point, distinct, states)[..., 0]
    residuals = values[1:, rows].reshape(-1, *dense.shape)
    first, last = residuals[:, :-1, 0], residuals[:, 1:, 0]
    active = in_force(graphs.constraints, times)
    within = active[:, :-1] & active[:, 1:] & (np.arange(1, len(times)) % len(NODES) > 0)
    falling = np.diff(residuals.reshape(len(residuals), dense.size), axis=1, prepend=np.inf) <= 0
    fixed = active[:, :1] & ~solution.program.checked[:, :1]
    leaving = np.logical_and.accumulate(falling, axis=1)[:, :: len(parts)] & fixed
    within &= ~leaving[:, 1:]
    # The height above its chord of the highest parabola through the ends and one reading between them.
    above = residuals[:, :-1, 1:] - first[..., None] - (last - first)[..., None] * parts[1:]
    heights = np.where(within, (above / (4 * parts[1:] * (1 - parts[1:]))).max(axis=2, initial=0.0), 0.0)
    rise = abs(last - first)
    excess = np.where(rise < 4 * heights, heights * (1 - rise / (4 * heights)) ** 2, 0.0)
    peaks = np.column_stack([np.where(within, np.maximum(first, last) + excess, first), last[:, -1]])
    # A parabola that rises steeply enough has no peak, and will have none after a small change.
    heights = np.pad(np.where(rise < 8 * heights, heights, 0.0), ((0, 0), (1, 1)))
    bulges = np.maximum(heights[:, :-1], heights[:, 1:])
    # The end of an element and the start of the next may share one row.
    ends, starts = bulges[:, len(NODES) - 1 :: len(NODES)], bulges[:, len(NODES) :: len(NODES)]
    starts[:] = np.maximum(starts, ends)
    on_grid, peaks = states[rows[:: len(parts)], :, 0], np.where(active, peaks, -np.inf)
    return Reading(solution, float(values[0, -1]), on_grid, residuals[..., 0], bulges, peaks, leaving)


def refined(collocation: Collocation, reading: Reading, loss: float = np.inf) -> Reading:
    """On a grid whose errors, priced by the multipliers, raise the cost by little, and by no more than this `loss`."""
    before = np.inf
    for turn in range(_REFINEMENTS):
        solution, grid, sizes = reading.solution, reading.solution.grid, reading.solution.program.sizes
        prices, allowed = abs(solution.multipliers), np.clip(loss, _LEAST_LOSS * sizes.cost, USUAL_LOSS * sizes.cost)
        errors = np.where(solution.program.checked, abs(reading.residuals - solution.residuals), 0.0)
        error = np.nan_to_num(abs(reading.cost - solution.cost) + (prices * errors).sum(), nan=np.inf)
        parts = np.ones(grid.elements)
        # What does not fall with finer elements comes from rounded kinks.
        if allowed < error <= before / 2:
            roughness = grid.parts_for(solution.states, sizes.states, _DEVIATION / 8**turn)
            parts, before = roughness * max(1.0, 2 / max(roughness.max(), 1e-3)), error
        if (lost := np.nansum(losses := prices * reading.bulges)) > allowed:
            worth = np.append(np.nansum(losses[:, :-1], axis=0).reshape(grid.elements, -1).sum(axis=1), 0.0)
            # A peak moves, so the neighbours of an element are cut too. A bulge falls with the square of the length.
            dear = worth > allowed / (4 * grid.elements)
            dear = (dear | np.roll(dear, 1) | np.roll(dear, -1))[:-1]
            parts = np.maximum(parts, dear * min(np.sqrt(2 * lost / allowed), 4.0))
        finer = grid.split(parts)
        if finer is grid or not solution.converged or deadline.due() or not collocation.is_affordable(finer):
            break
        if not (solution := collocation.moved(solution, finer)).converged:
            break
        reading = read(collocation, solution)
    return reading


def corrected(collocation: Collocation, reading: Reading, allowed: Array, spare: Array) -> Reading | None:
    """A reading that fails no constraint by more than is `allowed`, and meets inequalities with about so much to
    `spare`; None if none is found.
    """
    graphs, program = collocation.graphs, reading.solution.program
    # A limit may be all that an equality leaves at its time, as for a speed that is never negative and ends at zero.
    pinned = [
        x.span[0] for x, side in zip(graphs.constraints, graphs.sides, strict=True) if side and x.span and not x.lasting
    ]
    unequal, bulges = (graphs.sides == Side.INEQUALITY)[:, None], np.zeros(program.checked.shape)
    for turn in range(_ROUNDS):
        solution, roomy = reading.solution, unequal & ~reading.leaving & ~np.isin(program.grid.times, pinned)
        spares = np.where(roomy, spare[:, None], -allowed[:, None] / 4 * unequal)
        if not np.isfinite(reading.cost) or np.isnan(reading.peaks).any():
            return None
        feasible = np.all(reading.peaks <= allowed[:, None])
        if feasible and (turn > 1 or np.all((reading.peaks <= -spares / 2)[roomy & program.checked])):
            return reading
        if deadline.due() or (turn and not solution.converged):
            break
        bulges = np.maximum(bulges, _SAFETY * reading.bulges * roomy)
        room = np.where(program.checked, reading.residuals - solution.residuals + bulges + spares, 0.0)
        again = read(collocation, collocation.again(solution, room))
        if feasible and not again.solution.converged:
            return reading
        reading = again
    return reading if np.isfinite(reading.cost) and np.all(reading.peaks <= allowed[:, None]) else None


def on_ends(collocation: Collocation, reading: Reading, allowed: Array) -> Reading:
    """IPOPT stays just inside the ranges. Values are put on their ends if that does no harm."""
    graphs, point = collocation.graphs, reading.solution.point
    model, (lower, upper) = graphs.model, (end[:, 0] for end in graphs.model.box)
    near = _AT_AN_END * (upper - lower)
    moved = np.where(point - lower < near, lower, np.where(upper - point < near, upper, point))
    # The end of a range may be the edge of a domain, at which nothing can be proved.
    restricted = restrictions([*model.phases.rates, graphs.problem.cost, *(x.residual for x in graphs.constraints)])
    read_there = variables_of(*(entry.operand for entry in restricted))
    for held, stages in zip(model.phases.held, graphs.stages, strict=True):
        moved[stages] = point[stages] if held in read_there else moved[stages]
    moved = np.where([node in read_there for node in model.variable_nodes], point, moved)
    if np.all(moved == point):
        return reading
    found, limits = read(collocation, reading.solution._replace(point=moved)), reading.peaks.max(axis=1) + allowed / 2
    harmless = found.cost <= reading.cost and np.all(found.peaks.max(axis=1) <= np.minimum(limits, allowed))
    return found if harmless else reading
