"""Roots of a square system for boxes of its parameters: Newton's method to find one, Krawczyk's to prove it.

Krawczyk's test fails at a root that is singular or lies on an end of its range. A change of sign across the
ranges, or an exact zero, may still prove one there.
"""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.exact import exact_value
from odebound.arithmetic.interval import EPSILON
from odebound.arithmetic.projection import projected
from odebound.arithmetic.sets import at_most, end, if_nonnegative, meet, midpoint
from odebound.arithmetic.smoothness import Smoothness, least, substituted, variables_of
from odebound.engines.interface import Array, Engine
from odebound.engines.native.tape import Tape
from odebound.graph.derivatives import jacobian
from odebound.graph.node import Node
from odebound.solvers.ends import centres, intersected, is_empty
from odebound.solvers.interval_newton import krawczyk
from odebound.solvers.linear_systems import solved
from odebound.solvers.newton import Newton

_SWEEPS = 3  # of contraction; a box that needs more is better split
_INFLATIONS, _INFLATION = 5, 0.15  # Rump's epsilon-inflation, by this part of the width: it succeeds early or never
_TOLERANCE = 1e-9  # loose, since a proof follows for every root that counts
_STEPS, _PATIENCE = 20, 3  # few, since many points of a search have no root, and each gets further starts
_OVERSHOOT = 0.1  # how far Newton's method may leave the ranges, so that it sees a root just outside
_OTHER_STARTS = np.array([0.02, 0.98, 0.2, 0.8, 0.5])  # along the diagonal of the ranges; the last to succeed counts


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
        order = [*unknowns, *given]
        table = [x for row, slopes in zip(residuals, jacobian(residuals, order), strict=True) for x in (row, *slopes)]
        self._table = Tape(order, [table], engine)
        self._newton = Newton(self._at_points, _TOLERANCE, _STEPS, _PATIENCE, damped=False)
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
        self._mean_value = Tape(inputs, [_mean_value_form(residuals, given, unknowns)], engine)

    def _at_points(self, inputs: Array) -> Array:
        return centres(self._table(0, inputs)).reshape(self._size, 1 + len(inputs), inputs.shape[1])

    def linearised(self, given: Array, z: Array) -> tuple[Array, Array]:
        """At points, the residuals, and the inverse Jacobian [unknown, equation, box], or else a pseudo-inverse."""
        table = self._at_points(np.concatenate([z, given]))
        matrices = table[:, 1 : 1 + self._size].transpose(2, 0, 1)
        return table[:, 0], solved(matrices, np.broadcast_to(np.eye(self._size), matrices.shape)).transpose(1, 2, 0)

    def _image(self, given: Array, z: Array) -> Array:
        return krawczyk(self._mean_value(0, given, z), self._size)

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

        Also says where the result is of use: a root, or a point outside the ranges, whose violation guides a search.
        """
        width = self.box[1] - self.box[0]
        wider, least_size = self.box + _OVERSHOOT * np.array([-width, width]), 1e-5 * width
        z, settled = self._newton(z, given, wider, least_size)
        (lost,) = (~(settled & self._inside(z) & self._meets_conditions(given, z))).nonzero()
        if len(lost):
            starts = np.repeat(self.box[0] + _OTHER_STARTS * width, len(lost), axis=1)
            repeated = np.tile(given[:, lost], len(_OTHER_STARTS))
            other, found = self._newton(starts, repeated, wider, least_size)
            (good,) = (found & self._inside(other) & self._meets_conditions(repeated, other)).nonzero()
            z[:, lost[good % len(lost)]], settled[lost[good % len(lost)]] = other[:, good], True
        return z, (settled & self._meets_conditions(given, z)) | ~self._inside(z)

    def proved(self, given: Array, guess: Array) -> tuple[Array, Array]:
        """Boxes near the guess, and whether each holds a root inside the ranges for all the parameters."""
        point = self.approximate(centres(given), guess)[0]
        z, sure = np.array([point, point]), np.zeros(point.shape[-1], bool)
        for _ in range(_INFLATIONS):
            margin = _INFLATION * (z[1] - z[0]) + 8 * EPSILON * abs(z).max(axis=0) + 1e-290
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
        """Whether the residuals are exactly zero at points, in rational arithmetic."""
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


def _mean_value_form(residuals: Sequence[Node], given: Sequence[Node], unknowns: Sequence[Node]) -> list[Node]:
    """The form that `krawczyk` takes. Both values are unbounded on a box where a residual may jump."""
    smoothness, size = Smoothness(*residuals), len(unknowns)
    centre, middle = ({node: midpoint(node) for node in nodes} for nodes in (unknowns, (*unknowns, *given)))
    table = [*centre.values(), *(node - point for node, point in middle.items())]
    for residual in residuals:
        slopes = smoothness.gradient(residual, (*unknowns, *given))
        (at_middle,), (at_centre,) = substituted([residual], middle), substituted([residual], centre)
        table += [_if_continuous(at_middle, smoothness, unknowns), *slopes[:size], *substituted(slopes[size:], centre)]
        table.append(_if_continuous(at_centre, smoothness, unknowns))
    return table
