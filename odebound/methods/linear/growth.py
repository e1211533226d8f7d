"""Bounds of e, where e' = A e + d, from bounds of e at the start and of the defect d.

They may be crude by a factor of thousands, since d is of the size of rounding. Each state has its own bound, so that
none depends on the unit of another.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.linear.energy import Energy
from odebound.methods.linear.forms import ADVICE
from odebound.methods.linear.matrices import FLOOR, Matrix, above, dense, rounding
from odebound.methods.linear.stepping import MOST_EIGENVALUES, SMALL, factored

_MOST_DENSE = 2000  # states
_ORDER = 18  # of Taylor's series of the exponential, on a step that the rates change by at most their size
_LEAST_STEPS = 64.0  # a chain of integrators has no eigenvalue that would ask for more
_MOST_POWERS, _WORK = 512, 1e9  # of one matrix: their number, and their multiplications
_MOST_ITERATED = 4000  # the fastest rate times the span, up to which iterating beats factoring
_UNBOUNDED = Cause("the method linear finds no bound for the growth of its rounding errors", ADVICE)


class Growth(Protocol):
    length: float  # of time, for which it holds

    def __call__(self, elapsed: float, initial: Array, greatest: Array, integral: Array) -> Array:
        """From bounds of |e| at the start, and of the greatest value and the integral of |d| since."""


def _fixed_point(first: Array, factor: Array) -> Array:
    """An X with X >= first + X factor. By induction, it bounds whatever obeys that recurrence."""
    found, power = 1.01 * first + FLOOR, 1.01 * factor
    for _ in range(12):
        deadline.check()
        if np.all(found >= above(first + found @ factor) - FLOOR / 2) and np.isfinite(found).all():
            return np.asarray(found)
        found, power = found + found @ power, power @ power
        power[power < FLOOR**1.5] = 0.0  # subnormal numbers are slow
    raise UncoveredError(_UNBOUNDED)


class Powers:
    """Bounds |exp(A t)| entry by entry, through the powers of the exponential of one short step.

    If P[j + 1] = E P[j] + R[j], then E^j - P[j] is a sum of lower powers of E times the R. So the greatest power
    bounds its own error, and nothing wraps. Many powers are taken in rounds, each on the last of the round before.
    """

    def __init__(self, matrix: Matrix, length: float, fastest: float):
        self.length, count = length, matrix.shape[0]
        size = dense(matrix.size)
        fastest = float(abs(np.linalg.eigvals(size)).max()) if count <= MOST_EIGENVALUES else fastest
        steps = max(_LEAST_STEPS, 2 * fastest * length)
        rounds = max(1, int(np.ceil(np.log(steps) / np.log(np.clip(_WORK / count**3, 8, _MOST_POWERS)))))
        each = int(np.ceil(steps ** (1 / rounds)))
        step = above(length / each**rounds)
        self._greatest, value, radius = self._first_step(matrix, step)
        self._integral = step * self._greatest
        for _ in range(rounds):
            power, greatest, total = np.eye(count), np.eye(count), np.zeros((count, count))
            for _ in range(each):
                deadline.check()
                total += abs(power)
                power = value @ power
                power[abs(power) < FLOOR] = 0.0
                np.maximum(greatest, abs(power), out=greatest)
            residual = above((radius + rounding(count) * abs(value)) @ total) + 2 * each * FLOOR
            greatest = _fixed_point(greatest, residual)
            value, radius = power, above(greatest @ residual)
            self._greatest = above(greatest @ self._greatest)
            self._integral = above((total + each * radius) @ self._integral)

    @staticmethod
    def _first_step(matrix: Matrix, step: float) -> tuple[Array, Array, Array]:
        """A bound of exp(|A| step), and exp(A step) with its radius."""
        identity, size = np.eye(matrix.shape[0]), step * matrix.size
        bound = _fixed_point(identity, above(dense(size)))
        value, tail = identity, bound
        for k in range(_ORDER, 0, -1):
            deadline.check()
            value, tail = identity + step / k * (matrix.value @ value), size @ tail / k + FLOOR
        # The errors of each of Horner's steps pass through the later ones, whose product the bound covers.
        return bound, value, above(size @ tail + bound @ (step * (matrix.slack @ bound) + rounding(0) * bound))

    def __call__(self, elapsed: float, initial: Array, greatest: Array, integral: Array) -> Array:
        forced = np.minimum(self._greatest @ integral, self._integral @ greatest)
        return np.asarray(above(self._greatest @ initial + forced))


class Comparison:
    """For large sparse systems that are dominated by their diagonal, as diffusion and transport are.

    Let M be A with magnitudes off the diagonal. If (rate - M) u >= |d| and u >= |e| at the start, then
    |e| <= u exp(rate t).
    """

    length = np.inf

    def __init__(self, matrix: Matrix, span: float, fastest: float):
        own = matrix.rows == matrix.columns
        self._others = matrix.kept(~own)
        diagonal = matrix.kept(own)
        self._diagonal = diagonal.value.diagonal() + diagonal.slack.diagonal()
        self._rate, self._span, self._iterated = 2 / span, span, fastest * span <= _MOST_ITERATED
        self._most_iterations = int(20 * fastest * span) + 1000
        self._bound = self._room = np.zeros(matrix.shape[0])
        self._cover(np.ones(matrix.shape[0]))

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse import diags_array

        return factored(diags_array(self._rate / 2 - self._diagonal) - self._others.size)

    def _cover(self, defect: Array) -> None:
        """Solves with half the rate, which leaves room for the errors of solving."""
        pivots, bound, others = self._rate / 2 - self._diagonal, 0 * defect, self._others
        for count in range(self._most_iterations if self._iterated else 3):
            deadline.check()
            if self._iterated:
                bound = (others.size @ bound + 2 * defect) / pivots
                if count % 16:
                    continue
            else:
                bound = abs(bound + self._factors.solve(2 * defect + others.size @ bound - pivots * bound))
            inflow, outflow = others.size @ bound + others.slack @ bound, (self._rate - self._diagonal) * bound
            room = outflow - inflow - rounding(0) * (abs(outflow) + inflow)
            if not (np.all(pivots > 0) and bound.max() < 1e9 * self._span * defect.max()):
                break
            if np.all(room >= defect):
                self._bound, self._room = bound, room
                return
        raise UncoveredError(_UNBOUNDED)

    def __call__(self, elapsed: float, initial: Array, greatest: Array, integral: Array) -> Array:
        # Defects far below the largest are lost in rounding when the linear system is solved.
        wanted = greatest + self._rate * initial / 4
        wanted = wanted + 1e-20 * wanted.max() + FLOOR
        if not 0.01 < (wanted / self._room).max() < 4:
            self._cover(wanted)
        scale = max((greatest / self._room).max(), (initial / self._bound).max())
        return np.asarray(above(scale * np.exp(self._rate * elapsed) * self._bound))


def growth_of(matrix: Matrix, length: float, span: float, fastest: float, transposed: bool = False) -> Growth:
    followed = matrix.transposed() if transposed else matrix
    if matrix.shape[0] > SMALL:
        with suppress(UncoveredError, RuntimeError):  # the second is SciPy's word for a singular matrix
            return Comparison(followed, span, fastest)
        if (energy := Energy(matrix, span, transposed)).holds:
            return energy
    if matrix.shape[0] > _MOST_DENSE:
        what = (
            f"beyond {_MOST_DENSE} states, the method linear needs a dominant diagonal, or an energy that cannot grow"
        )
        raise UncoveredError(Cause(what, "reduce the model"))
    return Powers(followed, length, fastest)
