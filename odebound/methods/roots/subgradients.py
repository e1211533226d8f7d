"""Song and Khan's derivatives of the relaxations, from linear programs over the active constraints.

The gradients of the active pieces come from the simplex method's bases, at the point and just off it along the
directions in question. The paper needs Slater's condition. Here every slope is put to the test afterwards, so where
that condition fails, the multipliers' own cut is kept.
"""

from collections.abc import Callable

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.roots.bundle import Bundle, Frame
from odebound.methods.roots.programs import Planes, RootPrograms
from odebound.solvers.highs import solve_linear

_PROBE = 1e-6  # how far off the point, in widths of the box
_ACTIVE = 1e-9  # a scaled cut this near to zero touches; it is the LP's feasibility tolerance
_REACH = 1e5  # a scaled derivative or multiplier this large counts as infinite
_AGREEMENT = 1e-7  # of an unknown's range: a plane that is this much lower was no subtangent


class Sensitivity:
    """The tangent problem of every program: active @ (w, d) <= 0, for a change w of the unknowns along d."""

    def __init__(self, programs: RootPrograms, lower: Array, upper: Array, points: Array, probes: Array):
        """`probes` are directions [probe, variable, 1 or point], in widths of the box."""
        self.frame = frame = Frame.of(lower, upper, points)
        size, (low, high) = frame.size, (end[programs.size :] for end in (lower, upper))
        flipped = frame.cost < 0
        groups: list[Array] = []
        for probe in (0.0, *probes):
            moved = np.clip(points + _PROBE * probe * (high - low), low, high)
            vertices, cuts = (_by_program(x) for x in programs.bases(lower, upper, moved))
            if not groups:
                vertex = np.where(flipped, 1 - vertices, vertices)
            value, in_z, in_p = cuts[:, 0], cuts[:, 1 : 1 + size], cuts[:, 1 + size :]
            value = value + (in_z * flipped).sum(axis=1) + (in_p * np.tile(points - moved, 2 * size)).sum(axis=1)
            columns = value[:, None], np.where(flipped, -in_z, in_z), in_p * frame.width[size:]
            groups.append(np.concatenate(columns, axis=1))
        faces = np.zeros((2 * size, *groups[0].shape[1:]))
        faces[:, 1 : 1 + size], faces[size:, 0] = np.vstack([-np.eye(size), np.eye(size)])[..., None], -1.0
        self.bundle = Bundle.of(frame, np.concatenate([*groups, faces]))
        cuts = self.bundle.cuts
        touching = cuts[:, 0] + (cuts[:, 1 : 1 + size] * vertex).sum(axis=1) > -_ACTIVE
        alike = (abs(cuts[:, None] - cuts[None]).max(axis=2) < _ACTIVE) & touching[None]
        repeated = (alike & np.tri(len(cuts), k=-1, dtype=bool)[..., None]).any(axis=1)
        self.active = np.where((touching & ~repeated)[:, None], cuts[:, 1:], 0.0)
        self.linear_programs = 0

    def _solve(self, cost: Array, matrix: Array, limits: Array, lower: Array | float, upper: Array | float) -> Array:
        self.linear_programs += 1
        return solve_linear(cost, matrix, limits, lower + 0 * cost, upper + 0 * cost)[0]

    def derivative(self, direction: Array) -> Array:
        """Proposition 5.1, in scaled terms. NaN if the direction leads to where the program is infeasible."""
        cost, size = self.frame.cost, self.frame.size
        limits = -(self.active[:, size:] * direction).sum(axis=1)
        change: Array = (cost * self._solve(cost, self.active[:, :size], limits, -_REACH, _REACH)).sum(axis=0)
        return change

    def compass(self) -> Array:
        """Propositions 5.2 and 5.3: the derivative along one variable, or the central differences along two."""
        axes = np.eye(len(self.frame.points))[..., None]
        if len(axes) == 1:
            ahead = self.derivative(axes[0])
            if np.isnan(ahead).any():  # the derivative along -1 is minus a subgradient
                ahead = np.where(np.isnan(ahead), -self.derivative(-axes[0]), ahead)
            return ahead[None]
        return np.array([0.5 * (self.derivative(axis) - self.derivative(-axis)) for axis in axes])

    def lexicographic(self) -> Array:
        """Theorem 5.1: the multipliers that give the greatest slope along each axis in turn, until one set is left."""
        cost, size = self.frame.cost, self.frame.size
        in_z, in_p = np.moveaxis(self.active[:, :size], 0, 1), np.moveaxis(self.active[:, size:], 0, 1)
        matrix, limits = np.concatenate([in_z, -in_z]), np.concatenate([-cost, cost]) + _ACTIVE
        reach = _REACH * self.active.any(axis=1)
        # The two sides of an affine equation share one free multiplier.
        paired = (abs(self.active[:, None] + self.active[None]).max(axis=2) < _ACTIVE).any(axis=1)
        for gains in in_p:
            weights = np.nan_to_num(self._solve(-gains, matrix, limits, 0.0, reach))
            matrix = np.concatenate([matrix, -gains[None]])
            limits = np.concatenate([limits, (_ACTIVE - (gains * weights).sum(axis=0))[None]])
            # A vertex is the only solution if none of its zeros can be raised (remark 5.2).
            zeros = 1.0 * ((weights < _ACTIVE) & ~paired)
            if np.all((zeros * self._solve(-zeros, matrix, limits, 0.0, reach)).sum(axis=0) < 1e-5):
                break
        slopes: Array = (in_p * weights).sum(axis=1)
        return slopes


