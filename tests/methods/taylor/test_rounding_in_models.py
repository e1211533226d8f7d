"""Taylor-model arithmetic and ranges in native code, against exact values and with no tolerance.

The inputs are ones on which nothing is truncated, so that only an allowance for rounding keeps a model true.
`allowances.py` takes each allowance out and expects one of these tests to fail.
"""

from fractions import Fraction
from functools import cache
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
from hard_angles import HARD_ANGLES
from rationals import at_corners, exact

from odebound.engines.interface import no_later_than
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Table
from odebound.graph.node import as_node, variables
from odebound.methods.taylor.factors import Factor
from odebound.methods.taylor.integrator import extension
from odebound.methods.taylor.memory import Memory, Model
from odebound.methods.taylor.observing import _below
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, NORM, REMAINDER, Arithmetic
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.tape import TINIEST, Flag, Tape

COUNT = 64
RING = ring(1, 4)


class Models(NamedTuple):
    coefficients: np.ndarray  # [monomial, box]
    remainder: np.ndarray
    norm: np.ndarray
    lowest: np.ndarray  # of the polynomial

    def hold(self, values):
        """Whether values [corner, box] at the ends of the box lie within the remainders."""
        return np.all(abs(at_corners(RING, self.coefficients) - values) <= self.remainder)


@cache
def interpreter():
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("evaluate", Indices, Table, Index, Index, Index, Input, Output) as routine:
        integers, numbers, section, slot, count, given, found = routine.parameters
        memory, pair = Memory.allocated(routine, integers, numbers), routine.local(2)
        memory.flags.write([0.0] * len(Flag))
        with routine.count(count) as index:
            model, (*coefficients, remainder) = memory.steady(index), given.read(RING.size + 1, index * (RING.size + 1))
            model.row().write(coefficients)
            model[REMAINDER], model[FROM_TIME] = remainder, 0.0
            routine.call(arithmetic.measure, *memory.arguments, model.offset, 1)
        for moving in (False, True):
            routine.call(arithmetic.run, *memory.arguments, memory.part(section, moving), 1)
        model = Model(memory, slot, 1)
        routine.call(lowest, *memory.arguments, model.row(), 1, pair)
        found.write([*model.row().read(RING.size), model[REMAINDER], model[NORM], pair[0]])
    return program.compiled_entry("evaluate")


def given(*coefficients, remainder=0.0):
    """An operand: its coefficients from the constant one up, and then its remainder."""
    return np.array(np.broadcast_arrays(*coefficients, *[0.0] * (RING.size - len(coefficients)), remainder), float)


def ends(operand, side=0):
    """An operand's exact values at the ends of the box, at the middle or at an edge of its remainder."""
    return at_corners(RING, operand[:-1]) + side * exact(operand[-1])


def computed(function, *operands, summed=False):
    """A tape ends with a sum, whose allowance would hide the others. Unless `summed`, its one term is read instead."""
    nodes = variables("x", len(operands))
    tape = Tape(RING, 1, nodes, ())
    tape.section([function(*nodes)])
    integers, numbers, (section,) = tape.finished(TINIEST, extension().address)
    slot = integers[section + 1] if summed else tape._terms[-1][0].offset
    inputs = np.concatenate([given(np.ones(operands[0].shape[1])), *operands])
    (rows,) = interpreter()(integers, numbers, section, slot, len(nodes) + 1, inputs, RING.size + 3)
    return Models(rows[: RING.size], *rows[RING.size :])


def precisely(function, values):
    """A function of mpmath on fractions, to far more digits than a double has."""

    def one(x):
        with mpmath.workprec(200):
            return Fraction(*mpmath.libmp.to_rational(function(mpmath.mpf(x.numerator) / x.denominator)._mpf_))

    return np.vectorize(one, otypes=[object])(values)


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.uniform(-1, 1, (*shape, COUNT)) ** 3


def test_the_norm(draw):
    found = computed(lambda x: x, given(*draw(5)))
    assert np.all(abs(exact(found.coefficients)).sum(axis=0) <= found.norm)


def test_a_factor_as_two_doubles():
    for middle, radius in [(Fraction(1, 3), 0), (Fraction(1, 10**400), 0), (1, Fraction(1, 3))]:
        found = exact(Factor(Fraction(middle), Fraction(radius)).rounded())
        assert abs(found[0] - middle) + radius <= found[1]


