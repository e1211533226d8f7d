"""Proofs that Newton's path leads to a root, in any arithmetic that has balls: intervals, or Taylor models.

Krawczyk's map y - C (g(y) - level) has the same fixed points as the equations. If it takes a box into its own
interior, the box holds exactly one of them, and the Jacobian is regular on it.
"""

from collections.abc import Sequence
from typing import Any, Protocol

from odebound.graph.node import Node
from odebound.solvers.paths.residuals import Residuals

_STAGES = 8  # of a path; each must be nearly straight
_INFLATIONS = 1.5, 1.3, 1.2  # of a box that is assumed, and then of its images
_NEWTON_STEPS = 4  # each doubles the powers of time and of the ranges that are right
_LEAST_RADIUS = 1e-14  # of the root's size, so that a box is wider than rounding
_LEAST_WIDTH = 1e-100  # of the unknown's scale, for a root at zero

Vector = list[Any]


class Balls(Protocol):
    """An arithmetic of sets. It gathers the conditions under which its results hold."""

    def values(self, nodes: Sequence[Node], unknowns: Sequence[Any]) -> Vector:
        """Of graphs in the system's symbols, which must be defined on these sets."""

    def point(self, x: Any) -> Any:
        """Any one member, or a value near the set."""

    def ball(self, *sizes: Any) -> Any:
        """A set about zero that holds these and their negatives, and is independent of all others."""

    def require_inside(self, x: Any, ball: Any) -> None:
        """In its interior."""

    def require_nonzero(self, x: Any) -> None: ...


class Proof:
    def __init__(self, system: Residuals, balls: Balls):
        self._system, self._balls = system, balls

    def _matrix(self, rows: Sequence[Sequence[Node]], unknowns: Vector) -> list[Vector]:
        entries = iter(self._balls.values([x for row in rows for x in row], unknowns))
        return [[next(entries) for _ in row] for row in rows]

    def _inverse(self, centre: Vector) -> list[Vector]:
        return [[*map(self._balls.point, row)] for row in self._matrix(self._system.inverse, centre)]

    def _step(self, centre: Vector, inverse: list[Vector], level: Sequence[Any]) -> Vector:
        misses = [x - y for x, y in zip(level, self._balls.values(self._system.equations, centre), strict=True)]
        return [_dot(row, misses) for row in inverse]

    def _improved(self, centre: Vector, level: Sequence[Any], steps: int) -> Vector:
        for _ in range(steps):
            step = self._step(centre, self._inverse(centre), level)
            centre = [self._balls.point(x + change) for x, change in zip(centre, step, strict=True)]
        return centre

    def _spill(self, centre: Vector, inverse: list[Vector], radii: Vector) -> Vector:
        """(I - C g'(Y)) (Y - centre), for the box Y of these radii."""
        balls = self._balls
        slopes = self._matrix(self._system.slopes, [x + radius for x, radius in zip(centre, radii, strict=True)])
        offsets, columns = [balls.ball(radius) for radius in radii], list(zip(*slopes, strict=True))
        return [
            _dot([float(i == j) - _dot(row, column) for j, column in enumerate(columns)], offsets)
            for i, row in enumerate(inverse)
        ]

    def _confirmed(self, centre: Vector, inverse: list[Vector], step: Vector, held: Vector) -> tuple[Vector, Vector]:
        """The radii of a box that Krawczyk's map takes into itself and that holds the `held` offsets; and its spill."""
        balls, image, radii = self._balls, step, held
        least = [_LEAST_RADIUS * x for x in centre], [_LEAST_WIDTH * x for x in self._system.widths]
        for factor in _INFLATIONS:
            radii = [balls.ball(factor * x, *others) for x, *others in zip(image, radii, *least, strict=True)]
            spill = self._spill(centre, inverse, radii)
            image = [x + y for x, y in zip(step, spill, strict=True)]
        for x, radius in zip(image, radii, strict=True):
            balls.require_inside(x, radius)
        return radii, spill

    def root_near(self, guess: Vector) -> Vector:
        """An enclosure of a regular root, for a guess from which Newton's method converges quickly."""
        zeros = [0.0] * len(guess)
        centre = self._improved(guess, zeros, _NEWTON_STEPS)
        step = self._step(centre, inverse := self._inverse(centre), zeros)
        return [
            sum(parts) for parts in zip(centre, step, self._confirmed(centre, inverse, step, zeros)[1], strict=True)
        ]

    def require_monotone(self, start: Any, end: Any) -> None:
        """With one unknown, a root is the end of the path if the slope never vanishes between the two."""
        for stage in range(_STAGES):
            share = (stage + 0.5) / _STAGES
            piece = (1 - share) * start + share * end + self._balls.ball((end - start) * (0.5 / _STAGES))
            self._balls.require_nonzero(self._balls.values(self._system.slopes[0], [piece])[0])

    def followed(self, start: Vector) -> tuple[Vector, Vector, Vector]:
        """An enclosure of the end of the path; and the centre and the radii of a box with no other root.

        Each stage has a box that holds the end of the stage before, and one point of the path for each of its levels.
        """
        balls, half = self._balls, 0.5 / _STAGES
        first, reached, end = balls.values(self._system.equations, start), start, [*map(balls.point, start)]
        for stage in reversed(range(_STAGES)):
            last = [stage / _STAGES * x for x in first]
            levels = [(stage + 0.5) / _STAGES * x + balls.ball(half * x) for x in first]
            begin, end = end, self._improved(end, last, 2)
            centre = [balls.point(0.5 * (a + b)) for a, b in zip(begin, end, strict=True)]
            inverse, held = self._inverse(centre), [x - y for x, y in zip(reached, centre, strict=True)]
            radii, spill = self._confirmed(centre, inverse, self._step(centre, inverse, levels), held)
            reached = [sum(parts) for parts in zip(centre, self._step(centre, inverse, last), spill, strict=True)]
        return reached, centre, radii


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))
