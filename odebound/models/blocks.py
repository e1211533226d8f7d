"""Parts of a fit that depend on only some of its ranges: independent experiments, and the first stages of a cascade."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.models.ode import ODE
from odebound.models.problem import Problem

_MOST_BLOCKS = 32


class Block(NamedTuple):
    """All the measurements that depend on no variables but these. Both fields are masks."""

    variables: Array
    measurements: Array


def _sources(model: ODE) -> dict[Node, set[Node]]:
    """For each state and each control, the symbols that its value is made from."""
    sources = {x: variables_of(*graphs) for x, *graphs in zip(model.states, model.initial, model.rates, strict=True)}
    for event in model.events:  # an event is kept or left out whole
        for index in event.values:
            sources[model.states[index]] |= variables_of(*event.graphs) | {model.states[k] for k in event.values}
    return sources | {control.node: set(control.stages) for control in model.controls}


def _upstream(sources: dict[Node, set[Node]], *graphs: Node) -> set[Node]:
    found = new = set(variables_of(*graphs))
    while new := {x for symbol in new for x in sources.get(symbol, ())} - found:
        found = found | new
    return found


def measured_states(problem: Problem) -> Array:
    """A mask of the states that any measurement depends on."""
    model, fit = problem.model, problem.fit
    assert isinstance(model, ODE)
    assert fit is not None
    found = _upstream(_sources(model), *fit.outputs, *fit.noises)
    return np.array([state in found for state in model.states])


def _read_by(problem: Problem, measurements: Array) -> list[Node]:
    fit = problem.fit
    assert fit is not None
    noises = np.unique(fit.noise_columns[measurements & fit.estimated])
    return [*(fit.outputs[k] for k in np.unique(fit.columns[measurements])), *(fit.noises[k] for k in noises)]


def blocks(problem: Problem) -> list[Block]:
    """Those with fewer variables come first. A DAE, a terminal event and a terminal cost tie everything together."""
    model, fit = problem.model, problem.fit
    if fit is None or not isinstance(model, ODE) or problem.terminal is not None:
        return []
    if model.algebraic or model.disturbances or any(event.terminal for event in model.events):
        return []
    sources, wide = _sources(model), np.isin(np.arange(len(model.variables)), model.wide)
    kinds = np.unique([fit.columns, fit.noise_columns], axis=1, return_inverse=True)[1].ravel()
    upstream = [_upstream(sources, *_read_by(problem, kinds == kind)) for kind in range(kinds.max() + 1)]
    needs = np.array([[x in found for x in model.variable_nodes] for found in upstream], bool) & wide
    sets = [row for row in np.unique(needs, axis=0) if row.any() and np.any(wide & ~row)]
    return [Block(row, ~np.any(needs & ~row, axis=1)[kinds]) for row in sorted(sets, key=np.sum)[:_MOST_BLOCKS]]


def restricted(problem: Problem, block: Block) -> Problem:
    """The block's cost alone, without constraints. The other variables keep their rows, with a point for a range."""
    model, fit = problem.model, problem.fit
    assert isinstance(model, ODE)
    assert fit is not None
    needed = _upstream(_sources(model), *_read_by(problem, block.measurements))
    kept = [k for k, state in enumerate(model.states) if state in needed]
    entries = [x if used else replace(x, high=x.low) for x, used in zip(model.variables, block.variables, strict=True)]
    part = problem.with_model(model.with_states(kept or range(len(model.states)), entries))
    part.fit, part.constraints, part.always = fit.selected(block.measurements), (), ()
    return part
