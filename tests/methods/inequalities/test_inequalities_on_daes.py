"""Harrison's bounds and the relaxations on DAEs, against SciPy."""

import numpy as np
import pytest
from daes import CASES, Case, assert_holds

import odebound as ob
from odebound.errors import UnsupportedError

_WIDE = Case(
    lambda t, x, p: [-0.2 * x[1]], lambda t, x, p: [x[1] ** 3 + x[1] - p * x[0]], [2], [(-1, 3)], (0, 5), 1, {0.5: 1}
)
_PAIR = Case(
    lambda t, x, p: [-x[1]],
    lambda t, x, p: [x[1] + 0.2 * x[2] ** 2 - p * x[0], x[2] - np.tanh(x[1])],
    *([1], [(0, 2), (0, 1)], (1, 1.05), 0.6, {0.3: 0.5}),
)


@pytest.mark.parametrize(
    ("case", "engine"),
    [
        *((case, "native") for case in (CASES["cubic"], CASES["switched"], _WIDE, _PAIR)),
        *((_WIDE, engine) for engine in ("casadi", "diffrax")),
    ],
)
def test_harrisons_bounds_hold_the_solutions(case, engine):
    tube = ob.bound(case.model(), "harrison", engine=engine, times=np.linspace(0, case.end, 5))
    assert tube.status == "complete"
    assert_holds(tube, samples := case.samples(tube.t))
    assert np.all((tube.upper - tube.lower)[-1] <= 6 * np.ptp(samples, axis=0).max(axis=0))


@pytest.mark.parametrize(("case", "engine"), [(CASES["cubic"], "native"), (_PAIR, "native"), (_WIDE, "casadi")])
def test_relaxations_are_convex_and_hold_the_solutions(case, engine):
    points = np.linspace(*case.parameter, 5)
    found, truth = ob.relax(case.model(), engine=engine)(points[:, None]), case.samples([case.end], 5)[:, 0]
    assert np.all(found.convex <= truth + 1e-9) and np.all(truth <= found.concave + 1e-9)
    for side, slopes, sign in (
        (found.convex, found.convex_subgradient, 1),
        (found.concave, found.concave_subgradient, -1),
    ):
        planes = side[:, None] + slopes[:, None, :, 0] * (points - points[:, None])[..., None]
        assert np.all(sign * (planes - side) <= 1e-6)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [("ladder", "harrison", "at most 6 unknowns"), ("kinked", "harrison", "abs"), ("cubic", "implicit-euler", "DAEs")],
)
def test_what_is_not_covered_is_refused_by_name(name, method, message):
    with pytest.raises(UnsupportedError, match=message):
        ob.bound(CASES[name].model(), method)
