"""Models without time or equations."""

from collections.abc import Callable
from typing import Any

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.graph.number import Vector
from odebound.models.model import Model


class Function(Model):
    """function(p), one number, on the box that `p` describes. It is a problem's objective unless that has its own."""

    kind = "a function"

    @in_standard_arithmetic
    def __init__(self, function: Callable[..., Any] | None, p: Any):
        super().__init__(p)
        self._refuse_signals()
        self.outputs: tuple[Node, ...] = () if function is None else self.traced(function, "the function", p=self.p)
        if function is not None and len(self.outputs) != 1:
            raise InputError(f"the function returns {len(self.outputs)} values; return one number.")

    @property
    def x(self) -> Vector:
        return Vector.of(self.outputs)

    def __repr__(self) -> str:
        return f"Function(variables={list(self.variable_names)})"
