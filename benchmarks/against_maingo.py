"""Global optimisation of ODE cases: `minimize` against MAiNGO on Runge-Kutta steps written into its expression.

    python benchmarks/against_maingo.py [CASE ...] [--steps 24] [--time-limit 60] [--atol 1e-3] [--rtol 1e-3]

MAiNGO certifies the discretised problem, on one core. Our time is that of the command in a new process, with
tracing and compiling: first with no code on disk, and then with it. Neither time includes imports. Fits are solved
to the relative gap alone. maingopy and pymcpp cannot be imported in one process.
"""

import argparse
import itertools
import json
import math
import operator
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import maingopy
import numpy as np
from timing import CASES, report

import odebound as ob
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.number import NUMPY


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent.is_integer():
        return maingopy.sqr(base) if exponent == 2 else maingopy.pow(base, int(exponent))
    return maingopy.pow(base, exponent)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": _power,
    "abs": maingopy.fabs,
    "log10": lambda x: maingopy.log(x) / math.log(10),
}


def _apply(operation: str, *operands: Any) -> Any:
    if all(isinstance(x, float) for x in operands):
        return float(NUMPY[operation](*operands))
    return (_OPERATIONS.get(operation) or getattr(maingopy, operation))(*operands)


def _written(nodes: Sequence[Node], bindings: dict[Node, Any]) -> list[Any]:
    return evaluate(nodes, bindings, float, _apply)


class Discretised(maingopy.MAiNGOmodel):
    """Classical Runge-Kutta steps of at most span / steps, which end at every reading and every change of stage."""

    def __init__(self, problem: ob.Problem, steps: int):
        super().__init__()
        model = problem.model
        if not isinstance(model, ob.ODE) or model.disturbances or any(x.role.name != "CHOSEN" for x in model.variables):
            raise SystemExit("MAiNGO needs an ODE without uncertain names or disturbances.")
        self.problem, self.model, self.steps = problem, model, steps

    def get_variables(self) -> list[Any]:
        return [
            maingopy.OptimizationVariable(maingopy.Bounds(x.low, x.high), maingopy.VT_CONTINUOUS, f"p{index}")
            for index, x in enumerate(self.model.variables)
        ]

    def _step(self, given: dict[Node, Any], t: float, x: list[Any], h: float) -> list[Any]:
        model, slopes = self.model, []
        for part in (0.0, 0.5, 0.5, 1.0):
            trial = [a + part * h * k for a, k in zip(x, slopes[-1], strict=True)] if slopes else x
            states = dict(zip(model.states, trial, strict=True))
            slopes.append(_written(model.rates, given | states | {model.time: t + part * h}))
        return [a + h / 6 * (k1 + 2 * (k2 + k3) + k4) for a, k1, k2, k3, k4 in zip(x, *slopes, strict=True)]

    def evaluate(self, variables: Any) -> Any:
        problem, model, result = self.problem, self.model, maingopy.EvaluationContainer()
        given = dict(zip(model.variable_nodes, variables, strict=True))
        mesh = model.phases.mesh(np.append(problem.times, model.span[1]))
        x = _written(model.initial, given)
        states, inequalities = {model.span[0]: x}, []
        for (start, end), clock in zip(itertools.pairwise(mesh.times.tolist()), mesh.clocks, strict=True):
            for held, stages in model.phases.sources(clock).items():
                given[held] = next(given[stage] for stage, now in stages.items() if now)
            count = max(1, math.ceil(self.steps * (end - start) / (model.span[1] - model.span[0]) - 1e-9))
            for t, after in itertools.pairwise(np.linspace(start, end, count + 1).tolist()):
                x = self._step(given, t, x, after - t)
                now = given | dict(zip(model.states, x, strict=True)) | {model.time: after}
                inequalities += _written([c.residual for c in problem.always if c.span[0] <= after <= c.span[1]], now)
            states[end] = x
        given |= dict(zip(model.states, x, strict=True))
        for t, readings in zip(problem.times.tolist(), problem.readings, strict=True):
            given |= dict(zip(readings, states[t], strict=True))
        inequalities += _written([c.residual for c in problem.constraints if not c.equality], given)
        (result.objective,) = _written([problem.cost], given)
        result.eq = _written([c.residual for c in problem.constraints if c.equality], given)
        result.ineq = [entry for entry in inequalities if not isinstance(entry, float)]
        return result


