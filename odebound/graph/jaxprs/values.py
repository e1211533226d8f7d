"""The values of a jaxpr as it runs: NumPy arrays of plain numbers, or arrays of objects with traced entries."""

from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.choosing import is_traced
from odebound.graph.number import Vector


def as_value(given: Any, dtype: Any) -> Any:
    """An array for a variable of the type `dtype`. Floats of any width become doubles, which hold them exactly."""
    array = np.asarray(given)
    if array.dtype == object and is_traced(*array.flat):
        return array.view(Vector)
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise TracingError("JAX's complex numbers are not supported; write the real and imaginary parts as two values.")
    return array.astype(dtype if kind in "biu" else float)


def unsupported(primitive: str, detail: str = "") -> TracingError:
    return TracingError(
        f"the JAX primitive {primitive!r} is not supported{detail}; build it from arithmetic, "
        "elementary functions, jnp.where, jnp.interp and products of matrices."
    )
