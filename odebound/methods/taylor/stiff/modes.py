"""Coordinates that separate the time scales of a Jacobian. No bound rests on how well they do.

A Schur form is made diagonal wherever that keeps the basis well conditioned, much as by Bavely and Stewart (1979).
Equal or close eigenvalues stay coupled in a triangle.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array

_APART = 0.5  # eigenvalues that differ by this part of the greater belong to different time scales


class Modes(NamedTuple):
    rates: Array  # [box, mode]: the eigenvalues
    forward: Array  # [box, mode, state]
    backward: Array  # [box, state, mode]: about its inverse


def solved(matrices: Array, sides: Array) -> Array:
    """The solutions of linear systems, or NaN for those that are singular."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        found = np.full(sides.shape, np.nan, np.result_type(matrices, sides))
        for index, (matrix, side) in enumerate(zip(matrices, sides, strict=True)):
            with suppress(np.linalg.LinAlgError):
                found[index] = np.linalg.solve(matrix, side)
        return found


def inverted(matrices: Array) -> Array:
    return solved(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))


def _schur(matrix: Array) -> tuple[Array, Array]:
    """A triangle and its basis, which are complex only if an eigenvalue is."""
    from scipy.linalg import lapack

    triangle, _, _, imaginary, basis, *_ = lapack.dgees(lambda *_: None, matrix)
    if imaginary.any():
        triangle, _, _, basis, *_ = lapack.zgees(lambda *_: None, matrix)
    return triangle, basis


def modes_of(jacobians: Array, scales: Array) -> Modes:
    """For Jacobians whose unit of time is about a step, and states of the given sizes."""
    scaled = jacobians * scales[:, None] / scales[..., None]
    scaled = np.where(np.isfinite(scaled).all(axis=(1, 2), keepdims=True), scaled, 0.0)
    triangles, bases = map(np.array, zip(*map(_schur, scaled), strict=True))
    count, rates = scales.shape[1], np.diagonal(triangles, axis1=1, axis2=2)
    gaps, greater = rates[:, None] - rates[..., None], np.maximum(abs(rates[:, None]), abs(rates[..., None]))
    apart = abs(gaps) > np.maximum(_APART * greater, 1.0)
    # Solve triangle @ shear = shear @ coupled, one diagonal after the other.
    shear, coupled = np.zeros_like(triangles) + np.eye(count), triangles * np.eye(count)
    for offset in range(1, count):
        place = slice(None), np.arange(count - offset), np.arange(offset, count)
        rest, gap = (triangles @ shear - shear @ coupled)[place], gaps[place]
        separated = apart[place] | (abs(rest) < abs(gap))
        shear[place], coupled[place] = np.where(separated, rest / gap, 0.0), np.where(separated, 0.0, rest)
    vectors = bases @ shear
    vectors /= abs(vectors).max(axis=1, keepdims=True)
    return Modes(rates, inverted(vectors) / scales[:, None], vectors * scales[..., None])
