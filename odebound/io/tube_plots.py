"""Pictures of tubes: over time, and in a phase plane."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.io.canvas import GREY, ORANGE, RED, TINY, Canvas, Figure, Panel, View

_SAMPLE: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "alpha": 0.6}
_STEEPER, _VISIBLE = 8.0, 1e-3  # a jump is so much steeper than its neighbours, and this part of the curve's extent
_ERROR = 1e-6  # of its size: bounds so near to a constant consist of numerical error
_DIVERGING, _ROOM = 10, 3  # times the extent of the trajectories: bounds that are wider leave a view with this room
_LOGARITHMIC_ROOM = 1e3  # the same, as a factor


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
    unbounded_until: float | None  # the end of the span, if the tube stops before it
    source: str  # the method and the guarantee, if the caption is that of another result
    reached: Reached | None = None

    def _finite(self, state: int) -> tuple[Array, Array]:
        """The values of the trajectories, and those of the bounds."""
        inner, ends = self.samples[:, state], np.array([self.lower[:, state], self.upper[:, state]])
        if self.reached is not None:
            low, high = self.reached.lower[:, state], self.reached.upper[:, state]
            inner = np.append(inner, [low[low < high], high[low < high]])
        return inner[np.isfinite(inner)], ends[np.isfinite(ends)]

    def constant(self, state: int) -> tuple[float, float] | None:
        """The value of a column that varies only by numerical error, and how far its bounds are from that."""
        inner, ends = self._finite(state)
        if not inner.size or ends.size < 2 * len(self.t):
            return None
        level = 0.0 if ends.min() <= 0 <= ends.max() else float(np.median(inner))
        # Zero has no size of its own, so the other columns lend theirs.
        size = abs(level) or min(abs(self.samples[np.isfinite(self.samples)]).max(), 1.0) or 1.0
        error, varied = float(abs(ends - level).max()), np.ptp(inner)
        still = varied <= _VISIBLE * max(error, _ERROR * abs(level))
        return (level, error) if still and error <= _ERROR * size else None

    def view(self, state: int, logarithmic: bool) -> Array:
        """Values to keep in view. Bounds that diverge would flatten everything else, so they may leave it."""
        inner, ends = self._finite(state)
        if constant := self.constant(state):
            return np.array(constant[:1])
        if logarithmic and (sampled := self.samples[:, state][self.samples[:, state] > TINY]).size:
            low, near = sampled.min(), np.append(inner, ends.clip(None, inner.max() * _LOGARITHMIC_ROOM))
            return np.append(near[near > low / _LOGARITHMIC_ROOM], [low / 2] * bool(np.any(ends <= 0)))
        if inner.size and ends.size and np.ptp(ends) > _DIVERGING * np.ptp(inner) > 0:
            ends = ends.clip(inner.min() - _ROOM * np.ptp(inner), inner.max() + _ROOM * np.ptp(inner))
        return np.append(inner, ends)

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


def draw_limit(panel: Panel, limit: Limit, together: bool) -> None:
    """Among several curves, a limit has the colour of its own."""
    dashes, label = ("--", "limit") if limit.span[0] < limit.span[1] else ("_", "limit at one time")
    style = {"color": panel.colour if together else RED, "markersize": 14, "markeredgewidth": 2}
    (line,) = panel.axes.plot(limit.span, [limit.value] * 2, dashes, **style)
    line.set_label(panel.label(label) if together else label)


def _draw_counterexample(panel: Panel, line: Array, worst: Array) -> None:
    panel.axes.plot(*line, color=ORANGE, linewidth=1.8, label="counterexample")
    panel.axes.plot(*worst, "o", color=RED, fillstyle="none", markersize=10, label="where it fails most")


def _draw_reached(panel: Panel, t: Array, lower: Array, upper: Array, apart: bool) -> None:
    """It is known at these times alone, so nothing joins them if they are far `apart`, or a jump may lie between."""
    if not (known := lower < upper).any():
        return
    style = {"alpha": 0.35, "label": "certainly reached"}
    if apart:
        panel.axes.vlines(t[known], lower[known], upper[known], panel.colour, linewidth=1.5, zorder=1.5, **style)
    else:
        panel.band(t, lower, upper, where=known, **style)


def _name_bounds(panel: Panel, artist: Any, drawing: Drawing, role: str = "bounds") -> None:
    panel.named(artist, f"{role} ({drawing.source})" if drawing.source else role, proved=not drawing.source)


def over_time(view: View, drawing: Drawing) -> Figure:
    states, t = view.chosen(drawing.names), drawing.t
    canvas = Canvas(view, [drawing.names[state] for state in states], together=True)
    for index, state in enumerate(states[: canvas.count]):
        panel = canvas.panel(index, "t", drawing.names[state])
        lower, upper, constant = drawing.lower[:, state], drawing.upper[:, state], drawing.constant(state)
        panel.include(t, drawing.view(state, "y" in panel.log))
        _name_bounds(panel, panel.band(t, lower, upper), drawing)
        with panel.unseen():
            if (inner := drawing.reached) is not None and panel.first and not canvas.together:
                apart = drawing.jumping or len(t) > len(inner.t) or len(t) == 1
                _draw_reached(panel, inner.t, inner.lower[:, state], inner.upper[:, state], apart)
            panel.axes.plot(t, drawing.samples[:, state], **_SAMPLE)[0].set_label("sample trajectories")
            edges = panel.to_edges(np.column_stack([lower, upper]))
            panel.axes.plot(t, edges, "_" if len(t) == 1 else "-", color=panel.colour, linewidth=1.3)
        if constant and constant[1]:
            panel.note(f"within {1.05 * constant[1]:.1e} of {constant[0]:.15g}")  # the factor rounds it up
        if (end := drawing.unbounded_until) is not None and not (index and canvas.together):
            hatched = {"fill": False, "hatch": "//", "edgecolor": panel.colour, "alpha": 0.3, "linewidth": 0}
            panel.axes.axvspan(t[-1], end, label="no bound", **hatched)
        for limit in (limit for limit in drawing.limits if limit.state == state):
            draw_limit(panel, limit, canvas.together)
        if (marked := drawing.counterexample) is not None:
            line = np.array([marked.t, marked.states[:, state]])
            _draw_counterexample(panel, line, line[:, marked.worst])
    return canvas.finished()


def _swept(drawing: Drawing, panel: Panel, across: int, up: int) -> tuple[Array, list[Array]]:
    """The corners of the box at each time, and the hull of each box and the next unless a jump lies between them."""
    from scipy.spatial import ConvexHull

    x, y = (np.array([drawing.lower[:, k], drawing.upper[:, k]]) for k in (across, up))
    x, y = panel.to_edges(x, "x"), panel.to_edges(y, "y")
    corners = np.stack([np.column_stack([a, b]) for a in x for b in y], axis=1)
    jumps = drawing.jumps(drawing.t, corners.reshape(len(corners), -1))
    pairs = np.concatenate([corners[:-1], corners[1:]], axis=1)
    hulls = []
    for points in (*pairs[~jumps], *corners[:-1][jumps], *corners[1:][jumps]):
        # Edges are straight on the screen, so the hull is taken in the screen's coordinates.
        flat = np.column_stack(
            [np.log(v.clip(TINY)) if panel.logarithmic(axis) else v for axis, v in zip("xy", points.T, strict=True)]
        )
        unit = (flat - flat.min(axis=0)) / np.maximum(np.ptp(flat, axis=0), TINY)
        hulls.append(points[ConvexHull(unit, qhull_options="QJ").vertices])
    return corners, hulls


def in_plane(view: View, drawing: Drawing, across: int, up: int) -> Figure:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgb

    canvas = Canvas(view, ["the phase plane"], height=4.2, advice="")
    panel = canvas.panel(0, drawing.names[across], drawing.names[up], name="")
    panel.include(drawing.view(across, "x" in panel.log), drawing.view(up, "y" in panel.log))
    corners, hulls = _swept(drawing, panel, across, up)
    # The hulls overlap, so they are opaque, and go under all that is already there.
    pale = 0.2 * np.array(to_rgb(panel.colour)) + 0.8
    bounds = PolyCollection(hulls, color=tuple(pale), zorder=1 / (2 + len(panel.axes.collections)))
    role = "bounds" if drawing.unbounded_until is None else f"bounds, only to t = {drawing.t[-1]:.4g}"
    _name_bounds(panel, panel.axes.add_collection(bounds, autolim=False), drawing, role)
    with panel.unseen():
        for index, path in enumerate(np.moveaxis(drawing.samples[:, [across, up]], 2, 0)):
            panel.axes.plot(*drawing.broken(drawing.t, path), **_SAMPLE, label=None if index else "sample trajectories")
        start = corners[0, [0, 1, 3, 2, 0]].T
        panel.axes.fill(*start, fill=False, color=panel.colour, linewidth=1.3, label=f"at t = {drawing.t[0]:g}")
    for state, value, span in drawing.limits:
        if state in (across, up):
            lasting = span[0] <= drawing.t[0] and drawing.t[-1] <= span[1]
            dashes, label = ("--", "limit") if lasting else (":", "limit, at some times")
            line = panel.axes.axvline if state == across else panel.axes.axhline
            line(value, linestyle=dashes, color=RED, label=label)
    if (marked := drawing.counterexample) is not None:
        path = marked.states[:, [across, up]]
        _draw_counterexample(panel, drawing.broken(marked.t, path), path[marked.worst])
    return canvas.finished()
