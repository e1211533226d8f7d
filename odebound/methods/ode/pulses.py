"""Times at which a numerical integrator must stop, so that no step passes over a short pulse in the rates."""

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import DomainError
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.models.ode import ODE

_POLYNOMIAL = frozenset({"variable", "add", "subtract", "multiply", "negative"})
_HIDDEN = 0.1  # the part of its range that a term may hide between two stops
_HALVINGS, _MOST_STOPS = 24, 512
_EVEN_STOPS = 64  # where a parameter can move a pulse to any time


def stops(model: ODE) -> Array:
    """The model's breaks, and enough times to see each peak of the terms that follow the time and no state."""
    order = ordered(model.rates)
    forcing = dependents(order, [model.time]) - dependents(order, model.states)
    terms = [node for node in order if node in forcing and node.operation not in _POLYNOMIAL]
    movable = dependents(order, set(model.symbols) - {model.time})
    times = np.linspace(*model.span, 1 + (_EVEN_STOPS if movable.intersection(terms) else 1))
    terms = [node for node in terms if node not in movable]
    for _ in range(_HALVINGS if terms else 0):
        try:
            ranges = evaluate(terms, {model.time: Interval(times[:-1], times[1:])})
        except DomainError:
            break
        values = np.array(evaluate(terms, {model.time: times}))
        lower, upper = (np.array([getattr(x, end) for x in ranges]) for end in ("lower", "upper"))
        with np.errstate(invalid="ignore"):
            hidden = upper - lower - abs(np.diff(values))
            whole = (upper.max(axis=1) - lower.min(axis=1))[:, None]
            split = (hidden > _HIDDEN * whole + 1e-12 * abs(upper)).any(axis=0)
        if not split.any() or len(times) + split.sum() > _MOST_STOPS:
            break
        times = np.union1d(times, (0.5 * times[:-1] + 0.5 * times[1:])[split])
    return np.union1d(model.breaks, times[:-1])
