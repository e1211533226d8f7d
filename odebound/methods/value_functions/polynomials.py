"""The value functions: polynomials in coordinates that are scaled to each stage's box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.taylor.ring import ring


class Basis:
    """Products of Chebyshev polynomials up to a total degree, which keep a fit well conditioned."""

    def __init__(self, variables: int, degree: int):
        self.degree, self._ring = degree, ring(variables, degree)
        self.size, self.degrees = self._ring.size, self._ring.degrees

    def __call__(self, scaled: Array) -> Array:
        """From [variable, point] to [point, function]."""
        single, found = np.ones((self.degree + 2, *scaled.shape)), np.ones((self.size, scaled.shape[1]))
        single[1] = scaled
        for degree in range(2, self.degree + 1):
            single[degree] = 2 * scaled * single[degree - 1] - single[degree - 2]
        for index, exponents in enumerate(self._ring.exponents):
            found *= single[exponents, index]
        return found.T

    @cached_property
    def in_monomials(self) -> Array:
        """[function, monomial]"""
        single = np.array([np.resize([*cheb2poly(row), *0 * row], len(row)) for row in np.eye(self.degree + 1)])
        exponents = self._ring.exponents
        return np.asarray(single[exponents[:, :, None], exponents[:, None, :]].prod(axis=0))

    def graph(self, symbols: Sequence[Node], coordinates: Sequence[Node]) -> Node:
        """A polynomial by Horner's rule. The symbols are as `Values.levels` lists them."""
        count = len(coordinates)
        scaled = [(x - symbols[k]) * symbols[count + k] for k, x in enumerate(coordinates)]
        sums = list(symbols[2 * count :])
        for index in range(self.size - 1, 0, -1):
            *rest, last = self._ring.monomials[index]
            parent = self._ring.position[tuple(rest)]
            sums[parent] = sums[parent] + scaled[last] * sums[index]
        return sums[0]


@dataclass(frozen=True, eq=False)
class Values:
    """A function at the start of each stage, and one after the last. No bound rests on how they were found.

    The first and the last are zero, and none reads a coordinate that starts anew: the sum of the reduced costs needs
    that. Multipliers are never negative.
    """

    basis: Basis
    centres: Array  # [stage, carried coordinate]
    scales: Array
    coefficients: Array  # [stage, function]; that of the constant is zero
    multipliers: Array  # [stage, reading of a constraint]

    @classmethod
    def zero(cls, stages: int, carried: int, readings: int = 0) -> "Values":
        frame = np.zeros((stages + 1, carried))
        return cls(Basis(carried, 0), frame, frame, np.zeros((stages + 1, 1)), np.zeros((stages, readings)))

    def features(self, stage: int, points: Array) -> Array:
        """[point, function]"""
        carried = points[: self.centres.shape[1]]
        return self.basis((carried - self.centres[stage, :, None]) * self.scales[stage, :, None])

    @cached_property
    def levels(self) -> Array:
        """[stage, symbol]: the doubles that define each function, for both stages that read it."""
        return np.hstack([self.centres, self.scales, self.coefficients @ self.basis.in_monomials])
