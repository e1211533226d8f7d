"""Operations whose value jumps: comparisons, `floor`, and tables that are read by a value."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary, finalize

import numpy as np

from odebound.graph.custom import Custom
from odebound.graph.elementary import Elementary, Shape
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.number import operate
from odebound.graph.scalar import Scalar, either, less, less_equal, maximum, minimum, select

COMPARISONS = ("less", "less_equal")
_spans: dict[int, tuple[float, float]] = {}  # by the serial number of each variable that is a time
_staircases: "WeakValueDictionary[tuple[bytes, bytes], Staircase]" = WeakValueDictionary()


class Staircase(Custom):
    """`levels[k]`, where k of the increasing `edges` are at most the operand. Make one with `Staircase.of`."""

    name, total = "a table", True
    entry = Elementary(name, np.sign, np.zeros_like, Shape.CONVEX)  # only its domain is read

    def __init__(self, edges: Any, levels: Any):
        self.edges, self.levels = edges, levels
        self.whole = bool(np.all(levels == np.floor(levels)))
        self.lines: dict[bytes, tuple[Any, Any]] = {}  # the knots and values of the interpolations that read it

    @classmethod
    def of(cls, edges: Any, levels: Any) -> "Staircase":
        """Edges without a jump are left out, and equal tables are one object."""
        edges, levels = np.asarray(edges, float), np.asarray(levels, float) + 0.0
        last = np.append(edges[1:] != edges[:-1], True)[: len(edges)]  # of equal edges
        edges, levels = edges[last], levels[np.append(True, last)]
        jumps = levels[1:] != levels[:-1]
        edges, levels = edges[jumps], levels[np.append(True, jumps)]
        return _staircases.setdefault((edges.tobytes(), levels.tobytes()), cls(edges, levels))

    def __call__(self, x: Any) -> Any:
        if isinstance(x, Node) and (x.value is not None or not len(self.edges)):
            return as_node(self.value(x.value or 0.0))
        return operate(self, x)

    def value(self, *operands: Any) -> Any:
        (x,) = operands
        if isinstance(x, Node):
            return self._searched(x, 0, len(self.edges))
        return np.where(np.isnan(x), np.nan, self.levels[np.searchsorted(self.edges, x, "right")])[()]

    def _searched(self, x: Node, first: int, last: int) -> Scalar:
        if first == last:
            return float(self.levels[first])
        middle = (first + last) // 2
        below, above = self._searched(x, first, middle), self._searched(x, middle + 1, last)
        return select(less(x, float(self.edges[middle])), below, above)

    def enclosure(self, *operands: Any) -> Any:
        (x,) = operands
        interval = getattr(x, "interval", x)
        if interval.is_point:
            return x.lift(interval.of(level := self(interval.lower), level))
        return x.lift(interval.of(*self.extremes(interval.lower, interval.upper)))

    def extremes(self, lower: Scalar, upper: Scalar) -> tuple[Scalar, Scalar]:
        """The least and the greatest level between two scalars. An end that is NaN is no bound."""
        if isinstance(lower, Node) or isinstance(upper, Node):
            least, greatest = np.inf, -np.inf
            for k, level in enumerate(self.levels.tolist()):
                above = k < len(self.edges) and less_equal(float(self.edges[k]), lower)
                missed = either(above, k > 0 and less(upper, float(self.edges[k - 1])))
                least = minimum(least, select(missed, np.inf, level))
                greatest = maximum(greatest, select(missed, -np.inf, level))
            return least, greatest
        first, last = (np.searchsorted(self.edges, x, "right") for x in (np.fmax(lower, -np.inf), upper))
        cuts, levels = np.stack(np.broadcast_arrays(first, last + 1), -1), np.append(self.levels, 0.0)
        lows, highs = (
            extreme.reduceat(levels, cuts.ravel())[::2].reshape(cuts.shape[:-1])[()]
            for extreme in (np.minimum, np.maximum)
        )
        return lows, highs

    def partial(self, index: int, *operands: Any) -> Any:
        return 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Staircase.of, (self.edges, self.levels)


def time_variable(span: tuple[float, float] = (-np.inf, np.inf)) -> Node:
    """A variable that stands for the time, so that tracing can tell a known signal from a function of a state."""
    node = variable("t")
    _spans[node.serial] = span
    finalize(node, _spans.pop, node.serial)
    return node


def span_of(node: Node) -> tuple[float, float] | None:
    """If the node is a time."""
    return _spans.get(node.serial)


def is_timed(node: Node) -> bool:
    """Whether a node depends on nothing but the time."""
    return all(part.serial in _spans for part in ordered([node]) if part.operation == "variable")


def interpolated(x: Node, knots: Any, values: Any) -> Node:
    """Straight lines between the points, and the end values beyond them. Its size does not grow with their number."""
    knots, values = np.asarray(knots, float), np.asarray(values, float)
    # Far from zero, positions count from the first. Within a factor of two of it, that subtraction is exact.
    origin = knots[0] if 2 * abs(knots[-1] - knots[0]) < abs(knots[0]) else 0.0
    places, position = knots - origin, x - float(origin) if origin else x
    # For each piece: its first and last value, and its start and end. The two outer ones are level.
    pieces = np.array(
        [np.r_[values[0], values], np.r_[values, values[-1]], np.r_[0, places[:-1], 0], np.r_[1, places[1:], 1]]
    )

    tables = [Staircase.of(knots, row) for row in pieces]
    # The tables of the knots are shared by models with other values, so they remember a line only if it is level.
    for table in [table for table in tables if len(table.edges)][:1]:
        table.lines[knots.tobytes() + values.tobytes()] = knots, values

    def slope(pieces: Any) -> Node:
        first, last, start, end = (Staircase.of(knots, row)(x) for row in pieces)
        return as_node((last - first) / (end - start))

    first, start = (table(x) for table in tables[::2])
    own_slope = slope(pieces)
    line: Node = first + own_slope * (position - start)
    if not is_timed(x) or span_of(x) is not None:
        return line
    # The tables switch at rounded times, so x may be just beyond its piece. The neighbour's slope holds there.
    own = np.arange(len(knots) + 1)
    for step, beyond, edges in ((-1, minimum, np.r_[places[0], places]), (1, maximum, np.r_[places, places[-1]])):
        other = np.clip(own + step, 0, len(knots))
        other = np.where(pieces[2, other] == pieces[3, other], own, other)  # a repeated knot is a jump
        line += (slope(pieces[:, other]) - own_slope) * beyond(position - Staircase.of(knots, edges)(x), 0.0)
    return line


def is_step(node: Node) -> bool:
    """Whether a node's own operation jumps with its operands."""
    return node.operation in (*COMPARISONS, "floor") or isinstance(node.operation, Staircase)


