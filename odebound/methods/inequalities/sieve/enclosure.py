"""States as linear functions of the box, with an error that lies in a box and in an ellipsoid.

The box is covered by z in [-1, 1] for each variable. A step solves the linear inclusion that holds the rates, which is
conservative linearisation (Althoff, Stursberg and Buss, 2008).
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from odebound.graph.scalar import Scalar, both, less, select, times
from odebound.methods.inequalities.fences.spans import UNDERFLOW, Span, larger, smaller
from odebound.methods.inequalities.sieve.forms import ROUNDING, Form, centred, padded, total

Vector: TypeAlias = Sequence[Scalar]
Matrix: TypeAlias = Sequence[Vector]


def dot(a: Vector, b: Vector) -> Scalar:
    return total(times(x, y) for x, y in zip(a, b, strict=True))


def _applied(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def _product(a: Matrix, b: Matrix) -> Matrix:
    return [[dot(row, column) for column in zip(*b, strict=True)] for row in a]


def _sizes(matrix: Matrix) -> Matrix:
    return [[abs(x) for x in row] for row in matrix]


def _plus_identity(matrix: Matrix, factor: float = 1.0) -> Matrix:
    return [[total([times(factor, x), float(i == j)]) for j, x in enumerate(row)] for i, row in enumerate(matrix)]


class Line(NamedTuple):
    """A value within `error` of centre + slopes @ z."""

    centre: Scalar
    slopes: Vector
    error: Scalar

    @property
    def spread(self) -> Scalar:
        return total(map(abs, self.slopes))

    def within(self, x: Span) -> Span:
        """The part of an interval that the value can reach. A NaN leaves it as it is."""
        radius = self.spread + self.error
        radius = padded(radius, abs(self.centre) + radius)
        return Span.of(larger(self.centre - radius, x.lower), smaller(self.centre + radius, x.upper))


def line_of(form: Form, states: Sequence[Line], centres: Vector) -> Line:
    """From a form whose symbols are the states, about these centres, and then the variables."""
    count = len(states)
    weights = [form.slopes.get(k, 0.0) for k in range(count)]
    offsets, sizes = [x.centre - centre for x, centre in zip(states, centres, strict=True)], [*map(abs, weights)]
    slopes = [
        total([times(form.slopes.get(count + k, 0.0), radius), dot(weights, [x.slopes[k] for x in states])])
        for k, radius in enumerate(form.radii[count:])
    ]
    size = form.size + dot(sizes, [abs(offset) + x.spread + x.error for offset, x in zip(offsets, states, strict=True)])
    error = form.error + dot(sizes, [x.error for x in states])
    return Line(form.centre + dot(weights, offsets), slopes, padded(error, size))


class Enclosure(NamedTuple):
    """The errors e of the lines obey (v @ e)^2 <= v @ ellipsoid @ v for every v."""

    lines: Sequence[Line]
    ellipsoid: Matrix

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "Enclosure":
        count = len(lines)
        squares = [(count + count * ROUNDING) * x.error * x.error for x in lines]
        return cls(lines, [[squares[i] if i == j else 0.0 for j in range(count)] for i in range(count)])

    def flat(self) -> list[Scalar]:
        numbers = [x for line in self.lines for x in (line.centre, *line.slopes, line.error)]
        return numbers + [x for k, row in enumerate(self.ellipsoid) for x in row[: k + 1]]

    @classmethod
    def from_flat(cls, numbers: Vector, states: int, variables: int) -> "Enclosure":
        rest = iter(numbers)
        lines = [Line(next(rest), [next(rest) for _ in range(variables)], next(rest)) for _ in range(states)]
        half = [[next(rest) for _ in range(k + 1)] for k in range(states)]
        return cls(lines, [[half[max(i, j)][min(i, j)] for j in range(states)] for i in range(states)])

    def advanced(self, rates: Sequence[Form], centres: Vector, step: Scalar, ends: Sequence[Span]) -> "Moved":
        """After a step on which the forms hold. `ends` hold the states then."""
        return self._moved(*self._flowed(rates, centres, step), ends)

    def mapped(self, values: Sequence[Form], centres: Vector, ends: Sequence[Span]) -> "Moved":
        """After a jump to new values."""
        exact = [x._replace(error=0.0) for x in self.lines]
        transition = [[value.slopes.get(k, 0.0) for k in range(len(exact))] for value in values]
        return self._moved([line_of(value, exact, centres) for value in values], transition, ends)

    def _moved(self, lines: Sequence[Line], transition: Matrix, ends: Sequence[Span]) -> "Moved":
        """A state whose error outgrows its interval restarts from that."""
        carried = _applied(_sizes(transition), [x.error for x in self.lines])
        axes = _applied(_sizes(transition), [np.sqrt(row[k]) for k, row in enumerate(self.ellipsoid)])
        half, count = _product(transition, self.ellipsoid), len(lines)
        image = [[dot(half[max(i, j)], transition[min(i, j)]) for j in range(count)] for i in range(count)]
        new, added, kept = [], [], []
        for k, (line, end) in enumerate(zip(lines, ends, strict=True)):
            image[k][k] = image[k][k] + (count * ROUNDING * axes[k] * axes[k] + UNDERFLOW**2)
            error = (smaller(np.sqrt(image[k][k]), carried[k]) + line.error) * (1 + ROUNDING)
            centre, radius = centred(end)
            kept.append(keep := less(error, radius))
            slopes = [select(keep, x, 0.0) for x in line.slopes]
            new.append(Line(select(keep, line.centre, centre), slopes, select(keep, error, radius)))
            added.append(select(keep, line.error, radius))
        image = [[select(both(kept[i], kept[j]), x, 0.0) for j, x in enumerate(row)] for i, row in enumerate(image)]
        dropped = [[select(keep, 0.0, x) for x in line.slopes] for keep, line in zip(kept, lines, strict=True)]
        return Moved(Enclosure(new, _sum(image, added, new)), dropped)

    def _flowed(self, rates: Sequence[Form], centres: Vector, step: Scalar) -> tuple[list[Line], Matrix]:
        """Lines with the step's own error, and the matrix that carries the earlier one.

        With x' = g + A (x - x(0)) + d, four rounds of Picard's iteration leave A^4 times four integrals of x - x(0).
        """
        count = len(self.lines)
        matrix = [[times(step, rate.slopes.get(k, 0.0)) for k in range(count)] for rate in rates]
        series = _plus_identity(matrix, 1 / 4)
        for order in (3, 2):
            series = _plus_identity(_product(matrix, series), 1 / order)
        first = [line_of(rate, self.lines, centres) for rate in rates]
        moves = _product(series, [[times(step, x) for x in (line.centre, *line.slopes)] for line in first])
        sizes, defects = _sizes(matrix), [step * rate.error for rate in rates]
        extents = [abs(x.centre) + x.spread + x.error for x in self.lines]
        reaches = _applied(sizes, [x + abs(centre) for x, centre in zip(extents, centres, strict=True)])
        rounding = [padded(0.0, x + y + step * rate.size) for x, y, rate in zip(extents, reaches, rates, strict=True)]
        errors: Vector = [step * rate.size / 120 for rate in rates]
        for factor in (1 / 24, 1 / 6, 0.0):
            errors = [
                total([x, times(factor, d), r])
                for x, d, r in zip(_applied(sizes, errors), defects, rounding, strict=True)
            ]
        # The size of I + s A is convex in s, so the trapezoid bounds its integral.
        early = _applied(_sizes(_plus_identity(matrix)), defects)
        errors = [
            x + 0.5 * (y + d) + r for x, y, d, r in zip(_applied(sizes, errors), early, defects, rounding, strict=True)
        ]
        lines = [
            Line(x.centre + move[0], [total(pair) for pair in zip(x.slopes, move[1:], strict=True)], error)
            for x, move, error in zip(self.lines, moves, errors, strict=True)
        ]
        return lines, _plus_identity(_product(series, matrix))


class Moved(NamedTuple):
    enclosure: Enclosure
    dropped: Matrix  # the slopes that a restart has given up, [state, variable]


def _sum(ellipsoid: Matrix, box: Vector, lines: Sequence[Line]) -> Matrix:
    """An ellipsoid around the sum of one and a box. Any positive shares that add up to one will do."""
    count, scales = len(box), [1 / x.error for x in lines]
    own = np.sqrt(total(ellipsoid[k][k] * scales[k] * scales[k] for k in range(count)))
    shares = [x + 1e-9 for x in (own, *(x * scale for x, scale in zip(box, scales, strict=True)))]
    whole = total(shares) * (1 + ROUNDING)
    factor, diagonal = whole / shares[0], [x * x * (whole / share) for x, share in zip(box, shares[1:], strict=True)]
    found = [
        [factor * x + diagonal[i] if i == j else factor * x for j, x in enumerate(row)]
        for i, row in enumerate(ellipsoid)
    ]
    useful, around_box = less(own, 2.0 * count), Enclosure.of(lines).ellipsoid
    return [[select(useful, *pair) for pair in zip(*rows, strict=True)] for rows in zip(found, around_box, strict=True)]
