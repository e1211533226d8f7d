"""Checkpoints, stored results, bounded memory and clusters, with real processes."""

import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from concurrent.futures import Future
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import odebound as ob

CASES, STORED = Path(__file__).parents[2] / "cases", Path(__file__).parents[1] / "stored"
CONTROL, OPTIMUM = CASES / "singular_control_4.toml", 0.12374467


def assert_is_the_optimum(found):
    assert found["status"] == "optimal"
    assert found["fun"] - 1e-3 <= found["bound"] <= OPTIMUM
    assert found["fun"] == pytest.approx(OPTIMUM, abs=1e-7)


def command(*words):
    return [sys.executable, "-m", "odebound", *map(str, words)]


def test_a_limit_saves_and_the_same_call_goes_on(tmp_path):
    path, problem = tmp_path / "search", ob.load(CONTROL)
    first = ob.minimize(problem, max_nodes=2000, checkpoint=path)
    second = ob.minimize(ob.load(CONTROL), checkpoint=path)
    assert first.status == "limit"
    assert f"Resumed after {first.nodes} nodes" in second.message
    assert_is_the_optimum(second.to_dict())
    assert ob.minimize(problem, checkpoint=path).nodes == second.nodes
    tighter = ob.minimize(problem, checkpoint=path, atol=1e-4, rtol=0)
    assert (tighter.status, tighter.gap <= 1e-4) == ("optimal", True)
    assert os.listdir(tmp_path) == ["search"]


@pytest.mark.parametrize(
    ("verb", "case"), [("verify", "laub_loomis"), ("minimize", "robust_reactor"), ("minimize", "clustering")]
)
def test_every_kind_of_search_resumes(tmp_path, verb, case):
    run, problem = getattr(ob, verb), ob.load(CASES / f"{case}.toml")
    whole = run(problem)
    assert run(problem, max_nodes=1, checkpoint=tmp_path / "search").status in ("limit", "unknown")
    resumed = run(problem, checkpoint=tmp_path / "search")
    assert resumed.status == whole.status
    assert getattr(resumed, "fun", 0) == pytest.approx(getattr(whole, "fun", 0), abs=5e-3)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_search_that_is_killed_resumes(tmp_path, number):
    path = tmp_path / "search"
    words = command("minimize", CONTROL, "--json", "--checkpoint", path)
    process = subprocess.Popen([*words, "--option", "checkpoint_every=0"], stdout=subprocess.DEVNULL)
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(number)
    assert process.wait() == (3 if number == signal.SIGINT else -number)
    found = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert "Resumed" in found["message"]
    assert_is_the_optimum(found)


def test_foreign_and_damaged_files_are_refused_and_left(tmp_path):
    path, problem = tmp_path / "search", ob.load(CONTROL)
    ob.minimize(problem, max_nodes=50, checkpoint=path)
    good = path.read_bytes()
    flipped = bytearray(good)
    flipped[good.index(b"\x93NUMPY") + 140] ^= 1
    trials = [
        (good, ob.load(CASES / "singular_control_3.toml"), None, "another problem"),
        (good, problem, "sampling", "the method auto"),
        *((content, problem, None, "damaged") for content in (good[:-40], bytes(flipped), b"", b"notes")),
    ]
    for content, given, method, words in trials:
        path.write_bytes(content)
        with pytest.raises(ob.InputError, match=words):
            ob.minimize(given, method, checkpoint=path)
        assert path.read_bytes() == content


def test_a_later_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "result", "w") as archive:
        archive.writestr("header.json", '{"format": "odebound result", "version": 99}')
    with pytest.raises(ob.InputError, match="upgrade odebound"):
        ob.load_result(tmp_path / "result")


def calls_an_implicit_function():
    root = ob.ImplicitFunction(ob.Implicit(lambda z, p: z[0] ** 3 + z[0] - p[0], [(-2, 2)], [(0, 3)]))
    return ob.minimize(ob.Function(lambda p: (root(p[0]) - 1) ** 2, [(0, 3)]))


def with_error_bars():
    model = ob.ODE(lambda t, x, p: -p * x, [1], [(0, 2)], (0, 1))
    return ob.bound(ob.Problem(model, data=ob.Data([1], [0.5], error=0.1)), "consistent-set")


