"""Fits as they are posed in practice: ranges over decades, estimated noise, transforms and confidence sets.

Each model has a closed form in NumPy, so that its cost can be had at many thousands of points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hunt.system import Dynamic, Range, magnitude, number, pick

_FACTORS = {"log": 1.0, "log10": 1 / np.log(10)}


@dataclass(frozen=True, kw_only=True)
class Fitted(Dynamic):
    """The last state is measured, as `y`. Points are dictionaries of numbers or of arrays [point]."""

    solution: Callable  # of t, a and b: the states
    planted: dict[str, float]  # the point that the data come from
    measured: list[float]  # the times
    values: list[float]
    noise: str  # the deviation, in p and y
    transform: str = ""

    def states(self, point, times):
        """[state, time, point]"""
        t = np.array(times)[:, None]
        return np.array(np.broadcast_arrays(*self.solution(t, np.atleast_1d(point["a"]), np.atleast_1d(point["b"]))))

    def predictions(self, point, times):
        return self.states(point, times)[-1] * point.get("scale", 1.0)

    @np.errstate(all="ignore")
    def costs(self, point):
        y, values = self.predictions(point, self.measured), np.array(self.values)[:, None]
        residuals = _FACTORS[self.transform] * np.log(y / values) if self.transform else y - values
        sd = eval(self.noise, {"p": point, "y": y}) + 0 * y
        return np.fmin(((residuals / sd) ** 2 + 2 * np.log(sd) * ("p[" in self.noise)).sum(axis=0), np.inf)

    def data(self):
        y = f"x[{len(self.rates) - 1}]" + " * p['scale']" * ("scale" in self.ranges)
        sd = f"lambda t, x, p: {self.noise.replace('y', y)}" if "p[" in self.noise else self.noise
        transform = self.transform and f", transform={self.transform!r}"
        measure = f"measure=lambda t, x, p: {{'y': {y}}}"
        return f"data=ob.Data({self.measured}, {{'y': {self.values}}}, {measure}, sd={sd}{transform})"


def _mean_decay(x):
    """(1 - exp(-x)) / x, for x of zero or more."""
    return np.where(x > 0, -np.expm1(-x) / np.where(x > 0, x, 1.0), 1.0)


def _absorption(t, a, b):
    """The two rates can swap, so there are two optima."""
    return np.exp(-a * t), t * np.exp(-np.minimum(a, b) * t) * _mean_decay(abs(a - b) * t)


def _exchange(t, a, b):
    return (b + a * np.exp(-(a + b) * t)) / np.where(a + b > 0, a + b, np.nan), a * t * _mean_decay((a + b) * t)


def _infusion(t, a, b):
    running = np.minimum(t, 0.4)
    return (b * running * _mean_decay(a * running) * np.exp(-a * (t - running)),)


def _spring(t, a, b):
    return -a * b * np.sin(a * t), b * np.cos(a * t)


_FLOW = "p['a'] * x[0] - p['b'] * x[1]"
# The solution, the rates, the initial values, and typical values of a and b.
_MODELS = (
    (lambda t, a, b: [b * np.exp(-a * t)], ["-p['a'] * x[0]"], ["p['b']"], 2.0, 5.0),
    (_absorption, ["-p['a'] * x[0]", "x[0] - p['b'] * x[1]"], ["1.0", "0.0"], 8.0, 1.0),
    (_exchange, [f"-({_FLOW})", _FLOW], ["1.0", "0.0"], 2.0, 1.0),
    (_infusion, ["np.where(t < 0.4, p['b'], 0.0) - p['a'] * x[0]"], ["0.0"], 3.0, 10.0),
    (lambda t, a, b: [b / (1 + a * b * t)], ["-p['a'] * x[0] ** 2"], ["p['b']"], 1.0, 3.0),
    # The data determine only a product; and they come too late to bound a rate from above.
    (lambda t, a, b: [np.exp(-a * b * t)], ["-p['a'] * p['b'] * x[0]"], ["1.0"], 1.0, 2.0),
    (lambda t, a, b: [-b * np.expm1(-a * t)], ["p['a'] * (p['b'] - x[0])"], ["0.0"], 30.0, 2.0),
    (_spring, ["-p['a'] ** 2 * x[1]", "x[0]"], ["0.0", "p['b']"], 9.0, 1.0),
)


def _range(rng, value, decades):
    low, high = value * magnitude(rng, -decades, -0.1), value * magnitude(rng, 0.1, decades)
    return Range(0.0 if decades > 1 and rng.random() < 0.2 else float(f"{low:.2g}"), float(f"{high:.2g}"))


def _fitted(rng, decades, estimated, verbs):
    solution, rates, starts, a, b = pick(rng, _MODELS)
    planted = {"a": a * number(rng, 0.5, 2), "b": b * number(rng, 0.5, 2)}
    planted |= {"scale": magnitude(rng, -2, 2)} if rng.random() < 0.15 else {}
    ranges = {
        name: _range(rng, x, min(decades, 0.7) if solution is _spring else decades) for name, x in planted.items()
    }
    times = np.linspace(0, 1, pick(rng, (5, 9, 17)))[1:].tolist()
    system = Fitted(
        **{"rates": rates, "starts": starts, "ranges": ranges, "span": (0.0, 1.0), "truth": None, "verbs": verbs},
        **{"solution": solution, "planted": planted, "measured": times, "values": [], "noise": ""},
    )
    y, share = system.predictions(planted, times)[:, 0], magnitude(rng, -2, -0.7)
    transform = pick(rng, ("", "", "log", "log10")) if estimated and solution is not _spring else ""
    size = float(f"{share * (1 if transform else abs(y).max()):.2g}")
    noise = f"{size}"
    if estimated and (not transform or rng.random() < 0.8):
        noise = "p['sigma']" if transform or solution is _spring or rng.random() < 0.7 else f"{size} + p['sigma'] * y"
        planted |= {"sigma": share if "y" in noise else size}
        ranges |= {"sigma": replace(wide := _range(rng, planted["sigma"], 4), low=wide.low or planted["sigma"] / 1e3)}
    errors = eval(noise, {"p": planted, "y": y}) * rng.normal(size=len(y))
    values = y * np.exp(errors / _FACTORS[transform]) if transform else y + errors
    return replace(system, values=values.tolist(), noise=noise, transform=transform)


def wide(rng):
    return _fitted(rng, pick(rng, (2, 3, 5)), False, ("fit", "fit", "confidence-set"))


def noisy(rng):
    return _fitted(rng, pick(rng, (0.5, 1, 3)), True, ("fit", "confidence-set"))


def confident(rng):
    return _fitted(rng, pick(rng, (0.3, 1)), False, ("confidence-set",))
