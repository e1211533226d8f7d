"""What fences are put around."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from odebound.arithmetic.directed import Ends
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node
from odebound.models.limits import jumps

Narrowing = Callable[[Mapping[Node, Any], Container[Node]], dict[Node, Any]]


@dataclass(frozen=True, eq=False)
class Equations:
    """Rates of the time, the states, and `inputs` that lie in one interval from one time of a mesh to the next."""

    time: Node
    states: tuple[Node, ...]
    rates: tuple[Node, ...]
    inputs: tuple[Node, ...]
    known: tuple[Ends, ...]  # ranges that all solutions keep
    narrowed: Narrowing | None = None  # by the relations that they keep
    jumps: tuple[dict[int, Node], ...] = ()
    tables: tuple[Node, ...] = ()  # the inputs that follow the time
    # States that solutions keep above zero, and that the rates divide by. With these, the caller checks the domains.
    positive: tuple[Node, ...] = ()

    @cached_property
    def slopes(self) -> list[dict[Node, Node]]:
        """For each rate, its derivative by each symbol that it reads other than through a step."""
        found = []
        for rate in self.rates:
            order = ordered([rate])
            chosen = [
                x.operands[0] if x.operation == "select" else x for x in order if x.operation == "select" or jumps(x)
            ]
            stepped = set(ordered(chosen))
            symbols = [x for x in order if x.operation == "variable" and x not in stepped]
            found.append(dict(zip(symbols, gradient(rate, symbols), strict=True)))
        return found

    @cached_property
    def moving(self) -> set[Node]:
        """The nodes of the rates that change between two times of the mesh."""
        changing = (state for state, rate in zip(self.states, self.rates, strict=True) if rate.value != 0)
        return dependents(ordered(self.rates), (self.time, *changing))

    @property
    def continuous(self) -> bool:
        """Between two times of the mesh."""
        return not any(map(jumps, self.moving))