@pytest.mark.parametrize(
    "make",
    [
        lambda: ob.bound(ob.load(CASES / "disturbed_tank.toml")),
        lambda: ob.bound(ob.load(CASES / "quadratic_root.toml")),
        lambda: ob.relax(ob.load(CASES / "singular_control_3.toml"))({"u": 1}),
        lambda: ob.lower_bound(ob.load(CASES / "five_minima.toml")),
        lambda: ob.verify(ob.load(CASES / "robust_reactor.toml")),
        calls_an_implicit_function,
        with_error_bars,
    ],
)
def test_results_come_back_whole(tmp_path, make):
    result = make()
    result.save(tmp_path / "result")
    loaded = ob.load_result(tmp_path / "result")
    assert (type(loaded), loaded.to_dict(), repr(loaded)) == (type(result), result.to_dict(), repr(result))
    assert loaded.plot().axes


def test_past_its_budget_the_search_goes_depth_first():
    problem = ob.load(CASES / "singular_control_5.toml")
    free, held = (
        ob.minimize(problem, "taylor-model", degree=2, max_nodes=30_000, max_open=most) for most in (None, 200)
    )
    assert max(x.open for x in held.history) < 0.5 * max(x.open for x in free.history)
    assert_is_the_optimum(ob.minimize(ob.load(CONTROL), max_open=50).to_dict())


def test_the_answer_does_not_depend_on_threads():
    one, two = (ob.minimize(ob.load(CONTROL), threads=count).to_dict() | {"seconds": 0} for count in (1, 2))
    assert one == two


def test_a_worker_killed_in_mid_search_loses_no_box():
    addresses = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster, Client(cluster) as client:
        killed, bounds = [], []

        def kill_one(now):
            bounds.append(now.bound)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(client.run(os.getpid, workers=busy[:1])[busy[0]])
                os.kill(killed[0], signal.SIGKILL)

        assert_is_the_optimum(ob.minimize(ob.load(CONTROL), client=client, progress=kill_one).to_dict())
        assert killed
        assert bounds == sorted(bounds)
        assert ob.verify(ob.load(CASES / "laub_loomis.toml"), client=client).status == "proved"
        found = ob.minimize(ob.load(CASES / "clustering.toml"), scheduler=cluster.scheduler_address, atol=1e-6, rtol=0)
        assert (found.status, found.guarantee, found.bound <= -5 <= found.fun) == ("optimal", "rigorous", True)


def test_local_workers_listen_on_loopback_alone():
    process = subprocess.Popen(command("minimize", CONTROL, "--workers", 2, "--json"), stdout=subprocess.PIPE)
    hosts = set()
    while process.poll() is None:
        try:
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
            hosts |= {x.laddr.ip for member in family for x in member.net_connections() if x.status == "LISTEN"}
        except psutil.Error:
            pass
        time.sleep(0.05)
    assert_is_the_optimum(json.loads(process.communicate()[0]))
    assert hosts == {"127.0.0.1"}


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ob.InputError, match=r"odebound\[dask\]"):
        ob.minimize(ob.load(CONTROL), workers=2)


class Broken:
    """A client whose tasks fail, or that cannot submit any."""

    def __init__(self, fault):
        self.fault, self.status = fault, "closed" if fault == "closed" else "running"

    def nthreads(self):
        return {"worker": 1}

    def submit(self, *_, **__):
        if self.fault == "submit":
            raise ValueError("no way through")
        future = Future()
        future.set_exception(ImportError("no odebound here"))
        return future

    def cancel(self, futures):
        pass


@pytest.mark.parametrize("fault", ["closed", "submit", "task"])
def test_a_cluster_that_fails_leaves_a_bound_and_a_checkpoint(tmp_path, fault):
    found = ob.minimize(ob.load(CONTROL), client=Broken(fault), checkpoint=tmp_path / "search")
    assert (found.status, found.bound <= OPTIMUM) == ("limit", True)
    assert "The cluster failed" in found.message
    assert_is_the_optimum(ob.minimize(ob.load(CONTROL), checkpoint=tmp_path / "search").to_dict())


def test_a_checkpoint_of_another_discretisation_is_refused(tmp_path):
    problem = ob.Problem(ob.ODE(lambda t, x, p: -p * x, [1], [(0, 2)], (0, 1)), lambda x, p: x[0])
    coarse, fine = (ob.IntervalBound(relaxation=ob.ImplicitEuler(steps=steps)) for steps in (2, 4))
    ob.minimize(problem, coarse, max_nodes=1, checkpoint=tmp_path / "search")
    with pytest.raises(ob.InputError, match=r"relaxation\.steps=2"):
        ob.minimize(problem, fine, checkpoint=tmp_path / "search")


def test_a_pipe_is_not_replaced_by_a_result(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ob.InputError, match="ordinary file"):
        ob.load_result(STORED / "version_1_tube.zip").save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
