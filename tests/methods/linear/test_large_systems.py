"""Sparse systems, against SciPy's `expm`."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import odebound as ob
from odebound.graph.evaluate import evaluate


def second_difference(count):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(count, count)).tocsr()


def springs(count):
    masses = sparse.diags_array(np.random.default_rng(0).uniform(0.5, 2, count))
    return sparse.block_array([[None, sparse.eye_array(count)], [masses @ second_difference(count), -0.01 * masses]])


MATRICES = {
    "diffusion": lambda: second_difference(150),
    "stiff": lambda: 1e4 * second_difference(150),
    "springs": lambda: springs(160),
    "transport": lambda: sparse.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(150, 150)),
    "random": lambda: (
        sparse.random_array((120, 120), density=0.1, rng=0) - sparse.random_array((120, 120), density=0.1, rng=1)
    ),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_tubes_and_verdicts_meet_the_truth(kind):
    count, end = (matrix := sparse.csr_array(MATRICES[kind]())).shape[0], 4.0
    inlet, direction = np.eye(count)[-1], np.eye(count)[-2] - np.eye(count)[5]
    start = [(0.9, 1.1)] * 20 + [0.0] * (count - 20)
    model = ob.ODE(lambda t, x, p: matrix @ x + inlet * (p[0] + p[1]), start, [ob.Disturbance(0, 1), (0, 1)], (0, end))
    step = expm(np.pad(np.column_stack([matrix.toarray(), inlet]), ((0, 1), (0, 0))) * end / 400)
    columns, kernels = np.eye(count)[:, :20], [step[:-1, -1]]
    for _ in range(400):
        columns = step[:-1, :-1] @ columns
        kernels.append(step[:-1, :-1] @ kernels[-1])

    def extremes(rows):
        initial, pieces = rows @ columns, rows @ np.transpose(kernels[:-1])
        radius = 0.1 * abs(initial).sum(axis=1) + 0.5 * abs(pieces).sum(axis=1) + 0.5 * abs(pieces.sum(axis=1))
        return initial.sum(axis=1) + pieces.sum(axis=1) + np.outer([-1, 1], radius)

    tube, (least, greatest) = ob.bound(model, times=[end]), extremes(np.eye(count))
    assert tube.method == "linear" and np.all(tube.lower <= least) and np.all(greatest <= tube.upper)
    assert np.all(tube.upper - tube.lower <= 1.001 * (greatest - least) + 1e-5 * (greatest - least).max())
    least, greatest = extremes(direction[None])[:, 0]
    for part, status in ((0.02, "proved"), (-0.02, "violated")):
        limit = greatest + part * (greatest - least)
        verdict = ob.verify(ob.Problem(model, subject_to=lambda x, p, limit=limit: direction @ x <= limit))
        assert (verdict.status, verdict.method) == (status, "linear") and verdict.margin <= limit - greatest


def test_thousands_of_springs_need_no_dense_matrix():
    matrix, inlet = springs(1100).tocsr(), np.eye(1, 2200, 2199)[0]
    model = ob.ODE(lambda t, x, p: matrix @ x + inlet * p[0], [(-0.1, 0.1)] * 2200, [ob.Disturbance(-1, 1)], (0, 5))
    verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: x[1099] <= 10))
    assert (verdict.status, verdict.method) == ("proved", "linear")


@pytest.mark.parametrize(
    "kind", [sparse.csr_array, sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix, sparse.lil_array]
)
def test_sparse_products_trace(kind):
    plain, point = np.array([[0.0, 2.0, 0.0], [0.0, 0.0, 0.0], [1.0, -3.0, 0.5]]), np.array([1.0, 2.0, 4.0])
    products = [lambda A, y: A @ y, lambda A, y: A.dot(y), lambda A, y: y @ A.T, lambda A, y: (A @ y[:, None])[:, 0]]
    for product in products + [lambda A, y: A * y] * issubclass(kind, sparse.spmatrix):
        model = ob.from_scipy(lambda t, y, A, f=product: f(A, y), (0, 1), [(0, 1)] * 3, args=(kind(plain),))
        assert evaluate(model.rates, dict(zip(model.states, point, strict=True))) == list(plain @ point)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_sparse_matrices_take_traced_factors(kind):
    a, b, point = kind(second_difference(3)), kind(np.eye(3)), np.array([1.0, 2.0, 4.0])
    model = ob.ODE(lambda t, x, p: p[0] * a @ x + (b - 2 * (a * p[0]) + b) @ x, [0, 0, 1], [(1, 4)], (0, 1))
    values = dict(zip((*model.states, *model.variable_nodes), (*point, 3.0), strict=True))
    assert evaluate(model.rates, values) == list((2 * b - 3 * a) @ point)
