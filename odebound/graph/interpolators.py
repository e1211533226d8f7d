"""SciPy's one-dimensional interpolators and waves, on traced values. SciPy is loaded already if any is in use."""

import math
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.choosing import each, either, is_traced
from odebound.graph.node import Node, as_node
from odebound.graph.number import Vector
from odebound.graph.steps import is_timed
from odebound.graph.tables import interp, stepped


def _polynomials(x: Node, breaks: Any, coefficients: Any) -> Any:
    """Coefficients [power, piece, ...] of x less the start of the piece, highest first. The end pieces go on."""
    offset, total = x - stepped(x, breaks[1:-1], breaks[:-1]), 0.0
    for row in coefficients:
        total = total * offset + stepped(x, breaks[1:-1], row)
    return total


def _ended(x: Node, low: float, high: float, inside: Any, below: Any, above: Any) -> Any:
    """With other values beyond the ends. None lets the inside go on, and NaN is no value."""
    for clearance, beyond, value in ((x - low, x < low, below), (high - x, x > high, above)):
        if value is None:
            continue
        if not np.isnan(value).any():
            inside = each(either, beyond, value, inside)
        elif not is_timed(x):
            inside = inside + 0 * np.sqrt(clearance)  # the methods then see to it that x stays inside
        elif beyond:
            raise ValueError(f"an interpolator is read outside its range [{low:.6g}, {high:.6g}]")
    return inside


def _extended(x: Node, breaks: Any, coefficients: Any, extrapolate: Any) -> Any:
    low, high = float(breaks[0]), float(breaks[-1])
    if extrapolate == "periodic":
        return _polynomials(low + (x - low) % (high - low), breaks, coefficients)
    beyond = None if extrapolate else np.nan
    return _ended(x, low, high, _polynomials(x, breaks, coefficients), beyond, beyond)


def _expanded(spline: Any, breaks: Any, degree: int, nu: int) -> list[Any]:
    """The coefficients of a derivative, from the spline's own derivatives at the start of each piece."""
    powers = range(max(degree - nu, 0), -1, -1)
    return [np.moveaxis(spline(breaks[:-1], nu + j), spline.axis, 0) / math.factorial(j) for j in powers]


def _piecewise(spline: Any, x: Node, nu: int = 0, extrapolate: Any = None) -> Any:
    if spline.x[0] > spline.x[-1]:
        raise TracingError("a piecewise polynomial needs breakpoints that increase; reverse them.")
    breaks = np.unique(spline.x)
    coefficients = _expanded(spline, breaks, len(spline.c) - 1, nu)
    return _extended(x, breaks, coefficients, spline.extrapolate if extrapolate is None else extrapolate)


def _b_spline(spline: Any, x: Node, nu: int = 0, extrapolate: Any = None) -> Any:
    breaks = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    coefficients = _expanded(spline, breaks, spline.k, nu)
    return _extended(x, breaks, coefficients, spline.extrapolate if extrapolate is None else extrapolate)


def _fitpack(tck: Any, x: Node, der: int = 0, ext: Any = 0) -> Any:
    knots, coefficients, degree = tck.tck if hasattr(tck, "tck") else tck
    coefficients = coefficients if hasattr(tck, "tck") else np.transpose(coefficients)
    spline = sys.modules["scipy.interpolate"].BSpline(knots, coefficients, degree)
    low, high = float(knots[degree]), float(knots[-degree - 1])
    mode = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    beyond = {1: 0.0, 2: np.nan}.get(mode)
    return _ended(x, low, high, _b_spline(spline, x.clip(low, high) if mode == 3 else x, der), beyond, beyond)


def _univariate(spline: Any, x: Node, nu: int = 0, ext: Any = None) -> Any:
    return _fitpack(spline._eval_args, x, nu, spline.ext if ext is None else ext)