class Run(NamedTuple):
    status: str
    fun: float
    bound: float
    nodes: int
    seconds: float


def maingo(case: Path, steps: int, atol: float, rtol: float, time_limit: float) -> Run:
    problem, start = ob.load(case), time.perf_counter()
    model = Discretised(problem, steps)
    try:
        solver = maingopy.MAiNGO(model)
        options = {"epsilonA": max(atol, 1e-9), "epsilonR": max(rtol, 1e-9), "maxTime": time_limit}
        options |= {"maxwTime": time_limit, "loggingDestination": maingopy.LOGGING_NONE, "writeResultFile": False}
        for name, value in options.items():
            solver.set_option(name, value)
        status = solver.solve()
        fun, bound = (problem.sign * x for x in (solver.get_objective_value(), solver.get_final_LBD()))
    except maingopy.MAiNGOException as error:
        print(f"MAiNGO fails on {case.stem}: {error}", file=sys.stderr)
        return Run("failed", math.nan, math.nan, 0, time.perf_counter() - start)
    closed = "optimal" if status == maingopy.GLOBALLY_OPTIMAL else "limit"
    return Run(closed, fun, bound, int(solver.get_iterations()), time.perf_counter() - start)


def odebound(case: Path, method: str | None, atol: float, rtol: float, time_limit: float, cache: str) -> Run:
    command = [sys.executable, "-m", "odebound", "minimize", str(case), "--json", *["--method", method] * bool(method)]
    command += [f"--atol={atol}", f"--rtol={rtol}", f"--time-limit={time_limit}"]
    answer = subprocess.run(
        command, stdout=subprocess.PIPE, check=False, env=os.environ | {"ODEBOUND_CACHE": cache}
    ).stdout
    return Run(*map(json.loads(answer).get, Run._fields)) if answer else Run("failed", math.nan, math.nan, 0, math.nan)


def compare(
    case: Path,
    *,
    steps: int = 24,
    method: str | None = None,
    atol: float = 1e-3,
    rtol: float = 1e-3,
    time_limit: float = 60.0,
) -> list[list[Any]]:
    """Three rows of the table. Where MAiNGO meets the time limit, the ratio is a lower bound."""
    atol = atol if ob.load(case).fit is None else 0.0
    with tempfile.TemporaryDirectory() as cache:
        ours = {name: odebound(case, method, atol, rtol, time_limit, cache) for name in ("first run", "second run")}
    theirs = maingo(case, steps, atol, rtol, time_limit)
    ratio = {"optimal": "{:.3g}", "limit": "> {:.3g}"}.get(theirs.status, "-")
    runs = [("MAiNGO", theirs, "")]
    runs += [
        (name, x, ratio.format(theirs.seconds / x.seconds) if x.status == "optimal" else "-")
        for name, x in ours.items()
    ]
    return [
        [case.stem, name, run.status, *(f"{math.nan if x is None else x:.6g}" for x in run[1:3]), *run[3:], last]
        for name, run, last in runs
    ]


DEFAULTS = ("singular_control_*", "oil_shale_*", "fit_*")
HEADER = ("case", "solver", *Run._fields, "ratio")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Minimise ODE cases with odebound and with MAiNGO.")
    parser.add_argument(
        "cases",
        nargs="*",
        type=Path,
        default=[path for name in DEFAULTS for path in sorted(CASES.glob(f"{name}.toml"))],
    )
    parser.add_argument("--steps", type=int, default=24, help="MAiNGO's Runge-Kutta steps over the time span")
    parser.add_argument("--method", help="odebound's method")
    for flag, default in (("--atol", 1e-3), ("--rtol", 1e-3), ("--time-limit", 60.0)):
        parser.add_argument(flag, type=float, default=default)
    settings = vars(parser.parse_args())
    cases = settings.pop("cases")
    rows = [row for case in cases for row in compare(case, **settings)]
    report(f"Global optima; MAiNGO on {settings['steps']} RK4 steps", HEADER, rows)
