import itertools
import math
import operator
import sys
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from random_expressions import BINARY, OPERATIONS, UNARY, exact, random_box, random_expression, random_points

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.errors import DomainError, InputError
from odebound.graph.elementary import ELEMENTARY, LARGEST_MULTIPLIED_POWER, power
from odebound.graph.evaluate import evaluate, evaluate_all
from odebound.graph.node import as_node, variable, variables
from odebound.graph.scalar import less, select

INF, LARGEST = math.inf, sys.float_info.max
SIZES = [0.0, 5e-324, 1e-300, 1e-160, 0.1, 1.0, math.pi / 2, 3.0, 710.0, 1e17, 1e160, LARGEST, INF]
EXPONENTS = [0, 1, 2, 3, 16, 17, 1001, -1, -2, -3, 0.5, 1.852, -0.7]


def ranges(sizes):
    ends = [-size for size in reversed(sizes)] + sizes
    return [(a, b) for a, b in itertools.combinations_with_replacement(ends, 2) if a < INF and b > -INF]


def members(low, high, sizes=SIZES):
    return {x for size in sizes for x in (size, -size) if low <= x <= high and math.isfinite(x)}


def holds(interval, value):
    lower, upper = float(interval.lower), float(interval.upper)
    return lower <= upper and lower < INF and upper > -INF and (value is None or lower <= value <= upper)


def through_kernel(function, operands, kind=Interval):
    """The result of the same rules run over nodes. An operand is a pair of ends."""
    ends = [variables("end", 2) for _ in operands]
    result = function(*(kind.of(*pair) for pair in ends))
    values = dict(zip(itertools.chain(*ends), itertools.chain(*operands), strict=True))
    return kind.of(*evaluate([as_node(result.lower), as_node(result.upper)], values))


def check_every_way(function, truth, cases):
    """Singly and as a kernel. `truth` gives the exact values that one case must hold."""
    batch = through_kernel(function, np.transpose(cases, (1, 2, 0)))
    lowers, uppers, _ = np.broadcast_arrays(batch.lower, batch.upper, np.zeros(len(cases)))
    for case, lower, upper in zip(cases, lowers, uppers, strict=True):
        values = [value for value in truth(*case) if value is not None]
        try:
            single = function(*(Interval(*ends) for ends in case))
        except DomainError:
            assert not values, case
            continue
        for result in (single, Interval.of(lower, upper)):
            assert holds(result, None), (case, result)
            assert not values or (holds(result, min(values)) and holds(result, max(values))), (case, result)


@pytest.fixture(autouse=True)
def high_precision():
    with mpmath.workprec(300):
        yield


@pytest.mark.parametrize("name", UNARY)
def test_functions_hold_at_every_magnitude(name):
    values = {x: exact(name, x) for x in members(-INF, INF)}
    cases = [(ends,) for ends in ranges(SIZES)]
    check_every_way(UNARY[name][0], lambda x: [values[a] for a in members(*x)], cases)


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_fixed_powers_hold_at_every_magnitude(exponent):
    values = {x: exact("power", x, exponent) for x in members(-INF, INF)}
    cases = [(ends,) for ends in ranges(SIZES)]
    check_every_way(lambda x: x**exponent, lambda x: [values[a] for a in members(*x)], cases)


@pytest.mark.parametrize("name", BINARY)
def test_binary_operations_hold_at_every_magnitude(name):
    sizes = [0.0, 0.5, 1.0, 3.0, 1e300, INF] if name == "power" else [0.0, 5e-324, 0.1, 3.0, LARGEST, INF]
    with mpmath.workprec(2200 if name in ("add", "subtract") else 300):
        values = {(a, b): exact(name, a, b) for a, b in itertools.product(members(-INF, INF, sizes), repeat=2)}
    pairs = list(itertools.product(ranges(sizes), repeat=2))
    cases = [pairs[i] for i in np.random.default_rng(0).permutation(len(pairs))[:1200]]

    def truth(x, y):
        return [values[a, b] for a in members(*x, sizes) for b in members(*y, sizes)]

    check_every_way(BINARY[name][0], truth, cases)


