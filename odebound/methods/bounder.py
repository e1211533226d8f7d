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
    best: Array | None = None  # a point whose scales suit the search. It is replaced when the incumbent moves far.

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
    stopped: Array | bool = False  # for each box of the last batch, whether its solve ended before the last time
    exhausted = False  # whether most of the last batch ran out of steps
    work = 0.0  # about how many operations all its batches have taken
    trajectories: Trajectories | None = None  # of a discretisation, if the bounds are of that and not of the ODE

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        raise NotImplementedError

    def report_as(self, other: "Bounder") -> None:
        """For a bounder that has handed its last batch to another."""
        self.guarantee, self.solves, self.error, self.work = other.guarantee, other.solves, other.error, other.work
        self.failed, self.stopped, self.exhausted = other.failed, other.stopped, other.exhausted
        self.sources |= other.sources


class Following(Bounder):
    """A bounder of one guarantee that is made again whenever the request has another best point."""

    def __init__(self, request: Request, build: Callable[[], Bounder]):
        self._request, self._build, self._best, self._bounder = request, build, request.best, build()
        self.guarantee, self._earlier = self._bounder.guarantee, (0, 0.0)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        if self._request.best is not self._best:
            self._bounder, self._best = self._build(), self._request.best
            self._earlier = self.solves, self.work
        found = self._bounder(boxes, cutoff)
        self.report_as(self._bounder)
        self.solves, self.work = self.solves + self._earlier[0], self.work + self._earlier[1]
        return found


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
