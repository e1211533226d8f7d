"""The coordinates in which a box is searched: a variable itself, or its logarithm.

They steer where to start and where to split. The maps are rounded, so no bound may rest on them.
"""

from dataclasses import dataclass

import numpy as np

from odebound.engines.interface import Array
from odebound.models.model import Model
from odebound.models.quantities import Variable
from odebound.solvers.local import Scaling

WIDE_RATIO = 100.0  # of the ends of a range, from which it is searched in logarithms unasked
ZERO_SHIFT = 1e-6  # of a range from zero: the part of it below which the scale turns linear


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Where `logarithmic`, the coordinate of x is sign * log(sign * x + shift); elsewhere it is x. Each rises with x.

    The fields have one entry for each variable. Points and the ends of boxes are [variable] or [variable, batch].
    """

    lower: Array
    upper: Array
    logarithmic: Array
    sign: Array  # -1 for a range of negative numbers
    shift: Array  # positive only for a logarithmic range that ends at zero

    @classmethod
    def of(cls, model: Model, from_zero: bool = False, near: Array | None = None) -> "Coordinates":
        """A stated `scale` decides. Else a range is logarithmic if its ends differ by a factor of `WIDE_RATIO`.

        A range that ends at zero does not show how small its values may be. With `from_zero`, as for fits, it is
        logarithmic too. Its scale turns linear at a tenth of its entry of `near`, a good point, or else of its guess;
        without either, or if that is zero, at `ZERO_SHIFT` of the range. The stages of controls are always linear.
        """
        lower, upper = (end[:, 0] for end in model.box)
        stages = {stage for control in model.controls for stage in control.stages}
        logarithmic = np.array([x.node not in stages and _is_logarithmic(x, from_zero) for x in model.variables], bool)
        typical = np.abs([x.guess or 0.0 for x in model.variables] if near is None else near)
        shift = np.where(typical > 0, 0.1 * typical, ZERO_SHIFT * (upper - lower))
        shift = np.where(logarithmic & ((lower == 0) | (upper == 0)), np.maximum(shift, np.finfo(float).tiny), 0.0)
        return cls(lower, upper, logarithmic, np.where(lower < 0, -1.0, 1.0), shift)

    def __getitem__(self, rows: list[int]) -> "Coordinates":
        return Coordinates(*(field[rows] for field in vars(self).values()))

    def forward(self, points: Array) -> Array:
        logarithmic, sign, shift = _like(points, self.logarithmic, self.sign, self.shift)
        return np.where(logarithmic, sign * np.log(np.where(logarithmic, sign * points + shift, 1.0)), points)

    def sides(self, lower: Array, upper: Array) -> Array:
        """The widths of boxes in these coordinates."""
        return self.forward(upper) - self.forward(lower)

    @property
    def whole(self) -> Array:
        """Those of the box of all ranges."""
        return self.sides(self.lower, self.upper)

    def back(self, coordinates: Array) -> Array:
        """The points in the user's units, always inside the model's box."""
        logarithmic, sign, shift = _like(coordinates, self.logarithmic, self.sign, self.shift)
        points = np.where(
            logarithmic, sign * (np.exp(np.where(logarithmic, sign * coordinates, 0.0)) - shift), coordinates
        )
        return np.clip(points, *_like(coordinates, self.lower, self.upper))

    def at(self, unit: Array) -> Array:
        """The points, in the user's units, that lie at these parts of each range in its coordinate."""
        lower, upper = _like(unit, self.lower, self.upper)
        inside = self.back(self.forward(lower) * (1 - unit) + self.forward(upper) * unit)
        return np.where(unit <= 0, lower, np.where(unit >= 1, upper, inside))

    def slopes(self, points: Array) -> Array:
        """The derivative of each variable by its coordinate, at points in the user's units."""
        logarithmic, sign, shift = _like(points, self.logarithmic, self.sign, self.shift)
        return np.where(logarithmic, sign * points + shift, 1.0)

    def middle(self, lower: Array, upper: Array) -> Array:
        """The points, in the user's units, that halve boxes in these coordinates."""
        return np.clip(self.back(0.5 * self.forward(lower) + 0.5 * self.forward(upper)), lower, upper)


class UnitBox(Scaling):
    """For a local solver: each variable as a part of its range, in its coordinate."""

    def __init__(self, coordinates: Coordinates, start: Array):
        super().__init__(*map(coordinates.forward, (coordinates.lower, coordinates.upper, start)))
        self._coordinates = coordinates

    def point(self, scaled: Array) -> Array:
        coordinates = self._coordinates
        return np.where(coordinates.logarithmic, coordinates.at(scaled.T).T, super().point(scaled))

    def stretch(self, point: Array) -> Array:
        """What turns derivatives by parts of the plain ranges into derivatives by these variables."""
        coordinates = self._coordinates
        return np.asarray(coordinates.slopes(point) * self.sizes / (coordinates.upper - coordinates.lower))


def first_points(model: Model, spread: Array) -> tuple[Array, Array]:
    """Points that were spread evenly over the box, spread in its scales instead; and then the guess, if any."""
    coordinates, (lower, upper) = Coordinates.of(model), model.box
    unit = (spread - lower) / np.where(lower < upper, upper - lower, 1.0)
    spread = np.where(coordinates.logarithmic[:, None], coordinates.at(unit), spread)
    return spread, guessed(model, coordinates.middle(lower, upper))


def guessed(model: Model, points: Array) -> Array:
    """The points [variable, point] with each guess in its place; no points if there is no guess."""
    guesses = np.array([np.nan if x.guess is None else x.guess for x in model.variables])[:, None]
    return points[:, :0] if np.isnan(guesses).all() else np.where(np.isnan(guesses), points, guesses)


def _is_logarithmic(variable: Variable, from_zero: bool) -> bool:
    if variable.low == variable.high or variable.low < 0 < variable.high:
        return False
    if variable.scale is not None:
        return variable.scale == "log"
    small, large = sorted((abs(variable.low), abs(variable.high)))
    return from_zero if small == 0 else large >= WIDE_RATIO * small


def _like(points: Array, *fields: Array) -> list[Array]:
    return [field.reshape(-1, *[1] * (np.ndim(points) - 1)) for field in fields]
