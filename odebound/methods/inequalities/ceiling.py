"""Whether Harrison's bounds keep some constraints under a level at all times, and not only at those of a mesh.

The level is a wall that ends the solve, and a kink that no step may pass over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import NearestInterval
from odebound.engines.interface import Array
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.monitors import Monitor, monitors
from odebound.graph.node import as_node, variable, variables
from odebound.graph.scalar import (
    Condition,
    Scalar,
    any_of,
    both,
    either,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.graph.steps import interpolated, is_step
from odebound.methods.bounder import Request
from odebound.methods.inequalities.auxiliary import Auxiliary
from odebound.methods.inequalities.harrison import Faces, StateBounds
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, in_force, spans
from odebound.models.known_times import Timetable, edges_of
from odebound.models.limits import known_ranges

_TIMES = 65  # at which the error of the bounds is read


class Ceiling:
    """Each time at which a residual jumps with the time alone is a break of the mesh."""

    def __init__(self, workspace: Workspace, request: Request, constraints: Sequence[Constraint]):
        self._workspace, self._request, self.constraints = workspace, request, list(constraints)
        model = workspace.ode
        model.phases.refuse_crossings("Harrison's method")
        self._timetable = Timetable(model.time, model.span)
        self._residuals = self._timetable.held([entry.residual for entry in self.constraints])
        order = ordered(entry.residual for entry in self.constraints)
        edges = [x.edges for node in order if is_step(node) and (x := self._timetable.table_of(node)) is not None]
        self._guards = np.unique(np.concatenate([spans(self.constraints).ravel(), *edges]))
        # A solve sees the limits on both sides of a break, but no value at a single time, as at the end of a span.
        self._instants = self._guards if edges or model.phases.jumps else np.empty(0)

    @cached_property
    def _auxiliary(self) -> Auxiliary:
        model, faces = self._workspace.ode, Faces(self._workspace)
        level, errors = variable("level"), variables("error", len(model.states))
        given = dict(faces.given)
        for symbol, table in self._timetable.tables.items():
            held = table(faces.clock)
            given[symbol] = less(0.5, held) if symbol in self._timetable.flags else NearestInterval.lift(held)
        for state, error, (low, high) in zip(model.states, errors, known_ranges(model), strict=True):
            given[state] = NearestInterval.of(
                maximum(given[state].lower - error, low), minimum(given[state].upper + error, high)
            )
        wall: Condition = False
        moving = [model.time, *(x for index, x in enumerate(model.states) if index not in model.phases.modes)]
        for residual, (start, end) in zip(self._residuals, spans(self.constraints).tolist(), strict=True):
            values = evaluate_all([residual], given, NearestInterval.lift)
            applies = both(less_equal(start, faces.clock), less(faces.clock, end))
            excess = values[residual].upper - level
            undefined = any_of(x.may_fail(values) for x in restrictions([residual]))
            wall = either(wall, both(applies, either(undefined, negation(less_equal(excess, 0)))))
            inner = monitors([residual], (model.time, *model.states))
            faces.monitor([x for entries in inner.values() for x in entries], values, NearestInterval.lift)
            faces.monitors.append(Monitor(select(applies, excess, -1.0)))
            varying = dependents(order := ordered([residual]), moving)
            for step in (node for node in order if is_step(node) and node in varying):
                operand, edges = edges_of(step)
                x = evaluate_all([operand], values, NearestInterval.lift)[operand]
                faces.monitors += [*_at_edges(x.lower, edges), *_at_edges(x.upper, edges)]
        system = faces.system(inputs=(level, *errors), wall=wall)
        return Auxiliary(self._workspace, self._request, system, [*range(len(model.states))] * 2)

    @cached_property
    def _outputs(self) -> IntervalOutputs:
        return IntervalOutputs(self._workspace, [entry.residual for entry in self.constraints])

    @cached_property
    def _bounds(self) -> StateBounds:
        return StateBounds(self._workspace, self._request)

    def kept_until(self, lower: Array, upper: Array, levels: Array) -> Array:
        """For boxes [variable, box], each with its level: the time at which that may be passed, or +inf."""
        model, end = self._workspace.ode, spans(self.constraints).max()
        sides = model.phases.around_jumps(_TIMES if model.phases.jumps or model.phases.tables else 0)
        times = np.unique(np.concatenate([np.linspace(model.span[0], end, _TIMES), sides, self._instants]))
        bounds = self._bounds.solve(lower, upper, times := times[times <= end])[0]
        inputs = np.vstack([lower, upper, levels, bounds.error.max(axis=0)])
        found = self._auxiliary(inputs, times[-1:], guards=self._guards)
        until = np.where(np.isfinite(found.values).all(axis=(0, 1)), np.inf, found.shorter.reached)
        if (rows := np.isin(times, self._instants)).any():
            padded, at = bounds.padded(), times[rows]
            kept = self._outputs((lower, upper), at, padded.lower[rows], padded.upper[rows])[1] <= levels
            passed = (in_force(self.constraints, at).T[..., None] & ~kept).any(axis=1)
            until = np.minimum(until, np.where(passed, at[:, None], np.inf).min(axis=0))
        return until


def _at_edges(x: Scalar, edges: Array | None) -> list[Monitor]:
    """Monitors under which a step ends at each edge that a value passes; None stands for all whole numbers."""
    if edges is not None and len(edges) == 1:
        return [Monitor(x - float(edges[0]))]
    if edges is not None:
        knots = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
        x = interpolated(as_node(x), knots, np.clip(np.arange(len(knots)), 0.5, len(edges) + 0.5))
    return [Monitor(x, 0.5, 0.0), Monitor(np.sin(np.pi * x))]
