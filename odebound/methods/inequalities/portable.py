"""Bounds and relaxations at the final time as plain graphs, which other tools can run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import NearestInterval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.engines.interface import Accuracy, Mesh
from odebound.errors import UnsupportedError
from odebound.graph.evaluate import evaluate_all
from odebound.graph.kernel import Kernel, System
from odebound.graph.node import Node, variables
from odebound.graph.scalar import Condition, Scalar, any_of, both, either, less, less_equal, maximum, negation, select
from odebound.methods.inequalities.auxiliary import (
    COARSER,
    ERRATIC,
    allowance,
    constants,
    most_differences,
    shared_steps,
)
from odebound.methods.inequalities.harrison import Faces
from odebound.methods.inequalities.scott_barton import Equations
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE


class Portable(NamedTuple):
    """Solve `system`, if there is one, at each accuracy, on the arguments and then its `constants`. `finish` takes
    the arguments and those solutions, and gives the outputs one after the other. No bound is an infinite value.
    """

    arguments: tuple[str, ...]  # each has a number for each variable
    shapes: dict[str, tuple[int, ...]]
    finish: Kernel
    system: System | None
    constants: list[list[float]]
    mesh: Mesh | None
    accuracies: list[Accuracy]


def portable(workspace: Workspace, relaxed: bool, multistep: bool) -> Portable:
    problem, model = workspace.problem, workspace.problem.model
    if isinstance(model, Implicit) or problem.fit is not None:
        raise UnsupportedError("only ODEs and functions can be exported, and without data; export the model alone.")
    names, count = ("lower", "upper", "point")[: 2 + relaxed], len(model.variables)
    arguments = [variables(name, count) for name in names]
    directions, inputs = count * relaxed, [node for part in arguments for node in part]
    given: dict[Node, McCormick] = {}
    outside: Condition = False
    for index, (node, low, high, *point) in enumerate(zip(model.variable_nodes, *arguments, strict=True)):
        seed = Side(point[0], tuple(float(k == index) for k in range(count))) if relaxed else None
        given[node] = McCormick.of(NearestInterval.of(low, high), seed or Side(low), seed or Side(high))
        x = point[0] if relaxed else low
        outside = either(outside, negation(both(less_equal(low, x), less_equal(x, high))))
    system, shared, mesh, accuracies = None, [], None, []
    if isinstance(model, ODE):
        model.phases.refuse_crossings("an exported bound")
        simulator, tolerance, states = workspace.simulator, workspace.tolerance, [*range(len(model.states))]
        system = Equations(workspace, directions).system() if relaxed else Faces(workspace).system()
        band = [tolerance / (model.span[1] - model.span[0])] * relaxed
        shared = [band + constants(simulator, tolerance, coarse).tolist() for coarse in (False, True)]
        owners = states * 4 + [state for state in states * 2 for _ in range(directions)] if relaxed else states * 2
        mesh = model.phases.mesh(np.array([problem.end]))
        accuracies = [simulator.accuracy(x, owners, hurried=False) for x in (tolerance, COARSER * tolerance)]
        fine, coarse = variables("fine", len(owners)), variables("coarse", len(owners))
        rows = fine, coarse, accuracies[0].floors.tolist(), most_differences(len(states), len(owners)).tolist()
        erratic = tolerance * (ERRATIC * (multistep or model.phases.kinked) + shared_steps(model, mesh.times)[-1])
        errors = [
            allowance(a, b, floor, tolerance, most) + erratic * (abs(a) + floor)
            for a, b, floor, most in zip(*rows, strict=True)
        ]
        radii = [0.5 * (high - low) for low, high in zip(*arguments[:2], strict=True)][:directions]
        given |= dict(zip(model.states, _states(len(states), fine, errors, radii, relaxed), strict=True))
        inputs += [*fine, *coarse]
    lift = McCormick.of(NearestInterval(0.0), Side(0.0), Side(0.0)).lift
    given |= {signal.node: lift(NearestInterval(signal.low, signal.high)) for signal in model.disturbances}
    nodes = [*model.states, *([] if problem.terminal is None else [problem.terminal])]
    values = evaluate_all(nodes, given, lift)
    failing = either(outside, any_of(entry.fails_at_point(values) for entry in restrictions(nodes)))
    outputs = _outputs([values[node] for node in nodes], directions if relaxed else None, outside, failing)
    shapes: dict[str, tuple[int, ...]] = {
        name: (len(nodes), count) if "subgradient" in name else (len(nodes),) for name in outputs
    }
    finish = Kernel.of(inputs, [x for part in outputs.values() for x in part])
    return Portable(names, shapes, finish, system, shared, mesh, accuracies)


def _states(
    size: int, rows: Sequence[Node], errors: Sequence[Scalar], radii: Sequence[Scalar], relaxed: bool
) -> list[McCormick]:
    def side(row: int, shift: Scalar) -> Side:
        slopes = rows[4 * size + (row - 2 * size) * len(radii) :]
        return Side(
            rows[row] + shift, tuple(select(less(0, r), s / r, 0.0) for s, r in zip(slopes, radii, strict=False))
        )

    found = []
    for index in range(size):
        error: Scalar = 0.0
        for block in range(4 if relaxed else 2):
            error = maximum(error, errors[block * size + index])
        low, high = rows[index] - error, rows[size + index] + error
        under, over = Side(low), Side(high)
        if relaxed:
            convex, concave = side(2 * size + index, -error), side(3 * size + index, error)
            under = select_side(less(convex.value, low), under, convex)
            over = select_side(less(high, concave.value), over, concave)
        found.append(McCormick.of(NearestInterval.of(low, high), under, over))
    return found


def _outputs(
    values: list[McCormick], directions: int | None, outside: Condition, failing: Condition
) -> dict[str, list[Scalar]]:
    outputs: dict[str, list[Scalar]] = {}
    for end, nothing in (("lower", -np.inf), ("upper", np.inf)):
        ends = [getattr(x, end) for x in values]
        outputs[end] = [select(both(negation(outside), less_equal(x, np.inf)), x, nothing) for x in ends]
    if directions is None:
        return outputs
    slopes: dict[str, list[Scalar]] = {}
    for name, part, nothing in (("convex", "under", -np.inf), ("concave", "over", np.inf)):
        outputs[name], slopes[f"{name}_subgradient"] = [], []
        for side in (getattr(x, part) for x in values):
            usable = both(negation(failing), less(abs(side.value + sum(side.slopes)), np.inf))
            outputs[name].append(select(usable, side.value, nothing))
            slopes[f"{name}_subgradient"] += [
                select(usable, x, 0.0) for x in (*side.slopes, *[0.0] * directions)[:directions]
            ]
    return outputs | slopes
