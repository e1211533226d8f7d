"""The table of elementary functions.

An entry is all that the parser, the tracer, the derivatives, the arithmetics and the engines know
about a function. Ranges and envelopes follow from its shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np

REALS = (-math.inf, math.inf)
NONNEGATIVE = (0.0, math.inf)
UNIT = (-1.0, 1.0)
_RIGHT_ANGLE = math.nextafter(math.pi / 2, math.inf)

# Whole powers up to this one are computed by repeated multiplication, the others by the C library.
LARGEST_MULTIPLIED_POWER = 16


class Shape(Enum):
    """How a function bends. An inflection or a valley lies at zero, with symmetry about it."""

    CONVEX = auto()
    CONCAVE = auto()
    CONCAVE_CONVEX = auto()
    CONVEX_CONCAVE = auto()
    VALLEY = auto()  # convex and even
    WAVE = auto()  # a shifted cosine
    BRANCHES = auto()  # concave-convex between poles at odd multiples of pi/2


@dataclass(frozen=True, eq=False)
class Elementary:
    """A function of one variable. `name` is its spelling in case files, C and CasADi."""

    name: str
    value: Callable[[Any], Any]
    derivative: Callable[[Any], Any]
    shape: Shape
    increasing: bool = True
    domain: tuple[float, float] = REALS
    image: tuple[float, float] = REALS
    pole_at_edge: bool = False  # the lower end of the domain is excluded
    trough: float = 0.0  # where a wave is least
    exponent: float | None = None
    ulps: int = 8  # the error allowed to a computed value; tests hold the libraries to about half of it

    @property
    def total(self) -> bool:
        """Whether the function is defined for every real number."""
        return self.domain == REALS and self.shape is not Shape.BRANCHES


def angle_error(x: Any) -> Any:
    """How far sin, cos and tan may misplace an angle when they take whole turns off it.

    Near a zero or a pole, that is far more than `ulps` of the value. glibc reaches 2^-92 on angles above 1e14.
    """
    return np.minimum(2.0**-106 * abs(x), 2.0**-80)


def _like(x: Any, value: float) -> Any:
    """A constant in the arithmetic of x, so that an interval encloses what is computed from it."""
    return x.constant(value) if hasattr(x, "constant") else value


def _common_log_slope(x: Any) -> Any:
    return 1 / (x * np.log(_like(x, 10.0)))


def _arcsine_slope(x: Any) -> Any:
    return 1 / np.sqrt(1 - x**2)


_TABLE = (
    Elementary("exp", np.exp, np.exp, Shape.CONVEX, image=NONNEGATIVE),
    Elementary("log", np.log, lambda x: 1 / x, Shape.CONCAVE, domain=NONNEGATIVE, pole_at_edge=True),
    Elementary("log10", np.log10, _common_log_slope, Shape.CONCAVE, domain=NONNEGATIVE, pole_at_edge=True),
    Elementary(
        "sqrt", np.sqrt, lambda x: 0.5 / np.sqrt(x), Shape.CONCAVE, domain=NONNEGATIVE, image=NONNEGATIVE, ulps=1
    ),
    Elementary("sin", np.sin, np.cos, Shape.WAVE, image=UNIT, trough=-math.pi / 2),
    Elementary("cos", np.cos, lambda x: -np.sin(x), Shape.WAVE, image=UNIT, trough=math.pi),
    Elementary("tan", np.tan, lambda x: 1 + np.tan(x) ** 2, Shape.BRANCHES),
    Elementary(
        "asin", np.arcsin, _arcsine_slope, Shape.CONCAVE_CONVEX, domain=UNIT, image=(-_RIGHT_ANGLE, _RIGHT_ANGLE)
    ),
    Elementary(
        "acos",
        np.arccos,
        lambda x: -_arcsine_slope(x),
        Shape.CONVEX_CONCAVE,
        increasing=False,
        domain=UNIT,
        image=(0.0, 2 * _RIGHT_ANGLE),
    ),
    Elementary("atan", np.arctan, lambda x: 1 / (1 + x**2), Shape.CONVEX_CONCAVE, image=(-_RIGHT_ANGLE, _RIGHT_ANGLE)),
    Elementary("sinh", np.sinh, np.cosh, Shape.CONCAVE_CONVEX),
    Elementary("cosh", np.cosh, np.sinh, Shape.VALLEY, image=(1.0, math.inf)),
    Elementary("tanh", np.tanh, lambda x: 1 - np.tanh(x) ** 2, Shape.CONVEX_CONCAVE, image=UNIT),
    Elementary("abs", np.absolute, np.sign, Shape.VALLEY, image=NONNEGATIVE, ulps=0),
)


class _Functions(dict[str, Elementary]):
    def __missing__(self, operation: Any) -> Elementary:
        """A custom operation is not listed, and carries its own entry."""
        if isinstance(operation, str):
            raise KeyError(operation)
        entry: Elementary = operation.entry
        return entry


ELEMENTARY = _Functions({function.name: function for function in _TABLE})


@lru_cache(maxsize=256)
def power(exponent: float) -> Elementary:
    """The entry for x ** exponent. A negative exponent is described for positive x alone."""
    exponent = float(exponent)
    whole = exponent.is_integer() and abs(exponent) < 2**53  # then one less is exact
    if exponent < 0:
        shape = Shape.CONVEX
    elif exponent.is_integer():
        shape = Shape.CONCAVE_CONVEX if exponent % 2 else Shape.VALLEY
    else:
        shape = Shape.CONVEX if exponent > 1 else Shape.CONCAVE
    return Elementary(
        f"the power {exponent:g}",
        lambda x: np.power(x, exponent),
        lambda x: exponent * np.power(x, (exponent if whole else _like(x, exponent)) - 1),
        shape,
        increasing=exponent > 0,
        domain=REALS if exponent > 0 and exponent.is_integer() else NONNEGATIVE,
        image=REALS if shape is Shape.CONCAVE_CONVEX else NONNEGATIVE,
        pole_at_edge=exponent < 0,
        exponent=exponent,
        ulps=1 if exponent == 2 else 8 + LARGEST_MULTIPLIED_POWER,
    )
