"""A fitted model at one point, as results report and draw it."""

from collections.abc import Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.io.canvas import View
from odebound.io.fit_plots import Curves, Shaded
from odebound.methods.workspace import Workspace
from odebound.models.data import TRANSFORMS
from odebound.results.reported import drawing_times, for_logarithmic_axis, reported

_CURVE_POINTS = 301
_TOLERANCE = 1e-11


def values_over_time(workspace: Workspace, point: Array, times: Array, nodes: Sequence[Node]) -> Array:
    """[expression, time]"""
    simulator, points = workspace.simulator, point[:, None]
    states = simulator(points, times, _TOLERANCE).states
    return simulator.values(nodes, points, times, states)[..., 0]


def drawable(workspace: Workspace, view: View) -> dict[str, Node]:
    """The measured names; and if the view chooses among them, all other states and outputs."""
    fit = workspace.problem.fit
    assert fit is not None
    found = dict(zip(fit.names, fit.outputs, strict=True))
    return found if view.states is None else found | reported(workspace.ode) | found


@np.errstate(all="ignore")
def fitted_curves(workspace: Workspace, view: View, point: Array, until: float = -np.inf) -> Curves:
    """With a band of two deviations about each name whose measurements all have the same rule for theirs."""
    fit, model = workspace.problem.fit, workspace.ode
    assert fit is not None
    times = np.union1d(np.linspace(model.span[0], max(fit.times.max(), until), _CURVE_POINTS), fit.times)
    if view.logarithmic_x:
        times = np.union1d(times, for_logarithmic_axis(np.union1d(times[:2], fit.times), earlier=0.1))
    drawn = drawable(workspace, view)
    times = drawing_times(model, [node for node in drawn.values() if node not in set(model.states)], times)
    values = values_over_time(workspace, point, times, (*drawn.values(), *fit.noises))
    curves, noises, rows = values[: len(drawn)], values[len(drawn) :], np.searchsorted(times, fit.times)
    noises[np.unique(fit.noise_columns[fit.laplace])] *= np.sqrt(2)  # from the scale to the deviation
    sd, band = fit.sd.copy(), np.full((len(times), len(curves), 2), np.nan)
    sd[fit.estimated] = noises[fit.noise_columns[fit.estimated], rows[fit.estimated]]
    for column, curve in enumerate(curves):
        which, given = (np.unique(x[fit.columns == column]) for x in (fit.noise_columns, fit.sd))
        if len(which) == len(given) == 1:
            offsets = np.reshape(noises[which[0]] if which[0] >= 0 else given, (-1, 1)) * [-2, 2]
            factor = TRANSFORMS[fit.transforms[column]]
            band[:, column] = curve[:, None] * np.exp(offsets / factor) if factor else curve[:, None] + offsets
    residuals = -fit.differences(curves[fit.columns, rows])
    if until == -np.inf:  # an experiment is not solved past its own data
        for column in np.unique(fit.columns):
            later = times > fit.times[fit.columns == column].max()
            curves[column, later], band[later, column] = np.nan, np.nan
    return Curves(fit, [*drawn], times, curves, residuals, sd, Shaded("model ± 2 sd", times, band))
