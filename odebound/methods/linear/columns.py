"""Which column follows which source.

In a cooperative system, exp(A t) has no negative entry. Sources that each push all states one way then reach their
extremes together, for any expression whose weights have one sign, and so they share a column.
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.linear.generators import Kind
from odebound.methods.linear.matrices import FLOOR, Matrix
from odebound.methods.linear.system import Affine, Scenario, System

MOST_ENTRIES = 2e6  # states times columns; each takes some kilobytes during a step


def _signs(groups: Array, matrix: Matrix, count: int) -> Array:
    """For each group of entries: 1 if none may be negative, else -1 if none may be positive, else 0."""
    negative, positive = (np.bincount(groups, sign * matrix.middle < matrix.radius, count) for sign in (1, -1))
    return np.where(negative == 0, 1.0, np.where(positive == 0, -1.0, 0.0))


def _shared_signs(system: System, outputs: Affine, count: int) -> Array:
    """For each source, the sign with which it may join a shared column, or else 0."""
    matrix = system.rates.at(0)[0]
    if np.any((matrix.middle < matrix.radius) & (matrix.rows != matrix.columns)):
        return np.zeros(count)
    excluded, blocks, groups = np.zeros(count, bool), [], []
    for phase in range(len(system.model.phases.starts)):
        own = outputs.at(phase)[0]
        if not _signs(own.rows, own, outputs.count).all():
            return np.zeros(count)
        for part in (outputs, *(reset.values for reset in system.resets)):
            excluded[part.sources(phase)] = True
        for part in (system.rates,) if phase else (system.rates, system.initial):
            inputs, sources = part.at(phase)[1], part.sources(phase)
            excluded[sources[np.array([signal is not None for signal in part.signals], bool)]] = True
            blocks.append((0, 0, inputs))
            groups.append(sources[inputs.columns])
    return np.where(excluded, 0.0, _signs(np.concatenate(groups), Matrix.of_blocks((0, 0), *blocks), count))


class Columns:
    """The centre, then the variables. Kernels are numbered apart."""

    def __init__(self, system: System, scenario: Scenario, outputs: Affine, sharing: bool):
        self._system, self._scenario, count = system, scenario, len(scenario.lower)
        signs = _shared_signs(system, outputs, count) if sharing else np.zeros(count)
        self._weights, self._places = np.where(signs == 0, 1.0, signs) * scenario.radius, np.zeros(count, int)

        def place(sources: slice, first: int) -> int:
            wide = np.arange(count)[sources][scenario.radius[sources] > 0]
            shared, alone = wide[signs[wide] != 0], wide[signs[wide] == 0]
            self._places[shared], self._places[alone] = first + len(alone), first + np.arange(len(alone))
            return len(alone) + bool(len(shared))

        self.kinds = np.repeat([Kind.CENTRE, Kind.EXACT], [1, place(system.variables, 1)])
        exact = place(system.disturbances, 0)
        self.kernel_kinds = np.repeat([Kind.EXACT, Kind.DOUBT], [exact, place(system.remainders, exact)])
        self.count = len(self.kinds) + len(self.kernel_kinds)

    def _spread(self, sources: Array, chosen: Array, width: int) -> Array:
        if max(len(sources), len(self._system.places)) * width > MOST_ENTRIES:
            what = f"{len(self._system.places)} states with {width} independent ranges are too many for a tube"
            raise UncoveredError(Cause(what, "use verify, or fewer ranges"))
        found, rows = np.zeros((len(sources), width)), np.flatnonzero(chosen & (self._scenario.radius[sources] > 0))
        found[rows, self._places[sources[rows]]] = self._weights[sources[rows]]
        return found

    def inputs(self, sources: Array, stage: int, width: int) -> Array:
        """[input, column]"""
        found, centre = self._spread(sources, sources < self._system.disturbances.start, width), self._scenario.centre
        if self._scenario.signal is not None:
            centre = centre.copy()
            centre[self._system.disturbances] = self._scenario.signal[stage]
        found[:, 0] = centre[sources]
        return found

    def free_radii(self, sources: Array) -> Array:
        """Of the inputs that vary freely in time; zero for the others."""
        return np.where(sources >= self._system.disturbances.start, self._scenario.radius[sources], 0.0)

    def kernels(self, phase: int) -> tuple[Array, Array, Array]:
        """Their values [state, kernel] at the start of an epoch, their error, and their kinds."""
        matrix, sources = self._system.rates.at(phase)[1], self._system.rates.sources(phase)
        inputs = self._spread(sources, sources >= self._system.disturbances.start, len(self.kernel_kinds))
        return matrix.times(inputs), matrix.slack @ (self.free_radii(sources) + FLOOR), self.kernel_kinds
