"""What a search asks of a method."""

from typing import Any, Protocol

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes


class Bounder(Protocol):
    """Raises the bounds of boxes. It may also cut off any part that costs more than the cutoff."""

    guarantee: str
    solves: int  # the parameter values at which an auxiliary problem has been solved
    error: float  # what numerical error took off a typical bound in the last batch

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes: ...


class Margins(Bounder, Protocol):
    """A bounder whose cost is the margin: the least, over all constraints, of how much room is left."""

    confirmed: str  # the guarantee of `confirm`

    def estimate(self, points: Array) -> Array:
        """The margin at points [variable, point], cheaply; NaN where that fails."""

    def confirm(self, points: Array) -> Array:
        """An upper bound of the margin at each point."""

    def named(self, point: Array) -> dict[str, Any]:
        """A counterexample by name, with the values that it takes for any disturbances."""

    def failure(self, point: Array) -> tuple[str, float | None]:
        """The text of a constraint that a counterexample fails, and the time at which it does."""
