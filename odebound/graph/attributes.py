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


def in_likelier_reading(
    trace: Callable[[Mapping[str, Any]], Any],
    arguments: Mapping[str, Any],
    role: str,
    count: int | None,
    entries: set[str] | None,
) -> Any:
    """The result with such a name as NumPy's attribute, unless the function is written for the entry.

    It is if it reads another entry as an attribute too, or if NumPy's reading raises an exception or gives too many
    values, as `[x[0], -x.T]` does. `count` is the number of values that is wanted, or None if any number will do.
    Where the entry is taken, `entries` gains the names that were read so.
    """
    if not (shadowed := shadowed_names(arguments)):
        return trace(arguments)
    read: set[str] = set()

    class Reading(_ByEntry):
        _read = read

    named = {key: Reading.of(x, x.names, x.further) if isinstance(x, Vector) else x for key, x in arguments.items()}
    by_entry = _attempt(trace, named)
    failed = isinstance(by_entry, Exception)
    in_doubt = read & shadowed and (failed or read <= shadowed)
    if in_doubt and not isinstance(by_array := _attempt(trace, arguments), Exception):
        if failed:
            return by_array
        whole, single = _values(by_array), _values(by_entry)
        # A tube lays the arrays in a list end to end. Everywhere else an array in a list is refused.
        stacked = role == "expression" and isinstance(by_array, list | tuple) and all(map(np.ndim, by_array))
        any_length = count is None and (stacked or not _nests_an_array(by_array)) and len(whole) > len(single)
        if any_length or (len(whole) == len(single) and not is_same(whole, single)):
            warn(f"{role} reads .{min(read)} as NumPy's attribute; write [{min(read)!r}] for the entry.")
        if any_length or len(whole) == count or len(whole) <= len(single):
            return by_array
    if failed:
        raise by_entry
    if entries is not None:
        entries |= read
    return by_entry


def _attempt(trace: Callable[[Mapping[str, Any]], Any], arguments: Mapping[str, Any]) -> Any:
    try:
        return trace(arguments)
    except Exception as error:
        return error


def _nests_an_array(result: Any) -> bool:
    parts = result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else ()
    return any((isinstance(part, np.ndarray) and part.size > 1) or _nests_an_array(part) for part in parts)


def _values(result: Any) -> list[Any]:
    if isinstance(result, Mapping):
        result = list(result.values())
    listed = isinstance(result, list | tuple) or (isinstance(result, np.ndarray) and result.ndim)
    return [value for part in result for value in _values(part)] if listed else [result]
