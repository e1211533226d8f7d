"""An expression of the variables and the relaxed states, in McCormick arithmetic (Chui and Khan, equation 3)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.engines.interface import Array, BatchFunction
from odebound.graph.evaluate import evaluate_all, ordered
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variables
from odebound.graph.scalar import any_of, less, select
from odebound.methods.method import Relaxed
from odebound.methods.workspace import Workspace


class Composed(NamedTuple):
    """Arrays are [expression, box]; slopes are [expression, variable, box]. NaN is no bound."""

    lower: Array
    upper: Array
    convex: Array
    concave: Array
    convex_slopes: Array
    concave_slopes: Array
    undefined: Array  # [box]: the model is defined nowhere in the box


class Composition:
    def __init__(self, workspace: Workspace, expressions: Sequence[Node]):
        self._workspace, self._expressions = workspace, expressions
        self._functions: dict[int, BatchFunction] = {}
        readings = [node for states in workspace.problem.readings for node in states]
        needed = set(ordered(expressions))
        self._rows = [row for row, node in enumerate(readings) if node in needed]
        self._readings = [readings[row] for row in self._rows]

    def __call__(self, lower: Array, upper: Array, points: Array, states: Relaxed) -> Composed:
        directions, count, size = states.convex_slopes.shape[2], lower.shape[1], len(self._expressions)
        if directions not in self._functions:
            self._functions[directions] = self._workspace.engine.function(self._kernel(directions))
        parts = [x[:, :, None] for x in (states.lower, states.upper, states.convex, states.concave)]
        table = np.concatenate([*parts, states.convex_slopes, states.concave_slopes], axis=2)
        table = table.reshape(table.shape[0] * table.shape[1], 4 + 2 * directions, count)[self._rows]
        rows = table.reshape(len(self._rows) * table.shape[1], count)
        outputs = self._functions[directions](np.concatenate([lower, upper, points, rows]))
        results = outputs[2:].reshape(size, 4 + 2 * directions, count)
        solved = ~np.isnan(table[:, :2]).any(axis=(0, 1))
        results = np.where(solved, results, np.nan)
        # Where the rates are undefined for the parameters alone, the solve fails, and is not needed.
        return self._parts(results, (solved & (outputs[0] > 0)) | (outputs[1] > 0))

    def with_error(self, lower: Array, upper: Array, points: Array, states: Relaxed) -> tuple[Composed, Array]:
        """The result for states padded by their error, and how far that and rounding can move a relaxation."""
        found = self(lower, upper, points, states.padded(tilted=True))
        with np.errstate(all="ignore"):
            size = np.fmax(abs(found.convex), abs(found.concave))
            size = np.fmax(size, np.nan_to_num(np.maximum(abs(found.lower), abs(found.upper)), posinf=0.0) / 64)
            error = 64 * EPSILON * np.nan_to_num(size, posinf=0.0)
            if self._rows:
                plain = self(lower, upper, points, states)
                shifts = abs(found.convex - plain.convex), abs(found.concave - plain.concave)
                error = error + np.nan_to_num(np.fmax(*shifts), posinf=np.inf)
        return found, error

    def on_whole_box(self, points: Array) -> Composed:
        """For a model without states. Its box is compiled in, so no interval is computed again for each point."""
        outputs = self._whole_box(points)
        results = outputs[2:].reshape(len(self._expressions), 4 + 2 * len(points), points.shape[1])
        return self._parts(results, (outputs[0] > 0) | (outputs[1] > 0))

    @cached_property
    def _whole_box(self) -> BatchFunction:
        return self._workspace.engine.function(self._kernel(len(self._workspace.problem.model.variables), True))

    @staticmethod
    def _parts(results: Array, undefined: Array) -> Composed:
        middle = 2 + results.shape[1] // 2
        slopes = results[:, 4:middle], results[:, middle:]
        return Composed(results[:, 0], results[:, 1], results[:, 2], results[:, 3], *slopes, undefined)

    def _kernel(self, directions: int, whole_box: bool = False) -> Kernel:
        model = self._workspace.problem.model
        box: list[Any] = [variables(name, len(model.variables)) for name in ("low", "high", "point")]
        inputs = [node for part in box[2 * whole_box :] for node in part]
        if whole_box:
            box[:2] = (end[:, 0] for end in model.box)
        given: dict[Node, Any] = {}
        for index, (node, low, high, point) in enumerate(zip(model.variable_nodes, *box, strict=True)):
            seed = Side(point, tuple(float(k == index) for k in range(directions)))
            given[node] = McCormick.of(Interval.of(low, high), seed, seed)
        for node in self._readings:
            low, high, convex, concave, *slopes = row = variables(node.name, 4 + 2 * directions)
            under = select_side(less(convex, low), Side(low), Side(convex, tuple(slopes[:directions])))
            over = select_side(less(high, concave), Side(high), Side(concave, tuple(slopes[directions:])))
            given[node] = McCormick.of(Interval.of(low, high), under, over)
            inputs += row
        lift = McCormick(0.0, 0.0, 0.0).lift
        given |= {signal.node: lift(Interval(signal.low, signal.high)) for signal in model.disturbances}

        own, fixed = restrictions(self._expressions), model.fixed_restrictions()
        values = evaluate_all([*self._expressions, *(entry.node for entry in fixed)], given, lift)
        outputs = [any_of(entry.fails_on_box(values) for entry in entries) for entries in (own, fixed)]
        failing = any_of(entry.fails_at_point(values) for entry in (*own, *fixed))
        for expression in self._expressions:
            x = values[expression]
            outputs += [x.lower, x.upper, select(failing, np.nan, x.under.value), select(failing, np.nan, x.over.value)]
            for side in (x.under, x.over):
                outputs += [*side.slopes, *[0.0] * (directions - len(side.slopes))]
        return Kernel.of(inputs, outputs)
