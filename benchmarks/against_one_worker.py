"""A long search: on two workers, with checkpoints, and for ten times as long. Each run is a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from timing import CASES, report

import odebound as ob
from odebound.io.checkpoint import Checkpoint
from odebound.search.cluster import connected


def singular_control(folder: Path, stages: int) -> Path:
    path = folder / f"singular_control_{stages}.toml"
    path.write_text((CASES / "singular_control_5.toml").read_text().replace("stages = 5", f"stages = {stages}"))
    return path


def run(case: Path, *flags: object) -> tuple[dict, float]:
    """The answer, and the peak memory of the command's own process in MB."""
    command = [
        sys.executable,
        "-m",
        "odebound",
        "minimize",
        str(case),
        "--json",
        "--method=taylor-model",
        *map(str, flags),
    ]
    process = subprocess.Popen(command, stdout=subprocess.PIPE)
    answer = json.loads(process.stdout.read())
    return answer, os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def scheduler_seconds_per_task(count: int = 2000) -> float:
    """The processor time that the scheduler and the client, in one process, spend on a task with 100 kB each way."""
    with connected(1, None, None) as client:
        start = time.process_time()
        for _ in range(count // 4):
            client.gather([client.submit(np.negative, np.zeros(12_500), pure=False) for _ in range(4)])
        return (time.process_time() - start) / count


def share_of_saving(case: Path, checkpoint: Path) -> float:
    """The part of a search's time that is spent inside its saves. Two whole runs differ by more than that."""
    spent, save = [], Checkpoint.save

    def timed(*arguments: object) -> None:
        start = time.perf_counter()
        save(*arguments)
        spent.append(time.perf_counter() - start)

    with mock.patch.object(Checkpoint, "save", timed):
        seconds = ob.minimize(ob.load(case), "taylor-model", threads=1, checkpoint=checkpoint).seconds
    return sum(spent) / seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        case, single = singular_control(folder, 6), ("--option", "threads=1")
        runs = {
            "one thread": run(case, *single),
            "every core, in threads": run(case),
            "one single-threaded worker": run(case, *single, "--workers", 1),
            "two workers": run(case, *single, "--workers", 2),
        }
        rows = [[how, x["status"], x["nodes"], x["seconds"], memory] for how, (x, memory) in runs.items()]
        report("Singular control, 6 stages", ("how", "status", "nodes", "seconds", "MB"), rows)
        seconds = [row[3] for row in rows]
        ratios = [
            ["two workers over one", seconds[2] / seconds[3]],
            ["share of checkpoints", share_of_saving(case, folder / "checkpoint")],
        ]
        report(
            "Ratios", ("what", "ratio"), [*ratios, ["ms of the scheduler per task", 1e3 * scheduler_seconds_per_task()]]
        )
        case, budget = singular_control(folder, 8), ("--option", "max_open=50000")
        runs = {limit: run(case, *budget, "--time-limit", limit) for limit in (15, 150)}
        rows = [[limit, x["nodes"], memory] for limit, (x, memory) in runs.items()]
        report("Singular control, 8 stages, with a budget of 50,000 open boxes", ("seconds", "nodes", "MB"), rows)
