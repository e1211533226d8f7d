"""Models without time or equations."""

from collections.abc import Callable
from typing import Any

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.graph.number import Vector
from odebound.graph.trace import call
from odebound.models.model import Model


class Function(Model):
    """A model without time, which is one number as a function of some ranges.

    `bound` encloses its range, `relax` relaxes it, and `minimize` finds its global minimum. It is the objective of a
    `Problem`, unless that has its own, which reads the function's value as `x[0]`. The function may branch only where
    its value does not jump, as `min`, `max` and `abs` do.

    Args:
        function: `function(p)` returns one number, and is written in plain Python and NumPy. It may be None if the
            problem has only constraints, or an objective of its own.
        p: A list or a dictionary whose entries are numbers, `(low, high)` pairs, `Range` or `Uncertain`.

    Attributes:
        variable_names: The names of the entries of `p` that have a range, in the order of a point's coordinates.

    Example:
        >>> wells = ob.Function(lambda p: (p["a"] ** 2 - 1) ** 2 + p["a"] / 4, {"a": (-2, 2)})
        >>> best = ob.minimize(wells)
        >>> best.status, round(best.p["a"], 2), round(best.fun, 2)
        ('optimal', -1.03, -0.25)
    """

    kind = "a function"

    @in_standard_arithmetic
    def __init__(self, function: Callable[..., Any] | None, p: Any):
        super().__init__(p)
        self._refuse_signals()
        stated = [] if function is None else call(function, "the function", {"p": self.p}, entries=self._attributes)
        self.outputs: tuple[Node, ...] = self.checked(stated, "the function")
        if function is not None and len(self.outputs) != 1:
            raise InputError(f"the function returns {len(self.outputs)} values; return one number.")

    @property
    def x(self) -> Vector:
        return Vector.of(self.outputs)

    def __repr__(self) -> str:
        return f"Function(variables={list(self.variable_names)})"
