"""Have JAX trace a user's function, whose arguments are arrays with names."""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odebound.errors import TracingError
from odebound.graph.attributes import shadowed_names
from odebound.graph.jaxprs.interpreter import interpreted
from odebound.graph.node import Node
from odebound.graph.number import Vector, no_entry


@jax.tree_util.register_pytree_node_class
class _Named:
    """A JAX array whose entries have names. `further` holds what other names stand for."""

    __array_priority__ = 1000  # NumPy's operators defer to it

    def __init__(self, names: tuple[str, ...], array: Any, further: dict[str, Any]):
        self._names, self._array, self._further = names, array, further

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return (self._array, self._further), self._names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: tuple[Any, ...]) -> "_Named":
        return cls(names, *parts)

    def __jax_array__(self) -> Any:
        return self._array

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._array[key]
        if key not in self._names and key not in self._further:
            raise TracingError(no_entry(key, [*self._names, *self._further]))
        return self._further[key] if key in self._further else self._array[self._names.index(key)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in self._names or name in self._further:
            return self[name]
        if not hasattr(self._array, name):
            raise AttributeError(no_entry(name, [*self._names, *self._further]))
        return getattr(self._array, name)

    def __iter__(self) -> Iterator[Any]:
        yield from self._array

    def __len__(self) -> int:
        return len(self._array)


def _forward(name: str, reflected: bool) -> None:
    def method(*operands: Any) -> Any:
        arrays = [x.__jax_array__() if isinstance(x, _Named) else x for x in operands]
        return getattr(operator, name)(*(arrays[::-1] if reflected else arrays))

    setattr(_Named, f"__{'r' * reflected}{name}__", method)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "mod", "floordiv"):
    _forward(_name, False)
    _forward(_name, True)
for _name in ("neg", "pos", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    _forward(_name, False)


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Over lists, tuples and dictionaries. JAX's own map would sort the keys, whose order has a meaning here."""
    if isinstance(value, Mapping):
        return {key: _mapped(function, x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, x) for x in value)
    return function(value)


class _Slot(int):
    """Where a result stands among those of the jaxpr."""


def translated(function: Callable[..., Any], role: str, arguments: Mapping[str, Any]) -> Callable[[], Any]:
    """What computes the function's result on these traced arguments."""
    given = [x if isinstance(x, Node) else [x, *getattr(x, "further", {}).values()] for x in arguments.values()]
    inputs = [part for x in given for part in (x if isinstance(x, list) else [x])]
    layout: list[Any] = []

    def flat(named: bool, *tracers: Any) -> list[Any]:
        remaining, results, passed = iter(tracers), [], []
        for x in arguments.values():
            array, further = next(remaining), {name: next(remaining) for name in getattr(x, "further", ())}
            passed.append(_Named(x.names, array, further) if named and isinstance(x, Vector) else array)

        def slot(value: Any) -> Any:
            if not isinstance(value, jax.Array | _Named):
                return value
            results.append(jnp.asarray(value))
            return _Slot(len(results) - 1)

        layout[:] = [_mapped(slot, function(*passed))]
        return results

    def traced(named: bool) -> Any:
        types = [jax.ShapeDtypeStruct(np.shape(np.asarray(x, object)), np.float64) for x in inputs]
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *tracers: flat(named, *tracers))(*types)

    program = _program(traced, role, bool(shadowed_names(arguments)))

    def result() -> Any:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            values = interpreted(program, inputs)
        return _mapped(lambda x: values[x][()] if isinstance(x, _Slot) else x, layout[0])

    return result


def _program(traced: Callable[[bool], Any], role: str, shadowed: bool) -> Any:
    """With names, or else with plain arrays, which `jax.lax` needs. Those would misread a shadowed name such as `T`."""
    failures = []
    for named in (True,) if shadowed else (True, False):
        try:
            return traced(named)
        except (jax.errors.TracerBoolConversionError, jax.errors.TracerIntegerConversionError) as error:
            raise TracingError(
                f"{role} uses JAX, which cannot trace an `if` or a Python index on an argument; "
                "write jnp.where or index a JAX array, or write the whole function with NumPy."
            ) from error
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TracingError(
                f"{role} uses JAX, and also NumPy, math or float() on its arguments; write all of it with jax.numpy, "
                "or all of it with NumPy and its constants as np.asarray(...)."
            ) from error
        except TracingError:
            raise
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            failures.append(error)
    cause = str(failures[0]).strip().partition("\n")[0].rstrip(".")
    raise TracingError(f"{role} failed as JAX traced it: {cause}.") from failures[0]
