import itertools
import math

import numpy as np
import pytest
from random_expressions import BINARY, UNARY, random_box, random_expression, random_points
from scipy.spatial import ConvexHull

from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.arithmetic.mccormick import McCormick, Side
from odebound.errors import DomainError, InputError, TracingError
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import as_node, variable, variables
from odebound.graph.scalar import less, select

INF = math.inf
ANYWHERE = [(-3, 2), (-0.5, 4), (-2, 2), (-4, -1), (0.5, 3), (0, 2), (-2, 0), (-0.01, 0.02), (-25, 9), (-1, 30)]
POSITIVE = [(0.1, 3), (1e-3, 1), (2, 500)]
NEGATIVE = [(-b, -a) for a, b in POSITIVE]
UNIT = [(-1, 1), (-1, 0.2), (-0.3, 1), (-0.9, 0.95), (0.1, 1), (-1, -0.5), (-0.999, 0.999)]
WAVES = [
    *ANYWHERE,
    *((a, a + width) for a in np.arange(-7, 0.1, 0.7) for width in (0.6, 2, 3.5, 5, 6.2, 8)),
    (1e3, 1004),
]
BRANCHES = [(-1.5, 1.5), (-1.2, 0.3), (-0.2, 1.4), (0.2, 1), (-1.57, 1.56), (1.7, 4.6), (-7.7, -5), (99, 102)]
FUNCTIONS = {name: (function, ANYWHERE) for name, (function, _) in UNARY.items()}
for _names, _ranges in [
    (["log", "log10"], POSITIVE),
    (["sqrt"], [*POSITIVE, (0, 2)]),
    (["asin", "acos"], UNIT),
    (["sin", "cos"], WAVES),
    (["tan"], BRANCHES),
]:
    FUNCTIONS |= {name: (UNARY[name][0], _ranges) for name in _names}
for _exponents, _ranges in [
    ([2, 3, 4, 5, 9, 21], ANYWHERE),
    ([-1, -2, -3], POSITIVE + NEGATIVE),
    ([0.3, 1.852], [*POSITIVE, (0, 2)]),
    ([-0.7], POSITIVE),
]:
    FUNCTIONS |= {f"x**{n}": (lambda x, n=n: np.power(x, float(n)), _ranges) for n in _exponents}


def relax(f, box, points):
    return f(McCormick.variables(box, points))


def parts(result):
    return result.convex, result.concave, result.convex_subgradient, result.concave_subgradient


def check_valid(result, points, truth, tolerance, label=None):
    """Both relaxations, and the planes through them at every point, hold wherever the truth is a number."""
    defined = np.isfinite(truth)
    steps = points[None, defined] - points[:, None]
    with np.errstate(all="ignore"):
        for sign, value, slopes in (
            (1, result.convex, result.convex_subgradient),
            (-1, result.concave, result.concave_subgradient),
        ):
            assert np.all(sign * value < INF), label
            terms = steps * slopes[:, None]
            planes = value[:, None] + np.where(slopes[:, None] == 0, 0, terms).sum(axis=2)
            # A plane that is followed far from its point carries the rounding error of its large terms.
            rounding = 1e-13 * (np.abs(value[:, None]) + np.nansum(np.abs(terms), axis=2))
            room = np.broadcast_to(tolerance, truth.shape)[defined] + rounding
            assert not np.any(sign * (planes - truth[defined]) > room), label


def check_convex(result, points, tolerance, label=None):
    """The subgradient inequality between all pairs of points, which implies convexity."""
    steps = points[None] - points[:, None]
    for sign, value, slopes in (
        (1, result.convex, result.convex_subgradient),
        (-1, result.concave, result.concave_subgradient),
    ):
        planes = value[:, None] + (steps * slopes[:, None]).sum(axis=2)
        assert np.all(sign * (planes - value) <= tolerance), label


def lower_hull(x, y):
    """The convex envelope of sampled values, at the samples."""
    scaled = np.column_stack([(x - x[0]) / np.ptp(x), (y - y.min()) / np.ptp(y)])
    corners = np.sort(ConvexHull(np.vstack([scaled, [(0, 2), (1, 2)]])).vertices)[:-2]
    return np.interp(x, x[corners], y[corners])


