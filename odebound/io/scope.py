"""The names that a case file declares, each with a stand-in, and the expressions that are written in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import chain, count
from typing import Any

from odebound.errors import InputError, suggest
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.graph.relation import Relation
from odebound.io.document import Document
from odebound.io.expressions import is_name, names_in, normalised, parse
from odebound.io.inputs_section import Input, read_input
from odebound.io.sbml.network import Network
from odebound.io.terms import Conjunction, Term
from odebound.models.quantities import as_number, as_range

MOST_NAMES = 20_000
DECLARING = ("parameters", "controls", "uncertain", "disturbances", "unknowns", "states", "inputs", "define", "outputs")
_CONSTANTS = {"pi": math.pi, "π": math.pi}


class Scope:
    def __init__(self, document: Document, timed: bool, network: Network | None = None):
        """An SBML model's ids are names too. If `t` is one, the time is `time`, with underscores as needed."""
        self.document, self.at = document, document.at
        self.ids = {} if network is None else network.symbols
        self.time = next(x for x in chain("t", ("time" + "_" * k for k in count())) if x not in self.ids)
        self._time = variable("t") if network is None else network.time
        self._nodes: dict[str, Node] = {self.time: self._time} if timed else {}
        self._conditions: dict[str, Conjunction] = {}
        self.inputs: list[Input] = []
        self.formulas: dict[str, Node] = {}  # for ids, which keep their stand-ins since an experiment may set them
        self._sections = dict.fromkeys(self._nodes, "time")
        self._nodes |= self.ids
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
        if section == "outputs" and name in self.ids:
            raise InputError(f"{name} is an id of the model, and is reported if it varies; choose another name.")
        self._sections[key], self._nodes[key] = section, self.ids[name] if name in self.ids else variable(name)

    def look_up(self, name: str) -> Term:
        if name in self._conditions:
            return self._conditions[name]
        if name in self._nodes:
            return self._nodes[name]
        if name in _CONSTANTS:
            return as_node(_CONSTANTS[name])
        advice = "for the exponential, write exp(...)." if name == "e" else suggest(name, self._nodes)
        raise InputError(f"the name {name!r} is not declared; {advice}")

    def _term(self, given: Any) -> Term:
        if isinstance(given, str):
            return parse(given, self.look_up, self._nodes)
        if isinstance(given, list | dict):
            raise InputError(f"expected a number or an expression in quotes, not {given!r}.")
        return as_node(as_number(given, "it"))

    def expression(self, given: Any) -> Node:
        if isinstance(term := self._term(given), Conjunction):
            raise InputError("this is a relation, and a number is needed; for a choice, write where(condition, a, b).")
        return term

    def condition(self, given: Any) -> Conjunction:
        if not isinstance(given, str):
            raise InputError(f'expected a relation in quotes, such as "x <= 3", not {given!r}.')
        if not isinstance(term := self._term(given), Conjunction):
            raise InputError("this is no relation; compare two sides with <=, >= or =.")
        return term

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
        """Put each input, definition and output in place of its stand-in."""
        for name, entry in self.document.section("inputs").items():
            with self.at(f"inputs.{name}"):
                self.inputs.append(read_input(name, entry, self.document.path.parent, self.number))
            self._put(normalised(name), self.inputs[-1].at(self._time))
        texts = self.document.section("define") | self.document.section("outputs")
        given = {normalised(name): text for name, text in texts.items()}
        uses = {name: [x for x in names_in(str(text)) if x in given] for name, text in given.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            with self.at(f"{self._sections[cycle[0]]}.{cycle[0]}"):
                raise InputError(
                    f"the definition is circular ({' uses '.join(cycle[:12])}); break the circle."
                ) from None
        for name in order:
            with self.at(f"{self._sections[name]}.{name}"):
                may_be_condition = self._sections[name] == "define" and name not in self.ids
                term = self._term(given[name]) if may_be_condition else self.expression(given[name])
            if isinstance(term, Conjunction):
                self._conditions[name] = term
            else:
                self._put(name, term)

    def _put(self, name: str, node: Node) -> None:
        (self.formulas if name in self.ids else self._nodes)[name] = node

    def ids_in(self, nodes: Sequence[Node]) -> list[str]:
        return [x.name for x in ordered(nodes) if x is self.ids.get(x.name)]

    def placed(self, nodes: Sequence[Node], values: Mapping[str, Any]) -> list[Node]:
        """Expressions with the model's nodes, by name, in place of the stand-ins."""
        bindings = {
            self._nodes[key]: value for name, value in values.items() if (key := normalised(name)) in self._nodes
        }
        for part in ordered(nodes, bindings):
            if part.operation == "variable":
                raise InputError(f"it cannot depend on {part.name}; use parameters and numbers.")
        return evaluate(nodes, bindings, as_node)

    def placed_relations(self, relations: Sequence[Relation], values: Mapping[str, Any]) -> list[Relation]:
        nodes = iter(self.placed([node for x in relations for node in (x.residual, x.condition)], values))
        return [replace(relation, residual=next(nodes), literal=next(nodes)) for relation in relations]
