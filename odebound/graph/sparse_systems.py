"""Linear systems whose entries are graphs, solved block by block in an order that is fixed beforehand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.graph.elimination import eliminated
from odebound.graph.node import Node
from odebound.graph.scalar import known_value, times

_MOST_BY_DETERMINANTS = 3  # Cramer's rule needs no pivots, so it fails only where the block is singular
_LEAST_PIVOT = 0.1  # of its column's greatest entry; among those, the sparsest is taken


def matching(pattern: Any) -> dict[int, int]:
    """By column, a row of its own with an entry there. If some are left out, all such matrices are singular."""
    rows: dict[int, int] = {}
    for start in range(len(pattern)):
        # A search by breadth for a free column. Each row remembers the moves that would free it.
        queue, seen = [(start, dict[int, int]())], set[int]()
        while queue:
            row, moves = queue.pop(0)
            columns = [column for column in np.flatnonzero(pattern[row]).tolist() if column not in seen]
            if free := [column for column in columns if column not in rows]:
                rows |= moves | {free[0]: row}
                break
            seen.update(columns)
            queue += [(rows[column], moves | {column: row}) for column in columns]
    return rows


class Block(NamedTuple):
    rows: list[int]
    columns: list[int]  # in the order of elimination, as the rows are


class Ordering(NamedTuple):
    """Each block reads only the columns of those before it, and its own."""

    blocks: list[Block]

    @classmethod
    def of(cls, pattern: Any, sample: Any) -> "Ordering":
        """For matrices with entries only where `pattern` holds. The pivots suit `sample`, which is regular."""
        rows, size = matching(pattern), len(pattern)
        reads = pattern[[rows[column] for column in range(size)]]
        for _ in range(size.bit_length()):
            reads = reads.astype(float) @ reads > 0
        groups = {tuple(np.flatnonzero(row).tolist()) for row in reads & reads.T}
        ordered = sorted(groups, key=lambda group: (reads[group[0]].sum(), group))
        return cls([_pivoted([rows[k] for k in group], list(group), sample) for group in ordered])

    def solved(self, matrix: Sequence[Sequence[Any]], right: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """The solution [column of the matrix][column of the right side], on nodes."""
        found: dict[int, list[Any]] = {}
        for rows, columns in self.blocks:
            block = [[matrix[row][column] for column in columns] for row in rows]
            rest = [
                [x - sum(times(matrix[row][j], found[j][k]) for j in found) for k, x in enumerate(right[row])]
                for row in rows
            ]
            small = len(rows) <= _MOST_BY_DETERMINANTS
            solution = _by_determinants(block, rest) if small else eliminated(block, rest, _is_zero)
            found |= dict(zip(columns, solution, strict=True))
        return [found[column] for column in range(len(matrix))]


def _is_zero(x: Node) -> bool:
    return known_value(x) == 0


def _pivoted(rows: list[int], columns: list[int], sample: Any) -> Block:
    """Markowitz's rule, with a threshold."""
    matrix, block = sample[np.ix_(rows, columns)], Block([], [])
    matrix = matrix / abs(matrix).max(axis=1, keepdims=True)
    while rows:
        sizes = abs(matrix) / abs(matrix).max(axis=0)
        fill = np.outer((sizes > 0).sum(axis=1) - 1, (sizes > 0).sum(axis=0) - 1)
        i, j = np.unravel_index(np.where(sizes >= _LEAST_PIVOT, fill - 0.5 * sizes, np.inf).argmin(), sizes.shape)
        block.rows.append(rows.pop(i))
        block.columns.append(columns.pop(j))
        matrix = np.delete(np.delete(matrix - np.outer(matrix[:, j], matrix[i] / matrix[i, j]), i, 0), j, 1)
    return block


def _determinant(matrix: Sequence[Sequence[Any]]) -> Any:
    if len(matrix) == 1:
        return matrix[0][0]
    minors = (_determinant([[*row[:k], *row[k + 1 :]] for row in matrix[1:]]) for k in range(len(matrix)))
    return sum((-1) ** k * times(entry, minor) for k, (entry, minor) in enumerate(zip(matrix[0], minors, strict=True)))


def _by_determinants(matrix: Sequence[Sequence[Any]], right: Sequence[Sequence[Any]]) -> list[list[Any]]:
    whole = _determinant(matrix)

    def entry(column: int, side: int) -> Any:
        rows = [[*row[:column], rest[side], *row[column + 1 :]] for row, rest in zip(matrix, right, strict=True)]
        return 0.0 if _is_zero(part := _determinant(rows)) else part / whole

    return [[entry(column, side) for side in range(len(right[0]))] for column in range(len(matrix))]
