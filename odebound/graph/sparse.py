"""Products of SciPy's sparse matrices with traced values, at a cost in proportion to the stored entries."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.node import as_node, build
from odebound.graph.number import Number, Vector, as_mask


def _product(matrix: Any, values: Any) -> Any:
    if values.ndim not in (1, 2) or matrix.ndim != 2 or matrix.shape[1] != len(values):
        raise TracingError(f"a sparse matrix of shape {matrix.shape} cannot multiply values of shape {values.shape}.")
    if values.ndim == 2:
        return np.stack([_product(matrix, column) for column in values.T], axis=1)
    rows, nodes = matrix.tocsr(), [as_node(as_mask(x)) for x in values]
    entries, columns, starts = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
    sums = [as_node(0.0)] * matrix.shape[0]
    for row in range(len(sums)):
        for k in range(starts[row], starts[row + 1]):
            sums[row] = build("add", sums[row], build("multiply", entries[k], nodes[columns[k]]))
    return Vector.of(sums)


def _tracing(original: Callable[..., Any], reflected: bool) -> Callable[..., Any]:
    def method(matrix: Any, other: Any) -> Any:
        if isinstance(other, Number):
            raise TracingError("a sparse matrix cannot hold a traced value; write k * (A @ x) for (k * A) @ x.")
        values = np.asarray(other) if isinstance(other, np.ndarray | list | tuple) else None
        if values is None or values.dtype != object:
            return original(matrix, other)
        return _product(matrix.T, values.T).T if reflected else _product(matrix, values)

    return method


def tracing_products() -> dict[tuple[type, str], Callable[..., Any]]:
    """By class and name, methods that also take traced values. For the older `spmatrix`, `*` is the product too."""
    if (module := sys.modules.get("scipy.sparse")) is None:
        return {}
    found = {}
    for name in ("__matmul__", "__rmatmul__", "__mul__", "__rmul__"):
        owner = next(kind for kind in module.csr_matrix.__mro__ if name in vars(kind))
        found[owner, name] = _tracing(vars(owner)[name], name.startswith("__r"))
    return found
