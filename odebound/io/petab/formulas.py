"""PEtab's expressions as graphs. Its functions are SBML's, so only the grammar is here."""

import math
import re
from collections.abc import Callable

from odebound.errors import InputError, suggest
from odebound.graph.evaluate import is_finite
from odebound.graph.node import Node, as_node
from odebound.io.numerals import quoted
from odebound.io.sbml.mathematics import RULES, number

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[A-Za-z_][A-Za-z0-9_]*|\*\*|[<>=!]=|&&|\|\||\S")
_MOST_DEPTH = 100
_UNARY = 5
_SIGNS = {"<": "LT", "<=": "LEQ", ">": "GT", ">=": "GEQ", "==": "EQ", "!=": "NEQ"}
# How tightly each binds, and its rule. Both logical operators bind alike, and version 1 also wrote powers as **.
_BINARY = {
    "&&": (1, "LOGICAL_AND"),
    "||": (1, "LOGICAL_OR"),
    **{sign: (2, f"RELATIONAL_{name}") for sign, name in _SIGNS.items()},
    "+": (3, "PLUS"),
    "-": (3, "MINUS"),
    "*": (4, "TIMES"),
    "/": (4, "DIVIDE"),
    "^": (6, "POWER"),
    "**": (6, "POWER"),
}
_PREFIXES = {"+": "PLUS", "-": "MINUS", "!": "LOGICAL_NOT"}
_CIRCULAR = [f"{a}{x}{h}" for a in ("", "arc") for x in ("sin", "cos", "tan", "cot", "sec", "csc") for h in ("", "h")]
_SHARED = (*_CIRCULAR, "exp", "ln", "abs", "min", "max", "piecewise")
_OWN: dict[str, tuple[tuple[int, ...], Callable[..., Node]]] = {
    "pow": ((2,), lambda a, b: _applied("POWER", a, b)),
    "sqrt": ((1,), lambda x: _applied("FUNCTION_ROOT", x)),
    "log": ((1, 2), lambda x, *base: _applied("FUNCTION_LOG", *base, x) if base else _applied("FUNCTION_LN", x)),
    "log2": ((1,), lambda x: _applied("FUNCTION_LOG", as_node(2.0), x)),
    "log10": ((1,), lambda x: _applied("FUNCTION_LOG", x)),
    "sign": ((1,), lambda x: as_node(number(x).apply("sign", number(x)))),
}
_LITERALS = {"true": 1.0, "false": 0.0, "inf": math.inf}


def _applied(name: str, *operands: Node) -> Node:
    _, convert, rule = RULES[name]
    return as_node(rule(*map(convert, operands)))


def _called(name: str, operands: list[Node]) -> Node:
    if name not in _OWN and name not in _SHARED:
        raise InputError(f"PEtab has no function {name!r}; {suggest(name, [*_OWN, *_SHARED])}")
    counts = _OWN[name][0] if name in _OWN else RULES[f"FUNCTION_{name.upper()}"][0]
    if len(operands) not in counts or (name == "piecewise" and not len(operands) % 2):
        raise InputError(f"{name} cannot take {len(operands)} arguments.")
    return _OWN[name][1](*operands) if name in _OWN else _applied(f"FUNCTION_{name.upper()}", *operands)


class _Parser:
    def __init__(self, text: str, symbol: Callable[[str], Node]):
        self._tokens, self._symbol = ["", *reversed(_TOKEN.findall(text))], symbol

    def take(self, *expected: str) -> str:
        if (token := self._tokens.pop()) not in expected:
            raise self._unexpected(token)
        return token

    @staticmethod
    def _unexpected(token: str) -> InputError:
        what = f"{quoted(token)} is out of place in the formula" if token else "the formula ends too early"
        return InputError(f"{what}; check its operators and brackets, and use decimal points.")

    def expression(self, binding: int, depth: int) -> Node:
        if depth > _MOST_DEPTH:
            raise InputError(f"the formula is nested more than {_MOST_DEPTH} deep; name its parts in the model.")
        found = self._operand(depth + 1)
        while (entry := _BINARY.get(self._tokens[-1])) and entry[0] > binding:
            self._tokens.pop()
            found = _applied(entry[1], found, self.expression(min(entry[0], _UNARY), depth + 1))
        return found

    def _operand(self, depth: int) -> Node:
        token = self._tokens.pop()
        if token in _PREFIXES:
            return _applied(_PREFIXES[token], self.expression(_UNARY, depth))
        if token == "(":
            found = self.expression(0, depth)
            self.take(")")
            return found
        if re.match(r"\.?[0-9]", token):
            if math.isinf(float(token)):
                raise InputError(f"{quoted(token)} is too large for a double; rescale it.")
            return as_node(float(token))
        if not re.match("[A-Za-z_]", token):
            raise self._unexpected(token)
        if self._tokens[-1] != "(":
            return as_node(_LITERALS[token]) if token in _LITERALS else self._symbol(token)
        operands = []
        while self.take("(", ",", ")") != ")":
            operands.append(self.expression(0, depth))
            if self._tokens[-1] == "(":
                raise self._unexpected("(")
        return _called(token, operands)


def parsed(text: str, symbol: Callable[[str], Node]) -> Node:
    """As a number. `symbol` gives what an id stands for."""
    if not text:
        raise InputError("it is empty; give a number or a formula.")
    parser = _Parser(text, symbol)
    found = parser.expression(0, 0)
    parser.take("")
    if not is_finite([found]):
        raise InputError("it holds a number that is not finite; inf may stand only in a comparison.")
    return number(found)
