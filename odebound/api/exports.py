"""Bounds and relaxations as functions of JAX and of CasADi."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from odebound.engines import engine_named
from odebound.errors import InputError, suggest
from odebound.methods.inequalities.portable import Portable, portable
from odebound.methods.workspace import Workspace
from odebound.models.model import Model
from odebound.models.problem import Problem
from odebound.models.quantities import as_tolerance

_VERBS = ("bound", "relax")


def _portable(model: Model | Problem, verb: str, tolerance: float, multistep: bool) -> Portable:
    if verb not in _VERBS:
        raise InputError(f"{verb!r} cannot be exported; {suggest(str(verb), _VERBS)}")
    workspace = Workspace(Problem.of(model), engine_named("native"), as_tolerance(tolerance))
    return portable(workspace, verb == "relax", multistep)


def _parts(found: Portable, flat: Any) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, found.shapes.values()), initial=0))
    for (name, shape), (start, end) in zip(found.shapes.items(), ends, strict=True):
        yield name, flat[start:end], shape


def to_jax(model: Model | Problem, verb: str = "bound", *, tolerance: float = 1e-9) -> Callable[..., dict[str, Any]]:
    """A function for `jit` and `vmap`: of (lower, upper) for "bound", or of (lower, upper, point) for "relax".

    The arguments are a box of the model's variables, and a point in it. The result is a dictionary of arrays over the
    states at the final time and then any objective, by Harrison's or Scott and Barton's method, to the tolerance.
    """
    import jax
    import jax.numpy as jnp

    from odebound.engines.diffrax import final_state, traceable

    found = _portable(model, verb, tolerance, multistep=False)
    finish, count = traceable(found.finish.outputs, found.finish.inputs), len(Problem.of(model).model.variables)
    solves = [final_state(found.system, found.mesh, x) for x in found.accuracies if found.system and found.mesh]

    def function(*arguments: Any) -> dict[str, Any]:
        if not jax.config.jax_enable_x64:
            raise InputError('bounds need doubles; call jax.config.update("jax_enable_x64", True) first.')
        arrays = [jnp.asarray(x, float) for x in arguments]
        if [x.shape for x in arrays] != [(count,)] * len(found.arguments):
            raise InputError(
                f"the function takes {', '.join(found.arguments)}, each of {count} values; use vmap for many."
            )
        inputs = (jnp.concatenate([*arrays, jnp.array(shared, float)]) for shared in found.constants)
        flat = finish(jnp.concatenate([*arrays, *(solve(x) for solve, x in zip(solves, inputs, strict=True))]))
        return {name: part.reshape(shape) for name, part, shape in _parts(found, flat)}

    return function


def to_casadi(model: Model | Problem, verb: str = "bound", *, tolerance: float = 1e-10) -> Any:
    """The same as a `casadi.Function`, whose inputs are called box_lower, box_upper and point.

    Where CVODES fails, as it does once the bounds diverge, calling the function raises an error.
    """
    import casadi

    from odebound.engines.casadi import final_state, symbolic

    found = _portable(model, verb, tolerance, multistep=True)
    names = [name if name == "point" else f"box_{name}" for name in found.arguments]
    arguments = [casadi.MX.sym(name, len(Problem.of(model).model.variables)) for name in names]
    solved = [
        final_state(found.system, found.mesh, accuracy, casadi.vertcat(*arguments, casadi.DM(shared)))
        for accuracy, shared in zip(found.accuracies, found.constants, strict=True)
        if found.system and found.mesh
    ]
    rows = casadi.SX.sym("rows", len(found.finish.inputs))
    finish = casadi.Function(
        "finish", [rows], [casadi.densify(symbolic(found.finish.outputs, found.finish.inputs, rows))]
    )
    flat = finish(casadi.vertcat(*arguments, *solved))
    outputs = [part if len(shape) == 1 else part.reshape(shape[::-1]).T for _, part, shape in _parts(found, flat)]
    return casadi.Function(verb, arguments, outputs, names, list(found.shapes))
