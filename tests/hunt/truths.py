"""Ways to know a solution without odebound. Each gives a `truth(point, times)`, as a `System` holds it."""

from itertools import pairwise

import mpmath
import numpy as np
from scipy.integrate import odeint

DIGITS = 50
EPSILON = np.finfo(float).eps


def compiled(source, arguments="t, x, p"):
    return eval(f"lambda {arguments}: {source}", {"np": np})


def exactly(value):
    return [*map(mpmath.mpf, value)] if isinstance(value, list) else mpmath.mpf(value)


def closed_form(*solutions, unit=1.0):
    """Each solution is a function of `t` and `p` in mpmath. `unit` is the size of the terms that may cancel in it."""

    def truth(point, times):
        with mpmath.workdps(DIGITS):
            p = {name: exactly(value) for name, value in point.items()}
            states = np.array([[solution(mpmath.mpf(t), p) for t in times] for solution in solutions], float)
        return states, EPSILON * abs(states) + 1e-35 * np.array(unit)

    return truth


def integrated(rates, starts, span, restarts=lambda point: ()):
    """By LSODA, restarted at each stage and wherever `restarts(point)` says, so that it steps over nothing.

    The states must be of about size one. A second, coarser solution tells the error.
    """
    rate, start = compiled(f"[{', '.join(rates)}]"), compiled(f"[{', '.join(starts)}]", "p")

    def solve(point, times, tolerance):
        counts = [len(value) for value in point.values() if isinstance(value, list)]
        cuts = [t for count in counts for t in np.linspace(*span, count + 1)[1:-1]] + [*restarts(point)]
        cuts = np.unique([span[0], *(t for t in cuts if span[0] < t < times.max()), times.max()])
        states = np.tile(np.array(start(on_stage(point, 0.0)), float), (len(times), 1))
        x = states[0].copy()
        for first, last in pairwise(cuts):
            p = on_stage(point, ((first + last) / 2 - span[0]) / (span[1] - span[0]))
            inside = (first < times) & (times <= last)
            grid, places = np.unique([0.0, *times[inside] - first, last - first], return_inverse=True)
            found, report = odeint(
                lambda x, t, first=first, p=p: rate(first + t, x.tolist(), p),
                x,
                grid,
                rtol=tolerance,
                atol=tolerance / 10,
                hmax=max(grid[-1] / 16, 1e-12),
                h0=grid[1] / 1e6,
                mxstep=100_000,
                full_output=True,
            )
            assert "successful" in report["message"], f"the truth failed: {report['message']}"
            states[inside], x = found[places[1:-1]], found[-1]
        return states

    def truth(point, times):
        point = {name: np.array(value, float).tolist() for name, value in point.items()}
        fine, coarse = (solve(point, np.array(times, float), tolerance)[None] for tolerance in (1e-12, 1e-10))
        return fine, 0 * fine + 3 * abs(fine - coarse).max(axis=1) + 1e-10 * (1 + abs(fine).max(axis=1))

    return truth


def on_stage(point, part):
    """The values in force once some part of the span has passed."""
    return {name: x[min(int(part * len(x)), len(x) - 1)] if isinstance(x, list) else x for name, x in point.items()}
