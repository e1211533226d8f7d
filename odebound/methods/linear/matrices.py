"""Matrices whose entries are known within a radius, and the bounds of rounding that go with their products."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array

FLOOR = 1e-150  # covers underflow, and its square is still a normal number
_MOST_DENSE_ENTRIES = 10_000


def rounding(operations: Any) -> Any:
    """The relative error of so many operations in a row, in any order, with a factor of two to spare."""
    return (operations + 4) * EPSILON


def above(bound: Any) -> Any:
    """Of a sum of products of numbers that are not negative, from its computed value: up to a million operations."""
    return bound * (1 + 2.0**-32) + FLOOR


def centred(lower: Any, upper: Any) -> tuple[Any, Any]:
    """A midpoint and a radius that enclose an interval. A point keeps the radius zero."""
    middle = np.where(lower == upper, lower, 0.5 * lower + 0.5 * upper)
    return middle, np.where(lower == upper, 0.0, above(np.maximum(upper - middle, middle - lower)))


@dataclass(frozen=True, eq=False)
class Matrix:
    """Entries in one place add up. A large matrix is sparse, and a small one does not load SciPy."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    middle: Array
    radius: Array

    def _assembled(self, entries: Array) -> Any:
        size = self.shape[0] * self.shape[1]
        if size <= _MOST_DENSE_ENTRIES or size < 8 * len(entries):
            return np.bincount(self.rows * self.shape[1] + self.columns, entries, size).reshape(self.shape) + 0.0
        from scipy.sparse import csr_array

        return csr_array((entries, (self.rows, self.columns)), self.shape)

    @cached_property
    def value(self) -> Any:
        return self._assembled(self.middle)

    @cached_property
    def slack(self) -> Any:
        """`value @ x`, as computed, is within `slack @ abs(x)` of the true product, even if x was rounded once."""
        terms = np.bincount(self.rows, minlength=self.shape[0])[self.rows]
        return self._assembled(self.radius + rounding(terms) * abs(self.middle))

    @cached_property
    def size(self) -> Any:
        """No true entry is larger in magnitude."""
        return self._assembled(abs(self.middle) + self.radius)

    @cached_property
    def key(self) -> bytes:
        return b"".join(part.tobytes() for part in (self.rows, self.columns, self.middle, self.radius))

    def times(self, x: Array) -> Array:
        """The product along the first axis of an array."""
        product: Array = self.value @ x.reshape(len(x), int(np.prod(x.shape[1:])))
        return product.reshape(self.shape[0], *x.shape[1:])

    def kept(self, chosen: Array) -> Matrix:
        return Matrix(self.shape, self.rows[chosen], self.columns[chosen], self.middle[chosen], self.radius[chosen])

    def transposed(self) -> Matrix:
        return Matrix(self.shape[::-1], self.columns, self.rows, self.middle, self.radius)

    @classmethod
    def of_blocks(cls, shape: tuple[int, int], *blocks: tuple[int, int, Matrix]) -> Matrix:
        """Each block comes with its first row and its first column."""
        parts = [(x.rows + row, x.columns + column, x.middle, x.radius) for row, column, x in blocks]
        return cls(shape, *map(np.concatenate, zip(*parts, strict=True)))


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
