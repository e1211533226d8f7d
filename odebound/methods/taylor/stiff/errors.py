"""Bounds of the distance e between the solutions and the polynomials P of a step.

With T the modes' matrix, T e obeys (T e)' = B T e + d, where B is a mean Jacobian and d the defect of P. At the start
T e lies in a zonotope, and a point c of that moves about as Y c, for the polynomials Y of `Series.fundamental`. The
rest u = T e - Y c obeys u' = B u + (B Y - Y') c + d. The sizes of its entries stay under the solution of a linear
system that has the real parts of B on its diagonal, and the sizes of B elsewhere. So a fast mode has the error of its
forcing over its rate.
"""

from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.stiff.balls import Ball, applied, enclosed_inverse, raised, total
from odebound.methods.taylor.stiff.comparison import compared
from odebound.methods.taylor.stiff.equations import Map
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, weighted
from odebound.methods.taylor.stiff.series import DAMPED, Series, derivative, multiplication

_ATTEMPTS, _ROOM = 3, 1.5  # an error is assumed, with this room, and then confirmed
_PASSING = 0.1  # the weight of an error that dies out within a step
_LEAST_GENERATORS, _GENERATORS_PER_STATE = 96, 24


class Enclosure(NamedTuple):
    """The states are the polynomials, plus the generators times numbers from -1 to 1."""

    polynomials: Array  # [box, state, monomial]
    generators: Array  # [box, state, generator]

    @classmethod
    def boxed(cls, polynomials: Array, remainder: Array, *generators: Array) -> "Enclosure":
        return cls(
            polynomials, np.concatenate([*generators, remainder[..., None] * np.eye(remainder.shape[1])], axis=2)
        )

    @property
    def error(self) -> Array:
        return total(abs(self.generators))

    @property
    def models(self) -> Models:
        return Models(self.polynomials[:, :, None], self.error)

    def of(self, boxes: Array) -> "Enclosure":
        return Enclosure(self.polynomials[boxes], self.generators[boxes])


class Estimates(NamedTuple):
    """Parts [box, state] of a step's error, by their cause. They only choose steps."""

    time: Array  # truncation in time
    ranges: Array  # truncation in the ranges, and rounding
    frozen: Array  # all that the comparison would add if the Jacobian kept its value from the middle of the step
    moving: Array  # what it adds beyond that


class Step(NamedTuple):
    states: Models  # over the step; NaN where it has failed
    end: Enclosure
    estimates: Estimates


def _at_ends(orders: int) -> Ball:
    return Ball.exactly(np.array([[-1.0], [1.0]]) ** np.arange(orders))


def _defect(rates: Map, left: Ball, forward: Ball, setting: Setting, series: Array) -> tuple[Array, Array]:
    """A bound of T (h f(P) / 2 - P'), and the part of it that a shorter step would remove."""
    (terms, remainder), from_time = rates.terms(setting, Models(series, np.zeros(series.shape[:2])))
    values, remainder = left.of_models(terms.reshape(*remainder.shape, -1), remainder)
    slope = (derivative(series.shape[2]) @ series).reshape(*series.shape[:2], -1)
    change, rounded = forward.of_models(slope, EPSILON * total(abs(slope)))
    polynomial = total(abs(values - change))
    of_time = polynomial + applied(abs(left.middle), from_time)
    return raised(polynomial + remainder + rounded).max(axis=0), of_time.max(axis=0)


def _drift(line: Array, fundamental: Array) -> Array:
    """The sizes of B Y - Y' over a step, for polynomials B [half, box, row, column, power]."""
    boxes, count, orders, _ = fundamental.shape
    rows, flat = 2 * orders - 1, Ball.exactly(fundamental.reshape(boxes, -1, count))
    product = (Ball.exactly(multiplication(line, rows)) @ flat).reshape(len(line), boxes, count, rows, count)
    slope = Ball.exactly(derivative(orders, rows)) @ Ball.exactly(fundamental)
    return np.asarray(total((product - slope).size, -2).max(axis=0))


def _majorants(slopes: Expressions, jacobian: Models) -> Array:
    """The comparison's matrix for a step, and what it would be if the Jacobian's centre did not move."""
    coefficients, remainder = jacobian
    sizes, diagonal = abs(coefficients), np.arange(remainder.shape[-1])
    frozen = raised(total(sizes[..., 1:, 1:], (-2, -1)) + remainder)
    rests = np.array([raised(frozen + total(sizes[..., 1:, 0])), frozen])
    matrices = raised(total(sizes[..., 0, :]) + rests)
    greatest = slopes.ranges(coefficients[..., diagonal, diagonal, 0, :].real, np.zeros(1))[1]
    matrices[..., diagonal, diagonal] = np.nextafter(greatest + rests[..., diagonal, diagonal], np.inf)
    return np.asarray(matrices.max(axis=1))


def _responses(matrices: Array, initial: Array, forcing: Array) -> tuple[Array, Array]:
    """Of y' = M y + forcing from s = -1 to 1, for columns [box, mode, cause]: at the end, and at all times."""
    count, causes = initial.shape[1:]
    system = np.zeros((*matrices.shape[:-2], count + causes, count + causes))
    system[..., :count, :count], system[..., :count, count:] = matrices, forcing
    start = np.concatenate([initial, np.broadcast_to(np.eye(causes), (len(initial), causes, causes))], axis=1)
    end, highest = compared(2 * system, start)
    return end[..., :count, :], highest[..., :count, :]


