"""Batches of linear programs, through HiGHS. Its answers are proposals: callers derive bounds from the duals."""

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # the blocks are small and dense, so there is little to remove
    "primal_feasibility_tolerance": 1e-9,  # at the default of 1e-7, cuts that are violated by less would be ignored
}


def solve_linear(cost: Array, matrix: Array, limits: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Minimise cost @ x with matrix @ x <= limits inside a box; the last axis counts the programs.

    Returns the points and the duals, which are not negative. Both are NaN for a program that was not solved.
    """
    import highspy

    rows, columns, count = matrix.shape
    program = highspy.HighsLp()
    # One block-diagonal program costs far less than many small ones.
    program.num_row_, program.num_col_ = rows * count, columns * count
    program.col_cost_, program.col_lower_, program.col_upper_ = (x.T.ravel() for x in (cost, lower, upper))
    program.row_lower_, program.row_upper_ = np.full(rows * count, -np.inf), limits.T.ravel()
    program.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    program.a_matrix_.start_ = np.arange(rows * count + 1) * columns
    program.a_matrix_.index_ = np.repeat(np.arange(columns * count).reshape(count, 1, columns), rows, axis=1).ravel()
    program.a_matrix_.value_ = np.moveaxis(matrix, -1, 0).ravel()
    solver = highspy.Highs()
    for option, value in _OPTIONS.items():
        solver.setOptionValue(option, value)
    if solver.passModel(program) != highspy.HighsStatus.kError:
        deadline.abandonable(solver.run)
    if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        solution = solver.getSolution()
        duals = np.maximum(-np.array(solution.row_dual), 0.0)
        return np.reshape(solution.col_value, (count, columns)).T, duals.reshape(count, rows).T
    if count == 1:
        return np.full((columns, 1), np.nan), np.full((rows, 1), np.nan)
    # One block without a solution fails them all, so bisect the batch to find it.
    halves = [
        solve_linear(*(x[..., half] for x in (cost, matrix, limits, lower, upper)))
        for half in (slice(count // 2), slice(count // 2, None))
    ]
    return np.hstack([half[0] for half in halves]), np.hstack([half[1] for half in halves])