def clearance(step: Node) -> Node:
    """An expression whose enclosure is positive only on a box on which the step does not jump."""
    x = step.operands[0]
    if isinstance(table := step.operation, Staircase):
        return as_node(x - Staircase.of(table.edges, np.append(-np.finfo(float).max, table.edges))(x))
    return as_node(x - step if step.operation == "floor" else abs(x - step.operands[1]))


def has_steps(nodes: Sequence[Node]) -> bool:
    return any(map(is_step, ordered(nodes)))


def settled(nodes: Sequence[Node], values: Mapping[Node, Any]) -> list[Node]:
    """The expressions with some nodes replaced. A step whose operands become constant is decided in doubles.

    A branch that is not chosen is not visited, so the work follows the size of the result.
    """
    found = {node: as_node(value) for node, value in values.items()}
    varying: dict[Node, bool] = {}
    stack = list(nodes)
    while stack:
        node = stack[-1]
        needed = node.operands
        if node.operation == "select" and node not in found:
            choice = found[needed[0]].value if needed[0] in found else None
            needed = (
                needed[:1] if needed[0] not in found else needed if choice is None else (needed[1 if choice else 2],)
            )
        if node not in found and (missing := [operand for operand in needed if operand not in found]):
            stack += missing
            continue
        stack.pop()
        if node in found:
            continue
        if len(needed) < len(node.operands):
            found[node] = found[needed[0]]
            continue
        new = build(node.operation, *(found[operand] for operand in needed)) if needed else node
        if is_step(new):
            for part in ordered([new], varying):
                varying[part] = part.operation == "variable" or any(varying[operand] for operand in part.operands)
            if not varying[new] and np.isfinite(value := float(evaluate([new], {})[0])):
                new = as_node(value)
        found[node] = new
    return [found[node] for node in nodes]
