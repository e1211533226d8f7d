"""Pictures of estimates: a model against its data, and the projections of a set of values."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.io.plots import BLUE, GREY, ORANGE, RED, Figure, panels, plain, polygons, with_legend
from odebound.models.data import TRANSFORMS, Fit

_MOST_NAMES = 17  # which leaves room for the residuals and six projections
_MOST_OUTLINED = 1500  # boxes; the outlines of more would hide their colour
_DECADE = 10.0  # a logarithmic axis that spans less than this factor gets plain numbers as ticks


class Shaded(NamedTuple):
    label: str
    t: Array
    ends: Array  # [time, name, (low, high)]; not finite where there is none


class Curves(NamedTuple):
    fit: Fit
    t: Array
    model: Array  # [name, time]
    residuals: Array  # of each measurement, data less model after any transform
    sd: Array  # of each measurement, given or estimated; NaN where there is none
    band: Shaded


class Shadows(NamedTuple):
    names: Sequence[str]
    inner: Array  # [box, name, (low, high)]
    boundary: Array
    label: str  # of the inner boxes
    logarithmic: Array  # for each name
    best: Array | None = None


def estimates(title: str, curves: Curves | None = None, shadows: Shadows | None = None) -> Figure:
    """A panel for each measured name and one for all residuals; then one for each pair of the set's names."""
    count = 0 if curves is None else min(len(curves.fit.names), _MOST_NAMES if shadows else _MOST_NAMES + 6)
    if curves is not None and count < len(curves.fit.names):
        title = f"{title} (the first {count} of {len(curves.fit.names)} names)"
    pairs = [] if shadows is None else list(itertools.combinations(range(len(shadows.names)), 2)) or [(0, -1)]
    figure, axes = panels(count + bool(curves) + len(pairs), title, height=3.0 if shadows is None else 3.4)
    if curves is not None:
        for column in range(count):
            _against_data(axes[column], curves, column)
        _residuals(axes[count], curves)
    if shadows is not None:
        for pair, panel in zip(pairs, axes[count + bool(curves) :], strict=False):
            _projection(panel, shadows, *pair)
    return with_legend(figure)


def _against_data(panel: Any, curves: Curves, column: int) -> None:
    fit, band = curves.fit, curves.band
    own, factor = fit.columns == column, TRANSFORMS[fit.transforms[column]]
    values, sd = fit.values[own], fit.sd[own]
    bars = abs(values * np.expm1(np.outer([-1, 1], sd) / factor)) if factor else np.array([sd, sd])
    bars = np.where(np.isnan(fit.errors[own]), bars, fit.errors[own])
    style = {"fmt": "o", "color": GREY, "markersize": 4, "label": "data"}
    panel.errorbar(fit.times[own], values, None if np.isnan(bars).all() else bars, **style)
    panel.plot(curves.t, curves.model[column], color=BLUE, label="model")
    panel.set(xlabel="t", ylabel=plain(fit.names[column]), yscale="log" if factor else "linear")
    if (known := np.isfinite(band.ends[:, column]).all(axis=1)).any():
        (bottom, top), (low, high) = panel.get_ylim(), np.where(known, band.ends[:, column].T, np.nan)
        panel.fill_between(band.t, low, high, color=BLUE, alpha=0.2, linewidth=0, label=band.label)
        # A loose band must not flatten the data, nor a model that starts at zero on a logarithmic axis.
        room = 2 * (top - bottom)
        limits = (values.min() / 10, values.max() * 10) if factor and len(values) else (bottom - room, top + room)
        panel.set_ylim(*np.clip(panel.get_ylim(), *limits))


def _residuals(panel: Any, curves: Curves) -> None:
    fit, scaled = curves.fit, bool(np.all(curves.sd > 0))
    for column, name in enumerate(fit.names):
        own, label = fit.columns == column, plain(f"residual of {name}") if len(fit.names) <= 6 else None
        panel.plot(
            fit.times[own], curves.residuals[own] / (curves.sd[own] if scaled else 1.0), "o", markersize=4, label=label
        )
    panel.axhline(0.0, color=GREY, linewidth=0.8)
    difference = "data - model, as transformed" if fit.log_factors.any() else "data - model"
    panel.set(xlabel="t", ylabel="residual / sd" if scaled else difference)


def _projection(panel: Any, shadows: Shadows, across: int, up: int) -> None:
    """With one name, `up` is negative and the boxes are drawn as bars."""
    from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

    everything = np.concatenate([shadows.inner, shadows.boundary])
    for k, scale, axis in ((across, panel.set_xscale, panel.xaxis), (up, panel.set_yscale, panel.yaxis)):
        sizes, logarithmic = abs(everything[:, k]), k >= 0 and shadows.logarithmic[k] and everything[:, k].any()
        if logarithmic and np.all(everything[:, k] > 0):
            scale("log")
        elif logarithmic:  # a range of negative numbers, or one that ends at zero
            scale("symlog", linthresh=sizes[sizes > 0].min())
        if not logarithmic or sizes.max() < _DECADE * sizes.min():
            axis.set(major_locator=MaxNLocator(5), major_formatter=ScalarFormatter(), minor_locator=NullLocator())
    width = 0.15 if len(everything) <= _MOST_OUTLINED and len(shadows.names) <= 2 else 0.0
    for boxes, colour, label in ((shadows.boundary, ORANGE, "undecided"), (shadows.inner, BLUE, shadows.label)):
        heights = boxes[:, up] if up >= 0 else np.tile([0.0, 1.0], (len(boxes), 1))
        corners = np.stack([boxes[:, across][:, [0, 1, 1, 0]], heights[:, [0, 0, 1, 1]]], axis=2)
        edges = {"edgecolor": "white" if width else colour, "linewidth": width or 0.5}
        panel.add_collection(polygons(list(corners), facecolor=colour, label=label, **edges), autolim=False)
        panel.update_datalim(corners.reshape(-1, 2))
    if shadows.best is not None:
        panel.plot(
            shadows.best[across], shadows.best[up] if up >= 0 else 0.5, "+", color=RED, markersize=9, label="best fit"
        )
    panel.autoscale_view()
    panel.set(xlabel=plain(shadows.names[across]), ylabel=plain(shadows.names[up]))
    panel.yaxis.set_visible(up >= 0)
