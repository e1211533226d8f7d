"""Trade a polynomial's cubic terms for some of its curvature, by completing squares.

For a linear l, a quadratic q with |q| <= r on the box, and any m > 0: l q >= -m l^2 / 2 - r^2 / (2 m). The cubic terms
are written as a sum of such products, with an l for each principal direction that vanishes near the minimiser. Along
a narrow valley that loses a term of the fourth order, where bounding the cubic terms loses one of the third.
Validity rests on the inequality alone: whatever the products miss stays in the polynomial.
"""

import itertools
from functools import lru_cache

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.taylor.ring import Ring
from odebound.solvers.safe_bounds import rounding_error

_TRADED = 0.8  # the part of a direction's curvature


@lru_cache(maxsize=32)
def _places(ring: Ring, degree: int) -> tuple[Array, Array]:
    """For each entry of a tensor, its monomial; and the matrix that adds the entries up by monomial."""
    entries = itertools.product(range(ring.variables), repeat=degree)
    places = np.array([ring.position[tuple(sorted(entry))] for entry in entries])
    return places, np.eye(ring.size)[places]


def _symmetric(ring: Ring, polynomial: Array, degree: int) -> Array:
    """The terms of one degree as a tensor [box, variable, ...]."""
    places, adding = _places(ring, degree)
    return np.reshape(polynomial[places].T / adding.sum(axis=0)[places], (-1, *[ring.variables] * degree))


def form_range(forms: Array) -> tuple[Array, Array]:
    """For matrices F [..., i, j], the middle and the reach of a range that holds z @ F @ z on the box."""
    diagonal, whole = np.diagonal(forms, axis1=-2, axis2=-1), abs(forms).sum(axis=(-2, -1))
    reach = whole - abs(diagonal).sum(axis=-1) / 2
    return diagonal.sum(axis=-1) / 2, reach + rounding_error(whole, forms.shape[-1] ** 2)


def traded(ring: Ring, polynomial: Array, point: Array) -> Array:
    """A polynomial under the given one on [-1, 1] in each variable, tightest near a point. The degree is 3 or more."""
    size, count = point.shape
    curvatures, vectors = np.linalg.eigh(2 * _symmetric(ring, polynomial, 2))
    directions, weights = np.swapaxes(vectors, 1, 2), np.maximum(curvatures, 1e-300)
    tensor = _symmetric(ring, polynomial, 3)
    for _ in range(3):
        tensor = np.swapaxes(tensor.reshape(count, size, -1), 1, 2) @ vectors
    # Each term goes to its three directions in proportion to their curvatures, which makes the loss least.
    own = weights[:, :, None, None]
    shares = 3 * own / (own + weights[:, None, :, None] + weights[:, None, None, :])
    forms = vectors[:, None] @ (tensor.reshape(shares.shape) * shares) @ directions[:, None]
    (middle, reach), whole = form_range(forms), abs(forms).sum(axis=(2, 3))

    used = reach < 2 * curvatures  # or the square would cost more than the term
    directions, spent = directions * used[..., None], _TRADED * weights
    level = np.einsum("bia,ab->bi", directions, point)
    forms, columns = forms.reshape(count, size, -1), np.swapaxes(directions, 1, 2)
    squares = (columns * spent[:, None] / 2 @ directions).reshape(count, -1) - (level[:, None] @ forms)[:, 0]
    taken = (columns @ forms).reshape(count, -1) @ _places(ring, 3)[1] + squares @ _places(ring, 2)[1]
    taken[:, 1 : size + 1] = -np.einsum("bi,bia->ba", middle + spent * level, directions)
    lost = np.where(used, reach / (2 * spent) * reach, 0.0)
    taken[:, 0] = (level * (middle + spent * level / 2) + lost).sum(axis=1)

    length = abs(directions).sum(axis=2) + abs(level)
    sizes = (2 * length * whole + spent * length**2 + lost).sum(axis=1) + abs(polynomial).sum(axis=0)
    result: Array = polynomial - taken.T
    result[0] -= rounding_error(sizes, size + 16)
    return result
