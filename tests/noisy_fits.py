"""Fits of a chain A -> B -> with every kind of noise, and their costs from the closed form of its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import odebound as ob
from odebound.engines import engine_named
from odebound.methods.evaluation import evaluated
from odebound.methods.workspace import Workspace

TIMES = np.array([0.25, 0.5, 1, 1, 2, 3, 5, 7, 10.0])
WIDE = (1e-4, 1e4)


def simulated_cost(problem, values):
    workspace = Workspace(problem, engine_named("native"), 1e-10)
    return evaluated(workspace, [problem.cost], problem.model.points(values)[:, None], 1e-10).item()


def solution(p, t):
    spread = (p["k2"] - p["k1"]) * t + 1e-300
    return {"A": 10 * np.exp(-p["k1"] * t), "B": -10 * p["k1"] * t * np.exp(-p["k1"] * t) * np.expm1(-spread) / spread}


@dataclass
class Chain:
    """`parameters` holds the range and the true value of each further one."""

    parameters: dict
    sd: Callable
    measure: Callable = lambda t, x, p: {"y": x["A"], "z": x["B"]}
    transform: dict = field(default_factory=dict)
    objective: Callable | None = None
    limit: Callable | None = None  # at most zero

    def __post_init__(self):
        self.parameters = {"k1": ((0.01, 5), 0.6), "k2": ((0.01, 5), 0.2)} | self.parameters
        true, random = {name: value for name, (_, value) in self.parameters.items()}, np.random.default_rng(1)
        self.true, x, self.values = np.array([*true.values()]), solution(true, TIMES), {}
        for name, predicted in self.measure(TIMES, x, true).items():
            noise = self.sd(TIMES, x, true)[name] * random.standard_normal(len(TIMES))
            base = {"log": np.e, "log10": 10.0}.get(self.transform.get(name))
            self.values[name] = predicted + noise if base is None else predicted * base**noise

    def problem(self):
        ranges = {name: ends for name, (ends, _) in self.parameters.items()}
        model = ob.ODE(
            lambda t, x, p: [-p["k1"] * x[0], p["k1"] * x[0] - p["k2"] * x[1]], {"A": 10, "B": 0}, ranges, (0, 10)
        )
        data = ob.Data(TIMES, self.values, measure=self.measure, sd=self.sd, transform=self.transform)
        limit = self.limit and (lambda x, p: self.limit(x, p) <= 0)
        return ob.Problem(model, self.objective, data=data, subject_to=limit)

    @np.errstate(all="ignore")
    def cost(self, points):
        """At points [variable, ...]; +inf where it is undefined or infeasible."""
        p = dict(zip(self.parameters, points, strict=True))
        t = TIMES.reshape(-1, *[1] * np.ndim(points[0]))
        x, last = solution(p, t), solution(p, 10.0)
        total = self.objective(last, p) if self.objective else 0.0
        for name, predicted in self.measure(t, x, p).items():
            change, sd = (
                {"log": np.log, "log10": np.log10}.get(self.transform.get(name), np.positive),
                self.sd(t, x, p)[name],
            )
            logs = 0.0 if type(sd) is float else 2 * np.log(sd)
            total = total + (((change(predicted) - change(self.values[name].reshape(t.shape))) / sd) ** 2 + logs).sum(0)
        return np.where(np.isnan(total) | (self.limit(last, p) > 0 if self.limit else False), np.inf, total)


def _scaled(t, x, p):
    return {"y": p["c"] * x["A"] + p["o"], "z": p["d"] * x["B"]}


CHAINS = {
    "one level": Chain({"s": (WIDE, 0.2)}, lambda t, x, p: {"y": p["s"], "z": p["s"]}),
    "two levels": Chain({"s": ((0, 9), 0.4), "r": ((-5, 0), -0.1)}, lambda t, x, p: {"y": p["s"], "z": 0.01 - p["r"]}),
    "a level that is known, and one at its limit": Chain(
        {"s": ((0.01, 0.1), 0.1)}, lambda t, x, p: {"y": 0.3, "z": p["s"]}
    ),
    "a shared factor": Chain({"s": ((0.01, 10), 0.1)}, lambda t, x, p: {"y": 3 * p["s"], "z": p["s"]}),
    "logarithms": Chain({}, lambda t, x, p: {"y": 0.3, "z": 0.1}, transform={"y": "log", "z": "log10"}),
    "a logarithm that may be undefined": Chain(
        {"s": (WIDE, 0.2), "o": ((-3, 3), 0.1)},
        lambda t, x, p: {"z": p["s"]},
        lambda t, x, p: {"z": x["B"] + p["o"]},
        {"z": "log"},
    ),
    "noise that grows": Chain(
        {"a": ((1e-3, 3), 0.1), "b": ((0, 2), 0.1)},
        lambda t, x, p: {"y": p["a"] + p["b"] * x["A"], "z": p["b"] * x["B"]},
    ),
    "noise that may be negative": Chain(
        {"a": ((-1, 1), 0.1)},
        lambda t, x, p: {"y": p["a"] + 0.02 * x["B"] + 0.01 * t, "z": p["a"] - 0.01 * -x["B"]},
        lambda t, x, p: {"y": x["A"], "z": -x["B"]},
    ),
    "scales": Chain(
        {"c": ((-100, 100), -30), "o": ((0, 50), 0), "d": (WIDE, 0.02)}, lambda t, x, p: {"y": 5.0, "z": 0.004}, _scaled
    ),
    "scales and levels": Chain(
        {"c": (WIDE, 30), "o": ((-50, 50), 5), "d": ((0, 1), 0.02), "s": (WIDE, 5), "r": (WIDE, 0.1)},
        lambda t, x, p: {"y": p["s"], "z": p["r"]},
        _scaled,
        {"z": "log10"},
    ),
    "scales of either sign under logarithms": Chain(
        {"c": ((-100, 100), -3), "d": ((-1e3, 0), -0.02), "s": (WIDE, 0.1)},
        lambda t, x, p: {"y": p["s"], "z": 0.1},
        lambda t, x, p: {"y": -p["c"] * x["A"], "z": p["d"] * (-1 - x["B"])},
        {"y": "log", "z": "log10"},
    ),
    "a final cost and a constraint": Chain(
        {"s": (WIDE, 0.2), "d": ((0.1, 10), 2)},
        lambda t, x, p: {"y": p["s"], "z": p["s"]},
        lambda t, x, p: {"y": x["A"], "z": p["d"] * x["B"]},
        objective=lambda x, p: -20 * x["B"] + p["d"],
        limit=lambda x, p: x["B"] - 2.1,
    ),
}
