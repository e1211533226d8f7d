"""A fitted model at one point, as results report and draw it."""

import numpy as np

from odebound.engines.interface import Array
from odebound.io.fit_plots import Curves, Shaded
from odebound.methods.workspace import Workspace
from odebound.models.data import TRANSFORMS
from odebound.results.reported import drawing_times

_CURVE_POINTS = 301
_TOLERANCE = 1e-11


def measured(workspace: Workspace, point: Array, times: Array) -> Array:
    """The fit's outputs and then its estimated deviations, [expression, time]."""
    fit, simulator, points = workspace.problem.fit, workspace.simulator, point[:, None]
    assert fit is not None
    states = simulator(points, times, _TOLERANCE).states
    return simulator.values((*fit.outputs, *fit.noises), points, times, states)[..., 0]


@np.errstate(all="ignore")
def fitted_curves(workspace: Workspace, point: Array, until: float = -np.inf) -> Curves:
    """With a band of two deviations about each name whose measurements all have the same rule for theirs."""
    fit, model = workspace.problem.fit, workspace.ode
    assert fit is not None
    times = np.union1d(np.linspace(model.span[0], max(fit.times.max(), until), _CURVE_POINTS), fit.times)
    times = drawing_times(model, [node for node in fit.outputs if node not in set(model.states)], times)
    values, rows = measured(workspace, point, times), np.searchsorted(times, fit.times)
    curves, noises = values[: len(fit.names)], values[len(fit.names) :]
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
    return Curves(fit, times, curves, residuals, sd, Shaded("model ± 2 sd", times, band))
