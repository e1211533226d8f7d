"""Pictures of tubes: over time, and in a phase plane."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.io.plots import BLUE, GREY, ORANGE, RED, Figure, panels, plain, polygons, with_legend

_PALE_BLUE, _MIDDLE_BLUE = "#d7e3f1", "#a9c3e2"
_SAMPLE: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "alpha": 0.6}
_STEEPER, _VISIBLE = 8.0, 1e-3  # a jump is so much steeper than its neighbours, and this part of the curve's extent


class Limit(NamedTuple):
    state: int
    value: float
    span: tuple[float, float]


class Counterexample(NamedTuple):
    t: Array
    states: Array  # [time, state]
    worst: int  # the row at which a constraint fails most


class Reached(NamedTuple):
    t: Array
    lower: Array  # [time, state]
    upper: Array


class Drawing(NamedTuple):
    names: Sequence[str]
    t: Array
    lower: Array  # [time, state]
    upper: Array
    samples: Array  # [time, state, sample]
    limits: Sequence[Limit]
    counterexample: Counterexample | None
    jumping: bool  # whether the model lets a column jump
    reached: Reached | None = None

    def view(self, state: int) -> tuple[float, float] | None:
        """Bounds that diverge would flatten everything else, so the view then stays near the trajectories."""
        inner, ends = self.samples[:, state], np.array([self.lower[:, state], self.upper[:, state]])
        if self.reached is not None:
            inner = np.append(inner, [self.reached.lower[:, state], self.reached.upper[:, state]])
        inner, ends = inner[np.isfinite(inner)], ends[np.isfinite(ends)]
        if not (inner.size and ends.size and np.ptp(ends) > 10 * np.ptp(inner) > 0):
            return None
        return max(ends.min(), inner.min() - 3 * np.ptp(inner)), min(ends.max(), inner.max() + 3 * np.ptp(inner))

    @np.errstate(all="ignore")
    def jumps(self, t: Array, curves: Array) -> Array:
        """Whether any of some curves [time, curve] jumps between one time and the next."""
        rises, extent = abs(np.diff(curves, axis=0)), np.fmax.reduce(curves) - np.fmin.reduce(curves)
        slopes = np.pad(rises / np.diff(t)[:, None], ((1, 1), (0, 0)), constant_values=np.nan)
        steep = slopes[1:-1] > _STEEPER * np.fmax(slopes[:-2], slopes[2:])
        return np.asarray((steep & (rises > _VISIBLE * extent)).any(axis=1) & self.jumping)

    def broken(self, t: Array, path: Array) -> Array:
        """A path [time, 2] in a plane as its two coordinates, with a gap at each jump."""
        return np.insert(path, 1 + np.flatnonzero(self.jumps(t, path)), np.nan, axis=0).T


def draw_limit(panel: Any, limit: Limit) -> None:
    lasting = limit.span[0] < limit.span[1]
    style = {"color": RED, "markersize": 14, "markeredgewidth": 2, "label": "limit" if lasting else "limit at one time"}
    panel.plot(limit.span, [limit.value] * 2, "--" if lasting else "_", **style)


def _draw_counterexample(panel: Any, line: Array, worst: Array) -> None:
    panel.plot(*line, color=ORANGE, linewidth=1.8, label="counterexample")
    panel.plot(*worst, "o", color=RED, fillstyle="none", markersize=10, label="where it fails most")


def _draw_reached(panel: Any, t: Array, lower: Array, upper: Array, jumping: bool) -> None:
    """It is known at these times alone, so nothing joins them where a jump may lie between."""
    if not (known := lower < upper).any():
        return
    style = {"color": _MIDDLE_BLUE, "label": "certainly reached"}
    if jumping or len(t) == 1:
        panel.vlines(t[known], lower[known], upper[known], linewidth=1.5, zorder=1.5, **style)
    else:
        panel.fill_between(t, lower, upper, where=known, linewidth=0, **style)


def _finished(figure: Figure) -> Figure:
    figure.set_figwidth(max(figure.get_figwidth(), 8.0))  # room for the legend
    return with_legend(figure)


def over_time(title: str, drawing: Drawing) -> Figure:
    figure, axes = panels(len(drawing.names), title)
    t = drawing.t
    for state, panel in enumerate(axes):
        lower, upper = drawing.lower[:, state], drawing.upper[:, state]
        panel.fill_between(t, lower, upper, color=_PALE_BLUE, linewidth=0, label="bounds")
        if (inner := drawing.reached) is not None:
            _draw_reached(panel, inner.t, inner.lower[:, state], inner.upper[:, state], drawing.jumping)
        panel.plot(t, drawing.samples[:, state], **_SAMPLE)[0].set_label("sample trajectories")
        panel.plot(t, lower, t, upper, color=BLUE, linewidth=1.3)
        for limit in (limit for limit in drawing.limits if limit.state == state):
            draw_limit(panel, limit)
        if (marked := drawing.counterexample) is not None:
            line = np.array([marked.t, marked.states[:, state]])
            _draw_counterexample(panel, line, line[:, marked.worst])
        panel.set(xlabel="t", ylabel=plain(drawing.names[state]))
        if view := drawing.view(state):
            panel.set_ylim(view)
    return _finished(figure)


def trajectory(title: str, names: Sequence[str], t: Array, curves: Array, limits: Sequence[Limit]) -> Figure:
    """The curves are [time, name]."""
    figure, axes = panels(len(names), title)
    for column, panel in enumerate(axes):
        panel.plot(t, curves[:, column], color=BLUE, linewidth=1.3)
        for limit in (limit for limit in limits if limit.state == column):
            draw_limit(panel, limit)
        panel.set(xlabel="t", ylabel=plain(names[column]))
    return _finished(figure) if limits else figure


def in_plane(title: str, drawing: Drawing, across: int, up: int) -> Figure:
    """The box at each time, swept to the next unless a jump lies between them."""
    from scipy.spatial import ConvexHull

    figure, (panel,) = panels(1, title, height=4.2)
    ends = drawing.lower, drawing.upper
    corners = np.stack([np.column_stack([a[:, across], b[:, up]]) for a in ends for b in ends], axis=1)
    jumps = drawing.jumps(drawing.t, corners.reshape(len(corners), -1))
    pairs = np.concatenate([corners[:-1], corners[1:]], axis=1)
    sweeps = [x for x in (*pairs[~jumps], *corners[:-1][jumps], *corners[1:][jumps]) if np.isfinite(x).all()]
    scaled = [(pair - pair.min(axis=0)) / np.maximum(np.ptp(pair, axis=0), 1e-300) for pair in sweeps]
    hulls = [pair[ConvexHull(unit, qhull_options="QJ").vertices] for pair, unit in zip(sweeps, scaled, strict=True)]
    panel.add_collection(polygons(hulls, color=_PALE_BLUE, label="bounds"))
    for index, path in enumerate(np.moveaxis(drawing.samples[:, [across, up]], 2, 0)):
        panel.plot(*drawing.broken(drawing.t, path), **_SAMPLE, label=None if index else "sample trajectories")
    panel.fill(*corners[0, [0, 1, 3, 2, 0]].T, fill=False, color=BLUE, linewidth=1.3, label="at the start")
    for state, value, (start, end) in drawing.limits:
        if state in (across, up):
            lasting = start <= drawing.t[0] and drawing.t[-1] <= end
            dashes, label = ("--", "limit") if lasting else (":", "limit, at some times")
            (panel.axvline if state == across else panel.axhline)(value, linestyle=dashes, color=RED, label=label)
    if (marked := drawing.counterexample) is not None:
        path = marked.states[:, [across, up]]
        _draw_counterexample(panel, drawing.broken(marked.t, path), path[marked.worst])
    panel.set(xlabel=plain(drawing.names[across]), ylabel=plain(drawing.names[up]))
    panel.autoscale_view()
    for state, limit in ((across, panel.set_xlim), (up, panel.set_ylim)):
        if view := drawing.view(state):
            limit(view)
    return _finished(figure)
