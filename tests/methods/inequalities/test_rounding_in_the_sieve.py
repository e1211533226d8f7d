"""What each step of the sieve claims, in exact or nearly exact numbers."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import odebound as ob
from odebound.engines import engine_named
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Input, Output
from odebound.graph.evaluate import evaluate
from odebound.graph.node import as_node, variable
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.spans import Span
from odebound.methods.inequalities.sieve.bounder import Sieve
from odebound.methods.inequalities.sieve.enclosure import Enclosure, Line
from odebound.methods.inequalities.sieve.equations import Equations, State
from odebound.methods.inequalities.sieve.faces import Faces
from odebound.methods.inequalities.sieve.forms import Form, linearised
from odebound.methods.inequalities.sieve.misfit import Misfit
from odebound.methods.inequalities.sieve.solver import _rows
from odebound.methods.workspace import Workspace

mpf = mpmath.mpf
WIDE = [Span.of(-1e9, 1e9)] * 2
EXPRESSIONS = [
    lambda m, x, y: x + y,
    lambda m, x, y: x * y,
    lambda m, x, y: x**3 / 3 - y**4 + x * x,
    lambda m, x, y: m.exp(x * y),
    lambda m, x, y: x / y,
    lambda m, x, y: m.log(x) - m.sqrt(y),
    lambda m, x, y: m.sin(3 * x) + m.tanh(y) + m.tan(x),
    lambda m, x, y: abs(x - y) + x**7,
    lambda m, x, y: x**y + y**0.3 + x**-2,
]


@pytest.fixture(autouse=True)
def precisely():
    with mpmath.workprec(300), np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("scale", [1.0, 1e-170])
def test_a_form_holds_its_expression(scale):
    random, symbols = np.random.default_rng(0), [variable("x"), variable("y")]
    for expression, width in itertools.product(EXPRESSIONS[: 3 if scale < 1 else None], [0, 0, 1e-9, 0.1, 0.5, 2]):
        centres, radii = scale * random.uniform(0.3, 2, 2), scale * width * random.uniform(0, 1, 2)
        try:
            (form,) = linearised([expression(np, *symbols)], symbols, centres, radii)
        except ob.DomainError:  # on numbers; a kernel gives NaN
            assert width > 0.1
            continue
        error, centre, *slopes = map(
            float, evaluate([*map(as_node, (form.error, form.centre, *form.slopes.values()))], {})
        )
        assert np.isfinite(error) or width > 1e-9
        for point in itertools.product([-1, -0.4, 0, 1], repeat=2) if np.isfinite(error) else ():
            offsets = [mpf(r) * z for r, z in zip(radii, point, strict=True)]
            exact = expression(mpmath, *(mpf(c) + d for c, d in zip(centres, offsets, strict=True)))
            line = centre + sum(s * offsets[k] for k, s in zip(form.slopes, slopes, strict=True))
            assert abs(exact - line) <= error


@pytest.mark.parametrize(("step", "defect", "error"), [(1e-6, 0, 0), (0.3, 0, 0), (0.05, 0.5, 0.1), (0.05, 0, 0.1)])
def test_steps_hold_the_solutions_of_a_linear_inclusion(step, defect, error):
    random = np.random.default_rng(0)
    for _ in range(6):
        matrix, forcing, start = random.normal(size=(2, 2)), random.normal(size=2), random.normal(size=2)
        radii = [np.float64(4.0)] * 2
        rates = [Form(f, dict(enumerate(row)), defect, radii) for f, row in zip(forcing, matrix, strict=True)]
        enclosure = Enclosure.of([Line(x, [], np.float64(error)) for x in start])
        for _ in range(3):
            enclosure = enclosure.advanced(rates, [0.0, 0.0], step, WIDE).enclosure
        for signs in itertools.product([-1, 1], repeat=4) if error else [(0,) * 4]:
            rows = [[*map(mpf, matrix[k]), mpf(forcing[k]) + signs[k] * defect] for k in range(2)]
            first = mpmath.matrix([*(mpf(start[k]) + signs[2 + k] * mpf(error) for k in range(2)), 1])
            with mpmath.workprec(150):
                exact = mpmath.expm(mpmath.matrix([*rows, [0, 0, 0]]) * 3 * mpf(step)) * first
            errors = [exact[k] - line.centre for k, line in enumerate(enclosure.lines)]
            assert all(abs(e) <= float(line.error) for e, line in zip(errors, enclosure.lines, strict=True))
            for v in random.normal(size=(8, 2)):
                assert (errors[0] * v[0] + errors[1] * v[1]) ** 2 <= v @ np.array(enclosure.ellipsoid, float) @ v


def test_a_flat_ellipsoid_survives_a_map_that_cancels():
    random = np.random.default_rng(0)
    for _ in range(40):
        axis = random.integers(1, 2**20, 2) / 2**20
        row = np.array([axis[1], -axis[0]]) * random.uniform(1, 2) + [1e-6, 0]
        lines = [Line(0.0, [], x) for x in axis]
        transition = [list(row), [0.0, 1.0]]
        moved = Enclosure(lines, np.outer(axis, axis).tolist())._moved([Line(0.0, [], 1e-100)] * 2, transition, WIDE)
        exact = sum(Fraction(a) * Fraction(b) for a, b in zip(row, axis, strict=True))
        assert abs(exact) <= Fraction(float(moved.enclosure.lines[0].error))


def run(write, inputs, outputs):
    program = Program()
    with program.entry("test", Input, Output) as routine:
        routine.parameters[1].write(write(routine, *routine.parameters[0].read(len(inputs))))
    (found,) = program.compiled_entry("test", 1)(inputs, outputs)
    return [[Fraction(x) for x in column] for column in np.vstack([inputs, found]).T]


def test_the_ends_of_an_interval_move_no_faster_than_their_rates():
    def write(routine, start, rate, step):
        state = State(variable("x"), as_node(0.0), as_node(0.0), (-np.inf, np.inf), False)
        equations = Equations((state,), (), (), (state.rate,), (), (), ())
        faces = Faces(routine, equations, [1.0], lambda nodes, _: [Span.lift(rate)] * len(nodes))
        faces.ends.write([start, -start])
        faces.tried(True, step, True)  # which learns the slopes
        (end,) = faces.tried(True, step, False).ends
        return [end.lower, end.upper]

    for start, rate, step, low, high in run(write, np.random.default_rng(0).uniform(0.1, 2, (3, 64)), 2):
        assert low <= start + step * rate <= high < low + Fraction(1, 10**6)


def test_the_misfit_lies_under_the_squares_and_its_band_holds_the_budget():
    def write(routine, predicted, value, weight, cutoff):
        misfit = Misfit(routine, 0)
        band = misfit.band(value, weight, cutoff)
        misfit.add(True, Span.lift(predicted), Line(predicted, [], 0.0), value, weight)
        other = Misfit(routine, 0)
        other.add(True, Span.of(-np.inf, np.inf), Line(predicted, [], 0.0), value, weight)
        return [band.upper, misfit.bound.value, misfit.plane()[0], other.bound.value]

    for predicted, value, weight, cutoff, end, *bounds in run(
        write, np.random.default_rng(0).uniform(0.1, 2, (4, 64)), 4
    ):
        assert weight * (end - value) ** 2 >= cutoff
        assert max(bounds) <= weight * (predicted - value) ** 2


def test_logarithms_of_the_data_are_enclosed():
    values = np.random.default_rng(0).uniform(0.1, 50, (20, 1))
    model, times = ob.ODE(lambda t, x, p: [p[0]], [1.0], [(0, 1)], (0, 20)), np.arange(20.0)
    fit = ob.Problem(model, data=ob.Data(times, values, weights=values, transform="log10")).fit
    for (value,), ((logarithm, error, weight),) in zip(values, _rows(fit, times)[1], strict=True):
        assert abs(mpmath.log(value) - logarithm) <= error
        assert weight <= value / mpmath.log(10) ** 2


@pytest.mark.parametrize("scale", [1e-160, 1e-30, 1.0, 1e30])
def test_bounds_hold_at_every_magnitude(scale):
    model = ob.ODE(lambda t, x, p: [p[0] - x[0]], [0.0], [(0, 2 * scale)], (0, 1))
    problem = ob.Problem(model, data=ob.Data([1.0], [[scale]], weights=min(1e300, 1 / scale / scale)))
    points = scale * np.random.default_rng(0).uniform(0, 2, (1, 16))
    found = Sieve(Workspace(problem, engine_named("native"), 1e-8))(Boxes.of(points, points), np.inf)
    for point, bound in zip(points[0], found.bound, strict=True):
        assert bound <= problem.fit.weights[0] * (point * (1 - mpmath.exp(-1)) - scale) ** 2
