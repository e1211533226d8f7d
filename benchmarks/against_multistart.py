"""Fits on wide ranges: `minimize` against SciPy's `least_squares` from a hundred starts, and against MAiNGO.

    python benchmarks/against_multistart.py [CASE ...] [--time-limit 60] [--starts 100] [--solvers first second scipy]

A CASE is a path, or the name of a file in cases/wide_fits. Each run has a process of its own, whose peak memory is
reported; no time includes imports. odebound runs first with no compiled code on disk, and then with it.

"to best" is the time at which a solver first holds a cost within 1e-4 of the least that odebound or SciPy found; from
then on, Ctrl-C would make `minimize` return it. Neither solver knows yet that it is the best. SciPy solves the rates
as plain Python with `odeint`, from random starts and in the coordinates that odebound uses. MAiNGO, if it is
installed, solves Runge-Kutta steps as in against_maingo.py, and reports a cost only at its end.
"""

import argparse
import importlib.util
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares
from timing import CASES, report

import odebound as ob
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.number import NUMPY
from odebound.methods.goal import Goal
from odebound.models.coordinates import Coordinates, guessed

FITS = CASES / "wide_fits"
SOLVERS = {"first": "odebound, first run", "second": "odebound, second run", "scipy": "SciPy", "maingo": "MAiNGO"}
_GAP, _AS_GOOD = 0.01, 1e-4
_LOG_OFFSET = 100.0  # makes 2 ln sd a square, which least_squares needs
_FAILED = 1e10  # the residual of a failed solve
_OPERATORS = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "negative": "-{}"}


class Run(NamedTuple):
    costs: list[tuple[float, float]]  # seconds, and the best cost by then
    bound: float
    closed: bool
    seconds: float
    megabytes: float = math.nan


def _as_python(outputs: Sequence[Node], model: ob.ODE) -> Callable[..., list[Any]]:
    """A function of (x, t, p) with a line for each operation, as fast as one that a user would write."""
    lines: list[str] = []

    def apply(operation: str, *operands: str) -> str:
        template = (_OPERATORS | {"power": "{} ** {}"}).get(operation)
        value = template.format(*operands) if template else f"NUMPY[{operation!r}]({', '.join(operands)})"
        lines.append(f"v{len(lines)} = {value}")
        return f"v{len(lines) - 1}"

    names = {node: f"x[{k}]" for k, node in enumerate(model.states)} | {model.time: "t"}
    names |= {node: f"p[{k}]" for k, node in enumerate(model.variable_nodes)}
    results = evaluate(outputs, names, lambda number: f"({float(number)!r})", apply)
    scope = {"NUMPY": NUMPY}
    exec("\n    ".join(["def function(x, t, p):", *lines, f"return [{', '.join(results)}]"]), scope)
    return scope["function"]  # type: ignore[return-value]


def scipy(problem: ob.Problem, starts: int, time_limit: float) -> Run:
    model, goal = problem.model, Goal(problem)
    if not isinstance(model, ob.ODE) or model.events or model.controls or model.algebraic or model.phases.tables:
        raise SystemExit("SciPy's run needs an ODE without events, controls, tables or algebraic unknowns.")
    if goal.fit is None or goal.constraints or goal.has_terminal:
        raise SystemExit("SciPy's run needs a fit with no other cost and no constraints.")
    rates, initial, outputs = (_as_python(x, model) for x in (model.rates, model.initial, goal.outputs))
    coordinates, times = Coordinates.of(model, from_zero=True), np.union1d(model.span[0], goal.times)
    start, costs = time.perf_counter(), [(0.0, math.inf)]

    def residuals(unit: Array) -> Array:
        if time.perf_counter() - start > time_limit:
            raise TimeoutError
        p = coordinates.at(unit)
        x, notes = odeint(rates, initial(None, times[0], p), times, (p,), full_output=True, rtol=1e-8, atol=1e-10)
        values = np.broadcast_arrays(goal.times, *outputs(x[-len(goal.times) :].T, goal.times, p))[1:]
        terms = goal.terms(np.transpose(values)[..., None])
        found = np.append(terms.residuals, np.sqrt(2 * terms.logs + _LOG_OFFSET))
        if notes["message"] != "Integration successful." or not np.isfinite(found).all():
            return np.full(len(found), _FAILED)
        if (cost := float(found @ found - _LOG_OFFSET * len(terms.logs))) < costs[-1][1]:
            costs.append((time.perf_counter() - start, cost))
        return found

    units = np.random.default_rng(0).random((starts, len(model.variables)))
    low, high = map(coordinates.forward, (coordinates.lower, coordinates.upper))
    for guess in guessed(model, coordinates.middle(*model.box)).T:
        units[0] = np.clip((coordinates.forward(guess) - low) / np.where(low < high, high - low, 1.0), 0.0, 1.0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), suppress(TimeoutError):
        for unit in units:
            least_squares(residuals, unit, bounds=(0.0, 1.0), diff_step=1e-6)
    return Run(costs, -math.inf, False, time.perf_counter() - start)


