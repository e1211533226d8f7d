"""What the operators and functions of case files mean. A term is a number, as a node, or a condition."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from odebound.errors import InputError
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.node import Node, build
from odebound.graph.relation import Relation

SIGNS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True, eq=False)
class Conjunction:
    """Relations that must all hold. `last` is the right side of a chain such as `0 <= x`, which may go on."""

    parts: tuple[Relation, ...]
    last: Node | None = None

    @property
    def whole(self) -> Relation:
        return reduce(operator.and_, self.parts)


Term: TypeAlias = Node | Conjunction


def closed(term: Term) -> Term:
    """In parentheses, or under a name, a chain has ended."""
    return Conjunction(term.parts) if isinstance(term, Conjunction) else term


def _number(term: Term) -> Node:
    """In arithmetic, a condition is one where it holds and zero elsewhere."""
    return term.whole.mask if isinstance(term, Conjunction) else term


def _condition(term: Term, user: str) -> Conjunction:
    if not isinstance(term, Conjunction):
        raise InputError(f"{user} needs a condition, and is given a number; compare it, as in x > 0.")
    return term


def _compared(left: Term, sign: str, right: Term) -> Conjunction:
    earlier, side = (left.parts, left.last) if isinstance(left, Conjunction) else ((), left)
    if side is None or isinstance(right, Conjunction):
        raise InputError(f"{sign} compares numbers, and is given a condition; join conditions with `and` or `or`.")
    return Conjunction((*earlier, Relation.between(side, sign, right)), right)


def operated(operation: str, operands: Sequence[Term]) -> Term:
    if operation in SIGNS:
        return _compared(operands[0], operation, operands[1])
    if operation not in ("and", "or", "not"):
        return build(operation, *map(_number, operands))
    first, last = (_condition(operands[index], f"`{operation}`") for index in (0, -1))
    if operation == "and":
        return Conjunction(tuple(dict.fromkeys(first.parts + last.parts)))
    return Conjunction((first.whole | last.whole if operation == "or" else ~first.whole,))


# Each with its number of arguments. A name that the file declares hides the function of that spelling.
STEP_FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {
    "where": (3, lambda condition, a, b: build("select", condition, a, b)),
    "mod": (2, np.remainder),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "sign": (1, partial(build, "sign")),
}
FUNCTIONS = {name: name for name in (*ELEMENTARY, "min", "max", *STEP_FUNCTIONS)}
FUNCTIONS |= {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}


def called(function: str, arguments: Sequence[Term]) -> Node:
    nodes = [_number(argument) for argument in arguments]
    if function in ("min", "max"):
        if len(nodes) < 2:
            raise InputError(f"{function} takes two or more arguments, not {len(nodes)}.")
        return reduce(lambda a, b: build(function, a, b), nodes)
    count, rule = STEP_FUNCTIONS.get(function) or (1, partial(build, function))
    if len(nodes) != count:
        wanted = ("one argument", "two arguments", "a condition and two values")[count - 1]
        raise InputError(f"{function} takes {wanted}, not {len(nodes)}.")
    if function == "where":
        nodes[0] = _condition(arguments[0], "where").whole.condition
    return rule(*nodes)
