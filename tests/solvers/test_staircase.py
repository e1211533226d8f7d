import numpy as np
from scipy.optimize import linprog

from odebound.solvers.staircase import Staircase


def test_the_central_point_approaches_the_optimum():
    rng, (blocks, rows, stride, width) = np.random.default_rng(0), (6, 40, 3, 5)
    size = stride * (blocks - 1) + width
    matrix, limits, gain = rng.normal(size=(blocks, rows, width)), 1 + rng.random((blocks, rows)), rng.normal(size=size)
    dense = np.vstack([np.pad(x, [(0, 0), (stride * k, size - width - stride * k)]) for k, x in enumerate(matrix)])
    best = -linprog(-gain, -dense, limits.ravel(), bounds=(None, None)).fun
    for target in (1e-3, 1e-8):
        point = Staircase(matrix, limits, stride, gain, np.zeros(size)).centre(np.zeros(size), target).point
        assert np.all(limits.ravel() + dense @ point > 0)
        assert 0 < best - gain @ point < 2 * blocks * rows * target
