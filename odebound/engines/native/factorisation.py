"""Sparse LU factors in lanes, with the pivots on the diagonal in an order that is fixed beforehand.

So all lanes run the same instructions. The matrices here are a shift minus a Jacobian. A poor pivot shows in a step's
error, and the shorter step that follows has a larger shift (Sandu, Potra, Carmichael and Damian, 1996).
"""

from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.engines.native.routine import Index, Indices, Vectors
from odebound.graph.scalar import Scalar


class Pattern(NamedTuple):
    """The entries of both factors, row by row. Within a row, the columns come in the order of elimination."""

    order: Array
    starts: Array  # by row: the place of its first entry, of its pivot, and after its last entry
    pivots: Array
    ends: Array
    columns: Array  # by entry

    @classmethod
    def of(cls, entries: Array) -> "Pattern":
        """For a square matrix of truth values. Each pivot is the one that can fill the fewest entries (Markowitz)."""
        size = len(entries)
        filled, left, order = entries | np.eye(size, dtype=bool), np.ones(size, bool), np.empty(size, int)
        in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
        for turn in range(size):
            deadline.check()
            order[turn] = pivot = np.where(left, (in_row - 1) * (in_column - 1), size**2).argmin()
            left[pivot] = False
            rows, columns = np.flatnonzero(filled[:, pivot] & left), np.flatnonzero(filled[pivot] & left)
            new = ~filled[block := np.ix_(rows, columns)]
            in_row[rows] += new.sum(axis=1) - 1
            in_column[columns] += new.sum(axis=0) - 1
            filled[block] = True
        rows, ranks = np.nonzero(filled[:, order])
        ends = np.cumsum(counts := filled.sum(axis=1))
        return cls(order, ends - counts, np.flatnonzero(order[ranks] == rows), ends, order[ranks])

    @property
    def rows(self) -> Array:
        """By entry."""
        return np.repeat(np.arange(len(self.order)), self.ends - self.starts)


class Factors:
    """Writes the code for a pattern that is given when it runs. Each pivot is kept as its reciprocal."""

    def __init__(self, pattern: Indices, size: Index, entries: Index):
        self._routine, self._size = pattern.routine, size
        self._order, self._starts, self.pivots, self._ends, self._columns = (pattern.after(size * k) for k in range(5))
        self._values = self._routine.local(entries + size)
        self._row = self._values.after(entries)

    def factorise(self, shift: Scalar, matrix: Vectors) -> None:
        """Of the shift times the identity, minus the matrix."""
        routine, values, work, columns = self._routine, self._values, self._row, self._columns
        routine.emit(shift)
        with routine.count(self._size) as turn:
            row = self._order[turn]
            start, pivot, end = self._starts[row], self.pivots[row], self._ends[row]
            with routine.count(end, start) as entry:
                work[columns[entry]] = -matrix[entry]
            work[row] = work[row] + shift
            with routine.count(pivot, start) as entry:
                earlier = columns[entry]
                values[entry] = factor = work[earlier] * values[self.pivots[earlier]]
                with routine.count(self._ends[earlier], self.pivots[earlier] + 1) as upper:
                    column = columns[upper]
                    work[column] = work[column] - factor * values[upper]
            values[pivot] = 1 / work[row]
            with routine.count(end, pivot + 1) as entry:
                values[entry] = work[columns[entry]]

    def solve(self, right: Vectors) -> None:
        """In place."""
        routine, values = self._routine, self._values

        def term(entry: Index) -> Scalar:
            return values[entry] * right[self._columns[entry]]

        with routine.count(self._size) as turn:
            row = self._order[turn]
            right[row] = right[row] - routine.total(self.pivots[row], self._starts[row], term)
        with routine.count(self._size) as turn:
            row = self._order[self._size - 1 - turn]
            pivot = self.pivots[row]
            right[row] = (right[row] - routine.total(self._ends[row], pivot + 1, term)) * values[pivot]

    def product(self, matrix: Vectors, vector: Vectors, row: Index) -> Scalar:
        """One row of it, for a matrix with this pattern."""
        return self._routine.total(self._ends[row], self._starts[row], lambda k: matrix[k] * vector[self._columns[k]])
