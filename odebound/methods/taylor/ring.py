"""Polynomials in some variables, cut off above a total degree."""

import itertools
import math
from functools import cached_property, lru_cache

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Vectors

_MOST_UNROLLED_TERMS = 1100  # a longer product is a loop, since it would be slow to compile
_MOST_DENSE = 100_000  # exponents; among more, nearly all are zero

flattened = itertools.chain.from_iterable


def product_terms(variables: int, degree: int) -> int:
    """The multiplications in one product of two polynomials."""
    return math.comb(2 * variables + degree, degree)


def degree_within(variables: int, terms: int, highest: int) -> int:
    """The highest degree, from 1 up, whose products cost no more than this."""
    return max([1, *(degree for degree in range(1, highest + 1) if product_terms(variables, degree) <= terms)])


def falls(terms: Array, even: Array) -> Array:
    """How far below zero each term can go on the box, from its coefficient. An `even` monomial is never negative."""
    return np.where(even, np.maximum(-terms, 0.0), abs(terms))


class Ring:
    """Monomials are ordered by degree: the constant, each variable, and so on. Each is a sorted tuple of variables."""

    def __init__(self, variables: int, degree: int):
        self.variables, self.degree = variables, degree if variables else 0
        grades = [list(itertools.combinations_with_replacement(range(variables), d)) for d in range(self.degree + 1)]
        self.monomials = [monomial for grade in grades for monomial in grade]
        self.size, self.starts = len(self.monomials), [0, *itertools.accumulate(map(len, grades))]
        self.position = {monomial: index for index, monomial in enumerate(self.monomials)}
        self.degrees = np.array([len(monomial) for monomial in self.monomials])
        self._factors = np.fromiter(flattened(self.monomials), int)
        self._owners = np.repeat(np.arange(self.size), self.degrees)
        self.exponents = np.zeros((variables, self.size), np.int8)
        np.add.at(self.exponents, (self._factors, self._owners), 1)
        self.even: Array = np.bincount(self._owners, self.exponents[self._factors, self._owners] % 2, self.size) == 0

    def influence(self, sizes: Array) -> Array:
        """From the sizes of coefficients [monomial, box], how much each variable adds to the nonlinear terms."""
        weights = np.where(self.degrees > 1, self.degrees, 1e-3)
        if self.exponents.size < _MOST_DENSE:
            return np.asarray((self.exponents * weights) @ sizes)
        columns = [np.bincount(self._factors, (weights * x)[self._owners], self.variables) for x in sizes.T]
        return np.column_stack(columns)

    @cached_property
    def pairs(self) -> list[list[tuple[int, int]]]:
        """For each monomial, the pairs whose product it is."""
        pairs: list[list[tuple[int, int]]] = [[] for _ in self.monomials]
        for left, first in enumerate(self.monomials):
            deadline.check()
            for right, second in enumerate(self.monomials[: self.starts[self.degree - len(first) + 1]]):
                pairs[self.position[tuple(sorted(first + second))]].append((left, right))
        return pairs

    @cached_property
    def table(self) -> Array:
        """Where each monomial's pairs start, and then the pairs."""
        starts = np.cumsum([0, *map(len, self.pairs)])
        return np.concatenate([starts, np.fromiter(flattened(flattened(self.pairs)), int)])

    @cached_property
    def code(self) -> MachineCode:
        """convolve(w, a, b, count, table) adds the products of a[i] and b[-i] to w, for i below count."""
        program = Program()
        with program.routine("convolve", Vectors, Vectors, Vectors, Index, Indices) as routine:
            result, lefts, rights, count, table = routine.parameters
            with routine.count(count) as index:
                a, b = lefts.after(index * self.size), rights.after(index * -self.size)
                if product_terms(self.variables, self.degree) <= _MOST_UNROLLED_TERMS:
                    for monomial, pairs in enumerate(self.pairs):
                        result[monomial] = result[monomial] + sum(a[left] * b[right] for left, right in pairs)
                else:
                    listed = table.after(self.size + 1)
                    with routine.count(self.size) as row:
                        ends = table[row + 1], table[row]
                        result[row] = result[row] + routine.total(
                            *ends, lambda k: a[listed[2 * k]] * b[listed[2 * k + 1]]
                        )
        return program.compile()


@lru_cache(maxsize=32)
def ring(variables: int, degree: int) -> Ring:
    return Ring(variables, degree)
