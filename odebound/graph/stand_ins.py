"""Copies of users' functions in which what needs plain floats is replaced by what can be traced.

Only the copy sees the stand-ins: no module and no function of the user's is changed. It shares the user's objects.
"""

import bisect
import builtins
import dis
import inspect
import math
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from odebound.graph.choosing import is_traced
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.interpolators import SCIPY_FUNCTIONS
from odebound.graph.memory import Proxy, names_in
from odebound.graph.node import Node
from odebound.graph.number import Number, Vector
from odebound.graph.relation import Relation
from odebound.graph.tables import as_table, searchsorted, take
from odebound.graph.user_code import is_users


def _when_traced(usual: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, **options: (traced if is_traced(*values) else usual)(*values, **options)


def _extreme(usual: Callable[..., Any], pairwise: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        entries = list(values[0]) if len(values) == 1 else list(values)
        single = not any(isinstance(x, list | tuple) for x in entries)  # tuples compare entry by entry
        return (
            reduce(pairwise, entries) if is_traced(*entries) and single and not options else usual(entries, **options)
        )

    return extreme


def _filled(usual: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays of floats are made so that they can hold traced values."""

    def make(*arguments: Any, **options: Any) -> Any:
        array = usual(*arguments, **options)
        return array.astype(object).view(Vector) if array.dtype.kind == "f" else array

    return make


def _as_objects(values: Any, dtype: Any = None, **_: Any) -> Any:
    array = np.array(values, dtype=object).view(Vector)
    return (
        array if dtype is None or not any(isinstance(x, Number | Relation) for x in array.flat) else array.astype(dtype)
    )


def _array(usual: Callable[..., Any]) -> Callable[..., Any]:
    return _when_traced(lambda *arguments, **options: as_table(usual(*arguments, **options)), _as_objects)


def _bisect(usual: Callable[..., Any], side: str) -> Callable[..., Any]:
    def find(a: Any, x: Any, *arguments: Any, **options: Any) -> Any:
        whole_table = isinstance(x, Node) and not arguments and not options
        return searchsorted(a, x, side) if whole_table else usual(a, x, *arguments, **options)

    return find


_STAND_INS: dict[Any, Any] = {
    **{
        getattr(math, name): _when_traced(getattr(math, name), x.value)
        for name, x in ELEMENTARY.items()
        if name != "abs"
    },
    **{
        getattr(math, name): _when_traced(getattr(math, name), getattr(np, name))
        for name in ("fabs", "log1p", "expm1", "log2", "hypot", "radians", "degrees", "fmod", "copysign")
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
    **{usual: _array(usual) for usual in (np.array, np.asarray)},
    np.isscalar: lambda x: isinstance(x, Number) or np.isscalar(x),
    np.take: _when_traced(np.take, take),
    bisect.bisect_left: _bisect(bisect.bisect_left, "left"),
    bisect.bisect_right: _bisect(bisect.bisect_right, "right"),
}
_MODULES = ("numpy", "math", "bisect", "scipy", "scipy.interpolate", "scipy.signal")
_BY_IDENTITY = {id(usual): stand_in for usual, stand_in in _STAND_INS.items()}


class _Module(Proxy):
    def __init__(self, module: ModuleType, copier: "Copier"):
        vars(self).update(_module=module, _copier=copier)

    def __getattr__(self, name: str) -> Any:
        return self._copier.replaced(getattr(self._module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)


class _NumberType(type):
    """The built-in `float` or `int` takes a traced value, and is still a type and a dtype."""

    usual: type

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        value = arguments[0] if arguments else None
        if isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
            value = value.item()
        if isinstance(value, Node | Relation):
            return value.astype(cls.usual)
        return value if isinstance(value, Number) and cls.usual is float else cls.usual(*arguments, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Number if cls.usual is float else int)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.usual

    def __hash__(cls) -> int:
        return hash(cls.usual)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.usual, name)


_BUILT_INS = {
    "max": _STAND_INS[max],
    "min": _STAND_INS[min],
    **{x.__name__: _NumberType(x.__name__, (), {"usual": x, "dtype": np.dtype(x)}) for x in (float, int)},
}


class _Instance(Proxy):
    """An object as its own methods see it: the methods that they call have the stand-ins too."""

    def __init__(self, instance: Any, copier: "Copier"):
        object.__getattribute__(self, "__dict__").update(_Instance__instance=instance, _Instance__copier=copier)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__instance, name, value)

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own:
            return own[name]
        found = getattr(instance := own["_Instance__instance"], name)
        if isinstance(found, MethodType) and found.__self__ is instance:
            return MethodType(self.__copier.function(found.__func__), self)
        return found if name.startswith("__") else self.__copier.replaced(found)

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


def _may_be_replaced(cell: CellType) -> bool:
    try:
        value = cell.cell_contents
    except ValueError:  # still empty
        return False
    return id(value) in _BY_IDENTITY or type(value) in (FunctionType, ModuleType) or as_table(value) is not value


class Copier:
    """Makes each copy once, so that copies share their variables as the originals do."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # by identity: the original, which is kept alive, and its copy
        self._cells: dict[int, CellType] = {}
        self._scopes: dict[int, dict[str, Any]] = {}

    @property
    def assigns_globals(self) -> bool:
        """Code that was not copied does not see such an assignment."""
        codes = (source.__code__ for source, _ in self._copies.values() if isinstance(source, FunctionType))
        return any(dis.opmap["STORE_GLOBAL"] in code.co_code[::2] for code in codes)

    def function(self, function: Any) -> Any:
        """Anything that can be called, with the stand-ins."""
        if isinstance(function, partial):
            keywords = {name: self.replaced(x) for name, x in function.keywords.items()}
            return partial(self.function(function.func), *map(self.replaced, function.args), **keywords)
        if isinstance(function, MethodType):
            return MethodType(self.function(function.__func__), _Instance(function.__self__, self))
        if isinstance(function, FunctionType):
            return self._copied(function)
        written = isinstance(inspect.getattr_static(type(function), "__call__", None), FunctionType)
        return _Instance(function, self) if written else function

    def replaced(self, value: Any) -> Any:
        """What a copy sees in place of a value."""
        if id(value) in _BY_IDENTITY:
            return _BY_IDENTITY[id(value)]
        if type(value) is FunctionType:
            if value.__name__ in SCIPY_FUNCTIONS and str(value.__module__).startswith("scipy."):
                return _when_traced(value, SCIPY_FUNCTIONS[value.__name__])
            return self._copied(value) if id(value.__globals__) in self._scopes or is_users(value) else value
        if type(value) is ModuleType:
            return _Module(value, self) if value.__name__ in _MODULES or is_users(value) else value
        if type(value) in (list, np.ndarray) and id(value) not in self._copies:
            self._copies[id(value)] = value, as_table(value)
        return self._copies.get(id(value), (value, value))[1]

    def _copied(self, source: FunctionType) -> Any:
        if id(source) in self._copies:
            return self._copies[id(source)][1]
        scope = self._scopes.setdefault(id(source.__globals__), {})
        if not scope:
            scope |= source.__globals__
            scope["__builtins__"] = vars(builtins) | _BUILT_INS | {"__import__": self._imported}
        fresh = [cell for cell in source.__closure__ or () if id(cell) not in self._cells and _may_be_replaced(cell)]
        self._cells |= {id(cell): CellType() for cell in fresh}
        cells = tuple(self._cells.get(id(cell), cell) for cell in source.__closure__ or ())
        copy = FunctionType(source.__code__, scope, source.__name__, None, cells)
        self._copies[id(source)] = source, copy
        copy.__defaults__ = source.__defaults__ and tuple(map(self.replaced, source.__defaults__))
        copy.__kwdefaults__, copy.__dict__ = source.__kwdefaults__, dict(vars(source))
        for cell in fresh:
            self._cells[id(cell)].cell_contents = self.replaced(cell.cell_contents)
        for name in names_in(source.__code__):
            if name in scope and scope[name] is source.__globals__.get(name):
                scope[name] = self.replaced(scope[name])
        return copy

    def _imported(self, *arguments: Any, **options: Any) -> Any:
        return self.replaced(__import__(*arguments, **options))


def with_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, and the user's own functions that it calls, with the stand-ins."""
    copy: Callable[..., Any] = Copier().function(function)
    return copy
