"""Default tubes on the kinds of model that are hard for Taylor models, at a usual size and at ten times that.

The true width is taken from samples that have searched for the extremes, so each ratio overstates the excess. It is
that of the mean widths over time, for the worst state. Each model runs in a process of its own, whose peak is the
memory. The time leaves out tracing, and includes loading the machine code from disk.
"""

import sys
from functools import partial

import numpy as np
from scipy import sparse
from timing import in_own_processes, peak_megabytes, report

import odebound as ob


def shaken_spring(periods: int) -> ob.ODE:
    def rate(t, x, p):
        return [x[1], 1 - x[0] - 0.1 * x[1] + p["w"]]

    return ob.ODE(rate, [1, 0], {"w": ob.Disturbance(-0.02, 0.02)}, (0, 2 * np.pi * periods))


def pendulums(count: int, wind: float = 0.02, end: float = 10) -> ob.ODE:
    """A row of them, joined by springs, with wind on the first."""

    def rate(t, x, p):
        angles, speeds = x[:count], x[count:]
        pulls = np.diff(np.concatenate([angles[:1], angles, angles[-1:]]), 2)
        return [*speeds, *(pulls - np.sin(angles) - 0.5 * speeds + p["w"] * np.eye(count)[0])]

    return ob.ODE(rate, [0.3] * count + [0] * count, {"w": ob.Disturbance(-wind, wind)}, (0, end))


def pendulum_in_a_storm(end: int) -> ob.ODE:
    return pendulums(1, 0.3, end)


def staged_reactor(stages: int) -> ob.ODE:
    """A goes to B and B to waste, which gains faster with the heating u."""

    def rate(t, x, p):
        return [-p["u"] * x[0], p["u"] * x[0] - 0.3 * p["u"] ** 2 * x[1]]

    return ob.ODE(rate, [1, 0], {"u": ob.Control(0.2, 4, stages=stages)}, (0, 1))


def heated_rod(cells: int) -> ob.ODE:
    matrix, heater = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells)), np.zeros(cells)
    heater[0] = 1
    start = [(0, 0.1)] * cells
    return ob.ODE(lambda t, x, p: matrix @ x + heater * p["w"], start, {"w": ob.Disturbance(0, 1)}, (0, 50))


def fast_enzyme(binding: int) -> ob.ODE:
    """A substrate, its complex with an enzyme, and the product."""

    def rate(t, x, p):
        bound, made = binding * (x[0] * (0.5 - x[1]) - p["release"] * x[1]), p["turnover"] * x[1]
        return [-bound, bound - made, made]

    return ob.ODE(rate, [2, 0, 0], {"release": (0.8, 1.2), "turnover": (0.8, 1.2)}, (0, 5))


def outbreak(days: int) -> ob.ODE:
    def rate(t, x, p):
        infected = p["contact"] * x[0] * x[1]
        return [-infected, infected - p["recovery"] * x[1]]

    return ob.ODE(rate, [0.999, 0.001], {"contact": (0.25, 0.5), "recovery": (0.1, 0.2)}, (0, days))


SIZES = {
    shaken_spring: 3,
    pendulums: 1,
    pendulum_in_a_storm: 5,
    staged_reactor: 20,
    heated_rod: 1000,
    fast_enzyme: 100_000,
    outbreak: 100,
}


def measured(build: partial[ob.ODE]) -> list[object]:
    tube = ob.bound(build())
    memory, true = peak_megabytes(), (tube.sampled_upper - tube.sampled_lower).mean(axis=0)
    ratios = (tube.upper - tube.lower).mean(axis=0) / np.maximum(true, 0.01 * true.max())
    found = tube.status, tube.guarantee, tube.method, f"{ratios.max():.3f}", tube.seconds, memory
    return [build.func.__name__, *build.args, *found]


if __name__ == "__main__":
    chosen = {build: size for build, size in SIZES.items() if build.__name__ in sys.argv[1:]} or SIZES
    builds = [partial(build, factor * size) for build, size in chosen.items() for factor in (1, 10)]
    header = ["model", "size", "status", "guarantee", "method", "over the true width", "seconds", "MB"]
    report("Hard tubes", header, in_own_processes(measured, builds))
