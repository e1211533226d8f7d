"""Whether the ranges of a DAE's unknowns hold exactly one root at the start, for all values of the variables.

If no root is singular or lies on an edge of the ranges, roots can neither appear nor vanish as the variables move.
Then it is enough to count them at the centre. Both are shown on pieces, in interval arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.extended import Extended
from odebound.engines.interface import Array
from odebound.errors import InputError, place
from odebound.graph.derivatives import jacobian
from odebound.graph.evaluate import evaluate, evaluate_all, ordered
from odebound.graph.node import Node
from odebound.models.quantities import Variable, ends_of
from odebound.solvers.bisection import halves
from odebound.solvers.ends import spread_points
from odebound.solvers.linear_systems import solved
from odebound.solvers.newton import Newton

_SINGULAR = 1e-14  # a least singular value of an equilibrated Jacobian that is no more than rounding
_ROOM = 1e-4  # of a range's width, or of its end if that is less and not zero: a root may lie on an edge
_STARTS, _POINTS = 12, 8  # of Newton's method at one point, and points at which a failed proof is looked into
_APART = 1e-6  # of a range's width, for two roots to count as different
_WORK, _WORK_OF_ROUND = 3e6, 500  # operations on pieces, and the pieces that a round costs at least: under a second
_MOST_ROUNDS = 200
_MARGIN = 0.01  # of a piece's width; the equations must be regular a little beyond it


class Start(NamedTuple):
    root: Array  # at the centre of the box
    slopes: Array  # in the unknowns, there
    limits: tuple[tuple[float, float], ...]  # the ranges with a little room, well inside those of the proof
    unique: bool  # whether that is proved for the whole box


def _least_singular_value(matrices: Array, scales: Array) -> Array:
    """Of Jacobians [..., row, unknown], with columns in units of the scales and then equilibrated."""
    scaled = np.nan_to_num(matrices * scales, posinf=0.0, neginf=0.0)
    for axis in (-1, -2):
        scaled = scaled / np.maximum(abs(scaled).max(axis=axis, keepdims=True), 1e-300)
    return np.asarray(np.linalg.svd(scaled, compute_uv=False)[..., -1])


class Consistency:
    """The equations read only the unknowns and the variables."""

    def __init__(self, equations: Sequence[Node], unknowns: Sequence[Variable], variables: Sequence[Variable]):
        used = set(ordered(equations))
        self._equations, self._unknowns, self._size = equations, unknowns, len(unknowns)
        self._variables = [entry for entry in variables if entry.node in used]
        self._inputs = [entry.node for entry in (*unknowns, *self._variables)]
        self._table = [[x, *row] for x, row in zip(equations, jacobian(equations, self._inputs), strict=True)]
        self._slopes = [x for row in self._table for x in row[1 : 1 + self._size]]
        self._restrictions, self._operations = restrictions(equations), len(ordered(self._slopes)) + len(used)
        low, high = ends_of(unknowns)
        self._widths, self._box = high - low, ends_of(self._variables)
        self._ranges = ends = np.array([low, high])
        self._room = np.array([-_ROOM, _ROOM])[:, None, None] * np.minimum(
            self._widths, np.where(ends, abs(ends), np.inf)
        )
        self._limits = ends + self._room

    @np.errstate(all="ignore")
    def start(self) -> Start:
        centre = 0.5 * self._box[0] + 0.5 * self._box[1]
        (root,) = self._only_roots(centre, self._limits.mean(axis=0)).T
        if np.isnan(root).any():
            raise self._rootless(centre, self._is_rootless(centre))
        (slopes,) = self._slopes_at(np.vstack([root[:, None], centre]))
        unique = self._covered(*self._box, self._is_harmless) and self._covered(centre, centre, self._joins(root))
        if not unique and self._variables:
            points = spread_points(*self._box, _POINTS)
            for index in np.flatnonzero(np.isnan(self._only_roots(points, root[:, None])[0]))[:2]:
                if self._is_rootless(points[:, [index]]):
                    raise self._rootless(points[:, [index]], True)
        low, high = (self._ranges + 0.5 * self._room)[..., 0].tolist()
        return Start(root, slopes, tuple(zip(low, high, strict=True)), unique)

    def _where(self, point: Array) -> str:
        return f" for {place((x.name for x in self._variables), point.ravel())}" if 0 < point.size <= 8 else ""

    def _root(self, values: Array) -> str:
        return place((x.name for x in self._unknowns), values[:8]) + ", ..." * (len(values) > 8)

    def _rootless(self, point: Array, proved: bool) -> InputError:
        what = "the equations have no root" if proved else "no regular root of the equations was found"
        return InputError(
            f"there is no consistent start: {what} in the ranges of the unknowns{self._where(point)}; "
            "widen or move those, or narrow the other ranges."
        )

    def _linearised(self, inputs: Array) -> Array:
        nodes = [x for row in self._table for x in row]
        values = evaluate(nodes, dict(zip(self._inputs, inputs, strict=True)))
        table = np.empty((len(nodes), inputs.shape[1]))
        for row, value in zip(table, values, strict=True):
            row[:] = value
        return table.reshape(self._size, -1, inputs.shape[1])

    def _slopes_at(self, inputs: Array) -> Array:
        """[point, row, unknown]"""
        return np.moveaxis(self._linearised(inputs)[:, 1 : 1 + self._size], 2, 0)

    def _only_roots(self, points: Array, first: Array) -> Array:
        """[unknown, point], or NaN, by Newton's method from several starts. Two roots or a singular one are refused."""
        size, count = self._size, points.shape[1]
        levels = np.tile(np.linspace(0.03, 0.98, _STARTS - 1), (size, 1))
        starts = np.hstack([first, self._ranges[0] + self._widths * np.random.default_rng(0).permuted(levels, axis=1)])
        newton, given = Newton(self._linearised, 1e-11, 200, 6, damped=True), np.repeat(points, _STARTS, axis=1)
        roots, found = newton(np.tile(starts, count), given, self._limits, 1e-9 * np.minimum(self._widths, 1.0))
        regular = self._is_regular_at(roots, given)
        inside = ((self._ranges[0] <= roots) & (roots <= self._ranges[1])).all(axis=0)
        only = np.full((size, count), np.nan)
        for index in range(count):
            columns = index * _STARTS + np.flatnonzero(found[index * _STARTS : (index + 1) * _STARTS])
            columns = columns[inside[columns]] if inside[columns].any() else columns
            for column in columns[~regular[columns]][:1]:
                raise InputError(
                    f"the equations are singular in the unknowns at the start, at {self._root(roots[:, column])}"
                    f"{self._where(points[:, index])}, so the index is higher than one there; "
                    "differentiate the constraints until they determine the unknowns, or narrow the ranges."
                )
            distances = (abs(roots[:, columns] - roots[:, columns[:1]]) / self._widths).max(axis=0)
            for column in columns[distances > _APART][:1]:
                raise InputError(
                    f"there are several consistent starts{self._where(points[:, index])}, such as "
                    f"({self._root(roots[:, columns[0]])}) and ({self._root(roots[:, column])}); "
                    "narrow the ranges of the unknowns to pick one."
                )
            only[:, index] = roots[:, columns[0]] if len(columns) else np.nan
        return only

    def _is_regular_at(self, roots: Array, points: Array) -> Array:
        """Whether the Jacobian is regular, and stays much the same within the doubt about the root."""
        inputs, size = np.vstack([roots, points]), self._size
        here, misses = self._slopes_at(inputs), self._enclosed(self._equations, inputs, inputs)[0]
        inverse = solved(here, np.broadcast_to(np.eye(size), here.shape))
        doubt = np.einsum("pij,jp->ip", abs(inverse), np.maximum(-misses.lower, misses.upper))
        near = self._slopes_at(np.vstack([roots + 4 * doubt, points]))
        change = abs(np.linalg.eigvals(solved(here, near - here))).max(axis=1)
        kinked = any(node.operation == "sign" for node in ordered(self._slopes))
        return np.asarray((_least_singular_value(here, self._widths[:, 0]) > _SINGULAR) & (kinked | (change < 0.5)))

    def _enclosed(self, nodes: Sequence[Node], lower: Array, upper: Array) -> tuple[Extended, Array]:
        """Intervals [node, piece], and for each piece whether the equations may be undefined on it."""
        given = {node: Extended.of(*ends) for node, *ends in zip(self._inputs, lower, upper, strict=True)}
        values = evaluate_all([*nodes, *(x for entry in self._restrictions for x in entry.needs)], given, Extended.lift)
        ends, undefined = np.empty((2, len(nodes), lower.shape[1])), np.zeros(lower.shape[1], bool)
        for index, node in enumerate(nodes):
            ends[0, index], ends[1, index] = values[node].lower, values[node].upper
        for entry in self._restrictions:
            undefined |= entry.may_fail(values)
        return Extended.of(*ends), undefined

    def _spill(self, lower: Array, upper: Array) -> tuple[Array, Extended, Array]:
        """C and I - C g' as [row, column, piece], and whether the equations may be undefined."""
        size, (slopes, undefined) = self._size, self._enclosed(self._slopes, lower, upper)
        low, high = (end.reshape(size, size, -1) for end in (slopes.lower, slopes.upper))
        middles = np.moveaxis(0.5 * low + 0.5 * high, 2, 0)
        inverse = np.moveaxis(solved(middles, np.broadcast_to(np.eye(size), middles.shape)), 0, 2)
        spill = Extended.lift(np.eye(size)[..., None])
        for k in range(size):
            spill = spill - Extended.lift(inverse[:, k, None]) * Extended.of(low[k], high[k])
        return inverse, spill, undefined

    def _is_regular(self, lower: Array, upper: Array) -> Array:
        """On a little more than each piece: |I - C g'| shrinks some positive vector."""
        size, room = self._size, np.zeros_like(lower)
        room[:size] = (_MARGIN * (upper - lower) + 1e-14 * (abs(lower) + abs(upper)) + 1e-300)[:size]
        _, spill, undefined = self._spill(lower - room, upper + room)
        sizes = np.moveaxis(np.maximum(-spill.lower, spill.upper), 2, 0)
        vector = solved(np.eye(size) - sizes, np.broadcast_to(self._widths, (len(sizes), size, 1)))
        return np.asarray(((vector > 0) & (sizes @ vector < (1 - 1e-12) * vector)).all(axis=(1, 2)) & ~undefined)

    def _is_harmless(self, lower: Array, upper: Array) -> Array:
        inside = ((self._limits[0] < lower[: self._size]) & (upper[: self._size] < self._limits[1])).all(axis=0)
        return np.asarray(inside & self._is_regular(lower, upper)) if inside.any() else inside

    def _joins(self, root: Array) -> Callable[[Array, Array], Array]:
        """A test that pieces lie in one box about the root, on which the equations are one to one."""

        def test(lower: Array, upper: Array) -> Array:
            low, high = lower.min(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
            low[: self._size, 0], high[: self._size, 0] = (
                extreme(end[: self._size, 0], root) for extreme, end in ((np.minimum, low), (np.maximum, high))
            )
            return np.repeat(self._is_regular(low, high), lower.shape[1])

        return test

    def _is_rootless(self, point: Array) -> bool:
        return self._covered(point, point, lambda lower, _: np.zeros(lower.shape[1], bool))

    def _contracted(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """By Krawczyk's map, and without the pieces that hold no root."""
        size, (values, _) = self._size, self._enclosed(self._equations, lower, upper)
        kept = ~((values.lower > 0) | (values.upper < 0)).any(axis=0)
        lower, upper = lower[:, kept], upper[:, kept]
        if not kept.any():
            return lower, upper
        inverse, spill, undefined = self._spill(lower, upper)
        centre = np.clip(0.5 * lower + 0.5 * upper, lower, upper)[:size]
        misses = self._enclosed(self._equations, *(np.vstack([centre, end[size:]]) for end in (lower, upper)))[0]
        image = Extended.lift(centre)
        for k in range(size):
            image = image - Extended.lift(inverse[:, k]) * Extended.of(misses.lower[k], misses.upper[k])
            offset = Extended.of(lower[k], upper[k]) - centre[k]
            image = image + Extended.of(spill.lower[:, k], spill.upper[:, k]) * offset
        lower[:size] = np.where(undefined, lower[:size], np.fmax(lower[:size], image.lower))
        upper[:size] = np.where(undefined, upper[:size], np.fmin(upper[:size], image.upper))
        kept = (lower <= upper).all(axis=0)
        return lower[:, kept], upper[:, kept]

    def _covered(self, low: Array, high: Array, test: Callable[[Array, Array], Array]) -> bool:
        """Whether all roots, for a box of the variables, lie in pieces that pass a test."""
        lower, upper, work = np.vstack([self._limits[0], low]), np.vstack([self._limits[1], high]), 0.0
        scale, is_unknown = np.where(upper > lower, upper - lower, np.inf), np.arange(len(lower))[:, None] < self._size
        for _ in range(_MOST_ROUNDS):
            lower, upper = self._contracted(lower, upper)
            if lower.size:
                left = ~test(lower, upper)
                lower, upper = lower[:, left], upper[:, left]
            work += (2 * lower.shape[1] + _WORK_OF_ROUND) * (self._operations + self._size**3)
            if not lower.size or work > _WORK:
                break
            # An unknown of one sign may span decades, so its own size counts too.
            sizes = np.where((lower * upper > 0) & is_unknown, np.minimum(abs(lower + upper), scale), scale)
            lower, upper = halves(lower, upper, ((upper - lower) / sizes).argmax(axis=0))
        return not lower.size
