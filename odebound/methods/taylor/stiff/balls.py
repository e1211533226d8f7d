"""Arrays of real or complex numbers, each within a radius of a midpoint. Every operation encloses its rounding."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.tape import TINY


def raised(value: Array, terms: int = 1) -> Array:
    """An upper bound of a sum of so many products of sizes, from its computed value."""
    return value * (1 + (terms + 8) * EPSILON) + TINY


def rounding(terms: int) -> float:
    """No sum of so many real or complex products errs by more than this part of the sum of their sizes."""
    return (terms + 2) * EPSILON


def total(sizes: Array, axis: int | tuple[int, ...] = -1) -> Array:
    sums = sizes.sum(axis=axis)
    return raised(sums, sizes.size // max(sums.size, 1))


def applied(sizes: Array, vector: Array) -> Array:
    """An upper bound of a matrix times a vector, neither of which has a negative entry."""
    return raised((sizes @ vector[..., None])[..., 0], vector.shape[-1])


@dataclass(frozen=True)
class Ball:
    middle: Array
    radius: Array

    @classmethod
    def exactly(cls, values: Array) -> Ball:
        return cls(values, np.zeros(values.shape))

    @property
    def size(self) -> Array:
        return raised(abs(self.middle) + self.radius)

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.middle[index], self.radius[index])

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.middle.reshape(shape), self.radius.reshape(shape))

    def __sub__(self, other: Ball) -> Ball:
        middle = self.middle - other.middle
        return Ball(middle, raised(self.radius + other.radius + EPSILON * abs(middle)))

    def __mul__(self, other: Ball) -> Ball:
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: Ball) -> Ball:
        return self._product(other, np.matmul, self.middle.shape[-1])

    def _product(self, other: Ball, times: np.ufunc, terms: int) -> Ball:
        left, right = abs(self.middle), abs(other.middle)
        radius = times(left, other.radius + rounding(terms) * right) + times(self.radius, right + other.radius)
        return Ball(times(self.middle, other.middle), raised(radius, terms))

    def of_models(self, coefficients: Array, remainder: Array) -> tuple[Array, Array]:
        """This matrix times Taylor models [..., model, coefficient]: new coefficients, and their remainders."""
        sizes, norms = abs(self.middle), total(abs(coefficients))
        spread = applied(sizes, remainder + rounding(sizes.shape[-1]) * norms) + applied(self.radius, norms + remainder)
        return self.middle @ coefficients, raised(spread)


def enclosed_inverse(matrices: Array, approximate: Array) -> Ball:
    """With E = I - A X, the inverse of A is X + X E / (I - E). It is NaN unless E is small."""
    residual = Ball.exactly(np.eye(matrices.shape[-1])) - Ball.exactly(matrices) @ Ball.exactly(approximate)
    norm = total(residual.size).max(axis=-1)[..., None, None]
    radius = raised(2 * np.where(norm < 0.5, norm, np.nan) * total(abs(approximate))[..., None])
    return Ball(approximate, np.broadcast_to(radius, approximate.shape))
