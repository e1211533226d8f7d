"""Taylor models of roots, as graphs of the operations that a tape knows.

Newton's method gives the polynomials, and Krawczyk's test their remainders. Further checks show that the root is the
one that is meant. Each check is a term that is zero where it holds, and undefined elsewhere.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

from odebound.graph.node import Node, as_node, variables
from odebound.graph.sparse_systems import Block, Ordering
from odebound.methods.roots.function import Argument, Root
from odebound.methods.taylor.recasting import Form, Recast, Seeds
from odebound.solvers.paths.proof import Proof
from odebound.solvers.paths.residuals import Residuals
from odebound.solvers.paths.roots import PathRoot, Roots, refuse_many_unknowns

_INWARD = 1 - 1e-9  # more than a ball's radius is rounded up by
_ROUNDING_OF_BOX = 1e-13  # the box of the polynomials is wider than the ranges by less than this


class Rule(NamedTuple):
    """The values of all siblings, in terms of symbols for the operands."""

    operands: Sequence[Node]
    values: list[Node]


class _ModelBalls:
    def __init__(self, system: Residuals | None = None, arguments: Sequence[Node] = ()):
        self._system, self._arguments, self._checks = system, arguments, list[Node]()

    def values(self, nodes: Sequence[Node], unknowns: Sequence[Any]) -> list[Any]:
        assert self._system is not None
        found = self._system.at([*nodes, *self._system.equations], [*map(as_node, unknowns)], self._arguments, as_node)
        self._checks += [0 * x for x in found[len(nodes) :]]
        return list(found[: len(nodes)])

    def point(self, x: Any) -> Node:
        return as_node(x) if as_node(x).value is not None else Recast(Form.POINT)(x)

    def ball(self, *sizes: Any) -> Node:
        return reduce(lambda a, b: Recast(Form.BALL)(a, b), sizes[1:] or [0.0], sizes[0])  # type: ignore[no-any-return]

    def require_inside(self, x: Any, ball: Any) -> None:
        self._checks.append(Recast(Form.INSIDE)(x, ball))

    def require_nonzero(self, x: Any) -> None:
        self._checks.append(0 * (1 / x))

    def require_between(self, x: Node, low: float, high: float, room: float = 0.0) -> None:
        self.require_inside((x - low) - (high - x), self.ball((as_node(high) - low) * (1 if room else _INWARD) + room))

    def checked(self, values: Sequence[Node]) -> list[Node]:
        return [x + Recast(Form.BALL)(sum(self._checks)) for x in values]


@lru_cache(maxsize=64)
def _of_path(roots: Roots) -> Rule:
    refuse_many_unknowns(size := roots.size, "a Taylor model with crossings")
    seeds = Seeds(roots.operations, size + len(roots.system.arguments))
    start, balls = list(seeds.operands[:size]), _ModelBalls(roots.system, seeds.operands[size:])
    found = (proof := Proof(roots.system, balls)).root_near(seeds.nodes)
    if size == 1:
        proof.require_monotone(start[0], found[0])
    else:
        _, centre, radii = proof.followed(start)
        for x, middle, radius in zip(found, centre, radii, strict=True):
            balls.require_inside(x - middle, radius)
    for x, limits in zip(found, roots.limits, strict=False):
        balls.require_between(x, *limits)
    return Rule(seeds.operands, balls.checked(found))


@lru_cache(maxsize=64)
def _of_function(first: Root) -> Rule:
    """The ranges are known to hold only one root."""
    model, order = first.model, list(range(len(first.siblings)))
    widths, seeds = tuple(high - low for low, high in model.ranges), Seeds(first.siblings, len(model.variables))
    system = Residuals(model.states, model.variable_nodes, first.equations, Ordering([Block(order, order)]), widths)
    found = Proof(system, balls := _ModelBalls(system, seeds.operands)).root_near(seeds.nodes)
    for x, limits in zip(found, model.ranges, strict=True):
        balls.require_between(x, *limits)
    return Rule(seeds.operands, balls.checked(found))


@lru_cache(maxsize=64)
def _of_argument(argument: Argument, steady: bool) -> Rule:
    """A parameter may have the very range that the function has."""
    operands, balls, (low, high) = variables("operand", 1), _ModelBalls(), argument.entry.domain
    balls.require_between(operands[0], low, high, steady * _ROUNDING_OF_BOX * (abs(low) + abs(high)))
    return Rule(operands, balls.checked(operands))


def rule_of(operation: object, steady: bool) -> tuple[Rule, int] | None:
    """With the operation's place among its siblings. `steady` says whether the operands are constant in time."""
    match operation:
        case PathRoot():
            return _of_path(operation.roots), operation.index
        case Root():
            return _of_function(operation.siblings[0]), operation.index
        case Argument():
            return _of_argument(operation, steady), 0
    return None
