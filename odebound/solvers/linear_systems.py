"""Batches of linear systems in floating point, by LAPACK. The solutions are proposals, and never bounds."""

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.ends import finite


def solved(matrices: Array, right: Array) -> Array:
    """For matrices [system, row, unknown] and right sides [system, row, column]. What is not finite counts as zero.

    A system that is singular or not square gets its shortest least-squares solution, which takes ten times as long.
    """
    matrices, right = finite(matrices), finite(right)
    if matrices.shape[1] != matrices.shape[2]:
        return finite(np.linalg.pinv(matrices) @ right)
    try:
        return finite(np.linalg.solve(matrices, right))
    except np.linalg.LinAlgError:
        regular, solution = np.isfinite(np.linalg.slogdet(matrices)[1]), np.empty(right.shape)
        solution[regular] = np.linalg.solve(matrices[regular], right[regular])
        solution[~regular] = np.linalg.pinv(matrices[~regular]) @ right[~regular]
        return finite(solution)
