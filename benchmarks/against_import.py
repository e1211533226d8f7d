"""The whole command on a small case, in a new process, against the mere import of diffrax."""

import os
import subprocess
import sys
import time

from timing import CASES, report


def measured(*arguments: str) -> tuple[float, float]:
    """The least seconds and the most megabytes of three runs of Python."""
    seconds, megabytes = [], []
    for _ in range(3):
        start = time.perf_counter()
        uncached = os.environ | {"ODEBOUND_CACHE": ""}
        process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, env=uncached)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        seconds.append(time.perf_counter() - start)
        megabytes.append(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
    return min(seconds), max(megabytes)


if __name__ == "__main__":
    runs = {"import diffrax": measured("-c", "import diffrax")}
    for verb in ("bound", "relax", "lower-bound", "minimize"):
        runs[f"odebound {verb}"] = measured("-m", "odebound", verb, str(CASES / "chui_khan_1.toml"))
    report(
        "The command on chui_khan_1, cold; the aim is a ratio above 1, in under 300 MB",
        ("process", "seconds", "MB", "ratio"),
        [[name, seconds, size, runs["import diffrax"][0] / seconds] for name, (seconds, size) in runs.items()],
    )
