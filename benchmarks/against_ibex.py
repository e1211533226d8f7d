"""The 20 Mitsos problems at a gap of 1e-3, each in a new process, so that every one pays for its own compiling.

Ibex is not run. Its figures are those of Marendet and others (2020), table 2, on a 3.9 GHz Xeon; on two shared
cores like ours, ibexopt-sip 2.8.6 took 14.2 s in all. With `forms`, the script also compares the range forms,
and with `telescope` it solves that problem, which took 265 s in the paper.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from timing import CASES, fastest, report

import odebound as ob

PUBLISHED = {
    **{"2": 0.10, "4_3": 0.02, "4_6": 0.06, "5": 0.03, "6": 0.02, "7": 0.09, "8": 0.35, "9": 0.07, "h": 0.01},
    **{"n": 0.01, "s": 0.09, "d101": 0.03, "d102": 1.26, "d111": 0.02, "d112": 0.24, "d201": 0.09, "d202": 2.28},
    **{"d211": 0.10, "d212": 1.41, "dp": 0.01},
}
FORMS = ("natural", "mean-value", "taylor", "lp-form")


def command(path: Path, *options: str) -> dict[str, Any]:
    words = [sys.executable, "-m", "odebound", "minimize", str(path), "--json", *options]
    uncached = os.environ | {"ODEBOUND_CACHE": ""}
    return dict(json.loads(subprocess.run(words, capture_output=True, check=False, env=uncached).stdout))


def mitsos() -> None:
    rows = []
    for name, published in PUBLISHED.items():
        path = CASES / "mitsos" / f"{name}.toml"
        answer, problem = command(path), ob.load(path)
        assert (answer["status"], answer["guarantee"]) == ("optimal", "rigorous"), name
        warm = fastest(lambda problem=problem: ob.minimize(problem), seconds=0)
        rows.append([name, answer["nodes"], answer["seconds"], warm, published])
    rows.append(["all", *(sum(column) for column in [*zip(*rows, strict=True)][1:])])
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    title = f"The Mitsos problems; the aim is 14 s in all; the largest process took {megabytes:.0f} MB"
    report(title, ("problem", "nodes", "new process, s", "compiled, s", "Ibex in the paper, s"), rows)


def camel(p: Any) -> Any:
    return (4 - 2.1 * p[0] ** 2 + p[0] ** 4 / 3) * p[0] ** 2 + p[0] * p[1] + (4 * p[1] ** 2 - 4) * p[1] ** 2


def goldstein_price(p: Any) -> Any:
    x, y = p[0], p[1]
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return first * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2))


def styblinski_tang(p: Any) -> Any:
    return sum(x**4 - 16 * x**2 + 5 * x for x in p) / 2


def forms() -> None:
    functions = {
        "five minima": (lambda p: 2 * p[0] ** 2 - 4 * p[0] ** 1.5 + 5 * np.sin(7 * p[0]), [(0, 5)]),
        "six-hump camel": (camel, [(-3, 3), (-2, 2)]),
        "Goldstein-Price": (goldstein_price, [(-2, 2)] * 2),
        "Styblinski-Tang, 5": (styblinski_tang, [(-5, 5)] * 5),
    }
    widths, searches = [], []
    for name, (function, box) in functions.items():
        model = ob.Function(function, box)
        found = [ob.bound(model, form) for form in FORMS] + [ob.bound(model, "lp-form", envelopes=True)]
        widths.append([name, *(float(x.upper[0] - x.lower[0]) for x in found)])
        row = [name]
        for method in (*FORMS, "paving"):
            ob.minimize(model, method, max_nodes=3)
            best = ob.minimize(model, method, atol=1e-6, rtol=0, time_limit=3)
            row.append(f"{best.nodes}, {best.seconds:.2f} s" if best.status == "optimal" else "open")
        searches.append(row)
    report("Widths of the range on the whole box", ("function", *FORMS, "with envelopes"), widths)
    report("Nodes and time to a gap of 1e-6, within 3 s", ("function", *FORMS, "paving"), searches)


def telescope() -> None:
    rows = []
    for atol in ("1e-3", "0"):
        answer = command(CASES / "hypertelescope.toml", "--atol", atol, "--time-limit", "600")
        rows.append([atol, answer["status"], f"{answer['fun']:.8f}", *(answer[x] for x in ("gap", "nodes", "seconds"))])
    report("The hypertelescope, with rtol 1e-3", ("atol", "status", "fun", "gap", "nodes", "seconds"), rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["mitsos"]:
        {"mitsos": mitsos, "forms": forms, "telescope": telescope}[part]()
