"""What ranges of a fit's outputs say of its cost, once noise levels, scales and offsets are solved for."""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.likelihood import Ends, Likelihood, Parts, least_of_groups
from odebound.methods.scales import Scales
from odebound.models.nuisance import noise_levels, scaled_outputs
from odebound.models.problem import Problem
from odebound.solvers.safe_bounds import rounding_error, sum_below

_BISECTIONS = 10  # for each end of a level; the next box goes on from there


class Assessment(NamedTuple):
    parts: Parts
    lower: Array  # [variable, box]: outside these ends, which may cross, the cost is at the budget or above
    upper: Array
    best: Array  # about the best value of each variable that is solved for, and NaN for the others


class ClosedForms:
    """A goal's outputs begin with the measured ones, the noises, and then these `factors`."""

    def __init__(self, problem: Problem):
        fit = problem.fit
        assert fit is not None
        self.likelihood, self.levels, forms = Likelihood(problem), noise_levels(problem), scaled_outputs(problem)
        places: dict[Node, int] = {node: index for index, node in enumerate((*fit.outputs, *fit.noises))}
        factors = dict.fromkeys(factor for form in forms.values() for factor in form.values())
        self.factors = [factor for factor in factors if factor not in places]
        places |= {factor: len(fit.outputs) + len(fit.noises) + k for k, factor in enumerate(self.factors)}
        self._scales = Scales(problem, self.likelihood, forms, places)
        self.variables = [*(level.variable for level in self.levels), *self._scales.variables]

    @np.errstate(all="ignore")
    def assessed(self, ranges: Ends, places: Ends, noise_places: Ends, box: Ends, budget: Array) -> Assessment:
        """From ranges [time, output, box], and where the measurements and their deviations are in those."""
        read = ((ranges[0][x], ranges[1][x]) for x in (places, noise_places))
        parts = self.likelihood.parts(next(read), next(read), box)
        found = Assessment(parts, box[0], box[1], np.full(box[0].shape, np.nan))
        if self._scales.variables:
            found = Assessment(*self._scales(ranges, places, parts, box, budget))
        return self.with_levels(found, found.parts, found.parts.squares, budget)

    @np.errstate(all="ignore")
    def with_levels(self, found: Assessment, parts: Parts, typical: Array, budget: Array) -> Assessment:
        """Confine the noise levels. Their best values are those for the `typical` sums of squares [part, box]."""
        lower, upper, best = (x.copy() for x in found[1:])
        others = parts.others()
        for variable, noise, factor, rest in self.levels:
            for part in np.flatnonzero(self.likelihood.noise_of == noise):
                squares, count, low, high = parts.squares[part], parts.counts[part], parts.low[part], parts.high[part]
                middle, ends = np.clip(np.sqrt(squares / count), low, high), []
                power = 2 if self.likelihood.laplace[part] else 1
                for end in (low, high):
                    inner, outer = np.maximum(middle, 1e-300), end
                    for _ in range(_BISECTIONS):
                        cut = np.sqrt(inner) * np.sqrt(np.maximum(outer, 1e-300))
                        costs = least_of_groups(squares, count, np.minimum(cut, end), np.maximum(cut, end))
                        beyond = sum_below(costs, others[part]) >= budget
                        inner, outer = np.where(beyond, inner, cut), np.where(beyond, cut, outer)
                    ends.append((outer**power - rest) / factor)
                error = rounding_error(np.abs(ends) + abs(rest / factor), 2)
                lower[variable] = np.fmax(lower[variable], np.min(ends - error, axis=0))
                upper[variable] = np.fmin(upper[variable], np.max(ends + error, axis=0))
                best[variable] = (np.sqrt(typical[part] / count) ** power - rest) / factor
        return Assessment(parts, lower, upper, best)
