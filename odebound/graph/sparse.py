"""Products of SciPy's sparse matrices with traced values, at a cost in proportion to the stored entries."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.node import Node, as_node, build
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


class _Combination:
    """A sum of sparse matrices with traced factors, which waits for the values that it multiplies."""

    __array_ufunc__ = None

    def __init__(self, terms: list[tuple[Any, Any]]):
        self._terms = terms

    def __matmul__(self, values: Any) -> Any:
        return sum(factor * _product(matrix, np.asarray(values, object)) for factor, matrix in self._terms)

    def __mul__(self, other: Any) -> "_Combination":
        if not isinstance(other, Number | float | int):
            raise TracingError("multiply a sparse matrix that has a traced factor with @, as in k * A @ x.")
        return _Combination([(factor * other, matrix) for factor, matrix in self._terms])

    def __add__(self, other: Any) -> "_Combination":
        if not isinstance(other, _Combination) and not hasattr(other, "tocsr"):
            raise TracingError("only sparse matrices add to one that has a traced factor; write k * A @ x + B @ x.")
        return _Combination(self._terms + (other._terms if isinstance(other, _Combination) else [(1.0, other)]))

    def __neg__(self) -> "_Combination":
        return self * -1.0

    def __sub__(self, other: Any) -> "_Combination":
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> "_Combination":
        return (-self).__add__(other)

    dot, __rmul__, __radd__ = __matmul__, __mul__, __add__


def _tracing(original: Callable[..., Any], name: str, is_product: bool) -> Callable[..., Any]:
    def method(matrix: Any, other: Any) -> Any:
        if isinstance(other, Node) and "matmul" not in name:
            return _Combination([(other, matrix)])
        values = np.asarray(other) if is_product and isinstance(other, np.ndarray | list | tuple) else None
        if values is None or values.dtype != object:
            return original(matrix, other)
        return _product(matrix.T, values.T).T if name.startswith("__r") else _product(matrix, values)

    return method


def tracing_products() -> dict[tuple[type, str], Callable[..., Any]]:
    """By class and name, methods that also take traced values. For the older `spmatrix`, `*` is the product too."""
    if (module := sys.modules.get("scipy.sparse")) is None:
        return {}
    found = {}
    for kind in (module.csr_array, module.csr_matrix):
        for name in ("__matmul__", "__rmatmul__", "__mul__", "__rmul__"):
            owner = next(base for base in kind.__mro__ if name in vars(base))
            found[owner, name] = _tracing(vars(owner)[name], name, "matmul" in name or owner is module.spmatrix)
    return found
