"""Hash-consed nodes: building the same expression twice gives the same object.

The only rewrites are those that hold both in real and in floating-point arithmetic and that hide no
domain error. So `x / x` and `sqrt(x) ** 2` stay as written, and so does `1 / 3`, which no double equals.
"""

import itertools
import math
import operator
from fractions import Fraction
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from odebound import deadline
from odebound.errors import TracingError
from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.number import NUMPY, Number, Vector, array_function
from odebound.graph.questions import respondent, whole_value
from odebound.graph.relation import Relation, by_ufunc
from odebound.graph.user_code import advice_on_ranges

CONDITIONS = frozenset({"less", "less_equal", "and", "or", "not"})
COMMUTATIVE = frozenset({"add", "multiply", "min", "max", "and", "or"})
_PARTIAL = frozenset({"divide", "power"} | {name for name, function in ELEMENTARY.items() if not function.total})
_RATIONAL: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "abs": abs,
    "min": min,
    "max": max,
    "power": lambda base, exponent: base ** int(exponent) if exponent.denominator == 1 and abs(exponent) < 64 else None,
}

_serials = itertools.count()
_known: "WeakValueDictionary[tuple[Any, ...], Node]" = WeakValueDictionary()


class Node(Number):
    """A variable, a constant, or an operation on other nodes. Operands have lower serial numbers.

    A `Custom` object may stand in place of the operation's name.
    """

    __slots__ = ("__weakref__", "name", "operands", "operation", "serial", "total", "value")
    rank = 0
    batched = False

    def __init__(self, operation: str, operands: tuple["Node", ...] = (), value: float | None = None, name: str = ""):
        self.operation = operation
        self.operands = operands
        self.value = value
        self.name = name
        self.serial = next(_serials)
        if not self.serial % 256:  # tracing and deriving can take minutes
            deadline.check()
        self.total: bool = _is_total(operation, operands)  # defined for all values of the variables

    def apply(self, operation: str, *operands: Any) -> "Node":
        return build(operation, *operands)

    def constant(self, value: float) -> "Node":
        return as_node(value)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return array_function(func, args, kwargs)

    # A comparison states a condition. Sets and dictionaries go by identity.
    def __lt__(self, other: Any) -> Any:
        return _compared(self, "<", other)

    def __le__(self, other: Any) -> Any:
        return _compared(self, "<=", other)

    def __gt__(self, other: Any) -> Any:
        return _compared(self, ">", other)

    def __ge__(self, other: Any) -> Any:
        return _compared(self, ">=", other)

    def __eq__(self, other: Any) -> Any:
        return _compared(self, "==", other)

    def __ne__(self, other: Any) -> Any:
        return _compared(self, "!=", other)

    __hash__ = object.__hash__

    __mod__, __rmod__ = by_ufunc(np.remainder), by_ufunc(np.remainder, True)
    __floordiv__, __rfloordiv__ = by_ufunc(np.floor_divide), by_ufunc(np.floor_divide, True)
    __divmod__, __rdivmod__ = by_ufunc(np.divmod), by_ufunc(np.divmod, True)
    __floor__, __ceil__, __trunc__ = by_ufunc(np.floor), by_ufunc(np.ceil), by_ufunc(np.trunc)

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self, digits or 0)  # type: ignore[call-overload]

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        return as_relation(self) if kind == "b" else self.__trunc__() if kind in "iu" else self

    # Python needs plain values from these, so each value is a branch.
    def __bool__(self) -> bool:
        return bool(as_relation(self))

    def __int__(self) -> int:
        return whole_value(self.__trunc__())

    def __index__(self) -> int:
        if not is_whole(self):
            raise TracingError("an index must be a whole number; write int(...) around it.")
        return whole_value(self)

    def __copy__(self) -> "Node":
        return self

    def __deepcopy__(self, memo: object) -> "Node":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Serial numbers identify nodes within one process only, so a pickled node is built anew.
        if self.operands:
            return build, (self.operation, *self.operands)
        return (variable, (self.name,)) if self.value is None else (as_node, (self.value,))

    def __repr__(self) -> str:
        return f"<traced {self.name or (self.operation if self.value is None else self.value)}>"


