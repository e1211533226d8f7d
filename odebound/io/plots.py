"""Pictures of results, from plain arrays. Only drawing one loads matplotlib."""

import math
import os
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io.tables import printable

if TYPE_CHECKING:
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"
BLUE, ORANGE, GREEN, RED, GREY = "#1f66b0", "#d9730d", "#2b8a3e", "#c92a2a", "#444444"
MOST_PANELS = 24
_LETTERS_PER_INCH = 10  # of a title
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)))


def plain(text: str) -> str:
    return printable(text).replace("$", r"\$")


def polygons(corners: Sequence[Array], **style: Any) -> Any:
    from matplotlib.collections import PolyCollection

    return PolyCollection(corners, **style)


def panels(count: int, title: str, height: float = 3.0) -> tuple[Figure, list[Any]]:
    import matplotlib.figure

    if count > MOST_PANELS:
        title = f"{title} (the first {MOST_PANELS} of {count})"
    count = min(count, MOST_PANELS)
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    size = (max(6.4, 4.2 * columns), height * rows + 1.0)
    # A figure that pyplot knows shows itself in a notebook; without pyplot, no window system is touched.
    pyplot = sys.modules.get("matplotlib.pyplot")
    figure: Figure = (pyplot.figure if pyplot else matplotlib.figure.Figure)(figsize=size, layout="constrained")
    lines = textwrap.wrap(printable(title), int(_LETTERS_PER_INCH * size[0]), max_lines=3, placeholder=" ...")
    figure.suptitle("\n".join(map(plain, lines)))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    entries = {
        label: line for panel in figure.axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 4 if figure.get_figwidth() > 8 else 3),
        frameon=False,
    )
    return figure


def relaxations(
    title: str, variable: str, grid: Array, curves: Mapping[str, Mapping[str, Array]], levels: Mapping[str, float]
) -> Figure:
    """A panel for each name, with its curves along one variable. The last panel also gets the levels."""
    figure, axes = panels(len(curves), title)
    styles = {"value": (GREY, "-"), "convex": (BLUE, "-"), "concave": (ORANGE, "-"), "lower": (BLUE, ":")}
    for panel, (name, lines) in zip(axes, curves.items(), strict=False):
        for label, values in lines.items():
            colour, dashes = styles.get(label, (ORANGE, ":") if label == "upper" else (GREEN, "-"))
            panel.plot(grid, values, color=colour, linestyle=dashes, label=label)
        panel.set(xlabel=plain(variable), ylabel=plain(name))
    for index, (label, level) in enumerate(levels.items()):
        if math.isfinite(level):
            style = {"color": f"C{2 + index}", "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}
            axes[-1].axhline(level, label=plain(f"{label} bound"), **style)
    return with_legend(figure)


def ranges(title: str, names: Sequence[str], lower: Array, upper: Array, samples: Array) -> Figure:
    """Each quantity's bounds, around sampled values [quantity, sample]."""
    figure, axes = panels(len(names), title)
    for index, panel in enumerate(axes):
        if np.isfinite([lower[index], upper[index]]).all():
            panel.axhspan(lower[index], upper[index], color=BLUE, alpha=0.18, label="bounds")
        panel.plot(np.sort(samples[index]), ".", color=GREY, markersize=3, label="sampled values, in order")
        panel.set(ylabel=plain(names[index]), xticks=[])
    return with_legend(figure)


def gap(title: str, nodes: Array, bound: Array, fun: Array) -> Figure:
    """The two bounds of a search, and the gap between them."""
    figure, (ends, between) = panels(2, title)
    draw_gap(ends, between, nodes, bound, fun)
    return with_legend(figure)


def draw_gap(ends: Any, between: Any, nodes: Array, bound: Array, fun: Array) -> None:
    nodes = np.maximum(nodes, 1)  # a search may end while it bounds its first box
    with np.errstate(invalid="ignore"):
        width = abs(fun - bound)
    ends.step(nodes, fun, ".-", where="post", color=ORANGE, label="best value")
    ends.step(nodes, bound, ".-", where="post", color=BLUE, label="bound")
    between.step(nodes, np.where(width > 0, width, np.nan), ".-", where="post", color=GREY, label="gap")
    ends.set(ylabel="objective")
    between.set(ylabel="gap", yscale="log" if np.any((width > 0) & (width < np.inf)) else "linear")
    for panel in (ends, between):
        panel.set(xlabel="nodes", xscale="log", xlim=(0.8, 1.25 * nodes.max(initial=10)))
        panel.tick_params(axis="x", which="minor", labelbottom=False)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        check_format(path)
        figure.savefig(path, dpi=130)
    return figure


def check_format(path: str | os.PathLike[str]) -> None:
    formats = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise InputError(f"{os.fspath(path)}: the ending names no picture format; use .png, .svg or .pdf.")
