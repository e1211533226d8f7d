"""Lower bounds of the cost from relaxed states (Chui and Khan, section 4).

Each is the interval bound or better. All but that one also give a plane under the cost, with which a search cuts
off the part of a box that lies above the cutoff.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.lower_bounds.composition import Composition
from odebound.methods.lower_bounds.cutting_planes import minimised
from odebound.methods.lower_bounds.relaxed_cost import AffineCost, RelaxedCost
from odebound.methods.method import TOLERANCE, Bounding, Relaxing, weakest
from odebound.methods.sampling import DEFAULT_STEP, AffineEstimator, Stencil, checked_step
from odebound.methods.workspace import Workspace
from odebound.models.model import Model
from odebound.models.quantities import as_count
from odebound.solvers.safe_bounds import reduced_box, rounding_error

Plane = tuple[AffineEstimator, Array]  # with the most promising points


@dataclass(frozen=True, kw_only=True)
class RelaxationBound(Bounding):
    """`relaxation` is the method for the states; by default, the one that `relax` would take."""

    covers = (Model,)
    relaxation: Relaxing | str | None = None

    @property
    def relaxing(self) -> Relaxing:
        assert isinstance(self.relaxation, Relaxing)  # the registry has resolved any name
        return self.relaxation

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        return _RelaxationBounder(self, workspace, request)

    def relaxed_cost(self, bounder: "_RelaxationBounder", boxes: Boxes) -> RelaxedCost:
        return RelaxedCost(boxes, bounder.relaxer, bounder.composition, bounder.times)

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane | None:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class IntervalBound(RelaxationBound):
    """The cost in interval arithmetic on the states' bounds. One solve; converges linearly."""

    name: ClassVar[str] = "interval"

    def plane(self, cost: RelaxedCost, cutoff: float) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class Subtangent(RelaxationBound):
    """The relaxed cost's subtangent next to the centre (Khan, 2018). One solve, with subgradients."""

    name: ClassVar[str] = "subtangent"

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane:
        return _with_corner(minimised(cost, 1, cutoff)[0], cost.boxes)


@dataclass(frozen=True, kw_only=True)
class Convex(RelaxationBound):
    """The relaxed cost, minimised by cutting planes. The tightest, at one solve for each iteration."""

    name: ClassVar[str] = "convex"
    iterations: int = 100

    def __post_init__(self) -> None:
        as_count(self.iterations, "iterations")

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane:
        return minimised(cost, self.iterations, cutoff)


@dataclass(frozen=True, kw_only=True)
class Sampling(RelaxationBound):
    """The relaxed cost, sampled at 2n + 1 points that lie `step` of the radius from the centre."""

    name: ClassVar[str] = "sampling"
    step: float = DEFAULT_STEP

    def __post_init__(self) -> None:
        checked_step(self.step)

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane:
        stencil = Stencil(cost.boxes.lower, cost.boxes.upper, self.step)
        value, _, error = cost(stencil.owners, stencil.points, False)
        cost.errors *= 1 + 2 * len(stencil.axes) / self.step
        return _with_corner(stencil.underestimator(value, error), cost.boxes)


@dataclass(frozen=True, kw_only=True)
class AffineSampling(Sampling):
    """The states sampled at 2n + 1 points and made affine; then the cost of those, sampled."""

    name: ClassVar[str] = "affine-sampling"

    def relaxed_cost(self, bounder: "_RelaxationBounder", boxes: Boxes) -> RelaxedCost:
        cost = AffineCost(boxes, bounder.relaxer, bounder.composition, bounder.times)
        cost.sample(self.step)
        return cost


@dataclass(frozen=True, kw_only=True)
class Affine(Convex, AffineSampling):
    """The states sampled at 2n + 1 points and made affine; then the cost of those, minimised."""

    name: ClassVar[str] = "affine"

    def __post_init__(self) -> None:
        Convex.__post_init__(self)
        Sampling.__post_init__(self)


def _with_corner(estimator: AffineEstimator, boxes: Boxes) -> Plane:
    return estimator, np.where(estimator.slopes > 0, boxes.lower, boxes.upper)


class _RelaxationBounder(Bounder):
    def __init__(self, method: RelaxationBound, workspace: Workspace, request: Request):
        self._method, self.times = method, workspace.problem.times
        self.relaxer = method.relaxing.relaxer(workspace, request)
        self.composition = Composition(workspace, [workspace.problem.cost])
        # Intervals are rounded outward, by the native engine; McCormick's relaxations are not.
        outward = isinstance(method, IntervalBound) and workspace.engine.name == "native"
        self.guarantee = self.relaxer.guarantee if outward else weakest(self.relaxer.guarantee, TOLERANCE)
        self.trajectories = self.relaxer.trajectories

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        with np.errstate(all="ignore"):
            cost = self._method.relaxed_cost(self, boxes)
            plane = self._method.plane(cost, cutoff)
            if plane is None:
                cost.find_floor()
            self.solves += cost.solves
            self.error = float(np.sort(cost.errors)[len(boxes) // 2])
            boxes = boxes.raised(cost.floor, promising=boxes.centre)
            return boxes if plane is None else below_plane(boxes, *plane, cutoff)


def below_plane(boxes: Boxes, plane: AffineEstimator, promising: Array, cutoff: float) -> Boxes:
    """With the plane's bound, and cut to where the plane is under the cutoff (Ryoo and Sahinidis, 1996)."""
    drop = (abs(plane.slopes) * boxes.radius).sum(axis=0)
    least = plane.value - drop - rounding_error(abs(plane.value) + drop, len(boxes.lower) + 4)
    lower, upper = reduced_box(least, plane.slopes, boxes.lower, boxes.upper, cutoff)
    bound = np.where(plane.bound < np.inf, plane.bound, np.nan)
    return boxes.raised(bound, lower=lower, upper=upper, promising=np.clip(promising, lower, upper))