@pytest.mark.parametrize("name", BINARY)
def test_kernels_with_one_constant_operand_hold(name):
    sizes, function = [0.0, 0.5, 3.0, INF], BINARY[name][0]
    cases = [(ends,) for ends in ranges(sizes)]
    for ends in [(0, 1), (-1, 0), (-3, 0.5), (3, 3), (-1, -1), (0.5, INF), (-INF, 0)]:
        fixed = members(*ends, [*sizes, 1.0])
        check_every_way(
            lambda x, ends=ends: function(-x, Interval(*ends)),
            lambda x, fixed=fixed: [exact(name, -a, b) for a in members(*x, sizes) for b in fixed],
            cases,
        )


@pytest.mark.parametrize("total", [True, False])
def test_random_expressions_hold_with_no_tolerance(total):
    rng = np.random.default_rng(3)
    for _ in range(200):
        f = random_expression(rng, depth=3, total=total)
        box = random_box(rng)
        if rng.random() < 0.3:
            box[:, 1] = box[:, 0]
        values = [f.exact(point) for point in random_points(rng, box, 4)]
        x = variables("x", 2)
        intervals = [Interval(*ends) for ends in box]
        try:
            results = [f(intervals), *evaluate([f(x)], dict(zip(x, intervals, strict=True)))]
        except DomainError:
            assert values == [None] * 4, f
            continue
        results.append(through_kernel(lambda *x, f=f: f(x), box))
        assert all(holds(result, value) for result in results for value in values), (f, box)
        if total:
            nearest = through_kernel(lambda *x, f=f: f(x), box, NearestInterval)
            assert (nearest.lower, nearest.upper) == pytest.approx((results[0].lower, results[0].upper), 1e-8, 1e-8)


def test_waves_find_their_crests_at_any_angle():
    rng = np.random.default_rng(4)
    for _ in range(300):
        quarter = int(10 ** rng.uniform(0, 16)) * int(rng.choice([-1, 1]))
        angle = quarter * mpmath.pi / 2
        x = Interval(math.nextafter(float(angle), -INF), math.nextafter(float(angle), INF) + rng.choice([0, 1]))
        assert holds(np.sin(x), [0, 1, 0, -1][quarter % 4])
        assert holds(np.cos(x), [1, 0, -1, 0][quarter % 4])
        assert quarter % 2 == 0 or np.tan(x) == Interval(-INF, INF)


def worst_ulps(computed, truths):
    pairs = [(float(x), y) for x, y in zip(computed, truths, strict=True) if y and 1e-300 < abs(y) < 1e300]
    return max(float(abs(x - y) / math.ulp(float(y))) for x, y in pairs)


def arguments(rng, domain):
    sizes = np.concatenate([rng.uniform(0, 10, 80), 10 ** rng.uniform(-20, 3, 80), 10 ** rng.uniform(-300, 300, 30)])
    sizes = np.concatenate([sizes, 1 + rng.choice([-1, 1], 60) * 10 ** rng.uniform(-15, 0, 60)])
    x = np.concatenate([sizes, -sizes[::3], np.arange(1, 30) * np.pi / 2])
    return x[(domain[0] <= x) & (x <= domain[1])]


@pytest.mark.parametrize("name", ELEMENTARY)
def test_the_libraries_err_by_at_most_half_the_allowance(name):
    function = ELEMENTARY[name]
    x = arguments(np.random.default_rng(5), (-700, 700) if name in ("exp", "sinh", "cosh") else function.domain)
    truths = [exact(name, a) for a in x]
    for computed in (function.value(x), map(function.value, x), map(getattr(math, name, abs), x)):
        assert worst_ulps(computed, truths) <= function.ulps / 2


