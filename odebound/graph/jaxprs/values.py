"""The values of a jaxpr as it runs: NumPy arrays of plain numbers, or arrays of objects with traced entries."""

from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.choosing import each, is_traced
from odebound.graph.knowledge import Knowledge
from odebound.graph.node import Node, as_node, as_relation
from odebound.graph.number import Vector


def as_value(given: Any, dtype: Any) -> Any:
    """An array for a variable of the type `dtype`. Floats of any width become doubles, which hold them exactly."""
    array = np.asarray(given)
    kind = np.dtype(dtype).kind
    if array.dtype == object and is_traced(*array.flat):
        if kind == "u" or (kind == "i" and np.dtype(dtype).itemsize < 4):
            _check_overflow(array, np.iinfo(dtype))
        return np.asarray(each(_truth, array) if kind == "b" else array, object).view(Vector)
    if kind == "c":
        raise TracingError("JAX's complex numbers are not supported; write the real and imaginary parts as two values.")
    return array.astype(dtype if kind in "biu" else float)


def _truth(x: Any) -> Any:
    """A product of arrays of truths counts them, and a table of truths gives zero or one."""
    return as_relation(x) if isinstance(x, Node) else x if is_traced(x) else bool(x)


def _check_overflow(array: Any, limits: Any) -> None:
    """JAX wraps or clips an integer that leaves its type, and a graph would not."""
    for x in array.flat:
        low, high = Knowledge().whole_range(as_node(x))
        if not limits.min <= low <= high <= limits.max:
            raise TracingError(f"a traced value may overflow JAX's {limits.dtype}; write astype(int), or use floats.")


def unsupported(primitive: str, detail: str = "") -> TracingError:
    if primitive == "unvmap_any":
        return TracingError("Equinox's error_if is not supported; remove it, and check its condition with verify.")
    return TracingError(
        f"the JAX primitive {primitive!r} is not supported{detail}; build it from arithmetic, "
        "elementary functions, jnp.where, jnp.interp and products of matrices."
    )
