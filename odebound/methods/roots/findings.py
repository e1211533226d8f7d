"""What can be said about the roots, beyond their bounds."""

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import place
from odebound.methods.roots.contractor import Contractor
from odebound.methods.roots.paving import Cover, Covering
from odebound.models.implicit import Implicit
from odebound.simulation.roots import root_finder
from odebound.solvers.bisection import halves
from odebound.solvers.ends import spread_points

_POINTS, _PIECES_PER_POINT, _PIECES = 32, 32, 4096  # budgets; beyond them, uniqueness stays unproved
_WIDENING = 0.5  # how far outside its range a root is looked for, as a part of that range


def _place(model: Implicit, point: Array) -> str:
    return f" at {place(model.variable_names, point)}" if len(point) else ""


def uniqueness(model: Implicit, contractor: Contractor, cover: Cover) -> tuple[bool, str]:
    """Whether there is exactly one root in the ranges for every value of the variables; and that in words.

    If no root is singular or lies on the edge of the ranges, roots can neither appear nor vanish as the variables
    move. Then it is enough to count them at one point, with Krawczyk's test.
    """
    size, (lower, upper) = len(model.states), model.with_unknowns(*model.box)
    if len(model.equations) != size or model.inequalities:
        return False, ""
    points = spread_points(*model.box, _POINTS)
    start = [np.vstack([np.repeat(end[:size], _POINTS, axis=1), points]) for end in (cover.lower, cover.upper)]
    roots = Covering(contractor, (upper - lower)[size:], _PIECES_PER_POINT)(*start)
    for index in np.flatnonzero(roots.lower[0] == np.inf)[:1]:
        return False, f"There is no root{_place(model, points[:, index])}."
    inside = np.all((lower < cover.lower)[:size] & (cover.upper < upper)[:size])
    room = 1e-6 * (cover.upper - cover.lower)
    room[size:] = 0.0
    around = contractor(*_widened(model, roots.lower, roots.upper, room), rounds=0)
    if inside and np.any(around.proved) and _never_singular(model, contractor, cover):
        return True, "For all values in the ranges, there is exactly one root."
    return False, "There may be several roots, or none, for some values in the ranges."


def _widened(model: Implicit, lower: Array, upper: Array, room: Array) -> tuple[Array, Array]:
    """Boxes with some room on every side, inside the model's own."""
    room, (low, high) = room + 1e-12 * (abs(lower) + abs(upper)) + 1e-290, model.with_unknowns(*model.box)
    return np.maximum(lower - room, low), np.minimum(upper + room, high)


def _never_singular(model: Implicit, contractor: Contractor, cover: Cover) -> bool:
    """Whether boxes on which the equations are invertible cover a neighbourhood of every root."""
    size, lower, upper, spent = len(model.states), cover.lower, cover.upper, 0
    span = np.where(upper > lower, upper - lower, np.inf)
    while lower.size and (spent := spent + lower.shape[1]) <= _PIECES:
        # The test compares rows by their widths, so no unknown may be much thinner than the others.
        shares = (upper - lower) / span
        room = np.where(span < np.inf, span, 0.0) * shares[:size].max(axis=0) * 0.05
        room[size:] = 0.0
        left = ~contractor(*_widened(model, lower, upper, room), rounds=0).invertible
        pieces = contractor(*halves(lower[:, left], upper[:, left], shares[:, left].argmax(axis=0)))
        lower, upper = pieces.lower[:, ~pieces.empty], pieces.upper[:, ~pieces.empty]
    return not lower.size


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
