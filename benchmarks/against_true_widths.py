"""Rigorous tubes against the widths that simulations reach, and how their cost grows with states and with time.

Sampled widths lie below the true ones, so each ratio overstates the excess. Times are warm: they leave out the one
compilation of the integrator, which all models share. Memory is the peak of a process of its own.
"""

from functools import partial

import numpy as np
from timing import CASES, fastest, in_own_processes, peak_megabytes, report

import odebound as ob
from odebound.results.tube import Tube

TUBES = {
    "predator_prey": "prey",
    "chui_khan_1": "x1",
    "constant_rate": "a",
    "disturbed_tank": "h",
    "laub_loomis_narrow": "x4",
    "laub_loomis": "x4",
    "production_destruction": "x3",
    "robertson": "x1",
    "robertson_stiffer": "x1",
    "finite_escape": "x",
    "draining_tank": "h",
}
VERDICTS = ("laub_loomis_narrow", "laub_loomis", "coupled_van_der_pol", "quadrotor", "quadrotor_unsafe")
# The width of the prey at t = 10, and milliseconds, as measured once on two shared cores.
PEERS = [("immrax 0.3.8, polytopes", "none", 0.0615, 30.0), ("CAPD", "rigorous", 0.0825, 36.0)]


def widths(tube: Tube, column: int) -> list[object]:
    """The last width, and its ratio to the sampled one if the model has ranges."""
    width, sampled = (tube.upper - tube.lower)[-1, column], (tube.sampled_upper - tube.sampled_lower)[-1, column]
    return [width, f"{width / sampled:.4f}" if sampled > 0 else "a point"]


def of_tube(case: str, state: str) -> list[object]:
    problem = ob.load(CASES / f"{case}.toml")
    tube = ob.bound(problem)
    seconds = fastest(partial(ob.bound, problem), 0.0) if tube.seconds < 1 else ob.bound(problem).seconds
    return [case, state, tube.guarantee, tube.t[-1], *widths(tube, tube.names.index(state)), seconds]


def of_verdict(case: str) -> list[object]:
    verdict = ob.verify(ob.load(CASES / f"{case}.toml"))
    return [case, verdict.status, verdict.guarantee, verdict.nodes, verdict.seconds]


def against_peers() -> list[tuple[object, ...]]:
    problem = ob.load(CASES / "predator_prey.toml")
    tube = ob.bound(problem)
    milliseconds = 1e3 * fastest(partial(ob.bound, problem))
    return [("odebound", tube.guarantee, widths(tube, 0)[0], milliseconds), *PEERS]


def ring_of_reactors(states: int, ranges: int, end: float) -> ob.ODE:
    """Each is fed, mixes with its neighbours and reacts. The first few initial values are uncertain."""

    def rate(t, x, p):
        return [1 + np.sin(t + k) / 2 + x[k - 1] - 2 * x[k] + x[(k + 1) % states] - x[k] ** 2 for k in range(states)]

    return ob.ODE(rate, [(0.9, 1.1)] * ranges + [1.0] * (states - ranges), t_span=(0, end))


def predator_prey(end: float) -> ob.ODE:
    def rate(t, x, p):
        return [p[0] * x[0] * (1 - x[1]), p[1] * x[1] * (x[0] - 1)]

    return ob.ODE(rate, [1.2, 1.1], [(2.99, 3.01), (0.99, 1.01)], (0, end))


def measured(build: partial[ob.ODE]) -> list[object]:
    ob.bound(predator_prey(0.1))
    tube = ob.bound(model := build())
    peak = peak_megabytes()
    ratio = (tube.upper - tube.lower)[:, 0].sum() / (tube.sampled_upper - tube.sampled_lower)[:, 0].sum()
    sizes = len(model.states), len(model.wide), model.span[1]
    return [build.func.__name__, *sizes, tube.status, tube.guarantee, f"{ratio:.4f}", tube.seconds, peak]


def growth() -> list[list[object]]:
    sizes = [(3, 3, 2), (10, 3, 2), (30, 3, 2), (30, 3, 20), (10, 10, 2), (30, 30, 2)]
    builds = [partial(ring_of_reactors, *size) for size in sizes] + [partial(predator_prey, end) for end in (10, 100)]
    return in_own_processes(measured, builds)


if __name__ == "__main__":
    header = ["model", "states", "ranges", "t", "status", "guarantee", "mean over sampled", "seconds", "MB"]
    report("Growth", header, growth())
    header = ["case", "state", "guarantee", "t", "width", "over sampled", "seconds"]
    report("Tubes", header, [of_tube(*entry) for entry in TUBES.items()])
    report("Verdicts", ["case", "status", "guarantee", "boxes", "seconds"], [of_verdict(case) for case in VERDICTS])
    report("Predator and prey at t = 10", ["tool", "guarantee", "width", "ms"], against_peers())
