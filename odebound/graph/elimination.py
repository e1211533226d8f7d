"""Gaussian elimination in any arithmetic: on floats, intervals, relaxations or nodes."""

from collections.abc import Callable, Sequence
from typing import Any


def eliminated(
    matrix: Sequence[Sequence[Any]], right: Sequence[Sequence[Any]], is_zero: Callable[[Any], bool] = lambda _: False
) -> list[list[Any]]:
    """The solution [row][column] of matrix @ x = right.

    Such entries cannot be compared by size, so rows are exchanged only to avoid a pivot for which `is_zero` holds.
    If it holds for every candidate, this raises ZeroDivisionError.
    """
    size = len(matrix)
    rows = [[*left, *rest] for left, rest in zip(matrix, right, strict=True)]
    for k in range(size):
        pivot = next((i for i in range(k, size) if not is_zero(rows[i][k])), None)
        if pivot is None:
            raise ZeroDivisionError
        rows.insert(k, rows.pop(pivot))
        for j in range(k + 1, len(rows[k])):
            ratio = rows[k][j] / rows[k][k]
            for row in rows[k + 1 :]:
                if not (is_zero(row[k]) or is_zero(rows[k][j])):  # a graph does not know that 0 / pivot is zero
                    row[j] = row[j] - row[k] * ratio
    solution: list[list[Any]] = [[] for _ in rows]
    for k, row in reversed(list(enumerate(rows))):
        for column, entry in enumerate(row[size:]):
            solution[k].append((entry - sum(row[j] * solution[j][column] for j in range(k + 1, size))) / row[k])
    return solution
