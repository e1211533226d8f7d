"""The time and the memory to load an SBML model, beside the time that libsbml takes to read it."""

import sys
import tempfile
import time
from pathlib import Path

import libsbml
from timing import in_own_processes, peak_megabytes, report

import odebound as ob

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from sbml_models import network_of, written


def measured(species: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        path, start = written(Path(folder), **network_of(species)), time.perf_counter()
        libsbml.readSBMLFromFile(str(path))
        reading, start = time.perf_counter() - start, time.perf_counter()
        ob.from_sbml(path, (0, 10), {"K": "10%"})
        loading = time.perf_counter() - start
    return [species, 2 * species, reading, loading, loading / reading, peak_megabytes()]


if __name__ == "__main__":
    header = ["species", "reactions", "libsbml, s", "odebound, s", "ratio", "MB"]
    report("Loading SBML", header, in_own_processes(measured, [100, 1000, 10_000]))
