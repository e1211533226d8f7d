"""Traced events as users would state them, to build another model from the graphs of one."""

from collections.abc import Callable, Sequence
from typing import Any

from odebound.graph.node import Node
from odebound.graph.relation import Relation
from odebound.models.events import Event, TracedEvent


def restated(event: TracedEvent, moved: Callable[..., list[Node]], first_state: int = 0) -> Event:
    """`moved(nodes, p, t, x)` gives graphs in the new model's symbols; for times, `t` and `x` are left out.

    There, the old states start at the index `first_state`.
    """

    def times(nodes: Sequence[Node]) -> Callable[..., list[Node]]:
        return lambda p: moved(nodes, p)

    def condition(t: Node, x: Any, p: Any) -> Relation:
        return Relation.of_condition(moved([event.condition], p, t, x)[0])

    def values(t: Node, x: Any, p: Any) -> dict[int, Node]:
        nodes = moved(list(event.values.values()), p, t, x)
        return {first_state + index: node for index, node in zip(event.values, nodes, strict=True)}

    if event.condition is not None:
        return Event(when=condition, set=values, terminal=event.terminal)
    if not event.cycle:
        return Event(at=times(event.times), set=values, terminal=event.terminal)
    every, start, until = (times([node]) for node in event.cycle)
    return Event(every=every, start=start, until=until, set=values, terminal=event.terminal)
