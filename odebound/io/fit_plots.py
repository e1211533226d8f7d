"""Pictures of estimates: a model against its data, and a paving of the consistent values."""

import itertools
from collections.abc import Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.io.plots import BLUE, GREY, ORANGE, Figure, panels, plain, polygons, with_legend
from odebound.models.data import Fit


def against_data(title: str, fit: Fit, t: Array, curves: Array, residuals: Array) -> Figure:
    """A panel for each measured name, with its curve [name, time], and a last one for all residuals."""
    figure, axes = panels(len(fit.names) + 1, title)
    for column, (name, panel) in enumerate(zip(fit.names, axes[:-1], strict=False)):
        own = fit.columns == column
        bars = np.where(np.isnan(fit.errors), fit.sd, fit.errors)[own]
        panel.errorbar(
            fit.times[own],
            fit.values[own],
            None if np.isnan(bars).all() else bars,
            fmt="o",
            color=GREY,
            markersize=4,
            label="data",
        )
        panel.plot(t, curves[column], color=BLUE, label="model")
        panel.set(xlabel="t", ylabel=plain(name))
        axes[-1].plot(
            fit.times[own],
            residuals[own],
            "o",
            markersize=4,
            label=plain(f"residual of {name}") if len(fit.names) <= 6 else None,
        )
    axes[-1].axhline(0.0, color=GREY, linewidth=0.8)
    axes[-1].set(xlabel="t", ylabel="data - model")
    return with_legend(figure)


def paving(title: str, names: Sequence[str], inner: Array, boundary: Array) -> Figure:
    """Boxes [box, name, (low, high)] on the plane of each pair of names."""
    pairs = list(itertools.combinations(range(len(names)), 2)) or [(0, -1)]
    figure, axes = panels(len(pairs), title, height=3.6)
    for (across, up), panel in zip(pairs, axes, strict=True):
        for boxes, colour, label in ((boundary, ORANGE, "undecided"), (inner, BLUE, "consistent")):
            heights = boxes[:, up] if up >= 0 else np.tile([0.0, 1.0], (len(boxes), 1))
            corners = np.stack([boxes[:, across][:, [0, 1, 1, 0]], heights[:, [0, 0, 1, 1]]], axis=2)
            panel.add_collection(
                polygons(list(corners), facecolor=colour, edgecolor="white", linewidth=0.15, label=label)
            )
        panel.autoscale_view()
        panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel=plain(names[across]), ylabel=plain(names[up]))
        panel.yaxis.set_visible(up >= 0)
    return with_legend(figure)
