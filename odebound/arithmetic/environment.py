"""The floating-point environment that every bound assumes: rounding to nearest, subnormals, and a sound C library.

The mode belongs to a thread, and other code changes it. XLA flushes subnormals to zero while it runs a callback, and
a library built with -ffast-math may do so from the moment it is loaded. A new thread inherits its parent's mode.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from odebound.arithmetic.library import c_library, check_library

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_LEAST_NORMAL = sys.float_info.min
_NUDGE = sys.float_info.epsilon / 8  # rounding to nearest drops it from 1 on either side; no other rounding does
_ENVIRONMENT_BYTES = 256  # more than any platform's fenv_t


def is_default_mode() -> bool:
    """Whether this thread rounds to nearest, and both produces and reads subnormals."""
    return _LEAST_NORMAL * 0.5 * 2.0 == _LEAST_NORMAL and 1.0 + _NUDGE == 1.0 - _NUDGE


def _default_environment() -> ctypes.c_void_p | None:
    """C's FE_DFL_ENV, where its value is known."""
    if sys.platform == "darwin":
        return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.in_dll(c_library(), "_FE_DFL_ENV")))
    return ctypes.c_void_p(-1) if sys.platform == "linux" else None


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Within the block this thread has the default mode, and afterwards its own again.

    Raises RuntimeError if the mode cannot be set, or if the C library fails its spot check.
    """
    saved = None
    try:
        if not is_default_mode():
            default, current = _default_environment(), ctypes.create_string_buffer(_ENVIRONMENT_BYTES)
            if default is not None and c_library().fegetenv(current) == 0:
                saved = current
                c_library().fesetenv(default)
            if not is_default_mode():
                raise RuntimeError(
                    "this thread flushes subnormal numbers to zero or does not round to nearest, and its mode cannot "
                    "be reset, so no bound would be safe; call odebound outside JAX callbacks, and load no library "
                    "that was built with -ffast-math."
                )
        check_library()
        yield
    finally:
        if saved is not None:
            c_library().fesetenv(saved)


def in_standard_arithmetic(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """The same around each call of a function, at a fraction of the cost while the mode is right."""

    @wraps(function)
    def guarded(*arguments: _Parameters.args, **options: _Parameters.kwargs) -> _Result:
        if is_default_mode():
            check_library()
            return function(*arguments, **options)
        with standard_arithmetic():
            return function(*arguments, **options)

    return guarded
