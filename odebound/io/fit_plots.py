"""Pictures of estimates: a model against its data, and the projections of a set of values."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.io.canvas import COLOURS, GREY, ORANGE, RED, Canvas, Figure, Panel, View
from odebound.io.lettering import lettered
from odebound.models.data import TRANSFORMS, Fit

_MOST_OUTLINED = 1500  # boxes; the outlines of more would hide their colour


class Shaded(NamedTuple):
    label: str
    t: Array
    ends: Array  # [time, name, (low, high)]; NaN where there is none
    proved: bool = False


class Curves(NamedTuple):
    fit: Fit
    names: Sequence[str]  # the measured ones, and then any other states and outputs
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
    best: Array | None
    note: str


def estimates(view: View, curves: Curves | None = None, shadows: Shadows | None = None) -> Figure:
    """A panel for each measured name and one for all residuals; then one for each pair of the set's names."""
    columns = [] if curves is None else view.chosen(curves.names, len(curves.fit.names))
    names = [] if curves is None else [curves.names[column] for column in columns]
    further = ["residuals"] if curves is not None and view.states is None else []
    if shadows is None:
        pairs, canvas = [], Canvas(view, names, further, together=True)
    else:
        pairs = list(itertools.combinations(range(len(shadows.names)), 2)) or [(0, -1)]
        further += [" and ".join(dict.fromkeys(shadows.names[k] for k in pair)) for pair in pairs]
        advice = "choose a plane" if curves is None else "choose a plane, some states or band=True"
        canvas = Canvas(view, names, further, optional=False, height=3.4, note=shadows.note, advice=advice)
    if curves is not None:
        for index, column in enumerate(columns[: canvas.count]):
            _against_data(canvas, index, curves, column)
        if canvas.further:
            _residuals(canvas, curves)
    if shadows is not None:
        for index, pair in enumerate(pairs, canvas.count + (curves is not None)):
            _projection(canvas, index, shadows, *pair, free="xy" if curves is None else "")
    return canvas.finished()


def _against_data(canvas: Canvas, index: int, curves: Curves, column: int) -> None:
    fit, band = curves.fit, curves.band
    own, factor = fit.columns == column, TRANSFORMS[fit.transforms[column]] if column < len(fit.names) else 0.0
    panel = canvas.panel(index, "t", curves.names[column], "y" if factor else "")
    values, sd, model, axes = fit.values[own], fit.sd[own], curves.model[column], panel.axes
    if own.any():
        bars = abs(values * np.expm1(np.outer([-1, 1], sd) / factor)) if factor else np.array([sd, sd])
        bars = np.where(np.isnan(fit.errors[own]), bars, fit.errors[own])
        colour, label = (panel.colour, panel.label("data")) if canvas.together else (GREY, "data")
        bars = None if np.isnan(bars).all() else bars
        axes.errorbar(fit.times[own], values, bars, fmt="o", color=colour, markersize=4, label=label)
    with panel.unseen():
        panel.named(axes.plot(curves.t, model, color=panel.colour)[0], "model")
    ends = band.ends[:, column]
    # A loose band must not flatten the data, nor a model that starts at zero on a logarithmic axis.
    seen = np.concatenate([values, model[np.isfinite(model)]])
    if "y" in panel.log and np.any(seen > 0):
        positive = values[values > 0] if np.any(values > 0) else seen[seen > 0]
        limits = positive.min() / 10, seen.max() * 10
    else:
        limits = (seen.min() - 2 * np.ptp(seen), seen.max() + 2 * np.ptp(seen)) if seen.size else (-np.inf, np.inf)
    panel.include(curves.t, np.append(model, ends).clip(*limits))
    if not np.isnan(ends).all():
        label = f"{band.label} ({canvas.view.caption.source})" if band.proved and canvas.view.axes else band.label
        panel.band(band.t, *ends.T, label=panel.label(label) if canvas.together else label)


def _residuals(canvas: Canvas, curves: Curves) -> None:
    fit, scaled = curves.fit, bool(np.all(curves.sd > 0))
    difference = "data - model, as transformed" if fit.log_factors.any() else "data - model"
    axes = canvas.panel(canvas.count, "t", "residual / sd" if scaled else difference, free="x").axes
    for column, name in enumerate(fit.names):
        own, few = fit.columns == column, len(fit.names) <= len(COLOURS)
        style = {"color": COLOURS[column], "label": f"residual of {lettered(name, 36)}"} if few else {"color": GREY}
        axes.plot(fit.times[own], curves.residuals[own] / (curves.sd[own] if scaled else 1.0), "o", ms=4, **style)
    axes.axhline(0.0, color=GREY, linewidth=0.8)


def _projection(canvas: Canvas, index: int, shadows: Shadows, across: int, up: int, free: str) -> None:
    """With one name, `up` is negative and the boxes are drawn as bars."""
    everything = np.concatenate([shadows.inner, shadows.boundary])
    drawn = {"x": across} | ({"y": up} if up >= 0 else {})
    # Within a decade, matplotlib's own ticks of a logarithmic axis collide, and we set none in the user's axes.
    wide = abs(everything).max(axis=(0, 2), initial=0.0) / 10 > abs(everything).min(axis=(0, 2), initial=np.inf)
    usual = "".join(x for x, k in drawn.items() if shadows.logarithmic[k] and (wide[k] or not canvas.view.axes))
    free = "".join(axis for axis in free if axis in drawn)
    panel = canvas.panel(index, shadows.names[across], shadows.names[up] if up >= 0 else "", usual, free, name="")
    for axis, k in drawn.items():
        sizes = abs(everything[:, k])
        if axis in panel.log and panel.scale(axis) == "linear" and sizes.any() and np.any(everything[:, k] <= 0):
            getattr(panel.axes, f"set_{axis}scale")("symlog", linthresh=sizes[sizes > 0].min())
    outlined = len(everything) <= _MOST_OUTLINED and len(shadows.names) <= 2
    colour = ORANGE if panel.first else panel.colour
    _draw_boxes(panel, shadows.boundary, across, up, outlined, colour, alpha=0.3).set_label("not ruled out")
    panel.named(_draw_boxes(panel, shadows.inner, across, up, outlined, panel.colour), shadows.label, proved=True)
    if not len(everything):
        panel.note("the set is empty")
    if shadows.best is not None:
        height = shadows.best[up] if up >= 0 else 0.5
        panel.axes.plot(shadows.best[across], height, "+", color=RED, markersize=9, label="best fit")
    if up < 0 and canvas.view.axes is None:
        panel.axes.yaxis.set_visible(False)


def _draw_boxes(panel: Panel, boxes: Array, across: int, up: int, outlined: bool, color: str, alpha: float = 1) -> Any:
    from matplotlib.collections import PolyCollection

    heights = boxes[:, up] if up >= 0 else np.tile([0.0, 1.0], (len(boxes), 1))
    corners = np.stack([boxes[:, across][:, [0, 1, 1, 0]], heights[:, [0, 0, 1, 1]]], axis=2)
    edges: dict[str, Any] = {"edgecolor": "white" if outlined else color, "linewidth": 0.15 if outlined else 0.5}
    panel.include(corners[..., 0], corners[..., 1])
    return panel.axes.add_collection(PolyCollection(list(corners), facecolor=color, alpha=alpha, **edges), False)
