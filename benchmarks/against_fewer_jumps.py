"""How the time of a rigorous tube grows with its jumps, and how tight it stays against a closed form.

The first time includes tracing and compiling the model; the integrator, which all models share, is compiled before.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from timing import fastest, report

import odebound as ob

Case = tuple[ob.ODE, Callable[[float], float]]  # with the final value of the first state, by the one range


def doses(count: int) -> Case:
    dose = ob.Event(every=1, set=lambda t, x, p: {0: x[0] + 1})
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [0.0], [(0.4, 0.6)], (0, count), events=[dose])
    return model, lambda k: np.exp(-k * np.arange(1, count + 1)).sum()


def samples(count: int) -> Case:
    times, values = np.linspace(0, 10, count + 1), np.random.default_rng(0).random(count + 1)
    model = ob.ODE(
        lambda t, x, p: [values[np.searchsorted(times, t, "right") - 1] - p[0] * x[0]], [0.0], [(0.4, 0.6)], (0, 10)
    )
    return model, lambda k: values[:-1] @ np.diff(np.exp(k * (times - 10))) / k


def resets(count: int) -> Case:
    """A level rises at an uncertain rate, and is emptied whenever it reaches one."""
    empty = ob.Event(when=lambda t, x, p: x[0] >= 1, set={0: 0.0})
    model = ob.ODE(lambda t, x, p: [p[0]], [0.0], [(1, 1 + 0.2 / count)], (0, count + 0.5), events=[empty])
    return model, lambda rate: rate * (count + 0.5) % 1


def measured(build: Callable[[int], Case], count: int) -> list[object]:
    start = time.perf_counter()
    model, final = build(count)
    tube = ob.bound(model)
    first = time.perf_counter() - start
    true = abs(final(model.variables[0].high) - final(model.variables[0].low))
    ratio = (tube.upper - tube.lower)[-1, 0] / true
    return [build.__name__, count, tube.guarantee, f"{ratio:.4f}", first, fastest(partial(ob.bound, model), 0.0)]


if __name__ == "__main__":
    sizes = {doses: (10, 100, 1000), samples: (10, 1000, 10_000), resets: (10, 100)}
    for build in sizes:
        ob.bound(build(2)[0])
    rows = [measured(build, count) for build, counts in sizes.items() for count in counts]
    report("Jumps", ["kind", "jumps", "guarantee", "over the true width", "first, s", "again, s"], rows)
