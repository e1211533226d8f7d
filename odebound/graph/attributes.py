"""Entries that are named like an attribute of arrays: `x.T` is a temperature, or else the transpose of `x`."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from odebound.graph.merging import is_same
from odebound.graph.number import Vector
from odebound.graph.user_code import warn

_LIBRARIES = ("numpy", "scipy", "pandas", "jax", "odebound")  # which always mean the array's own attribute


class _ByEntry(Vector):
    """A vector whose entries hide the attributes of arrays. `_read` collects the names that were read."""

    _read: ClassVar[set[str]]

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__
        named = name in own("names") or name in own("further")
        return self[name] if named and means_entry(type(self), name) else own(name)


def means_entry(kind: type[Vector], name: str) -> bool:
    """Whether an entry's name, as an attribute, means that entry. Call it from the method that looks it up."""
    if not issubclass(kind, _ByEntry):
        return not hasattr(Vector, name)
    if str(sys._getframe(2).f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        return False
    kind._read.add(name)
    return True


def shadowed_names(arguments: Mapping[str, Any]) -> set[str]:
    vectors = [x for x in arguments.values() if isinstance(x, Vector)]
    return {name for x in vectors for name in (*x.names, *x.further) if hasattr(Vector, name)}


def in_likelier_reading(trace: Callable[[Mapping[str, Any]], Any], arguments: Mapping[str, Any], role: str) -> Any:
    """The result with such a name as the entry, unless the function is written for the array's attribute.

    A wrong reading raises an exception, as `x.T @ A` does on an entry, or gives a vector in place of a number, as
    `x.T <= 400` and `np.dot(x.T, x)` do. Where neither tells them apart, NumPy's reading holds, with a warning.
    """
    if not (shadowed := shadowed_names(arguments)):
        return trace(arguments)
    read: set[str] = set()

    class Reading(_ByEntry):
        _read = read

    named = {key: Reading.of(x, x.names, x.further) if isinstance(x, Vector) else x for key, x in arguments.items()}
    by_entry = _attempt(trace, named)
    unmistakable = read - shadowed and not isinstance(by_entry, Exception)
    by_array = _attempt(trace, arguments) if read & shadowed and not unmistakable else by_entry
    results = [x for x in (by_array, by_entry) if not isinstance(x, Exception)]
    if not results:
        raise by_entry
    if len(results) == 2 and _size(by_entry) == _size(by_array) and not is_same(by_entry, by_array):
        name = min(read & shadowed)
        warn(f"{role} reads .{name} as NumPy's attribute; write [{name!r}] for the entry.")
    return min(results, key=_size)


def _attempt(trace: Callable[[Mapping[str, Any]], Any], arguments: Mapping[str, Any]) -> Any:
    try:
        return trace(arguments)
    except Exception as error:
        return error


def _size(result: Any) -> int:
    if isinstance(result, Mapping):
        return sum(map(_size, result.values()))
    listed = isinstance(result, list | tuple) or (isinstance(result, np.ndarray) and result.ndim)
    return sum(map(_size, result)) if listed else 1
