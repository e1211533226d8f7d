"""PEtab's objective as the cost of a fit, and the constant that the cost leaves out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.graph.node import Node
from odebound.methods.likelihood import LOG_OPERATIONS
from odebound.models.data import Fit
from odebound.models.units import Units
from odebound.solvers.safe_bounds import rounding_error

_OF_PRIORS = 1e-9  # the error that is allowed for a prior's constant, which special functions compute


class Term(NamedTuple):
    """One measurement. Terms of one name have the same output, transform and kind of noise."""

    name: str
    output: Node
    time: float
    value: float
    transform: str
    noise: Node
    laplace: bool

    @property
    def sd(self) -> float:
        """NaN unless it is a weight in the cost. Otherwise the cost has its logarithm."""
        return math.nan if self.laplace or self.noise.value is None else self.noise.value


def fit_of(terms: Sequence[Term]) -> Fit:
    named = {term.name: term for term in terms}
    columns = {name: index for index, name in enumerate(named)}
    keys = [(term.noise.serial, term.laplace) if math.isnan(term.sd) else None for term in terms]
    noises = {key: term.noise for key, term in zip(keys, terms, strict=True) if key}
    places: dict[object, int] = {key: index for index, key in enumerate(noises)}
    sd = np.array([term.sd for term in terms])
    return Fit(
        names=tuple(named),
        outputs=tuple(term.output for term in named.values()),
        columns=np.array([columns[term.name] for term in terms]),
        times=np.array([term.time for term in terms]),
        values=np.array([term.value for term in terms]),
        weights=np.where(np.isnan(sd), 1.0, 1 / sd**2),
        sd=sd,
        errors=np.full(len(terms), np.nan),
        notes=(),
        transforms=tuple(term.transform for term in named.values()),
        noises=tuple(noises.values()),
        noise_columns=np.array([places.get(key, -1) for key in keys]),
        laplace=np.array([term.laplace for term in terms]),
    )


def units_of(terms: Sequence[Term], of_priors: Sequence[float]) -> Units:
    """Each density has its own factor, a known deviation, and the slope of any logarithm at the measured value."""
    parts = [math.log(2) if term.laplace else math.log(2 * math.pi) / 2 for term in terms]
    parts += [math.log(term.sd) for term in terms if not math.isnan(term.sd)]
    parts += [math.log(term.value) for term in terms if term.transform != "none"]
    parts += [math.log(math.log(10)) for term in terms if term.transform == "log10"]
    error = float(rounding_error(np.abs(parts).sum(), LOG_OPERATIONS)) + _OF_PRIORS * sum(1 + abs(x) for x in of_priors)
    total = math.fsum([*parts, *of_priors])
    return Units(0.5, total - error, total + error)
