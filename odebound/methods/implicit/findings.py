"""What can be said about the roots, beyond their bounds."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.implicit.contractor import Contractor
from odebound.methods.implicit.paving import Cover, Paving, halves
from odebound.methods.implicit.roots import root_finder
from odebound.methods.ode.simulation import spread_points
from odebound.models.implicit import Implicit

_CELLS, _PIECES_PER_CELL = 2048, 32
_WIDENING = 0.5  # how far outside its range a root is looked for, as a part of that range


def _place(model: Implicit, point: Array) -> str:
    values = ", ".join(f"{name} = {x:.6g}" for name, x in zip(model.variable_names, point, strict=True))
    return values and f" at {values}"


def uniqueness(model: Implicit, contractor: Contractor, cover: Cover) -> tuple[bool, str]:
    """Whether there is exactly one root in the ranges for every value of the variables; and that in words.

    Each cell of the variables needs a box that holds all of its roots, and that passes Krawczyk's test.
    """
    size, (lower, upper) = len(model.states), model.box
    if len(model.equations) != size or model.inequalities:
        return False, ""
    (low, high), scale = np.array(model.ranges).T[..., None], upper - lower
    span = (cover.upper - cover.lower)[:size] + 1e-9 * (high - low) + 1e-300
    paving, spent = Paving(contractor, scale, _PIECES_PER_CELL, splits_variables=False), 0
    while (spent := spent + lower.shape[1]) <= _CELLS:
        start = [np.repeat(end[:size], lower.shape[1], axis=1) for end in (cover.lower, cover.upper)]
        hull = paving(np.concatenate([start[0], lower]), np.concatenate([start[1], upper]))
        for cell in np.flatnonzero(hull.lower[0] == np.inf)[:1]:
            return False, f"There is no root{_place(model, 0.5 * lower[:, cell] + 0.5 * upper[:, cell])}."
        first, last = hull.lower[:size], hull.upper[:size]
        room = 0.25 * (last - first) + (0.05 * ((last - first) / span).max(axis=0) + 1e-6) * span + 1e-12 * abs(first)
        found = contractor(np.concatenate([first - room, lower]), np.concatenate([last + room, upper]), rounds=0)
        inside = ((low <= found.lower[:size]) & (found.upper[:size] <= high)).all(axis=0)
        if not (left := ~(found.proved & inside & ~found.empty)).any():
            return True, "For all values in the ranges, there is exactly one root."
        if not scale.any():
            break
        lower, upper = lower[:, left], upper[:, left]
        lower, upper = halves(lower, upper, ((upper - lower) / np.where(scale > 0, scale, np.inf)).argmax(axis=0))
    return False, "There may be several roots, or none, for some values in the ranges."


def cut_off(model: Implicit, cover: Cover) -> str:
    """A warning, if the roots reach an end of a range and are found to go on beyond it."""
    size, empty = len(model.states), cover.lower[0, 0] == np.inf
    lower, upper = (end[:size] for end in model.with_unknowns(*model.box))
    below, above = empty | (cover.lower[:size] <= lower), empty | (upper <= cover.upper[:size])
    if cover.pieces is None or len(model.equations) < size or not (below.any() or above.any()):
        return ""
    pieces, points = cover.pieces, spread_points(*model.box, 64)
    touching = ((pieces.lower[:size] <= lower) | (upper <= pieces.upper[:size])).any(axis=0)
    points = np.hstack([points, *(end[size:, touching][:, :32] for end in (pieces.lower, pieces.upper))])
    room = _WIDENING * (upper - lower)
    roots = root_finder(model)(points, (lower - room, upper + room))
    warnings = []
    for row, name in enumerate(model.names):
        examples = []
        for reached, beyond in ((below, lower[row] - roots[row]), (above, roots[row] - upper[row])):
            start, point = np.unravel_index(np.nan_to_num(beyond).argmax(), beyond.shape)
            if reached[row, 0] and beyond[start, point] > 1e-9 * room[row, 0]:
                examples.append(f"{roots[row, start, point]:.6g}{_place(model, points[:, point])}")
        if examples:
            warnings.append(
                f"The range of {name} cuts roots off: it is {' and '.join(examples)}; widen it if they count."
            )
    return " ".join(warnings)