def _by_program(array: Array) -> Array:
    """From [side, unknown, ..., point] to [..., program]."""
    return np.moveaxis(array, (0, 1), (-3, -2)).reshape(*array.shape[2:-1], -1)


RULES: dict[str, Callable[[Sensitivity], Array]] = {
    "directional": Sensitivity.compass,
    "lexicographic": Sensitivity.lexicographic,
}


def axis_probes(count: int) -> Array:
    """Both ways along each axis, and along all of them in lexicographic order."""
    return np.vstack([np.eye(count), -np.eye(count), 0.02 ** np.arange(count)])[..., None]


def with_rule(
    rule: str, programs: RootPrograms, lower: Array, upper: Array, points: Array, found: Planes
) -> tuple[Planes, bool]:
    """The planes with a rule's subgradients, and whether the rule gave one wherever there may be a root."""
    sensitivity = Sensitivity(programs, lower, upper, points, axis_probes(len(points)))
    frame, proposed = sensitivity.frame, RULES[rule](sensitivity)
    height = sensitivity.bundle.plane(np.nan_to_num(proposed))[0]
    values, slopes = frame.unscaled(height, proposed)
    loss = found.values - values
    allowed = _AGREEMENT * frame.span.reshape(loss.shape) + 1e-13 * abs(values)
    good = np.isfinite(slopes).all(axis=2) & (loss <= allowed) & ~found.rootless
    planes = found._replace(
        values=np.where(good, values, found.values),
        slopes=np.where(good[:, :, None], slopes, found.slopes),
        errors=found.errors + np.where(good, abs(loss), 0.0),
    )
    return planes, bool((good | found.rootless).all())


def directional(programs: RootPrograms, lower: Array, upper: Array, points: Array, direction: Array) -> Array:
    """The derivatives [side, unknown, point] along a direction [variable, 1]; +inf where no root lies that way."""
    size = programs.size
    width = (upper - lower)[size:]
    scaled = direction / np.where(width > 0, width, np.inf)
    length = np.maximum(abs(scaled).max(axis=0, initial=0.0), 1e-300)
    sensitivity = Sensitivity(programs, lower, upper, points, (scaled / length)[None])
    change = sensitivity.derivative(np.tile(scaled / length, 2 * size)) * sensitivity.frame.span
    derivatives: Array = np.where(np.isnan(change), np.inf, change).reshape(2, size, -1) * length
    return derivatives
