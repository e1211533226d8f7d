"""What comparing traced values gives: a statement for a constraint, which has no truth value."""

from dataclasses import dataclass
from typing import Any, NoReturn

from odebound.errors import TracingError


def refuse_comparison(*_: object) -> NoReturn:
    raise TracingError(
        "a value that stands for a whole range cannot be compared, as `if`, np.where and the built-in max and "
        "min do; write np.maximum(a, b), np.minimum(a, b), np.abs(a) or np.clip(a, low, high), on an np.array([...]) "
        "of your own one entry at a time, and write a chain of constraints as two. A rate may not jump: "
        "for `if t < 1`, write a short ramp such as np.interp(t, [1, 1.001], [before, after])."
    )


@dataclass(frozen=True, eq=False)
class Relation:
    """`residual <= 0`, or `residual = 0`. A strict inequality is read as a weak one."""

    residual: Any
    equality: bool = False
    text: str = ""

    __bool__ = __float__ = __mul__ = __rmul__ = __add__ = __radd__ = __sub__ = __rsub__ = refuse_comparison
    __array_ufunc__ = __and__ = __or__ = __invert__ = refuse_comparison
