"""The polynomials of a step: Taylor series about its middle, found by Newton's method. None of this is trusted.

A slow mode starts where the last step ended, and meets the ODE in all powers of time but the highest. A fast mode meets
it in all powers, and has no initial value. So it lies on the slow manifold, however long the step is.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.taylor.stiff.equations import Map
from odebound.methods.taylor.stiff.expressions import Setting
from odebound.methods.taylor.stiff.modes import Modes, inverted, modes_of, solved

_MOST_ITERATIONS, _CONVERGED = 6, 3e-3  # along the centre; the sweeps over the degrees go on to refine it
DAMPED = -1.0  # a mode whose rate over half a step is lower forgets its errors
_RESOLVED = 0.6  # of `_limit`: up to here, a series follows a free mode closely


class Series(NamedTuple):
    states: Array  # [box, state, power, monomial]
    modes: Modes  # of the Jacobian in the middle, times half the step
    fundamental: Array  # [box, mode, power, mode]: how errors in the slow modes move; zero for the others
    converged: Array
    fastest: Array  # the greatest size of an eigenvalue, times half the step


@cache
def lags(rows: int, orders: int) -> Array:
    """[row, power]: the power of one factor that takes that of the other to the row's, or `orders` if there is none."""
    differences = np.arange(rows)[:, None] - np.arange(orders)
    return np.where((differences >= 0) & (differences < orders), differences, orders)


def multiplication(matrices: Array, rows: int) -> Array:
    """Polynomials [..., row, column, power] as matrices that take (column, power) to (row, power of the product)."""
    *batch, height, width, orders = matrices.shape
    padded = np.concatenate([matrices, np.zeros_like(matrices[..., :1])], axis=-1)
    return padded[..., lags(rows, orders)].swapaxes(-2, -3).reshape(*batch, height * rows, width * orders)


def derivative(orders: int, rows: int | None = None) -> Array:
    return np.eye(rows or orders, orders, 1) * np.arange(orders)


def _limit(orders: int) -> float:
    """The rate from which a mode is fast. A little beyond it, the series of a damped rotation would grow."""
    return 0.75 * float(math.factorial(orders) ** (1 / orders))


class _Conditions:
    """The equations of a step, for states in units of their scales."""

    def __init__(self, modes: Modes, scales: Array, orders: int):
        fast = abs(modes.rates) > _limit(orders)
        forward, backward = modes.forward * scales[:, None], modes.backward / scales[..., None]
        self.initial = ((backward * ~fast[:, None]) @ forward).real
        self._highest = ((backward * np.where(fast, 1 / modes.rates, 0.0)[:, None]) @ forward).real
        self._scales, self._signs, self._derivative = scales, (-1.0) ** np.arange(orders), derivative(orders)
        self._identity = np.eye(scales.shape[1] * orders).reshape(scales.shape[1], orders, -1)

    def _closed(self, defect: Array, mismatch: Array) -> Array:
        defect[:, :, -1] = self._highest @ defect[:, :, -1] + self.initial @ mismatch
        return defect.reshape(len(defect), -1, defect.shape[-1])

    def residual(self, series: Array, rates: Array, start: Array) -> Array:
        scales = self._scales[..., None]
        return self._closed(
            (self._derivative @ series - rates) / scales[..., None], (self._signs @ series - start) / scales
        )

    def matrix(self, jacobian: Array) -> Array:
        scaled = jacobian * (self._scales[:, None] / self._scales[..., None])[..., None]
        product = multiplication(scaled, len(self._signs)).reshape(len(scaled), *self._identity.shape)
        return self._closed(self._derivative @ self._identity - product, self._signs @ self._identity)


def expanded(rates: Map, setting: Setting, start: Array, scales: Array, degree: int) -> Series:
    """From polynomials [box, state, monomial] at the start of the steps."""
    (boxes, count, size), orders = start.shape, rates.terms.orders
    half, units = setting.clock.coefficients[:, :, 1:], scales[..., None, None]
    series = np.zeros((boxes, count, orders, size))
    series[:, :, 0] = start
    line, change = series[..., :1], np.full(boxes, np.inf)
    values, jacobian = rates.linearised(setting, line[..., 0])
    at_start = modes_of(half[..., 0] * jacobian[..., 0], scales)
    conditions = _Conditions(at_start, scales, orders)
    for _ in range(_MOST_ITERATIONS):
        residual = conditions.residual(line, half * values[..., None], start[..., :1])
        update = units * solved(conditions.matrix(half * jacobian), residual).reshape(line.shape)
        line -= update
        values, jacobian = rates.linearised(setting, line[..., 0])
        # Measured against the motion, so that it does not depend on the origin.
        motion = abs(line[:, :, 1:]).sum(axis=(2, 3)) + abs(start[..., 1:]).sum(axis=2) + _CONVERGED * scales
        change = (abs(update).sum(axis=(2, 3)) / motion).max(axis=1)
        if not np.any(change > _CONVERGED):
            break
    inverse = inverted(conditions.matrix(half * jacobian))
    for _ in range(max(degree, 2)):  # each sweep gets one more degree right
        residual = conditions.residual(series, half * rates.polynomials(setting, series), start)
        series -= units * (inverse @ residual).reshape(series.shape)
    modes = modes_of(half[..., 0] * jacobian[..., 0], scales)
    slow = (modes.rates.real > DAMPED) & (abs(modes.rates) < _RESOLVED * _limit(orders))
    followed = modes.backward / scales[..., None] * slow[:, None]
    moved = inverse[..., orders - 1 :: orders] @ (conditions.initial @ followed)
    fundamental = (modes.forward * scales[:, None]) @ moved.reshape(boxes, count, -1)
    fastest = np.maximum(abs(at_start.rates), abs(modes.rates) * (change < 1)[:, None]).max(axis=1)
    return Series(series, modes, fundamental.reshape(boxes, count, orders, count), change < 1, fastest)
