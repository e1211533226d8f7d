"""Run a jaxpr on traced values. Calls are followed, loops are unrolled, and a `cond` is a choice among its branches."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from odebound import deadline
from odebound.graph.choosing import each, is_traced
from odebound.graph.jaxprs.indexing import BY_POSITION, MOVING, SCATTERING, convolved, gathered, moved, scattered
from odebound.graph.jaxprs.library import library_rule
from odebound.graph.jaxprs.primitives import COMPUTING, pick
from odebound.graph.jaxprs.values import as_value, unsupported

_CALLS = ("jit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def interpreted(program: Any, arguments: Sequence[Any]) -> list[Any]:
    """The results of a jaxpr, with or without its constants."""
    jaxpr, values = getattr(program, "jaxpr", program), {}

    def store(variables: Sequence[Any], given: Sequence[Any]) -> None:
        for variable, value in zip(variables, given, strict=True):
            if jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.prng_key):
                raise unsupported("random_bits", ", nor any other for random numbers")
            values[variable] = as_value(value, variable.aval.dtype)

    def read(variable: Any) -> Any:
        return as_value(variable.val, variable.aval.dtype) if isinstance(variable, Literal) else values[variable]

    store([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arguments])
    for equation in _needed(jaxpr):
        deadline.check()
        store(equation.outvars, _results(equation, [*map(read, equation.invars)]))
    return [*map(read, jaxpr.outvars)]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on. Printing is not among them."""
    wanted, needed = {id(x) for x in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(x) in wanted for x in equation.outvars):
            wanted |= {id(x) for x in equation.invars}
            needed.append(equation)
    return needed[::-1]


def _results(equation: Any, operands: Sequence[Any]) -> Sequence[Any]:
    primitive, parameters, traced = equation.primitive, equation.params, is_traced(*operands)
    name = primitive.name
    if name in _CALLS:
        if traced and (whole := library_rule(equation)) and (result := whole(*operands)) is not NotImplemented:
            return [result]
        if traced or name != "jit":
            return interpreted(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
    elif name in _CONTROL:
        return _CONTROL[name](operands, **parameters)
    elif rule := COMPUTING.get(name) or MOVING.get(name):
        result = rule(*operands, **parameters)
        return [np.trunc(result) if name == "div" and equation.outvars[0].aval.dtype.kind in "iu" else result]
    if not traced:
        return _by_jax(equation, operands)
    if name == "gather" and is_traced(operands[1]) and operands[1].shape[-1] == 1:
        return [gathered(equation, operands)]
    if name == "conv_general_dilated":
        return [convolved(equation, operands)]
    if name in BY_POSITION:
        return moved(equation, operands)
    if name in SCATTERING:
        return [scattered(equation, operands)]
    raise unsupported(name)


def _by_jax(equation: Any, operands: Sequence[Any]) -> Sequence[Any]:
    """Any primitive may act on constants. Their result is part of the model, as it is in NumPy."""
    typed = [np.asarray(x, variable.aval.dtype) for x, variable in zip(operands, equation.invars, strict=True)]
    found = equation.primitive.bind(*typed, **equation.params)
    return found if equation.primitive.multiple_results else [found]


def _cond(operands: Sequence[Any], *, branches: Sequence[Any], **_: Any) -> list[Any]:
    index, *arguments = operands
    if not is_traced(index):
        return interpreted(pick(index.item(), *branches), arguments)
    results = [interpreted(branch, arguments) for branch in branches]
    return [each(pick, index, *cases) for cases in zip(*results, strict=True)]


def _scan(
    operands: Sequence[Any], *, jaxpr: Any, length: int, num_consts: int, num_carry: int, reverse: bool, **_: Any
) -> list[Any]:
    fixed, carried = operands[:num_consts], operands[num_consts : num_consts + num_carry]
    stacks = [np.empty((length, *x.shape), object) for x in jaxpr.out_avals[num_carry:]]
    for k in range(length)[:: -1 if reverse else 1]:
        results = interpreted(jaxpr, [*fixed, *carried, *(x[k] for x in operands[num_consts + num_carry :])])
        carried = results[:num_carry]
        for stack, row in zip(stacks, results[num_carry:], strict=True):
            stack[k, ...] = row
    return [*carried, *stacks]


def _while(
    operands: Sequence[Any], *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Sequence[Any]:
    """A traced condition is a branch, as that of Python's `while` is."""
    start = cond_nconsts + body_nconsts
    carried = operands[start:]
    if cond_jaxpr.out_avals[0].shape:
        raise unsupported("while", " under vmap")
    while interpreted(cond_jaxpr, [*operands[:cond_nconsts], *carried])[0].item():
        carried = interpreted(body_jaxpr, [*operands[cond_nconsts:start], *carried])
    return carried


_CONTROL: dict[str, Callable[..., Sequence[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}
