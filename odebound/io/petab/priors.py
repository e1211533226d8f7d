"""The priors of the objective.

A normal or a Laplace prior is one more measurement, of the parameter or its logarithm, so all that serves fits serves
it too. Version 2 cuts each prior to the parameter's bounds and scales it to one there; version 1 does not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from odebound.errors import InputError
from odebound.graph.node import Node, as_node, build
from odebound.io.petab.likelihood import Term
from odebound.io.petab.tables import Row, as_number

COLUMNS = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}
_OF_VERSION_1 = {"logNormal": "log-normal", "logLaplace": "log-laplace"} | {
    x: x for x in ("uniform", "normal", "laplace")
}
_ON_THE_SCALE = {f"parameterScale{kind.title()}": kind for kind in ("uniform", "normal", "laplace")}
# Minus the logarithm of each density that cannot be stated as a measurement.
_OTHERS: dict[str, Callable[..., Any]] = {
    "cauchy": lambda x, centre, scale: np.log(1 + ((x - centre) / scale) ** 2) + math.log(math.pi * scale),
    "gamma": lambda x, shape, scale: (
        x / scale - (0 if shape == 1 else (as_node(shape) - 1) * np.log(x)) + _of_gamma(shape, scale)
    ),
    "chisquare": lambda x, count: _OTHERS["gamma"](x, count / 2, 2.0),
    "exponential": lambda x, scale: x / scale + math.log(scale),
    "rayleigh": lambda x, scale: (x / scale) ** 2 / 2 - np.log(x) + 2 * math.log(scale),
}
_MEASURED = ("normal", "laplace", "log-normal", "log-laplace")
_OF_VERSION_2 = (*_MEASURED, "uniform", "log-uniform", *_OTHERS)
_ONE_NUMBER = ("chisquare", "exponential", "rayleigh")
_OF_ANY_SIGN = ("normal", "laplace", "cauchy", "uniform")


class Prior(NamedTuple):
    """The parameter is confined to the `ends`. The objective gains the term, the rest and the constant."""

    ends: tuple[float, float]
    term: Term | None = None
    rest: Node = as_node(0.0)
    constant: float = 0.0


def _of_gamma(shape: float, scale: float) -> float:
    return math.lgamma(shape) + shape * math.log(scale)


def _numbers(text: str, kind: str) -> list[float]:
    numbers, count = [as_number(part.strip()) for part in text.split(";")], 1 if kind in _ONE_NUMBER else 2
    if len(numbers) != count or not all(abs(x) < 1e100 for x in numbers):
        raise InputError(f"a {kind} prior needs {'two finite numbers, as in 0;1' if count == 2 else 'one number'}.")
    if kind.endswith("uniform") and not numbers[0] < numbers[1]:
        raise InputError("the second end of a uniform prior must be above the first.")
    positive = numbers if kind in ("gamma", "log-uniform") else [] if kind == "uniform" else numbers[-1:]
    if not all(x > 1e-100 for x in positive):
        raise InputError(f"a {kind} prior needs a number above zero in place of {min(positive):g}.")
    return numbers


def _overlap(bounds: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    if not (ends := (max(bounds[0], low), min(bounds[1], high)))[0] < ends[1]:
        raise InputError("the prior leaves no range between the parameter's bounds; change one of them.")
    return ends


def _mass(kind: str, numbers: list[float], ends: tuple[float, float]) -> float:
    from scipy import stats

    plain = {"normal": stats.norm, "laplace": stats.laplace, "cauchy": stats.cauchy, "chisquare": stats.chi2}
    scaled = {"gamma": stats.gamma, "exponential": stats.expon, "rayleigh": stats.rayleigh}
    law = (
        scaled[kind](*numbers[:-1], scale=numbers[-1]) if kind in scaled else plain[kind.removeprefix("log-")](*numbers)
    )
    with np.errstate(all="ignore"):
        low, high = np.log(ends) if kind.startswith("log-") else ends
        whole, outside = (law.cdf(high), law.cdf(low)) if law.cdf(low) < 0.5 else (law.sf(low), law.sf(high))
    if not whole - outside > max(1e-6 * whole, 1e-290):  # or else the difference has few digits
        raise InputError("the prior has next to no weight between the parameter's bounds; change one of them.")
    return float(whole - outside)


def _untruncated(name: str, x: Node, kind: str, numbers: list[float], ends: tuple[float, float]) -> Prior:
    if kind in _OTHERS:
        return Prior(ends, rest=as_node(_OTHERS[kind](x, *numbers)))
    centre, spread = numbers
    term = Term(f"prior of {name}", x, math.nan, centre, "none", as_node(spread), kind.endswith("laplace"))
    if kind == "log-normal":  # the density's factor 1/x completes the square
        return Prior(ends, term._replace(output=np.log(x) + term.noise**2), constant=centre - spread**2 / 2)
    if kind == "log-laplace":
        return Prior(ends, term._replace(output=build("log", x)), build("log", x))
    return Prior(ends, term)


def prior_of(row: Row, version: int, x: Node, bounds: tuple[float, float]) -> Prior | None:
    (kind_column, numbers_column), scale = COLUMNS[version], row["parameterScale"] if version == 1 else "lin"
    if not (row[kind_column] or row[numbers_column]):
        return None
    if version == 1:
        stated = row.choice(kind_column, _OF_VERSION_1 | _ON_THE_SCALE, "parameterScaleUniform")
        kind = (_OF_VERSION_1 | _ON_THE_SCALE)[stated]
    else:
        stated = kind = row.choice(kind_column, _OF_VERSION_2)
    if stated == "parameterScaleUniform" and not row[numbers_column]:
        return None
    with row.at(numbers_column):
        numbers = _numbers(row[numbers_column], kind)
        if stated == "parameterScaleUniform":
            base = {"log": math.e, "log10": 10.0}.get(scale)
            return Prior(_overlap(bounds, *(base ** min(end, 300) if base else end for end in numbers)))
        if stated in _ON_THE_SCALE:
            return _untruncated(x.name, x if scale == "lin" else build(scale, x), kind, numbers, bounds)
        if kind.endswith("uniform"):
            low, high = ends = _overlap(bounds, *numbers)
            if kind == "log-uniform":
                return Prior(ends, rest=build("log", x), constant=math.log(math.log1p((high - low) / low)))
            return Prior(ends, constant=math.log(high - low if version == 2 else numbers[1] - numbers[0]))
        ends = bounds if kind in _OF_ANY_SIGN else _overlap(bounds, 0.0, math.inf)
        found = _untruncated(x.name, x, kind, numbers, ends)
        return found if version == 1 else found._replace(constant=found.constant + math.log(_mass(kind, numbers, ends)))
