"""Solutions of ODEs to far more digits than a double has, and containment with no tolerance."""

import mpmath
import numpy as np

from odebound.methods.workspace import Workspace

DIGITS = 40


def exact(value):
    return mpmath.mpf(float(value))


def solution(rate, start, x0):
    """A function of time, by mpmath's Taylor method. Call it inside `mpmath.workdps(DIGITS)`."""
    return mpmath.odefun(rate, exact(start), [exact(x) for x in x0], tol=mpmath.mpf(10) ** -22, degree=16)


def assert_inside(lower, values, upper, context=None):
    """A NaN fails."""
    for low, value, high in zip(np.ravel(lower), values, np.ravel(upper), strict=True):
        assert exact(low) <= value <= exact(high), (low, value, high, context)


def assert_holds(tube, closed_form, points, times=None):
    """`closed_form(t, *point)` gives the states, in mpmath."""
    times, (lower, upper) = (tube.t, (tube.lower, tube.upper)) if times is None else (times, tube(times))
    with mpmath.workdps(DIGITS):
        for point in points:
            for t, low, high in zip(times, lower, upper, strict=True):
                with mpmath.workdps(DIGITS + 10):  # and then rounded, since a bound may be exact
                    values = closed_form(exact(t), *map(exact, point))
                assert_inside(low, [+x for x in values], high, (t, point))


def workspace_of(model, tolerance=1e-10):
    from odebound.engines import engine_named
    from odebound.models.problem import Problem

    return Workspace(Problem.of(model), engine_named("native"), tolerance)


def assert_supports(found, points, roots, slack=1e-9):
    """Every subtangent lies under the roots and under the relaxation; so the relaxation is convex."""
    steps = points[None] - points[:, None]
    sides = (1, found.convex, found.convex_subgradient), (-1, found.concave, found.concave_subgradient)
    for sign, values, slopes in sides:
        planes = sign * (values[:, None] + np.einsum("ink,ijk->ijn", slopes, steps))
        assert np.all(planes <= sign * roots + 1e-11)
        assert np.all(planes <= sign * values + slack * (found.upper - found.lower))
