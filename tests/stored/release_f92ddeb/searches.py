"""The problems of the files in `checkpoints/`. Run with release f92ddeb, this wrote them."""

from pathlib import Path

import numpy as np

import odebound as ob

FOLDER = Path(__file__).parent / "checkpoints"


def fed(feed):
    return ob.ODE(lambda t, x, p: feed(t) - p[0] * x, [1], {"k": (1, 2)}, (0, 1))


def wavy(model):
    return ob.Problem(model, lambda x, p: x[0] + 0.1 * np.sin(20 * p[0]))


def experiments():
    models = [fed(lambda t, level=level: np.interp(2 * t + 1, [1, 2, 3], [1, level, 1])) for level in (1, 3)]
    return ob.Problem(models, data=[ob.Data([0.5, 1], [0.8, 0.75]), ob.Data([0.5, 1], [1.3, 1.1])])


def constant_volume():
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0] / x[1], 0], {"c": 1, "V": 2}, {"k": (1, 2)}, (0, 1))
    return ob.Problem(
        model,
        lambda x, p: x[0] * x[1] + 0.1 * np.sin(20 * p[0]),
        integrand=lambda t, x, p: 0.1 * x[0] * x[1],
        subject_to=lambda x, p: x[0] * x[1] >= 0.8,
    )


def solved(p):
    matrix = np.array([[3, 1], [1, 4]]) + p[0] * np.eye(2)
    return np.linalg.solve(matrix, p)[0] + np.linalg.inv(matrix)[1, 1] + np.sin(9 * p[1])


def roots():
    model = ob.Implicit(lambda z, p: [z[0] ** 2 + p[0] * z[0] + 4], {"z": (-0.78, -0.4)}, {"p": (6, 9)})
    return ob.Problem(model, lambda z, p: np.sin(40 * z[0]))


def circle():
    model = ob.Function(lambda p: np.sin(3 * p[0]) + p[1], [(-2, 2), (-2, 2)])
    return ob.Problem(model, subject_to=lambda x, p: p[0] ** 2 + p[1] ** 2 == 1)


PROBLEMS = {
    "ramp": lambda: wavy(fed(lambda t: np.interp(t, [0.5, 0.501], [1, 2]))),
    "nested_ramps": lambda: wavy(fed(lambda t: np.interp(np.interp(t, [0, 1], [0, 3]), [1, 2], [1, 2]))),
    "experiments": experiments,
    "constant_volume": constant_volume,
    "linear_system": lambda: ob.Function(solved, [(0, 1), (0, 1)]),
    "roots": roots,
    "equality": circle,
}

# The release stepped over this dose, by which x(24) = k. It reported the optimum 1, and proved the limit.
DOSED = ob.ODE(
    lambda t, x, p: p[0] * np.interp(t, [15.25, 15.251, 16.25, 16.251], [0, 1, 1, 0]), [0], {"k": (0.9, 1.1)}, (0, 24)
)
MISSED_OPTIMUM = ob.Problem(DOSED, lambda x, p: (x[0] - 1) ** 2)
MISSED_LIMIT = ob.Problem(DOSED, subject_to=lambda x, p: x[0] <= 0.5)

if __name__ == "__main__":
    for name, problem in PROBLEMS.items():
        ob.minimize(problem(), checkpoint=FOLDER / f"{name}.zip", max_nodes=2)
    ob.minimize(MISSED_OPTIMUM, checkpoint=FOLDER / "missed_optimum.zip")
    ob.verify(MISSED_LIMIT, checkpoint=FOLDER / "missed_limit.zip")
