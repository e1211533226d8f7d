"""Every engine gives NumPy's values and SciPy's solutions, and keeps a failure to its own box."""

import numpy as np
import pytest
from random_expressions import random_expression
from random_odes import random_ode, solved

import odebound as ob
from odebound.engines import ENGINES, engine_named
from odebound.engines.interface import Accuracy, Mesh
from odebound.engines.native.engine import Native
from odebound.graph.kernel import Kernel, System, as_nodes
from odebound.graph.node import variable, variables
from odebound.graph.scalar import less, select

each_engine = pytest.mark.parametrize("engine", ENGINES)


def system_of(rate, size=1):
    """rate(t, clock, x, p), from x = 1."""
    t, clock, x, p = variable("t"), variable("clock"), variables("x", size), variable("p")
    return System(t, clock, x, (p,), as_nodes([1.0] * size), as_nodes(rate(t, clock, x, p)), tuple(range(size)))


def integrate(integrator, p, times, breaks=(0.0,), size=1, **options):
    mesh = Mesh.of(np.array(breaks), np.array(times, float))
    return integrator(np.array([p], float), mesh, Accuracy(1e-10, np.ones(size), **options))


@each_engine
def test_kernels_give_the_values_of_numpy(engine):
    rng, x = np.random.default_rng(0), variables("x", 3)
    expressions = [random_expression(rng, 3) for _ in range(40)]
    function = engine_named(engine).function(Kernel.of(x, [*(f(x) for f in expressions), 2.5, x[1]]))
    for count in (0, 5, 13):
        batch = rng.uniform(-2, 2, (3, count))
        expected = [*(f(batch) for f in expressions), np.full(count, 2.5), batch[1]]
        np.testing.assert_allclose(function(batch), expected, rtol=1e-10, atol=1e-12)


@each_engine
def test_nan_passes_through_min_and_max_but_not_an_unused_branch(engine):
    a, b = x = variables("x", 2)
    outputs = [np.minimum(a, b), np.maximum(a, b), np.maximum(a, 0.0), select(less(0, b), b, np.log(-b))]
    found = engine_named(engine).function(Kernel.of(x, outputs))(np.array([[np.nan, 1, 1], [2, np.nan, 2]]))
    np.testing.assert_equal(found, [[np.nan, np.nan, 1], [np.nan, np.nan, 2], [np.nan, 1, 1], [2, np.nan, 2]])


@each_engine
def test_one_failed_box_leaves_its_batch_alone(engine):
    integrator = engine_named(engine).integrator(system_of(lambda t, clock, x, p: [np.sqrt(p) * x[0] ** 2]))
    solution = integrate(integrator, [0.25, 4, -1, 0], [0.25, 1], steps=1000)
    expected = [[1 / 0.875, 2, np.nan, 1], [2, np.nan, np.nan, 1]]
    np.testing.assert_allclose(solution.states[1:, 0], expected, rtol=1e-7)
    np.testing.assert_allclose(solution.reached, [1, 0.5, 0, 1], atol=1e-5)


@each_engine
def test_rates_jump_at_breaks_even_next_to_another_time(engine):
    system = system_of(lambda t, clock, x, p: [select(less(clock, 0.5), p * t, -x[0])])
    times = [np.nextafter(0.5, 0), np.nextafter(0.5, 1), 1.5]
    solution = integrate(engine_named(engine).integrator(system), [2.0], times, breaks=(-1.0, 0.5))
    np.testing.assert_allclose(solution.states.ravel(), [1, 0.25, 0.25, 0.25, 0.25 / np.e], rtol=1e-7)


def test_a_stiff_box_is_handed_over():
    def rate(t, x, p):
        return [-0.04 * x[0] + p * x[1] * x[2], 0.04 * x[0] - p * x[1] * x[2] - p * x[1] ** 2, p * x[1] ** 2]

    integrator = Native().integrator(system_of(lambda t, clock, x, p: rate(t, x, p), 3))
    hurried = integrate(integrator, [1, 1e6], [40], size=3, persistent=False)
    assert hurried.implicit.tolist() == [False, True] and not hurried.exhausted.any()
    solution = integrate(integrator, [1, 1e6], [40], size=3)
    expected = [solved(rate, [1.0] * 3, p, (0, 40), method="LSODA", rtol=1e-11)[0] for p in (1, 1e6)]
    np.testing.assert_allclose(solution.states[-1].T, expected, rtol=1e-6, atol=1e-9)
    assert not solution.exhausted.any()


def test_a_native_result_depends_on_neither_neighbours_nor_threads():
    system, p = system_of(lambda t, clock, x, p: [np.sin(p * t) * x[0]]), np.linspace(0, 30, 1001)
    whole = integrate(Native(threads=2).integrator(system), p, [1, 3]).states
    some = integrate(Native(threads=1).integrator(system), p[::-7], [1, 3]).states
    np.testing.assert_array_equal(some, whole[..., ::-7])


@pytest.mark.parametrize(("engine", "seed"), [*(("casadi", seed) for seed in range(6)), ("diffrax", 11)])
def test_engines_agree_on_relaxations(engine, seed):
    ode = random_ode(seed)
    points = np.random.default_rng(seed).uniform(*ode.box.T, (8, len(ode.box)))
    ours, theirs = (
        ob.relax(ode.problem(), "scott-barton", engine=name, tolerance=1e-11)(points) for name in ("native", engine)
    )
    for field in ("lower", "upper", "convex", "concave", "convex_subgradient", "concave_subgradient"):
        np.testing.assert_allclose(getattr(theirs, field), getattr(ours, field), rtol=1e-5, atol=1e-5)


def test_diffrax_leaves_the_precision_of_the_process_alone():
    import jax.numpy as jnp

    before, x = jnp.ones(1).dtype, variables("x", 1)
    assert engine_named("diffrax").function(Kernel.of(x, [x[0] + 1]))(np.array([[1e-12]])) == 1 + 1e-12
    assert jnp.ones(1).dtype == before


def test_an_unknown_engine_is_refused():
    with pytest.raises(ob.InputError, match="did you mean 'casadi'"):
        engine_named("casady")


def test_stiff_bounds_hold_at_times_far_shorter_than_the_span():
    model = ob.ODE(lambda t, x, p: 1e8 * (p[0] - x[0]), [0], [(1, 2)], (0, 1))
    tube = ob.bound(model, "harrison", times=[1e-9, 1], engine="casadi")
    assert tube.lower[0, 0] <= -np.expm1(-0.1) < -2 * np.expm1(-0.1) <= tube.upper[0, 0] < 0.1904


def test_code_on_disk_is_used_again_and_never_when_damaged(tmp_path, monkeypatch):
    from odebound.engines.native.machine import machine_code

    monkeypatch.setenv("ODEBOUND_CACHE", str(tmp_path / "cache"))
    x = variable("x")
    kernel = Kernel.of([x], [sum(abs(x - k) for k in range(300))])

    def value():
        machine_code.cache_clear()
        return Native().function(kernel)(np.zeros((1, 1))).item()

    assert (first := value()) == sum(range(300))
    (file,) = (tmp_path / "cache").iterdir()
    written = file.stat().st_ino
    assert (value(), file.stat().st_ino) == (first, written)
    file.write_bytes(file.read_bytes()[:-99])
    assert value() == first
    assert file.stat().st_ino != written
