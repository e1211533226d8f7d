"""Time, gap and memory against the number of stages: the default, branching alone, and MAiNGO.

    python benchmarks/against_branching.py [CASE ...] [--stages 3 5 10 20 50 100] [--time-limit 60] [--solvers ...]

Each solve has a process of its own, after one that has put the machine code on disk. Times leave imports out. MAiNGO
certifies Runge-Kutta steps, at least one for each stage. A solver that has stayed open twice skips the rest of a case.
"""

import argparse
import importlib
import re
import tempfile
import time
from pathlib import Path
from typing import Any

from timing import CASES, in_own_processes, peak_megabytes, report

import odebound as ob

SOLVERS = ("auto", "taylor-model", "MAiNGO")
HEADER = ("stages", "solver", "status", "fun", "gap", "nodes", "seconds", "CPU seconds", "MB")
_TOLERANCE, _STEPS, _MOST_OPEN = 1e-3, 24, 2


def measure(task: tuple[Path, str, float]) -> list[Any]:
    case, solver, time_limit = task
    for library in ("scipy.optimize", "casadi"):
        importlib.import_module(library)
    peer = importlib.import_module("against_maingo") if solver == "MAiNGO" else None
    start = time.process_time()
    if peer is None:
        run: Any = ob.minimize(ob.load(case), solver, atol=_TOLERANCE, rtol=_TOLERANCE, time_limit=time_limit)
    else:
        run = peer.maingo(case, _STEPS, _TOLERANCE, _TOLERANCE, time_limit)
    times = run.seconds, time.process_time() - start
    return [run.status, f"{run.fun:.7g}", abs(run.fun - run.bound), run.nodes, *times, peak_megabytes()]


def compare(case: Path, stages: list[int], solvers: list[str], time_limit: float) -> list[list[Any]]:
    rows, left_open = [], dict.fromkeys(solvers, 0)
    with tempfile.TemporaryDirectory() as folder:
        staged = {count: Path(folder) / f"{count}.toml" for count in (10, *stages)}
        for count, path in staged.items():
            path.write_text(re.sub(r"stages = \d+", f"stages = {count}", case.read_text("utf-8")), "utf-8")
        in_own_processes(measure, [(staged[10], "auto", time_limit)])
        for count in stages:
            for solver in (x for x in solvers if left_open[x] < _MOST_OPEN):
                (row,) = in_own_processes(measure, [(staged[count], solver, time_limit)])
                rows.append([count, solver, *row])
                left_open[solver] += row[0] != "optimal"
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Minimise control problems with more and more stages.")
    defaults = [CASES / "batch_reactor.toml", CASES / "singular_control_5.toml"]
    parser.add_argument("cases", nargs="*", type=Path, default=defaults)
    parser.add_argument("--stages", nargs="+", type=int, default=[3, 4, 5, 6, 10, 20, 50, 100])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--time-limit", type=float, default=60.0)
    given = parser.parse_args()
    for path in given.cases:
        title = f"{path.stem}, to a gap of {_TOLERANCE:g}"
        report(title, HEADER, compare(path, given.stages, given.solvers, given.time_limit))
