"""One tube from two that both hold. The second may have no columns for the outputs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.method import Reach, weakest
from odebound.methods.workspace import Workspace

_USELESS = 1e3  # a width, in multiples of the largest sampled value
_NARROWER = 0.97  # what another tube must gain in some mean width, to be worth solving again for each question


def useful_until(workspace: Workspace, reach: Reach) -> float:
    peaks = workspace.simulator.peaks
    useful = np.all((reach.upper - reach.lower)[:, : len(peaks)] < _USELESS * peaks, axis=1)
    return float(reach.t[np.logical_and.accumulate(useful)].max(initial=workspace.ode.span[0]))


def gains(own: Reach, other: Reach, factor: float, negligible: Array | float = 0.0) -> bool:
    """Whether the other tube, at the same times, brings some mean width under a factor of its own."""
    before, after = ((x.upper - x.lower).mean(axis=0)[: other.lower.shape[1]] for x in (own, other))
    return bool(np.any(after < factor * before - negligible))


def _common(own: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    lower, upper = own[0].copy(), own[1].copy()
    both = slice(min(lower.shape[1], other[0].shape[1]))
    lower[:, both], upper[:, both] = (
        np.fmax(lower[:, both], other[0][:, both]),
        np.fmin(upper[:, both], other[1][:, both]),
    )
    return lower, upper


def intersected(own: Reach, other: Reach) -> Reach:
    """Of two tubes at the same times. What the other says of its tightness replaces what the first said."""

    def at(times: Array) -> tuple[Array, Array]:
        return _common(own.at(times), other.at(times))

    def during(expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        found = [x.during(expressions, windows) for x in (own, other) if x.during]
        return _common(found[0], found[-1])

    lower, upper = _common((own.lower, own.upper), (other.lower, other.upper))
    return replace(
        own,
        lower=lower,
        upper=upper,
        at=at,
        during=during if own.during or other.during else None,
        guarantee=weakest(own.guarantee, other.guarantee),
        method="+".join(dict.fromkeys([*own.method.split("+"), other.method])),
        message=other.message,
        loose_because=other.loose_because and own.loose_because,
    )


def narrowed_by(own: Reach, other: Reach) -> Reach:
    """A complete tube, intersected with another if that gains enough."""
    return intersected(own, other) if other.complete and gains(own, other, _NARROWER) else own


def continued(own: Reach, longer: Reach) -> Reach:
    """The longer tube, within the bounds of the first for as long as those last."""

    def within(times: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        if count := int(np.sum(times <= own.t[-1])):
            lower, upper = lower.copy(), upper.copy()
            lower[:count], upper[:count] = _common((lower[:count], upper[:count]), own.at(times[:count]))
        return lower, upper

    lower, upper = longer.lower, longer.upper
    with suppress(deadline.Expired):
        lower, upper = within(longer.t, lower, upper)
    found = replace(longer, lower=lower, upper=upper, at=lambda times: within(times, *longer.at(times)))
    return replace(found, during=longer.during or own.during)
