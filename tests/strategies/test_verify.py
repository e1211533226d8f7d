"""Verdicts on ODEs, against thresholds that are known in closed form."""

import mpmath
import numpy as np
import pytest
from exact_solutions import DIGITS, exact
from mpmath import mp
from random_odes import CASES

import odebound as ob
from odebound.strategies.automatic import Automatic

FALLING_BACK = Automatic()


def verdict(model, always=None, subject_to=None, method=FALLING_BACK, **options):
    problem = ob.Problem(model, always=always, subject_to=subject_to)
    return ob.verify(problem, method, **{"max_nodes": 2000} | options)


def outcome(*arguments, **options):
    found = verdict(*arguments, **options)
    return found.status, found.guarantee


PROVED, VIOLATED = ("proved", "rigorous"), ("violated", "rigorous")


def swing(size=1.0, start=0.0):
    """x[0] = v sin(t - start), with v up to 1.25 sizes."""
    return ob.ODE(lambda t, x, p: [x[1], -x[0]], [0.0, (size, 1.25 * size)], t_span=(start, start + 3))


def tank(start, inflow):
    return ob.ODE(lambda t, x, p: [p[0] - np.sqrt(x[0])], [start], [inflow], (0, 5))


@pytest.mark.parametrize(("size", "start"), [(1, 0), (1e-100, 0), (1e100, 0), (1, -1e6), (1, 1.7e9)])
@pytest.mark.parametrize("options", [{}, {"order": 3, "degree": 1, "tolerance": 1e-4}])
def test_a_peak_between_mesh_points_decides(size, start, options):
    model, options = swing(size, start), options | {"atol": 1e-9 * size}
    assert outcome(model, lambda t, x, p: x[0] <= 1.251 * size, **options) == PROVED
    found = verdict(model, lambda t, x, p: x[0] <= 1.249 * size, **options)
    assert (found.status, found.guarantee) == VIOLATED
    assert 1.249 * size < found.counterexample["x[1].initial"] <= 1.25 * size


@pytest.mark.parametrize("offset", [-1e-7, -1e-10, -1e-13, -3e-16, 0.0, 3e-16, 1e-13, 1e-10, 1e-7])
def test_no_verdict_is_false_however_close_the_limit(offset):
    found = verdict(swing(), lambda t, x, p: x[0] <= 1.25 + offset, atol=0.0, max_nodes=100)
    assert found.status != ("violated" if offset >= 0 else "proved")
    assert found.margin <= (1.25 + offset) - 1.25
    assert found.status != "unknown" or abs(offset) < 1e-7


@pytest.mark.parametrize(
    ("window", "peak"),
    [((0, 1), np.sin(1)), ((2, 3), np.sin(2)), ((0.5, 0.5), np.sin(0.5)), ((3, 3), np.sin(3)), ((0, 0), 0.0)],
)
def test_a_constraint_counts_in_its_window_alone(window, peak):
    assert outcome(swing(), lambda t, x, p: (x[0] <= 1.25 * peak + 1e-6, window)) == PROVED
    assert outcome(swing(), lambda t, x, p: (x[0] <= 1.25 * peak - 1e-6, window)) == VIOLATED


def test_a_constraint_may_be_undefined_outside_its_window():
    assert outcome(swing(), lambda t, x, p: [(np.log(x[0]) <= 0.3, (1, 2)), x[1] <= 2]) == PROVED


def test_a_constraint_that_is_undefined_somewhere_is_not_proved():
    assert verdict(swing(), lambda t, x, p: np.sqrt(x[1]) <= 5, max_nodes=200).status == "unknown"


def test_a_solution_that_ends_early_proves_nothing():
    model = ob.ODE(lambda t, x, p: [x[0] ** 2], [(0.5, 2)], t_span=(0, 1))
    assert verdict(model, lambda t, x, p: x[0] >= 0, max_nodes=200).status == "unknown"
    assert outcome(model, lambda t, x, p: x[0] <= 100) == VIOLATED


def test_final_constraints_and_equations():
    assert outcome(swing(), subject_to=lambda x, p: [x[0] <= 0.18, x[1] <= -0.98]) == PROVED
    assert outcome(swing(), subject_to=lambda x, p: [x[0] <= 0.18, x[1] <= -1.0]) == VIOLATED
    assert outcome(swing(), subject_to=lambda x, p: x[0] == 0.15) == VIOLATED


