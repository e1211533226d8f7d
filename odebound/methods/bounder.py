"""What a search asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes

# From points [variable, point] and times, to states [time, state, point].
Trajectories: TypeAlias = Callable[[Array, Array], Array]


@dataclass(eq=False)
class Request:
    """How a bounder or a relaxer is to work. The defaults are for a caller with one box, who wants the best bound."""

    tolerance: float  # of integration. A search owns its request, and lowers this as its gap closes.
    persistent: bool = True  # whether a box that is hard to solve gets more work
    subdivides: bool = True  # whether the method may cut a box into pieces, to tighten its bound
    constrained: bool = False  # whether constraints and worst cases count, or only the cost
    rigorous: bool = False  # whether no weaker method may stand in

    @classmethod
    def of_search(cls, tolerance: float, rigorous: bool = False) -> "Request":
        """A search splits boxes itself, which is also the cheapest cure for a hard one."""
        return cls(tolerance, persistent=False, subdivides=False, constrained=True, rigorous=rigorous)


class Bounder:
    """Raises the bounds of boxes. It may also cut off any part that costs more than the cutoff."""

    guarantee: str
    sources: frozenset[str] = frozenset()  # the names of what its answers rest on, if that may vary
    solves = 0  # the parameter values at which an auxiliary problem has been solved
    error = 0.0  # what numerical error took off a typical bound in the last batch; NaN if that is not known
    failed: Array | bool = False  # for each box of the last batch, whether its solve failed
    exhausted = False  # whether most of the last batch ran out of steps
    trajectories: Trajectories | None = None  # of a discretisation, if the bounds are of that and not of the ODE

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        raise NotImplementedError


class Margins(Bounder):
    """A bounder whose cost is the margin: the least, over all constraints, of how much room is left."""

    confirmed: str  # the guarantee of `confirm`
    final = ""  # the name of the method, if its first bound and its promising point cannot be improved on

    def estimate(self, points: Array) -> Array:
        """The margin at points [variable, point], cheaply; NaN where that fails."""
        raise NotImplementedError

    def confirm(self, points: Array) -> Array:
        """An upper bound of the margin at each point."""
        raise NotImplementedError

    def named(self, point: Array) -> dict[str, Any]:
        """A counterexample by name, with the values that it takes for any disturbances."""
        raise NotImplementedError

    def failure(self, point: Array) -> tuple[str, float | None]:
        """The text of a constraint that a counterexample fails, and the time at which it does."""
        raise NotImplementedError
