"""An ODE at one point, as results draw it."""

import copy
import textwrap
from collections.abc import Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.io.canvas import View
from odebound.io.control_plots import Course, Steps
from odebound.io.tube_plots import Limit
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.models.conditions import without_verdicts
from odebound.models.constraints import Constraint, in_force
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.results.reported import (
    DRAWN_TIMES,
    drawing_times,
    filled_in,
    for_logarithmic_axis,
    limits,
    reported,
    simulated,
)
from odebound.solvers.ends import spread_points

_SCENARIOS = 8
_LONGEST_LABEL = 32


def control_steps(model: ODE, values: dict[str, list[float]]) -> list[Steps]:
    starts = model.phases.control_starts
    return [
        Steps(x.name, np.append(starts[x.node], model.span[1]), np.array(values[x.name]), (x.low, x.high))
        for x in model.controls
    ]


def course_times(model: ODE, view: View, times: Array, further: Sequence[Node] = ()) -> Array:
    times = drawing_times(model, [*model.outputs.values(), *further], filled_in(model, times, DRAWN_TIMES))
    return for_logarithmic_axis(times) if view.logarithmic_x else times


def courses(workspace: Workspace, points: Array, times: Array) -> list[Course]:
    """Each state and output, at points [variable, point]."""
    columns, known = simulated(workspace.simulator, points, times, PLOTTING_TOLERANCE), limits(workspace.problem)
    return [
        Course(name, times, columns[:, index], [limit for limit in known if limit.state == index])
        for index, name in enumerate(reported(workspace.ode))
    ]


@np.errstate(all="ignore")
def best_courses(workspace: Workspace, view: View, point: Array) -> list[Course]:
    """Each state and output; then the residual of each lasting constraint that is no limit of those."""
    problem, model, goal = workspace.problem, workspace.ode, workspace.goal
    points = point[:, None]
    if goal.uncertain:
        points = np.hstack([points, goal.in_scenarios(points, spread_points(*goal.uncertain_box, _SCENARIOS))])
    others = [entry for entry in problem.always if entry.lasting and not _is_limit(problem, entry)]
    residuals = [without_verdicts(entry.residual) for entry in others]
    times = np.union1d(np.linspace(*model.span, DRAWN_TIMES), model.phases.stage_starts)
    found = courses(workspace, points, times := course_times(model, view, times, residuals))
    states = np.stack([course.values for course in found[: len(model.states)]], axis=1)
    values = workspace.simulator.values(residuals, points, times, states)
    for entry, curves, active in zip(others, values, in_force(others, times), strict=True):
        name = textwrap.shorten(entry.text, _LONGEST_LABEL, placeholder=" ...")
        limit = Limit(len(found), 0.0, entry.span or model.span)
        found.append(Course(f"residual of {name}", times, np.where(active[:, None], curves, np.nan), [limit]))
    return found


def _is_limit(problem: Problem, constraint: Constraint) -> bool:
    alone = copy.copy(problem)
    alone.constraints, alone.always = (), (constraint,)
    return bool(alone.state_limits())
