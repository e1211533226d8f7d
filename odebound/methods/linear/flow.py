"""Columns that follow Z' = A Z + F for one A, with a bound of their errors.

The last columns are *kernels*, exp(A s) B times a disturbance's radius. The states that disturbances can add by the
time t are the integrals, over s up to t, of the kernels times any signal between -1 and 1.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.linear.forms import ADVICE
from odebound.methods.linear.growth import Growth
from odebound.methods.linear.matrices import FLOOR, above, rounding
from odebound.methods.linear.polynomials import AT_START, DERIVATIVE, FROM_POWERS, READING, TERMS, mapped
from odebound.methods.linear.stepping import Stepper

# From the ends of a step to F [state, column, power], and its error [state], summed over the columns.
Forcing = Callable[[float, float], tuple[Array, Array]]

_AT_ONCE = 100_000  # coefficients, which then stay in the processor's cache
_DIFFERENTIATING = rounding(TERMS) * abs(DERIVATIVE).sum(axis=1)


class Steps(NamedTuple):
    """Any sum of the columns, with weights from -1 to 1, is within `error` of the true one, and under `size`."""

    edges: Array
    coefficients: Array  # [state, step, column, coefficient]
    error: Array  # [state]; it also covers the rounding of reading values off the polynomials
    size: Array

    @classmethod
    def still(cls, time: float, values: Array, error: Array, kernels: int = 0, added: Array | float = 0.0) -> "Steps":
        """A step of no length. The kernels have `added` at most so much."""
        coefficients = np.zeros((len(values), 1, values.shape[1], TERMS))
        coefficients[:, 0, :, 0] = values
        size = abs(values[:, : values.shape[1] - kernels]).sum(axis=1) + added
        return cls(np.array([time, time]), coefficients, above(error + READING[0] * size), size)


class Flow:
    def __init__(self, stepper: Stepper, growth: Growth, start: float, columns: Array, error: Array):
        self._stepper, self._growth, self._start, self._initial = stepper, growth, start, error
        self.values, self.kernels, self.usual_step = columns, 0, stepper.base
        zeros = np.zeros(len(columns))
        self._gap = self._lasting = self._greatest = self._integral = self._kernel_size = self._misread = zeros
        self._last_bounds = np.zeros((2, len(columns), 1))
        self.error = error  # at the end of the last step

    def add_kernels(self, kernels: Array, error: Array) -> None:
        self.values, self.kernels, self._lasting = np.hstack([self.values, kernels]), kernels.shape[1], error

    def displace(self, values: Array, error: Array) -> None:
        """New values of all columns but the kernels, to which a jump has added."""
        self.values = np.hstack([values, self.values[:, values.shape[1] :]])
        self._gap, self.error = self._gap + error, above(self.error + error)

    def advance(self, start: float, end: float, forcing: Forcing, timed: bool, seen: int = 0) -> Iterator[Steps]:
        """The forcing is asked for once, unless it is `timed`. The caller makes `seen` polynomials of each step."""
        if start == end:
            yield Steps.still(start, self.values, self.error, self.kernels, self._kernel_size)
            return
        edges, found, forces, last = [start], [], [], [forcing(start, start)]

        def force(start: float, end: float) -> Array:
            last[0] = forcing(start, end) if timed else last[0]
            return last[0][0]

        for time, polynomials in self._stepper.steps(start, end, self.values, force, self.kernels):
            edges.append(time)
            found.append(polynomials)
            forces.append(last[0])
            if time == end or len(found) * (polynomials.size + seen * TERMS) >= _AT_ONCE:
                powers, errors = (np.stack(part, axis=1) for part in zip(*forces, strict=True))
                yield self._checked(np.array(edges), np.stack(found, axis=1), powers, errors)
                edges, found, forces = [time], [], []

    def _defects(self, lengths: Array, coefficients: Array, sizes: Array, powers: Array) -> Array:
        """Bounds [state, step, column] of |Z' - A Z - F|, but for the error of the product with A."""
        defect = mapped(coefficients, DERIVATIVE)
        defect /= lengths[:, None, None]
        defect -= self._stepper.matrix.times(coefficients)
        terms = powers.shape[-1]
        defect[..., :terms] -= mapped(powers, FROM_POWERS[:terms, :terms])
        lost = mapped(sizes, _DIFFERENTIATING) / lengths[:, None] + rounding(2 * terms) * abs(powers).sum(axis=-1)
        return np.asarray(mapped(np.abs(defect, out=defect), np.ones(TERMS)) + lost)

    def _checked(self, edges: Array, coefficients: Array, powers: Array, forcing_errors: Array) -> Steps:
        matrix, lengths, sizes = self._stepper.matrix, np.diff(edges), abs(coefficients)
        ends, bounds = mapped(coefficients, np.ones(TERMS)), mapped(sizes, np.ones(TERMS))
        previous = np.concatenate([self.values[:, None], ends[:, :-1]], axis=1)
        gaps = abs(mapped(coefficients, AT_START) - previous)  # the polynomials do not join exactly
        plain = np.arange(coefficients.shape[2]) < coefficients.shape[2] - self.kernels
        both = np.column_stack([plain, ~plain]).astype(float)
        defects, gaps, bounds, misread = (
            np.moveaxis(mapped(x, both), -1, 0)
            for x in (self._defects(lengths, coefficients, sizes, powers), gaps, bounds, mapped(sizes, READING))
        )
        # Each start is a rounded sum, and so is the end before it.
        summed = np.concatenate([self._last_bounds, rounding(TERMS // 2) * bounds], axis=2)
        gaps, self._last_bounds = gaps + summed[..., 1:] + summed[..., :-1], summed[..., -1:]
        defects = defects + np.stack([matrix.slack @ (x + FLOOR) for x in bounds])
        # A kernel's defect stays in the integral over it, for all later times.
        lasting = self._lasting[:, None] + np.cumsum(defects[1] * lengths + gaps[1], axis=1)
        # A gap is closed by a straight line, over at least a usual step. That costs a further defect.
        open_gaps, closing = np.empty_like(lasting), np.maximum(lengths, self._stepper.base / 2)
        for step, left in enumerate(np.where(lengths < closing, above(1 - lengths / closing) + rounding(0), 0.0)):
            open_gaps[:, step] = self._gap + gaps[0, :, step]
            self._gap = left * open_gaps[:, step]
        defect = above(defects[0] + forcing_errors + lasting + open_gaps / closing + matrix.size @ open_gaps)
        if not np.isfinite(defect).all():
            raise UncoveredError(Cause(f"by t = {edges[-1]:.6g} the states are too large for doubles", ADVICE))
        self._greatest, self._integral = (
            np.maximum(self._greatest, defect.max(axis=1)),
            self._integral + defect @ lengths,
        )
        self._kernel_size = self._kernel_size + bounds[1] @ lengths
        self._misread, self._lasting, self.values = self._misread + misread[1] @ lengths, lasting[:, -1], ends[:, -1]
        grown = self._growth(edges[-1] - self._start, self._initial, self._greatest, self._integral)
        self.error = above(grown + open_gaps.max(axis=1) + misread[0].max(axis=1) + self._misread)
        return Steps(edges, coefficients, self.error, bounds[0].max(axis=1) + self._kernel_size)
