"""Run a user's Python function on nodes and collect the graph it builds."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from odebound.errors import InputError, TracingError
from odebound.graph.argument_order import check_order, positional_names
from odebound.graph.attributes import in_likelier_reading
from odebound.graph.branching import Explorer, Interruption, Straight
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.jax_code import WrittenInJax, comes_from_jax, in_doubles, in_numpy
from odebound.graph.memory import Memory
from odebound.graph.node import Node, as_node, build
from odebound.graph.number import Vector
from odebound.graph.patches import patched
from odebound.graph.questions import respondent
from odebound.graph.scalar import less, select
from odebound.graph.stand_ins import Copier
from odebound.graph.steps import Staircase, is_step, settled
from odebound.graph.user_code import advice_on_ranges

_BRANCHES = object()  # in place of a result: the function has asked a question of a traced value


def call(
    function: Callable[..., Any],
    role: str,
    arguments: Mapping[str, Any],
    advice: str = "",
    *,
    count: int | None = 1,
    entries: set[str] | None = None,
) -> Any:
    """Call a function on traced arguments, and explain the usual ways in which that fails.

    `advice` is for a function that takes them in another order. See `in_likelier_reading` for `count` and `entries`.
    """
    expected = f"{role} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TracingError(f"{expected}, not {function!r}.")
    try:
        inspect.signature(function).bind(*arguments.values())
    except TypeError as error:
        timed = "t" not in arguments and positional_names(function)[:1] == ["t"]
        cause = "it takes no time, as integrand and always do" if timed else error
        raise TracingError(f"{expected}: {cause}.") from None
    except ValueError:
        pass  # a built-in without a signature
    check_order(positional_names(function), role, list(arguments), advice)
    try:
        read = partial(in_likelier_reading, arguments=arguments, role=role, count=count, entries=entries)
        return _in_its_library(function, role, read)
    except TracingError:
        raise
    except AttributeError as error:
        if isinstance(error.obj, Vector) and error.obj.names:
            raise TracingError(f"in {role}, {error}") from None
        raise
    except (IndexError, TypeError, ValueError) as error:
        if isinstance(error.__cause__, TracingError):
            raise error.__cause__ from None
        sizes = ", ".join(f"len({name}) = {len(x)}" for name, x in arguments.items() if isinstance(x, np.ndarray))
        compiled = "object arrays" in str(error) or "dtype('O')" in str(error)
        advice = "; that routine takes plain floats, so write it out, with np.interp for a table" if compiled else ""
        advice = "; a power is written **" if "for ^:" in str(error) else advice or advice_on_ranges(error)
        raise TracingError(f"{role} failed on traced values ({sizes}): {str(error).rstrip('.')}{advice}.") from error


def _in_its_library(function: Callable[..., Any], role: str, read: Callable[[Callable[..., Any]], Any]) -> Any:
    """Nodes pass for NumPy's numbers. JAX refuses them, and that shows which functions it must trace itself."""
    if not isinstance(function, WrittenInJax):
        try:
            with in_doubles():
                return read(partial(_result, function, role))
        except Exception as error:
            if not comes_from_jax(error):
                raise
    return read(partial(_result_by_jax, function, role))


def _result_by_jax(function: Callable[..., Any], role: str, arguments: Mapping[str, Any]) -> Any:
    from odebound.graph.jaxprs.tracing import translated

    run = translated(function, role, arguments)
    result = _straight(run)
    return _explored(run, role, arguments, Memory()) if result is _BRANCHES else result


def _result(function: Callable[..., Any], role: str, arguments: Mapping[str, Any]) -> Any:
    """One plain call, if that does. Else the function has its stand-ins, and is called for each of its branches."""
    try:
        if (result := _straight(partial(_run, function, arguments))) is not _BRANCHES:
            return result
    except (TypeError, ValueError, LookupError, AttributeError) as error:  # it may need floats
        if isinstance(error, InputError) != isinstance(error, TracingError) or comes_from_jax(error):
            raise
    copy = (copier := Copier()).function(function)
    copy = function if copier.assigns_globals else copy
    return _explored(partial(_run, copy, arguments), role, arguments, Memory(copy))


def _straight(run: Callable[[], Any]) -> Any:
    token = respondent.set(straight := Straight())
    try:
        with suppress(Interruption), patched():
            result = run()
    except Exception:
        if not straight.asked:
            raise
    finally:
        respondent.reset(token)
    return _BRANCHES if straight.asked else result


def _explored(run: Callable[[], Any], role: str, arguments: Mapping[str, Any], memory: Memory) -> Any:
    if role.endswith(".set"):  # an event leaves alone what a branch does not name
        states = arguments["x"]
        explorer = Explorer(lambda: _by_state(run(), states), role, states.__getitem__)
    else:
        explorer = Explorer(run, role, None)
    with patched():
        return explorer.result(memory)


def _run(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """The function may write to its arguments, so each call gets its own."""
    fresh = [x.of(list(x), x.names, x.further) if isinstance(x, Vector) else x for x in arguments.values()]
    return in_numpy(function(*fresh))


def _by_state(values: Any, states: Vector) -> Any:
    if isinstance(values, list | tuple | np.ndarray) and len(values) == len(states):
        return dict(zip(states.names, values, strict=True))
    return {} if values is None else values


def expressions(result: Any, role: str, allowed: Sequence[Node]) -> tuple[Node, ...]:
    """The nodes in what a traced function returned; they may depend on the allowed variables alone."""
    if result is None:
        raise TracingError(f"{role} returned nothing; add a return statement.")
    entries = np.ravel(np.asarray(result, dtype=object))
    if any(isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.size != 1) for x in entries):
        raise TracingError(f"{role} gives an array where one number belongs; note that a range is a tuple (low, high).")
    nodes = tuple(as_node(x.item() if isinstance(x, np.ndarray) and x.size == 1 else x) for x in entries)
    for node in (order := ordered(nodes, set(allowed))):
        if node.operation == "variable":
            raise TracingError(f"{role} cannot depend on {node.name}.")
        if isinstance(table := node.operation, Staircase) and not np.isfinite(table.levels).all():
            level = table.levels[~np.isfinite(table.levels)][0]
            raise TracingError(f"{role} reads a table that holds {level}; every number must be finite.")
        if node.value is not None and not math.isfinite(node.value):
            raise TracingError(f"{role} holds the constant {node.value}; every number must be finite.")
    if any(node.operation == "sign" for node in order):  # in the graph, `sign` is the slope of a kink
        nodes = tuple(evaluate(nodes, {node: node for node in allowed}, as_node, _without_sign))
    return tuple(settled(nodes, {})) if any(map(is_step, order)) else nodes


def _without_sign(operation: str, *operands: Node) -> Node:
    if operation != "sign":
        return build(operation, *operands)
    return as_node(select(less(0.0, operands[0]), 1.0, select(less(operands[0], 0.0), -1.0, 0.0)))