def _interp1d(table: Any, x: Node) -> Any:
    knots, kind = np.asarray(table.x, float), table._kind
    low, high, values = float(knots[0]), float(knots[-1]), np.moveaxis(table.y, table.axis, 0)
    below, above = (np.nan if table.bounds_error else table(np.nextafter(*x)) for x in ((low, -np.inf), (high, np.inf)))
    continued = isinstance(table.fill_value, str)
    if kind in ("previous", "next"):
        inside = stepped(x, knots[1:], values) if kind == "previous" else stepped(x, knots[:-1], values, "left")
    elif kind in ("nearest", "nearest-up"):
        inside = stepped(x, knots[1:] / 2 + knots[:-1] / 2, values, "left" if kind == "nearest" else "right")
    elif kind == "linear":
        columns = [interp(x, knots, column) for column in values.reshape(len(knots), -1).T]
        inside = Vector.of(columns).reshape(values.shape[1:])[()]
        for k, beyond in ((0, x < low), (-2, x > high)) if continued else ():
            slope = (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
            inside = inside + slope * either(beyond, x - (high if k else low), 0.0)
    elif table._spline.k == 0:
        inside = stepped(x, knots[1:], values)
    else:
        inside = _b_spline(table._spline, x, extrapolate=True).reshape(values.shape[1:])[()]
    if continued:
        below, above = (value if np.isnan(value).any() else None for value in (below, above))
    elif kind == "linear":  # a fill that equals the end value is no jump
        below, above = (None if np.array_equal(a, b) else a for a, b in ((below, values[0]), (above, values[-1])))
    return _ended(x, low, high, inside, below, above)


def _over_array(rule: Callable[..., Any], x: Any, axis: int, *arguments: Any, **options: Any) -> Any:
    """The axes of x take the place of the interpolator's own axis."""
    points = np.asarray(x, object)
    found = np.array([rule(as_node(point), *arguments, **options) for point in points.flat], object)
    found = found.reshape(points.shape + found.shape[1:])
    return np.moveaxis(found, range(points.ndim), range(axis, axis + points.ndim)).view(Vector)[()]


def _tracing(usual: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(usual)
    def call(self: Any, x: Any, *arguments: Any, **options: Any) -> Any:
        if not is_traced(x):
            return usual(self, x, *arguments, **options)
        axis = getattr(self, "axis", 0) % (self.y.ndim if rule is _interp1d else sys.maxsize)
        return _over_array(partial(rule, self), x, axis, *arguments, **options)

    return call


_CLASSES: dict[str, Callable[..., Any]] = {
    "interp1d": _interp1d,
    "PPoly": _piecewise,
    "BPoly": _piecewise,
    "BSpline": _b_spline,
    "UnivariateSpline": _univariate,
}


def tracing_calls() -> dict[type, Callable[..., Any]]:
    """For each class of interpolator, a `__call__` that also takes traced values."""
    module = sys.modules.get("scipy.interpolate")
    classes = {getattr(module, name): rule for name, rule in _CLASSES.items() if hasattr(module, name)}
    return {kind: _tracing(kind.__call__, rule) for kind, rule in classes.items()}


def _square(t: Any, duty: Any = 0.5) -> Any:
    return np.where(np.remainder(t, 2 * np.pi) < duty * 2 * np.pi, 1.0, -1.0)


def _sawtooth(t: Any, width: float = 1.0) -> Any:
    phase = np.remainder(t, 2 * np.pi)
    rising = phase / (np.pi * width) - 1 if width else -1.0
    falling = (np.pi * (width + 1) - phase) / (np.pi * (1 - width)) if width != 1 else 1.0
    return np.where(phase < width * 2 * np.pi, rising, falling) if 0 < width < 1 else rising if width else falling


SCIPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "splev": lambda x, tck, der=0, ext=0: _over_array(partial(_fitpack, tck), x, int(_is_curve(tck)), der, ext),
    "square": _square,
    "sawtooth": _sawtooth,
}


def _is_curve(tck: Any) -> bool:
    return not hasattr(tck, "tck") and np.ndim(tck[1]) > 1
