"""The growth of errors in large sparse systems that oscillate, such as chains of springs, waves and ladder circuits.

If A' P + P A <= 2 rate P, then the square root of the energy e' P e grows no faster than exp(rate t). P is guessed from
the structure of A. Diagonal dominance proves that inequality, and puts P between two diagonal matrices.
"""

from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.linear.matrices import Matrix, above, rounding


def _weights(couplings: Any) -> Array:
    """Those under which the two entries of each pair have one magnitude, along a spanning forest: the masses."""
    from scipy.sparse import csgraph

    mutual = couplings.multiply(couplings.T > 0).tocsr()
    weights, labels = np.ones(couplings.shape[0]), csgraph.connected_components(mutual, directed=False)[1]
    _, roots, sizes = np.unique(labels, return_index=True, return_counts=True)
    for root in roots[sizes > 1]:
        order, parents = csgraph.breadth_first_order(mutual, root)
        order = order[1:]
        ratios = mutual[parents[order], order] / mutual[order, parents[order]]
        for state, parent, ratio in zip(order.tolist(), parents[order].tolist(), ratios.tolist(), strict=True):
            weights[state] = weights[parent] * ratio
    return weights


def _guess(matrix: Matrix, rate: float) -> tuple[Any, Array]:
    """P, and the scales of the states in which it should be dominated by its diagonal.

    A position is a state whose rate is a multiple of one other state, its velocity.
    """
    from scipy.sparse import csr_array, diags_array

    count, value = matrix.shape[0], csr_array(matrix.value)
    single = np.bincount(matrix.rows, minlength=count) == 1
    links = matrix.kept(single[matrix.rows] & (matrix.rows != matrix.columns) & (matrix.middle != 0))
    links = links.kept(~np.isin(links.columns, links.rows))
    positions, moving = (np.isin(np.arange(count), links.rows) == side for side in (True, False))
    own, inverse = (csr_array((x, (links.rows, links.columns)), matrix.shape) for x in (links.middle, 1 / links.middle))
    on_positions, on_others = (diags_array(1.0 * moving) @ value @ diags_array(1.0 * x) for x in (positions, moving))
    weights = _weights(abs(on_positions @ own) + abs(on_others)) * moving
    stiffness = -inverse @ diags_array(weights) @ on_positions
    energy = (stiffness + stiffness.T) / 2 + diags_array(weights + rate**2 * (inverse**2 @ weights))
    return csr_array(energy), np.where(positions, abs(own) @ np.ones(count) / rate, 1.0)


def _dominance(symmetric: Any, scales: Array, doubt: Array) -> Array:
    """A diagonal that a matrix is at least, if its error times the scales is within the doubt (Gershgorin)."""
    sums = abs(symmetric) @ scales
    terms = np.diff(symmetric.tocsr().indptr)
    return np.asarray((2 * symmetric.diagonal() * scales - sums - rounding(terms) * sums - doubt) / scales)


class Energy:
    """With `transposed`, for the transposed matrix, whose energy is that of the inverse of P. See `holds` first."""

    length = np.inf

    def __init__(self, matrix: Matrix, span: float, transposed: bool):
        from scipy.sparse import csr_array

        self._rate = 1 / span
        energy, scales = _guess(matrix, self._rate)
        product, size, slack = energy @ csr_array(matrix.value), abs(energy), matrix.slack
        slack = slack + rounding(np.diff(energy.indptr).max()) * matrix.size
        doubt = size @ (slack @ scales) + slack.T @ (size @ scales) + rounding(0) * 2 * self._rate * (size @ scales)
        loss = _dominance(2 * self._rate * energy - (product + product.T), scales, above(doubt))
        least, most = _dominance(energy, scales, 0 * scales), above(size @ scales / scales)
        self.holds = bool(np.all(loss >= 0) and np.all(least > 0) and np.isfinite(most).all())
        self._into: Array
        self._out_of: Array
        self._into, self._out_of = (least**-0.5, most**0.5) if transposed else (most**0.5, least**-0.5)

    def __call__(self, elapsed: float, initial: Array, greatest: Array, integral: Array) -> Array:
        forced = min(float(self._into @ integral), elapsed * _norm(self._into * greatest))
        return np.asarray(above(np.exp(self._rate * elapsed) * (_norm(self._into * initial) + forced) * self._out_of))


def _norm(vector: Array) -> float:
    """Scaled, so that the squares do not underflow."""
    largest = above(vector.max())
    return float(above(largest * np.sqrt(above(((vector / largest) ** 2).sum()))))
