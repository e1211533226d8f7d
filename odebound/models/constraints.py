"""Constraints, from what users' functions return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node, as_node
from odebound.graph.relation import Relation
from odebound.models.model import Model
from odebound.models.quantities import as_range


@dataclass(frozen=True, eq=False)
class Constraint:
    """`residual <= 0`, or `residual = 0`; with a span, at every time in it."""

    text: str
    residual: Node
    equality: bool
    span: tuple[float, float] | None = None

    @property
    def lasting(self) -> bool:
        """Whether it must hold at more than one time."""
        return self.span is not None and self.span[0] < self.span[1]


def constraints(model: Model, result: Any, role: str, span: tuple[float, float] | None = None) -> list[Constraint]:
    """From one relation or a list of them. With a span, an entry may be a relation and a shorter span."""

    def has_window(entry: Any) -> bool:
        return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], list | tuple)

    several = isinstance(result, list | tuple | np.ndarray) and not has_window(result)
    found = []
    for index, entry in enumerate(result if several else [result]):
        name, window = f"{role}[{index}]", span
        if span is not None and has_window(entry):
            entry, window = entry[0], as_range(entry[1], f"the span of {name}")
            if window[0] < span[0] or span[1] < window[1]:
                raise InputError(f"the span {list(window)} reaches outside the time span {list(span)}; shorten it.")
        if isinstance(entry, bool | np.bool_):
            entry = Relation(as_node(-1.0 if entry else 1.0))
        if not isinstance(entry, Relation):
            raise InputError(f"{name} must be a comparison such as x[0] <= 3, not {entry!r}.")
        found.append(Constraint(entry.text or name, model.checked(entry.residual, role)[0], entry.equality, window))
    return found


def spans(constraints: Sequence[Constraint]) -> Array:
    """[constraint, (start, end)]"""
    return np.reshape([entry.span for entry in constraints], (-1, 2))


def in_force(constraints: Sequence[Constraint], times: Array) -> Array:
    """[constraint, time]"""
    windows = spans(constraints)
    found: Array = (windows[:, :1] <= times) & (times <= windows[:, 1:])
    return found
