"""Roots of a square system for boxes of its parameters: Newton's method to find one, Krawczyk's to prove it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.arithmetic.projection import projected
from odebound.arithmetic.sets import if_nonnegative, meet, midpoint
from odebound.arithmetic.smoothness import Smoothness, least, substituted, variables_of
from odebound.engines.interface import Array, Engine
from odebound.engines.native.tape import Tape
from odebound.graph.derivatives import jacobian
from odebound.graph.node import Node, variables
from odebound.methods.semi_infinite.cells import centres

_NEWTON_STEPS, _INFLATIONS, _SWEEPS = 25, 5, 3
_OVERSHOOT = 0.1  # how far Newton's method may leave the ranges, so that it sees a root just outside
_OTHER_STARTS = (0.5, 0.8, 0.2, 0.98, 0.02)


def is_empty(ends: Array) -> Array:
    empty: Array = (ends[0] > ends[1]).any(axis=0)
    return empty


def intersected(a: Array, b: Array) -> Array:
    return np.array([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])])


class Roots:
    """Parameters and unknowns are boxes [end, row, box], or points [row, box]."""

    def __init__(
        self, residuals: Sequence[Node], given: Sequence[Node], unknowns: Sequence[Node], box: Array, engine: Engine
    ):
        self.box, self._size, inputs = box[..., None], len(unknowns), [*given, *unknowns]
        slopes = [entry for row in jacobian(residuals, unknowns) for entry in row]
        self._linearised = Tape(inputs, [[*residuals, *slopes]], engine)
        narrowed, zeros = list(unknowns), []
        for residual in (*residuals, *residuals[-2::-1]):
            (residual,) = substituted([residual], dict(zip(unknowns, narrowed, strict=True)))
            zeros.append(meet(residual, 0.0))
            narrowed = projected(residual, zeros[-1], narrowed)
        self._projected = Tape(inputs, [[*narrowed, *zeros]], engine)
        inverse = np.array(variables("inverse", self._size**2), object).reshape(self._size, self._size)
        self._krawczyk = Tape([*inputs, *inverse.flat], [_krawczyk(residuals, given, unknowns, inverse)], engine)

    def linearised(self, given: Array, z: Array) -> tuple[Array, Array]:
        """At points, the residuals, and the inverse Jacobian [unknown, equation, box]; zero if there is none."""
        found = centres(self._linearised(0, given, z))
        matrices = found[self._size :].T.reshape(-1, self._size, self._size)
        regular = np.isfinite(np.linalg.slogdet(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))[1])
        regular &= np.isfinite(matrices).all(axis=(1, 2))
        inverses = np.zeros(matrices.shape)
        inverses[regular] = np.linalg.inv(matrices[regular])
        return found[: self._size], np.nan_to_num(np.moveaxis(inverses, 0, -1), posinf=0.0, neginf=0.0)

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

    def approximate(self, given: Array, z: Array) -> tuple[Array, Array]:
        """Newton's method at points, from z and then from other starts; and whether it converged."""
        low, high = self.box
        z, settled = self._newton(given, z)
        for share in _OTHER_STARTS:
            (lost,) = (~settled | ((z < low) | (high < z)).any(axis=0)).nonzero()
            if not len(lost):
                break
            other, found = self._newton(given[:, lost], np.repeat(low + share * (high - low), len(lost), axis=1))
            found &= ~settled[lost] | ((low <= other) & (other <= high)).all(axis=0)
            z[:, lost[found]], settled[lost[found]] = other[:, found], True
        return z, settled

    def _newton(self, given: Array, z: Array) -> tuple[Array, Array]:
        width = self.box[1] - self.box[0]
        low, high = self.box[0] - _OVERSHOOT * width, self.box[1] + _OVERSHOOT * width
        for _ in range(_NEWTON_STEPS):
            residuals, inverse = self.linearised(given, z)
            step = np.nan_to_num((inverse * residuals).sum(axis=1))
            z, before = np.clip(z - step, z + 0.9 * (low - z), z + 0.9 * (high - z)), z
            if (abs(z - before) <= (small := 1e-10 * abs(z) + 1e-14 * width)).all():
                break
        return z, (abs(step) <= 100 * small).all(axis=0) & inverse.any(axis=(0, 1))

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
        z = self._narrowed(given, z)[0]
        return z, sure & ((self.box[0] <= z[0]) & (z[0] <= z[1]) & (z[1] <= self.box[1])).all(axis=0)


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
    inside = least(edge for edge in smoothness.edges if not variables_of(edge).isdisjoint(unknowns))
    image = []
    for row, node in enumerate(unknowns):
        weights: Any = inverse[row]
        spread = [weights @ by_given[:, k] * offsets[k] for k in range(len(given))]
        step = meet(weights @ values, sum(spread, weights @ middle))
        rest = [(float(k == row) - weights @ x) * offsets[len(given) + k] for k, x in enumerate(slopes.T[len(given) :])]
        image.append(smoothness.defined(if_nonnegative(midpoint(node) + (sum(rest) - step), inside)))
    return image
