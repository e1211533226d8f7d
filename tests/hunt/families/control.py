"""Control problems with many stages, most with several local optima. The last state accumulates a cost."""

import math
import re
from dataclasses import dataclass

import numpy as np

from hunt.system import Dynamic, Range, number, pick
from hunt.truths import compiled, integrated, on_stage

# A, B and C stand for numbers, and v for a second control, a parameter or a number.
_PLANTS = (
    ["u + A * np.sin(3 * x[0]) - 0.5 * v * x[0]"],
    ["u * x[0] * (1 - x[0]) + 0.3 * v * np.cos(4 * t)"],
    ["u ** 2 - v * np.sin(x[0] + u) - A * x[0]"],
    ["np.clip(2 * u - x[0], -A, A) * v"],
    ["np.where(t < B, u, -v * u) - A * x[0] ** 3"],
    ["x[1]", "u - 3 * A * np.sin(x[0]) - 0.3 * v * x[1]"],
    ["v * x[1]", "u + A * (1 - x[0] ** 2) * x[1] - x[0]"],
    ["-(u + u ** 2 / 2) * x[0]", "u * x[0] - v * x[1]"],
    ["v * np.cos(x[1]) - A * x[0]", "2 * u"],
    ["u - A * x[0]", "x[0] * x[2] - v * x[1]", "B * u - x[1]"],
)
_COSTS = (
    "(x[0] ** 2 - C) ** 2 + 0.1 * u ** 2",
    "np.cos(4 * x[0] + 3 * t) + 0.2 * u * x[0]",
    "(x[0] - C * t) ** 2 - 0.3 * u ** 2",
    "abs(x[0] - C) + 0.1 * np.sin(5 * u)",
    "0.05 * u ** 2",
)
_STEPS = 60  # of Runge and Kutta, at least


@dataclass(frozen=True, kw_only=True)
class Steered(Dynamic):
    def paths(self, points):
        """The times, and rough states [state, time, point] for a dictionary of arrays [stage, point] or [point]."""
        stages = math.lcm(*(entry.stages or 1 for entry in self.ranges.values()))
        steps, rate = stages * -(-_STEPS // stages), compiled(f"np.array(np.broadcast_arrays({', '.join(self.rates)}))")
        listed = {name: list(x) if x.ndim > 1 else x for name, x in points.items()}
        first = compiled(f"[{', '.join(self.starts)}]", "p")(on_stage(listed, 0.0))
        times, h = np.linspace(*self.span, steps + 1, retstep=True)
        states = [np.array([x + 0 * points["u"][0] for x in first])]
        for step, t in enumerate(times[:-1]):
            x, p = states[-1], on_stage(listed, (step + 0.5) / steps)
            a = rate(t, x, p)
            b = rate(t + h / 2, x + h / 2 * a, p)
            c = rate(t + h / 2, x + h / 2 * b, p)
            states.append(x + h / 6 * (a + 2 * (b + c) + rate(t + h, x + h * c, p)))
        return times, np.stack(states, axis=1)


def steered(rng):
    stages, low, span = pick(rng, (3, 4, 6, 8, 12)), number(rng, -1, 0), (0.0, number(rng, 0.8, 2))
    ranges = {"u": Range(low, round(low + number(rng, 0.6, 2), 4), "Control", stages)}
    if (kind := pick(rng, ("number", "number", "parameter", "control"))) != "number":
        ranges["v"] = Range(0.6, 1.3, *("Control", pick(rng, (2, stages))) * (kind == "control"))
    values = {"u": "p['u']", "v": "p['v']" if "v" in ranges else f"{number(rng, 0.6, 1.3)}"}
    values |= {name: f"{number(rng, 0.3, 1)}" for name in "ABC"}
    rates = [*pick(rng, _PLANTS), pick(rng, _COSTS)]
    rates = [re.sub(r"\b[uvABC]\b", lambda found: values[found[0]], rate) for rate in rates]
    starts = [f"{number(rng, -0.3, 0.8)}" for _ in rates]
    if rng.random() < 0.3:
        starts[pick(rng, (0, -1))] += f" + 0.2 * {values[pick(rng, 'uv')]} ** 2"
    return Steered(
        rates=rates,
        starts=starts,
        ranges=ranges,
        span=span,
        truth=integrated(rates, starts, span, lambda point: [float(values["B"])]),
        marks=lambda point: np.linspace(*span, 2 * stages + 1),
        verbs=("control", "value-function"),
    )
