"""The expressions of case files. They are parsed, never executed, and without recursion."""

import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from odebound.errors import InputError, suggest
from odebound.graph.node import as_node
from odebound.io.terms import FUNCTIONS, SIGNS, STEP_FUNCTIONS, Term, called, closed, operated

MOST_NESTING = 1000

# Each operator's operation and precedence.
_BINARY = {"or": ("or", 1), "and": ("and", 2), "=": ("==", 4)} | {sign: (sign, 4) for sign in SIGNS}
_BINARY |= {"+": ("add", 5), "-": ("subtract", 5), "*": ("multiply", 6), "/": ("divide", 6), "^": ("power", 8)}
_NOT, _NEGATION = ("not", 3), ("negative", 7)
_ADVICE = {
    ",": "write decimals with a point, and commas only between the arguments of a function.",
    "%": "for a remainder, write mod(a, b).",
    "?": "for a choice, write where(condition, a, b).",
    **dict.fromkeys("[]{}", "group with round parentheses."),
    **dict.fromkeys("&|!~", "join conditions with the words and, or and not."),
}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("·×⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽", "<=")
    | dict.fromkeys("≥⩾", ">=")
    | {"≠": "!="}
    | dict.fromkeys("\u200b\ufeff", "")
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)(?P<call>\s*\()?"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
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

    def __init__(self, look_up: Callable[[str], Term], declared: Container[str]):
        self.look_up, self.declared = look_up, declared
        self.operands: list[Term] = []
        self.operators: list[tuple[str, int]] = []
        self.groups: list[_Group] = []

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
        if token == "not" and token not in self.declared:
            self.operators.append(_NOT)
            return self._word(kind)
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
        if token in _BINARY:
            self._reduce(_BINARY[token][1] + (token == "^"))
            self.operators.append(_BINARY[token])
            return self._word(kind)
        if token == "if" and token not in self.declared:
            raise InputError(f"'if' is out of place after {previous!r}; {_advice('?')}")
        if kind != "symbol" or token == "(":
            raise InputError(f"an operator is missing between {previous!r} and {token!r}; write {previous}*{token}.")
        self._reduce(0)
        if token == ")" and self.groups:
            self._close(self.groups.pop())
            return False
        if not (token == "," and self.groups and self.groups[-1].function):
            raise InputError(f"{token!r} is out of place after {previous!r}; {_advice(token)}")
        return True

    def _word(self, kind: str) -> bool:
        """The token of a word such as `and` holds the parenthesis that follows it."""
        if kind == "call":
            self._open(None)
        return True

    def _reduce(self, precedence: int) -> None:
        base = self.groups[-1].operators if self.groups else 0
        while len(self.operators) > base and self.operators[-1][1] >= precedence:
            operation = self.operators.pop()[0]
            count = 1 if operation in ("negative", "not") else 2
            self.operands[-count:] = [operated(operation, self.operands[-count:])]

    def _open(self, function: str | None) -> None:
        if function in STEP_FUNCTIONS and function in self.declared:
            raise InputError(f"this file's name {function} hides the function; rename it, or write {function}*(...).")
        if function is not None and function not in FUNCTIONS:
            try:
                self.look_up(function)
            except InputError:
                advice = _advice("?") if function in ("if", "ifelse") else suggest(function, FUNCTIONS)
                raise InputError(f"there is no function {function!r}; {advice}") from None
            raise InputError(f"{function} is no function; for a product, write {function}*(...).")
        if len(self.groups) >= MOST_NESTING:
            raise InputError(f"parentheses are nested more than {MOST_NESTING} deep; name the parts under [define].")
        self.groups.append(_Group(function and FUNCTIONS[function], len(self.operands), len(self.operators)))

    def _close(self, group: _Group) -> None:
        inside = self.operands[group.operands :]
        self.operands[group.operands :] = [called(group.function, inside) if group.function else closed(inside[0])]


def _advice(token: str) -> str:
    return _ADVICE.get(token, "check the parentheses and the operators + - * / ^.")


def parse(text: str, look_up: Callable[[str], Term], declared: Container[str]) -> Term:
    """A number or a condition. The `declared` names win over `not`, and over the functions that jump."""
    parser = _Parser(look_up, declared)
    parser.read(text)
    return closed(parser.operands[0])
