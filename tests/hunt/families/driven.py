"""Models with controls, with disturbances, or with fast modes."""

import mpmath as mp
import numpy as np

from hunt.system import Dynamic, Range, around, magnitude, number, pick
from hunt.truths import closed_form, integrated

_PLANTS = (
    ["-p['k'] * x[0] + p['u']"],
    ["p['u'] - p['k'] * x[0] ** 3"],
    ["p['u'] * x[0] * (1 - x[0]) - 0.2 * p['k']"],
    ["np.clip(2 * p['u'] - x[0], -0.5, 0.5) * p['k']"],
    ["p['u'] ** 2 - p['k'] * np.sin(x[0] + p['u'])"],
    ["x[1]", "p['u'] - 4 * p['k'] * x[0]"],
    ["x[1]", "p['u'] - p['k'] * np.sin(x[0]) - 0.3 * x[1]"],
    ["-(p['u'] + p['u'] ** 2 / 2) * x[0]", "p['u'] * x[0] - p['k'] * x[1]"],
)


def _driven(rng, kind, stages, **more):
    rates, low, span = pick(rng, _PLANTS), number(rng, -0.5, 0.5), (0.0, number(rng, 0.5, 1.5))
    ranges = {"u": Range(low, round(low + magnitude(rng, -1.5, 0), 4), kind, stages)}
    if rng.random() < 0.4:
        k = around(rng, 1.0, 0.2)
        ranges["k"] = Range(k.low, k.high, pick(rng, ("", "Uncertain")))
    else:
        rates = [rate.replace("p['k']", f"{number(rng, 0.5, 1.2)}") for rate in rates]
    starts = [f"{number(rng, 0.5, 1)}" for _ in rates]
    return Dynamic(
        rates=rates,
        starts=starts,
        ranges=ranges,
        span=span,
        truth=integrated(rates, starts, span),
        marks=lambda point: np.linspace(*span, len(point["u"]) + 1),
        **more,
    )


def controls(rng):
    return _driven(rng, "Control", pick(rng, (1, 2, 2, 3)), verbs=Dynamic.verbs[:-1])


def disturbances(rng):
    return _driven(rng, "Disturbance", pick(rng, (2, 3, 5)), verbs=("bound", "verify"))


def stiff(rng):
    fast, dip = magnitude(rng, 1, 4), number(rng, 10, 120)

    def tracking(t, p):
        return [p["a"] * (t + mp.expm1(-fast * t) / fast) + mp.exp(-fast * t)]

    def regrowing(t, p):
        """The deviation from one falls below rounding, and comes back."""
        return [1 + (p["a"] - 1) * mp.exp(dip * t * (2 * t - 2))]

    models = (
        ([f"-{fast} * (x[0] - p['a'] * t)"], ["1.0"], tracking),
        ([f"{dip} * (4 * t - 2) * (x[0] - 1)"], ["p['a']"], regrowing),
        ([f"{fast} * (x[1] ** 2 - x[0])", "-p['a'] * x[0]"], ["0.0", "1.0"], None),
        ([f"{fast} * (x[1] - x[0])", f"{fast} * (x[0] - x[1]) - p['a'] * x[1]"], ["1.0", "0.0"], None),
        ([f"{fast} * (p['a'] * np.cos(t) - x[0] ** 3)"], ["0.5"], None),
    )
    rates, starts, solution = pick(rng, models)
    return Dynamic(
        rates=rates,
        starts=starts,
        ranges={"a": around(rng, number(rng, 0.7, 2))},
        span=(0.0, 1.0),
        truth=closed_form(solution) if solution else integrated(rates, starts, (0.0, 1.0)),
        marks=lambda point: [steps / fast for steps in (0.3, 1, 2, 4, 8, 16)],
    )
