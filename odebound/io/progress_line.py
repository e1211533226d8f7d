"""One line that tells how a verb is getting on, on a terminal or in a notebook."""

import contextvars
import shutil
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from odebound.errors import InputError
from odebound.io.notebooks import notebook_shell
from odebound.io.tables import shown
from odebound.search.progress import Progress, Refinement

_DELAY, _PERIOD = 1.0, 0.2  # seconds before a line that nobody asked for, and between its updates


def _worded(now: Progress | Refinement | None) -> str:
    if isinstance(now, Refinement):
        state = f"at most {now.excess:.1%} too wide" if now.excess < 10 else "still loose or incomplete"
        return f"{now.boxes} boxes  {state}"
    if isinstance(now, Progress):
        return f"bound {shown(now.bound)}  best {shown(now.fun)}  gap {now.gap:.2g}  {now.nodes} nodes, {now.open} open"
    return "solving"


class _Terminal:
    """Standard error, so that standard output holds only the answer."""

    def __init__(self) -> None:
        self._length = 0

    def __call__(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 1]
        if sys.stderr is not None:
            with suppress(OSError, ValueError):  # a closed stream is not worth losing the result for
                print(f"\r{line.ljust(self._length)}", end="" if line else "\r", file=sys.stderr, flush=True)
        self._length = len(line)


class _Notebook:
    """One output that is updated in place. Clearing the cell's output would also clear what the user printed."""

    def __init__(self, shell: Any):
        self._publisher, self._name, self._started = shell.display_pub, uuid.uuid4().hex, False

    def __call__(self, line: str) -> None:
        self._publisher.publish({"text/plain": line}, transient={"display_id": self._name}, update=self._started)
        self._started = True


class ProgressLine:
    """A callback for `progress`. A thread keeps the line's clock going while a long step reports nothing."""

    def __init__(self, write: Callable[[str], None], delay: float):
        self._write, self._delay = write, delay
        self._now: Progress | Refinement | None = None
        self._lock, self._start, self._visible = threading.Lock(), time.perf_counter(), False

    def __call__(self, now: Progress | Refinement) -> None:
        first, self._now = self._now is None, now
        if first and self._visible:
            self._show()

    def _show(self) -> None:
        with self._lock:
            self._visible = True
            self._write(f"{_worded(self._now)}  {time.perf_counter() - self._start:.1f} s")

    @contextmanager
    def showing(self) -> Iterator[None]:
        done = threading.Event()

        def update() -> None:
            while not done.wait(_PERIOD if self._visible else self._delay):
                self._show()

        if not self._delay:
            self._show()
        # A kernel finds the cell that an output belongs to in the context.
        thread = threading.Thread(target=contextvars.copy_context().run, args=(update,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            if self._visible:
                self._write("")


def listener(progress: Callable[[Any], None] | bool | None) -> Callable[[Any], None] | None:
    """What hears of a verb's progress, given its keyword."""
    if callable(progress):
        return progress
    if not isinstance(progress, bool | None):
        raise InputError(f"progress takes True, False or a function, not {progress!r}.")
    if progress is not False and (shell := notebook_shell()) is not None:
        return ProgressLine(_Notebook(shell), 0.0 if progress else _DELAY)
    return ProgressLine(_Terminal(), 0.0) if progress else None
