"""JAX's primitives that move entries about.

The common ones are written in NumPy. For the others JAX itself tells where each entry goes: the primitive is applied
to the entries' positions. So its rules for indices that are negative, repeated or out of range are not repeated here.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from odebound.graph.choosing import each, is_traced
from odebound.graph.jaxprs.primitives import Rule, pick
from odebound.graph.jaxprs.values import unsupported
from odebound.graph.node import Node, as_node
from odebound.graph.tables import stepped


def _sliced(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _broadcast(x: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshaped(x: Any, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _sliced_at(x: Any, *starts: Any, slice_sizes: Sequence[int]) -> Any:
    """JAX moves a window that would leave the array back inside it."""
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        x, first = np.asarray(x), start.item()
        last = x.shape[axis] - size
        if not is_traced(first):
            x = x.take(min(max(first, 0), last) + np.arange(size), axis)
            continue
        windows = np.stack([x.take(k + np.arange(size), axis) for k in range(last + 1)])
        tabled = not is_traced(windows) and np.isfinite(windows).all()
        x = stepped(first, np.arange(1, last + 1), windows) if tabled else each(pick, first, *windows)
    return x


MOVING: dict[str, Rule] = {
    "slice": _sliced,
    "dynamic_slice": _sliced_at,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshaped,
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}

# How many of the first operands hold entries; the others hold indices. None stands for all of them.
BY_POSITION: dict[str, int | None] = {
    **dict.fromkeys(("stack", "unstack", "split", "tile", "rev", "pad")),
    "gather": 1,
    "dynamic_update_slice": 2,
}
SCATTERING: dict[str, Callable[[Any, Any], Any]] = {
    "scatter": lambda _, new: new,
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


def _plain_indices(indices: Any, dtype: Any, indexed: Any) -> Any:
    """Each value of a traced index is a branch. All indices beyond one end have the same effect."""
    if not is_traced(indices):
        return indices
    return np.asarray(each(lambda x: int(np.clip(x, -1, max(indexed.shape))), indices), dtype)


def moved(equation: Any, operands: Sequence[Any]) -> list[Any]:
    count = BY_POSITION[equation.primitive.name] or len(operands)
    entries: list[Any] = []
    positions, parameters = [], dict(equation.params)
    for operand in operands[:count]:
        positions.append(len(entries) + np.arange(operand.size, dtype=float).reshape(operand.shape))
        entries += list(operand.flat)
    if "fill_value" in parameters:
        fill, parameters["fill_value"] = parameters["fill_value"], float(len(entries))
        entries.append(np.nan if fill is None else fill)
    pairs = zip(operands[count:], equation.invars[count:], strict=True)
    indices = [_plain_indices(x, variable.aval.dtype, operands[0]) for x, variable in pairs]
    found = equation.primitive.bind(*positions, *indices, **parameters)
    parts = found if equation.primitive.multiple_results else [found]
    return [each(lambda position: entries[int(position)], np.asarray(part)) for part in parts]


def gathered(equation: Any, operands: Sequence[Any]) -> Any:
    """By traced indices along one axis. Each entry is its own choice, since branches for all would multiply."""
    x, indices = operands
    dtype = equation.invars[1].aval.dtype
    values = range(0 if dtype.kind == "u" else -1, min(max(x.shape), np.iinfo(dtype).max) + 1)
    cases = [moved(equation, [x, np.full(indices.shape, value, dtype)])[0] for value in values]

    def chosen(index: Any, *entries: Any) -> Any:
        if isinstance(index, Node) and not is_traced(*entries) and np.isfinite(entries).all():
            return stepped(index, values[1:], entries)
        return pick(index - values[0], *entries)

    return each(chosen, np.expand_dims(indices[..., 0], equation.params["dimension_numbers"].offset_dims), *cases)


def convolved(equation: Any, operands: Sequence[Any]) -> Any:
    """A kernel with a single one shows which entry that weight multiplies in each result. Padding shows as zero."""
    x, kernel = operands
    numbers = 1.0 + np.arange(x.size).reshape(x.shape)
    parameters = equation.params | {"preferred_element_type": None}
    total = np.zeros(equation.outvars[0].aval.shape, object)
    for place, weight in np.ndenumerate(kernel):
        unit = np.zeros(kernel.shape)
        unit[place] = 1
        sources = np.asarray(equation.primitive.bind(numbers, unit, **parameters), int)
        for target in map(tuple, np.argwhere(sources)):
            total[target] += as_node(weight) * as_node(x.flat[sources[target] - 1])
    return total


def scattered(equation: Any, operands: Sequence[Any]) -> Any:
    name, parameters, (target, indices, updates) = equation.primitive.name, equation.params, operands
    if name == "scatter" and parameters["update_jaxpr"] is not None:
        raise unsupported(name, " with a function, as `.at[].apply` uses it")
    indices = _plain_indices(indices, equation.invars[1].aval.dtype, target)

    def added(values: Any) -> Any:
        zeros = np.zeros(target.shape)
        return jax.lax.scatter_add(zeros, indices, values, parameters["dimension_numbers"], mode=parameters["mode"])

    # The transpose of this linear map reads, for each update, the entry that it goes to, and zero if it is dropped.
    numbers = 1.0 + np.arange(target.size).reshape(target.shape)
    places = np.asarray(jax.vjp(added, np.zeros(updates.shape))[1](numbers)[0], int).ravel() - 1
    if name == "scatter" and len(set(places[places >= 0])) < np.count_nonzero(places >= 0):
        raise unsupported(name, " where it sets one entry twice, since JAX leaves the order open")
    result = np.array(target, object).ravel()
    for place, update in zip(places, updates.flat, strict=True):
        if place >= 0:
            result[place] = SCATTERING[name](result[place], update)
    return result.reshape(target.shape)