def test_a_model_without_ranges():
    model = ob.ODE(lambda t, x, p: [x[1], -x[0]], [0.0, 1.0], t_span=(0, 3))
    assert outcome(model, lambda t, x, p: x[0] <= 1 + 1e-7) == PROVED
    found = verdict(model, lambda t, x, p: x[0] <= 1 - 1e-7)
    assert (found.status, found.guarantee, found.counterexample) == (*VIOLATED, {})


@pytest.mark.parametrize("window", [(0.5, 0.5), (0.25, 0.5), (0.25, np.nextafter(0.5, 0))])
def test_a_control_has_its_next_value_at_a_switch(window):
    model = ob.ODE(lambda t, x, p: [p[0]], [0.0], [ob.Control(0, 1, 2)], (0, 1))
    # On the first stage x = u t, so only the second stage's value can break this.
    found = outcome(model, lambda t, x, p: (x[0] - p[0] * t <= 0.01, window))
    assert found == (VIOLATED if window[1] == 0.5 else PROVED)


def test_a_brief_violation_in_a_small_part_of_the_box_is_found():
    model = ob.ODE(lambda t, x, p: [-x[0]], [1.0], [(0, 1)], (0, 1))
    found = verdict(model, lambda t, x, p: 0.1 * x[0] * p[0] + (1.2 - p[0]) / (1 + ((t - 0.3137) * 1e7) ** 2) <= 1.1)
    assert (found.status, found.guarantee) == VIOLATED
    assert found.counterexample["p[0]"] < 0.11


@pytest.mark.parametrize("model", [tank(0.0, (0.8, 1.2)), tank(1.0, ob.Disturbance(0.8, 1.2))])
def test_the_fallback_misses_no_brief_violation(model):
    found = verdict(model, lambda t, x, p: x[0] + 5 / (1 + ((t - 0.3137) * 1e6) ** 2) <= 3)
    assert found.status != "proved" and found.nodes < 1000


def test_the_fallback_misses_no_oscillation_in_step_with_its_mesh():
    assert verdict(tank(0.0, (1, 1)), lambda t, x, p: np.sin(np.pi * 512 * t / 5) <= 0.5).status != "proved"


def test_a_simulation_cannot_overrule_validated_integration():
    model = ob.ODE(lambda t, x, p: [x[1], -x[0]], [0.0, 1.0], t_span=(0, 30))
    assert verdict(model, lambda t, x, p: 1e9 * (x[0] ** 2 + x[1] ** 2 - 1) >= -1e-3).status != "violated"
    assert verdict(model, lambda t, x, p: 1e9 * (x[0] ** 2 + x[1] ** 2 - 1) <= 1e-3).status != "violated"


@pytest.mark.parametrize(
    ("model", "peak"),
    [
        (tank(0.0, (0.8, 1.2)), 1.3),
        (tank(1.0, ob.Disturbance(0.8, 1.2)), 1.38),
    ],
)
def test_the_fallback_is_named_when_it_lowers_the_guarantee(model, peak):
    found = verdict(model, lambda t, x, p: x[0] <= 1.05 * peak)
    assert (found.status, found.guarantee) == ("proved", "rigorous")
    found = verdict(model, lambda t, x, p: x[0] <= 1.05 * peak, engine="casadi")
    assert (found.status, found.guarantee, found.method) == ("proved", "tolerance", "taylor-model+harrison")
    assert "Harrison" in found.message
    found = verdict(model, lambda t, x, p: x[0] <= 0.9 * peak)
    assert (found.status, found.nodes) == ("violated", 1)


def test_taylor_models_alone_never_lower_the_guarantee():
    found = verdict(tank(0.0, (0.8, 1.2)), lambda t, x, p: x[0] <= 2, method="taylor-model", max_nodes=50)
    assert (found.status, found.guarantee) == ("unknown", "rigorous")


def shaken():
    """x[0](10) reaches 6.161, under a disturbance that keeps changing sign."""
    return ob.ODE(lambda t, x, p: [x[1], p["w"] - x[0]], [(-0.01, 0.01), 0.0], {"w": ob.Disturbance(-1, 1)}, (0, 10))


