"""Run a search: here or on a cluster, and with or without a checkpoint."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from odebound import deadline
from odebound.api.call import Call
from odebound.engines.native.program import available_cores, limited_threads
from odebound.errors import InputError
from odebound.io.checkpoint import Checkpoint
from odebound.methods.boxes import Boxes
from odebound.methods.ranges.domain_notes import domain_note, domain_note_near
from odebound.models.quantities import as_count, as_number
from odebound.search.cluster import Dispatcher, connected
from odebound.search.driver import Search
from odebound.search.job import Job


@dataclass(frozen=True)
class Running:
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 10.0
    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give one of workers, scheduler and client.")
        for name in ("workers", "threads"):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, most=1024)
        if as_number(self.checkpoint_every, "checkpoint_every") < 0:
            raise InputError(f"checkpoint_every is a time in seconds, so it cannot be {self.checkpoint_every}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a path, not {self.checkpoint!r}.")

    @contextmanager
    def _within_threads(self) -> Iterator[None]:
        """The matrices are tiny, so BLAS threads would only fight ours for the cores."""
        with threadpool_limits(1, "blas"), limited_threads(self.threads):
            yield

    def __call__(
        self, job: Job, call: Call, on_drop: Callable[[Search, Boxes], None] | None = None
    ) -> tuple[Search, str, str]:
        """The search at its end, why it is unfinished if it is, and anything else to tell."""
        file = None if self.checkpoint is None else Checkpoint(Path(self.checkpoint), job, self.checkpoint_every)
        with self._within_threads():  # a fit's local solves come first
            search, start = job.search(call.workspace), call.start
        notes = [file.resume(search)] if file else []
        search.update_bound()
        if on_drop:
            search.on_drop = partial(on_drop, search)

        def observe(search: Search) -> None:
            if file:
                file.save_if_due(search)
            if call.progress:
                call.progress(
                    search.history[-1].reported(job.problem) if job.verb == "minimize" else search.history[-1]
                )

        with ExitStack() as stack:
            stack.enter_context(self._within_threads())
            advance: Callable[[int], None] = search.step
            if any(x is not None for x in (self.workers, self.scheduler, self.client)) and not deadline.due():
                client = stack.enter_context(connected(self.workers, self.scheduler, self.client))
                threads = self.threads or (max(1, available_cores() // self.workers) if self.workers else 1)
                advance = dispatcher = Dispatcher(client, job, search, threads)
                stack.callback(dispatcher.close)
            try:
                reason = search.run(start, observe, advance)
                search = search if reason or advance != search.step else job.redone(call.workspace, search, start)
            finally:
                if file and search.whole:
                    file.save(search)
        with suppress(deadline.Expired):  # a note is not worth losing the result for
            if reason and search.hopeless is not None:
                reason = f"{reason} {domain_note_near(job.problem, search.hopeless, job.verb)}"
            elif reason and search.bound == -math.inf:
                reason = f"{reason} {domain_note(job.problem, verb=job.verb)}"
        return search, reason, " ".join(filter(None, [*notes, file.failure if file else ""]))