@pytest.mark.parametrize("exponent", [2, 3, -1, -2, LARGEST_MULTIPLIED_POWER, -LARGEST_MULTIPLIED_POWER, 0.3, 101.5])
def test_powers_err_by_at_most_the_allowance(exponent):
    x = arguments(np.random.default_rng(6), (1e-3, 100))
    truths = [exact("power", a, exponent) for a in x]
    for computed in (np.power(x, float(exponent)), [math.pow(a, exponent) for a in x]):
        assert worst_ulps(computed, truths) <= power(exponent).ulps / 2 + 0.1
    if isinstance(exponent, int):
        # Engines multiply small powers out. The allowance is relative, in units of the machine epsilon.
        product = math.prod([x if exponent > 0 else 1 / x] * abs(exponent))
        worst = max(abs(float(a) / b - 1) for a, b in zip(product, truths, strict=True))
        assert worst <= (power(exponent).ulps - 0.5) * sys.float_info.epsilon


def test_results_that_round_or_underflow_are_enclosed():
    for a, b in np.random.default_rng(7).uniform(0.1, 1, (20, 2)).tolist():
        assert holds(Interval(a) ** Interval(b, 2), mpmath.mpf(a) ** b)
        assert holds(Interval(1e-160 * a) ** Interval(1.5, 2), mpmath.mpf(1e-160 * a) ** 2)
        assert holds(Interval(1e-160 * a) * (1e-160 * b), mpmath.mpf(1e-160 * a) * (1e-160 * b))
        assert holds(Interval(1e-160 * a) / (1e160 * b), mpmath.mpf(1e-160 * a) / (1e160 * b))


def test_an_overflow_keeps_its_near_end_finite():
    assert holds(Interval(LARGEST) + LARGEST, 2 * mpmath.mpf(LARGEST))


def test_a_crest_between_neighbouring_doubles_is_found():
    for turns in np.random.default_rng(8).integers(10**9, 10**12, 100).tolist():
        crest = (4 * turns + 1) * mpmath.pi / 2
        near = float(crest)
        assert np.sin(Interval(*sorted((near, math.nextafter(near, INF if near < crest else 0))))).upper == 1


def test_constants_inside_derivatives_are_enclosed():
    """0.1 - 1 is no double, and a huge base magnifies its rounding."""
    base, exponent = mpmath.mpf(1e300), mpmath.mpf(0.1)
    assert holds(power(0.1).derivative(Interval(1e300)), exponent * base ** (exponent - 1))


def test_faults_met_in_other_tools():
    assert np.cos(2 * np.pi * Interval(0.25, 1.25)) == Interval(-1, 1)
    assert np.sin(Interval(-np.pi / 2, 3 * np.pi / 2)) == Interval(-1, 1)
    assert np.tan(Interval(6.64, 8.38)) == Interval(-INF, INF)
    x, y = variables("x", 2)
    (squares,) = evaluate([x * x + y * y], {x: Interval(-2, 6), y: Interval(-2, 6)})
    assert (squares.lower, squares.upper) == (0, pytest.approx(72, rel=1e-14))
    with pytest.raises(DomainError, match=r"log .*\[-2, -1\]"):
        np.log(Interval(-2, -1))
    assert Interval(-INF, INF) ** 1.852 == Interval(0, INF)


def test_an_enclosure_is_cut_to_the_domain_and_keeps_its_sign():
    root = np.sqrt(1 - Interval(-1, 1) ** 2)
    assert (root.lower, root.upper) == (0, pytest.approx(1))
    assert (Interval(0, 1) ** 3).lower == np.tanh(Interval(0, 1)).lower == np.sinh(Interval(-1, 0)).upper == 0
    assert (1 / Interval(0, 2)).lower == pytest.approx(0.5)
    assert (Interval(-1, 2) ** -2).lower == pytest.approx(0.25)


