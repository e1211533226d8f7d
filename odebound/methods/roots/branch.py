"""The unique root of a regular equation system, in branch-free scalar operations that compile into kernels.

The equations are scaled once by the inverse of their mean Jacobian. If Gaussian elimination then gets through the
interval Jacobian of the whole box, it needs no pivoting anywhere in it, in any arithmetic. Newton's method here has a
fixed number of steps and no branches, which `solvers.newton` cannot offer.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import intersection
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.derivatives import jacobian
from odebound.graph.elimination import eliminated
from odebound.graph.evaluate import evaluate, evaluate_all
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import Condition, Scalar, both, clamp, either, less, less_equal, select
from odebound.methods.roots.paving import Covering, grid
from odebound.methods.roots.tightening import Tightening
from odebound.solvers.ends import spread_points

_CELLS = 1024  # a Jacobian is the hull of its enclosures on a grid, which is far tighter than one on the whole box
_PIECES = 16  # that cover the root in each cell of the variables; few, since it is known to be regular
_SAMPLES = 256  # points at which the Newton steps are counted
_MOST_STEPS = 40  # enough for bisection alone to reach _SETTLED; every step is unrolled into each kernel
_SPARE_STEPS = 1  # for points between the samples
_SETTLED = 1e-9  # relative; after a step this short, Newton's method is at rounding level


def _batch(lower: Array, upper: Array) -> list[Interval]:
    return [Interval(*ends) for ends in zip(lower, upper, strict=True)]


def _hulls(rows: Sequence[Sequence[Interval]]) -> list[list[Interval]]:
    return [[Interval(np.min(x.lower), np.max(x.upper)) for x in row] for row in rows]


class Branch:
    """`ranges` hold the root, and `slopes` its derivatives [unknown][variable], on the model's whole box."""

    def __init__(self, tightening: Tightening):
        self.model = model = tightening.model
        self.size, self._inputs = len(model.states), (*model.states, *model.variable_nodes)
        low, high = tightening.whole.lower[: self.size], tightening.whole.upper[: self.size]

        def with_hull(lower: Array, upper: Array) -> tuple[Array, Array]:
            return np.vstack([low + 0 * lower[:1], lower]), np.vstack([high + 0 * upper[:1], upper])

        self.ranges = _batch(low[:, 0], high[:, 0])
        self._scale(_batch(*grid(*with_hull(*model.box), _CELLS)))
        cells = grid(*model.box, _CELLS // 4)
        paving = Covering(tightening.contractor, model.box[1] - model.box[0], _PIECES, splits_variables=False)
        roots = paving(*with_hull(*cells))
        self.slopes = _hulls(self.derivatives(_batch(roots.lower, roots.upper)[: self.size], _batch(*cells)))
        points = spread_points(*model.box, _SAMPLES)
        self._fit(points, tightening.contractor(*with_hull(points, points)).lower)

    def _scale(self, cells: Sequence[Interval]) -> None:
        model, size = self.model, self.size
        centre = [float(np.mean(x.midpoint)) for x in cells]
        mean = np.array([self._at(row, centre) for row in jacobian(model.equations, model.states)], float)
        weights = np.linalg.pinv(np.nan_to_num(mean)).tolist()
        self.equations = [as_node(sum(w * x for w, x in zip(row, model.equations, strict=True))) for row in weights]
        self._jacobian = jacobian(self.equations, self._inputs)
        matrix = _hulls([self._at(row[:size], cells) for row in self._jacobian])
        values = evaluate_all(model.equations, dict(zip(self._inputs, cells, strict=True)))
        try:
            self._inverse = eliminated(matrix, [_batch(row, row) for row in np.eye(size)])
            regular = all(np.isfinite(x.width) for row in self._inverse for x in row)
        except InputError:
            regular = False
        if not regular or any(np.any(x.may_fail(values)) for x in restrictions(model.equations)):
            raise InputError("the equations may be singular or undefined between their roots; narrow the ranges.")

    def _fit(self, points: Array, roots: Array) -> None:
        """A plane to start Newton's method from, and how many steps it needs at sample points."""
        basis = np.vstack([np.ones(points.shape[1]), points])
        self._start = np.linalg.lstsq(basis.T, roots[: self.size].T)[0].T.tolist()
        for self._steps in range(1, _MOST_STEPS):
            if np.all(self.root(list(points))[1]):
                self._steps += _SPARE_STEPS
                return
        raise InputError("Newton's method does not settle on these equations; narrow the ranges.")

    def _at(self, outputs: Sequence[Node], inputs: Sequence[Any]) -> list[Any]:
        return evaluate(outputs, dict(zip(self._inputs, inputs, strict=True)))

    def residuals(self, unknowns: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        return self._at(self.equations, [*unknowns, *variables])

    def derivatives(self, unknowns: Sequence[Any], variables: Sequence[Any]) -> list[list[Any]]:
        """Of the root, [unknown][variable], in any arithmetic."""
        rows = [self._at(row, [*unknowns, *variables]) for row in self._jacobian]
        return eliminated([row[: self.size] for row in rows], [[-x for x in row[self.size :]] for row in rows])

    def root(self, point: Sequence[Scalar]) -> tuple[list[Scalar], Condition]:
        """Newton's iterate, inside the ranges, and whether it has settled. One unknown is kept in a bracket."""
        guesses = (row[0] + sum(a * x for a, x in zip(row[1:], point, strict=True)) for row in self._start)
        z = [clamp(x, ends.lower, ends.upper) for x, ends in zip(guesses, self.ranges, strict=True)]
        low, high = -np.inf, np.inf
        for _ in range(self._steps):
            values = self.residuals(z, point)
            matrix = [self._at(row[: self.size], [*z, *point]) for row in self._jacobian]
            steps = [row[0] for row in eliminated(matrix, [[x] for x in values])]
            moved = [
                clamp(x - step, ends.lower, ends.upper) for x, step, ends in zip(z, steps, self.ranges, strict=True)
            ]
            if self.size == 1:
                below = less_equal(values[0], 0)  # the scaled equation rises
                low, high = select(below, z[0], low), select(below, high, z[0])
                inside = both(less(low, moved[0]), less(moved[0], high))
                middle = sum(0.5 * clamp(end, self.ranges[0].lower, self.ranges[0].upper) for end in (low, high))
                moved = [select(either(inside, self._settled(z, steps)), moved[0], middle)]
            z = moved
        return z, self._settled(z, steps)

    def _settled(self, z: Sequence[Scalar], steps: Sequence[Scalar]) -> Condition:
        rows = zip(z, steps, self.ranges, strict=True)
        return reduce(both, (less_equal(abs(step), _SETTLED * (abs(x) + ends.width)) for x, step, ends in rows))

    def expansion(self, box: Sequence[Interval]) -> tuple[list[Scalar], list[Interval], list[list[Interval]]]:
        """The centre of a box, an enclosure of the root there, and one of its slopes on the box."""
        lift = box[0].lift
        centre = [x.lower if x.is_point else clamp(x.midpoint, x.lower, x.upper) for x in box]
        guess = [lift(x) for x in self.root(centre)[0]]
        misses = self.residuals(guess, [lift(x) for x in centre])
        middle = [x - _dot(row, misses) for x, row in zip(guess, self._inverse, strict=True)]
        reach = self.mean_value(box, centre, middle, self.slopes)
        local = zip(self.derivatives(reach, box), self.slopes, strict=True)
        return centre, middle, [[intersection(*pair) for pair in zip(*rows, strict=True)] for rows in local]

    def mean_value(
        self, box: Sequence[Interval], centre: list[Scalar], middle: list[Interval], slopes: list[list[Interval]]
    ) -> list[Interval]:
        offsets = [x.lift(0.0) if x.is_point else x - at for x, at in zip(box, centre, strict=True)]
        rows = zip(middle, slopes, self.ranges, strict=True)
        return [intersection(x + _dot(row, offsets), ends) for x, row, ends in rows]


def _dot(constants: Sequence[Interval], values: Sequence[Interval]) -> Any:
    return sum(x * constant for constant, x in zip(constants, values, strict=True))
