"""The entries of `p` and `x0`: constants, and ranges of several kinds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, auto
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node, variable

MOST_STAGES = 1000
SCALES = ("log", "linear")
_SAME_TIME = 1e-12  # of the span: a sum of stage lengths that misses its end by less is meant to be that end


def _is_array(value: Any) -> bool:
    """Of NumPy or of JAX."""
    return hasattr(value, "__array_namespace__")


def as_number(value: Any, what: str, finite: bool = True) -> float:
    if _is_array(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large for a double; rescale it.") from None
    if math.isnan(number) or (finite and math.isinf(number)):
        raise InputError(f"{what} is {number}; give a finite number.")
    return number


def as_count(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {limits}, not {value!r}.")
    return int(value)


def as_switch(value: Any, what: str) -> bool:
    """Text such as "false", or a function, would pass for true."""
    if not isinstance(value, Real | np.bool_ | None) or value not in (0, 1, None):
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return bool(value)


def check_tightness(value: Any, zero_allowed: bool = True) -> None:
    if (tightness := as_number(value, "tightness")) < 0 or not (tightness or zero_allowed):
        least = "zero or more" if zero_allowed else "above zero"
        raise InputError(f"tightness is a part of the true width, such as 0.02, so it must be {least}, not {value}.")


def as_tolerance(value: Any) -> float:
    if not 1e-14 <= as_number(value, "tolerance") <= 1e-4:
        raise InputError(f"tolerance must lie between 1e-14 and 1e-4, not {value}.")
    return float(value)


def is_range(value: Any) -> bool:
    return isinstance(value, Interval | list | tuple) or (_is_array(value) and value.ndim > 0)


def as_range(value: Any, what: str, finite: bool = True) -> tuple[float, float]:
    if isinstance(value, Interval):
        value = value.lower, value.upper
    if not is_range(value) or len(value) != 2:
        raise InputError(f"{what} must be a range of two numbers, [low, high], not {value!r}.")
    low, high = (as_number(end, f"an end of {what}", finite=False) for end in value)
    if low > high:
        raise InputError(f"{what} is reversed; write [{high:g}, {low:g}].")
    if (finite and not math.isfinite(high - low)) or low == math.inf or high == -math.inf:
        raise InputError(f"{what} is unbounded; give a finite range.")
    return low, high


def as_times(value: Any, start: float, end: float) -> Any:
    """One time or a list of them, inside a span."""
    try:
        times = np.asarray(value, float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim > 1 or not times.size:
        raise InputError(f"expected a time or a list of times, not {value!r}.")
    for time in times[~((start <= times) & (times <= end))]:
        raise InputError(f"the time {time:.17g} is outside [{start:.17g}, {end:.17g}], where the result holds.")
    return times


def named_entries(given: Any, what: str) -> dict[str, Any]:
    """A list or a dictionary, by name. The entries of a list are called what[0], what[1] and so on."""
    if isinstance(given, Mapping):
        if bad := [name for name in given if not isinstance(name, str)]:
            raise InputError(f"the names in {what} must be text, not {bad[0]!r}.")
        return dict(given)
    if isinstance(given, str | bytes):
        raise InputError(f"{what} must be a list or a dictionary, not {given!r}.")
    listed = isinstance(given, Sequence) or (_is_array(given) and given.ndim > 0)
    return {f"{what}[{index}]": entry for index, entry in enumerate(given if listed else [given])}


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    def __post_init__(self) -> None:
        as_range((self.low, self.high), f"the range of {self!r}")

    def _checked_guess(self, given: Any) -> float:
        guess = as_number(given, "the guess")
        if not self.low <= guess <= self.high:
            raise InputError(
                f"the guess {guess:g} is outside the range [{self.low:g}, {self.high:g}]; move it, or widen the range."
            )
        return guess


@dataclass(frozen=True)
class _Constant(_Range):
    _: KW_ONLY
    scale: str | None = field(default=None, repr=False)
    guess: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None and not (isinstance(self.scale, str) and self.scale in SCALES):
            raise InputError(f'the scale must be "log" or "linear", not {self.scale!r}; or leave it out.')
        if self.scale == "log" and self.low < 0 < self.high:
            raise InputError(
                f"the range [{self.low:g}, {self.high:g}] holds both signs, so it has no logarithmic scale; "
                'let it end at zero, or write scale = "linear".'
            )
        if self.guess is not None:
            object.__setattr__(self, "guess", self._checked_guess(self.guess))


@dataclass(frozen=True)
class Range(_Constant):
    """A `(low, high)` pair in `p` or `x0`, with advice for the searches of `minimize` and `verify`.

    The advice does not change the problem, and results are in the units of the range. As with a plain pair, `minimize`
    chooses from a range in `p`. One in `x0` is uncertain, except that a fit estimates it. To have an initial value
    chosen, make `x0` a function of `p`.

    Args:
        low: The lower end of the range, a finite number.
        high: The upper end, which is finite too.
        scale: `"log"` or `"linear"`, the scale on which searches work. If it is left out, a range whose ends differ by
            a factor of 100 or more is searched in logarithms. A logarithmic range may end at zero, but not hold both
            signs.
        guess: A value inside the range, at which local solves start.

    Example:
        >>> k = ob.Range(1e-5, 1e5, scale="log", guess=0.1)
        >>> ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": ob.Range(1, 2)}, {"k": k}, (0, 1)).variable_names
        ('k', 'c.initial')
    """


@dataclass(frozen=True)
class Uncertain(_Constant):
    """An entry of `p` that is constant in time, and that nobody chooses.

    `minimize` takes the worst case of the objective over its range, and meets the constraints for all its values. For
    `bound`, `relax` and `verify` it is a range like any other.

    Args:
        low: The lower end of the range, a finite number.
        high: The upper end, which is finite too.
        scale: `"log"` or `"linear"`, as for `Range`.
        guess: A value inside the range, at which local solves start.

    Example:
        >>> ranges = {"aim": (0, 5), "target": ob.Uncertain(1, 3)}
        >>> best = ob.minimize(ob.Function(lambda p: (p["aim"] - p["target"]) ** 2, ranges))
        >>> round(best.p["aim"], 2), round(best.fun, 2)
        (2.0, 1.0)
    """


@dataclass(frozen=True)
class Disturbance(_Range):
    """An entry of an ODE's `p` that nobody chooses, and that may take any value in its range at any time.

    The answers of `bound` and `verify` hold for every such signal. `simulate` holds it constant, and `minimize` refuses
    it. For a value that is unknown but constant, take `Uncertain`.

    Args:
        low: The lower end of the range, a finite number.
        high: The upper end, which is finite too.

    Example:
        >>> rate = lambda t, x, p: [p["wind"] * np.cos(t)]  # a constant wind would end at zero
        >>> tube = ob.bound(ob.ODE(rate, [0], {"wind": ob.Disturbance(-1, 1)}, (0, np.pi)))
        >>> tube.lower[-1].round(1).tolist(), tube.upper[-1].round(1).tolist()
        ([-2.0], [2.0])
    """


@dataclass(frozen=True)
class Control(_Range):
    """An entry of an ODE's `p` that `minimize` chooses, with one constant value on each stage of the time span.

    The model's functions read it as one number, that of the current stage. Each stage is a range of the model, named
    `u[0]`, `u[1]` and so on for a control `u`. Results give the control as a list, and a tube holds for all choices.

    Args:
        low: The lower end of the range, a finite number.
        high: The upper end, which is finite too.
        stages: The number of equal stages, up to 1000. Without it or `times`, there is one stage.
        times: In place of `stages`, the increasing times at which stages start. The first is the start of the span. Its
            end may close the list, and starts no stage.
        guess: One value, or one for each stage, at which local solves start.

    Example:
        >>> cart = ob.ODE(lambda t, x, p: [p["u"]], {"x": 0}, {"u": ob.Control(-1, 1, times=[0, 1])}, (0, 3))
        >>> cart.variable_names
        ('u[0]', 'u[1]')
        >>> ob.simulate(cart, {"u": [1, -0.25]}, times=[1, 3]).values["x"].round(3).tolist()
        [1.0, 0.5]
    """

    stages: int | None = None
    _: KW_ONLY
    times: Any = field(default=None, repr=False)
    guess: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.stages is None and self.times is None:
            object.__setattr__(self, "stages", 1)
        super().__post_init__()
        if is_range(self.stages):
            raise InputError(f"stages is a number of equal stages; for their starts, write times={self.stages!r}.")
        if self.stages is not None:
            as_count(self.stages, "the number of stages", most=MOST_STAGES)
        if self.times is not None:
            object.__setattr__(self, "times", _increasing(self.times))
        if self.guess is None:
            return
        listed = is_range(self.guess)
        guess = tuple(map(self._checked_guess, self.guess)) if listed else self._checked_guess(self.guess)
        object.__setattr__(self, "guess", guess)
        if self.times is None:  # otherwise only the span tells whether the last time starts a stage
            object.__setattr__(self, "guess", self.guesses(self.stages or 1))

    def guesses(self, stages: int) -> tuple[float | None, ...]:
        if not isinstance(self.guess, tuple):
            return (self.guess,) * stages
        if len(self.guess) != stages:
            raise InputError(f"the guess has {len(self.guess)} values for {stages} stages; give one, or one each.")
        return self.guess

    def starts(self, name: str, span: tuple[float, float]) -> tuple[float, ...]:
        """The `times` that start a stage of this span; none for equal stages."""
        if self.times is None:
            return ()
        (start, end), times = span, self.times
        rounding = _SAME_TIME * (end - start)
        for time in (time for time in times if not start - rounding <= time <= end + rounding):
            raise InputError(
                f"the time {time:.15g} of {name} is outside the time span [{start:.15g}, {end:.15g}]; "
                "remove it, or widen the span."
            )
        if times[0] > start + rounding:
            raise InputError(
                f"{name} has no stage before the time {times[0]:.15g}; list the times at which its stages start, "
                f"from {start:.15g} on."
            )
        starts = (start, *(times[1:-1] if times[-1] >= end - rounding else times[1:]))
        if len(starts) > 1 and not (start < starts[1] and starts[-1] < end):
            raise InputError(f"two times of {name} are the same end of the time span, but for rounding; remove one.")
        if self.stages not in (None, len(starts)):
            raise InputError(f"the times of {name} start {len(starts)} stages, not {self.stages}; leave stages out.")
        as_count(len(starts), f"the number of stages of {name}", most=MOST_STAGES)
        return starts


def _increasing(given: Any) -> tuple[float, ...]:
    listed = list(given) if is_range(given) or isinstance(given, range) else []
    if not listed:
        raise InputError(f"times must list the times at which stages start, such as [0, 0.1, 0.5], not {given!r}.")
    times = tuple(as_number(time, f"times[{index}]") + 0.0 for index, time in enumerate(listed))
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise InputError(f"the time {later!r} follows {earlier!r}; list the times in increasing order, each once.")
    return times


class Role(Enum):
    CHOSEN = auto()
    UNCERTAIN = auto()


@dataclass(frozen=True, eq=False)
class Variable:
    """One coordinate of a model's box."""

    name: str
    node: Node
    low: float
    high: float
    role: Role
    scale: str | None = None  # as the user stated it; `Coordinates` decides for the rest
    guess: float | None = None

    @classmethod
    def of(cls, name: str, low: float, high: float, role: Role, **advice: Any) -> "Variable":
        return cls(name, variable(name), float(low), float(high), role, **advice)

    @property
    def is_start(self) -> bool:
        """Whether it is the range of an initial value."""
        return self.name.endswith(".initial")


@dataclass(frozen=True, eq=False)
class Signal:
    """A quantity that changes with time: a control through its stages, or else a disturbance."""

    name: str
    node: Node
    low: float
    high: float
    stages: tuple[Node, ...] = ()
    times: tuple[float, ...] = ()  # at which the stages start, unless they are equal; `Phases` has them for both


def ends_of(entries: Sequence[Variable | Signal]) -> tuple[Array, Array]:
    """Their box, as a batch of one."""
    return np.array([x.low for x in entries], float)[:, None], np.array([x.high for x in entries], float)[:, None]
