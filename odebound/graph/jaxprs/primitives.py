"""JAX's primitives that compute, in NumPy. A rule takes the operands, and the primitive's parameters by name."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from odebound.graph.choosing import each, either, is_traced
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import ordered
from odebound.graph.jaxprs.values import unsupported
from odebound.graph.node import Node
from odebound.graph.relation import Relation

Rule = Callable[..., Any]


def pick(index: Any, *cases: Any) -> Any:
    """cases[index] for single values. An index beyond an end takes the case at that end."""
    if isinstance(index, Relation):
        return either(index, cases[min(1, len(cases) - 1)], cases[0])
    if isinstance(index, Node) and index.operation == "select":
        condition, first, second = index.operands
        return either(Relation.of_condition(condition), pick(first, *cases), pick(second, *cases))
    if isinstance(index, Node) and index.value is None:
        return reduce(lambda rest, k: either(index < k + 0.5, cases[k], rest), range(len(cases) - 1)[::-1], cases[-1])
    return cases[min(max(int(getattr(index, "value", index)), 0), len(cases) - 1)]


def is_number(primitive: str, x: Any) -> bool:
    """What a test for NaN or infinity finds. Traced values are real numbers wherever they are defined."""
    if isinstance(x, Node) and not (x.total and all(math.isfinite(part.value or 0) for part in ordered([x]))):
        raise unsupported(primitive, " as a test for NaN or infinity on a value that may be undefined")
    return isinstance(x, Node | Relation) or math.isfinite(x)


def _compared(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    if a is b and isinstance(a, Node):
        return is_number(ufunc.__name__, a) == (ufunc is np.equal)
    if isinstance(a, Relation) or isinstance(b, Relation):
        return np.logical_xor(a, b) if ufunc is np.not_equal else np.logical_not(np.logical_xor(a, b))
    return ufunc(a, b)


def _product(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers

    def arranged(x: Any, batch: Sequence[int], summed: Sequence[int]) -> tuple[Any, list[int], list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        groups = [[x.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape([*map(math.prod, groups)]), groups[0], groups[1]

    (left, batch, rows), (right, _batch, columns) = arranged(a, batch_a, summed_a), arranged(b, batch_b, summed_b)
    return np.matmul(left, right.transpose(0, 2, 1)).reshape([*batch, *rows, *columns])


def _reduced(ufunc: np.ufunc, start: Any, x: Any, *, axes: Sequence[int], **_: Any) -> Any:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    rows = x.transpose([*axes, *kept]).reshape([math.prod(x.shape[k] for k in axes), *(x.shape[k] for k in kept)])
    return reduce(ufunc, rows) if len(rows) else np.full(rows.shape[1:], start)


def _accumulated(ufunc: np.ufunc, x: Any, *, axis: int, reverse: bool) -> Any:
    return np.flip(ufunc.accumulate(np.flip(x, axis), axis), axis) if reverse else ufunc.accumulate(x, axis)


def _place_of_greatest(x: Any, *, axes: Sequence[int], **_: Any) -> Any:
    """Among conditions, as in `jnp.select`, it is the first that holds."""
    if not any(isinstance(entry, Relation) for entry in x.flat):
        return np.argmax(x, axes[0])
    place = 0
    for k, row in reversed(list(enumerate(np.moveaxis(x, axes[0], 0)))):
        place = each(either, row, k, place)
    return place


def _rounded(x: Any, *, rounding_method: Any) -> Any:
    to_even = int(rounding_method) == 1
    return np.rint(x) if to_even else each(either, x < 0, np.ceil(x - 0.5), np.floor(x + 0.5))


def _converted(x: Any, *, new_dtype: Any, **_: Any) -> Any:
    """A float keeps its value: the model is the function in real arithmetic."""
    return x.astype(new_dtype if np.dtype(new_dtype).kind in "biu" else float)


def _selected(which: Any, *cases: Any) -> Any:
    return each(pick, which, *cases) if is_traced(which, *cases) else np.choose(which.astype(int), cases)


def _without_parameters(function: Rule) -> Rule:
    """The parameters of these primitives concern accuracy, types and devices."""
    return lambda *operands, **_: function(*operands)


_ELEMENTWISE: dict[str, Rule] = {
    **{name: function.value for name, function in ELEMENTARY.items()},
    **{name: getattr(np, name) for name in ("add", "square", "exp2", "expm1", "log1p", "floor", "ceil", "sign")},
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "real", "name", "sharding_constraint"), lambda x: x),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.float_power,
    "rem": np.fmod,
    "min": np.minimum,
    "max": np.maximum,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": partial(each, partial(_compared, np.equal)),
    "ne": partial(each, partial(_compared, np.not_equal)),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": partial(each, partial(is_number, "is_finite")),
    "select_n": _selected,
}
_REDUCTIONS = {
    "sum": (np.add, 0.0),
    "prod": (np.multiply, 1.0),
    "min": (np.minimum, np.inf),
    "max": (np.maximum, -np.inf),
    "and": (np.logical_and, True),
    "or": (np.logical_or, False),
}
COMPUTING: dict[str, Rule] = {
    **{name: _without_parameters(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": partial(_reduced, *reduction) for name, reduction in _REDUCTIONS.items()},
    **{f"cum{name}": partial(_accumulated, _REDUCTIONS[name][0]) for name in ("sum", "prod", "min", "max")},
    "integer_pow": lambda x, *, y: np.power(x, y),
    "dot_general": _product,
    "argmax": _place_of_greatest,
    "argmin": lambda x, *, axes, **_: np.argmin(x, axes[0]),
    "round": _rounded,
    "convert_element_type": _converted,
}
