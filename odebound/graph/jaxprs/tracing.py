"""Have JAX trace a user's function, whose arguments are arrays with names."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odebound.errors import TracingError
from odebound.graph.attributes import means_entry, shadowed_names
from odebound.graph.jaxprs.interpreter import interpreted
from odebound.graph.node import Node
from odebound.graph.number import Vector, no_entry
from odebound.graph.user_code import advice_on_ranges


@jax.tree_util.register_pytree_node_class
class _Named:
    """A JAX array whose entries have names. `further` holds what other names stand for.

    `kind` is the class of the vector that it stands for, which tells how a name such as `T` is read.
    """

    __array_priority__ = 1000  # NumPy's operators defer to it

    def __init__(self, names: tuple[str, ...], kind: type[Vector], array: Any, further: dict[str, Any]):
        self._names, self._kind, self._array, self._further = names, kind, array, further

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._array, self._further), (self._names, self._kind)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], parts: tuple[Any, ...]) -> "_Named":
        return cls(*fixed, *parts)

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
        if (name in self._names or name in self._further) and means_entry(self._kind, name):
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

    def flat(plain: Collection[str], *tracers: Any) -> list[Any]:
        remaining, results, passed = iter(tracers), [], []
        for key, x in arguments.items():
            array, further = next(remaining), {name: next(remaining) for name in getattr(x, "further", ())}
            named = isinstance(x, Vector) and key not in plain
            passed.append(_Named(x.names, type(x), array, further) if named else array)

        def slot(value: Any) -> Any:
            if not isinstance(value, jax.Array | _Named):
                return value
            results.append(jnp.asarray(value))
            return _Slot(len(results) - 1)

        layout[:] = [_mapped(slot, function(*passed))]
        return results

    def traced(plain: Collection[str]) -> Any:
        types = [jax.ShapeDtypeStruct(np.shape(np.asarray(x, object)), np.float64) for x in inputs]
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *tracers: flat(plain, *tracers))(*types)

    program = _program(traced, role, arguments)

    def result() -> Any:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            values = interpreted(program, inputs)
        return _mapped(lambda x: values[x][()] if isinstance(x, _Slot) else x, layout[0])

    return result


def _program(traced: Callable[[Collection[str]], Any], role: str, arguments: Mapping[str, Any]) -> Any:
    """With names, or else with some arguments as plain arrays, which `jax.lax` needs.

    An argument with a shadowed name such as `T` keeps its names, since a plain array would misread that one.
    """
    failures = []
    vectors = [key for key, x in arguments.items() if isinstance(x, Vector) and not shadowed_names({key: x})]
    for plain in (chosen for count in range(len(vectors) + 1) for chosen in combinations(vectors, count)):
        try:
            return traced(plain)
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
    if "__jax_array__" in cause:
        cause = "a function of JAX takes no array with names; pass it jnp.asarray(x) in place of x"
    raise TracingError(f"{role} failed as JAX traced it: {cause}{advice_on_ranges(cause)}.") from failures[0]
