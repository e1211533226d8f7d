"""NumPy routines that work on floats alone, written again in arithmetic so that they can be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.elimination import eliminated


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """A sum of ramps. The values `fp` may be traced too."""
    if np.asarray(xp).dtype == object:
        raise TracingError("np.interp needs plain numbers as its positions xp.")
    knots, values = np.asarray(xp, float).tolist(), list(fp)
    if not 0 < len(knots) == len(values) or not np.all(np.diff(knots) > 0):
        raise TracingError("np.interp needs positions that strictly increase, and a value for each.")
    for beyond, end in ((left, values[0]), (right, values[-1])):
        if period is not None or not (beyond is None or beyond is end or (np.isscalar(end) and beyond == end)):
            raise TracingError("np.interp may jump with left, right or period; add positions for a short ramp instead.")
    if np.ndim(x):
        return np.frompyfunc(lambda entry: _interp(entry, knots, values), 1, 1)(np.asarray(x))
    zero = x.constant(0.0) if hasattr(x, "constant") else 0.0  # differences of constants then stay exact
    total = zero + values[0]
    for start, end, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        total = total + (zero + last - first) / (zero + end - start) * (np.clip(x, start, end) - start)
    return total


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


ROUTINES: dict[Any, Callable[..., Any]] = {
    np.interp: _interp,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
