"""What a method is: a frozen set of options, and one or more abilities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Margins, Request, Trajectories
from odebound.methods.workspace import Workspace
from odebound.models.model import Model

RIGOROUS, TOLERANCE, DISCRETIZED = "rigorous", "tolerance", "discretized"
Report: TypeAlias = Callable[[int, float], None]  # hears of the boxes so far, and of how loose they still are


def weakest(*guarantees: str) -> str:
    return max(guarantees, key=(RIGOROUS, TOLERANCE, DISCRETIZED).index)


@dataclass(frozen=True)
class Method:
    name: ClassVar[str]  # on the command line and in results
    covers: ClassVar[tuple[type[Model], ...]]

    def plain_options(self) -> dict[str, Any]:
        """Those that a file can hold: a method by its name, and no function of the user's."""
        values = {name: value.name if isinstance(value, Method) else value for name, value in vars(self).items()}
        values = {name: x.item() if isinstance(x, np.generic) else x for name, x in values.items()}
        return {name: x for name, x in values.items() if isinstance(x, bool | int | float | str | None)}

    def rigorous_part(self) -> Method | None:
        """For a strategy in which weaker methods may stand in: the same without those."""
        return None


@dataclass(frozen=True, eq=False)
class Reach:
    """Bounds of an ODE's states, indexed [time, state]. They end early if `complete` is false.

    A method that bounds the model's outputs too gives a column for each, after those of the states.
    """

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
    # Proved, like `lower` [time, column]: some trajectory is at or under the first, and some at or over the second.
    # NaN where nothing is proved.
    reached_lower: Array | None = None
    reached_upper: Array | None = None


@dataclass(frozen=True, eq=False)
class Extent:
    """Bounds of named quantities that do not depend on time."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    guarantee: str
    message: str = ""
    unique: bool = False  # whether an equation system is proved to have exactly one root for all values


class Enclosing(Method):
    """A method of `bound`."""

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach | Extent:
        raise NotImplementedError


PARTS = ("lower", "convex", "concave", "upper", "convex_slopes", "concave_slopes")  # of `Relaxed`


@dataclass(frozen=True, eq=False)
class Relaxed:
    """States on a batch of boxes, each at one point, indexed [time, state, box]. NaN is no bound.

    Slopes are indexed [time, state, variable, box], and have no variables unless they were asked for.
    No value is wrong by more than `error`, and no subtangent, anywhere in its box, by more than `tilt` beyond that.
    """

    lower: Array
    upper: Array
    convex: Array
    concave: Array
    convex_slopes: Array
    concave_slopes: Array
    error: Array
    tilt: Array | float = 0.0
    rootless: Array | bool = False  # [box]: there is no solution at the point; its subtangents hold all the same
    note: str = ""

    @classmethod
    def flat(cls, lower: Array, upper: Array, error: Array, variables: int = 0) -> Relaxed:
        """Bounds, as their own relaxations."""
        slopes = np.zeros((*lower.shape[:2], variables, lower.shape[2]))
        return cls(lower, upper, lower, upper, slopes, slopes, error)

    @property
    def empty(self) -> Array:
        """For each box, whether it is proved to have no solution."""
        empty: Array = np.any(self.lower == np.inf, axis=(0, 1))
        return empty

    def padded(self, tilted: bool = False) -> Relaxed:
        """The same with the error taken off or added on."""
        e = self.error + self.tilt if tilted else self.error
        return replace(
            self, lower=self.lower - e, upper=self.upper + e, convex=self.convex - e, concave=self.concave + e
        )


class Relaxer:
    """Boxes and points are indexed [variable, box]."""

    guarantee: str
    trajectories: Trajectories | None = None  # of a discretisation, if the relaxations are of that and not of the ODE

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        raise NotImplementedError

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        raise NotImplementedError

    def derivatives(self, lower: Array, upper: Array, points: Array, direction: Array) -> Array:
        """Of the relaxations, [side, state, box], along a direction [variable, 1]."""
        raise UnsupportedError("this method has no directional derivatives; use its subgradients.")


class Relaxing(Method):
    """A method of `relax`, which also feeds the lower bounds."""

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:
        raise NotImplementedError


class Bounding(Method):
    """A method of `lower_bound` and `minimize`."""

    @property
    def relaxing(self) -> Relaxing | None:
        """The relaxations that the bounds come from, if any."""
        return None

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        raise NotImplementedError


class Verifying(Method):
    """A method of `verify`."""

    def margins(self, workspace: Workspace) -> Margins:
        raise NotImplementedError

    def is_final(self, workspace: Workspace) -> bool:
        """Whether its margins need no search, and so no simulation that gives them a scale."""
        return False

    def account(self, guarantee: str, sources: frozenset[str]) -> tuple[str, str]:
        """The methods that a verdict with this guarantee and these sources rests on, and a note on that."""
        return self.name, ""
