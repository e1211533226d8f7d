"""Ways to carry a remainder from step to step: e becomes Y e + [-R, R].

Y is each step's fundamental matrix along the central trajectory, and R is the same small part of each state's peak
at every step. Symbolic remainders keep every R apart, and so give the exact hull. All run in NumPy, without
directed rounding; the operations are those of a step of native code, to leading order.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import qr
from timing import CASES, fastest, report

import odebound as ob
from odebound.engines.interface import Array
from odebound.graph.derivatives import jacobian
from odebound.graph.evaluate import evaluate

R = 1e-9


def fundamental_matrices(model: ob.ODE, steps: int) -> Array:
    """[step, state, state], with each state in units of its peak."""
    size, centre = len(model.states), dict(zip(model.variable_nodes, np.mean(model.box, axis=0)[:, 0], strict=True))
    nodes = [*model.rates, *(slope for row in jacobian(model.rates, model.states) for slope in row)]

    def rate(t: float, y: Array) -> Array:
        values = np.array(evaluate(nodes, centre | dict(zip(model.states, y, strict=False)) | {model.time: t}))
        return np.append(values[:size], values[size:].reshape(size, size) @ y[size:].reshape(size, size))

    states, matrices, times = [np.array(evaluate(model.initial, centre))], [], np.linspace(*model.span, steps + 1)
    for span in pairwise(times):
        end = solve_ivp(rate, span, np.append(states[-1], np.eye(size)), rtol=1e-7, atol=1e-9).y[:, -1]
        states.append(end[:size])
        matrices.append(end[size:].reshape(size, size))
    peaks = np.abs(states).max(axis=0)
    return np.array(matrices) * peaks / peaks[:, None]


def box(matrices: Array) -> Array:
    radii = np.zeros(matrices.shape[1])
    for y in matrices:
        radii = abs(y) @ radii + R
    return radii


def lohner(matrices: Array) -> Array:
    """A box in an orthogonal frame that follows its longest edge."""
    frame, radii = np.eye(matrices.shape[1]), np.zeros(matrices.shape[1])
    for y in matrices:
        moved = y @ frame
        frame = qr(moved * (radii + 1e-3 * R), pivoting=True)[0]
        radii = abs(frame.T @ moved) @ radii + R * abs(frame.T).sum(axis=1)
    return abs(frame) @ radii


def ellipsoid(matrices: Array, with_box: bool = False) -> Array:
    size = matrices.shape[1]
    shape, radii = np.zeros((size, size)), np.zeros(size)
    for y in matrices:
        shape = y @ shape @ y.T
        own = np.sqrt(np.trace(shape)) + 1e-150
        shape = (own + size * R) * (shape / own + R * np.eye(size))
        radii = np.minimum(np.sqrt(np.diag(shape)), abs(y) @ radii + R if with_box else np.inf)
    return radii


def symbolic(matrices: Array) -> Array:
    size = matrices.shape[1]
    generators = np.zeros((size, 0))
    for y in matrices:
        generators = np.hstack([y @ generators, R * np.eye(size)])
    return abs(generators).sum(axis=1)


# Each with its multiplications per step, for n states and k steps in all.
WAYS: dict[str, tuple[Callable[[Array], Array], Callable[[int, int], float]]] = {
    "box": (box, lambda n, k: n**2),
    "QR": (lohner, lambda n, k: (2 + 4 / 3 + 1) * n**3),  # two products, the factors, and a check of the inverse
    "ellipsoid": (ellipsoid, lambda n, k: 1.5 * n**3),
    "box and ellipsoid": (partial(ellipsoid, with_box=True), lambda n, k: 1.5 * n**3 + n**2),
    "symbolic": (symbolic, lambda n, k: k / 2 * n**3),
}


def compare(name: str, model: ob.ODE, steps: int) -> list[list[object]]:
    matrices = fundamental_matrices(model, steps)
    exact, rows = symbolic(matrices), []
    for way, (carry, cost) in WAYS.items():
        ratios, seconds = carry(matrices) / exact, fastest(partial(carry, matrices), 0.05)
        figures = np.exp(np.log(ratios).mean()), ratios.max(), round(cost(len(exact), steps)), 1e6 * seconds / steps
        rows.append([name, steps, way, *figures])
    return rows


if __name__ == "__main__":
    van_der_pol = ob.ODE(lambda t, x, p: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [1.4, 2.4], t_span=(0, 14))
    prey, enzymes = (ob.load(CASES / f"{case}.toml").model for case in ("predator_prey", "laub_loomis"))
    runs = [("predator and prey", prey, 100), ("van der Pol", van_der_pol, 200), ("Laub-Loomis", enzymes, 200)]
    header = ["model", "steps", "way", "over exact: mean", "worst", "multiplications a step", "µs a step"]
    report("The final remainder", header, [row for run in runs for row in compare(*run)])
