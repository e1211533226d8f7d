"""Tell that a user's function is written with JAX, without loading JAX."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from traceback import walk_tb
from typing import Any

import numpy as np

_PACKAGES = ("jax", "jaxlib", "equinox", "diffrax")


@dataclass(frozen=True)
class WrittenInJax:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def comes_from_jax(error: BaseException | None) -> bool:
    """Whether a function failed because it gave a traced value to JAX, or took one for a JAX array."""
    if error is None or "jax" not in sys.modules:
        return False
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in walk_tb(error.__traceback__))
    return (
        any(module.partition(".")[0] in _PACKAGES for module in modules)
        or any("JAX" in note for note in getattr(error, "__notes__", ()))  # that it has hidden its own frames
        or (isinstance(error, AttributeError) and error.name == "at")
        or (isinstance(error, TypeError) and "ArrayImpl" in str(error))  # an operator between a node and an array
        or comes_from_jax(error.__cause__)
    )


def in_numpy(result: Any) -> Any:
    """A result with NumPy's arrays in place of JAX's, which a branch that returns constants may hold."""
    if (jax := sys.modules.get("jax")) is None:
        return result
    if type(result) is dict:
        return {key: in_numpy(x) for key, x in result.items()}
    if type(result) in (list, tuple):
        return type(result)(map(in_numpy, result))
    return np.asarray(result)[()] if isinstance(result, jax.Array) else result


def in_doubles() -> AbstractContextManager[Any]:
    """JAX would round the constants that a function makes to single precision."""
    jax = sys.modules.get("jax")
    return nullcontext() if jax is None else jax.enable_x64(True)
