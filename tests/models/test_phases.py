"""The phases of an ODE, against the stages of its controls."""

from fractions import Fraction

import numpy as np
import pytest

import odebound as ob

MODEL = ob.ODE(
    lambda t, x, p: abs(x[0] - p["u"]) + p["v"], [1.0], {"u": ob.Control(0, 1, 2), "v": ob.Control(0, 1, 3)}, (6, 12)
)


def test_timed_guards_are_the_switches_of_all_controls():
    assert MODEL.phases.starts.tolist() == [6, 8, 9, 10]
    mesh = MODEL.phases.mesh(np.array([7.0, 9.5]), guards=[8.5])
    assert (mesh.times.tolist(), mesh.clocks.tolist()) == ([6, 7, 8, 8.5, 9, 9.5], [6, 6, 8, 8.5, 9])


@pytest.mark.parametrize(
    ("clock", "names"), [(6.0, "u[0] v[0]"), (8.0, "u[0] v[1]"), (9.0, "u[1] v[1]"), (12.0, "u[1] v[2]")]
)
def test_each_control_holds_one_variable_from_the_start_of_a_phase(clock, names):
    held = MODEL.phases.held_at(clock, {node: node for node in MODEL.variable_nodes})
    assert [node.name for node in held.values()] == names.split()
    sources = MODEL.phases.sources(clock).values()
    assert [node.name for stages in sources for node, now in stages.items() if now] == names.split()


def test_a_kink_is_a_guard():
    ((node, (guard,)),) = MODEL.phases.monitors.items()
    assert node.operation == "abs" and guard.value is node.operands[0] and guard.reach == np.inf


def test_an_interpolated_input_is_exact_where_its_knots_are_no_doubles_in_time():
    start, knots = 1.7e12, [0.3651, 0.3689, 0.3953, 0.3991]  # the times are rounded to 2e-4

    def rate(t, x, p):
        return [np.interp((t - start) / 32, knots, [0, 1, 1, 0])]

    tube = ob.bound(ob.ODE(rate, [0], t_span=(start, start + 32)), tolerance=1e-13)
    area = 16 * (Fraction(knots[3]) + Fraction(knots[2]) - Fraction(knots[1]) - Fraction(knots[0]))
    assert tube.guarantee == "rigorous" and area - 1e-6 < tube.lower[-1, 0] <= area <= tube.upper[-1, 0]
