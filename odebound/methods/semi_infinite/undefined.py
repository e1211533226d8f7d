"""Uncertain ranges on which a model is undefined. No decision helps there, and a search might never end."""

import numpy as np

from odebound.arithmetic.exact import exact_value
from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.sets import RULES
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import DomainError, place
from odebound.graph.node import Node
from odebound.models.model import Model
from odebound.solvers.ends import spread_points

_SAMPLES = 64  # they only make a refusal early; the search finds what they miss


class _Samples:
    """An expression at points spread over the box, and at the one nearest to the origin, where most poles are."""

    def __init__(self, expression: Node, model: Model):
        self._used = [entry for entry in model.variables if entry.node in variables_of(expression)]
        lower, upper = np.array([(entry.low, entry.high) for entry in self._used]).T[..., None]
        self._points = np.hstack([np.clip(0.0, lower, upper), spread_points(lower, upper, _SAMPLES)])
        given = {entry.node: Extended.of(x, x) for entry, x in zip(self._used, self._points, strict=True)}
        (found,) = enclosed([expression], given)
        self.negative: Array = np.flatnonzero(found.upper < 0)
        self.positive: Array = np.flatnonzero(found.lower > 0)
        self.doubtful: Array = np.flatnonzero((found.lower <= 0) & (found.upper >= 0))

    def point(self, index: int) -> dict[Node, float]:
        return {entry.node: x for entry, x in zip(self._used, self._points[:, index], strict=True)}

    def place(self, index: int) -> str:
        return place((entry.name for entry in self._used), self._points[:, index])


def _refusal(operation: str, where: str) -> DomainError:
    return DomainError(f"{operation} is undefined {where}; narrow the uncertain ranges.")


def refuse_beyond_edge(clearance: Node, operation: str, model: Model) -> None:
    samples = _Samples(clearance, model)
    if len(samples.negative):
        raise _refusal(operation, f"at {samples.place(samples.negative[0])}")


def refuse_pole(clearance: Node, operation: str, model: Model) -> None:
    """Raises if a divisor, or the like, is exactly zero at a sample or changes sign between two."""
    if clearance.operation in RULES:
        return
    signed = clearance.operands[0] if clearance.operation == "abs" else clearance
    samples = _Samples(signed, model)
    for index in samples.doubtful:
        if exact_value(signed, samples.point(index)) == 0:
            raise _refusal(operation, f"at {samples.place(index)}")
    if len(samples.negative) and len(samples.positive):
        ends = (samples.place(indices[0]) for indices in (samples.negative, samples.positive))
        raise _refusal(operation, "somewhere between " + " and ".join(ends))
