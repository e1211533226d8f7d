"""The names that a case file declares, each with a stand-in, and the expressions that are written in them."""

import math
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from odebound.errors import InputError, suggest
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.io.document import Document
from odebound.io.expressions import is_name, names_in, normalised, parse_expression
from odebound.models.quantities import as_number, as_range

MOST_NAMES = 10_000
DECLARING = ("parameters", "controls", "uncertain", "disturbances", "unknowns", "states", "define")
_CONSTANTS = {"pi": math.pi, "π": math.pi}


class Scope:
    def __init__(self, document: Document, timed: bool):
        self.document, self.at = document, document.at
        self._nodes: dict[str, Node] = {"t": variable("t")} if timed else {}
        self._sections = dict.fromkeys(self._nodes, "time")
        for section in DECLARING:
            for name in document.section(section):
                with self.at(f"{section}.{name}"):
                    self._declare(section, name)

    def _declare(self, section: str, name: str) -> None:
        if not is_name(name):
            raise InputError("a name is made of letters, digits and _, and starts with no digit; rename it.")
        if (key := normalised(name)) in self._sections:
            raise InputError(f"the name {name!r} is used twice, here and under [{self._sections[key]}]; rename one.")
        if len(self._sections) >= MOST_NAMES:
            raise InputError(f"a case file may hold at most {MOST_NAMES} names.")
        self._sections[key], self._nodes[key] = section, variable(name)

    def look_up(self, name: str) -> Node:
        if name in self._nodes:
            return self._nodes[name]
        if name in _CONSTANTS:
            return as_node(_CONSTANTS[name])
        advice = "for the exponential, write exp(...)." if name == "e" else suggest(name, self._nodes)
        raise InputError(f"the name {name!r} is not declared; {advice}")

    def expression(self, given: Any) -> Node:
        if isinstance(given, str):
            return parse_expression(given, self.look_up)
        if isinstance(given, list | dict):
            raise InputError(f"expected a number or an expression in quotes, not {given!r}.")
        return as_node(as_number(given, "it"))

    def number(self, given: Any) -> Any:
        """A number may be written as a constant expression, such as "2*pi"."""
        if not isinstance(given, str):
            return given
        node = self.expression(given)
        for part in ordered([node]):
            if part.operation == "variable":
                raise InputError(f"a number is needed here, and {part.name} is a name; put formulas under [define].")
        return float(evaluate([node], {})[0])

    def range(self, given: Any, finite: bool = True) -> tuple[float, float]:
        return as_range([*map(self.number, given)] if isinstance(given, list) else given, "the range", finite)

    def define(self) -> None:
        """Put each expression of [define] in place of its stand-in."""
        given = {normalised(name): text for name, text in self.document.section("define").items()}
        uses = {name: [x for x in names_in(str(text)) if x in given] for name, text in given.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            with self.at(f"define.{cycle[0]}"):
                raise InputError(
                    f"the definition is circular ({' uses '.join(cycle[:12])}); break the circle."
                ) from None
        for name in order:
            with self.at(f"define.{name}"):
                self._nodes[name] = self.expression(given[name])

    def placed(self, nodes: Sequence[Node], values: Mapping[str, Any]) -> list[Node]:
        """Expressions with the model's nodes, by name, in place of the stand-ins."""
        bindings = {self._nodes[normalised(name)]: value for name, value in values.items()}
        for part in ordered(nodes, bindings):
            if part.operation == "variable":
                raise InputError(f"it cannot depend on {part.name}; use parameters and numbers.")
        return evaluate(nodes, bindings, as_node)
