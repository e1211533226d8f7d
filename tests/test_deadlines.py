"""Work that would take hours ends at its deadline with what holds. A test that fails never returns."""

import ctypes
import math
import os
import signal
import threading

import numpy as np
import pytest

import odebound as ob
from odebound import deadline
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Input, Output
from odebound.graph.node import variable


def endless(speed=1e4):
    """x = sin(speed * t) / speed over millions of periods, beside a state that ends at p."""
    return ob.ODE(lambda t, x, p: [np.cos(speed * t), p[0] / 1e4], [0, 0], [(1, 2)], (0, 1e4))


def endless_entry():
    program = Program()
    with program.entry("run", Input, Output) as routine, routine.loop():
        routine.poll()
    return program.compiled_entry("run")


def test_native_code_leaves_its_loop():
    entry = endless_entry()
    with pytest.raises(deadline.Expired), deadline.limited(0.01, grace=False):
        entry(np.zeros((1, 64)), 1)


def test_ctrl_c_reaches_native_code():
    entry = endless_entry()
    with pytest.raises(KeyboardInterrupt), deadline.limited():
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        entry(np.zeros((1, 1)), 1)
    assert signal.set_wakeup_fd(-1) == -1


def test_tracing_ends():
    with pytest.raises(deadline.Expired), deadline.limited(0.01, grace=False):
        x = variable("x")
        while True:
            x = np.sin(x)


def test_what_cannot_poll_is_left_behind():
    release = threading.Event()
    with pytest.raises(deadline.Expired), deadline.limited(0.01, grace=False):
        deadline.abandonable(release.wait)
    assert deadline.work_abandoned()
    release.set()
    with pytest.raises(ZeroDivisionError), deadline.limited():
        deadline.abandonable(lambda: 1 / 0)


def test_memory_that_is_refused_is_an_error_and_no_crash():
    program = Program()
    with program.entry("run", Index, Input, Output) as routine:
        size, given, found = routine.parameters
        memory = routine.local(size)
        memory[0] = given[0]
        found[0] = memory[0]
    entry = program.compiled_entry("run")
    with pytest.raises(MemoryError):
        entry(2 ** (8 * ctypes.sizeof(ctypes.c_void_p) - 8), np.ones((1, 1)), 1)
    assert entry(4, np.ones((1, 1)), 1)[0].item() == 1


@pytest.mark.parametrize(("method", "engine"), [(None, "native"), ("harrison", "native"), ("harrison", "casadi")])
def test_a_tube_ends_at_its_limit_and_holds(method, engine):
    tube = ob.bound(endless(), method, engine=engine, time_limit=0.2)
    exact = np.sin(1e4 * tube.t) / 1e4
    assert (tube.status, "time limit" in tube.message) == ("stopped", True)
    assert np.all((tube.lower[:, 0] <= exact + 1e-12) & (exact - 1e-12 <= tube.upper[:, 0]))
    assert tube.to_dict()["t"][0] == 0
    assert tube(0.0)[0][0] <= 0


def test_splitting_ends_at_the_limit_with_a_whole_tube():
    model, seen = ob.ODE(lambda t, x, p: np.sin(30 * p[0] * p[1]) * p[2], [0], [(1, 2)] * 3, (0, 1)), []
    ob.bound(model, boxes=1)  # compiles
    tube = ob.bound(model, "taylor-model", tightness=0, boxes=10**6, time_limit=1, progress=seen.append)
    assert np.all((tube.lower[:, 0] <= -1.99 * tube.t) & (1.99 * tube.t <= tube.upper[:, 0]))
    assert [x.boxes for x in seen] == sorted(x.boxes for x in seen) != []


def test_every_other_verb_ends_at_its_limit():
    problem = ob.Problem(endless(), lambda x, p: x[0] ** 2 + p[0], always=lambda t, x, p: x[1] <= 3)
    relaxed = ob.relax(problem, time_limit=0.1)([[1.0], [2.0]])
    assert (relaxed.status, relaxed.convex.shape, relaxed.convex.max()) == ("stopped", (2, 3), -math.inf)
    least = ob.lower_bound(problem, time_limit=0.1)
    assert (least.status, least.bound) == ("stopped", pytest.approx(1))
    best = ob.minimize(problem, time_limit=0.1)
    assert (best.status, best.bound) == ("limit", pytest.approx(1))
    verdict = ob.verify(problem, time_limit=0.1)
    assert (verdict.status, verdict.margin) == ("unknown", -math.inf)
    for result in (relaxed, least, best, verdict):
        assert "time limit" in result.message
        assert repr(result) and result.to_dict()


def test_a_search_loses_no_box_when_its_deadline_expires(tmp_path):
    problem = ob.load("cases/singular_control_3.toml")
    for nodes in (1, 20):

        def expire(now, nodes=nodes):
            if now.nodes >= nodes:
                deadline.current().expire()

        cut = ob.minimize(problem, progress=expire, checkpoint=tmp_path / "search.zip")
        assert cut.status == "limit"
    whole, resumed = ob.minimize(problem), ob.minimize(problem, checkpoint=tmp_path / "search.zip")
    assert cut.bound <= resumed.bound <= whole.fun
    assert (resumed.status, resumed.fun) == ("optimal", pytest.approx(whole.fun, abs=1e-3))


@pytest.mark.parametrize("verb", [ob.bound, ob.relax, ob.lower_bound, ob.minimize])
def test_a_negative_limit_is_refused(verb):
    with pytest.raises(ob.InputError, match="time_limit"):
        verb(ob.Function(lambda p: p[0], [(0, 1)]), time_limit=-1)


def test_a_search_without_a_bound_keeps_its_best_point_when_the_deadline_expires():
    def expire(moment):
        deadline.current().interrupted = True
        deadline.current().expire()

    model = ob.Function(lambda p: 1 / (p[0] ** 2 - 2 * p[0] * p[1] + p[1] ** 2 + 1e-3), [(-2, 2), (-2, 2)])
    found = ob.minimize(model, "natural", progress=expire)
    assert (found.status, found.bound, found.nodes) == ("limit", -math.inf, 1)
    assert found.fun == pytest.approx(1 / 16.001)
