"""The convex programs whose optimal values relax the roots (Cao and Khan, theorems 3.1, 3.6, 4.1 and 5.1).

The least z[i] at which the relaxed constraints hold is a convex function of the parameters, and lies under every
root. The programs' multipliers give its subgradients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import Side
from odebound.engines.interface import Array, BatchFunction
from odebound.engines.native.memory import Intervals, fill
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Input, Output
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variables
from odebound.methods.method import Relaxed
from odebound.methods.roots.residuals import Residual, Site
from odebound.models.implicit import Implicit
from odebound.solvers.convex.cuts import as_rows, domain_conditions, loosened, rounding
from odebound.solvers.convex.cutting_planes import CuttingPlanes
from odebound.solvers.convex.interface import BOUND, EMPTY, ERROR, SLOPES, Solver, answer_length
from odebound.solvers.convex.program import ConvexProgram, fastest_solver


class Planes(NamedTuple):
    """Planes under each unknown (side 0) and under its negative (side 1), indexed [side, unknown, ..., point]."""

    values: Array
    slopes: Array
    errors: Array  # how far the relaxation itself may lie above the value
    rootless: Array  # [point]

    @classmethod
    def of(cls, answers: Array, extras: int) -> "Planes":
        slopes, rootless = answers[:, :, SLOPES : SLOPES + extras], (answers[:, :, EMPTY] > 0).any(axis=(0, 1))
        return cls(answers[:, :, BOUND], slopes, answers[:, :, ERROR], np.asarray(rootless))


class RootPrograms:
    """Boxes are indexed [input, point], where the inputs are the unknowns and then the variables."""

    def __init__(self, model: Implicit, residual: Residual, general: bool = False):
        self.size, self.variable_count = len(model.states), len(model.variables)
        count = self.size + self.variable_count
        self.ends, self.point = (*variables("low", count), *variables("high", count)), variables("point", count)
        self._box = [Interval.of(self.ends[k], self.ends[count + k]) for k in range(count)]
        self._solver = CuttingPlanes if general else fastest_solver(self.size, residual.affine)
        site = Site(model, self._box, self.point)
        ranges = dict(zip(site.inputs, self._box, strict=True))
        domain = domain_conditions(model.expressions)
        groups = [(piece, site.constraints) for piece in residual.pieces(site)] + [(site.relaxed(domain), domain)]
        self.cuts = [
            loosened(cut, self._box, noise)
            for cuts, expressions in groups
            for cut, noise in zip(cuts, rounding(expressions, ranges), strict=True)
        ]

    def at(self, lower: Array, upper: Array, points: Array) -> Planes:
        """At points of the variables, with slopes in those."""
        return Planes.of(self._at(np.concatenate([lower, upper, points])), self.variable_count)

    def between(self, lower: Array, upper: Array, convex: Array, concave: Array) -> Planes:
        """With each variable free between two values. Slopes are in the first values, and then in the second."""
        return Planes.of(self._between(np.concatenate([lower, upper, convex, concave])), 2 * self.variable_count)

    def bases(self, lower: Array, upper: Array, points: Array) -> tuple[Array, Array]:
        """The simplex method's vertices [side, unknown, coordinate, point] and cuts [..., cut, column, point]."""
        size, stride = self.size, 1 + len(self.point)
        rest = self._detailed(np.concatenate([lower, upper, points]))[:, :, SLOPES + self.variable_count :]
        return rest[:, :, :size], rest[:, :, size:-stride].reshape(2, size, size, stride, -1)

    @property
    def kernel(self) -> Kernel:
        """From a box and a point of all inputs to each cut's value and slopes."""
        return Kernel.of((*self.ends, *self.point), as_rows(self.cuts, len(self.point)))

    @cached_property
    def _at(self) -> BatchFunction:
        return self._compiled(self.size, self.point[self.size :], self.cuts, self._solver)

    @cached_property
    def _detailed(self) -> BatchFunction:
        return self._compiled(self.size, self.point[self.size :], self.cuts, CuttingPlanes, whole=True)

    @cached_property
    def _between(self) -> BatchFunction:
        count, free = len(self.point), self.variable_count
        limits = variables("limit", 2 * free)
        unit, cuts = np.eye(count + 2 * free), list(self.cuts)
        for k, limit in enumerate(limits):
            sign, place = 1.0 if k < free else -1.0, self.size + k % free
            cut = Side(limit - self.point[place], tuple((unit[count + k] - unit[place]).tolist()))
            cuts.append(loosened(cut.scaled(sign), self._box, 0.0))
        return self._compiled(count, limits, cuts, CuttingPlanes)

    def _compiled(
        self, size: int, given: Sequence[Node], cuts: Sequence[Side], solver: type[Solver], whole: bool = False
    ) -> BatchFunction:
        """Solve for both sides of each unknown, with the first `size` inputs free: [side, unknown, entry, point]."""
        program, extras = Program(), len(given)
        problem = ConvexProgram.of(program, "cuts", self.point[:size], cuts, extras, solver)
        length = answer_length(size, extras) if whole else SLOPES + extras
        with program.entry("run", Input, Output) as routine:
            inputs, outputs = routine.parameters
            routine.alias((*self.ends, *given), inputs)
            context, box = problem.context(routine), Intervals(routine.local(2 * size))
            box.write(self._box[:size])
            with routine.count(2) as flip, routine.count(self.size) as target:
                routine.poll()
                answer = problem.minimise(context, box, target, flip).memory
                fill(routine, outputs.after((flip * self.size + target) * length), length, answer.__getitem__)
        entry = program.compiled_entry("run")
        return lambda batch: entry(batch, 2 * self.size * length)[0].reshape(2, self.size, length, batch.shape[1])


def with_planes(bounds: Relaxed, found: Planes, slopes: bool) -> Relaxed:
    """Bounds, together with planes [side, time, state, ..., point].

    A plane holds as it is, even at a point without a root. Values without slopes will be read as samples of a
    convex function, so they carry their error, and are no bound where that function is infinite.
    """
    values, gradients = found.values, found.slopes
    if not slopes:
        values, gradients = np.where(found.rootless, np.nan, values), gradients[:, :, :, :0]
    return replace(
        bounds,
        convex=values[0],
        concave=-values[1],
        convex_slopes=gradients[0],
        concave_slopes=-gradients[1],
        error=bounds.error if slopes else found.errors.max(axis=0),
        rootless=found.rootless,
    )
