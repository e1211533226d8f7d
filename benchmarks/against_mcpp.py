"""McCormick relaxations of the van der Waals residual, with subgradients, at 4,096 points: against MC++.

MC++ evaluates its graph on the whole batch in one call, on the faster of one thread and all. The time to make its
arguments and to read its results is left out. pymcpp and maingopy cannot be imported in one process.
"""

from typing import Any

import numpy as np
import pymcpp
from timing import error, fastest, report

import odebound as ob
from odebound.arithmetic.interval import NearestInterval
from odebound.arithmetic.mccormick import Side
from odebound.engines import engine_named
from odebound.graph.kernel import Kernel
from odebound.graph.node import variables

POINTS = 4096
BOX = np.array([(0.5, 1.1), (250.0, 320.0), (10.0, 70.0)])


def residual(x: Any) -> Any:
    pressure, temperature, volume = x
    return (pressure + 3.610 / volume**2) * (volume - 0.0429) - 0.0820574 * temperature


def kernel() -> Kernel:
    """The box is an input too, as it is for MC++."""
    low, high, point = (variables(name, len(BOX)) for name in ("low", "high", "point"))
    seeds = [Side(x, tuple(row)) for x, row in zip(point, np.eye(len(BOX)).tolist(), strict=True)]
    found = residual(
        [ob.McCormick.of(NearestInterval.of(a, b), x, x) for a, b, x in zip(low, high, seeds, strict=True)]
    )
    outputs = [found.under.value, found.over.value, *found.under.slopes, *found.over.slopes, found.lower, found.upper]
    return Kernel.of([*low, *high, *point], outputs)


def main() -> None:
    points = np.random.default_rng(0).uniform(*BOX.T, (POINTS, len(BOX)))
    graph = pymcpp.FFGraph()
    x = [pymcpp.FFVar(graph, f"x{k}") for k in range(len(BOX))]
    outputs = [residual(x)]
    subgraph = graph.subgraph(outputs)
    batch = [
        [pymcpp.McCormick(pymcpp.Interval(*BOX[k]), p[k]).sub(len(BOX), k) for k in range(len(BOX))] for p in points
    ]
    times = []
    for threads in (1, 0):
        graph.options.MAXTHREAD = threads
        times.append(fastest(lambda: graph.veval(subgraph, outputs, x, batch)))
    theirs = np.array([[y.cv, y.cc] for (y,) in graph.veval(subgraph, outputs, x, batch)]).T

    function = engine_named("native").function(kernel())
    inputs = np.ascontiguousarray(np.concatenate([np.repeat(BOX.T.reshape(-1, 1), POINTS, axis=1), points.T]))
    relaxation = ob.relax(ob.Function(residual, BOX), "mccormick")
    found = relaxation(points)
    runs = [
        ("MC++", min(times), theirs),
        ("native kernel", fastest(lambda: function(inputs)), function(inputs)[:2]),
        ("relax, with checks", fastest(lambda: relaxation(points)), np.hstack([found.convex, found.concave]).T),
    ]
    report(
        f"McCormick values and subgradients at {POINTS} points; the aim is a ratio of 30",
        ("evaluated by", "ns a point", "difference from MC++", "ratio"),
        [[name, 1e9 * seconds / POINTS, error(values, theirs), min(times) / seconds] for name, seconds, values in runs],
    )


if __name__ == "__main__":
    main()