def test_a_counterexample_switches_its_disturbance():
    found = verdict(shaken(), subject_to=lambda x, p: x[0] <= 6.0)
    assert (found.status, found.guarantee) == VIOLATED
    stages = found.counterexample["w"]
    with mpmath.workdps(DIGITS):
        left = [10 - mp.mpf(10) * k / len(stages) for k in range(len(stages) + 1)]
        forced = mp.fsum(w * (mp.cos(left[k + 1]) - mp.cos(left[k])) for k, w in enumerate(stages))
        assert exact(found.counterexample["x[0].initial"]) * mp.cos(10) + forced > 6


def test_the_search_ends_when_a_disturbance_is_in_its_way():
    assert outcome(shaken(), subject_to=lambda x, p: x[0] <= 10) == PROVED
    found = verdict(shaken(), subject_to=lambda x, p: x[0] <= 6.2, degree=2)  # an option asks for Taylor models
    assert found.status == "unknown" and found.nodes < 200 and "disturbances" in found.message


def test_a_benchmark_is_proved_and_a_tighter_limit_is_refuted_at_once():
    problem = ob.load(CASES / "coupled_van_der_pol.toml")
    found = ob.verify(problem)
    assert (found.status, found.guarantee, found.method) == (*PROVED, "taylor-model")
    found = verdict(problem.model, lambda t, x, p: x[1] <= 2.6)
    assert (found.status, found.nodes) == ("violated", 1)


@pytest.mark.parametrize("phase", [None, (0, 1)])
def test_the_plot_shows_the_limit_and_the_counterexample(phase):
    figure = verdict(shaken(), lambda t, x, p: x[0] <= 3).plot(phase=phase)
    assert {"limit", "counterexample"} <= {text.get_text() for text in figure.legends[0].get_texts()}


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_the_defaults_cover_a_rate_that_calls_an_implicit_function(engine):
    root = ob.ImplicitFunction(ob.Implicit(lambda z, p: z[0] ** 3 + z[0] - p[0], [(-2, 2)], [(0, 3)]))
    model = ob.ODE(lambda t, x, p: root(p[0]) - x[0], [0.0], [(0.625, 2)], (0, 1))
    problem, most = ob.Problem(model, lambda x, p: -x[0], always=lambda t, x, p: x[0] <= 0.7), 1 - np.exp(-1)
    assert ob.bound(problem, engine=engine).upper[-1, 0] >= most
    found, guarantee = ob.verify(problem, engine=engine), "rigorous" if engine == "native" else "tolerance"
    assert (found.status, found.guarantee) == ("proved", guarantee)
    found = ob.minimize(problem, engine=engine)
    assert (found.status, found.guarantee, found.fun) == ("optimal", guarantee, pytest.approx(-most))


def test_the_time_of_a_failure_that_falls_between_all_samples_is_one_at_which_it_fails():
    def crest(x):
        return -np.cos(87 * (x - 0.167))

    model = ob.ODE(lambda t, x, p: -p[0] * x[0], [0.2035], [(0.55, 0.65)], (0, 0.93))
    result = ob.verify(ob.Problem(model, always=lambda t, x, p: crest(x[0]) <= 0.99999))
    assert result.status == "violated"
    assert crest(0.2035 * np.exp(-result.counterexample["p[0]"] * result.time)) > 0.99999 - 1e-9


def test_a_simulation_whose_error_has_regrown_is_no_witness():
    """Every solution ends where it began. The dip is deep only between the values that are sampled."""

    def rate(t, x, p):
        return 320 * (t - 47) * np.exp(-4 * (t - 47) ** 2 - ((p[0] - 0.33) / 0.02) ** 2) * x[0] * (1 - x[0] ** 2)

    model = ob.ODE(rate, [0.15], [(0, 1)], (0, 100))
    assert ob.verify(ob.Problem(model, subject_to=lambda x, p: x[0] ** 2 <= 0.1), max_nodes=60).status != "violated"
    assert ob.minimize(ob.Problem(model, lambda x, p: -x[0]), max_nodes=60).fun > -0.151
