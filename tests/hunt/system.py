"""What a family draws: a model as source text, and its true solutions.

Models are text so that any case prints as a script. A point is a dictionary by name, as results give it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

VERBS = ("bound", "relax", "lower_bound", "minimize", "verify", "consistent-set")


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def number(rng, low, high):
    """With few digits, to be read easily."""
    return float(f"{rng.uniform(low, high):.3g}")


def magnitude(rng, low, high):
    """Between two powers of ten."""
    return float(f"{10 ** rng.uniform(low, high):.3g}")


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    kind: str = ""  # or Uncertain, Control or Disturbance
    stages: int = 0  # of a control, or of the samples of a disturbance

    def __repr__(self):
        stages = f", {self.stages}" if self.kind == "Control" else ""
        return f"{self.kind and 'ob.'}{self.kind}({self.low!r}, {self.high!r}{stages})"

    def at(self, parts):
        """The value at some part of the way up; a list of them where there are stages."""
        return np.clip((1 - parts) * self.low + parts * self.high, self.low, self.high).tolist()

    def holds(self, value):
        return bool(np.all((self.low <= np.array(value)) & (np.array(value) <= self.high)))


def around(rng, centre, widest=0.5):
    """A range whose radius is at most some part of its centre's size."""
    radius = abs(centre) * widest * 10 ** rng.uniform(-1.5, 0)
    return Range(float(f"{centre - radius:.4g}"), float(f"{centre + radius:.4g}"))


@dataclass(frozen=True, kw_only=True)
class System:
    """`truth(point, times)` gives the states and their greatest errors, each as [solution, time, state].

    There are several solutions where roots or trajectories are not unique. A system without time has one time, zero.
    An error is infinite where the truth is in doubt, and nothing is judged there.
    """

    ranges: dict[str, Range]
    truth: Callable
    span: tuple[float, float] = (0.0, 0.0)
    marks: Callable = lambda point: ()  # times near which a solution changes too quickly for any grid
    verbs: tuple[str, ...] = VERBS[:-1]

    def preamble(self):
        """What a script needs before the model."""
        return ""

    def name(self, state):
        return f"x[{state}]"

    def named(self, *kinds):
        return [name for name, entry in self.ranges.items() if entry.kind in kinds]

    def point(self, parts):
        """`parts(shape)` says how far up each range to go."""
        return {name: x.at(parts((x.stages,) if x.stages else ())) for name, x in self.ranges.items()}

    def samples(self, rng):
        """Corners, where bounds are tight, and then points inside."""
        corners = [np.zeros, np.ones, *[lambda shape: rng.integers(2, size=shape)] * (3 * (len(self.ranges) > 1))]
        points = [self.point(parts) for parts in (*corners, rng.random, rng.random, rng.random)]
        return list({repr(point): point for point in points}.values())

    def times(self, point, count, span=None):
        start, end = span or self.span
        return np.union1d(np.linspace(start, end, count), [t for t in self.marks(point) if start <= t <= end])


@dataclass(frozen=True, kw_only=True)
class Dynamic(System):
    rates: list[str]  # in t, x and p
    starts: list[str]  # in p
    verbs: tuple[str, ...] = VERBS

    def source(self):
        rates = "".join(f"        {rate},\n" for rate in self.rates)
        return (
            f"ob.ODE(\n    lambda t, x, p: [\n{rates}    ],\n    lambda p: [{', '.join(self.starts)}],\n"
            f"    {self.ranges},\n    {self.span},\n)"
        )


@dataclass(frozen=True, kw_only=True)
class Function(System):
    value: str  # in p

    def source(self):
        return f"ob.Function(\n    lambda p: {self.value},\n    {self.ranges},\n)"


@dataclass(frozen=True, kw_only=True)
class Equations(System):
    residuals: list[str]  # in z and p
    unknowns: list[Range]

    def source(self):
        residuals = ", ".join(self.residuals)
        return f"ob.Implicit(\n    lambda z, p: [{residuals}],\n    {self.unknowns},\n    {self.ranges},\n)"