def _reduced(generators: Array, box: Array) -> tuple[Array, Array]:
    """If there are too many, those that lie closest to an axis go into the box (Girard, 2005)."""
    most = _LEAST_GENERATORS + _GENERATORS_PER_STATE * box.shape[1]
    if (surplus := generators.shape[2] - most) <= 0:
        return generators, box
    shares = abs(generators) / (total(abs(generators)) + box)[..., None]
    order = np.argsort(shares.sum(axis=1) - shares.max(axis=1), axis=1)
    generators = np.take_along_axis(generators, order[:, None], axis=2)
    return generators[..., surplus:], raised(box + total(abs(generators[..., :surplus])))


def _in_states(backward: Ball, generators: Ball, box: Array, polynomials: Array, rounded: Array) -> Enclosure:
    """An error is real. So it is the real part of what the modes give, where each has a disc of errors."""
    kept, box = _reduced(generators.middle, raised(box + total(generators.radius)))
    moved, added = backward @ Ball.exactly(kept), backward * Ball.exactly(box[:, None])
    parts = [moved.middle.real, added.middle.real, *[added.middle.imag] * np.iscomplexobj(added.middle)]
    return Enclosure.boxed(polynomials, raised(rounded + total(moved.radius) + total(added.radius)), *parts)


def enclosed(rates: Map, setting: Setting, start: Enclosure, series: Series, least: Array) -> Step:
    """`least` is an error [box, state] that is too small to matter."""
    states, modes, fundamental, *_ = series
    forward, backward = Ball.exactly(modes.forward), enclosed_inverse(modes.forward, modes.backward)
    half = setting.clock.coefficients[:, :, 1]
    left, back = Ball(half, raised(EPSILON * half)) * (forward @ rates.matrix), backward.size
    defect, defect_of_time = _defect(rates, left, forward, setting, states)

    at_ends = _at_ends(states.shape[2])
    ends, rounded = weighted(at_ends, states)
    gap = Ball.exactly(start.polynomials) - Ball.exactly(ends[:, :, 0])
    mismatch, misread = forward.of_models(gap.middle, raised(total(gap.radius) + rounded))
    mismatch = total(abs(mismatch))
    carried, transition = forward @ Ball.exactly(start.generators), at_ends @ Ball.exactly(fundamental)
    sizes, reach = total(carried.size), total(abs(fundamental), -2)
    unfollowed = total((carried - transition[:, :, 0] @ carried).size)
    initial, followed = np.stack([mismatch, misread, unfollowed], axis=2), applied(reach, sizes)

    expected = followed + initial.sum(axis=2) + defect * 2 / np.maximum(1.0, -2 * modes.rates.real)
    assumed = 2 * _ROOM * applied(back, expected) + least
    for _ in range(_ATTEMPTS):
        jacobian, remainder = rates.jacobian(left, backward, setting, Models(states, assumed))
        line = jacobian[..., 0]
        spread = raised(total(abs(jacobian[..., 1:]), (-2, -1)) + remainder)
        drift, varying = applied(_drift(line, fundamental), sizes), applied(spread.max(axis=0), followed)
        # The first two causes add up to at least the defect, however it is divided.
        of_time = np.clip(defect_of_time, 0.0, defect)
        forcing = raised(np.stack([of_time, defect - of_time, drift + varying], axis=2))
        end, highest = _responses(_majorants(rates.slopes, Models(jacobian, remainder)), initial, forcing)
        error = applied(back, followed + total(highest[0]))
        confirmed = (error < assumed).all(axis=1, keepdims=True)
        hopeful = ~confirmed & series.converged[:, None] & (error < 1e3 * assumed).all(axis=1, keepdims=True)
        if not hopeful.any():
            break
        assumed = np.where(hopeful, np.maximum(assumed, _ROOM * error), assumed)

    frozen = applied(back, total(end[1]))
    moving = applied(back, total(end[0]) + drift / np.maximum(0.5, -modes.rates.real)) - frozen
    # What a damped mode is off by does not pile up. So it may be as much as the error that the step starts with.
    damped = modes.rates.real < DAMPED
    lasting, passing = (applied(back, highest[0, ..., 0] * kind) for kind in (~damped, damped))
    of_step = lasting + _PASSING * np.maximum(passing - start.error, 0.0)
    estimates = Estimates(of_step, applied(back, highest[0, ..., 1]), frozen, moving)
    final = _in_states(backward, transition[:, :, 1] @ carried, total(end[0]), ends[:, :, 1], rounded)
    return Step(Models(states, np.where(confirmed, error, np.nan)), final, estimates)


def mapped(function: Map, setting: Setting, start: Enclosure) -> Enclosure:
    """After a jump. The error goes to J e, with J enclosed on all that the error allows."""
    models, (boxes, count, _) = start.models, start.polynomials.shape
    terms, remainder = function.terms.forward(setting, models._replace(remainder=np.zeros((boxes, count))))[0]
    polynomials, remainder = function.matrix.of_models(terms[:, :, 0], remainder)
    left = function.matrix[None][np.zeros(boxes, int)]
    slopes, rest = (part[0] for part in function.jacobian(left, Ball.exactly(np.eye(count)), setting, models))
    jacobian = Ball(slopes[..., 0, 0], raised(total(abs(slopes[..., 0, 1:])) + rest))
    moved = jacobian @ Ball.exactly(start.generators)
    return Enclosure.boxed(polynomials, raised(remainder + total(moved.radius)), moved.middle)
