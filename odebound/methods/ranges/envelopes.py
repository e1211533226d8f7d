"""The full polyhedral envelopes (Mentzer, section 4): one linear program, with a column for each subfunction."""

from typing import Any

import numpy as np

from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.ranges.expansions import Local, local
from odebound.methods.ranges.nesting import Nesting
from odebound.methods.ranges.polyhedra import Planes
from odebound.methods.ranges.structure import rule_of
from odebound.solvers.simplex import solve_simplex

_PIECES = 32  # on which the distance from a line to a function of one variable is enclosed
_TANGENTS = np.array([0, 8, 16, 23, 31])  # the pieces whose slopes give lines; the secant gives one more


class Envelopes:
    """The first columns are the coordinates, from 0 to 1. A column with an unbounded range takes part in no row."""

    def __init__(self, nesting: Nesting):
        self._nesting, structure = nesting, nesting.structure
        _, size, self._boxes = nesting.vertices.shape
        self._ranges = [Extended.of(0.0, 1.0)] * size
        self._rows: list[tuple[dict[int, Any], Any]] = []
        self._columns: dict[Node, int] = {}
        self._logarithms: dict[int, int] = {}
        self._result = self._column(structure.expression)
        for node in structure.order:
            # A sum inside a sum needs no column, and a constant no rows.
            if node not in structure.constants and (structure.kinds.get(node) != "sum" or node in structure.outermost):
                self._describe(node)

    def least(self) -> Array:
        """A rigorous lower bound of the expression."""
        ends = np.array([[np.broadcast_to(end, self._boxes) for end in (x.lower, x.upper)] for x in self._ranges])
        bounded = np.isfinite(ends[:, 1] - ends[:, 0])
        matrix, limits = np.zeros((len(self._rows), *bounded.shape)), np.empty((len(self._rows), self._boxes))
        for row, (entries, limits[row]) in enumerate(self._rows):
            for column, entry in entries.items():
                matrix[row, column] = np.where(bounded[column], entry, np.nan)
        cost = np.zeros(bounded.shape)
        cost[self._result] = 1.0
        bound = solve_simplex(cost, matrix, limits, *np.where(bounded, ends.swapaxes(0, 1), 0.0)).bound
        return np.where(bounded[self._result] & (bound < np.inf), bound, -np.inf)

    def _new(self, extent: Extended) -> int:
        self._ranges.append(extent)
        return len(self._ranges) - 1

    def _column(self, node: Node) -> int:
        if node not in self._columns:
            self._columns[node] = self._new(self._nesting.known[node].range)
        return self._columns[node]

    def _relate(self, terms: list[tuple[int, Any]], rest: Extended) -> None:
        """A sum of columns with interval coefficients lies in `rest`. Rows get the midpoints, and `rest` the doubt."""
        merged: dict[int, Extended] = {}
        for column, coefficient in terms:
            merged[column] = merged[column] + coefficient if column in merged else Extended.lift(coefficient)
        entries = {column: np.clip(x.midpoint, x.lower, x.upper) for column, x in merged.items()}
        for column, entry in entries.items():
            if np.any(merged[column].lower != merged[column].upper):
                rest = rest - (merged[column] - Extended.of(entry, entry)) * self._ranges[column]
        self._between(entries, rest.lower, rest.upper)

    def _between(self, entries: dict[int, Any], low: Any, high: Any) -> None:
        for sign, limit in ((1, high), (-1, -low)):
            if np.isfinite(limit).any():
                self._rows.append(({column: sign * entry for column, entry in entries.items()}, limit))

    def _describe(self, node: Node) -> None:
        nesting, column = self._nesting, self._column(node)
        for sign in (1.0, -1.0):
            planes = Planes.under(nesting.known[node].scaled(Extended.lift(sign)), nesting.vertices)
            for offset, slopes in zip(planes.offsets[:-1], planes.slopes, strict=False):
                self._rows.append((dict(enumerate(slopes)) | {column: -sign}, -offset))
        kind = nesting.structure.kinds.get(node)
        if kind == "sum":
            parts = nesting.structure.parts[node].items()
            self._relate([(column, -1.0), *((self._column(x), weight) for x, weight in parts)], Extended.lift(0.0))
        elif kind is not None:
            rule, operands = rule_of(node)
            columns = [self._column(operand) for operand in operands]
            if kind == "product":
                self._multiply(*([*columns, column] if node.operation == "multiply" else [column, *columns[::-1]]))
            elif kind in ("max", "min"):
                above = Extended.of(0.0, np.inf)
                for other in columns:
                    self._relate([(column, 1.0), (other, -1.0)], above if kind == "max" else -above)
            elif len(columns) == 1:
                self._apply(rule, columns[0], column)

    def _multiply(self, a: int, b: int, product: int) -> None:
        """The logarithms add up where no factor vanishes. McCormick's four planes hold for any signs."""
        self._relate(
            [(self._logarithm(x), sign) for x, sign in ((a, 1.0), (b, 1.0), (product, -1.0))], Extended.lift(0.0)
        )
        first, second = self._ranges[a], self._ranges[b]
        for p in (Extended.of(end, end) for end in (first.lower, first.upper)):
            for q in (Extended.of(end, end) for end in (second.lower, second.upper)):
                self._relate([(product, 1.0), (a, -q), (b, -p)], (first - p) * (second - q) - p * q)

    def _logarithm(self, column: int) -> int:
        if column not in self._logarithms:
            rule = local("log", 1)
            sign = np.where(self._ranges[column].upper < 0, -1.0, 1.0)
            size = Extended.of(sign, sign) * self._ranges[column]
            (logarithm,) = enclosed([rule.value], {rule.operands[0]: size})
            self._logarithms[column] = self._new(logarithm.where(size.lower > 0, EVERYTHING))
            self._apply(rule, column, self._logarithms[column], sign)
        return self._logarithms[column]

    def _apply(self, rule: Local, operand: int, result: int, sign: Any = 1.0) -> None:
        """Lines above and below a function of one column, times a sign."""
        whole = Extended.of(sign, sign) * self._ranges[operand]
        low, high = (np.broadcast_to(end, self._boxes) for end in (whole.lower, whole.upper))
        share = np.linspace(0, 1, _PIECES + 1)[:, None]
        cuts = np.maximum.accumulate(np.clip((1 - share) * low + share * high, low, high), axis=0)
        pieces, points = Extended.of(cuts[:-1], cuts[1:]), Extended.of(cuts, cuts)
        (values,) = enclosed([rule.value], {rule.operands[0]: points})
        natural, slopes = enclosed([rule.value, rule.slopes[0]], {rule.operands[0]: pieces})
        secant = (values.midpoint[-1] - values.midpoint[0]) / (high - low)
        chosen = np.vstack([secant, np.broadcast_to(slopes.midpoint, cuts[1:].shape)[_TANGENTS]])
        chosen = np.where(np.isfinite(chosen), chosen, 0.0)[:, None]
        lines = Extended.of(chosen, chosen)
        gaps, distance = values - lines * points, natural - lines * pieces
        for part in (slice(-1), slice(1, None)):
            start = Extended.of(gaps.lower[:, part], gaps.upper[:, part])
            distance = distance.within(start + (slopes - lines) * (pieces - Extended.of(cuts[part], cuts[part])))
        for slope, least, most in zip(chosen[:, 0] * sign, distance.lower, distance.upper, strict=True):
            self._between({result: 1.0, operand: -slope}, least.min(axis=0), most.max(axis=0))
