"""Relaxations of implicit functions, against IPOPT on the same convex programs; and how a sweep scales."""

import tracemalloc

import numpy as np
from timing import CASES, fastest, report

import odebound as ob
from odebound.methods.roots.bundle import Frame
from odebound.methods.roots.interior_point import InteriorPoint
from odebound.methods.roots.programs import RootPrograms
from odebound.methods.roots.residuals import McCormickResidual
from odebound.results.relaxation import Relaxation


def points_of(model: ob.ODE | ob.Implicit, count: int) -> np.ndarray:
    lower, upper = model.box
    return (lower + (upper - lower) * np.random.default_rng(0).random((len(lower), count))).T


def by_ipopt(model: ob.Implicit, points: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds for each point, and the last unknown's two relaxations: bare solves, with no bound or subgradient."""
    solver, size = InteriorPoint(RootPrograms(model, McCormickResidual())), len(model.states)
    box = model.with_unknowns(*(np.repeat(end, len(points), axis=1) for end in model.box))
    whole = Frame.of(*box, points.T)
    last = whole.cost[-1] != 0
    frame = Frame(whole.lower[:, last], whole.upper[:, last], whole.points[:, last], whole.cost[:, last])
    return fastest(lambda: solver.solutions(frame)) / len(points), solver.solutions(frame)[size - 1].reshape(2, -1)


def compared(name: str, relaxation: Relaxation, system: ob.Implicit, batch: int, aim: int) -> list[object]:
    points = points_of(system, batch)
    own, (theirs, values) = fastest(lambda: relaxation(points)) / batch, by_ipopt(system, points[:8])
    found = relaxation(points[:8])
    difference = float(abs(values - [found.convex[:, -1], found.concave[:, -1]]).max())
    return [name, batch, 1e6 * own, 1e6 * theirs, theirs / own, aim, difference]


def peak_bytes(work) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling(name: str, task) -> list[object]:
    short, long = task(20), task(200)
    seconds = fastest(short), fastest(long)
    return [name, 1e3 * seconds[0], 1e3 * seconds[1], seconds[1] / seconds[0], peak_bytes(long) / peak_bytes(short)]


if __name__ == "__main__":
    rows = []
    for case in ("quadratic_root", "van_der_waals"):
        model = ob.load(CASES / f"{case}.toml").model
        rows.append(compared(case, ob.relax(model, tighten=False), model, 20_000, 1000))
    decay = ob.load(CASES / "quadratic_decay.toml").model
    tube = ob.bound(decay, "implicit-euler", steps=20)
    stack = ob.Implicit(
        lambda z, p: [z[m] - (z[m - 1] if m else 9) - 0.05 * (p[0] - z[m] ** 2) for m in range(20)],
        np.hstack([tube.lower, tube.upper])[1:],
        [(-1, 1)],
    )
    swept = ob.relax(decay, "implicit-euler", steps=20)
    rows += [compared("quadratic_decay", swept, stack, batch, 10) for batch in (1, 1000)]
    header = ("case", "batch", "odebound us", "IPOPT us", "ratio", "aim", "difference")
    report("The convex and the concave relaxation, for each point", header, rows)

    def relaxing(steps: int):
        relaxation, points = ob.relax(decay, "implicit-euler", steps=steps), points_of(decay, 1000)
        return lambda: relaxation(points)

    def bounding(steps: int):
        return lambda: ob.bound(decay, "implicit-euler", steps=steps)

    report(
        "Implicit Euler on quadratic_decay; the aim is both ratios under 20",
        ("task", "20 steps ms", "200 steps ms", "time ratio", "memory ratio"),
        [scaling("relax, 1000 points", relaxing), scaling("bound", bounding)],
    )
