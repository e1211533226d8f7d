"""The corner and the signal that push one expression furthest at one time. Nothing here is trusted.

The adjoint y solves y' = -y A backward from that time. The sign of y B is the worst disturbance.
"""

import numpy as np
from numpy.polynomial import chebyshev

from odebound.engines.interface import Array
from odebound.methods.linear.analysis import Analysis
from odebound.methods.linear.polynomials import DEGREE, TERMS
from odebound.methods.linear.system import Affine
from odebound.models.phases import equal_stages

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(TERMS)


class Slopes:
    """Of an expression at a time: by each variable, and by each disturbance on each of some equal stages."""

    def __init__(self, analysis: Analysis, outputs: Affine, row: int, time: float, stages: int):
        self._system = system = analysis.system
        self._signals, self._stages = analysis.signals(outputs), np.array(equal_stages(system.model.span, stages))
        self.variables = np.zeros(len(system.model.variables))
        self.signal = np.zeros((stages, len(system.model.disturbances)))
        guards, adjoint = system.model.phases.starts, np.eye(1, outputs.count, row)[0]
        adjoint = self._through(outputs, time, adjoint)
        cuts = self._signals.starts[self._signals.starts <= time]
        for start, end in zip(cuts[::-1], np.append(cuts[1:], time)[::-1], strict=True):
            phase = int(np.searchsorted(guards, start, "right")) - 1
            matrix, inputs = system.rates.at(phase)
            stepper = analysis.dynamics.stepper(matrix.transposed())
            later, unforced = end, np.zeros((len(adjoint), 1, 1))
            for until, found in stepper.steps(-end, -start, adjoint[:, None], lambda *_, f=unforced: f):
                self._integrate(phase, -until, later, inputs.value.T @ found[:, 0])
                later, adjoint = -until, found[:, 0].sum(axis=1)
            for reset in reversed([reset for reset in system.resets if start in reset.times]):
                after, adjoint[reset.rows] = adjoint[reset.rows], 0.0
                adjoint = adjoint + self._through(reset.values, start, after)
        self._through(system.initial, guards[0], adjoint)

    def _add(self, sources: Array, times: Array, slopes: Array) -> None:
        """Slopes [input, time]."""
        system, stages = self._system, np.searchsorted(self._stages, times, "right") - 1
        chosen = (sources > 0) & (sources < system.variables.stop)
        np.add.at(self.variables, sources[chosen] - 1, slopes[chosen].sum(axis=1))
        chosen = (sources >= system.disturbances.start) & (sources < system.disturbances.stop)
        np.add.at(self.signal, (stages, sources[chosen, None] - system.disturbances.start), slopes[chosen])

    def _powers(self, part: Affine, start: float, end: float) -> Array:
        return self._signals.on(start, end)[0][[self._signals.places[signal] for signal in part.signals]]

    def _through(self, part: Affine, time: float, weights: Array) -> Array:
        """Takes in the slopes by a map's inputs, and returns those by the states."""
        phase = int(np.searchsorted(self._system.model.phases.starts, time, "right")) - 1
        own, inputs = part.at(phase)
        slopes = (weights @ inputs.value) * self._powers(part, time, time)[:, 0]
        self._add(part.sources(phase), np.array([time]), slopes[:, None])
        return np.asarray(weights @ own.value)

    def _integrate(self, phase: int, start: float, end: float, backward: Array) -> None:
        """Over one step, from Chebyshev's coefficients [input, coefficient] of y B, which run from its end."""
        rates, inside = self._system.rates, self._stages[(start < self._stages) & (self._stages < end)]
        edges = np.concatenate([[start], inside, [end]])
        parts = (edges - start) / (end - start)
        nodes = (parts[:-1, None] + np.diff(parts)[:, None] * (_NODES + 1) / 2).ravel()
        powers = self._powers(rates, start, end)
        values = (backward @ chebyshev.chebvander(1 - 2 * nodes, DEGREE).T) * (
            powers @ nodes ** np.arange(powers.shape[1])[:, None]
        )
        slopes = values.reshape(len(values), len(edges) - 1, TERMS) @ _WEIGHTS * np.diff(edges)
        self._add(rates.sources(phase), edges[:-1], slopes / 2)
