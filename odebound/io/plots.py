"""Pictures without time: relaxations, ranges, and the gap of a search."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io.canvas import BLUE, COLOURS, GREY, ORANGE, Canvas, Figure, View

_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)))
_SIDES = {"convex": (BLUE, "-"), "concave": (ORANGE, "-"), "lower": (BLUE, ":"), "upper": (ORANGE, ":")}
GAP_PANELS = ("objective", "gap")


class Section(NamedTuple):
    """Quantities along one variable."""

    variable: str
    grid: Array
    values: Mapping[str, Array]  # by name
    sides: Mapping[str, Mapping[str, Array]]  # by name, and then by the side of the relaxation
    levels: Sequence[tuple[str, float]] = ()  # bounds of the objective, with their labels
    source: str = ""  # of the sides, if the caption is that of another result
    note: str = ""


class History(NamedTuple):
    nodes: Array
    bound: Array
    best: Array
    quantity: str = "objective"


def section(view: View, drawn: Section) -> Figure:
    names = [list(drawn.values)[column] for column in view.chosen(list(drawn.values))]
    canvas = Canvas(view, names, note=drawn.note)
    for index, name in enumerate(names[: canvas.count]):
        panel = canvas.panel(index, drawn.variable, name, name="")
        earlier = len(panel.axes.lines)
        panel.axes.plot(drawn.grid, drawn.values[name], color=GREY, label="value")
        for order, (side, values) in enumerate(drawn.sides.get(name, {}).items()):
            colour, dashes = _SIDES[side]
            (line,) = panel.axes.plot(drawn.grid, values, dashes, color=colour if panel.first else panel.colour)
            label = f"{side} ({drawn.source})" if drawn.source else side
            if order:
                line.set_label(label)
            else:
                panel.named(line, label, proved=not drawn.source)
        for order, (label, level) in enumerate(drawn.levels, earlier):
            style = {"color": COLOURS[(1 + order) % len(COLOURS)], "linestyle": _DASHES[order % len(_DASHES)]}
            label = panel.numbered(label if math.isfinite(level) else f"{label}: {level}")
            panel.axes.plot(drawn.grid[[0, -1]], [level, level], linewidth=1.2, label=label, **style)
    return canvas.finished()


def ranges(view: View, names: Sequence[str], lower: Array, upper: Array, samples: Array) -> Figure:
    """Each quantity's bounds, around sampled values [quantity, sample]."""
    if "x" in (view.log or ""):
        raise InputError('the samples of an enclosure are only put in order, so x has no scale; use log="y".')
    columns = view.chosen(names)
    canvas = Canvas(view, [names[column] for column in columns])
    for index, column in enumerate(columns[: canvas.count]):
        panel, ends = canvas.panel(index, "samples, in order", names[column]), np.array([lower[column], upper[column]])
        panel.axes.plot(np.sort(samples[column]), ".", color=GREY, markersize=3, label="sampled values")
        if ends[0] <= ends[1]:
            panel.include([0, samples.shape[1]], ends)
            panel.named(panel.band([0, samples.shape[1]], *np.column_stack([ends, ends])), "bounds", proved=True)
        else:
            panel.note("there is no value")
    return canvas.finished()


def gap(view: View, history: History) -> Figure:
    """The two bounds of a search, and the gap between them."""
    view.refuse_states("the picture of a search's gap")
    canvas = Canvas(view, [history.quantity], GAP_PANELS[1:], advice="")
    draw_gap(canvas, 0, history, free="xy")
    return canvas.finished()


def draw_gap(canvas: Canvas, index: int, history: History, free: str = "") -> None:
    nodes = np.maximum(history.nodes, 1)  # a search may end while it bounds its first box
    ends = canvas.panel(index, "nodes", history.quantity, "x", free, name="")
    style, colour = (".-", ORANGE) if ends.first else (".--", ends.colour)
    ends.axes.step(nodes, history.best, style, where="post", color=colour, label=ends.numbered("best value"))
    ends.named(ends.axes.step(nodes, history.bound, ".-", where="post", color=ends.colour)[0], "bound", proved=True)
    ends.include(x=[1, nodes.max(initial=10)])
    if not np.isfinite(history.bound).any():
        ends.note("there is no finite bound")
    if canvas.further:
        with np.errstate(invalid="ignore"):
            width = abs(history.best - history.bound)
        between = canvas.panel(index + 1, "nodes", "gap", "xy", free.replace("y", ""))
        colour = GREY if between.first else between.colour
        between.named(between.axes.step(nodes, width, ".-", where="post", color=colour)[0])
        between.include(x=[1, nodes.max(initial=10)])
        if not np.isfinite(width).any():
            between.note("there is no finite gap")
