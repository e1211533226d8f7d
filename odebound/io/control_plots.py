"""Pictures of single solutions: a trajectory, or the best controls with their trajectories and how the gap closed."""

from collections.abc import Sequence
from typing import NamedTuple

from odebound.engines.interface import Array
from odebound.io.canvas import GREEN, GREY, RED, Canvas, Figure, Panel, View
from odebound.io.plots import GAP_PANELS, History, draw_gap
from odebound.io.tube_plots import Limit, draw_limit

_NEAR = 3.0  # times the extent of a control: an end of its range that is farther would flatten it


class Steps(NamedTuple):
    name: str
    edges: Array
    values: Array
    ends: tuple[float, float]  # of its range


class Course(NamedTuple):
    """Of a state, an output or a residual. The first column is the nominal one; others are for uncertain values."""

    name: str
    t: Array
    values: Array  # [time, scenario]
    limits: Sequence[Limit]


def solution(view: View, curves: Sequence[Steps | Course], history: History | None = None) -> Figure:
    curves = [curves[column] for column in view.chosen([curve.name for curve in curves])]
    further = GAP_PANELS if history and view.states is None else ()
    canvas = Canvas(view, [curve.name for curve in curves], further, together=True, height=2.6 if further else 3.0)
    for index, curve in enumerate(curves[: canvas.count]):
        panel = canvas.panel(index, "t", curve.name)
        if isinstance(curve, Steps):
            _draw_control(panel, curve, alone=panel.first and view.axes is None)
        else:
            _draw_course(panel, curve, "trajectory" if history and view.axes is None else "", canvas.together)
    if history and canvas.further:
        draw_gap(canvas, canvas.count, history)
    return canvas.finished()


def _draw_course(panel: Panel, course: Course, role: str, together: bool) -> None:
    for line in panel.axes.plot(course.t, course.values[:, 1:], color=GREY, linewidth=0.6, alpha=0.6)[:1]:
        line.set_label("samples of the uncertain values")
    style = "-" if len(course.t) > 1 else "."
    panel.named(panel.axes.plot(course.t, course.values[:, 0], style, color=panel.colour, linewidth=1.5)[0], role)
    for limit in course.limits:
        draw_limit(panel, limit, together)


def _draw_control(panel: Panel, control: Steps, alone: bool) -> None:
    values, edges, colour = control.values, control.edges, GREEN if alone else panel.colour
    panel.named(panel.axes.stairs(values, edges, baseline=None, color=colour, linewidth=1.8, zorder=3), "best control")
    reach = _NEAR * (values.max() - values.min() or float("inf"))
    for end in control.ends:
        if values.min() - reach <= end <= values.max() + reach:
            panel.axes.plot(edges[[0, -1]], [end, end], ":", color=RED, label="end of the range")
