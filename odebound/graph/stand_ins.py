"""Copies of users' functions in which what needs plain floats is replaced by what can be traced.

Only the copy sees the stand-ins: no module and no function of the user's is changed.
"""

import builtins
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from odebound.graph.elementary import ELEMENTARY
from odebound.graph.number import Number, Vector


def _is_traced(*values: Any) -> bool:
    return any(
        isinstance(x, Number)
        or (isinstance(x, np.ndarray) and x.dtype == object)
        or (isinstance(x, list | tuple) and _is_traced(*x))
        for x in values
    )


def _when_traced(usual: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, **options: (traced if _is_traced(*values) else usual)(*values, **options)


def _extreme(usual: Callable[..., Any], pairwise: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        entries = list(values[0]) if len(values) == 1 else list(values)
        return reduce(pairwise, entries) if _is_traced(*entries) and not options else usual(entries, **options)

    return extreme


def _filled(usual: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays of floats are made so that they can hold traced values."""

    def make(*arguments: Any, **options: Any) -> Any:
        array = usual(*arguments, **options)
        return array.astype(object).view(Vector) if array.dtype.kind == "f" else array

    return make


def _as_objects(values: Any, *_: Any, **__: Any) -> Any:
    return np.array(values, dtype=object).view(Vector)


_STAND_INS: dict[Any, Any] = {
    **{
        getattr(math, name): _when_traced(getattr(math, name), x.value)
        for name, x in ELEMENTARY.items()
        if name != "abs"
    },
    **{
        getattr(math, name): _when_traced(getattr(math, name), getattr(np, name))
        for name in ("fabs", "log1p", "expm1", "log2", "hypot", "radians", "degrees")
    },
    math.log: _when_traced(
        math.log, lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base + 0 * x)
    ),
    math.pow: _when_traced(math.pow, np.power),
    math.fsum: _when_traced(math.fsum, sum),
    max: _extreme(max, np.maximum),
    min: _extreme(min, np.minimum),
    **{usual: _filled(usual) for usual in (np.zeros, np.ones, np.full, np.eye, np.identity)},
    **{usual: _filled(usual) for usual in (np.zeros_like, np.ones_like, np.full_like)},
    np.empty: _filled(np.zeros),
    np.empty_like: _filled(np.zeros_like),
    **{usual: _when_traced(usual, _as_objects) for usual in (np.array, np.asarray)},
}
_BY_IDENTITY = {id(usual): stand_in for usual, stand_in in _STAND_INS.items()}


class _Module:
    def __init__(self, module: ModuleType):
        self._module = module

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        return _BY_IDENTITY.get(id(found), found)


def _module(value: Any) -> Any:
    return _Module(value) if value is np or value is math else value


class _FloatType(type):
    """The built-in `float` lets a traced value through, and is still a type and a dtype."""

    dtype = np.dtype(float)

    def __call__(cls, value: Any = 0.0) -> Any:
        return value if isinstance(value, Number) else float(value)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Number)

    def __getattr__(cls, name: str) -> Any:
        return getattr(float, name)


_BUILT_INS = {
    "max": _STAND_INS[max],
    "min": _STAND_INS[min],
    "float": _FloatType("float", (), {}),
    "__import__": lambda *arguments, **options: _module(__import__(*arguments, **options)),
}


class _Instance:
    """An object as its own methods see it: the methods that they call have the stand-ins too."""

    def __init__(self, instance: Any):
        self.__instance = instance

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own:
            return own[name]
        found = getattr(instance := own["_Instance__instance"], name)
        if isinstance(found, MethodType) and found.__self__ is instance:
            return MethodType(with_stand_ins(found.__func__), self)
        return found

    # Python looks these up on the class.
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__call__(*arguments, **options)

    def __getitem__(self, key: Any) -> Any:
        return self.__instance[key]

    def __iter__(self) -> Any:
        return iter(self.__instance)

    def __len__(self) -> int:
        return len(self.__instance)

    def __bool__(self) -> bool:
        return bool(self.__instance)


def with_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, and those of its own module that it calls, with the stand-ins."""
    if isinstance(function, partial):
        return partial(with_stand_ins(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(with_stand_ins(function.__func__), _Instance(function.__self__))
    if not isinstance(function, FunctionType):
        written = isinstance(inspect.getattr_static(type(function), "__call__", None), FunctionType)
        return _Instance(function) if written else function
    original = function.__globals__
    copies: dict[FunctionType, FunctionType] = {}
    scope: dict[str, Any] = {"__builtins__": vars(builtins) | _BUILT_INS}

    def replaced(value: Any) -> Any:
        if isinstance(value, FunctionType) and value.__globals__ is original:
            return copied(value)
        return _BY_IDENTITY.get(id(value), _module(value))

    def copied(source: FunctionType) -> FunctionType:
        if source not in copies:
            cells = tuple(CellType() for _ in source.__closure__ or ())
            copies[source] = copy = FunctionType(source.__code__, scope, source.__name__, source.__defaults__, cells)
            copy.__kwdefaults__ = source.__kwdefaults__
            for cell, old in zip(cells, source.__closure__ or (), strict=True):
                with suppress(ValueError):  # a cell that is still empty
                    cell.cell_contents = replaced(old.cell_contents)
        return copies[source]

    scope |= {name: replaced(value) for name, value in list(original.items()) if name != "__builtins__"}
    return copied(function)
