"""An ODE at its best point, as results draw it."""

import copy
import textwrap

import numpy as np

from odebound.engines.interface import Array
from odebound.io.control_plots import Course, Steps
from odebound.io.tube_plots import Limit
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.models.conditions import without_verdicts
from odebound.models.constraints import Constraint, in_force
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.results.reported import drawing_times, reported, simulated
from odebound.solvers.ends import spread_points

_TIMES, _SCENARIOS = 513, 8
_LONGEST_LABEL = 32


def control_steps(model: ODE, values: dict[str, list[float]]) -> list[Steps]:
    starts = model.phases.control_starts
    return [
        Steps(x.name, np.append(starts[x.node], model.span[1]), np.array(values[x.name]), (x.low, x.high))
        for x in model.controls
    ]


@np.errstate(all="ignore")
def courses(workspace: Workspace, point: Array) -> tuple[Array, list[Course]]:
    """The times, and each state and output; then the residual of each lasting constraint that is no limit of those."""
    problem, model, simulator, goal = workspace.problem, workspace.ode, workspace.simulator, workspace.goal
    points = point[:, None]
    if goal.uncertain:
        points = np.hstack([points, goal.in_scenarios(points, spread_points(*goal.uncertain_box, _SCENARIOS))])
    others = [entry for entry in problem.always if entry.lasting and not _is_limit(problem, entry)]
    residuals = [without_verdicts(entry.residual) for entry in others]
    times = np.union1d(np.linspace(*model.span, _TIMES), model.phases.stage_starts)
    times = drawing_times(model, [*model.outputs.values(), *residuals], times)
    columns, limits = (
        simulated(simulator, points, times, PLOTTING_TOLERANCE),
        [*map(Limit._make, problem.state_limits())],
    )
    found = [
        Course(name, columns[:, index], [limit for limit in limits if limit.state == index])
        for index, name in enumerate(reported(model))
    ]
    values = simulator.values(residuals, points, times, columns[:, : len(model.states)])
    for entry, curves, active in zip(others, values, in_force(others, times), strict=True):
        name = textwrap.shorten(entry.text, _LONGEST_LABEL, placeholder=" ...")
        limit = Limit(len(found), 0.0, entry.span or model.span)
        found.append(Course(f"residual of {name}", np.where(active[:, None], curves, np.nan), [limit]))
    return times, found


def _is_limit(problem: Problem, constraint: Constraint) -> bool:
    alone = copy.copy(problem)
    alone.constraints, alone.always = (), (constraint,)
    return bool(alone.state_limits())
