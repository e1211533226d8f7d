"""What the benchmarks share: timing, tables, and batches of boxes."""

import time
from collections.abc import Callable, Sequence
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


def random_boxes(model: ob.ODE, count: int) -> tuple[Array, Array, Array]:
    """Lower ends, upper ends and a point between them, each [variable, box], inside the model's box."""
    low, high = model.box
    lower, points, upper = low + (high - low) * np.sort(np.random.default_rng(0).random((3, len(low), count)), axis=0)
    return lower, upper, points


def error(found: Array, exact: Array) -> float:
    """The largest error, in the measure that the tolerances control."""
    return float(np.max(abs(found - exact) / (1 + abs(exact))))