def through_kernel(f, box, points, kind=NearestInterval):
    """The same rules run over nodes, with the graph then evaluated on floats."""
    n = len(box)
    lower, upper, at = (variables(name, n) for name in ("lower", "upper", "at"))
    sides = [Side(at[i], tuple(np.eye(n)[i])) for i in range(n)]
    result = f([McCormick.of(kind.of(lower[i], upper[i]), sides[i], sides[i]) for i in range(n)])
    values = dict(zip(lower + upper + at, [*np.transpose(box).ravel(), *points.T], strict=True))

    def computed(*scalars):
        return tuple(x + np.zeros(len(points)) for x in evaluate([as_node(x) for x in scalars], values))

    under, over = (Side(*computed(side.value), computed(*side.slopes)) for side in (result.under, result.over))
    return McCormick.of(kind.of(*computed(result.lower, result.upper)), under, over)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_envelopes_are_the_convex_hull(name):
    function, ranges = FUNCTIONS[name]
    for low, high in ranges:
        x = np.clip(low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 1501))) / 2, low, high)
        y = function(x)
        result = function(McCormick(low, high, x))
        for sign, value in ((1, result.convex), (-1, result.concave)):
            assert np.all(sign * (value - y) <= 1e-13 * (1 + np.abs(y))), (low, high)
            gap = lower_hull(x, sign * y) - sign * value
            if name == "x**0.3" and low == 0:
                gap = gap[1:]
            assert gap.max() <= (1e-2 if name == "abs" else 2e-4) * np.ptp(y), (low, high)
        points = x[::25, None]
        check_convex(
            function(McCormick.variables([(low, high)], points)[0]), points, 1e-11 * np.abs(y).max(), (low, high)
        )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_loose_operand_gives_the_extreme_of_the_envelope_between_its_relaxations(name):
    function, ranges = FUNCTIONS[name]
    rng = np.random.default_rng(1)
    for low, high in ranges[:25]:
        x = np.linspace(low, high, 401)
        tight = function(McCormick(low, high, x))
        first, last = np.sort(rng.integers(0, len(x), (2, 20)), axis=0)
        loose = function(McCormick(low, high, x[first], x[last]))
        between = (first[:, None] <= np.arange(len(x))) & (np.arange(len(x)) <= last[:, None])
        size = np.abs(function(x)).max()
        for sign, got, envelope in ((1, loose.convex, tight.convex), (-1, loose.concave, tight.concave)):
            gap = np.where(between, sign * envelope, INF).min(axis=1) - sign * got
            assert np.all((-1e-12 * size <= gap) & (gap <= 5e-3 * size)), (low, high)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_relaxations_beyond_the_range_or_not_finite_stay_valid(name):
    function, ranges = FUNCTIONS[name]
    for low, high in ranges[:25]:
        x = np.linspace(low, high, 9)[:, None, None]
        excess = np.array([0, 0.1, 2, 5, 1e3, INF, math.nan])
        result = function(
            McCormick.of(Interval(low, high), Side(x - excess[:, None], (1.0,)), Side(x + excess, (1.0,)))
        )
        y = function(x)
        room = 1e-13 * (1 + np.abs(y))
        assert np.all((result.convex <= y + room) & (y - room <= result.concave)), (low, high)
        assert np.all(np.isfinite(result.convex_subgradient) & np.isfinite(result.concave_subgradient))


SIZES = [0.0, 1e-100, 1e-9, 0.7, 1.0, math.pi / 2, 5.0, 700.0, 1e8, 1e20, 1e100, 1.7e308, INF]


