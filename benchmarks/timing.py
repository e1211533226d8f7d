"""What the benchmarks share: timing, tables, and batches of boxes."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import odebound as ob
from odebound.engines.interface import Array
from odebound.engines.native.program import available_cores
from odebound.io.tables import Table

CASES = Path(__file__).resolve().parent.parent / "cases"


def fastest(work: Callable[[], object], seconds: float = 0.5) -> float:
    """The least time of three or more runs, after one that compiles. Other load can only add to a time."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def report(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    rounded = [[float(f"{x:.3g}") if isinstance(x, float) else x for x in row] for row in rows]
    print(f"{title} ({available_cores()} cores)\n\n{Table(header, rounded).text()}\n", flush=True)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_own_processes(measure: Callable[[Any], Any], cases: Sequence[Any]) -> list[Any]:
    """One after the other. Call it early, since a process inherits the peak memory of its parent."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(measure, cases))


def random_boxes(model: ob.ODE, count: int) -> tuple[Array, Array, Array]:
    """Lower ends, upper ends and a point between them, each [variable, box], inside the model's box."""
    low, high = model.box
    lower, points, upper = low + (high - low) * np.sort(np.random.default_rng(0).random((3, len(low), count)), axis=0)
    return lower, upper, points


def error(found: Array, exact: Array) -> float:
    """The largest error, in the measure that the tolerances control."""
    return float(np.max(abs(found - exact) / (1 + abs(exact))))
