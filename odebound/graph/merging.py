"""One result from those of a function's branches. Only the parts that differ are put under a choice."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.evaluate import ordered
from odebound.graph.forks import Branch, Choice
from odebound.graph.kinks import clipped, joined
from odebound.graph.node import COMMUTATIVE, CONDITIONS, Node, as_node, as_relation, build
from odebound.graph.number import Vector
from odebound.graph.relation import Relation

Values = dict[Branch, Node]
_DEPTH, _MOST_TERMS = 60, 500  # how far results are looked into; beyond that they are chosen whole
_TRUTHS = Relation | bool | np.bool_


class Merger:
    def __init__(self, role: str, absent: Callable[[Any], Any] | None):
        """`absent` gives the value for a key that a branch leaves out of its dictionary."""
        self._role, self._absent = role, absent
        self._shapes: dict[Node, int] = {}
        self._numbers: dict[Any, int] = {}
        self._known: dict[Any, Node] = {}

    def merged(self, choice: Choice, results: dict[Branch, Any]) -> Any:
        first, *_ = listed = list(results.values())
        if all(is_same(first, x) for x in listed[1:]):
            return first
        if all(isinstance(x, Mapping) for x in listed):
            keys = dict.fromkeys(key for x in listed for key in x)
            return {key: self.merged(choice, {b: self._entry(x, key) for b, x in results.items()}) for key in keys}
        if any(isinstance(x, list | tuple | np.ndarray) for x in listed):
            return self._sequences(choice, results)
        if all(isinstance(x, _TRUTHS) for x in listed):
            if all(isinstance(x, Relation) and x.equality for x in listed):
                return Relation(self.merged(choice, {b: x.residual for b, x in results.items()}), equality=True)
            return as_relation(choice.folded(results, _either_relation))
        for x in listed:
            if not isinstance(x, _TRUTHS | Node | Real):
                raise TracingError(f"{self._role} returns {x!r} in one branch; return the same kind of value in each.")
        return self._nodes(choice, {branch: as_node(x) for branch, x in results.items()}, _DEPTH)

    def _entry(self, result: Mapping[Any, Any], key: Any) -> Any:
        if key in result:
            return result[key]
        if self._absent is None:
            raise TracingError(f"{self._role} returns {key!r} in some branches only; return it in each.")
        return self._absent(key)

    def _sequences(self, choice: Choice, results: dict[Branch, Any]) -> Any:
        rows = {b: list(x) if isinstance(x, list | tuple | np.ndarray) else [x] for b, x in results.items()}
        lengths = sorted({len(row) for row in rows.values()})
        if len(lengths) > 1 and not all(isinstance(x, _TRUTHS) for row in rows.values() for x in row):
            raise TracingError(
                f"{self._role} returns {lengths[0]} values in one branch and {lengths[-1]} in another; "
                "return as many in each."
            )
        columns = ({b: row[k] if k < len(row) else True for b, row in rows.items()} for k in range(lengths[-1]))
        entries, first = [self.merged(choice, column) for column in columns], next(iter(results.values()))
        if isinstance(first, np.ndarray):
            return np.array(entries, object).view(Vector)
        return tuple(entries) if isinstance(first, tuple) else entries

    def _nodes(self, choice: Choice, values: Values, depth: int) -> Node:
        distinct = list(dict.fromkeys(values.values()))
        if len(distinct) == 1:
            return distinct[0]
        if all(x.value is not None for x in distinct) or (depth <= 0 and distinct[0].operation not in CONDITIONS):
            return choice.picked(values)
        serials = tuple(x.serial for x in values.values())
        key = (choice.root, tuple(values), serials) if choice.condition is None else (choice.condition.serial, serials)
        if key not in self._known:
            self._known[key] = self._factored(choice, values, distinct, depth - 1)
        return self._known[key]

    def _factored(self, choice: Choice, values: Values, distinct: list[Node], depth: int) -> Node:
        condition = choice.condition
        if condition is not None and (kink := clipped(condition, *distinct)) is not None:
            return kink
        terms = {x: _terms(x) for x in distinct}
        if common := reduce(operator.and_, terms.values()):
            rests = {x: _sum((terms[x] - common).elements()) for x in distinct}
            return as_node(
                _sum(common.elements()) + self._nodes(choice, {b: rests[x] for b, x in values.items()}, depth)
            )
        if condition is not None and (kink := joined(condition, *distinct)) is not None:
            return kink
        if operands := self._aligned(distinct, by_shape=condition is None):
            columns = ({b: operands[x][k] for b, x in values.items()} for k in range(len(distinct[0].operands)))
            return build(distinct[0].operation, *(self._nodes(choice, column, depth) for column in columns))
        groups: dict[int, Values] = {}
        for branch, x in values.items():
            groups.setdefault(self._shape(x), {})[branch] = x
        if condition is not None or len(groups) == 1:
            return choice.picked(values)
        # Results of one shape differ in their constants alone, and so share one expression that reads tables.
        parts = [self._nodes(choice, group, depth) for group in groups.values()]
        numbers = {branch: k for k, group in enumerate(groups.values()) for branch in group}
        if len(values) <= 2 * len(parts):
            return choice.picked({branch: parts[k] for branch, k in numbers.items()})
        return _numbered(choice.picked({branch: as_node(k) for branch, k in numbers.items()}), parts, 0)

    def _aligned(self, nodes: Sequence[Node], by_shape: bool) -> dict[Node, Sequence[Node]] | None:
        """The operands of nodes of one operation, if merging them place by place gives a smaller graph."""
        operation, first = nodes[0].operation, nodes[0].operands
        if not first or any(x.operation != operation for x in nodes):
            return None
        if operation in COMMUTATIVE:
            for shared in first:
                if all(x.operands[0] is shared or x.operands[1] is shared for x in nodes):
                    return {x: (shared, x.operands[x.operands[0] is shared]) for x in nodes}
        else:
            differing = [k for k, operand in enumerate(first) if any(x.operands[k] is not operand for x in nodes)]
            if len(differing) == 1 and (operation, differing[0]) not in (("power", 1), ("select", 0)):
                return {x: x.operands for x in nodes}
        if not by_shape or len({self._shape(x) for x in nodes}) > 1:
            return None
        return {x: sorted(x.operands, key=self._shape) if operation in COMMUTATIVE else x.operands for x in nodes}

    def _shape(self, node: Node) -> int:
        """One number for all expressions that differ in constants only. An exponent belongs to the shape."""
        for part in () if node in self._shapes else ordered([node], self._shapes):
            inner = [self._shapes[x] for x in part.operands]
            exponent = part.operands[1].value if part.operation == "power" else None
            key = (part.operation, exponent, *(sorted(inner) if part.operation in COMMUTATIVE else inner))
            key = (*key, part.serial) if part.operation == "variable" else key
            self._shapes[part] = self._numbers.setdefault(key, len(self._numbers))
        return self._shapes[node]


def is_same(a: Any, b: Any) -> bool:
    """Whether two results are the same graphs and numbers."""
    if a is b:
        return True
    if isinstance(a, Relation) and isinstance(b, Relation):
        return a.condition is b.condition
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(is_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple | np.ndarray) and isinstance(b, list | tuple | np.ndarray):
        return len(a) == len(b) and all(map(is_same, a, b))
    plain = Real | str | np.bool_
    return isinstance(a, plain) and isinstance(b, plain) and bool(a == b or (a != a and b != b))


def _terms(node: Node) -> Counter[tuple[Node, bool]]:
    """The terms of a sum, each with whether it is added."""
    found: Counter[tuple[Node, bool]] = Counter()
    stack, budget = [(node, True)], _MOST_TERMS
    while stack:
        part, added = stack.pop()
        if part.operation in ("add", "subtract", "negative") and (budget := budget - 1) > 0:
            stack.append((part.operands[-1], added == (part.operation == "add")))
            stack += [(x, added) for x in part.operands[:-1]]
        elif part.value != 0:
            found[part, added] += 1
    return found


def _sum(terms: Iterable[tuple[Node, bool]]) -> Node:
    total = as_node(0.0)
    for term, added in terms:
        total = total + term if added else total - term
    return total


def _numbered(number: Node, parts: Sequence[Node], first: int) -> Node:
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    below, above = _numbered(number, parts[:middle], first), _numbered(number, parts[middle:], first + middle)
    return build("select", build("less", number, first + middle - 0.5), below, above)


def _either_relation(comparison: Node, a: Any, b: Any) -> Any:
    """Plain logic, so that `0 <= x <= 1` is the condition that it looks like."""
    if is_same(a, b):
        return a
    small, large = comparison.operands
    test = Relation.between(small, "<" if comparison.operation == "less" else "<=", large)
    if not isinstance(a, Relation):
        return (test | b if a else ~test & b) if isinstance(b, Relation) else test if a else ~test
    if not isinstance(b, Relation):
        return ~test | a if b else test & a
    return (test & a) | (~test & b)
