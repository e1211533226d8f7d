"""MathML to graphs. Conditions and numbers convert as in SBML: true is one, and any number but zero is true."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import libsbml
import numpy as np

from odebound.errors import InputError, suggest
from odebound.graph.node import CONDITIONS, Node, as_node, as_relation, build, is_whole, variable
from odebound.graph.relation import Relation
from odebound.graph.steps import Staircase
from odebound.io.sbml.network import Network

AVOGADRO = 6.02214179e23  # as level 3 fixes it
MOST_CALLS = 100  # of functions inside each other
_LARGEST_FACTORIAL = 170


def number(node: Node) -> Node:
    return build("select", node, 1.0, 0.0) if node.operation in CONDITIONS else node


def condition(node: Node) -> Node:
    found: Node = node if node.operation in CONDITIONS else as_relation(node).condition
    return found


def _undefined() -> Node:
    return build("sqrt", -1.0)


def _piecewise(*parts: Node) -> Node:
    """Pairs of a value and its condition, and perhaps a last value."""
    parts = tuple(_undefined() if x.value is not None and math.isnan(x.value) else x for x in parts)
    found = number(parts[-1]) if len(parts) % 2 else _undefined()
    for value, holds in reversed([*zip(parts[::2], parts[1::2], strict=False)]):
        found = build("select", condition(holds), number(value), found)
    return found


def _compared(sign: str, *operands: Node) -> Node:
    links = (Relation.between(a, sign, b).condition for a, b in pairwise(map(number, operands)))
    return reduce(partial(build, "and"), links, as_node(1.0))


def _differ(a: Node, b: Node) -> Node:
    return build("or", build("and", a, build("not", b)), build("and", build("not", a), b))


def _power(base: Node, exponent: Node) -> Node:
    if base is build("exp", 1.0):
        return build("exp", exponent)
    return build("sqrt", base) if exponent.value == 0.5 else build("power", base, exponent)


def _logarithm(base: Node, x: Node) -> Node:
    return build("log10", x) if base.value == 10 else as_node(build("log", x) / build("log", base))


def _factorial(x: Node) -> Node:
    whole = np.arange(_LARGEST_FACTORIAL + 1)
    table = Staircase.of(whole[1:], [float(math.factorial(k)) for k in whole])
    inside = _compared("<=", as_node(0.0), x, as_node(_LARGEST_FACTORIAL))
    defined = inside if is_whole(x) else build("and", inside, build("less_equal", x, build("floor", x)))
    return build("select", defined, table(x), _undefined())


def _arcsinh(x: Any) -> Any:
    """The usual log(x + sqrt(x^2 + 1)) would lose twice as many digits for a large negative x."""
    root = 1 + np.sqrt(x**2 + 1)
    return np.log((root + x) / (root - x))


def _arccosh(x: Any) -> Any:
    return np.log(x + np.sqrt(x**2 - 1))


def _arctanh(x: Any) -> Any:
    return (np.log(1 + x) - np.log(1 - x)) / 2


_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    "ABS": abs,
    "EXP": np.exp,
    "LN": np.log,
    "FLOOR": np.floor,
    "CEILING": np.ceil,
    "FACTORIAL": _factorial,
    "SIN": np.sin,
    "COS": np.cos,
    "TAN": np.tan,
    "SINH": np.sinh,
    "COSH": np.cosh,
    "TANH": np.tanh,
    "ARCSIN": np.arcsin,
    "ARCCOS": np.arccos,
    "ARCTAN": np.arctan,
    "ARCSINH": _arcsinh,
    "ARCCOSH": _arccosh,
    "ARCTANH": _arctanh,
    "SEC": lambda x: 1 / np.cos(x),
    "CSC": lambda x: 1 / np.sin(x),
    "COT": lambda x: np.cos(x) / np.sin(x),
    "SECH": lambda x: 1 / np.cosh(x),
    "CSCH": lambda x: 1 / np.sinh(x),
    "COTH": lambda x: 1 / np.tanh(x),
    "ARCSEC": lambda x: np.arccos(1 / x),
    "ARCCSC": lambda x: np.arcsin(1 / x),
    "ARCCOT": lambda x: np.arccos(x) if x.value == 0 else np.arctan(1 / x),
    "ARCSECH": lambda x: _arccosh(1 / x),
    "ARCCSCH": lambda x: _arcsinh(1 / x),
    "ARCCOTH": lambda x: _arctanh(1 / x),
}
_ANY = range(10**9)
_SIGNS = {"EQ": "==", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
# By libsbml's name: the possible numbers of operands, how each is converted, and the rule.
RULES: dict[str, tuple[Sequence[int], Callable[[Node], Node], Callable[..., Any]]] = {
    "PLUS": (_ANY, number, lambda *x: sum(x)),
    "TIMES": (_ANY, number, lambda *x: math.prod(x)),
    "MINUS": ((1, 2), number, lambda *x: operator.sub(*x) if len(x) == 2 else -x[0]),
    "DIVIDE": ((2,), number, operator.truediv),
    "POWER": ((2,), number, _power),
    "FUNCTION_POWER": ((2,), number, _power),
    "FUNCTION_ROOT": ((1, 2), number, lambda *x: _power(x[-1], 1 / (x[0] if len(x) == 2 else as_node(2.0)))),
    "FUNCTION_LOG": ((1, 2), number, lambda *x: _logarithm(x[0] if len(x) == 2 else as_node(10.0), x[-1])),
    "FUNCTION_MIN": (_ANY[1:], number, lambda *x: reduce(partial(build, "min"), x)),
    "FUNCTION_MAX": (_ANY[1:], number, lambda *x: reduce(partial(build, "max"), x)),
    "FUNCTION_QUOTIENT": ((2,), number, lambda a, b: np.trunc(a / b)),
    "FUNCTION_REM": ((2,), number, np.fmod),
    "FUNCTION_PIECEWISE": (_ANY, as_node, _piecewise),
    "LOGICAL_AND": (_ANY, condition, lambda *x: reduce(partial(build, "and"), x, as_node(1.0))),
    "LOGICAL_OR": (_ANY, condition, lambda *x: reduce(partial(build, "or"), x, as_node(0.0))),
    "LOGICAL_XOR": (_ANY, condition, lambda *x: reduce(_differ, x, as_node(0.0))),
    "LOGICAL_NOT": ((1,), condition, partial(build, "not")),
    "LOGICAL_IMPLIES": ((2,), condition, lambda a, b: build("or", build("not", a), b)),
    "CONSTANT_TRUE": ((0,), number, lambda: 1.0),
    "CONSTANT_FALSE": ((0,), number, lambda: 0.0),
    "CONSTANT_PI": ((0,), number, lambda: math.pi),
    "CONSTANT_E": ((0,), number, lambda: build("exp", 1.0)),
    "NAME_AVOGADRO": ((0,), number, lambda: AVOGADRO),
    **{f"RELATIONAL_{name}": (_ANY, number, partial(_compared, sign)) for name, sign in _SIGNS.items()},
    "RELATIONAL_NEQ": (_ANY[:3], number, partial(_compared, "!=")),
    **{f"FUNCTION_{name}": ((1,), number, rule) for name, rule in _ONE_NUMBER.items()},
}
_BY_TYPE = {getattr(libsbml, f"AST_{name}"): rule for name, rule in RULES.items()}


class Mathematics:
    def __init__(self, network: Network, functions: Mapping[str, Any]):
        """The `functions` are libsbml's definitions, by id."""
        self._network, self._functions = network, functions
        self._calls: dict[tuple[Any, ...], tuple[Node, Sequence[Node]]] = {}  # the operands keep their serials alive
        self._open: list[str] = []

    def __call__(self, top: Any, local: Mapping[str, Node] = {}) -> Node:
        """A number or a condition. libsbml nests long sums, so this walk does not recurse."""
        stack, done = [(top, -1)], list[Node]()
        while stack:
            tree, count = stack.pop()
            if count < 0 and (count := tree.getNumChildren()):
                stack += [(tree, count), *((tree.getChild(k), -1) for k in reversed(range(count)))]
            else:
                first = len(done) - count
                done[first:] = [self._applied(tree, done[first:], local)]
        return done[0]

    def _applied(self, tree: Any, operands: Sequence[Node], local: Mapping[str, Node]) -> Node:
        kind = tree.getType()
        if kind in _BY_TYPE:
            counts, convert, rule = _BY_TYPE[kind]
            if len(operands) not in counts:
                raise InputError(f"<{tree.getName() or tree.getOperatorName()}> cannot have {len(operands)} operands.")
            return as_node(rule(*map(convert, operands)))
        match kind:
            case libsbml.AST_NAME:
                return self.symbol(tree.getName(), local)
            case libsbml.AST_NAME_TIME:
                return self._network.time
            case libsbml.AST_RATIONAL:
                return build("divide", tree.getNumerator(), tree.getDenominator())
            case libsbml.AST_REAL_E:  # libsbml would multiply, and so round twice
                return as_node(float(f"{np.format_float_positional(tree.getMantissa())}e{tree.getExponent()}"))
            case libsbml.AST_INTEGER | libsbml.AST_REAL:
                self._network.has_infinity |= math.isinf(tree.getValue())
                return as_node(tree.getValue())
            case libsbml.AST_FUNCTION:
                return self._called(tree.getName(), operands)
            case libsbml.AST_FUNCTION_RATE_OF:
                return self._speed(operands)
            case libsbml.AST_FUNCTION_DELAY:
                raise InputError("it has a delay, and delays are not supported; approximate it by a chain of states.")
        raise InputError(f"the MathML element {tree.getName() or kind!r} is not supported here.")

    def symbol(self, name: str, local: Mapping[str, Node] = {}) -> Node:
        if name not in local and name not in self._network.symbols:
            raise InputError(f"the id {name!r} is not declared; {suggest(name, self._network.symbols)}")
        return local[name] if name in local else self._network.symbols[name]

    def _speed(self, operands: Sequence[Node]) -> Node:
        if len(operands) != 1 or self._network.symbols.get(name := operands[0].name) is not operands[0]:
            raise InputError("rateOf takes one id.")
        return self._network.speeds.setdefault(name, variable(f"rateOf({name})"))

    def _called(self, name: str, operands: Sequence[Node]) -> Node:
        if (key := (name, *(x.serial for x in operands))) in self._calls:
            return self._calls[key][0]
        if (function := self._functions.get(name)) is None or function.getBody() is None:
            raise InputError(f"the function {name!r} has no definition.")
        if name in self._open or len(self._open) >= MOST_CALLS:
            raise InputError(f"the function {name!r} calls itself, or is more than {MOST_CALLS} calls deep.")
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f"the function {name!r} takes {len(names)} arguments, not {len(operands)}.")
        self._open.append(name)
        self._calls[key] = self(function.getBody(), dict(zip(names, operands, strict=True))), operands
        self._open.pop()
        return self._calls[key][0]
