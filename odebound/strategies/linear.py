"""When the default verbs take the method `linear`, and when they leave a model to Taylor models."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.linear.analysis import Analysis
from odebound.methods.linear.forms import is_bilinear
from odebound.methods.linear.margins import LinearMargins
from odebound.methods.linear.method import Linear
from odebound.methods.linear.tube import LinearTube
from odebound.methods.method import Reach
from odebound.methods.workspace import Workspace

_FEW = 12  # states or ranges, up to which Taylor models are as tight and as fast
_SEVERAL_STATES, _SEVERAL_RANGES = 200, 32  # up to which they take a few seconds
_STIFF = 5000.0  # the fastest rate times the span
_TIGHT, _USEFUL = 0.03, 1.0  # the excess that is accepted: where Taylor models may do better, and where they cannot
_margins: "WeakKeyDictionary[Workspace, LinearMargins | None]" = WeakKeyDictionary()


def _analysis(workspace: Workspace) -> Analysis | None:
    model = workspace.ode
    large = len(model.states) > _FEW
    if not is_bilinear(model) and not large:
        return None
    analysis = Linear().analysis(workspace)
    rates = analysis.system.rates
    if large or model.disturbances:
        return analysis
    if rates.remainders:
        return None
    stiff = analysis.dynamics.stepper(rates.at(0)[0]).fastest * analysis.dynamics.span > _STIFF
    return analysis if stiff or len(model.wide) > _FEW else None


def suits_taylor_models(workspace: Workspace) -> bool:
    """Whether they should be tried first: they keep the terms that this method can only bound as disturbances."""
    model = workspace.ode
    moderate = _FEW < len(model.states) <= _SEVERAL_STATES and len(model.wide) <= _SEVERAL_RANGES
    return moderate and not (model.disturbances or is_bilinear(model) or workspace.simulator.stiff)


def _has_rival(analysis: Analysis) -> bool:
    """Whether splitting the box may gain what this method cannot."""
    model = analysis.system.model
    return len(model.states) <= _FEW and bool(analysis.system.rates.remainders or not model.disturbances)


def linear_reach(workspace: Workspace, times: Array | None) -> Reach | None:
    try:
        if (analysis := _analysis(workspace)) is None:
            return None
        reach = (tube := LinearTube(workspace, analysis)).reach(times)
    except UncoveredError:
        return None
    return replace(reach, method=Linear.name) if tube.excess <= (_TIGHT if _has_rival(analysis) else _USEFUL) else None


def linear_margins(workspace: Workspace) -> LinearMargins | None:
    """If they decide the problem, or no other method would on so many states."""
    if workspace not in _margins:
        found = None
        try:
            if (analysis := _analysis(workspace)) is not None:
                found = LinearMargins(workspace.problem, analysis)
                if not found.decided and (len(workspace.ode.states) <= _FEW or analysis.system.rates.remainders):
                    found = None
        except UncoveredError:
            found = None
        _margins[workspace] = found
    return _margins[workspace]