def extreme_cases(sizes):
    ends = np.array([-size for size in sizes[:0:-1]] + sizes)
    for low, high in itertools.combinations_with_replacement(ends, 2):
        if low < INF and high > -INF:
            yield (low, high), ends[(low <= ends) & (ends <= high) & np.isfinite(ends)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_hold_at_every_magnitude(name):
    function = FUNCTIONS[name][0]
    with np.errstate(all="ignore"):
        cases = [(*ends, x) for ends, inside in extreme_cases(SIZES) for x in inside if np.isfinite(function(x))]
        low, high, x = np.transpose(cases)
        result, y = function(McCormick(low, high, x)), function(x)
        # Where a line crosses zero, it carries the rounding error of the value that it started from.
        crossing = dict.fromkeys(["log", "log10", "acos"], 1e-14)
        crossing |= dict.fromkeys(["tan", "asin", "atan", "sinh", "tanh"], 1e-23)
        room = 1e-13 * np.abs(y) + crossing.get(name, 1e-300)
        wrong = ~((result.convex <= y + room) & (y - room <= result.concave))
    assert not wrong.any(), np.array(cases)[wrong][:5]


@pytest.mark.parametrize("name", BINARY)
def test_binary_operations_hold_at_every_magnitude(name):
    function = BINARY[name][0]
    singles = np.array(
        [(*ends, x) for ends, inside in extreme_cases([0, 1e-20, 0.7, 3, 1e20, 1.7e308, INF]) for x in inside]
    )
    a, b = singles[np.random.default_rng(2).integers(len(singles), size=(2, 40_000))]
    with np.errstate(all="ignore"):
        y = function(a[:, 2], b[:, 2])
        a, b, y = (x[np.isfinite(y)] for x in (a, b, y))
        result = function(McCormick(*a.T), McCormick(*b.T))
        room = 1e-12 * np.abs(y) + 1e-300
        wrong = ~((result.convex <= y + room) & (y - room <= result.concave))
    assert not wrong.any(), np.hstack([a, b])[wrong][:5]


@pytest.mark.parametrize("name", ["multiply", "min", "max"])
def test_binary_envelopes_are_the_hull_of_the_corners(name):
    function, rng = BINARY[name][0], np.random.default_rng(3)
    for _ in range(30):
        box = np.sort(rng.uniform(-3, 3, (2, 2)))
        points, corners = random_points(rng, box, 30), np.array(list(itertools.product(*box)))
        result = function(*McCormick.variables(box, points))
        # Each of the two triangulations interpolates the corners; the envelopes are the lower and the upper one.
        u, v = ((points - box[:, 0]) / np.ptp(box, axis=1)).T
        z = function(*corners.T)
        twist, base = z[0] - z[1] - z[2] + z[3], z[0] + u * (z[2] - z[0]) + v * (z[1] - z[0])
        sheets = np.array([base + twist * np.minimum(u, v), base + twist * np.maximum(u + v - 1, 0)])
        assert result.convex == pytest.approx(function(*points.T) if name == "max" else sheets.min(axis=0), abs=1e-11)
        assert result.concave == pytest.approx(function(*points.T) if name == "min" else sheets.max(axis=0), abs=1e-11)


def test_random_expressions_are_enclosed_convex_and_the_same_in_kernels():
    rng = np.random.default_rng(4)
    for index in range(200):
        f, box = random_expression(rng, depth=3), random_box(rng)
        if index % 10 == 0:
            box[0, 1] = box[0, 0]
        points = random_points(rng, box, 25)
        result = relax(f, box, points)
        room = 1e-10 * (1 + max(abs(result.lower), abs(result.upper)))
        truth = f(points.T)
        truth[:2] = [float(f.exact(point)) for point in points[:2]]
        results = [result, through_kernel(f, box, points, (NearestInterval, Interval)[index % 2])]
        for each in results:
            check_valid(each, points, truth, room, (f, box))
            check_convex(each, points, room, (f, box))
        assert np.array(parts(results[1])[:2]) == pytest.approx(np.array(parts(result)[:2]), abs=10 * room), (f, box)


def test_random_expressions_hold_wherever_they_are_defined():
    rng = np.random.default_rng(5)
    for _ in range(200):
        f, box = random_expression(rng, depth=3, total=False), random_box(rng)
        points = random_points(rng, box, 12)
        truth = np.array([float(value) if (value := f.exact(point)) is not None else np.nan for point in points])
        defined = np.isfinite(truth)
        if defined.any():
            points, truth = points[defined], truth[defined]
            for result in (relax(f, box, points), through_kernel(f, box, points, Interval)):
                check_valid(result, points, truth, 1e-9 * (1 + np.abs(truth)), (f, box))


def test_the_gap_closes_at_second_order():
    rng = np.random.default_rng(6)
    for _ in range(60):
        f, centre = random_expression(rng, depth=3, smooth=True), rng.uniform(-1.5, 1.5, 2)
        offsets = rng.uniform(-1, 1, (20, 2))
        gaps = []
        for radius in (1e-3, 1e-4):
            result = relax(f, np.column_stack([centre - radius, centre + radius]), centre + radius * offsets)
            gaps.append(np.max(result.concave - result.convex))
        assert gaps[1] <= gaps[0] / 60 + 1e-12 * (1 + abs(f(centre))), f


def test_faults_met_in_other_tools():
    result = 1 / McCormick(-2, -1, -2, -1)
    assert (result.convex, result.concave) == pytest.approx((-1, -0.5))
    x, p = McCormick.variables([(0, 3), (0, 2)], [13 / 11, 0.1])
    expected = [1.170331, 7.081818, 2.163636, -2.163636, 1, -1]
    assert np.hstack(parts((x - p) ** 2)) == pytest.approx(expected, abs=1e-6)
    x, y = McCormick.variables([(-2, 6), (-2, 6)], [1, 1])
    squares = x * x + y * y
    assert (squares.lower, squares.upper, squares.convex) == pytest.approx((0, 72, 2))
    assert (McCormick(-1, 1, 0) ** 3).convex == pytest.approx(-0.25)
    pole = np.tan(McCormick(6.64, 8.38, 7))
    assert (pole.convex, pole.concave) == (-INF, INF)
    with pytest.raises(DomainError, match=r"log .*\[-2, -1\]"):
        np.log(McCormick(-2, -1, -1.5))
    with pytest.raises(InputError, match="inside its box"):
        McCormick.variables([(0, 1)], [1.5])
    for misuse in (lambda: x > 2, lambda: max(x, y), lambda: math.exp(x), lambda: Interval(0, 1) < x):
        with pytest.raises(TracingError, match=r"np\."):
            misuse()


@pytest.mark.parametrize("count", [(), (3,)])
def test_a_box_of_zero_width_gives_the_value_and_whole_subgradients(count):
    cases = [(lambda x, y, f=f: f(x), 0.5) for f, _ in FUNCTIONS.values()] + [(f, 0.5) for f, _ in BINARY.values()]
    cases += [
        (lambda x, y, f=f: f(x), at) for f, at in [(np.sqrt, 0.0), (np.arcsin, 1.0), (np.abs, 0.0), (np.exp, 2.0)]
    ]
    cases += [(lambda x, y: x**0, 0.5), (lambda x, y: 0 * y, 0.5), (np.power, 0.0)]
    for f, at in cases:
        box, points = [(at, at), (2.0, 2.0)], np.broadcast_to([at, 2.0], (*count, 2))
        results = [f(*McCormick.variables(box, points))]
        if count:
            results.append(through_kernel(lambda x, f=f: f(*x), box, points))
        for result in results:
            convex, concave, *slopes = parts(result)
            assert np.shape(convex) == np.shape(concave) == count
            assert np.array([convex, concave]) == pytest.approx(f(at, 2.0), rel=1e-13)
            assert np.shape(slopes) == (2, *count, 2)
            assert np.all(np.isfinite(slopes))


def test_the_tangent_has_an_envelope_next_to_a_pole():
    for turns in (1, 100, 10_000):
        low = (turns + 0.5) * math.pi + 1e-9
        x = low + np.array([0, 1e-9, 1e-6, 1, 3])
        result = np.tan(McCormick(low, low + 3, x))
        room = 1e-13 * np.abs(np.tan(x))
        assert np.all((result.convex <= np.tan(x) + room) & (np.tan(x) - room <= result.concave))
        assert result.concave[:3] == pytest.approx(np.tan(x[:3]))


def test_a_root_of_a_range_that_ends_at_zero_or_at_infinity():
    for low, high, at, expected in [(-1, 0, 0, (0, 0)), (0, INF, 4, (0, 2)), (-1, 4, 1, (0.5, 1))]:
        result = np.sqrt(McCormick(low, high, at, None, [1]))
        assert (result.convex, result.concave) == pytest.approx(expected)
        assert np.all(np.isfinite(parts(result)[2:]))
    with pytest.raises(DomainError, match="at this point"):
        np.sqrt(McCormick(-1, 4, -0.5))


@pytest.mark.parametrize(
    ("exponent", "value", "ends"),
    [
        (as_node(1) / 3, 1 / 3, (0, 8)),
        (as_node(1) / 3 + 1, 4 / 3, (0, 8)),
        (as_node(1) / 1.4 - 1, 1 / 1.4 - 1, (1, 8)),
        (-as_node(2), -2, (-3, -1)),
        (as_node(1) / 3 * 9, 3, (-2, 3)),
    ],
)
def test_a_constant_expression_as_exponent_keeps_the_envelope(exponent, value, ends):
    x, points = variable("x"), np.linspace(*ends, 9)[1:, None]

    def f(operands):
        return evaluate([x**exponent], {x: operands[0]})[0]

    expected = np.column_stack(parts(relax(lambda x: x[0] ** value, [ends], points))[:2])
    for result in (relax(f, [ends], points), through_kernel(f, [ends], points)):
        assert np.column_stack(parts(result)[:2]) == pytest.approx(expected)


def test_variable_powers():
    x = np.linspace(-1, 3, 9)
    for base in (2, 0.5):
        result = base ** McCormick(-1, 3, x)
        assert result.convex == pytest.approx(base**x)
        assert result.concave == pytest.approx(np.interp(x, [-1, 3], [base**-1, base**3]))
    rng = np.random.default_rng(7)
    for box in ([(0, 2), (0.5, 3)], [(0, 2), (0, 1)], [(1e-300, 2), (1, 2)], [(0.5, 2), (-2, 3)], [(-2, 1), (2, 2)]):
        points = random_points(rng, box, 30)
        for way in (relax, through_kernel):
            result = way(lambda x: x[0] ** x[1], box, points)
            check_valid(result, points, points[:, 0] ** points[:, 1], 1e-12, box)
            check_convex(result, points, 1e-10, box)


def test_plain_floats_as_scalars_divide_by_zero_and_overflow_quietly():
    for at in (0.0, 1e200):
        x = McCormick.of(NearestInterval.of(0.0, 1e200), Side(at, (1.0,)), Side(at, (1.0,)))
        for result in (1 / x, x / x, np.arctan(x), np.log(x), x**-2):
            assert result.convex <= result.concave


def test_select_takes_arrays_and_nodes_as_conditions():
    (x,) = McCormick.variables([(0, 2)], [[0.5], [1.5]])
    chosen = select(np.array([True, False]), x, 5.0)
    assert np.array_equal(np.column_stack(parts(chosen)), [[0.5, 0.5, 1, 1], [5, 5, 0, 0]])
    flag = variable("flag")
    chosen = select(less(flag, 0), Interval(3, 4), McCormick(0, 2, 1, None, [1]))
    outputs = evaluate([chosen.over.value, *chosen.over.slopes], {flag: np.array([-1, 1])})
    assert np.array_equal(outputs, [[4, 1], [0, 1]])


@pytest.mark.parametrize(
    ("f", "budget"), [(np.subtract, 8), (np.multiply, 115), (np.divide, 230), (lambda x, y: np.sin(x), 290)]
)
def test_kernels_stay_short(f, budget):
    def operand():
        under, over = (Side(variable("value"), variables("slope", 2)) for _ in range(2))
        return McCormick.of(NearestInterval.of(*variables("end", 2)), under, over)

    result = f(operand(), operand())
    outputs = [
        result.lower,
        result.upper,
        result.under.value,
        result.over.value,
        *result.under.slopes,
        *result.over.slopes,
    ]
    assert sum(bool(node.operands) for node in ordered(outputs)) <= budget