def _compared(node: Node, sign: str, other: Any) -> Any:
    if isinstance(other, list | tuple) or (isinstance(other, np.ndarray) and other.ndim):
        return np.array([_compared(node, sign, entry) for entry in other], object).view(Vector)
    tracer = respondent.get()
    known = tracer.comparisons if tracer is not None and isinstance(other, float | int) else {}
    key = (node.serial, sign, other if isinstance(other, float | int) else None)
    if key not in known:
        right = as_node(other[()] if isinstance(other, np.ndarray) else other)
        if right.value in (math.inf, -math.inf):
            node, right = as_node(0.0), as_node(np.sign(right.value))
        known[key] = Relation.between(node, sign, right)
    return known[key]


def as_relation(value: Any) -> Relation:
    """A condition as it is, and a number as whether it is not zero."""
    if isinstance(value, Relation):
        return value
    node = as_node(value)
    if node.value is not None:
        return Relation(as_node(-1.0 if node.value else 1.0))
    if node.operation == "select" and [x.value for x in node.operands[1:]] in ([1, 0], [0, 1]):
        holds = Relation(0.5 - build("select", node.operands[0], 1.0, 0.0), literal=node.operands[0])
        return holds if node.operands[1].value else ~holds
    return Relation.between(node, "!=", as_node(0.0))


def is_whole(node: Node) -> bool:
    """Whether the form of an expression shows that its value is a whole number."""
    stack, seen = [node], set()
    while stack:
        if (part := stack.pop()).serial in seen or part.operation in ("floor", "sign"):
            continue
        seen.add(part.serial)
        if part.operation in ("add", "subtract", "multiply", "negative", "abs", "min", "max", "select"):
            stack += part.operands[part.operation == "select" :]
        elif part.operation == "power" and (part.operands[1].value or -1) > 0:
            stack += part.operands
        elif not (getattr(part.operation, "whole", False) if part.value is None else part.value.is_integer()):
            return False
    return True


def _is_total(operation: str, operands: tuple[Node, ...]) -> bool:
    if isinstance(operation, Custom) and not operation.total:
        return False
    if operation in _PARTIAL:
        last = operands[-1].value
        harmless = last is not None and (
            (operation == "divide" and last != 0) or (operation == "power" and last >= 0 and last.is_integer())
        )
        if not harmless:
            return False
    return all(operand.total for operand in operands)


def variable(name: str) -> Node:
    """A new variable. Two variables with one name are still two."""
    return Node("variable", name=name)


def variables(name: str, count: int) -> tuple[Node, ...]:
    return tuple(variable(f"{name}[{index}]") for index in range(count))


def as_node(value: Any) -> Node:
    """A node as it is, a real number as a constant, or a condition as its mask."""
    if isinstance(value, Node):
        return value
    if isinstance(value, Relation):
        return as_node(value.mask)
    if isinstance(value, str | bytes | complex | np.complexfloating) or not hasattr(value, "__float__"):
        raise TracingError(f"expected a real number or a traced value, not {value!r}{advice_on_ranges(value)}.")
    number = float(value) + 0.0  # one zero, without a sign
    key = (number if number == number else "nan",)
    node = _known.get(key)
    if node is None:
        node = _known[key] = Node("constant", value=number)
    return node


def build(operation: str, *operands: Any) -> Node:
    """The node for an operation on nodes and numbers."""
    nodes = tuple([x if type(x) is Node else as_node(x) for x in operands])
    if operation in COMMUTATIVE and _position(nodes[0]) > _position(nodes[1]):
        nodes = nodes[::-1]
    simpler = _decided(operation, nodes)
    if simpler is None:
        simpler = _simplified(operation, nodes[0], nodes[-1])
    if simpler is None and "negative" in [node.operation for node in nodes]:
        simpler = _with_sign_outside(operation, nodes)
    if simpler is not None:
        return simpler
    key = (operation, *[node.serial for node in nodes])
    node = _known.get(key)
    if node is None:
        node = _known[key] = Node(operation, nodes)
    return node


