"""Scott and Barton's relaxations enclose, are convex and concave, have subgradients, and converge quadratically."""

import numpy as np
import pytest
from random_odes import AWKWARD, CASES, NOISE, random_ode, solved

import odebound as ob


def subtangents(found, side):
    """[point of contact, point, name]"""
    steps = found.point[None] - found.point[:, None]
    return getattr(found, side)[:, None] + np.einsum("inv,ijv->ijn", getattr(found, f"{side}_subgradient"), steps)


def assert_relaxes(found, truth, noise):
    assert found.status == "complete"
    assert np.all((found.convex <= truth + noise) & (truth - noise <= found.concave))
    room = 1e-6 * (found.upper - found.lower) + noise
    assert np.all(subtangents(found, "convex") <= truth + room)
    assert np.all(subtangents(found, "concave") >= truth - room)


@pytest.mark.parametrize("seed", range(16))
def test_random_relaxations(seed):
    ode = random_ode(seed)
    ends = ode.points(24)
    points = np.vstack([ends, (ends[:12] + ends[12:]) / 2, ode.box.mean(axis=1)])
    relaxation = ob.relax(ode.problem(), "scott-barton")
    found = relaxation(points)
    assert_relaxes(found, np.column_stack([ode.states(points)[:, -1], ode.costs(points)]), NOISE)
    assert np.all((found.lower <= found.convex + 1e-6) & (found.concave <= found.upper + 1e-6))
    for side, sign in (("convex", 1), ("concave", -1)):
        values = sign * getattr(found, side)
        assert np.all(values[24:36] <= (values[:12] + values[12:24]) / 2 + 1e-6)
        assert np.all(sign * subtangents(found, side) <= values + 1e-5)
    earlier = sum(ode.span) / 2
    assert_relaxes(relaxation(points, t=earlier), ode.states(points, [earlier])[:, 0], NOISE)


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_shrinks_with_the_square_of_the_width(seed):
    ode, gaps = random_ode(seed, smooth=True), []
    centre = ode.box.mean(axis=1)
    for radius in (0.04, 0.004):
        found = ob.relax(ode.problem(centre[:, None] + [-radius, radius]), "scott-barton", tolerance=1e-12)()
        gaps.append(np.max(found.concave - found.convex))
    assert gaps[1] < gaps[0] / 50


@pytest.mark.parametrize("known", AWKWARD.values(), ids=AWKWARD)
def test_awkward_models(known):
    points, final, noise = known.samples()
    found = ob.relax(known.model(), "scott-barton")(points[1:])
    assert_relaxes(found, final[1:, None], noise[1:, None])


def test_a_short_pulse_is_not_missed():
    model = ob.ODE(lambda t, x, p: [p[0] * np.exp(-(((t - 6.3) / 0.02) ** 2))], [1], [(1, 2)], (0, 10))
    found = ob.relax(model, "scott-barton")([1.5])
    np.testing.assert_allclose([found.convex, found.concave], 1 + 0.03 * np.sqrt(np.pi), atol=1e-6)


def test_the_first_example_of_chui_and_khan_is_as_tight_as_their_code_makes_it():
    found = ob.relax(ob.load(CASES / "chui_khan_1.toml"), "scott-barton")({"p": 8.5})
    assert found.names == ("x1", "x2", "objective")
    assert -3.779103 <= found.convex[1] < found.concave[1] <= -2.933816


def test_each_stage_of_a_control_has_its_own_slope():
    p = {"u": ob.Control(-1, 1, stages=3), "v": ob.Control(1, 2, stages=2)}
    found = ob.relax(ob.ODE(lambda t, x, p: [p[0] + t * p[1]], [0], p, (1, 7)), "scott-barton")({"u": [0.5, 0, -0.25]})
    np.testing.assert_allclose([found.convex, found.concave], 0.5 + 1.5 * 24, atol=1e-6)
    np.testing.assert_allclose(found.convex_subgradient, [[2, 2, 2, 7.5, 16.5]], atol=1e-6)


def test_relaxations_hold_for_every_disturbance():
    def rate(t, x, p):
        return [x[1], p[0] * p[1] - x[0]]

    found = ob.relax(ob.ODE(rate, [0, 0], [(0, 1), ob.Disturbance(-1, 1)], (0, 1)), "scott-barton")([0.25])
    for signal in (np.cos, lambda t: -1.0, lambda t: 1.0, lambda t: np.sin(9 * t)):
        (truth,) = solved(lambda t, x, w: rate(t, x, [0.25, w(t)]), [0, 0], signal, (0, 1))
        assert np.all((found.convex <= truth + NOISE) & (truth - NOISE <= found.concave))


def test_one_point_outside_a_domain_leaves_the_others_alone():
    found = ob.relax(ob.ODE(lambda t, x, p: [np.sqrt(p[0])], [0], [(-1, 1)], (0, 1)), "scott-barton")([[-0.5], [0.25]])
    assert found.status == "stopped"
    assert (found.convex[0, 0], found.concave[0, 0]) == (-np.inf, np.inf)
    np.testing.assert_allclose([found.convex[1, 0], found.concave[1, 0]], [0.25, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("point", "message"),
    [([12.1], "outside"), ([np.nan], "outside"), ([6, 7], "needs 1 values"), ({"P": 6}, "'p'"), ("a", "numbers")],
)
def test_bad_points(point, message):
    with pytest.raises(ob.InputError, match=message):
        ob.relax(ob.load(CASES / "chui_khan_1.toml"), "scott-barton")(point)
