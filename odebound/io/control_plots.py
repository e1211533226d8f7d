"""Pictures of an optimum of an ODE: the best controls, their trajectories, and how the gap closed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from odebound.engines.interface import Array
from odebound.io.plots import GREEN, GREY, MOST_PANELS, RED, Figure, draw_gap, panels, plain, with_legend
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
    values: Array  # [time, scenario]
    limits: Sequence[Limit]


def optimum(
    title: str, controls: Sequence[Steps], t: Array, courses: Sequence[Course], history: Sequence[Array]
) -> Figure:
    """`history` has the nodes, the bounds and the best values of the search."""
    count, room = len(controls) + len(courses), MOST_PANELS - 2
    title = title if count <= room else f"{title} (the first {room} of {count} curves)"
    figure, (*axes, ends, between) = panels(min(count, room) + 2, title, height=2.6)
    for panel, control in zip(axes, controls, strict=False):
        _draw_control(panel, control)
    for panel, course in zip(axes[len(controls) :], courses, strict=False):
        for line in panel.plot(t, course.values[:, 1:], color=GREY, linewidth=0.6, alpha=0.6)[:1]:
            line.set_label("other uncertain values")
        panel.plot(t, course.values[:, 0], color="black", linewidth=1.5, label="trajectory")
        for limit in course.limits:
            draw_limit(panel, limit)
        panel.set(xlabel="t", ylabel=plain(course.name))
    draw_gap(ends, between, *history)
    return with_legend(figure)


def _draw_control(panel: Any, control: Steps) -> None:
    values, edges = control.values, control.edges
    panel.stairs(values, edges, baseline=None, color=GREEN, linewidth=1.8, label="best control", zorder=3)
    reach = _NEAR * (values.max() - values.min() or float("inf"))
    for end in control.ends:
        if values.min() - reach <= end <= values.max() + reach:
            panel.plot(edges[[0, -1]], [end, end], ":", color=RED, label="end of the range")
    panel.set(xlabel="t", ylabel=plain(control.name))
