"""What bounds assume of the machine: the thread's floating-point mode, and the accuracy of the C library."""

import ctypes
import dataclasses
import math
import platform
import struct
import sys
from contextlib import contextmanager
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hard_angles import HARD_ANGLES, nearest_to_right_angles

from odebound import Interval, McCormick
from odebound.arithmetic import environment, library
from odebound.arithmetic.environment import is_default_mode, standard_arithmetic
from odebound.engines import engine_named
from odebound.graph.elementary import ELEMENTARY, angle_error
from odebound.graph.kernel import Kernel
from odebound.graph.node import variables

# Bits of the control register of x86-64, which are the last four bytes of fenv_t on Linux.
MODES = {"flush results": 0x8000, "flush operands": 0x40, "down": 0x2000, "up": 0x4000, "toward zero": 0x6000}
each_mode = pytest.mark.parametrize("mode", MODES)


@contextmanager
def thread_mode(name):
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("sets the mode through the layout of fenv_t on Linux for x86-64")
    c, saved = library.c_library(), ctypes.create_string_buffer(32)
    c.fegetenv(saved)
    c.fesetenv(saved.raw[:28] + struct.pack("I", struct.unpack("I", saved.raw[28:])[0] | MODES[name]))
    try:
        yield
    finally:
        c.fesetenv(saved)


@each_mode
def test_the_default_mode_is_put_in_force_and_the_callers_comes_back(mode):
    assert is_default_mode()
    with thread_mode(mode):
        assert not is_default_mode()
        with pytest.raises(KeyError), standard_arithmetic():
            assert is_default_mode()
            raise KeyError
        assert not is_default_mode()


def test_a_mode_that_cannot_be_reset_is_refused(monkeypatch):
    monkeypatch.setattr(environment, "_default_environment", lambda: None)
    with thread_mode("flush results"), pytest.raises(RuntimeError, match="subnormal"):
        Interval(1, 2)


def delicate_results():
    small, point = Interval(1e-310, 3e-310), McCormick.variables([(1e-310, 3e-310)], [2e-310])[0]
    relaxed = np.exp(point * 1e300 * 1e9) / 3
    return [
        [small * 1e300, Interval(3e-308) - 2.9e-308, np.log(small), Interval(0.1) / 3, np.sin(Interval(1, 1.1))],
        [small.width, small.midpoint, small > 0, small <= 0, 0 in small, small == Interval(0), repr(small)],
        [relaxed, relaxed.convex_subgradient.tolist(), point.convex, point.concave],
    ]


@each_mode
def test_intervals_and_relaxations_are_the_same_in_any_mode(mode):
    with thread_mode(mode):
        found = delicate_results()
    assert repr(found) == repr(delicate_results())


def test_intervals_hold_inside_a_jax_callback():
    import jax

    found = []

    def callback(x):
        found.append(Interval(1e-310) * 1e300)
        return x

    jax.jit(lambda x: jax.pure_callback(callback, x, x))(np.float32(1)).block_until_ready()
    assert found[0].lower <= Fraction(1e-310) * Fraction(1e300) <= found[0].upper


def test_the_table_is_correctly_rounded_and_covers_every_function():
    assert set(library.VALUES) == set(ELEMENTARY) - {"abs"}
    with mpmath.workprec(200):
        for name, values in library.VALUES.items():
            assert values == {x: float(getattr(mpmath, name)(x)) for x in values}
        assert {pair: float(mpmath.power(*pair)) for pair in library.POWERS} == library.POWERS


@pytest.mark.parametrize("source", ["NumPy", "the C library"])
def test_an_inaccurate_library_is_refused(source, monkeypatch):
    def careless(x):
        return (np.exp(x) - np.exp(-x)) / 2

    if source == "NumPy":
        monkeypatch.setitem(ELEMENTARY, "sinh", dataclasses.replace(ELEMENTARY["sinh"], value=careless))
    else:
        real = library._c_function
        monkeypatch.setattr(library, "_c_function", lambda name, n: careless if name == "sinh" else real(name, n))
    library.check_library.cache_clear()
    with pytest.raises(RuntimeError, match=rf"{source} gives sinh\(1e-09\)"), standard_arithmetic():
        pass
    with pytest.raises(RuntimeError, match="sinh"):
        Interval(0, 1)


def test_no_double_is_near_enough_a_pole_for_the_cosine_to_get_the_wrong_sign():
    with mpmath.workprec(100):
        nearest = min(abs(mpmath.sin(2 * mpmath.mpf(x))) / 2 for x in nearest_to_right_angles(range(-52, 971)))
        assert nearest > 2.0**-61 > 1e5 * angle_error(sys.float_info.max)
        for x in HARD_ANGLES:
            assert not Interval(x).holds_tangent_pole()
            for other in (math.nextafter(x, 0), math.nextafter(x, math.inf)):
                crossed = abs(other - x) > math.pi or mpmath.cos(x) * mpmath.cos(other) < 0
                assert not crossed or Interval(*sorted((x, other))).holds_tangent_pole()


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_angles_near_zeros_and_poles_are_enclosed(name):
    function, x, ends = ELEMENTARY[name].value, np.array([*HARD_ANGLES, *np.negative(HARD_ANGLES)]), variables("x", 2)
    rule = function(Interval.of(*ends))
    kernel = engine_named("native").function(Kernel.of(ends, [rule.lower, rule.upper]))
    results = [Interval(*kernel(np.array([x, x])))]
    results += [function(Interval(*pair)) for pair in ((x, x), (x, x + 0.1), (x - 0.1, x))]
    with mpmath.workprec(100):
        for index, angle in enumerate(x):
            right, single = getattr(mpmath, name)(angle), function(Interval(angle))
            assert single.lower <= right <= single.upper
            assert single.width < 1e-5 * abs(right)
            assert all(result.lower[index] <= right <= result.upper[index] for result in results)
