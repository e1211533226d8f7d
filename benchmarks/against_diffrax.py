"""Harrison's bounds of predator and prey to t = 2 on 1,024 boxes: the native engine against diffrax.

diffrax gets the equations written by hand, under `jit` and `vmap`, and the fastest of its explicit methods.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from timing import CASES, error, fastest, random_boxes, report

import odebound as ob
from odebound.engines import engine_named
from odebound.engines.interface import Accuracy
from odebound.methods.inequalities.auxiliary import constants
from odebound.methods.inequalities.harrison import Faces
from odebound.methods.workspace import Workspace
from odebound.simulation.simulator import with_constants

BOXES, TOLERANCE, END = 1024, 1e-8, 2.0


def product(a: Any, b: Any) -> tuple[Any, Any]:
    w, x, y, z = (left * right for left in a for right in b)
    return jnp.minimum(jnp.minimum(w, x), jnp.minimum(y, z)), jnp.maximum(jnp.maximum(w, x), jnp.maximum(y, z))


def rates(t: Any, bounds: Any, box: Any) -> Any:
    (prey, predator), (a, b) = ((bounds[0], bounds[2]), (bounds[1], bounds[3])), ((box[0], box[2]), (box[1], box[3]))
    hunger, food = (1 - predator[1], 1 - predator[0]), (prey[0] - 1, prey[1] - 1)
    faces = ((a, prey, hunger), (b, predator, food))
    return jnp.stack([product([k * x[side] for k in rate], y)[side] for side in (0, 1) for rate, x, y in faces])


def solve(method: Any, box: Any) -> Any:
    controller = diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE)
    start, term = jnp.array([1.2, 1.1, 1.2, 1.1]), diffrax.ODETerm(rates)
    return diffrax.diffeqsolve(term, method, 0.0, END, None, start, box, stepsize_controller=controller).ys[0]


def timed(work: Callable[[], object], start: float) -> tuple[float, float]:
    """Seconds to the first answer, and milliseconds for each further one."""
    work()
    return time.perf_counter() - start, 1e3 * fastest(work)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    workspace = Workspace(ob.load(CASES / "predator_prey.toml"), engine_named("native"), TOLERANCE)
    boxes = np.concatenate(random_boxes(workspace.ode, BOXES)[:2])
    start = time.perf_counter()
    integrator = workspace.engine.integrator(Faces(workspace).system())
    inputs = with_constants(boxes, constants(workspace.simulator, TOLERANCE))
    ours = partial(integrator, inputs, workspace.ode.phases.mesh(np.array([END])))
    accuracy = Accuracy(TOLERANCE, np.ones(4))
    cold, own = timed(lambda: ours(accuracy), start)
    exact = ours(Accuracy(1e-13, np.ones(4))).last
    rows = [["native", cold, own, error(ours(accuracy).last, exact), 1.0]]
    for method in (diffrax.Tsit5(), diffrax.Dopri8()):
        theirs = partial(jax.jit(jax.vmap(partial(solve, method))), jnp.asarray(boxes.T))
        cold, warm = timed(lambda theirs=theirs: theirs().block_until_ready(), time.perf_counter())
        rows.append([f"diffrax, {type(method).__name__}", cold, warm, error(np.array(theirs()).T, exact), warm / own])
    report(
        f"Harrison bounds of {BOXES} boxes at tolerance {TOLERANCE:g}; the aim is a ratio of 5",
        ("solver", "first call, s", "later calls, ms", "error", "ratio"),
        rows,
    )


if __name__ == "__main__":
    main()
