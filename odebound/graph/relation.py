"""What comparing traced values gives: a condition for a choice or an event, or the statement of a constraint."""

from dataclasses import dataclass
from typing import Any, NoReturn

from odebound.errors import TracingError


def refuse_comparison(*_: object) -> NoReturn:
    raise TracingError(
        "a value that stands for a whole range cannot be compared here; write np.where(condition, a, b), "
        "np.maximum(a, b), np.minimum(a, b), np.abs(a) or np.clip(a, low, high)."
    )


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
        apply = self.residual.apply
        return Relation(
            apply(extreme, self._excess, other._excess), literal=apply(logic, self.condition, other.condition)
        )

    def __and__(self, other: "Relation") -> "Relation":
        return self._joined(other, "and", "max")

    def __or__(self, other: "Relation") -> "Relation":
        return self._joined(other, "or", "min")

    def __invert__(self) -> "Relation":
        return Relation(-self._excess, literal=self.residual.apply("not", self.condition))

    __bool__ = __float__ = __mul__ = __rmul__ = __add__ = __radd__ = __sub__ = __rsub__ = refuse_comparison
    __array_ufunc__ = refuse_comparison
