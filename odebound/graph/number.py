"""Python's operators and NumPy's functions, routed to one `apply` method of a number system."""

import operator
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from odebound.errors import TracingError, suggest
from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.questions import refuse_comparison
from odebound.graph.relation import Relation
from odebound.graph.routines import ROUTINES, STEPPING, WITH_CONDITIONS

# Every operation of the graph, as NumPy computes it. The second group occurs in kernels alone.
NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negative": np.negative,
    "power": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "sign": np.sign,
    **{name: function.value for name, function in ELEMENTARY.items()},
}
_OPERATION_OF_UFUNC = {ufunc.__name__: name for name, ufunc in NUMPY.items()} | {
    "float_power": "power",
    "fabs": "abs",
    "fmin": "min",
    "fmax": "max",
}
NUMPY |= {
    "floor": np.floor,
    "less": np.less,
    "less_equal": np.less_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": lambda condition, a, b: np.asarray(np.where(condition, a, b))[()],
}

_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "expit": lambda x: 1 / (1 + np.exp(-x)),  # SciPy's
    "exp2": lambda x: 2**x,
    "log2": lambda x: np.log(x) / np.log(x.constant(2.0)),
    "hypot": lambda x, y: np.sqrt(_lifted(x, y) ** 2 + _lifted(y, x) ** 2),
    "deg2rad": lambda x: x * (np.pi / 180),
    "radians": lambda x: x * (np.pi / 180),
    "rad2deg": lambda x: x * (180 / np.pi),
    "degrees": lambda x: x * (180 / np.pi),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
}
_COMPARISONS = {
    "less": (operator.lt, operator.gt),
    "less_equal": (operator.le, operator.ge),
    "greater": (operator.gt, operator.lt),
    "greater_equal": (operator.ge, operator.le),
    "equal": (operator.eq, operator.eq),
    "not_equal": (operator.ne, operator.ne),
}
_NEUTRAL = {"min": np.inf, "max": -np.inf}


def _lifted(x: Any, other: Any) -> Any:
    return x if isinstance(x, Number) else other.constant(x)


def as_mask(x: Any) -> Any:
    return x.mask if isinstance(x, Relation) else x


def _is_mask(key: Any) -> bool:
    objects = isinstance(key, np.ndarray) and key.dtype == object
    return objects and all(isinstance(x, Relation | bool | np.bool_) for x in key.flat)


def plain_key(key: Any) -> Any:
    """An index in which an array of conditions has become plain truths. Each of them is a branch."""
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    return np.asarray(key).astype(bool) if _is_mask(key) else key


def _custom(operation: Custom, richest: Any, operands: Sequence[Any]) -> Any:
    if richest is not None and richest.rank == 0:
        return richest.apply(operation, *operands)
    with np.errstate(all="ignore"):
        return operation.value(*operands) if richest is None else operation.enclosure(*map(richest.lift, operands))


def operate(operation: str | Custom, *operands: Any) -> Any:
    """Apply an operation in the richest number system among the operands."""
    richest: Number | None = None
    for operand in operands:
        if isinstance(operand, Number) and (richest is None or operand.rank > richest.rank):
            richest = operand
    if not isinstance(operation, str):
        return _custom(operation, richest, operands)
    if richest is None:
        return NUMPY[operation](*operands)
    return richest.apply(operation, *operands)


def _operator(operation: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: "Number", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, Number | float | int):
            return operate(operation, *operands)
        if isinstance(other, np.ndarray | np.number | np.bool_ | list | tuple):
            return NUMPY[operation](*operands)
        return NotImplemented

    return method


