"""Functions of JAX whose primitives guard against overflow or search a table.

Taken literally, a softplus has a kink at zero, and an interpolation a choice for each step of a binary search. Each is
known by its name and confirmed by its program, so a user's function of the same name is never taken for it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odebound.graph.jaxprs.primitives import Rule
from odebound.graph.tables import interp, searchsorted


def _softplus(x: Any) -> Any:
    return np.log(1 + np.exp(x))


def _solved(a: Any, b: Any) -> Any:
    return np.linalg.solve(a, b) if a.ndim == 2 and b.ndim <= 2 else NotImplemented


def _with_right(function: Callable[..., Any], x: Any, xp: Any, fp: Any, right: Any) -> Any:
    return function(x, xp, fp, right=right)


_KNOWN: dict[str, list[tuple[Callable[..., Any], Rule]]] = {
    "softplus": [(jax.nn.softplus, _softplus)],
    "logaddexp": [(jnp.logaddexp, lambda a, b: b + _softplus(a - b))],
    "interp": [(jnp.interp, interp), (partial(_with_right, jnp.interp), partial(_with_right, interp))],
    "searchsorted": [(partial(jnp.searchsorted, side=x), partial(searchsorted, side=x)) for x in ("left", "right")],
    "solve": [(jnp.linalg.solve, _solved)],
    **{
        name: [(getattr(jnp, name), getattr(np, name))]
        for name in ("hypot", "heaviside", "remainder", "floor_divide", "log10", "log2")
    },
}


def _programs(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            yield str(equation.params["jaxpr"])


def library_rule(equation: Any) -> Rule | None:
    """For the equation of a call."""
    name = str(equation.params.get("name", "")).lstrip("_")
    for function, rule in _KNOWN.get(name, []) if equation.primitive.name == "jit" else []:
        types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in equation.invars]
        try:
            own = jax.make_jaxpr(function)(*types)
        except (TypeError, ValueError):  # it has other arguments
            continue
        if str(equation.params["jaxpr"]) in _programs(own):
            return rule
    return None
