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
    """A lower bound of the cost from interval arithmetic on the bounds of the states.

    For an ODE that takes one solve, by default of Harrison's bounds. It converges only linearly as the box shrinks, so
    searches are long. It serves `lower_bound` and `minimize` on every kind of model, and `"interval"` names the same
    method. Its guarantee is that of the states' bounds, which by default is `tolerance` for an ODE.

    Args:
        relaxation: The method that bounds the states, as a name or an object. By default it is the one that `relax`
            would take.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.IntervalBound()).bound, 2)
        0.62
    """

    name: ClassVar[str] = "interval"

    def plane(self, cost: RelaxedCost, cutoff: float) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class Subtangent(RelaxationBound):
    """A lower bound of the cost from a subtangent of its convex relaxation, next to the centre (Khan, 2018).

    It takes one solve, with subgradients, and is never worse than `IntervalBound`. It serves `lower_bound` and
    `minimize` on every kind of model, and `"subtangent"` names the same method. The guarantee of its bounds is at best
    `tolerance`.

    Args:
        relaxation: The method that relaxes the states, as a name or an object. By default it is the one that `relax`
            would take.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.Subtangent()).bound, 2)
        0.8
    """

    name: ClassVar[str] = "subtangent"

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane:
        return _with_corner(minimised(cost, 1, cutoff)[0], cost.boxes)


@dataclass(frozen=True, kw_only=True)
class Convex(RelaxationBound):
    """A lower bound of the cost from its convex relaxation, minimised by cutting planes.

    It is the tightest of the bounds that Chui and Khan build on relaxations, and takes one solve for each iteration. It
    serves `lower_bound` and `minimize` on every kind of model, and `"convex"` names the same method. The guarantee of
    its bounds is at best `tolerance`.

    Args:
        relaxation: The method that relaxes the states, as a name or an object. By default it is the one that `relax`
            would take.
        iterations: The most cutting planes for one box. The bound holds after any number of them.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.Convex(iterations=20)).bound, 2)
        0.83
    """

    name: ClassVar[str] = "convex"
    iterations: int = 100

    def __post_init__(self) -> None:
        as_count(self.iterations, "iterations")

    def plane(self, cost: RelaxedCost, cutoff: float) -> Plane:
        return minimised(cost, self.iterations, cutoff)


@dataclass(frozen=True, kw_only=True)
class Sampling(RelaxationBound):
    """A lower bound of the cost from samples of its convex relaxation (Chui and Khan).

    With n ranges it takes 2n + 1 solves and no subgradients, and fits a plane under the samples as `sample` does. It
    serves `lower_bound` and `minimize` on every kind of model, and `"sampling"` names the same method. The guarantee of
    its bounds is at best `tolerance`.

    Args:
        relaxation: The method that relaxes the states, as a name or an object. By default it is the one that `relax`
            would take.
        step: How far the samples lie from the centre, as a part of the box's radius, above 0 and at most 1. A shorter
            step is tighter, and amplifies the error of each sample.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.Sampling(step=0.2)).bound, 2)
        0.83
    """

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
    """A lower bound of the cost from affine estimators of the states, whose cost is then sampled (Chui and Khan).

    With n ranges, the estimators come from the relaxations of the states at 2n + 1 points. The cost on them needs no
    further solve. It serves `lower_bound` and `minimize` on every kind of model, and `"affine-sampling"` names the same
    method. The guarantee of its bounds is at best `tolerance`.

    Args:
        relaxation: The method that relaxes the states, as a name or an object. By default it is the one that `relax`
            would take.
        step: How far the samples lie from the centre, as a part of the box's radius, above 0 and at most 1. A shorter
            step is tighter, and amplifies the error of each sample.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.AffineSampling(step=0.2)).bound, 2)
        0.82
    """

    name: ClassVar[str] = "affine-sampling"

    def relaxed_cost(self, bounder: "_RelaxationBounder", boxes: Boxes) -> RelaxedCost:
        cost = AffineCost(boxes, bounder.relaxer, bounder.composition, bounder.times)
        cost.sample(self.step)
        return cost


@dataclass(frozen=True, kw_only=True)
class Affine(Convex, AffineSampling):
    """A lower bound of the cost from affine estimators of the states, whose cost is then minimised (Chui and Khan).

    With n ranges, the estimators come from the relaxations of the states at 2n + 1 points. Cutting planes minimise the
    cost on them with no further solve. It serves `lower_bound` and `minimize` on every kind of model, and `"affine"`
    names the same method. The guarantee of its bounds is at best `tolerance`.

    Args:
        relaxation: The method that relaxes the states, as a name or an object. By default it is the one that `relax`
            would take.
        step: How far the samples lie from the centre, as a part of the box's radius, above 0 and at most 1. A shorter
            step is tighter, and amplifies the error of each sample.
        iterations: The most cutting planes for one box. The bound holds after any number of them.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: x["c"] + p["k"] / 2)  # its least value is 0.847
        >>> round(ob.lower_bound(problem, ob.Affine(step=0.2)).bound, 2)
        0.82
    """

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