def test_a_factor_that_is_shortened():
    long = Factor(Fraction(2, 3) ** 3000)
    found = long.times(long)
    assert abs(found.middle - long.middle**2) <= found.radius


def test_a_sum(draw):
    a, b = given(*draw(3)), given(*draw(3))
    assert computed(lambda x, y: 3 * x + 5 * y, a, b, summed=True).hold(3 * ends(a) + 5 * ends(b))


@pytest.mark.parametrize("power", [1, -1])
def test_a_factor_that_is_known_only_to_rounding(draw, power):
    a, factor = given(*draw(2)), np.exp(as_node(1.0)) - 2.718281828
    right = (precisely(mpmath.exp, Fraction(1)) - Fraction(2.718281828)) ** power * ends(a)
    assert computed(lambda x: x * factor if power > 0 else x / factor, a, summed=True).hold(right)


@pytest.mark.parametrize("scale", [1.0, 1e-160])
def test_a_product(draw, scale):
    a, b = (given(*scale * draw(3)) for _ in range(2))
    assert computed(lambda x, y: x * y, a, b).hold(ends(a) * ends(b))


def test_a_product_of_remainders(draw):
    a, b = (given(0.0, remainder=abs(draw())) for _ in range(2))
    assert computed(lambda x, y: x * y, a, b).hold(ends(a, 1) * ends(b, 1))


def test_a_quotient(draw):
    a, b = given(*draw(2)), given(2 + draw())
    assert computed(lambda x, y: x / y, a, b).hold(ends(a) / ends(b))


def test_a_quotient_near_a_pole(draw):
    centre = 2 + draw()
    a, b = given(draw()), given(centre, remainder=centre * (1 - 1e-9))
    assert computed(lambda x, y: x / y, a, b).hold(ends(a) / ends(b, -1))


def test_a_sign_that_changes_within_rounding():
    a = given([1.0], 1 - 2.0**-52, -1e-16, 1e-16, -1e-16)
    assert computed(np.sign, a, summed=True).hold(np.where(ends(a) > 0, 1, -1))
    assert ends(a).min() < 0


def test_a_branch_that_leads_only_by_its_remainder(draw):
    a, b = given(1e-6 * abs(draw())), given(0.0, remainder=1 + abs(draw()))
    assert computed(np.maximum, a, b).hold(ends(b, 1))


def test_a_remainder_from_an_interval(draw):
    a, b = (given(1e-6 * draw(), remainder=1e3) for _ in range(2))
    found = computed(lambda x, y: np.maximum(np.sin(x), np.sin(y)), a, b)
    assert found.hold(1) and found.hold(-1)


def test_the_time_reached_is_not_rounded_up(draw):
    elapsed = abs(draw())
    assert np.all(no_later_than(1e9, elapsed) <= 10**9 + exact(elapsed))


@pytest.mark.parametrize("name", ["exp", "cos", "acos", "cosh"])
def test_the_value_of_a_function(draw, name):
    a = given(1e-6 * draw())
    function = np.arccos if name == "acos" else getattr(np, name)
    assert computed(function, a).hold(precisely(getattr(mpmath, name), ends(a)))


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_angles_near_zeros_and_poles(name):
    a = given(HARD_ANGLES[::2])
    found, right = computed(getattr(np, name), a), precisely(getattr(mpmath, name), ends(a))
    bounded = np.isfinite(found.remainder)
    assert Models(*(x[..., bounded] for x in found)).hold(right[:, bounded])
    assert bounded.sum() > 10


@pytest.mark.parametrize("constant", [0.0, 1e6])
def test_the_least_value_at_a_corner(draw, constant):
    found = computed(lambda x: x, given(constant * draw(), *-abs(draw(4))))
    assert np.all(found.lowest <= at_corners(RING, found.coefficients))


def test_the_least_value_of_a_parabola_that_underflows(draw):
    found = computed(lambda x: x, given(0.0, 1e-315 * draw(), 2e-315))
    _, slope, square, *_ = exact(found.coefficients)
    assert np.all(found.lowest <= -slope * slope / (4 * square))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_value_less_its_remainder(draw, scale):
    value, remainder = draw(), scale * abs(draw())
    assert np.all(_below(value, remainder) <= exact(value) - exact(remainder))
