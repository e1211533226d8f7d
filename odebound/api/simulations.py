"""The verb `simulate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from odebound.api.call import DEFAULT_TOLERANCE, Call
from odebound.api.steady_states import at_rest
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array, Solution
from odebound.errors import InputError, UnsupportedError
from odebound.graph.evaluate import evaluate
from odebound.methods.evaluation import read_off
from odebound.methods.method import Method
from odebound.methods.stopping import default_times, piling_up
from odebound.models.coordinates import Coordinates
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_number, as_times, is_range
from odebound.results.reported import with_simulated_outputs
from odebound.results.trajectory import Trajectory

_NO_GUARANTEE = "none"


class _Simulation(Method):
    name: ClassVar[str] = "simulation"


def _point(model: ODE, given: Any) -> Array:
    """The variables, and then a constant for each disturbance."""
    levels = {x.name: 0.5 * x.low + 0.5 * x.high for x in model.disturbances}
    if isinstance(given, Mapping):
        for signal in (x for x in model.disturbances if x.name in given):
            levels[signal.name] = level = as_number(given[signal.name], signal.name)
            if not signal.low <= level <= signal.high:
                raise InputError(f"{signal.name} = {level:g} is outside [{signal.low:g}, {signal.high:g}].")
        given = {name: value for name, value in given.items() if name not in levels}
    if (point := model.points(given)).ndim > 1:
        raise InputError("simulate takes one point; give one number for each name.")
    return np.append(point, [*levels.values()])


def _at_nominal_values(problem: Problem, given: Any) -> tuple[Array, str]:
    """A nominal value may lie outside its range. Where there is none, the middle of the range's scale stands in."""
    model, table = problem.model, problem.parameter_table
    assert isinstance(model, ODE)
    point = _point(model, given)
    if table is None or not isinstance(given, Mapping):
        return point, ""
    middle, missing = Coordinates.of(model).at(np.full((len(point), 1), 0.5))[:, 0], []
    for index, name in enumerate(model.variable_names):
        if name not in given:
            point[index] = table.nominal.get(name, middle[index])
            missing += [name] * (name not in table.nominal)
    return point, f"The middle of the range stands in for the nominal value of {', '.join(missing)}." * bool(missing)


def _with_signals(problem: Problem, given: Any) -> Problem:
    """With equal stages for the disturbances, if one is given as a list, as in a counterexample."""
    model = problem.model
    if not isinstance(model, ODE) or not isinstance(given, Mapping):
        return problem
    if not (counts := [len(given[x.name]) for x in model.disturbances if is_range(given.get(x.name))]):
        return problem
    staged = problem.with_model(model.with_staged_disturbances(max(*counts, 1)))
    staged.terminal = None if problem.terminal is None else staged.model.at_end([problem.terminal])[0]
    return staged


def _widened(problem: Problem) -> Problem:
    """With ranges that hold the nominal values. A model drops the choices that its ranges settle."""
    model, nominal = problem.model, problem.parameter_table.nominal if problem.parameter_table else {}
    if all(x.low <= nominal.get(x.name, x.low) <= x.high for x in model.variables):
        return problem
    assert isinstance(model, ODE)
    values = [nominal.get(x.name, x.low) for x in model.variables]
    entries = [replace(x, low=min(x.low, y), high=max(x.high, y)) for x, y in zip(model.variables, values, strict=True)]
    return problem.with_model(model.with_substitutes(entries, {}))


def _why_it_ended(solution: Solution) -> str:
    time = float(solution.reached[0])
    if solution.piled_up[0]:
        return str(piling_up(time))
    if solution.exhausted[0]:
        return f"At t = {time:.6g} the integrator ran out of steps; shorten the span, or loosen the tolerance."
    return f"At t = {time:.6g} the solution diverges, or an operation in the model leaves its domain."


@in_standard_arithmetic
def simulate(
    model: ODE | Problem,
    at: Any = None,
    *,
    times: Any = None,
    time_limit: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Trajectory:
    """Compute one trajectory of an ODE, so that a model can be checked before it is bounded.

    It is an ordinary numerical solve, with all events and switches. Nothing is proved, and the result's `guarantee`
    is `none`. A problem's objective is evaluated, but its constraints are not checked; `verify` does that. If the
    solution ends early, the status is `stopped`, the later values are NaN, and the message says when and why.

    Args:
        model: An `ODE`, or a `Problem` on one.
        at: Values inside the ranges, as a dictionary by name. A control takes one value, or one for each stage. A
            disturbance takes one value, or a list for equal stages, so a counterexample can be replayed. A range that
            is left out takes its midpoint, or in a PEtab problem its nominal value. A list gives all ranges but the
            disturbances, in their order.
        times: The times to report, which are sorted and taken once each. By default, the model's `t_eval`,
            or 101 that divide the span evenly.
        time_limit: Seconds after which to give up, with the status `stopped`. By default there is no limit.
        tolerance: The relative error that each step of the integrator may make.

    Returns:
        A `Trajectory`. It has the times `t`, the `values` of each state and output by name, the point `p`, and the
        objective `fun`, which is None if there is no objective.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 2.0}, {"k": (0.5, 1.5)}, (0, 2))
        >>> run = ob.simulate(decay, {"k": 0.7}, times=[0, 1, 2])
        >>> run.values["c"].round(4).tolist()
        [2.0, 0.9932, 0.4932]
        >>> ob.simulate(decay).p
        {'k': 1.0}
    """
    stated = _with_signals(Problem.of(model), at)
    call = Call(_widened(stated), "native", tolerance, time_limit)
    if not isinstance(ode := call.model, ODE):
        raise UnsupportedError(f"{ode.kind} has no trajectory; use relax for its value at a point.")
    problem, (point, nominal) = call.problem, _at_nominal_values(stated, {} if at is None else at)
    times = ode.report_times if times is None else times
    t = default_times(ode) if times is None else np.unique(as_times(times, *ode.span))
    names, message = (*ode.names, *ode.outputs), ""
    states, fun = np.full((len(t), len(names)), np.nan), None if problem.objective is None else np.nan
    with call.working():
        variables = point[: len(ode.variables)]
        simulator = call.workspace.simulator.around(variables)
        read = np.union1d(t, problem.times) if fun is not None else t
        solution = simulator(point[:, None], read, call.workspace.tolerance)
        own = solution.states[np.searchsorted(read, t)]
        states = with_simulated_outputs(simulator, point[:, None], t, own)[..., 0]
        message = _why_it_ended(solution) if np.isnan(solution.states).any() else ""
        if problem.objective is not None:
            given = read_off(problem.readings, solution.states[np.searchsorted(read, problem.times), :, 0])
            given |= zip(simulator.inputs, point, strict=True)
            fun = float(evaluate([problem.reported], given)[0])
    rests, rest = at_rest(call, None if message or call.cut_short else point)
    if fun is not None and np.isnan(fun) and not (message or call.cut_short):
        rest += " The objective is undefined here: an operation in it, such as a logarithm, leaves its domain."
    fun = fun if rests else np.nan
    status = "stopped" if message or call.cut_short or not rests else "complete"
    unused = "The constraints are not checked; `verify` does that." if problem.constraints or problem.always else ""
    shared = call.answer(_Simulation(), status, _NO_GUARANTEE, message, call.cut_short, rest, nominal, unused)
    return Trajectory(names=names, t=t, states=states, point=point, fun=fun, **shared)
