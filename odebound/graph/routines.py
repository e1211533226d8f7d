"""NumPy routines that work on floats alone, written again in arithmetic so that they can be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import TracingError


def _solve(a: Any, b: Any) -> Any:
    """A traced matrix is eliminated in its order of rows, which suits a mass matrix.

    Checkpoints hold a fingerprint of this very graph, so Gauss-Jordan elimination cannot give way to `eliminated`.
    """
    matrix, right = np.asarray(a), np.asarray(b, object)
    if matrix.dtype != object:
        return np.linalg.inv(matrix) @ right
    if matrix.shape != (len(right), len(right)):
        raise TracingError(f"np.linalg.solve needs a square matrix of {len(right)} rows, not {matrix.shape}.")
    rows = [list(row) for row in np.column_stack([matrix, right])]
    zero = np.zeros(matrix.shape, bool)  # a graph does not know that 0 / pivot is zero
    for k in range(len(rows)):
        zero |= [[getattr(x, "value", x) == 0 for x in row[: len(rows)]] for row in rows]
        if zero[k:, k].all():
            raise TracingError("the matrix of np.linalg.solve is singular.")
        first = k + int(zero[k:, k].argmin())
        rows.insert(k, rows.pop(first))
        zero[k : first + 1] = np.roll(zero[k : first + 1], 1, axis=0)
        zero &= zero[:, [k]] | zero[k]
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [
            pivot if i == k else [entry - row[k] * above for entry, above in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return np.array([row[len(rows) :] for row in rows], object).reshape(right.shape)


# `choosing.py` and `tables.py` add what jumps: routines, ufuncs by name, and ufuncs with a rule for conditions.
STEPPING: dict[str, Callable[..., Any]] = {}
WITH_CONDITIONS: dict[str, Callable[..., Any]] = {}
ROUTINES: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
