"""NumPy routines that work on floats alone, written again in arithmetic so that they can be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.elimination import eliminated


def _solve(a: Any, b: Any) -> Any:
    """A traced matrix is eliminated in its order of rows, which suits a mass matrix."""
    matrix, right = np.asarray(a), np.asarray(b, object)
    if matrix.dtype != object:
        return np.linalg.inv(matrix) @ right
    if matrix.shape != (len(right), len(right)):
        raise TracingError(f"np.linalg.solve needs a square matrix of {len(right)} rows, not {matrix.shape}.")
    try:
        solution = eliminated(list(matrix), list(np.column_stack([right])), lambda x: getattr(x, "value", x) == 0)
    except ZeroDivisionError:
        raise TracingError("the matrix of np.linalg.solve is singular.") from None
    return np.array(solution, object).reshape(right.shape)


# `choosing.py` and `tables.py` add what jumps: routines, ufuncs by name, and ufuncs with a rule for conditions.
STEPPING: dict[str, Callable[..., Any]] = {}
WITH_CONDITIONS: dict[str, Callable[..., Any]] = {}
ROUTINES: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
