"""A spot check of the elementary functions, whose accuracy every enclosure assumes.

It proves nothing, but it catches a library that is built for speed: such a one loses digits on tiny and huge
arguments, and near a function's zeros.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from odebound.graph.elementary import ELEMENTARY, power

# Arguments, and their correctly rounded values.
VALUES = {
    "exp": {-700.5: 5.980196118639791e-305, -0.3: 0.7408182206817179, 1e-09: 1.000000001, 88.8: 3.6757840844711625e38},
    "log": {
        1e-300: -690.7755278982137,
        0.7: -0.35667494393873245,
        1.000000001: 1.000000082240371e-09,
        1e22: 50.65687204586901,
    },
    "log10": {
        3e-300: -299.52287874528037,
        0.7: -0.1549019599857432,
        1.000000001: 4.3429451761979113e-10,
        3e22: 22.477121254719663,
    },
    "sqrt": {1e-300: 1e-150, 0.3: 0.5477225575051661, 2.0: 1.4142135623730951, 1e23: 316227766016.8379},
    "sin": {
        1e-09: 1e-09,
        3.141592653589793: 1.2246467991473532e-16,
        100.0: -0.5063656411097588,
        1e22: -0.8522008497671888,
    },
    "cos": {
        0.7: 0.7648421872844885,
        1.5707963267948966: 6.123233995736766e-17,
        1000000000.0: 0.8378871813639024,
        1e300: -0.5753861119575491,
    },
    "tan": {
        0.3: 0.30933624960962325,
        1.5707963267948966: 1.633123935319537e16,
        -1000000000.0: -0.6514522021451413,
        1e22: -1.6287782256068988,
    },
    "asin": {1e-09: 1e-09, -0.4: -0.41151684606748806, 0.7: 0.775397496610753, 0.999999999: 1.5707516054359754},
    "acos": {
        -0.9: 2.6905658417935308,
        1e-09: 1.5707963257948967,
        0.6: 0.9272952180016123,
        0.999999999: 4.4721358921319356e-05,
    },
    "atan": {1e-09: 1e-09, -0.6: -0.5404195002705842, 3.0: 1.2490457723982544, 1000000000.0: 1.5707963257948967},
    "sinh": {1e-09: 1e-09, -0.3: -0.3045202934471426, 5.0: 74.20321057778875, 700.5: 8.360929810337492e303},
    "cosh": {0.0001: 1.000000005, -0.3: 1.0453385141288605, 5.0: 74.20994852478785, 700.5: 8.360929810337492e303},
    "tanh": {1e-09: 1e-09, -0.3: -0.2913126124515909, 0.9: 0.7162978701990245, 12.0: 0.9999999999244973},
}
POWERS = {
    (0.3, 1.852): 0.10755449457149766,
    (1.000000001, 100000000000.0): 2.688139249082122e43,
    (1e-300, -0.7): 9.999999999999693e209,
    (-1.1, 101.0): -15158.67357380462,
}


@cache
def c_library() -> ctypes.CDLL:
    """The symbols of this process, among which LLVM looks up the functions that native code calls."""
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def _c_function(name: str, arguments: int) -> Callable[..., float]:
    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arguments)((name, c_library()))


def _compare(
    name: str, numpy_function: Callable[..., np.ndarray], ulps: int, cases: Sequence[tuple[tuple[float, ...], float]]
) -> None:
    points = [point for point, _ in cases]
    c_function = _c_function(name, len(points[0]))
    for source, values in (
        ("the C library", [c_function(*point) for point in points]),
        ("NumPy", numpy_function(*np.array(points).T).tolist()),
    ):
        for (point, right), value in zip(cases, values, strict=True):
            if not abs(value - right) <= ulps / 2 * sys.float_info.epsilon * abs(right):
                raise RuntimeError(
                    f"{source} gives {name}({', '.join(map(repr, point))}) = {value!r} instead of {right!r}, so no "
                    "bound would be safe; use a build without fast-math options, and preload no other math library."
                )


@cache
def check_library() -> None:
    """Raise unless every value is within half of its allowance. A check that passes is not repeated."""
    for name, values in VALUES.items():
        function = ELEMENTARY[name]
        _compare(name, function.value, function.ulps, [((x,), value) for x, value in values.items()])
    _compare("pow", np.power, power(0.5).ulps, list(POWERS.items()))
