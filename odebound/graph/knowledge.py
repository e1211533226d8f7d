"""What the time span and the answers given so far say about traced values. It rules out branches that cannot occur.

Ranges are exact. An end is a number and a side: (1, 1) is just above one, so that tuples compare as ends do.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from odebound.graph.node import Node, is_whole
from odebound.graph.reach import LOGIC
from odebound.graph.steps import COMPARISONS, Staircase, span_of

End = tuple[Any, int]
Range = tuple[End, End]
_LOWEST: End = (-math.inf, 0)
_HIGHEST: End = (math.inf, 0)
_ALL: Range = (_LOWEST, _HIGHEST)
_DEPTH = 12  # of operands that are looked into
_ROUNDING = 8  # ulps by which the end of a table, computed as n * dt, may miss the end of the span


def _end(value: Any, side: int) -> End:
    """Doubles compare faster than fractions."""
    exact = abs(value) < 1e300 and float(value) == value
    return float(value) if exact else value, (side > 0) - (side < 0)


def _is_infinite(end: End) -> bool:
    return bool(abs(end[0]) == math.inf)


def _mapped(ends: Range, scale: Any, offset: Any = 0) -> Range:
    if scale == 1 and not offset:
        return ends
    sign = 1 if scale > 0 else -1
    a, b = ((sign * x[0], 0) if _is_infinite(x) else _end(Fraction(x[0]) * scale + offset, sign * x[1]) for x in ends)
    return (a, b) if sign > 0 else (b, a)


def _sum(a: Range, b: Range) -> Range:
    low, high = (
        far if _is_infinite(x) or _is_infinite(y) else _end(Fraction(x[0]) + Fraction(y[0]), x[1] + y[1])
        for x, y, far in zip(a, b, _ALL, strict=True)
    )
    return low, high


def _meet(a: Range, b: Range) -> Range:
    return max(a[0], b[0]), min(a[1], b[1])


def _floor(end: End) -> End:
    return end if _is_infinite(end) else _end(math.floor(end[0]) - (end[1] < 0 and end[0] % 1 == 0), 0)


def _whole(ends: Range) -> Range:
    return (-_floor((-ends[0][0], -ends[0][1]))[0], 0), _floor(ends[1])


def _affine(whole: Node, known: dict[Node, tuple[Node, Any, Any]]) -> tuple[Node, Any, Any]:
    """A core, a scale and an offset, of which an expression is scale * core + offset."""
    scale: Any = 1
    offset: Any = 0
    node = whole
    while node not in known and node.operation in ("add", "subtract", "multiply", "divide", "negative"):
        a, b = node.operands[0], node.operands[-1]
        if node.operation == "negative":
            node, scale = a, -scale
            continue
        fixed, rest = (b.value, a) if a.value is None else (a.value, b)
        if not fixed or not math.isfinite(fixed) or (node.operation == "divide" and b.value is None):
            break
        if node.operation == "divide":
            scale, rest = scale / Fraction(b.value or 1), a
        elif node.operation == "multiply":
            scale *= Fraction(fixed)
        elif node.operation == "add" or rest is b:
            offset, scale = offset + scale * Fraction(fixed), scale if node.operation == "add" else -scale
        else:
            offset -= scale * Fraction(fixed)
        node = rest
    core, inner_scale, inner_offset = known.get(node, (node, 1, 0))
    known[whole] = core, scale * inner_scale, scale * inner_offset + offset
    return known[whole]


def _modulus(node: Node) -> float | None:
    """The m of a difference that is x - m * floor(x / m)."""
    x, multiple = node.operands
    m = multiple.operands[0].value if multiple.operation == "multiply" else 1.0
    whole = multiple.operands[1] if multiple.operation == "multiply" else multiple
    return m if m and m > 0 and whole.operation == "floor" and whole.operands[0] is x / m else None


def short_circuit(condition: Node, comparison: Callable[[Node], bool | None]) -> bool | None:
    """The truth of a condition from that of as few of its comparisons as it needs. None is undecided."""
    if condition.operation not in LOGIC:
        return comparison(condition)
    found: dict[Node, bool | None] = {}
    stack = [condition]
    while stack:
        node = stack[-1]
        known, decisive = [found[x] for x in node.operands if x in found], node.operation == "or"
        if node.operation not in LOGIC:
            found[stack.pop()] = comparison(node)
        elif node.operation != "not" and decisive in known:
            found[stack.pop()] = decisive
        elif len(known) < len(node.operands):
            stack.append(next(x for x in node.operands if x not in found))
        else:
            found[stack.pop()] = None if None in known else not known[0] if node.operation == "not" else not decisive
    return found[condition]


class Knowledge:
    """It never changes: an assumption gives new knowledge, or None if it cannot hold."""

    def __init__(self, earlier: "Knowledge | None" = None):
        self._known: dict[Node, Range] = {} if earlier is None else dict(earlier._known)
        self._sides: dict[Node, tuple[Node, Range, Range]] = {} if earlier is None else earlier._sides
        self._forms: dict[Node, tuple[Node, Any, Any]] = {} if earlier is None else earlier._forms
        self._ranges: dict[Node, Range] = {}

    def _sides_of(self, comparison: Node) -> tuple[Node, Range, Range]:
        """A node, with its ranges where the comparison is false and where it is true."""
        if comparison not in self._sides:
            a, b = comparison.operands
            if b.value is not None:
                node, sign, edge = a, 1, b.value
            elif a.value is not None:
                node, sign, edge = b, -1, -a.value
            else:
                node, sign, edge = (a - b, 1, 0.0) if a.serial < b.serial else (b - a, -1, 0.0)
            (core, scale, offset), strict = _affine(node, self._forms), int(comparison.operation == "less")
            inverse = Fraction(1) / scale
            sides = ((edge, 1 - strict), _HIGHEST), (_LOWEST, (edge, -strict))
            false, true = (_mapped(side, sign * inverse, -offset * inverse) for side in sides)
            self._sides[comparison] = core, false, true
        return self._sides[comparison]

    def compares(self, comparison: Node, depth: int = _DEPTH) -> bool | None:
        if comparison.operation not in COMPARISONS:
            return None if comparison.value is None else bool(comparison.value)
        core, false, true = self._sides.get(comparison) or self._sides_of(comparison)
        low, high = self._ranges.get(core) or self.range_of(core, depth)
        return False if high < true[0] or true[1] < low else True if high < false[0] or false[1] < low else None

    def decides(self, condition: Node, depth: int = _DEPTH) -> bool | None:
        return short_circuit(condition, lambda comparison: self.compares(comparison, depth))

    def range_of(self, node: Node, depth: int = _DEPTH) -> Range:
        if node not in self._ranges:
            core, scale, offset = _affine(node, self._forms)
            found = _meet(self._computed(core, depth - 1), self._known.get(core, _ALL))
            self._ranges[node] = _mapped(found, scale, offset)
        return self._ranges[node]

    def whole_range(self, node: Node) -> tuple[float, float]:
        low, high = _whole(self.range_of(node))
        return low[0], high[0]

    def _computed(self, node: Node, depth: int) -> Range:
        if node.value is not None:
            return ((node.value, 0), (node.value, 0)) if math.isfinite(node.value) else _ALL
        if span := span_of(node):
            return (span[0], 0), (span[1], 0)
        if node.operation in ("sin", "cos", "tanh", "sign"):
            return (-1.0, 0), (1.0, 0)
        if depth < 0:
            return _ALL
        table = node.operation if isinstance(node.operation, Staircase) else None
        if node.operation == "select":
            lows, highs = zip(*(self.range_of(x, depth) for x in self._branches(node, depth)), strict=True)
            return min(lows), max(highs)
        if not table and node.operation not in ("add", "subtract", "floor", "abs", "min", "max"):
            return _ALL
        a, b = (self.range_of(x, depth) for x in (node.operands[0], node.operands[-1]))
        if table:
            first, last = (_cell(table.edges, end) for end in a)
            levels = table.levels[first : max(first, last) + 1]
            return (float(levels.min()), 0), (float(levels.max()), 0)
        match node.operation:
            case "add":
                return _sum(a, b)
            case "subtract":
                m = _modulus(node)
                return _meet(_sum(a, _mapped(b, -1)), _ALL if m is None else ((0.0, 0), (m, -1)))
            case "floor":
                return _floor(a[0]), _floor(a[1])
            case "abs":
                mirrored = _mapped(a, -1)
                return max(a[0], mirrored[0], (0.0, 0)), max(a[1], mirrored[1])
        pick = min if node.operation == "min" else max
        return pick(a[0], b[0]), pick(a[1], b[1])

    def _branches(self, choice: Node, depth: int) -> list[Node]:
        """What a nest of choices may come to. Only the outer conditions are looked into."""
        stack, found = [choice], {}
        while stack:
            if (node := stack.pop()) not in found:
                found[node] = node.operation != "select"
                if node.operation == "select":
                    holds = self.decides(node.operands[0], depth) if len(found) <= depth else None
                    stack += node.operands[1:] if holds is None else [node.operands[1 if holds else 2]]
        return [node for node, is_leaf in found.items() if is_leaf]

    def assuming(self, comparison: Node, answer: bool) -> "Knowledge | None":
        core, *sides = self._sides_of(comparison)
        return self._with(core, sides[answer])

    def assuming_value(self, node: Node, value: int) -> "Knowledge | None":
        return self._with(node, ((value, 0), (value, 0)))

    def _with(self, node: Node, ends: Range) -> "Knowledge | None":
        result, stack = Knowledge(self), [(node, ends, _DEPTH)]
        while stack:
            node, ends, depth = stack.pop()
            core, scale, offset = _affine(node, self._forms)
            before = _meet(self.range_of(core), result._known.get(core, _ALL))
            ends = _meet(
                before, ends if core is node else _mapped(ends, 1 / Fraction(scale), -offset / Fraction(scale))
            )
            ends = _whole(ends) if is_whole(core) else ends
            if ends[0] > ends[1]:
                return None
            if ends != before:
                result._known[core] = ends
                stack += [(*entry, depth - 1) for entry in self._of_operands(core, ends)] if depth else []
        return result

    def _of_operands(self, node: Node, ends: Range) -> list[tuple[Node, Range]]:
        """Ranges of the operands that follow from one of the node."""
        if not node.operands:
            return []
        (low, high), a, b = ends, node.operands[0], node.operands[-1]
        match node.operation:
            case Staircase() as table:
                (cells,) = np.nonzero((float(low[0]) <= table.levels) & (table.levels <= float(high[0])))
                if not len(cells):
                    return [(a, (_HIGHEST, _LOWEST))]
                start = (float(table.edges[cells[0] - 1]), 0) if cells[0] else _LOWEST
                return [(a, (start, (float(table.edges[cells[-1]]), -1) if cells[-1] < len(table.edges) else _HIGHEST))]
            case "floor":
                return [(a, _sum(ends, ((0.0, 0), (1.0, -1))))]
            case "abs":
                return [(a, (_mapped(ends, -1)[0], high))]
            case "subtract":
                return [(a, _sum(ends, self.range_of(b)))]
            case "min":
                return [(x, (low, high if high < self.range_of(y)[0] else _HIGHEST)) for x, y in ((a, b), (b, a))]
            case "max":
                return [(x, (low if self.range_of(y)[1] < low else _LOWEST, high)) for x, y in ((a, b), (b, a))]
        return []

    @property
    def is_final_instant(self) -> bool:
        spans = ((span, ends) for node, ends in self._known.items() if (span := span_of(node)))
        return any(ends[0][0] >= span[1] - _ROUNDING * math.ulp(span[1]) for span, ends in spans)

    @property
    def is_on_edge(self) -> bool:
        """Whether something continuous has exactly one value, as t has where neither t < 1 nor t > 1."""
        return any(low == high and not is_whole(node) for node, (low, high) in self._known.items())

    @property
    def place(self) -> str:
        """For a message: what is known of the time, the states and the ranges."""
        named = [(node.name, float(low[0]), float(high[0])) for node, (low, high) in self._known.items() if node.name]
        return " and ".join(f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in named[:4])


def _cell(edges: Any, end: End) -> int:
    """How many edges are at or under an end."""
    count = int(np.searchsorted(edges, float(end[0]), "right"))
    return count - 1 if count and (float(edges[count - 1]), 0) > end else count
