"""A search spread over Dask workers. Each searches some subtrees for a slice of time, and returns what is left."""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.native.program import limited_threads
from odebound.errors import InputError
from odebound.methods.description import described, restored
from odebound.methods.method import RIGOROUS
from odebound.search.driver import Search, State
from odebound.search.job import Job

_SLICE, _FIRST_SLICE = 1.0, 0.05  # seconds; slices are short while there are few boxes to share
_TASKS_PER_THREAD = 2  # so that a worker never waits for the next
_LEAST_BOXES, _MOST_BOXES, _MOST_OPEN = 32, 1024, 8192  # of one task
_PATIENCE = 0.1  # seconds of waiting for a result, between two looks at the deadline
_MOST_LOSSES = 20  # of tasks; more suggest that a task itself kills its worker
_FAILED = "The cluster failed ({}); see its logs."
# Dask's own setting makes the C library return memory after every batch, which halves a worker's speed.
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}
# A terminal sends Ctrl-C to the workers too, and it is for the search to end them.
_IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"

_kept = threading.local()


@contextmanager
def connected(workers: int | None, scheduler: str | None, client: Any) -> Iterator[Any]:
    """A client of a new cluster on loopback, or of one that exists."""
    if client is not None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        yield client
        return
    try:
        import dask.config
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("workers and schedulers need Dask; install it with: pip install 'odebound[dask]'") from None
    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no scheduler answers at {scheduler} ({error}); check the address.") from None
        with client:
            yield client
        return
    loopback = "127.0.0.1:0"
    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=loopback,
            scheduler_kwargs={"dashboard_address": loopback},
            memory_limit=0,
            preload=[_IGNORE_INTERRUPTS],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@in_standard_arithmetic
def search_slice(
    key: str, job: Job, problem: dict[str, Any], state: State, seconds: float, nodes: float, threads: int, left: float
) -> State:
    """A worker's task, with `left` seconds of the time limit. It keeps its last search, so that it compiles once."""
    found: State = state
    with limited_threads(threads), deadline.limited(left), suppress(deadline.Expired):
        if getattr(_kept, "key", None) != key:
            job = replace(job, problem=restored(problem), in_part=True)
            _kept.search, _kept.key = job.search(job.workspace()), key
        search = _kept.search
        most = None if nodes == np.inf else state.nodes + int(nodes)
        search.limits = replace(job.limits, time_limit=seconds, max_nodes=most, max_open=_MOST_OPEN)
        search.restore(state)
        search.history.clear()
        search.run(time.perf_counter())
        found = search.state()
    return found._replace(nodes=found.nodes - state.nodes)


class Dispatcher:
    """Takes the place of a search's own steps. Boxes in flight stay in `search.away`, and so in its bound."""

    def __init__(self, client: Any, job: Job, search: Search, threads: int):
        self._client, self._search, self._threads = client, search, threads
        self._shipped = uuid.uuid4().hex, replace(job, problem=None), described(job.problem)  # type: ignore[arg-type]
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._budgets: dict[Any, float] = {}
        self._slots, self._counted, self._losses = 1, -np.inf, 0

    def __call__(self, count: int) -> None:
        search = self._search
        if not search.nodes:  # there is a bound to report, whatever becomes of the cluster
            search.step(count)
            return
        try:
            if self._client.status == "running":
                self._count_slots()
                self._submit()
            else:
                search.abandoned = _FAILED.format(f"the client is {self._client.status}")
        except Exception as error:  # Dask has no common class for a lost connection
            search.abandoned = _FAILED.format(repr(error))
        if search.abandoned:
            return
        if not search.away:
            search.step(count)
            return
        with suppress(Empty):
            self._collect(self._finished.get(timeout=_PATIENCE))
        search.update_bound()

    def _count_slots(self) -> None:
        if (now := time.perf_counter()) > self._counted + 2 * _SLICE:
            self._counted, threads = now, sum(self._client.nthreads().values())
            self._slots = _TASKS_PER_THREAD * max(1, threads)

    def _submit(self) -> None:
        search, limits = self._search, self._search.limits
        while len(search.away) < self._slots and len(search.queue) >= (1 if search.away else 2 * _LEAST_BOXES):
            free = self._slots - len(search.away)
            left = np.inf if limits.max_nodes is None else limits.max_nodes - search.nodes - sum(self._budgets.values())
            if left / free < 2:
                return
            boxes = search.queue.pop(min(max(len(search.queue) // free, _LEAST_BOXES), _MOST_BOXES))
            seconds = _SLICE if len(boxes) == _MOST_BOXES else _FIRST_SLICE + _SLICE * len(boxes) / _MOST_BOXES / 2
            state = State(boxes, search.incumbent, np.inf, search.nodes, RIGOROUS)
            try:
                future = self._client.submit(
                    search_slice,
                    *self._shipped,
                    state,
                    seconds,
                    left / free,
                    self._threads,
                    deadline.current().remaining,
                    pure=False,
                )
            except Exception:
                search.queue.push(boxes)
                raise
            search.away[future], self._budgets[future] = boxes, left / free if left < np.inf else 0.0
            future.add_done_callback(self._finished.put)

    def _collect(self, future: Any) -> None:
        from distributed import KilledWorker

        search = self._search
        try:
            state = future.result()
        except Exception as error:
            # The boxes wait for another task. An error of the task's own would only come again.
            search.queue.push(search.away[future])
            self._losses += 1
            if self._losses > _MOST_LOSSES or not isinstance(error, KilledWorker | CancelledError | OSError):
                search.abandoned = _FAILED.format(repr(error))
        else:
            search.merge(state)
            self._losses = 0
        del search.away[future], self._budgets[future]

    def close(self) -> None:
        """Take back the boxes in flight."""
        for boxes in self._search.away.values():
            self._search.queue.push(boxes)
        futures, self._search.away = list(self._search.away), {}
        if futures and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(futures)
