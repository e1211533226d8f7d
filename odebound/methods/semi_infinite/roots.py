"""Roots of a square system for boxes of its parameters: Newton's method to find one, Krawczyk's to prove it.

Krawczyk's test fails at a root that is singular or lies on an end of its range. A change of sign across the
ranges, or an exact zero, may still prove one there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.exact import exact_value
from odebound.arithmetic.interval import EPSILON
from odebound.arithmetic.projection import projected
from odebound.arithmetic.sets import at_most, end, if_nonnegative, meet, midpoint
from odebound.arithmetic.smoothness import Smoothness, least, substituted, variables_of
from odebound.engines.interface import Array, Engine
from odebound.engines.native.tape import Tape
from odebound.graph.derivatives import jacobian
from odebound.graph.node import Node, variables
from odebound.solvers.ends import centres, finite, intersected, is_empty

_NEWTON_STEPS, _DAMPED_STEPS, _INFLATIONS, _SWEEPS = 20, 3, 5, 3
_PATIENCE = 3  # steps in a row that may fail to lower any residual; where there is no root, Newton's method wanders
_OVERSHOOT = 0.1  # how far Newton's method may leave the ranges, so that it sees a root just outside
_OTHER_STARTS = np.array([0.02, 0.98, 0.2, 0.8, 0.5])


class Roots:
    """Parameters and unknowns are boxes [end, row, box], or points [row, box]."""

    def __init__(
        self,
        residuals: Sequence[Node],
        given: Sequence[Node],
        unknowns: Sequence[Node],
        box: Array,
        engine: Engine,
        conditions: Sequence[Node] = (),
    ):
        """A root counts if it lies in the box [end, unknown], and no condition is positive there."""
        self.box, self._size, inputs = box[..., None], len(unknowns), [*given, *unknowns]
        slopes = [entry for row in jacobian(residuals, unknowns) for entry in row]
        self._linearised = Tape(inputs, [[*residuals, *slopes]], engine)
        narrowed, zeros = list(unknowns), []
        for index, residual in enumerate((*conditions, *residuals, *residuals[-2::-1])):
            (residual,) = substituted([residual], dict(zip(unknowns, narrowed, strict=True)))
            zeros.append((at_most if index < len(conditions) else meet)(residual, 0.0))
            narrowed = projected(residual, zeros[-1], narrowed)
        self._projected = Tape(inputs, [[*narrowed, *zeros]], engine)
        smoothness = Smoothness(*conditions)
        slack = smoothness.defined(if_nonnegative(least(-x for x in conditions), least(smoothness.edges)))
        self._slack = Tape(inputs, [[slack]], engine) if conditions else None
        self._residuals, self._inputs = residuals, inputs
        self._faces = Tape(inputs, [_faces(residuals, unknowns)], engine)
        inverse = np.array(variables("inverse", self._size**2), object).reshape(self._size, self._size)
        self._krawczyk = Tape([*inputs, *inverse.flat], [_krawczyk(residuals, given, unknowns, inverse)], engine)

    def linearised(self, given: Array, z: Array) -> tuple[Array, Array]:
        """At points, the residuals, and the inverse Jacobian [unknown, equation, box]; zero if there is none."""
        found = centres(self._linearised(0, given, z))
        matrices = found[self._size :].T.reshape(-1, self._size, self._size)
        regular = np.isfinite(np.linalg.slogdet(finite(matrices))[1]) & np.isfinite(matrices).all(axis=(1, 2))
        inverses = np.zeros(matrices.shape)
        inverses[regular] = np.linalg.inv(matrices[regular])
        return found[: self._size], finite(inverses.transpose(1, 2, 0))

    def _image(self, given: Array, z: Array) -> Array:
        inverse = self.linearised(centres(given), centres(z))[1]
        return self._krawczyk(0, given, z, inverse.reshape(self._size**2, z.shape[-1]))

    def _narrowed(self, given: Array, z: Array) -> tuple[Array, Array]:
        found = self._projected(0, given, z)
        return intersected(z, found[:, : self._size]), is_empty(found)

    def contracted(self, given: Array, z: Array) -> tuple[Array, Array]:
        """Boxes that hold every root in z, and whether there is proved to be none."""
        none = np.zeros(z.shape[-1], bool)
        for _ in range(_SWEEPS):
            found, empty = self._narrowed(given, z)
            none |= empty | is_empty(found)
            z = np.where(none, z, found)
            found = intersected(z, self._image(given, z))
            none |= is_empty(found)
            z = np.where(none, z, found)
        return z, none

    def _inside(self, z: Array) -> Array:
        inside: Array = ((self.box[0] <= z) & (z <= self.box[1])).all(axis=0)
        return inside

    def _meets_conditions(self, given: Array, z: Array) -> Array:
        return np.ones(z.shape[-1], bool) if self._slack is None else self._slack(0, given, z)[0, 0] >= 0

    def approximate(self, given: Array, z: Array) -> tuple[Array, Array]:
        """Newton's method at points, from z and then from other starts.

        Also says where it found a root, or else left the ranges: how far it went then shows the way back.
        """
        z, settled = self._newton(given, z)
        (lost,) = (~(settled & self._inside(z) & self._meets_conditions(given, z))).nonzero()
        if len(lost):
            starts = np.repeat(self.box[0] + _OTHER_STARTS * (self.box[1] - self.box[0]), len(lost), axis=1)
            repeated = np.tile(given[:, lost], len(_OTHER_STARTS))
            other, found = self._newton(repeated, starts)
            (good,) = (found & self._inside(other) & self._meets_conditions(repeated, other)).nonzero()
            z[:, lost[good % len(lost)]], settled[lost[good % len(lost)]] = other[:, good], True
        return z, (settled & self._meets_conditions(given, z)) | ~self._inside(z)

    def _newton(self, given: Array, z: Array) -> tuple[Array, Array]:
        width = self.box[1] - self.box[0]
        low, high = self.box[0] - _OVERSHOOT * width, self.box[1] + _OVERSHOOT * width
        z, aim, settled, going = z.copy(), z.copy(), np.zeros(z.shape[1], bool), np.arange(z.shape[1])
        best, idle = np.full(z.shape, np.inf), np.zeros(z.shape[1], int)
        for count in range(_NEWTON_STEPS):
            if not len(going):
                break
            before, reach = z[:, going], 0.9 if count < _DAMPED_STEPS else 1.0
            residuals, inverse = self.linearised(given[:, going], before)
            step = finite((inverse * residuals).sum(axis=1))
            aim[:, going], small = before - step, 1e-9 * abs(before) + 1e-14 * width
            z[:, going] = np.clip(before - step, before + reach * (low - before), before + reach * (high - before))
            settled[going] = (abs(step) <= small).all(axis=0) & inverse.any(axis=(0, 1))
            gained = (abs(residuals) < 0.9 * best[:, going]).any(axis=0)
            best[:, going], idle[going] = np.fmin(best[:, going], abs(residuals)), np.where(gained, 0, idle[going] + 1)
            going = going[(abs(z[:, going] - before) > small).any(axis=0) & (idle[going] < _PATIENCE)]
        return aim, settled

    def proved(self, given: Array, guess: Array) -> tuple[Array, Array]:
        """Boxes near the guess, and whether each holds a root inside the ranges for all the parameters."""
        point = self.approximate(centres(given), guess)[0]
        z, sure = np.array([point, point]), np.zeros(point.shape[-1], bool)
        for _ in range(_INFLATIONS):
            margin = 0.15 * (z[1] - z[0]) + 8 * EPSILON * abs(z).max(axis=0) + 1e-290
            trial = np.where(sure, z, np.clip([z[0] - margin, z[1] + margin], -1e300, 1e300))
            image = self._image(given, trial)
            z = np.where(sure | ~np.isfinite(image), z, image)
            sure |= ((trial[0] < image[0]) & (image[1] < trial[1])).all(axis=0)
            if sure.all():
                break
        sure &= self._meets_conditions(given, z)
        z = self._narrowed(given, z)[0]
        return z, sure & self._inside(z[0]) & self._inside(z[1]) & ~is_empty(z)

    def bracketed(self, given: Array) -> Array:
        """Whether each residual changes sign across the range of its unknown, which proves a root (Miranda)."""
        whole = np.repeat(self.box, given.shape[-1], axis=-1)
        lower, upper = self._faces(0, given, whole).reshape(2, 2, self._size, given.shape[-1])
        changes = ((upper <= 0) & (lower[::-1] >= 0)).any(axis=0).all(axis=0)
        sure: Array = changes & self._meets_conditions(given, whole)
        return sure

    def is_exact(self, given: Array, z: Array) -> Array:
        """Whether points are roots as they stand, in exact fractions."""
        lower, upper = self._faces(0, given, z)
        exact: Array = ((lower <= 0) & (upper >= 0) & np.isfinite(upper - lower)).all(axis=0)
        exact &= self._inside(z) & self._meets_conditions(given, z)
        for index in np.flatnonzero(exact):
            point = dict(zip(self._inputs, (*given[:, index], *z[:, index]), strict=True))
            exact[index] = all(exact_value(residual, point) == 0 for residual in self._residuals)
        return exact


def _if_continuous(x: Node, smoothness: Smoothness, unknowns: Sequence[Node]) -> Node:
    """x on a box that holds no pole, and in which the unknowns cross no edge of a domain."""
    inside = least(edge for edge in smoothness.edges if not variables_of(edge).isdisjoint(unknowns))
    return smoothness.defined(if_nonnegative(x, inside))


def _faces(residuals: Sequence[Node], unknowns: Sequence[Node]) -> list[Node]:
    """Each residual with its own unknown at the lower end, and then each at the upper."""
    smoothness = Smoothness(*residuals)
    return [
        _if_continuous(substituted([residual], {node: end(node, side)})[0], smoothness, unknowns)
        for side in (-1.0, 1.0)
        for residual, node in zip(residuals, unknowns, strict=True)
    ]


def _krawczyk(residuals: Sequence[Node], given: Sequence[Node], unknowns: Sequence[Node], inverse: Array) -> list[Node]:
    """m - C r(P, m) + (I - C r_z(P, Z)) (Z - m), with C r(P, m) also in mean value form.

    It holds every root in Z. If it lies in the interior of Z, there is one for all of P.
    """
    smoothness = Smoothness(*residuals)
    offsets = [node - midpoint(node) for node in (*given, *unknowns)]
    slopes = np.array([smoothness.gradient(residual, (*given, *unknowns)) for residual in residuals], object)
    at_centre = {node: midpoint(node) for node in unknowns}
    values = np.array(substituted(residuals, at_centre), object)
    middle = np.array(substituted(residuals, at_centre | {node: midpoint(node) for node in given}), object)
    by_given = np.array([substituted(row[: len(given)], at_centre) for row in slopes], object)
    image = []
    for row, node in enumerate(unknowns):
        weights: Any = inverse[row]
        spread = [weights @ by_given[:, k] * offsets[k] for k in range(len(given))]
        step = meet(weights @ values, sum(spread, weights @ middle))
        rest = [(float(k == row) - weights @ x) * offsets[len(given) + k] for k, x in enumerate(slopes.T[len(given) :])]
        image.append(_if_continuous(midpoint(node) + (sum(rest) - step), smoothness, unknowns))
    return image
