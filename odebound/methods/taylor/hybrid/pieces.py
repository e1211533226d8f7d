"""A piece of a box's solutions, and the merging of pieces that have come together."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.errors import Cause
from odebound.graph.node import Node
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.hybrid.regimes import Regime
from odebound.solvers.safe_bounds import rounding_error

TIME = -2  # the row after the states. The last row holds the value that a leg takes to zero.
NOTHING: Mapping[Any, Any] = MappingProxyType({})
_MOST_CONDITIONS = 4  # the latest ones; leaving one out only widens a bound
_CLOSE = 0.02  # of a state's spread: a difference that is not worth two pieces


class Stop(Exception):
    """A box cannot be followed further. The cause is None if the integrator has given up on a smooth stretch."""

    def __init__(self, cause: Cause | None = None, exhausted: bool = False):
        self.cause, self.exhausted = cause, exhausted


class Enclosure(NamedTuple):
    """Polynomials [row, monomial], and their error: a point of both the box and the ellipsoid, plus one of `added`."""

    polynomials: Array
    box: Array
    ellipsoid: Array
    added: Array

    @classmethod
    def of(cls, polynomials: Array, remainders: Array) -> "Enclosure":
        rows = len(polynomials)
        return cls(polynomials, np.zeros(rows), np.zeros((rows, rows)), remainders)

    @classmethod
    def of_ranges(cls, lower: Array, upper: Array, size: int) -> "Enclosure":
        polynomials = np.zeros((len(lower), size))
        polynomials[:, 0], radius = scaled_box(lower, upper)
        return cls.of(polynomials, radius)

    def packed(self, rows: int) -> Array:
        """The first rows, as the integrator takes them."""
        parts = (
            self.polynomials[:rows].ravel(),
            self.box[:rows],
            self.ellipsoid[:rows, :rows].ravel(),
            self.added[:rows],
        )
        return np.concatenate(parts)

    def at(self, time: float, states: int) -> "Enclosure":
        """Its first rows, followed by an exact time."""
        found = Enclosure.of(np.zeros((states + 2, self.polynomials.shape[1])), np.zeros(states + 2))
        found.polynomials[:states], found.polynomials[TIME, 0] = self.polynomials[:states], time
        found.box[:states], found.added[:states] = self.box[:states], self.added[:states]
        found.ellipsoid[:states, :states] = self.ellipsoid[:states, :states]
        return found

    def cut_to(self, times: tuple[float, float]) -> "Enclosure":
        """With a range of the time in the place of its model, if that is far narrower than the model's error alone."""
        if not 0 <= times[1] - times[0] < self.box[TIME] + self.added[TIME]:
            return self
        found = Enclosure(*(part.copy() for part in self))
        time = Enclosure.of_ranges(np.array(times[:1]), np.array(times[1:]), self.polynomials.shape[1])
        found.polynomials[TIME], found.added[TIME] = time.polynomials[0], time.added[0]
        found.box[TIME] = found.ellipsoid[TIME] = found.ellipsoid[:, TIME] = 0.0
        return found

    def model(self, row: int) -> Array:
        """The coefficients, and then the remainder."""
        return np.append(self.polynomials[row], (self.box[row] + self.added[row]) * (1 + EPSILON))

    def ranges(self) -> Array:
        """[row, (lower, upper)]; they only word a message."""
        radius = abs(self.polynomials[:, 1:]).sum(axis=1) + self.box + self.added
        return np.column_stack([self.polynomials[:, 0] - radius, self.polynomials[:, 0] + radius])


def mean(a: Array, b: Array) -> tuple[Array, Array]:
    """Of polynomials [..., monomial]: one between them, and a bound of its distance from either."""
    middle = 0.5 * a + 0.5 * b
    distance = np.maximum(abs(a - middle), abs(b - middle)).sum(axis=-1)
    return middle, distance + rounding_error(distance, a.shape[-1] + 2)


def condition(model: Array, sign: float = 1.0, level: float | Array = 0.0) -> Array:
    """A polynomial that is not negative wherever sign * (the model's value - level) is not; or one for each level."""
    polynomial = sign * model[:-1] * np.ones((*np.shape(level), 1))
    polynomial[..., 0] += model[-1] - sign * level + rounding_error(abs(model[0]) + model[-1] + abs(level), 3)
    return np.asarray(polynomial)


class Piece(NamedTuple):
    """One sequence of jumps. Its fields hold only for the points of the box that have this sequence."""

    enclosure: Enclosure
    regime: Regime
    stretch: int  # the last known time that it has passed
    times: tuple[float, float]  # the earliest and the latest that a point is at
    step: float  # to try next
    path_lower: Array  # each constraint has exceeded this
    level: bool = True
    conditions: tuple[Array, ...] = ()  # polynomials that are not negative
    rising: Mapping[object, Node] = NOTHING  # by guard: a speed that is not negative
    vague: bool = False  # whether it may well have no points
    blur: float = 0.0  # for how long to go on before a blurred cell is looked at again
    twin: "Piece | None" = None  # an earlier and narrower piece, from which it has followed the same equations
    pile: tuple[float, int] = (-np.inf, 0)  # a time, and how many instants have come very soon after it

    def only_where(self, *conditions: Array) -> "Piece":
        usable = (polynomial for polynomial in conditions if np.isfinite(polynomial).all())
        return self._replace(conditions=(*self.conditions, *usable)[-_MOST_CONDITIONS:])

    def distance(self, other: "Piece") -> float:
        """In multiples of what is negligible; infinite if the two cannot be merged."""
        if not (self.level and other.level and self.regime is other.regime):
            return np.inf
        if (self.times, self.stretch) != (other.times, other.stretch):
            return np.inf
        a, b = self.enclosure, other.enclosure
        negligible = _CLOSE * abs(a.polynomials[:, 1:]).sum(axis=1) + 1e-13 * abs(a.polynomials[:, 0]) + 1e-300
        negligible += 2 * (a.box + a.added + b.box + b.added)
        return float(np.max(abs(a.polynomials - b.polynomials).sum(axis=1) / negligible))

    def merged(self, other: "Piece") -> "Piece":
        a, b = self.enclosure, other.enclosure
        polynomials, distance = mean(a.polynomials, b.polynomials)
        # The sum of two matrices has an ellipsoid that holds both. Its rounding lies under n eps times its diagonal.
        ellipsoid = a.ellipsoid + b.ellipsoid
        ellipsoid[np.diag_indices(len(ellipsoid))] *= 1 + 2 * len(ellipsoid) * EPSILON
        added = (np.maximum(a.added, b.added) + distance) * (1 + EPSILON)
        return self._replace(
            enclosure=Enclosure(polynomials, np.maximum(a.box, b.box), ellipsoid, added).at(
                self.times[0], len(added) - 2
            ),
            path_lower=np.minimum(self.path_lower, other.path_lower),
            conditions=tuple(x for x in self.conditions if any(x is y for y in other.conditions)),
            rising={key: speed for key, speed in self.rising.items() if other.rising.get(key) is speed},
            vague=self.vague and other.vague,
        )
