"""Polynomials that nearly solve Z' = A Z + F on a step. Nothing here is trusted: `flow.py` bounds their defect."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.linear.forms import ADVICE
from odebound.methods.linear.matrices import Matrix, dense
from odebound.methods.linear.polynomials import DEGREE, TERMS, from_powers, mapped
from odebound.solvers.recent import Recent

# From the ends of a step to F [state, column, power], in the part of the step that has passed.
Forcing = Callable[[float, float], Array]

SMALL = 100  # states, up to which a step is one product with a stored matrix
_REACH = 4.0  # a step times the fastest rate, at which the polynomials are accurate to rounding
_POWERS = from_powers(31)  # on such a step, Taylor's series needs this many terms
_LEAST_STEPS, _MOST_STEPS = 8, 200_000  # over the span
_WORTH_SOLVING = 128, 4000  # explicit steps, beyond which implicit ones are tried: if small, and if not
_GROWTH, _SMOOTH = 4.0, 1e-12
MOST_EIGENVALUES = 300
_KEPT_STATES = 20_000  # summed over the sizes of step whose factors are kept


@cache
def _collocation() -> tuple[Array, Array, Array, Array]:
    """Radau's nodes, the Schur form of their integration matrix, and what takes values to Chebyshev's coefficients."""
    from scipy.linalg import schur

    roots = np.sort(legendre.legroots([0.0] * (DEGREE - 1) + [-1.0, 1.0]))
    integrals = chebyshev.chebvander(roots, DEGREE) @ chebyshev.chebint(np.eye(DEGREE), lbnd=-1, scl=0.5)
    triangle, basis = schur(integrals @ np.linalg.inv(chebyshev.chebvander(roots, DEGREE - 1)), "complex")
    return (roots + 1) / 2, triangle, basis, np.linalg.inv(chebyshev.chebvander(np.append(-1, roots), DEGREE))[:, 1:].T


def factored(matrix: Any) -> Any:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    deadline.check()
    return splu(csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)


class Stepper:
    """Steps depend on the eigenvalues, which no change of origin or unit moves. Stiff ones grow while they can."""

    def __init__(self, matrix: Matrix, span: float):
        self.matrix, self._states = matrix, matrix.shape[0]
        self.growth, self.fastest = self._spectrum()
        self.base = min(span / _LEAST_STEPS, _REACH / self.fastest if self.fastest else np.inf)
        self._stiff = span / self.base > _WORTH_SOLVING[self._states > SMALL]
        self._level, self._operators = 0, Recent[float, Array](8)
        self._factors = Recent[float, Any](1 + int(np.clip(_KEPT_STATES / max(self._states, 1), 1, 32)))

    def _spectrum(self) -> tuple[float, float]:
        """The fastest growth, where that is cheap to know, and the fastest change."""
        if self._states <= MOST_EIGENVALUES:
            values = np.linalg.eigvals(dense(self.matrix.value))
            return max(float(values.real.max()), 0.0), float(abs(values).max())
        vector, logarithms = np.ones(self._states), []
        for _ in range(64):
            vector = self.matrix.size @ vector
            if not (largest := vector.max()) > 0:
                return 0.0, 0.0
            vector /= largest
            logarithms.append(np.log(largest))
        return 0.0, float(np.exp(np.mean(logarithms[-32:])))

    def _explicit(self, step: float, start: Array, forcing: Array) -> Array:
        terms = np.empty((len(_POWERS), *start.shape))
        terms[0] = start
        for k in range(1, len(terms)):
            rate = self.matrix.value @ terms[k - 1]
            np.multiply(rate + forcing[..., k - 1] if k <= forcing.shape[2] else rate, step / k, out=terms[k])
        return np.asarray(terms.reshape(len(terms), -1).T @ _POWERS).reshape(*start.shape, TERMS)

    def _implicit(self, step: float, start: Array, forcing: Array) -> Array:
        nodes, triangle, basis, to_coefficients = _collocation()
        if step not in self._factors:
            shifted = (self._identity - step * value * self.matrix.value for value in np.diag(triangle))
            self._factors[step] = [*map(factored, shifted)]
        rates = (self.matrix.value @ start)[..., None] + mapped(forcing, nodes ** np.arange(forcing.shape[2])[:, None])
        rates = np.tensordot(basis.conj().T, rates, (1, 2))
        changes = np.empty_like(rates)
        for k in reversed(range(DEGREE)):
            changes[k] = self._factors[step][k].solve(step * np.tensordot(triangle[k, k:], rates[k:], 1))
            rates[k] += self.matrix.value @ changes[k]
        found = mapped(np.tensordot(changes, basis, (0, 1)).real, to_coefficients)
        found[..., 0] += start
        return found

    @cached_property
    def _identity(self) -> Any:
        from scipy.sparse import eye_array

        return np.eye(self._states) if isinstance(self.matrix.value, np.ndarray) else eye_array(self._states)

    def _solved(self, step: float, start: Array, forcing: Array) -> Array:
        """[state, column, coefficient]"""
        if step > 1.5 * self.base:
            return self._implicit(step, start, forcing)
        if (count := self._states) > SMALL or forcing.shape[2] > 1:
            return self._explicit(step, start, forcing)
        if step not in self._operators:
            units = np.eye(2 * count)
            operator = self._explicit(step, units[:count], units[count:, :, None])
            self._operators[step] = operator.transpose(0, 2, 1).reshape(-1, 2 * count)
        found: Array = self._operators[step] @ np.concatenate([start, forcing[..., 0]])
        return found.reshape(count, TERMS, -1).transpose(0, 2, 1)

    def _is_smooth(self, step: float, found: Array, weights: Array, peaks: Array) -> bool:
        """Whether the last coefficients are negligible beside each state, and beside what flows into it."""
        peaks = np.maximum(peaks, abs(found[..., 0]) @ weights)
        scale = peaks + self.matrix.size @ peaks / (1 / step + abs(self.matrix.value.diagonal()))
        scale += 1e-3 * peaks.max() * (self._states > SMALL)  # ahead of a front, cells are never smooth
        return bool(np.all(abs(found[..., -2:]).sum(axis=2) @ weights <= _SMOOTH * scale))

    def steps(
        self, start: float, end: float, values: Array, forcing: Forcing, integrated: int = 0
    ) -> Iterator[tuple[float, Array]]:
        """The end of each step, and its polynomials. Of the last `integrated` columns, only integrals will count."""
        if start == end:
            return
        count = max(1, int(np.ceil((end - start) / self.base * (1 - 1e-9))))
        stiff, grain = self._stiff and count > _WORTH_SOLVING[0], float(np.spacing(max(abs(start), abs(end))))
        # Whole multiples of the grain add up exactly, so that equal steps share their matrices.
        shortest = float(np.ceil((end - start) / count / grain) * grain)
        time, level, wait, peaks = start, self._level if stiff else 0, 0, np.zeros(self._states)
        for _ in range(_MOST_STEPS):
            deadline.check()
            until = min(time + shortest * _GROWTH**level, end)
            found = self._solved(step := until - time, values, forcing(time, until))
            if stiff:
                weights = np.where(np.arange(values.shape[1]) < values.shape[1] - integrated, 1.0, step)
                if level and not self._is_smooth(step, found, weights, peaks):
                    level, wait = level - 1, int(max(2, (time - start) / (shortest * _GROWTH ** (level - 1)) / 3))
                    continue
                peaks = np.maximum(peaks, abs(found[..., 0]) @ weights)
                self._level, wait = level, wait - 1
                if wait <= 0 and until - start >= 2 * _GROWTH * step and end - until > 2 * _GROWTH * step:
                    level += 1
            yield until, found
            if until == end:
                return
            time, values = until, found.sum(axis=2)
        raise UncoveredError(Cause(f"at t = {time:.6g} the method linear ran out of steps", ADVICE))
