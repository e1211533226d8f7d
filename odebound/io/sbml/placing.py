"""Graphs in a file's symbols, as the functions that `ODE` traces."""

from collections.abc import Iterable, Mapping
from typing import Any

from odebound.graph.node import Node
from odebound.graph.relation import Relation
from odebound.io.sbml.events import Firing
from odebound.models.events import Event


class Placing:
    def placed(self, nodes: Iterable[Node], t: Any, x: Any, p: Any) -> list[Node]:
        """With the arguments of a model's function in place of the symbols."""
        raise NotImplementedError

    def _by_name(self, nodes: Mapping[Any, Node], t: Any, x: Any, p: Any) -> dict[str, Node]:
        names = [key if isinstance(key, str) else key.name for key in nodes]
        return dict(zip(names, self.placed(nodes.values(), t, x, p), strict=True))

    def _holds(self, condition: Node, t: Any, x: Any, p: Any) -> Relation:
        return Relation.of_condition(self.placed([condition], t, x, p)[0])

    def _event(self, firing: Firing) -> Event:
        when = firing.when
        timing = {"when": lambda t, x, p: self._holds(when, t, x, p)} if isinstance(when, Node) else {"at": when}
        return Event(set=lambda t, x, p: self._by_name(firing.values, t, x, p), **timing)