def _elementwise(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Run a ufunc over arrays of objects, one element at a time."""
    arrays = [np.asarray(x, dtype=object) for x in inputs]
    if out := options.get("out"):
        if out[0].dtype != object:
            raise TracingError("an array of floats cannot hold a traced value; create it with np.zeros_like(x).")
        options = options | {"out": np.asarray(out[0])}
    if ufunc is np.matmul or (ufunc is np.add and method != "__call__"):  # a sum counts conditions
        arrays = [np.asarray(np.frompyfunc(as_mask, 1, 1)(x), object) for x in arrays]
    if ufunc is np.matmul:
        result = np.matmul(*arrays, **options)
    else:
        each = np.frompyfunc(lambda *x: ufunc(*x), ufunc.nin, ufunc.nout, identity=ufunc.identity)
        result = getattr(each, method)(*arrays, **options)
    return result.view(Vector) if isinstance(result, np.ndarray) else result


class Number:
    """A value in some arithmetic. A subclass supplies `apply` and `constant`."""

    __slots__ = ()
    rank: ClassVar[int]  # in a mixed operation, the highest rank lifts the other operands
    batched: ClassVar[bool] = True  # whether an array of floats is a batch of operands

    def apply(self, operation: str, *operands: Any) -> Any:
        """An operation of the graph, in this number's arithmetic."""
        raise NotImplementedError

    def constant(self, value: float) -> Self:
        """A constant in this number's arithmetic."""
        raise NotImplementedError

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)

    def __neg__(self) -> Any:
        return self.apply("negative", self)

    def __pos__(self) -> Self:
        return self

    def __abs__(self) -> Any:
        return self.apply("abs", self)

    def clip(self, min: Any = None, max: Any = None, **_: Any) -> Any:
        """What `np.clip` calls."""
        return _COMPOSED["clip"](self, -np.inf if min is None else min, np.inf if max is None else max)

    _refuse_comparison = refuse_comparison

    def _refuse_conversion(self, *_: object) -> NoReturn:
        raise TracingError(
            "a value that stands for a whole range cannot become one number, as float(), int() and the math module "
            "need; write np.exp for math.exp and so on, and np.zeros_like(x) for np.zeros(n)."
        )

    def _refuse_jump(self, *_: object) -> NoReturn:
        raise TracingError("// and % are for the functions of a model; on intervals, compute with .lower and .upper.")

    __lt__: Callable[..., Any] = _refuse_comparison
    __le__: Callable[..., Any] = _refuse_comparison
    __gt__: Callable[..., Any] = _refuse_comparison
    __ge__: Callable[..., Any] = _refuse_comparison
    __bool__: Callable[..., Any] = _refuse_comparison
    __float__ = _refuse_conversion
    __int__: Callable[..., Any] = _refuse_conversion
    __round__: Callable[..., Any] = _refuse_conversion
    __mod__: Callable[..., Any] = _refuse_jump
    __rmod__: Callable[..., Any] = _refuse_jump
    __floordiv__: Callable[..., Any] = _refuse_jump
    __rfloordiv__: Callable[..., Any] = _refuse_jump

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [x[()] if isinstance(x, np.ndarray) and x.ndim == 0 else x for x in inputs]
        arrays = [np.asarray(x) for x in operands if isinstance(x, np.ndarray | list | tuple)]
        if method != "__call__" or options or any(not self.batched or x.dtype == object for x in arrays):
            return _elementwise(ufunc, method, operands, options)
        name = ufunc.__name__
        if self.rank == 0 and name in STEPPING:
            return STEPPING[name](*operands)
        if any(isinstance(x, Relation) for x in operands):
            return WITH_CONDITIONS[name](*operands) if name in WITH_CONDITIONS else ufunc(*map(as_mask, operands))
        if name in _OPERATION_OF_UFUNC:
            operation = _OPERATION_OF_UFUNC[name]
            # An infinite limit, as in np.clip(x, 0, np.inf), is no number of any arithmetic.
            if any(isinstance(x, float) and x == _NEUTRAL.get(operation) for x in operands):
                return self
            return operate(operation, *operands)
        if name in _COMPOSED:
            return _COMPOSED[name](*operands)
        if name in _COMPARISONS:
            direct, reflected = _COMPARISONS[name]
            return direct(*operands) if isinstance(operands[0], Number) else reflected(*operands[::-1])
        if name == "heaviside":
            refuse_comparison()
        raise TracingError(f"np.{name} is not supported; build it from arithmetic and {', '.join(ELEMENTARY)}.")


def _add_method(ufunc: np.ufunc) -> None:
    setattr(Number, ufunc.__name__, lambda *operands: ufunc(*operands))


# On a plain array of objects, np.exp(array) calls each element's `exp` method.
for _name in [function.value.__name__ for function in ELEMENTARY.values()] + ["fabs", "rint", *_COMPOSED]:
    if _name not in ("clip", "expit"):
        _add_method(getattr(np, _name))


def no_entry(name: str, known: Sequence[str]) -> str:
    return f"there is no entry named {name!r}; {suggest(name, known)}"


class Vector(np.ndarray[Any, np.dtype[Any]]):
    """An array of numbers of any arithmetic, on which np.maximum works too. Entries may have names.

    They are then read as `x["c"]` or `x.c`.
    """

    names: tuple[str, ...] = ()
    further: Mapping[str, Any] = MappingProxyType({})  # what other names stand for

    @classmethod
    def of(cls, entries: Any, names: Sequence[str] = (), further: Mapping[str, Any] = further) -> "Vector":
        vector = np.empty(len(entries), dtype=object).view(cls)
        for index, entry in enumerate(entries):
            vector[index] = entry
        vector.names, vector.further = tuple(names), further
        return vector

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key in self.further:
                return self.further[key]
            if key not in self.names:
                raise TracingError(no_entry(key, [*self.names, *self.further]))
            key = self.names.index(key)
        return super().__getitem__(plain_key(key))

    def __getattr__(self, name: str) -> Any:
        if name in self.names or name in self.further:
            return self[name]
        if self.names and not name.startswith("_"):
            raise AttributeError(no_entry(name, [*self.names, *self.further]), name=name, obj=self)
        raise AttributeError(f"an array has no attribute {name!r}", name=name, obj=self)

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_mask(key) and key.shape == self.shape and not np.ndim(value):
            key, value = ..., np.where(key, value, self)
        super().__setitem__(plain_key(key), value)

    def argmin(self, axis: Any = None) -> Any:  # type: ignore[override]
        return np.argmin(self, axis)

    def argmax(self, axis: Any = None) -> Any:  # type: ignore[override]
        return np.argmax(self, axis)

    def any(self, axis: Any = None) -> Any:  # type: ignore[override]
        return np.any(self, axis)

    def all(self, axis: Any = None) -> Any:  # type: ignore[override]
        return np.all(self, axis)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _elementwise(ufunc, method, inputs, options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return array_function(func, args, kwargs)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        """Traced values stand for floats already."""
        if np.dtype(dtype).kind not in "biuf" or not any(isinstance(entry, Number | Relation) for entry in self.flat):
            return super().astype(dtype, *arguments, **options)
        converted = self.copy()
        for place, entry in np.ndenumerate(self):
            if isinstance(entry, Relation) or not isinstance(entry, Number) or entry.rank == 0:
                converted[place] = (entry if hasattr(entry, "astype") else np.float64(entry)).astype(dtype)
        return converted


def array_function(function: Any, arguments: Any, options: Any) -> Any:
    """A NumPy routine on traced values. np.concatenate and its like would return a plain array."""
    if function in ROUTINES:
        result = ROUTINES[function](*arguments, **options)
    else:
        result = np.empty(0).__array_function__(function, (np.ndarray,), arguments, options)
    objects = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(Vector) if objects and not isinstance(result, Vector) else result
