"""NumPy's functions that choose, round and combine conditions, on traced values."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.kinks import chosen
from odebound.graph.knowledge import Knowledge
from odebound.graph.node import Node, as_node, as_relation, build, is_whole
from odebound.graph.number import Number, Vector, as_mask
from odebound.graph.relation import Relation
from odebound.graph.routines import ROUTINES, STEPPING, WITH_CONDITIONS
from odebound.graph.steps import COMPARISONS, is_timed


def is_traced(*values: Any) -> bool:
    return any(
        isinstance(x, Number | Relation)
        or (isinstance(x, np.ndarray) and x.dtype == object)
        or (isinstance(x, list | tuple) and is_traced(*x))
        for x in values
    )


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """A function of single values, over arrays that are broadcast."""
    result = np.frompyfunc(function, len(arrays), 1)(*(np.asarray(x, object) for x in arrays))
    return result.view(Vector) if isinstance(result, np.ndarray) else result


def either(condition: Any, a: Any, b: Any) -> Any:
    """np.where on single values."""
    if not isinstance(condition, Node | Relation):
        return a if condition else b
    test = as_relation(condition)
    if all(isinstance(x, Relation | bool | np.bool_) for x in (a, b)):
        return (test & a) | (~test & b)
    return chosen(test.condition, as_node(a), as_node(b))


def _where(condition: Any, *branches: Any) -> Any:
    return each(either, condition, *branches) if branches else np.nonzero(np.asarray(condition).astype(bool))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, value in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, value, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    single = isinstance(condlist, Relation) or (np.ndim(x) and not np.ndim(condlist[0]))
    conditions = [condlist] if single else list(condlist)
    values = [f(x, *arguments, **options) if callable(f) else f for f in funclist]
    if len(values) - len(conditions) not in (0, 1):
        raise TracingError("np.piecewise needs a function for each condition, and at most one more.")
    default = values.pop() if len(values) > len(conditions) else 0.0
    return _select(conditions[::-1], values[::-1], default)  # the last condition that holds wins


def _floor(x: Any) -> Node:
    return x if is_whole(x := as_node(x)) else build("floor", x)


def _ceil(x: Any) -> Any:
    return -_floor(-as_node(x))


def _trunc(value: Any) -> Node:
    if is_whole(x := as_node(value)):
        return x
    negative = build("less", x, 0.0)
    decided = Knowledge().decides(negative)
    return build("select", negative if decided is None else float(decided), _ceil(x), _floor(x))


def _rint(x: Any) -> Any:
    """Halves go to the even neighbour: one term steps just after 0.5, 2.5, ..., and the other at 1.5, 3.5, ..."""
    return x if is_whole(x := as_node(x)) else _ceil((x - 0.5) / 2) + _floor((x + 0.5) / 2)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _remainder(x: Any, m: Any) -> Any:
    return as_node(x) - as_node(m) * build("floor", as_node(x) / as_node(m))


def _heaviside(x: Any, at_zero: Any) -> Any:
    x, middle = as_node(x), as_node(at_zero)
    if middle.value in (0, 1):
        return either(x >= 0 if middle.value else x > 0, 1.0, 0.0)
    return either(x < 0, 0.0, either(x > 0, 1.0, middle))


def _joined(logic: Callable[[Relation, Relation], Relation], a: Any, b: Any) -> Relation:
    return logic(as_relation(a), as_relation(b))


def _bitwise(logic: Callable[..., Any], *operands: Any) -> Any:
    if not all(isinstance(x, Relation | bool | np.bool_) for x in operands):
        raise TracingError(
            "&, | and ~ combine conditions, not the bits of a number; put each comparison in brackets, "
            "as in (t > 1) & (t < 2), and write n % 2 for n & 1."
        )
    return logic(*operands)


def _reduced(ufunc: np.ufunc, a: Any, axis: int | None = None) -> Any:
    rows = np.ravel(np.asarray(a, object)) if axis is None else np.moveaxis(np.asarray(a, object), axis, 0)
    return reduce(partial(each, ufunc), rows, ufunc.identity)


def _product(a: Any, b: Any) -> Any:
    mask, other = (a, b) if isinstance(a, Relation) else (b, a)
    return mask & other if isinstance(other, Relation) else chosen(mask.condition, as_node(other), as_node(0.0))


def _sum(a: Any, b: Any) -> Any:
    if isinstance(a, Relation) and isinstance(b, Relation) and not is_timed((a & b).condition):
        known = Knowledge().assuming(a.condition, True) if a.condition.operation in COMPARISONS else Knowledge()
        if known is not None and known.decides(b.condition) is not False:
            raise TracingError("True + True is 2 in Python and True in NumPy; write 1 * a + 1 * b, or a | b.")
    return as_node(a) + as_node(b)


def _place_of_least(sign: int, a: Any, axis: int | None = None) -> Any:
    """The first such place, as np.argmin gives it."""
    rows = np.ravel(np.asarray(a, object)) if axis is None else np.moveaxis(np.asarray(a, object), axis, 0)
    values = [each(lambda x: sign * as_node(x), row) for row in rows]
    place, least = 0, values[0]
    for k, value in enumerate(values[1:], 1):
        place, least = _where(value < least, k, place), np.minimum(value, least)
    found = each(as_node, place)
    return int(found.value) if isinstance(found, Node) and found.value is not None else found


_LOGIC: dict[str, Callable[..., Any]] = {
    "and": partial(_joined, Relation.__and__),
    "or": partial(_joined, Relation.__or__),
    "xor": partial(_joined, lambda a, b: (a & ~b) | (~a & b)),
}
STEPPING.update(
    {f"logical_{name}": logic for name, logic in _LOGIC.items()},
    **{f"bitwise_{name}": partial(_bitwise, logic) for name, logic in _LOGIC.items()},
    logical_not=lambda x: ~as_relation(x),
    invert=partial(_bitwise, lambda x: ~x),
    floor=_floor,
    ceil=_ceil,
    trunc=_trunc,
    rint=_rint,
    remainder=_remainder,
    fmod=lambda x, m: as_node(x) - as_node(m) * _trunc(as_node(x) / as_node(m)),
    floor_divide=lambda x, m: _floor(as_node(x) / as_node(m)),
    divmod=lambda x, m: (np.floor_divide(x, m), _remainder(x, m)),
    heaviside=_heaviside,
    copysign=lambda x, sign: either(as_node(sign) < 0, -abs(as_node(x)), abs(as_node(x))),
    signbit=lambda x: as_node(x) < 0,
)
WITH_CONDITIONS.update(multiply=_product, add=_sum)
_ROUTINES: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.round: _round,
    np.around: _round,
    np.fix: np.trunc,
    np.any: partial(_reduced, np.logical_or),
    np.all: partial(_reduced, np.logical_and),
    np.count_nonzero: lambda a, axis=None: np.sum(each(lambda x: as_mask(as_relation(x)), a), axis),
    np.argmin: partial(_place_of_least, 1),
    np.argmax: partial(_place_of_least, -1),
}
ROUTINES.update(_ROUTINES)
