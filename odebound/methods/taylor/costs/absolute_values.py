"""Sums of the absolute values of Taylor models, which Laplace noise costs.

Models are indexed [row, coefficients and then the remainder, box].
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.taylor.costs.compositions import reach
from odebound.methods.taylor.ring import Ring
from odebound.solvers.linear_systems import solved
from odebound.solvers.safe_bounds import rounding_error

_REWEIGHTINGS = 16
_LEAST = 1e-4  # of a model's reach: a smaller value weighs no more


def _signs(centres: Array, slopes: Array, tilt: Array) -> Array:
    """Multipliers for the least of sum|c + G x| + tilt x on the unit box, by reweighted least squares.

    The box is the first axis. Both the absolute values and the sides of the box become weights of squares.
    """
    across, floors = np.swapaxes(slopes, 1, 2), _LEAST * abs(slopes).sum(axis=2) + 1e-150
    sides = abs(slopes).sum(axis=1) + abs(tilt) + 1e-150
    least_sides, weights = 1e-9 * sides, 1 / (abs(centres) + floors / _LEAST)
    for _ in range(_REWEIGHTINGS):
        matrix = across @ (weights[..., None] * slopes) + sides[..., None] * np.eye(slopes.shape[2])
        point = -solved(matrix, across @ (weights * centres)[..., None] + tilt[..., None])
        values = centres + (slopes @ point)[..., 0]
        signs, weights = weights * values, 1 / np.maximum(abs(values), floors)
        sides = np.maximum(sides * abs(point[..., 0]), least_sides)
    return np.asarray(np.clip(np.nan_to_num(signs), -1.0, 1.0))


def under_absolute_values(ring: Ring, models: Array, tilt: Array) -> Array:
    """A polynomial under the sum, from |r| >= s r for any s in [-1, 1]. The rest of the cost has the slopes `tilt`."""
    signs = _signs(models[:, 0].T, models[:, 1 : 1 + ring.variables].transpose(2, 0, 1), tilt.T).T
    signs = np.where(abs(models[:, 0]) > reach(models), np.sign(models[:, 0]), signs)
    polynomial: Array = np.einsum("kb,kmb->mb", signs, models[:, :-1])
    polynomial[0] -= models[:, -1].sum(axis=0) + rounding_error(abs(models).sum(axis=(0, 1)), 2 * len(models) + 2)
    return polynomial


def over_absolute_values(models: Array) -> Array:
    """For each model, one whose upper edge is at least its absolute value. Slopes stay where the sign is known."""
    reaches, constant = reach(models), np.zeros_like(models)
    constant[:, 0], constant[:, -1] = abs(models[:, 0]), reaches
    signed = np.sign(models[:, :1]) * models
    signed[:, -1] = models[:, -1]
    return np.where((abs(models[:, 0]) > reaches)[:, None], signed, constant)
