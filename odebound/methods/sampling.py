"""An affine underestimator and a lower bound of a convex function from 2n + 1 of its values.

Song, Cao, Mehta and Khan (2021), as used by Chui and Khan. A subgradient at the centre of the box lies between
the one-sided differences along each axis. With one variable, the secants themselves bound the function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.arithmetic.interval import EPSILON, as_scalar
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.models.quantities import as_number, as_range, as_switch, is_range

DEFAULT_STEP = 0.1  # a shorter step is tighter, and amplifies the error of each sample by its inverse


def checked_step(step: Any) -> float:
    if not 0 < as_number(step, "step") <= 1:
        raise InputError(f"step is a part of the box's radius, above 0 and at most 1, not {step}.")
    return float(step)


@dataclass(frozen=True, eq=False)
class AffineEstimator:
    """`value + slopes @ (point - centre)`, and a constant `bound`: under a convex function, over a concave one."""

    centre: Array
    value: Any
    slopes: Array
    bound: Any

    def __call__(self, point: Any) -> Any:
        points, size = np.atleast_1d(as_scalar(point)), len(self.centre)
        if points.shape[-1] != size:
            raise InputError(
                f"a point needs {size} values, and many points the shape [point, {size}]; "
                f"this has the shape {list(points.shape)}."
            )
        return self.value + (points - self.centre) @ self.slopes


class Stencil:
    """The sample points of a batch of boxes [variable, box]. A variable without width anywhere is skipped."""

    def __init__(self, lower: Array, upper: Array, step: float):
        self.centre, self.radius = 0.5 * lower + 0.5 * upper, 0.5 * upper - 0.5 * lower
        # On a side that holds only a few doubles, a short step would round back to the centre.
        shortest = 8 * EPSILON * abs(self.centre) / np.where(self.radius > 0, self.radius, np.inf)
        self.step = np.minimum(shortest.max(axis=0, initial=step), 1.0)  # [box]
        self.axes = np.flatnonzero((lower < upper).any(axis=1))
        unit = np.eye(len(lower))[:, self.axes]
        offsets = np.concatenate([np.zeros((len(lower), 1)), unit, -unit], axis=1)
        moves = self.step * offsets[..., None]
        points = self.centre[:, None] + moves * self.radius[:, None]
        points = np.where(moves == 1, upper[:, None], np.where(moves == -1, lower[:, None], points))
        self.size = offsets.shape[1]
        points = np.clip(points, lower[:, None], upper[:, None])
        self.points = points.reshape(len(lower), self.size * lower.shape[1])  # [variable, sample and box]
        self.owners = np.tile(np.arange(lower.shape[1]), self.size)

    def split(self, values: Array) -> Array:
        """From [..., sample and box] to [sample, ..., box]."""
        return np.moveaxis(values.reshape(*values.shape[:-1], self.size, self.radius.shape[1]), -2, 0)

    def bends(self, values: Array) -> Array:
        """Half the second differences, [axis, ..., box]; a convex function has none below zero."""
        samples = self.split(values)
        bends: Array = (samples[1 : 1 + len(self.axes)] + samples[1 + len(self.axes) :]) / 2 - samples[0]
        return bends

    def rounding(self, values: Array) -> Array:
        """How far rounding, of the values and of the points, may have moved a sample, [..., box]."""
        samples = self.split(values)
        shape = (2 * len(self.axes), *[1] * (samples.ndim - 2), samples.shape[-1])
        radius, centre = (np.tile(x[self.axes], (2, 1)).reshape(shape) for x in (self.radius, self.centre))
        in_steps = (abs(centre) + radius) / np.where(radius > 0, self.step * radius, np.inf)
        ahead, behind = np.split(abs(samples[1:] - samples[0]) * in_steps, 2)
        error: Array = EPSILON * (4 * abs(samples).max(axis=0) + 2 * np.maximum(ahead, behind).sum(axis=0))
        return error

    def underestimator(self, values: Array, errors: Array) -> AffineEstimator:
        """From values [..., sample and box] that may each be off by their error. Slopes are [..., variable, box]."""
        samples, step, count = self.split(values), self.step, len(self.axes)
        middle, ahead, behind = samples[0], samples[1 : 1 + count], samples[1 + count :]
        shape = (count, *[1] * (middle.ndim - 1), middle.shape[-1])
        radius = self.radius[self.axes].reshape(shape)
        wide, bends = radius > 0, self.bends(values)
        reach = 1 / np.where(wide, step * radius, np.inf)
        # Beside the stated error: rounding, and whatever shows as concavity.
        error = self.split(errors).max(axis=0) + self.rounding(values)
        error = np.maximum(error, (-bends / 2).max(axis=0, initial=0.0))
        bend = np.maximum(bends, 0.0).sum(axis=0)
        allowance = error * (1 + 2 * wide.sum(axis=0) / step)
        value = middle - bend / step - allowance
        bound = middle - (np.maximum(ahead, behind) - middle).sum(axis=0) / step - allowance

        single = wide.sum(axis=0) == 1
        rise, fall = (ahead - middle).sum(axis=0), (behind - middle).sum(axis=0)
        inside = middle - np.maximum(rise, fall) - 3 * error
        outside = middle + np.minimum(rise, fall) / step - (2 / step - 1) * error
        value = np.where(single, middle - bend - (2 + 1 / step) * error, value)
        bound = np.where(single, np.minimum(inside, outside), bound)
        slopes = np.zeros((len(self.radius), *middle.shape))
        slopes[self.axes] = (ahead - behind) / 2 * reach
        return AffineEstimator(self.centre, value, np.moveaxis(slopes, 0, -2), bound)


def sample(
    function: Callable[[Array], float],
    box: Any,
    *,
    concave: bool = False,
    step: float = DEFAULT_STEP,
    error: float = 0.0,
) -> AffineEstimator:
    """Bound a convex function from below, or a concave one from above, with 2n + 1 of its values.

    The function is a black box of n variables, and needs no derivatives. It is called at the centre of the box, and on
    both sides of that along each axis (Song, Cao, Mehta and Khan, 2021). The result holds on the box if the function is
    convex there and each value is within `error` of the true one. Samples that contradict convexity are refused, but no
    samples can prove it.

    Args:
        function: It takes a point as an array of floats, and returns one number.
        box: A list with a `(low, high)` pair for each variable.
        concave: If true, the function is concave, and the estimates lie over it.
        step: How far the samples lie from the centre, as a part of the box's radius, above 0 and at most 1. A shorter
            step is tighter, and amplifies the error of each sample.
        error: The most by which each value of the function may be wrong.

    Returns:
        An affine estimator, `value + slopes @ (point - centre)`, with those three attributes. Call it with a point of
        the box, or with an array [point, variable], to evaluate it. Its `bound` is a constant bound of the function on
        the box.

    Example:
        >>> plane = ob.sample(lambda x: x @ x, [(1, 3), (0, 2)])  # its least value is 1
        >>> round(plane.value, 3), plane.slopes.round(3).tolist(), round(plane.bound, 3)
        (4.8, [4.0, 2.0], -1.2)
    """
    if not callable(function):
        raise InputError(f"expected a function of a point, not {function!r}.")
    if not is_range(box) or not all(map(is_range, box)):
        raise InputError(f"box must be a list of (low, high) pairs, not {box!r}.")
    ends = np.array([as_range(pair, f"box[{index}]") for index, pair in enumerate(box)]).reshape(-1, 2)
    if as_number(error, "error") < 0:
        raise InputError(f"error is a distance, so it cannot be {error}.")
    stencil, sign = (
        Stencil(ends[:, :1], ends[:, 1:], checked_step(step)),
        -1.0 if as_switch(concave, "concave") else 1.0,
    )
    values = sign * np.array([as_number(np.squeeze(function(x.copy())), f"the value at {x}") for x in stencil.points.T])
    if np.any(stencil.bends(values) < -2 * (error + stencil.rounding(values)) - 1e-12 * abs(values).max()):
        shape = "concave" if concave else "convex"
        raise InputError(f"the samples show that the function is not {shape}; if they are inexact, raise error.")
    found = stencil.underestimator(values, np.full_like(values, error))
    value, bound = (sign * float(x[0]) for x in (found.value, found.bound))
    return AffineEstimator(stencil.centre[:, 0], value, sign * found.slopes[:, 0], bound)
