"""The expressions of case files. They are parsed, never executed, and without recursion."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

from odebound.errors import InputError, suggest
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.node import Node, as_node, build
from odebound.graph.relation import Relation

MOST_NESTING = 1000

_FUNCTIONS = {name: name for name in (*ELEMENTARY, "min", "max")}
_FUNCTIONS |= {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_BINARY = {"+": ("add", 1), "-": ("subtract", 1), "*": ("multiply", 2), "/": ("divide", 2), "^": ("power", 4)}
_NEGATION = ("negative", 3)
_RELATIONS = {"<=": "<=", "<": "<=", ">=": ">=", ">": ">=", "=": "=", "==": "="}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("·×⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽", "<=")
    | dict.fromkeys("≥⩾", ">=")
    | dict.fromkeys("\u200b\ufeff", "")
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)(?P<call>\s*\()?"
    r"|(?P<symbol>\*\*|[<>=]=|\S)"
)


def normalised(name: str) -> str:
    """One spelling for characters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", normalised(text)) is not None and not _SUPERSCRIPT.search(text)


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    text = _SUPERSCRIPT.sub(lambda found: f"^({found[0]})", text)
    for found in _TOKEN.finditer(normalised(text).translate(_TYPOGRAPHY)):
        kind = found.lastgroup or ""
        yield kind, found["name"] if kind == "call" else found[0].replace("**", "^")


def names_in(text: str) -> list[str]:
    return [token for kind, token in _tokens(text) if kind == "name"]


class _Group(NamedTuple):
    """An open parenthesis, and the stacks' heights at it."""

    function: str | None
    operands: int
    operators: int


class _Parser:
    """Dijkstra's shunting yard."""

    def __init__(self, look_up: Callable[[str], Node]):
        self.look_up = look_up
        self.operands: list[Node] = []
        self.operators: list[tuple[str, int]] = []
        self.groups: list[_Group] = []
        self.relations: list[str] = []

    def read(self, text: str) -> None:
        expecting, previous = True, ""
        for kind, token in _tokens(text):
            expecting = self._operand(kind, token) if expecting else self._operator(kind, token, previous)
            previous = token
        if expecting:
            raise InputError(f"the expression ends after {previous!r}; complete it." if previous else "it is empty.")
        if self.groups:
            raise InputError("a parenthesis is never closed; add ')'.")
        self._reduce(0)

    def _operand(self, kind: str, token: str) -> bool:
        """Each of these two takes a token, and says whether an operand must come next."""
        if kind == "number":
            if math.isinf(float(token)):
                raise InputError(f"{token[:30]} is too large for a double; rescale it.")
            self.operands.append(as_node(float(token)))
        elif kind == "name":
            self.operands.append(self.look_up(token))
        elif kind == "call" or token == "(":
            self._open(token if kind == "call" else None)
        elif token == "-":
            self.operators.append(_NEGATION)
        elif token != "+":
            raise InputError(f"{token!r} stands where a number, a name or '(' should; {_advice(token)}")
        return kind not in ("number", "name")

    def _operator(self, kind: str, token: str, previous: str) -> bool:
        if kind != "symbol" or token == "(":
            raise InputError(f"an operator is missing between {previous!r} and {token!r}; write {previous}*{token}.")
        if token in _BINARY:
            self._reduce(_BINARY[token][1] + (token == "^"))
            self.operators.append(_BINARY[token])
            return True
        self._reduce(0)
        if token == ")" and self.groups:
            self._close(self.groups.pop())
            return False
        if token in _RELATIONS and not self.groups:
            self.relations.append(_RELATIONS[token])
        elif not (token == "," and self.groups and self.groups[-1].function):
            raise InputError(f"{token!r} is out of place after {previous!r}; {_advice(token)}")
        return True

    def _reduce(self, precedence: int) -> None:
        base = self.groups[-1].operators if self.groups else 0
        while len(self.operators) > base and self.operators[-1][1] >= precedence:
            operation = self.operators.pop()[0]
            count = 1 if operation == "negative" else 2
            self.operands[-count:] = [build(operation, *self.operands[-count:])]

    def _open(self, function: str | None) -> None:
        if function is not None and function not in _FUNCTIONS:
            try:
                self.look_up(function)
            except InputError:
                raise InputError(f"there is no function {function!r}; {suggest(function, _FUNCTIONS)}") from None
            raise InputError(f"{function} is no function; for a product, write {function}*(...).")
        if len(self.groups) >= MOST_NESTING:
            raise InputError(f"parentheses are nested more than {MOST_NESTING} deep; name the parts under [define].")
        self.groups.append(_Group(function and _FUNCTIONS[function], len(self.operands), len(self.operators)))

    def _close(self, group: _Group) -> None:
        function, arguments = group.function, self.operands[group.operands :]
        if function is None:
            return
        if (len(arguments) > 1) != (function in ("min", "max")):
            wanted = "one argument" if len(arguments) > 1 else "two or more arguments"
            raise InputError(f"{function} takes {wanted}, not {len(arguments)}.")
        combined = reduce(lambda a, b: build(function, a, b), arguments)
        self.operands[group.operands :] = [combined if len(arguments) > 1 else build(function, combined)]


def _advice(token: str) -> str:
    if token == ",":
        return "write decimals with a point, and commas only inside min and max."
    if token in "[]{}":
        return "group with round parentheses."
    return "check the parentheses and the operators + - * / ^."


def parse_expression(text: str, look_up: Callable[[str], Node]) -> Node:
    parser = _Parser(look_up)
    parser.read(text)
    if parser.relations:
        raise InputError(f"this is a relation; give an expression without {parser.relations[0]}.")
    return parser.operands[0]


def parse_relations(text: str, look_up: Callable[[str], Node]) -> list[Relation]:
    """Each link of a chain such as `0 <= x <= 1`. A strict inequality is read as a weak one."""
    parser = _Parser(look_up)
    parser.read(text)
    if not parser.relations:
        raise InputError("this is no relation; compare two sides with <=, >= or =.")
    links = zip(parser.relations, parser.operands, parser.operands[1:], strict=False)
    return [Relation(right - left if sign == ">=" else left - right, sign == "=", text) for sign, left, right in links]
