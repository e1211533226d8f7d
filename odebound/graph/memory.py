"""What a user's function can remember between calls, so that it can be put back as it was."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from odebound.graph.user_code import is_users

_ABSENT = object()
_MOST_ENTRIES = 100_000  # a larger container is taken for data


class Proxy:
    """An object of odebound's that stands in for one of the user's."""


class Memory:
    """The variables, containers and attributes that some functions or objects can reach."""

    def __init__(self, *roots: Any):
        self._restorers: list[Callable[[], None]] = []
        seen, stack = {}, list(roots)
        while stack:
            if type(value := stack.pop()) not in (float, int, str) and id(value) not in seen:
                seen[id(value)] = value
                stack += self._recorded(value)

    def restore(self) -> None:
        for restorer in self._restorers:
            restorer()

    def _recorded(self, value: Any) -> Iterable[Any]:
        """Record one object, and return those that it holds."""
        kind, keep = type(value), self._restorers.append
        if kind is FunctionType:
            held = [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
            if not is_users(value):
                return held
            named = {name: value.__globals__.get(name, _ABSENT) for name in names_in(value.__code__)}
            keep(partial(_restore_names, value.__globals__, named))
            return [*held, vars(value), *named.values()]
        if kind is CellType:
            with suppress(ValueError):  # still empty
                keep(partial(setattr, value, "cell_contents", value.cell_contents))
                return [value.cell_contents]
        elif kind is MethodType:
            return value.__func__, value.__self__
        elif kind is partial:
            return value.func, value.args, value.keywords
        elif issubclass(kind, np.ndarray):
            if value.size <= _MOST_ENTRIES and value.flags.writeable:
                keep(partial(_restore_array, value, value.copy()))
        elif issubclass(kind, tuple):
            return list(value)
        elif issubclass(kind, list | dict | set | deque):
            if len(value) <= _MOST_ENTRIES:
                keep(partial(_restore_container, value, dict(value) if issubclass(kind, dict) else list(value)))
                return list(value.values() if issubclass(kind, dict) else value)
        elif issubclass(kind, type | ModuleType):
            if is_users(value):
                attributes = {name: x for name, x in vars(value).items() if not name.startswith("__")}
                keep(partial(_restore_attributes, value, attributes))
                return [*attributes.values(), vars(value).get("__call__"), getattr(value, "__bases__", ())]
        elif issubclass(kind, Proxy | SimpleNamespace) or is_users(kind):
            with suppress(AttributeError):  # it has slots
                return kind, object.__getattribute__(value, "__dict__")
        return ()


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


def _restore_names(scope: dict[str, Any], saved: dict[str, Any]) -> None:
    for name, value in saved.items():
        if value is _ABSENT:
            scope.pop(name, None)
        else:
            scope[name] = value


def _restore_attributes(owner: Any, saved: dict[str, Any]) -> None:
    for name, value in saved.items():
        if vars(owner).get(name, _ABSENT) is not value:
            setattr(owner, name, value)


def _restore_array(array: Any, saved: Any) -> None:
    if array.shape == saved.shape and array.tobytes() != saved.tobytes():
        np.asarray(array)[...] = saved


def _restore_container(container: Any, saved: Any) -> None:
    now, before = ([*x, *x.values()] if isinstance(x, dict) else x for x in (container, saved))
    if len(now) != len(before) or not all(map(operator.is_, now, before)):
        container.clear()
        (container.extend if isinstance(container, list | deque) else container.update)(saved)
