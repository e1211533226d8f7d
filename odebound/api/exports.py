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
    """Bounds or relaxations as a JAX function, for `jit`, `vmap` and `grad`.

    It gives Harrison's bounds, or Scott and Barton's relaxations, with the guarantee `tolerance`. They are of the
    states at the final time, and then of any objective. Where there is no bound, the value is infinite. JAX must have
    doubles switched on.

    Args:
        model: An `ODE` or a `Function`, or a `Problem` without data.
        verb: "bound" for a function of `(lower, upper)`, a box of the model's `variable_names`. "relax" for a function
            of `(lower, upper, point)`, with a point in that box.
        tolerance: Of the integration.

    Returns:
        A function that returns a dictionary of arrays: `lower` and `upper`, and for "relax" also `convex`, `concave`,
        `convex_subgradient` and `concave_subgradient`.

    Example:
        >>> import jax
        >>> ranges = ob.to_jax(ob.Function(lambda p: p[0] ** 2, [(-1, 3)]))
        >>> with jax.enable_x64(True):
        ...     jax.grad(lambda upper: ranges(np.array([-1.0]), upper)["upper"][0])(np.array([2.0])).tolist()
        [4.0]
    """
    import jax
    import jax.numpy as jnp

    from odebound.engines.diffrax import final_state, traceable

    found = _portable(model, verb, tolerance, multistep=False)
    finish, count = traceable(found.finish.outputs, found.finish.inputs), len(Problem.of(model).model.variables)
    solves = [final_state(found.system, found.mesh, x) for x in found.accuracies if found.system and found.mesh]

    def solved(arrays: list[Any]) -> Any:
        inputs = (jnp.concatenate([*arrays, jnp.array(shared, float)]) for shared in found.constants)
        return finish(jnp.concatenate([*arrays, *(solve(x) for solve, x in zip(solves, inputs, strict=True))]))

    def linearised(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        """JAX cannot go backward through adaptive steps. It can go forward, and then transpose the Jacobian."""
        jacobians, flat = jax.jacfwd(lambda arrays: (solved(arrays),) * 2, has_aux=True)(*primals)
        return flat, sum(jacobian @ tangent for jacobian, tangent in zip(jacobians, *tangents, strict=True))

    differentiable = jax.custom_jvp(solved)
    differentiable.defjvp(linearised)

    def function(*arguments: Any) -> dict[str, Any]:
        if not jax.config.jax_enable_x64:
            raise InputError('bounds need doubles; call jax.config.update("jax_enable_x64", True) first.')
        arrays = [jnp.asarray(x, float) for x in arguments]
        if [x.shape for x in arrays] != [(count,)] * len(found.arguments):
            raise InputError(
                f"the function takes {', '.join(found.arguments)}, each of {count} values; use vmap for many."
            )
        return {name: part.reshape(shape) for name, part, shape in _parts(found, differentiable(arrays))}

    return function


def to_casadi(model: Model | Problem, verb: str = "bound", *, tolerance: float = 1e-10) -> Any:
    """Bounds or relaxations as a `casadi.Function`, with the outputs and the guarantee of `to_jax`.

    Where CVODES fails, as it does once the bounds diverge, calling the function raises an error.

    Args:
        model: An `ODE` or a `Function`, or a `Problem` without data.
        verb: "bound" for a function of `box_lower` and `box_upper`, a box of the model's `variable_names`. "relax"
            for a function of these and a `point` in that box.
        tolerance: Of the integration.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: -p[0] * x, [1], [(1, 3)], (0, 1))
        >>> round(float(ob.to_casadi(decay)(box_lower=[1], box_upper=[2])["upper"]), 3)
        0.368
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