def test_numbers_that_no_double_equals_are_enclosed():
    for number in (Fraction(1, 3), 2**53 + 1, -(10**30)):
        x = Interval(number)
        assert Fraction(x.lower) < number < Fraction(x.upper)
    assert holds(np.hypot(Interval(0), 0.1), mpmath.mpf(0.1))
    assert holds(np.log2(Interval(8)), 3)
    assert np.clip(Interval(-1, 2), 0, INF) == np.minimum(INF, Interval(0, 2))


@pytest.mark.parametrize(
    "ends", [(2, 1), (math.nan, 1), (INF, INF), (-INF, -INF), ("0", 1), (None,), (np.array([1j]),)]
)
def test_what_is_no_interval_is_refused(ends):
    with pytest.raises(InputError):
        Interval(*ends)


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne])
def test_a_comparison_is_answered_only_if_all_members_agree(compare):
    for (low, high), number in itertools.product([(1, 2), (1, 1)], [-INF, 0, 1, 1.5, 2, 3, INF]):
        x = Interval(low, high)
        for other, order in itertools.product((number, np.float64(number), np.array(number)), (1, -1)):
            answers = {compare(*(member, number)[::order]) for member in (low, (low + high) / 2, high)}
            if len(answers) == 1:
                assert compare(*(x, other)[::order]) is answers.pop()
            else:
                with pytest.raises(InputError, match="part of"):
                    compare(*(x, other)[::order])


def test_intervals_compare_with_each_other():
    assert Interval(0, 1) <= Interval(1, 2) < Interval(3, INF) < INF
    assert Interval(0, 1) == Interval(0, 1) != Interval(0, 2)
    assert Interval(0, 1) not in (None, "text")


def test_select_takes_arrays_and_nodes_as_conditions():
    chosen = select(np.array([True, False]), Interval(1, 2), 5.0)
    assert chosen == Interval([1, 5], [2, 5])
    x = variable("x")
    chosen = select(less(x, 0), 5.0, Interval(1, 2))
    assert np.array_equal(evaluate([chosen.lower, chosen.upper], {x: np.array([-1, 1])}), [[5, 1], [5, 2]])


def test_points_stay_points_in_kernels():
    t, u = (NearestInterval.lift(node) for node in variables("t", 2))
    assert (np.sin(t) * u / (1 + t**2) - np.tan(abs(u))).is_point


@pytest.mark.parametrize(
    ("name", "operands", "may_fail", "fails"),
    [
        ("log", [(0, 1)], True, False),
        ("log", [(-1, 0)], True, True),
        ("sqrt", [(0, 1)], False, False),
        ("sqrt", [(-1, 0)], True, False),
        ("asin", [(1, 2)], True, False),
        ("tan", [(1, 2)], True, False),
        ("divide", [(1, 2), (0, 1)], True, False),
        ("divide", [(1, 2), (0, 0)], True, True),
        ("power", [(0, 1), (1, 2)], False, False),
        ("power", [(0, 1), (-1, 2)], True, False),
        ("power", [(0, 0), (-2, -1)], True, True),
        ("power", [(-2, -1), (1.5, 2.5)], True, False),
        ("power", [(-2, -1), (1.2, 1.8)], True, True),
    ],
)
def test_restrictions_tell_possible_from_certain_failure(name, operands, may_fail, fails):
    x = variables("x", len(operands))
    (restriction,) = restrictions([OPERATIONS[name][0](*x)])
    values = evaluate_all(x, {node: Interval(*ends) for node, ends in zip(x, operands, strict=True)})
    assert (restriction.may_fail(values), restriction.fails_on_box(values)) == (may_fail, fails)


def test_an_exponent_that_may_be_whole_rules_out_no_negative_base():
    x = variable("x")
    output = x ** (np.sqrt(as_node(2)) ** 2)
    values = evaluate_all([output], {x: Interval(-2, -1)})
    assert holds(values[output], 4)
    assert not any(restriction.fails_on_box(values) for restriction in restrictions([output]))
    assert not restrictions([2**x + x**3 / 4])
