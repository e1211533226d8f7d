"""Putting definitions in place of symbols, however long their chains are."""

from collections.abc import Callable, Sequence

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.graph.steps import settled
from odebound.io.sbml.infinities import without_infinities


class Resolver:
    def __init__(self, define: Callable[[Node], Node | None], has_infinity: bool = False):
        """`define` gives a symbol's definition, or None for one that stays."""
        self._define, self._has_infinity = define, has_infinity
        self._found: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        return self.all([node])[0]

    def all(self, nodes: Sequence[Node]) -> list[Node]:
        for symbol in (symbols := _symbols(nodes)):
            self._resolve(symbol)
        found = settled(nodes, {symbol: self._found[symbol] for symbol in symbols})
        return [*map(without_infinities, found)] if self._has_infinity else found

    def _resolve(self, top: Node) -> None:
        stack, chain = [top], dict[Node, tuple[Node, list[Node]]]()
        while stack:
            if (symbol := stack[-1]) in self._found:
                stack.pop()
            elif symbol in chain:
                definition, used = chain.pop(symbol)
                (self._found[symbol],) = settled([definition], {x: self._found[x] for x in used})
            elif (stated := self._define(symbol)) is None:
                self._found[symbol] = symbol
            else:
                chain[symbol] = stated, (used := _symbols([stated]))
                for other in (other for other in used if other in chain):
                    names = [x.name for x in (*chain, other)][[*map(id, chain)].index(id(other)) :]
                    raise InputError(f"the model is circular ({' uses '.join(names[:12])}); break the circle.")
                stack += used


def _symbols(nodes: Sequence[Node]) -> list[Node]:
    return sorted(variables_of(*nodes), key=lambda x: x.serial)
