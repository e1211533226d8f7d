"""One expression of a large system with many ranges, from one solve with the transposed matrix.

With constant inputs as further states, z' = M z, and c z(t) = (exp(M' t) c) z(0). So one column takes the place of
one for each range, and serves all times.
"""

from collections.abc import Iterator

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.linear.flow import Flow
from odebound.methods.linear.generators import Kind
from odebound.methods.linear.growth import Growth
from odebound.methods.linear.matrices import Matrix, above, rounding
from odebound.methods.linear.polynomials import READING
from odebound.methods.linear.sweep import Dynamics, Stretch, Sweep
from odebound.methods.linear.system import Affine, Scenario

_LEAST_ENTRIES = 2000  # states times columns, from which the forward pass costs more than its overhead


def pays(sweep: Sweep, dynamics: Dynamics, scenario: Scenario, outputs: Affine) -> bool:
    system, columns = dynamics.system, sweep.columns.count
    plain = len(sweep.segments) == 1 and not (system.resets or system.rates.timed or outputs.timed)
    plain &= scenario.signal is None and not outputs.sources(0).any()
    return plain and columns > 3 * outputs.count and columns * len(system.places) > _LEAST_ENTRIES


class _WithInputs:
    """The adjoints of the inputs only integrate those of the states."""

    def __init__(self, growth: Growth, inputs: Matrix):
        self._growth, self._inputs, self.length = growth, inputs, growth.length

    def __call__(self, elapsed: float, initial: Array, greatest: Array, integral: Array) -> Array:
        count = self._inputs.shape[1]
        states = self._growth(elapsed, initial[:count], greatest[:count], integral[:count])
        return np.append(states, above(initial[count:] + integral[count:] + elapsed * (self._inputs.size @ states)))


def _weighted(matrix: Matrix, columns: Array, weights: Array) -> Matrix:
    """Each entry times the weight of its column, which was rounded once, and moved to another column."""
    middle = matrix.middle * weights[matrix.columns]
    radius = above(matrix.radius * abs(weights[matrix.columns]) + rounding(0) * abs(middle))
    return Matrix(matrix.shape, matrix.rows, columns[matrix.columns], middle, radius).kept(weights[matrix.columns] != 0)


def stretches(dynamics: Dynamics, scenario: Scenario, outputs: Affine, row: int) -> Iterator[Stretch]:
    system = dynamics.system
    (matrix, inputs), sources, (start, end) = system.rates.at(0), system.rates.sources(0), system.model.span
    count, size, free = matrix.shape[0], sum(inputs.shape), system.disturbances.start
    # Each source has the column of its own number. The first, which is the number one, serves as the centre.
    initial, first = system.initial.at(0)[1], system.initial.sources(0)
    numbers, ones = np.arange(len(sources)), np.ones(len(sources))
    held = Matrix((len(sources),) * 2, numbers, numbers, ones, 0 * ones)
    starts = Matrix.of_blocks(
        (size, len(scenario.lower)),
        (0, 0, _weighted(initial, 0 * first, scenario.centre[first])),
        (0, 0, _weighted(initial, first, scenario.radius[first])),
        (count, 0, _weighted(held, 0 * sources, scenario.centre[sources])),
        (count, 0, _weighted(held, sources, scenario.radius[sources] * (sources < free))),
        (0, 0, _weighted(inputs, sources, scenario.radius[sources] * (sources >= free))),
    ).transposed()
    kinds = np.full(starts.shape[0], Kind.EXACT)
    kinds[0], kinds[system.remainders] = Kind.CENTRE, Kind.DOUBT
    own, other = outputs.at(0)
    unit = np.eye(1, outputs.count, row)[0]
    direction, error = np.zeros((size, 1)), np.zeros(size)
    direction[:count, 0], error[:count] = unit @ own.value, above(unit @ own.slack)
    constant, lost = float((unit @ other.value).sum()), float((unit @ other.slack).sum())
    whole = Matrix.of_blocks((size, size), (0, 0, matrix), (0, count, inputs)).transposed()
    growth = _WithInputs(dynamics.growth(matrix, end - start, transposed=True), inputs.transposed())
    flow = Flow(dynamics.stepper(whole), growth, start, direction, error)
    forcing = np.zeros((size, 1, 1)), np.zeros(size)
    peak, worst = np.zeros(size), np.zeros(size)
    for steps in flow.advance(start, end, lambda *_: forcing, False, starts.shape[0]):
        coefficients = np.moveaxis(starts.times(steps.coefficients), (0, 2), (2, 0))
        coefficients[0, :, 0, 0] += constant
        peak, worst = np.maximum(peak, steps.size), np.maximum(worst, steps.error)
        errors = starts.size @ worst + starts.slack @ peak
        total = errors[:free].sum() + (steps.edges[-1] - start) * errors[free:].sum() + lost
        total = above(np.array([total + READING[0] * abs(constant)]))
        fresh, last = steps.edges[0] == start, steps.edges[-1] == end
        yield Stretch(steps.edges, coefficients, kinds, len(kinds) - free, total, np.zeros(1), fresh, last)
