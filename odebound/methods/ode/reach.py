"""What a method of `bound` returns for an ODE."""

from collections.abc import Callable
from dataclasses import dataclass

from odebound.engines.interface import Array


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
