"""ODEs from diffrax's terms, whose states and arguments are trees of arrays."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from odebound.errors import InputError, TracingError
from odebound.graph.argument_order import check_order, positional_names
from odebound.graph.jax_code import WrittenInJax
from odebound.models.adapters import is_declared_range, warn_of_solver_options
from odebound.models.ode import ODE

_STATED = ("t0", "t1", "y0", "args")
_SOLVER_KEYWORDS = ("solver", "dt0", "stepsize_controller", "adjoint", "max_steps", "throw", "progress_meter")


def from_diffrax(
    term: Any, *positional: Any, t0: Any = None, t1: Any = None, y0: Any = None, args: Any = None, **options: Any
) -> ODE:
    """An `ODE` from the arguments of diffrax's `diffeqsolve`, with ranges in place of some numbers.

    A `(low, high)` tuple inside `y0` or `args` is a range, as are `Range`, `Control`, `Uncertain` and `Disturbance`.
    Ranges and states are named after their keys and fields.

    Args:
        term: An `ODETerm`, or a `MultiTerm` of them. Its vector field may be an Equinox module.
        *positional: The next arguments in `diffeqsolve`'s order, or else `t0`, `t1`, `y0` and `args`.
        t0: The start.
        t1: The end.
        y0: The initial value: an array, a list of numbers and ranges, which stands for an array, or a tree of those.
        args: The third argument of the vector field: any tree.
        **options: The other keywords of `diffeqsolve`, and those of `ODE`. `saveat=SaveAt(ts=...)` gives the times that
            `bound` and `simulate` report. A warning names keywords that only steer diffrax's solver.

    Example:
        >>> import diffrax
        >>> term = diffrax.ODETerm(lambda t, y, args: -args["k"] * y)
        >>> model = ob.from_diffrax(term, t0=0, t1=1, y0=[1.0], args={"k": (1, 2)})
        >>> ob.bound(model).upper[-1].round(3).tolist()
        [0.368]
    """
    import jax
    import jax.numpy as jnp

    fields = _vector_fields(term)
    options = _by_name(positional, {"t0": t0, "t1": t1, "y0": y0, "args": args} | options)
    t0, t1, y0, args = (options.pop(name) for name in _STATED)
    if options.pop("event", None) is not None:
        raise InputError(
            "from_diffrax does not read diffrax's event; write events=[ob.Event(when=..., terminal=True)]."
        )
    unused = [name for name in _SOLVER_KEYWORDS if options.pop(name, None) is not None]
    times = _saved_times(options.pop("saveat", None), (t0, t1))

    def is_range_in(tree: Any, entry: Any) -> bool:
        """The whole tree may be a tuple of two numbers, which is no range."""
        numbers = not isinstance(entry, tuple) or (entry is not tree and all(isinstance(x, Real) for x in entry))
        return numbers and not hasattr(entry, "_fields") and is_declared_range(entry)

    def is_array(entry: Any) -> bool:
        return isinstance(entry, list) and all(isinstance(x, Real) or is_range_in(y0, x) or is_array(x) for x in entry)

    parts, states = jax.tree_util.tree_flatten_with_path(y0, lambda x: is_range_in(y0, x) or is_array(x))
    blocks = [_entries(_name(path, "x"), part) for path, part in parts]
    order = sorted(range(len(parts)), key=lambda k: _places(y0, parts[k][0]))
    starts = _distinct([pair for k in order for pair in blocks[k][1].items()])
    leaves, arguments = jax.tree_util.tree_flatten_with_path(args, lambda x: is_range_in(args, x))
    ranged = {k: _name(path, "args") for k, (path, leaf) in enumerate(leaves) if is_range_in(args, leaf)}
    p = _distinct([(ranged[k], leaves[k][1]) for k in sorted(ranged, key=lambda k: _places(args, leaves[k][0]))])

    def rate(t: Any, x: Any, values: Any = None) -> Any:
        ends = dict(zip(order, np.cumsum([len(blocks[k][1]) for k in order]), strict=True))
        y = [x[ends[k] - len(entries) : ends[k]].reshape(shape) for k, (shape, entries) in enumerate(blocks)]
        filled = [values[[*p].index(ranged[k])] if k in ranged else leaf for k, (_, leaf) in enumerate(leaves)]
        results = [states.flatten_up_to(f(t, states.unflatten(y), arguments.unflatten(filled))) for f in fields]
        sums = [sum(_shaped(found[k], blocks[k][0]) for found in results) for k in order]
        return jnp.concatenate([jnp.ravel(part) for part in sums])

    model = ODE(WrittenInJax(rate), starts, p, (t0, t1), **options)
    warn_of_solver_options("from_diffrax", unused)
    return model.reported_at(times)


def _by_name(positional: Sequence[Any], named: dict[str, Any]) -> dict[str, Any]:
    with_solver = positional and hasattr(positional[0], "step")
    order = ("solver", "t0", "t1", "dt0", "y0", "args") if with_solver else _STATED
    if len(positional) > len(order) or any(named.get(name) is not None for name in order[: len(positional)]):
        raise InputError(f"after the term, from_diffrax takes {', '.join(order)}, each once; give them by name.")
    named |= zip(order, positional, strict=False)
    for name in (name for name in _STATED[:3] if named[name] is None):
        raise InputError(f"from_diffrax needs {name}; add it.")
    return named


def _vector_fields(term: Any) -> list[Any]:
    import diffrax

    if type(term) is diffrax.MultiTerm:
        return [field for part in term.terms for field in _vector_fields(part)]
    if type(term) is not diffrax.ODETerm:
        advice = "wrap a function in one" if callable(term) else "state bounded noise as a Disturbance"
        raise InputError(f"from_diffrax takes a diffrax.ODETerm, not a {type(term).__name__}; {advice}.")
    check_order(positional_names(term.vector_field), "the vector field", ("t", "y"))
    return [term.vector_field]


def _saved_times(saveat: Any, span: tuple[float, float]) -> Any:
    subs = getattr(saveat, "subs", None)
    if subs is not None and getattr(subs, "fn", None) is not type(saveat)(t1=True).subs.fn:
        raise InputError("from_diffrax reads only the times of saveat; state what it computes as outputs=.")
    if (given := getattr(subs, "ts", None)) is None:
        return None
    times, single = np.array(given, float), np.asarray(given).dtype == np.float32
    for end in span:
        if single and isinstance(end, Real):  # rounding may have moved an end out of the span
            times[times == np.float32(end)] = end
    return times


def _name(path: Sequence[Any], root: str) -> str:
    """A key or a field at the top needs no root: k, layers[0].bias, or args[1]."""
    keys = [getattr(step, "key", getattr(step, "name", getattr(step, "idx", step))) for step in path]
    text = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in keys)
    return text[1:] if text.startswith(".") else root + text


def _places(tree: Any, path: Sequence[Any]) -> list[int]:
    """JAX sorts the keys of dictionaries. These places give the order in which the user wrote them."""
    places = []
    for step in path:
        if isinstance(tree, Mapping):
            places.append([*tree].index(step.key))
            tree = tree[step.key]
        elif isinstance(tree, list | tuple) and hasattr(step, "idx"):
            places.append(step.idx)
            tree = tree[step.idx]
        else:
            break
    return places


def _entries(name: str, part: Any) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The shape of an array of numbers and ranges, and its entries by name."""
    part = part.tolist() if hasattr(part, "tolist") else part
    if not isinstance(part, list):
        return (), {name: part}
    rows = [_entries(f"{name}[{k}]", row) for k, row in enumerate(part)]
    if len({shape for shape, _ in rows}) != 1:
        raise InputError(f"the rows of {name} in y0 must have one length, and it must have at least one.")
    return (len(rows), *rows[0][0]), {key: x for _, entries in rows for key, x in entries.items()}


def _distinct(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    named = dict(pairs)
    if len(named) < len(pairs):
        raise InputError(
            "two entries of y0 or of args come to the same name; rename a key that holds a dot or bracket."
        )
    return named


def _shaped(rates: Any, shape: tuple[int, ...]) -> Any:
    import jax.numpy as jnp

    if (array := jnp.asarray(rates)).shape not in (shape, ()):
        raise TracingError(f"the vector field returns the shape {array.shape} for a part of y0 of the shape {shape}.")
    return jnp.broadcast_to(array, shape)
