"""Objectives, constraints and data, which are drawn to fit a system's true solutions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hunt.switched import Switched
from hunt.system import Dynamic, System, magnitude, number, pick
from hunt.truths import EPSILON, compiled

COARSE, DENSE = 9, 401  # times: to find what a claim misses, and to be sure of what a solution never does


def _sure(errors):
    return np.where(errors == np.inf, 0.0, errors)


@dataclass(frozen=True)
class Quantity:
    """An expression of the states `x`. It varies by about its `size`."""

    system: System
    source: str
    size: float

    @cached_property
    def _function(self):
        return compiled(self.source, "x")

    def of(self, states, errors):
        """Its values and their errors, [solution, time]."""
        x, doubt = np.moveaxis(states, -1, 0), (errors == np.inf).any(axis=-1)
        errors = np.moveaxis(_sure(errors), -1, 0)
        values, moves = self._function(x), np.eye(len(x))[..., None, None] * (errors + EPSILON * abs(x))
        spread = sum(np.maximum(*(abs(self._function(x + way * move) - values) for way in (-1, 1))) for move in moves)
        return values, np.where(doubt, np.inf, spread + 4 * EPSILON * (abs(values) + self.size))

    def at_end(self, point):
        """[solution]"""
        return (part[:, 0] for part in self.of(*self.system.truth(point, self.system.span[1:])))


def draw_quantity(rng, system, points, plain=False):
    """Unless it is `plain`, it may be least inside the box: at the last of the points."""
    states, errors = np.concatenate([system.truth(point, system.times(points[0], 3)) for point in points], axis=1)
    final, index = states[-1, -1], pick(rng, (0, *range(states.shape[2])))
    # A state that hardly moves is measured by its value, since its changes may all be rounding.
    sizes = np.maximum(np.ptp(states, axis=(0, 1)), np.maximum(1e6 * _sure(errors).max(axis=(0, 1)), 1e-7 * abs(final)))
    sizes = [float(f"{size:.2g}") or 1.0 for size in sizes]
    y = [f"((x[{i}] - {value!r}) / {sizes[i]})" for i, value in enumerate(final.tolist())]
    if plain or rng.random() < 0.5:
        return Quantity(system, f"{pick(rng, ('', '-'))}x[{index}]", sizes[index])
    forms = (
        f"{y[index]} ** 2",
        f"abs({y[index]})",
        f"{y[0]} - {number(rng, 0.1, 0.9)} * {y[-1]}",
        f"-np.cos(4 * {y[0]})",
    )
    return Quantity(system, pick(rng, forms), 1.0)


@dataclass(frozen=True)
class Constraint:
    """The quantity is at most the level, or equals it: during a span, or else at the end."""

    quantity: Quantity
    level: float
    span: tuple[float, float] | None = None
    sign: str = "<="

    def __str__(self):
        relation = f"{self.quantity.source} {self.sign} {self.level!r}"
        return f"({relation}, {self.span})" if self.span else relation

    def times(self, point, count):
        system = self.quantity.system
        return system.times(point, count, self.span) if self.span else np.array(system.span[1:])

    def excess(self, point, times):
        """By how much it fails, and the error of that, [solution, time]."""
        values, errors = self.quantity.of(*self.quantity.system.truth(point, times))
        return abs(values - self.level) if self.sign == "==" else values - self.level, errors

    def least_excess(self, point, count=COARSE):
        """It surely fails by this much, [solution]."""
        return np.subtract(*self.excess(point, self.times(point, count))).max(axis=1)

    def most_excess(self, point):
        """It fails by no more than this, [solution]."""
        return peak(np.add(*self.excess(point, self.times(point, DENSE))))


@dataclass(frozen=True, kw_only=True)
class Conditional(Constraint):
    """It need not hold where another one does: it is joined to that by `or`, or is in force `while` that fails."""

    other: Constraint
    word: str

    def __str__(self):
        relation, other = f"{self.quantity.source} <= {self.level!r}", self.other
        if self.word == "while":
            return f"{{'holds': {relation}, 'while': {other.quantity.source} > {other.level!r}, 'span': {self.span}}}"
        either = f"({relation}) | ({other})"
        return f"({either}, {self.span})" if self.span else either

    def excess(self, point, times):
        (own, error), (other, doubt) = super().excess(point, times), self.other.excess(point, times)
        least = np.minimum(own, other)
        if self.word == "or":
            return least, error + doubt
        return np.where(other > 0, own, least), np.where(abs(other) > doubt, error, np.inf)


def peak(values):
    """The most that a function reaches along the last axis, if it rises between samples by no more than near them."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)], "edge")
    found = (values + np.maximum(abs(values - padded[..., 2:]), abs(values - padded[..., :-2]))).max(axis=-1)
    return np.where((values == np.inf).any(axis=-1), np.inf, found)