def _position(node: Node) -> int:
    """Constants come first among commuting operands."""
    return node.serial if node.value is None else -1


def _decided(operation: str, nodes: tuple[Node, ...]) -> Node | None:
    """What a condition or a selection comes to when constants settle it. A settled condition is 0 or 1."""
    first = nodes[0].value
    if operation == "select":
        if first is None:
            return nodes[1] if nodes[1] is nodes[2] else None
        return nodes[1] if first else nodes[2]
    if first is None or operation not in CONDITIONS:
        return None
    if operation in ("and", "or"):
        return nodes[1] if bool(first) == (operation == "and") else nodes[0]
    return None if nodes[-1].value is None else as_node(NUMPY[operation](*[node.value for node in nodes]))


def _with_sign_outside(operation: str, nodes: tuple[Node, ...]) -> Node | None:
    """Move an operand's minus sign outward, where signs cancel. Mirrored rules then share their operations."""
    a, b = nodes[-2:] if len(nodes) > 1 else nodes * 2
    a_signed, b_signed = a.operation == "negative", b.operation == "negative"
    both_signed = (a_signed or a.value is not None) and (b_signed or b.value is not None)
    result: Node | None = None
    match operation:
        case "add":
            result = a - -b if b_signed else b - -a
        case "subtract":
            result = a + -b if b_signed else -(-a + b)
        case "multiply" | "divide" if both_signed and b.value != 0:  # zero has no sign to take over
            result = build(operation, -a, -b)
        case "multiply" | "divide":
            result = -(build(operation, -a, b) if a_signed else build(operation, a, -b))
        case "min" | "max" if both_signed:
            result = -build("max" if operation == "min" else "min", -a, -b)
        case "less" | "less_equal" if both_signed:
            result = build(operation, -b, -a)
        case "select" if both_signed:
            result = -build(operation, nodes[0], -a, -b)
        case "abs":
            result = abs(-a)
        case "power" if b.value is not None and b.value % 2 == 0:
            result = (-a) ** b
    return result


def _simplified(operation: str, a: Node, b: Node) -> Node | None:
    if a.value is not None and operation == "negative":
        return as_node(-a.value)
    if a.value is not None and operation == "floor":
        return as_node(np.floor(a.value))
    if a.value is not None and b.value is not None and operation in _RATIONAL:
        return _folded(operation, a.value, b.value)
    match operation:
        case "add" if a.value == 0:
            return b
        case "subtract":
            if b.value == 0:
                return a
            if a.value == 0:
                return build("negative", b)
            if a is b and a.total:
                return as_node(0.0)
        case "multiply":
            if a.value == 1:
                return b
            if a.value == -1:
                return build("negative", b)
            if a.value == 0 and b.total:
                return a
            if a is b:
                return build("power", a, 2.0)
        case "divide" | "power" if b.value == 1:
            return a
        case "power" if b.value == 0 and a.total:
            return as_node(1.0)
        case "negative" if a.operation == "negative":
            return a.operands[0]
        case "not" if a.operation == "not":
            return a.operands[0]
        case "min" | "max" | "and" | "or" if a is b:
            return a
        case "min" if a.value == math.inf:
            return b
        case "max" if a.value == -math.inf:
            return b
    return None


def _folded(operation: str, a: float, b: float) -> Node | None:
    """The result of an operation on constants, if a double holds it exactly."""
    operands = (a,) if operation == "abs" else (a, b)
    try:
        exact = _RATIONAL[operation](*map(Fraction, operands))
        return as_node(float(exact)) if exact is not None and float(exact) == exact else None
    except (ArithmeticError, ValueError):
        return None