def _solved(solver: str, case: Path, options: argparse.Namespace) -> Run:
    if solver == "scipy":
        return scipy(ob.load(case), options.starts, options.time_limit)
    if solver == "maingo":
        from against_maingo import maingo

        run = maingo(case, options.steps, 0.0, _GAP, options.time_limit)
        return Run([(run.seconds, run.fun)], run.bound, run.status == "optimal", run.seconds)
    problem, start = ob.load(case), time.perf_counter()
    found = ob.minimize(problem, atol=0.0, rtol=_GAP, time_limit=options.time_limit)
    costs = [(moment - start, cost) for moment, cost in found._workspace.local_fits.history]
    costs = [*sorted([*costs, *((x.seconds, x.fun) for x in found.history)]), (found.seconds, found.fun)]
    return Run(costs, found.bound, found.status == "optimal", found.seconds)


def _in_a_process(solver: str, case: Path, options: argparse.Namespace, cache: str) -> Run:
    command = [sys.executable, __file__, str(case), f"--alone={solver}", f"--starts={options.starts}"]
    command += [f"--steps={options.steps}", f"--time-limit={options.time_limit}"]
    environment, patience = os.environ | {"ODEBOUND_CACHE": cache}, 2 * options.time_limit + 60
    with suppress(subprocess.TimeoutExpired, subprocess.CalledProcessError):
        answer = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment, timeout=patience).stdout
        return Run(*json.loads(answer.splitlines()[-1]))
    return Run([(math.nan, math.nan)], math.nan, False, math.nan)


def compare(case: Path, options: argparse.Namespace) -> list[list[Any]]:
    with tempfile.TemporaryDirectory() as cache:
        runs = {solver: _in_a_process(solver, case, options, cache) for solver in SOLVERS if solver in options.solvers}
    best = np.fmin.reduce([math.inf, *(run.costs[-1][1] for solver, run in runs.items() if solver != "maingo")])
    rows = []
    for solver, run in runs.items():
        reached = next((seconds for seconds, cost in run.costs if cost <= best + _AS_GOOD * abs(best)), "never")
        ends = f"{run.costs[-1][1]:.7g}", f"{run.bound:.4g}"
        times = reached, run.seconds if run.closed else "open", run.seconds
        rows.append([case.stem, SOLVERS[solver], *ends, *times, run.megabytes])
    return rows


HEADER = ("case", "solver", "cost", "bound", "to best, s", "to 1% gap, s", "in all, s", "peak MB")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit cases with odebound, with SciPy's multistart and with MAiNGO.")
    installed = [solver for solver in SOLVERS if solver != "maingo" or importlib.util.find_spec("maingopy")]
    parser.add_argument("cases", nargs="*", type=Path, default=sorted(FITS.glob("*.toml")))
    parser.add_argument("--solvers", nargs="+", choices=installed, default=installed)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each run")
    parser.add_argument("--starts", type=int, default=100, help="of SciPy")
    parser.add_argument("--steps", type=int, default=24, help="MAiNGO's Runge-Kutta steps over the time span")
    parser.add_argument("--alone", choices=installed, help=argparse.SUPPRESS)
    given = parser.parse_args()
    cases = [path if path.is_file() else FITS / f"{path}.toml" for path in given.cases]
    for missing in (path for path in cases if not path.is_file()):
        parser.error(f"there is no case {missing}")
    if given.alone:
        result = _solved(given.alone, cases[0], given)
        unit = 1 if sys.platform == "darwin" else 1024
        print(json.dumps(result._replace(megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)))
    else:
        report(f"Fits; SciPy from {given.starts} starts", HEADER, [x for case in cases for x in compare(case, given)])