def draw_constraint(rng, system, points, rank, timed=True):
    """Its level is just beside the peak of one of the points: that of the lowest at rank 0, and the highest at 1."""
    several = len(system.truth(points[0], system.span[1:])[0]) > 1
    quantity, span = draw_quantity(rng, system, points, plain=several), None
    if timed and isinstance(system, Dynamic) and rng.random() < 0.6:
        span = pick(
            rng, (system.span, tuple(np.linspace(*system.span, 8)[[rng.integers(4), rng.integers(4, 8)]].tolist()))
        )
    form = Constraint(quantity, 0.0, span)
    if isinstance(system, Switched):
        form = _at_jumps(rng, form, points)
    peaks = sorted(Constraint(quantity, 0.0, form.span).least_excess(point).max() for point in points)
    peaks = [value for value in peaks if value > -np.inf] or [0.0]
    offset = pick(rng, (-1, 1)) * quantity.size * magnitude(rng, pick(rng, (-7, -3, -2)), -0.5)
    return replace(form, level=float(peaks[round(rank * (len(peaks) - 1))] + offset))


def _at_jumps(rng, form, points):
    """Its span may end at jumps, and it may be a condition."""
    system, span = form.quantity.system, form.span
    if span and rng.random() < 0.5:
        span = tuple(np.sort(rng.choice(np.linspace(*system.span, 9), 2, replace=False)).tolist())
    if rng.random() < 0.7:
        return replace(form, span=span)
    quantity = draw_quantity(rng, system, points, plain=True)
    level = float(np.mean(quantity.of(*system.truth(points[-1], system.times(points[-1], 5)))[0]))
    word = pick(rng, ("or", "while")) if span else "or"
    return Conditional(form.quantity, 0.0, span, other=Constraint(quantity, level + 0.01 * quantity.size), word=word)


def by_name(constraints):
    """As results name them."""
    final, timed = [x for x in constraints if not x.span], [x for x in constraints if x.span]
    return {
        f"{role}[{k}]": x for role, group in (("subject_to", final), ("always", timed)) for k, x in enumerate(group)
    }


def constraint_arguments(constraints):
    final, timed = (", ".join(str(x) for x in constraints if bool(x.span) == wanted) for wanted in (False, True))
    return [f"subject_to=lambda x, p: [{final}]"] * bool(final) + [f"always=lambda t, x, p: [{timed}]"] * bool(timed)


@dataclass(frozen=True)
class Measurements:
    """Of one state. As an objective, they are the sum of their squared residuals."""

    system: System
    state: int
    times: list[float]
    values: list[float]
    sd: float
    size = 1.0

    def __str__(self):
        return f"data=ob.Data({self.times}, {{{self.system.name(self.state)!r}: {self.values}}}, sd={self.sd})"

    def residuals(self, point):
        """Their sizes in standard deviations, and the errors of those, [solution, time]."""
        states, errors = (part[..., self.state] for part in self.system.truth(point, self.times))
        return abs(states - self.values) / self.sd, (errors + 4 * EPSILON * abs(states)) / self.sd + 1e-14

    def at_end(self, point):
        sizes, errors = self.residuals(point)
        return (sizes**2).sum(axis=1), (errors * (2 * sizes + errors) + 16 * EPSILON * sizes**2).sum(axis=1)


def draw_measurements(rng, system, points):
    """They come from the last of the points, with noise."""
    times = np.linspace(*system.span, pick(rng, (3, 4, 6)))[1:].tolist()
    states, errors = np.concatenate([system.truth(point, times) for point in points], axis=1)
    state = pick(rng, (0, *range(states.shape[2])))
    values = states[..., state]
    # No instrument is finer than a simulation, even where the state is the same for all values.
    finest = max(1e-3 * np.ptp(values), 1e4 * _sure(errors)[..., state].max(), 1e-90 * abs(states).max())
    sd = float(f"{max(np.ptp(values, axis=0).max() * magnitude(rng, -2, -0.7), finest):.2g}") or 1.0
    return Measurements(system, state, times, (values[-1] + sd * rng.normal(size=len(times))).tolist(), sd)
