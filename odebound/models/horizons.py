"""A fit in which each experiment is solved only as far as its own data.

An experiment is a group of states that no other state acts on or reads. After the last time at which it is measured,
its rates are set to zero. No measured value changes, and what it would do later can no longer spoil a solve.
"""

from collections.abc import Sequence

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.elementary import REALS
from odebound.graph.node import Node, build
from odebound.models.algebraic import differential_count
from odebound.models.ode import ODE
from odebound.models.problem import Problem


def _groups(model: ODE) -> list[set[Node]]:
    states = set(model.states)
    count = differential_count(model.states, model.algebraic)
    links = [{state} | variables_of(rate) for state, rate in zip(model.states[:count], model.rates, strict=False)]
    links += [variables_of(equation) for equation in (model.algebraic.equations if model.algebraic else ())]
    links += [variables_of(*event.graphs) | {model.states[k] for k in event.values} for event in model.events]
    groups: dict[Node, set[Node]] = {state: {state} for state in model.states}
    for link in links:
        parts = sorted({id(groups[state]): groups[state] for state in link & states}.values(), key=len)
        for smaller in parts[:-1]:
            parts[-1] |= smaller
            groups |= dict.fromkeys(smaller, parts[-1])
    return list({id(group): group for group in groups.values()}.values())


def _ends(problem: Problem, groups: Sequence[set[Node]]) -> dict[Node, float]:
    """For each state, the last time at which its group is measured."""
    fit = problem.fit
    assert fit is not None
    reads = [(variables_of(x), fit.times[fit.columns == k]) for k, x in enumerate(fit.outputs)]
    reads += [(variables_of(x), fit.times[fit.noise_columns == k]) for k, x in enumerate(fit.noises)]
    ends: dict[Node, float] = {}
    for group in groups:
        times = [float(x.max()) for read, x in reads if len(x) and not group.isdisjoint(read)]
        ends |= dict.fromkeys(group, max(times, default=float(fit.times.max())))
    return ends


def up_to_its_data(problem: Problem) -> Problem:
    """The problem itself if there is nothing to stop, or if anything but its data reads the states.

    A state that stopped on the edge of a condition would be harder to bound, so models with those are left as they are.
    """
    model, fit = problem.model, problem.fit
    if fit is None or problem.terminal is not None or problem.constraints or problem.always:
        return problem
    assert isinstance(model, ODE)
    if len(groups := _groups(model)) == 1 or model.phases.crossings or any(x.terminal for x in model.events):
        return problem
    ends, last = _ends(problem, groups), fit.times.max()
    # Events and equations go on, and could take a state that has stopped out of the range that is claimed for it.
    claimed = {state for state, known in zip(model.states, model.ranges, strict=True) if known != REALS}
    claimed |= variables_of(*(entry.residual for entry in model.invariants))
    jumping = {model.states[k] for event in model.events for k in event.values}
    jumping |= set(model.algebraic.unknowns if model.algebraic else ())
    stopped = {x for group in groups if not (group & claimed and group & jumping) for x in group if ends[x] < last}
    if not stopped:
        return problem
    count = differential_count(model.states, model.algebraic)
    rates = {
        state: build("select", build("less", model.time, ends[state]), rate, 0.0) if state in stopped else rate
        for state, rate in zip(model.states[:count], model.rates, strict=False)
    }
    shorter = model.with_further_states((), (), (), ())
    shorter.rates = (*rates.values(), *(model.algebraic.rates(model.time, rates) if model.algebraic else ()))
    # An invariant still holds if all that it reads stops together. Controls go on.
    ends |= {control.node: last for control in model.controls}
    shorter.invariants = tuple(
        entry
        for entry in model.invariants
        if len({ends[x] if x in stopped else last for x in variables_of(entry.residual) & ends.keys()}) <= 1
    )
    return problem.with_model(shorter)
