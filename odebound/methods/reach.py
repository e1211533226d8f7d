"""What a method of `bound` returns for an ODE."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from odebound.engines.interface import Array
from odebound.graph.node import Node


@dataclass(frozen=True, eq=False)
class Reach:
    """Bounds of an ODE's states, indexed [time, state]. They end early if `complete` is false."""

    t: Array
    lower: Array
    upper: Array
    at: Callable[[Array], tuple[Array, Array]]  # the bounds at any increasing times up to the last of `t`
    guarantee: str
    complete: bool = True
    message: str = ""
    method: str = ""  # if it was not the one that was asked
    loose_because: str = ""  # what to tell if the tube is far wider than its samples; empty if it is known to be tight
    # Bounds [window, expression] of expressions during windows of time [window, (start, end)], if the method has them.
    during: Callable[[Sequence[Node], Array], tuple[Array, Array]] | None = None
