"""Constraints, from what users' functions return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node, as_node
from odebound.graph.relation import Relation
from odebound.graph.steps import COMPARISONS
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
    """From one relation or a list of them.

    With a span, an entry may be a relation and a shorter span, or a dictionary with `holds`, `span` and `while`.
    """

    def has_window(entry: Any) -> bool:
        return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], list | tuple)

    several = isinstance(result, list | tuple | np.ndarray) and not has_window(result)
    found = []
    for index, entry in enumerate(result if several else [result]):
        name, window, limit = f"{role}[{index}]", span, None
        if span is not None and has_window(entry):
            entry = {"holds": entry[0], "span": entry[1]}
        if span is not None and isinstance(entry, dict):
            if "holds" not in entry or not entry.keys() <= {"holds", "span", "while"}:
                raise InputError(f"{name} needs the key 'holds', and may have 'span' and 'while', not {[*entry]}.")
            entry, window, limit = (
                entry["holds"],
                as_range(entry.get("span", span), f"the span of {name}"),
                entry.get("while"),
            )
            if window[0] < span[0] or span[1] < window[1]:
                raise InputError(f"the span {list(window)} reaches outside the time span {list(span)}; shorten it.")
        relation = _relation(entry, name)
        residual, equality = _residual(model, relation, role)
        if limit is not None:
            (condition,) = model.checked(_relation(limit, f"the `while` of {name}").condition, role)
            residual, equality = model.conditions.only_while(condition, abs(residual) if equality else residual), False
        found.append(Constraint(relation.text or name, residual, equality, window))
    return found


def _relation(entry: Any, name: str) -> Relation:
    if isinstance(entry, bool | np.bool_):
        return Relation(as_node(-1.0 if entry else 1.0))
    if not isinstance(entry, Relation):
        raise InputError(f"{name} must be a comparison such as x[0] <= 3, not {entry!r}.")
    return entry


def _residual(model: Model, relation: Relation, role: str) -> tuple[Node, bool]:
    """And whether it must be zero. A single comparison of continuous values keeps its own."""
    (residual,) = model.checked(relation.residual, role)
    if not model.may_jump:
        return residual, relation.equality
    (condition,), conditions = model.checked(relation.condition, role), model.conditions
    single = relation.equality or condition.operation in (*COMPARISONS, "constant")
    if single and not (conditions.reads_mode(condition) and conditions.is_discrete(condition)):
        return residual, relation.equality
    return as_node(conditions.residual(condition)), False


def spans(constraints: Sequence[Constraint]) -> Array:
    """[constraint, (start, end)]"""
    return np.reshape([entry.span for entry in constraints], (-1, 2))


def in_force(constraints: Sequence[Constraint], times: Array) -> Array:
    """[constraint, time]"""
    windows = spans(constraints)
    found: Array = (windows[:, :1] <= times) & (times <= windows[:, 1:])
    return found
