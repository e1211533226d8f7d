"""Routines compiled together, and the entries through which Python runs them on a batch, in threads."""

import ctypes
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.engines.native.instructions import LANES
from odebound.engines.native.machine import FAILED_ALLOCATIONS, MachineCode, machine_code
from odebound.engines.native.routine import Index, Indices, Input, Output, Routine, Table, Value

_WORTH_A_THREAD = 3e-4  # seconds of work; waking a thread takes a good part of that
_HIDDEN = (Indices, Indices, Index, Index)  # of an entry: the deadline's flag, the counter, the chunk and the boxes
_most_threads: ContextVar[int | None] = ContextVar("most_threads", default=None)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    """Within the block, no entry uses more threads."""
    token = _most_threads.set(count)
    try:
        yield
    finally:
        _most_threads.reset(token)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="odebound")


class Program:
    """Routines that may call each other."""

    def __init__(self) -> None:
        self._definitions: dict[str, str] = {}
        self._entries: dict[str, Sequence[type[Value]]] = {}

    @contextmanager
    def routine(self, name: str, *kinds: type[Value]) -> Iterator[Routine]:
        routine = Routine(name, kinds, self._definitions)
        yield routine
        self._definitions[name] = routine.text()

    @contextmanager
    def entry(self, name: str, *kinds: type[Value]) -> Iterator[Routine]:
        """A routine whose body runs once for each block of boxes. Threads take chunks of blocks from a counter."""
        self._entries[name] = kinds
        with self.routine(name, *kinds, *_HIDDEN) as routine:
            parameters = routine.parameters
            *routine.parameters, routine.expired, counter, chunk, routine.box_count = parameters
            blocks = routine.assign(f"udiv i64 {routine.box_count}, {LANES}")
            with routine.loop():
                first = Index(routine, routine.assign(f"atomicrmw add ptr {counter}, i64 {chunk} monotonic"))
                routine.go_on_while(routine.assign(f"icmp slt i64 {first}, {blocks}"))
                routine.poll()
                with routine.count(first + chunk, first) as block:
                    routine.go_on_while(routine.assign(f"icmp slt i64 {block}, {blocks}"))
                    routine.poll()
                    routine.first_box = block * LANES
                    yield routine
            routine.parameters = parameters

    def compile(self) -> MachineCode:
        return machine_code("\n".join(self._definitions.values()))

    def compiled_entry(self, name: str, threads: int | None = None) -> "Entry":
        return Entry(self.compile(), name, self._entries[name], threads or available_cores())


class Entry:
    """Takes an argument for each parameter, and returns the outputs. No lane depends on another's result."""

    def __init__(self, code: MachineCode, name: str, kinds: Sequence[type[Value]], threads: int):
        self._code, self._kinds, self._threads = code, kinds, threads
        types = [ctypes.c_int64 if kind is Index else ctypes.c_void_p for kind in (*kinds, *_HIDDEN)]
        self._function = ctypes.CFUNCTYPE(None, *types)(code.address(name))
        self._seconds_per_block = _WORTH_A_THREAD / 8

    def __call__(self, *arguments: Any, partial: bool = False) -> list[Array]:
        """If the deadline expires, that is raised; or with `partial`, what was not written is NaN."""
        pairs = list(zip(self._kinds, arguments, strict=True))
        count = next(argument.shape[-1] for kind, argument in pairs if kind is Input)
        blocks = -(-count // LANES)
        held = [_prepared(kind, argument, blocks * LANES) for kind, argument in pairs]
        outputs = [array for kind, array in zip(self._kinds, held, strict=True) if kind is Output]
        for array in outputs if partial else ():
            array.fill(np.nan)
        threads = min(
            self._threads,
            _most_threads.get() or blocks,
            blocks,
            1 + int(blocks * self._seconds_per_block / _WORTH_A_THREAD),
        )
        if blocks:
            counter, expired, failures = ctypes.c_int64(0), deadline.current().expired, FAILED_ALLOCATIONS.value
            raw = [x.ctypes.data if isinstance(x, np.ndarray) else x for x in held]
            raw += [*map(ctypes.addressof, (expired, counter)), max(1, blocks // (16 * threads)), blocks * LANES]
            start = time.perf_counter()
            helpers = [_workers(os.getpid()).submit(self._run, raw, held, counter, expired) for _ in range(threads - 1)]
            self._run(raw)
            if helpers:
                wait([helper for helper in helpers if not helper.cancel()])
            if not partial:
                deadline.check()
            if FAILED_ALLOCATIONS.value != failures:
                raise MemoryError("native code got no working memory")
            self._seconds_per_block = (time.perf_counter() - start) * threads / blocks
        return [array[:, :count] for array in outputs]

    @in_standard_arithmetic
    def _run(self, raw: list[int], *kept_alive: object) -> None:
        """A helper holds the arrays too, in case Ctrl-C unwinds the caller while it still writes."""
        self._function(*raw)


def _prepared(kind: type[Value], argument: Any, width: int) -> Any:
    if kind is Output:
        return np.empty((argument, width))
    if kind is Input and argument.shape[-1] != width:
        return np.asarray(argument, float).take(np.arange(width), axis=-1, mode="clip")
    if kind in (Input, Table, Indices):
        return np.ascontiguousarray(argument, np.int64 if kind is Indices else float)
    return int(argument)
