"""One deadline for each call of a verb. The time limit and Ctrl-C both end work through it.

Once it is `due`, loops end at their next safe place. After a short grace it expires: `check` then raises, native code
leaves its loops, and calls into other libraries are abandoned.
"""

import ctypes
import math
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

# A limit must hold to within a second or a tenth. Half of that is for ending in order, and half for reporting.
_GRACE, _GRACE_SHARE = 0.5, 0.05
_GLANCE = 0.02  # seconds between two looks at the deadline while another thread works

Result = TypeVar("Result")


class Expired(BaseException):
    """Like KeyboardInterrupt it is no error, so no handler of errors may swallow it."""


class Deadline:
    def __init__(self, seconds: float = math.inf):
        self.end, self.interrupted = time.perf_counter() + seconds, False
        self.expired = ctypes.c_int64(0)  # native code polls this address

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.end - time.perf_counter(), 0.0)

    @property
    def reason(self) -> str:
        return "Interrupted." if self.interrupted else "The time limit was reached."

    def expire(self) -> None:
        self.expired.value = 1

    def expire_in(self, seconds: float) -> threading.Timer:
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self.expire)
        timer.daemon = True
        timer.start()
        return timer


_NEVER = Deadline()
_current = ContextVar("deadline", default=_NEVER)
_abandoned: list[threading.Thread] = []


def current() -> Deadline:
    return _current.get()


def due() -> bool:
    return _current.get().remaining <= 0


def check() -> None:
    if _current.get().expired.value:
        raise Expired


@contextmanager
def limited(seconds: float | None = None, *, orderly: bool = False, grace: bool = True) -> Iterator[Deadline]:
    """A deadline for the block. If `orderly`, a first Ctrl-C makes it due, and only a second raises."""
    deadline = Deadline(math.inf if seconds is None else seconds)
    with ExitStack() as stack:
        stack.callback(deadline.expire)  # which ends any work that was abandoned
        stack.callback(_current.reset, _current.set(deadline))
        if seconds is not None and seconds < math.inf:
            stack.callback(deadline.expire_in(seconds + grace * max(_GRACE, _GRACE_SHARE * seconds)).cancel)
        main = threading.current_thread() is threading.main_thread()
        if main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.enter_context(_listener(os.getpid()).guarding(deadline, orderly))
        yield deadline


def interruptible() -> AbstractContextManager[Deadline]:
    """For what a result computes on demand: Ctrl-C ends it, and so does the deadline of a verb that asks for it."""
    return limited() if _current.get() is _NEVER else nullcontext(_current.get())


def share(part: float) -> AbstractContextManager[Deadline]:
    """A deadline without grace, after a part of the time that is left: for work whose result one can do without."""
    return limited(part * _current.get().remaining, grace=False)


class _Listener:
    """Python handles a signal only once native code has returned, so a thread of its own must hear Ctrl-C."""

    def __init__(self) -> None:
        self._receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        self._guarded: list[tuple[Deadline, bool]] = []
        self._others = -1  # where an event loop wants to hear of signals
        threading.Thread(target=self._listen, name="odebound-interrupts", daemon=True).start()

    def _listen(self) -> None:
        while number := self._receiver.recv(1):
            if self._others >= 0:
                with suppress(OSError):
                    os.write(self._others, number)
            for deadline, orderly in list(self._guarded) if number[0] == signal.SIGINT else ():
                deadline.interrupted = True
                deadline.expire_in(_GRACE if orderly else 0.0)

    @contextmanager
    def guarding(self, deadline: Deadline, orderly: bool) -> Iterator[None]:
        def note(*_: object) -> None:
            deadline.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        before = signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        self._others = self._others if self._guarded else before
        self._guarded.append((deadline, orderly))
        try:
            if orderly:
                signal.signal(signal.SIGINT, note)
            yield
        finally:
            self._guarded.pop()
            signal.set_wakeup_fd(before)
            if orderly:
                signal.signal(signal.SIGINT, signal.default_int_handler)


@cache
def _listener(process: int) -> _Listener:
    """One for each process, since threads do not survive a fork."""
    return _Listener()


def abandonable(work: Callable[[], Result]) -> Result:
    """Run what cannot poll, such as a compiler, in a thread that is left to itself if the deadline expires."""
    if _current.get() is _NEVER:
        return work()
    check()
    results: list[Result] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        done.set()

    thread = threading.Thread(target=copy_context().run, args=(run,), name="odebound-abandonable")
    thread.start()
    try:
        while not done.wait(_GLANCE):
            check()
    except BaseException:
        _abandoned[:] = [*filter(threading.Thread.is_alive, _abandoned), thread]
        raise
    if errors:
        raise errors[0]
    return results[0]


def work_abandoned() -> bool:
    """Whether such a thread still runs. Python would wait for it before it exits."""
    return any(thread.is_alive() for thread in _abandoned)
