"""What the Hessian says of a cost that depends on the decisions alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.sets import end, midpoint
from odebound.arithmetic.smoothness import Smoothness, substituted, variables_of
from odebound.engines.native.tape import Tape
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, variables
from odebound.methods.ranges.classical import SecondOrder
from odebound.methods.semi_infinite.batch import Batch
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Formulation
from odebound.methods.semi_infinite.stationarity import maximisers

_LARGEST_HESSIAN = 5000  # operations times decisions


class SecondOrderCost:
    """A contractor: Taylor's form, tangent planes for the relaxation, and Newton where no constraint is active."""

    def __init__(self, evaluator: Evaluator):
        formulation = evaluator.formulation
        cost, x = formulation.requirements[0].residual, formulation.decisions
        smoothness, (weights, *points) = Smoothness(cost), (variables("given", len(x)) for _ in range(3))
        hessian = smoothness.hessian(cost, x)
        # Gershgorin's circles, scaled by the widths, put d' H d above a sum of squares (Adjiman and others, 1998).
        bends = [
            np.minimum(row[i] - sum(abs(h) * weights[j] for j, h in enumerate(row) if j != i) / weights[i], 0.0)
            for i, row in enumerate(hessian)
        ]
        outputs = [SecondOrder().enclosure(cost, x), *maximisers(-cost, smoothness, x, formulation.box, newton=True)]
        outputs += [entry for point in points for entry in _tangent(cost, smoothness, x, point, bends)]
        self._tape = Tape([*x, *weights, *points[0], *points[1]], [outputs], evaluator.engine)

    @staticmethod
    def suits(formulation: Formulation) -> bool:
        cost, x = formulation.requirements[0].residual, formulation.decisions
        if formulation.requirements[0].implicit or formulation.requirements[0].uncertain:
            return False
        return len(ordered([cost])) * len(x) <= _LARGEST_HESSIAN and bool(variables_of(*gradient(cost, x)))

    def __call__(self, batch: Batch) -> None:
        ends, size = batch.ends, batch.ends.shape[1]
        points = batch.minimiser, np.clip(batch.incumbent[:, None], ends[0], ends[1])
        found = self._tape(0, ends, np.maximum(ends[1] - ends[0], 1e-100), *points)
        batch.raise_bound(found[0, 0])
        batch.tangents = found[1, 1 + size :].reshape(2, size + 1, len(batch))
        batch.narrow(np.where(batch.cells.counts()[1:].any(axis=0), ends, found[:, 1 : 1 + size]))


def _tangent(cost: Node, smoothness: Smoothness, x: Sequence[Node], point: Sequence[Node], bends: Any) -> list[Node]:
    """The slopes and offset of a plane under the cost. It touches at the point if the cost is provably convex."""
    value, *exact = substituted([cost, *smoothness.derivatives(cost, x)], dict(zip(x, point, strict=True)))
    slopes, offset = [midpoint(slope) for slope in exact], -value
    for node, at, slope, rounded, bend in zip(x, point, exact, slopes, bends, strict=True):
        offset += rounded * at - (slope - rounded) * (node - at) - 0.5 * bend * (node - at) ** 2
    return [*slopes, end(offset, 1.0)]
