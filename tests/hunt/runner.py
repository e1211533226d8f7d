"""Many cases, in worker processes, so that one that hangs or dies is reported like any other."""

import multiprocessing
import time
from collections import deque
from multiprocessing.connection import wait

from hunt.case import Report, run

PATIENCE = 60.0  # seconds, far beyond any case's time limit
_CASES_PER_WORKER = 500  # compiled code piles up in a process


def _serve(connection, task):
    while True:
        try:
            seed = connection.recv()
        except EOFError:
            return
        connection.send(task(seed))


class _Worker:
    def __init__(self, task):
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process, self.served = context.Process(target=_serve, args=(theirs, task), daemon=True), 0
        self.process.start()
        theirs.close()

    def begin(self, seed):
        self.seed, self.began, self.served = seed, time.monotonic(), self.served + 1
        self.connection.send(seed)

    def report(self, patience):
        """None while the case is running."""
        if self.connection.poll():
            try:
                return self.connection.recv()
            except (EOFError, ConnectionError):
                self.end()
                return Report(self.seed, "crashed", f"the process died with the code {self.process.exitcode}")
        if time.monotonic() - self.began > patience:
            self.end()
            return Report(self.seed, "overrun", f"no answer in {patience:g} s")
        return None

    def end(self):
        self.process.kill()
        self.process.join()


def reports(seeds, jobs, task=run, patience=PATIENCE):
    """A report for each seed, as they finish."""
    waiting, busy, idle = deque(seeds), [], []
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                busy.append(idle.pop() if idle else _Worker(task))
                busy[-1].begin(waiting.popleft())
            wait([worker.connection for worker in busy], timeout=0.5)
            for worker in [*busy]:
                if report := worker.report(patience):
                    busy.remove(worker)
                    if worker.served >= _CASES_PER_WORKER:
                        worker.end()
                    if worker.process.is_alive():
                        idle.append(worker)
                    yield report
    finally:
        for worker in busy + idle:
            worker.end()


def hunt(seeds, jobs, task=run, patience=PATIENCE):
    """The same, but an overrun counts only if it happens again once the case has the machine to itself."""
    late = []
    for report in reports(seeds, jobs, task, patience):
        if report.outcome == "overrun":
            late.append(report.seed)
        else:
            yield report
    yield from reports(late, 1, task, patience)
