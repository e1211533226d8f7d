"""What comparing traced values gives: a condition for a choice or an event, or the statement of a constraint."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.graph.questions import holds


def by_ufunc(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    """An operator's method that goes through NumPy, which broadcasts and comes back to `__array_ufunc__`."""
    return (lambda self, other: ufunc(other, self)) if reflected else lambda self, *others: ufunc(self, *others)


@dataclass(frozen=True, eq=False)
class Relation:
    """As a constraint, `residual <= 0` or `residual = 0`, where a strict inequality is read as a weak one.

    `literal` is the graph of the condition exactly as it was written, if it was not given by its residual.
    """

    residual: Any
    equality: bool = False
    text: str = ""
    literal: Any = None

    @classmethod
    def between(cls, left: Any, sign: str, right: Any, text: str = "") -> "Relation":
        """Of two nodes, with a sign from <, <=, >, >=, == and !=."""
        if sign in (">", ">="):
            return cls.between(right, sign.replace(">", "<"), left, text)
        if sign == "!=":
            return ~cls.between(left, "==", right, text)
        literal = left.apply("less" if sign == "<" else "less_equal", left, right)
        if sign == "==":
            literal = left.apply("and", literal, left.apply("less_equal", right, left))
        return cls(left - right, sign == "==", text, literal)

    @classmethod
    def of_condition(cls, literal: Any) -> "Relation":
        """From the graph of a condition. A single comparison keeps the difference of its sides as the residual."""
        if literal.operation in ("less", "less_equal"):
            return cls(literal.operands[0] - literal.operands[1], literal=literal)
        return cls(literal.apply("select", literal, -1.0, 1.0), literal=literal)

    @property
    def condition(self) -> Any:
        if self.literal is not None:
            return self.literal
        return self.between(self.residual, "==" if self.equality else "<=", self.residual.constant(0.0)).literal

    @property
    def mask(self) -> Any:
        """One where the condition holds, and zero elsewhere."""
        return self.residual.apply("select", self.condition, 1.0, 0.0)

    @property
    def _excess(self) -> Any:
        return abs(self.residual) if self.equality else self.residual

    def _joined(self, other: "Relation", logic: str, extreme: str) -> "Relation":
        for one, rest in ((self, other), (other, self)):
            if one.condition.value is not None:
                return rest if bool(one.condition.value) == (logic == "and") else one
        apply = self.residual.apply
        return Relation(
            apply(extreme, self._excess, other._excess), literal=apply(logic, self.condition, other.condition)
        )

    def __and__(self, other: Any) -> Any:
        return self._joined(other, "and", "max") if isinstance(other, Relation) else self.__rand__(other)

    def __or__(self, other: Any) -> Any:
        return self._joined(other, "or", "min") if isinstance(other, Relation) else self.__ror__(other)

    def __invert__(self) -> "Relation":
        return Relation(-self._excess, literal=self.residual.apply("not", self.condition))

    def __bool__(self) -> bool:
        return holds(self.condition)

    def __index__(self) -> int:
        return int(bool(self))

    def astype(self, dtype: Any) -> Any:
        return self if np.dtype(dtype) == bool else self.mask

    def any(self) -> "Relation":
        return self

    all = any

    # In arithmetic a condition is its mask.
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self.residual.__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self.residual.__array_function__(func, types, args, kwargs)

    __rand__, __ror__ = by_ufunc(np.bitwise_and, True), by_ufunc(np.bitwise_or, True)
    __xor__, __rxor__ = by_ufunc(np.bitwise_xor), by_ufunc(np.bitwise_xor, True)
    __add__, __radd__ = by_ufunc(np.add), by_ufunc(np.add, True)
    __sub__, __rsub__ = by_ufunc(np.subtract), by_ufunc(np.subtract, True)
    __mul__, __rmul__ = by_ufunc(np.multiply), by_ufunc(np.multiply, True)
    __truediv__, __rtruediv__ = by_ufunc(np.divide), by_ufunc(np.divide, True)
    __pow__, __rpow__ = by_ufunc(np.power), by_ufunc(np.power, True)
    __neg__, __abs__ = by_ufunc(np.negative), by_ufunc(np.absolute)
    __lt__, __le__, __eq__ = by_ufunc(np.less), by_ufunc(np.less_equal), by_ufunc(np.equal)
    __gt__, __ge__, __ne__ = by_ufunc(np.greater), by_ufunc(np.greater_equal), by_ufunc(np.not_equal)
    __hash__ = object.__hash__
