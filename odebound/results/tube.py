"""The result of `bound` for an ODE."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.io import tube_plots
from odebound.io.canvas import Figure, Log, States, View, pair_of
from odebound.io.tables import Above, Below, Table
from odebound.io.tube_plots import Counterexample
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import DISCRETIZED, Reach
from odebound.methods.taylor.stagewise.method import Polytopes
from odebound.methods.workspace import Workspace
from odebound.models.quantities import as_range, as_times
from odebound.results.inner import Inner, share
from odebound.results.reported import (
    Ends,
    drawing_times,
    filled_in,
    for_logarithmic_axis,
    limits,
    may_jump,
    on_bounds,
    reported,
    simulated,
    unbounded_output,
    with_outputs,
)
from odebound.results.result import Path, Result
from odebound.solvers.ends import spread_points

_STIFF_DRAWN, _DRAWN = 8, 16
_LEAST_DRAWN_TIMES = 101  # straight lines between fewer would not hold the trajectories
_SIDES = ("lower", "upper", "sampled_lower", "sampled_upper")
_REACHED = ("reached_lower", "reached_upper")
INNER = (*_SIDES[2:], *_REACHED)  # the arrays that are stored beside the fields


def _trajectories(workspace: Workspace, times: Array) -> Array:
    simulator = workspace.simulator
    points = spread_points(*simulator.box, _STIFF_DRAWN if simulator.serial else _DRAWN)
    return simulated(simulator, points if len(points) else points[:, :1], times, PLOTTING_TOLERANCE / 100)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tube(Result):
    """Bounds of every trajectory of an ODE, from `bound`.

    Its arrays are indexed [time, name]. Call the tube for any other time. What is sampled and reached is computed when
    it is first asked for.

    Attributes:
        names: The states, and then the outputs.
        t: The times. They end early if the status is `stopped`.
        lower: No trajectory is under these values.
        upper: No trajectory is over these values.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> tube = ob.bound(model)
        >>> tube.names, tube.lower.shape
        (('c',), (101, 1))
        >>> [end.round(2).tolist() for end in tube(0.5)]
        [[0.37], [0.61]]
    """

    _kind = "tube"
    names: tuple[str, ...]
    t: Array
    lower: Array
    upper: Array
    _reach: Reach
    _inner: Inner

    @classmethod
    def of(cls, reach: Reach, shared: dict[str, Any], inner: Inner | None = None) -> "Tube":
        workspace = shared["_workspace"]
        reach, names = with_outputs(workspace, reach), tuple(reported(workspace.ode))
        shared = shared | {"message": f"{shared['message']} {unbounded_output(workspace.ode, reach)}".strip()}
        shared |= {"_reach": reach, "_inner": inner or Inner(workspace, reach)}
        return cls(names=names, t=reach.t, lower=reach.lower, upper=reach.upper, **shared)

    @in_standard_arithmetic
    def __call__(self, t: Any, expression: Callable[..., Any] | None = None) -> Ends:
        """Bound the states and the outputs at any times.

        Args:
            t: One time or several, up to the last of the tube.
            expression: A function of `(t, x, p)`, to bound what it returns in their place.

        Returns:
            The lower and the upper bounds, each indexed [name] for one time and [time, name] for several.
        """
        times = as_times(t, self._workspace.ode.span[0], self.t[-1])
        increasing, places = np.unique(times, return_inverse=True)
        with deadline.interruptible():
            if expression is None:
                lower, upper = self._reach.at(increasing)
            else:
                lower, upper = self._expression(expression, np.column_stack([increasing, increasing]))
        return lower[places], upper[places]

    @in_standard_arithmetic
    def during(self, start: float, end: float, expression: Callable[..., Any] | None = None) -> Ends:
        """Bound the states and the outputs at all times of a span. This needs a tube from Taylor models or `linear`.

        Args:
            start: The first time.
            end: The last time.
            expression: A function of `(t, x, p)`, to bound what it returns in their place.

        Returns:
            The lower and the upper bounds, each indexed [name].

        Example:
            >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
            >>> [end.round(1).tolist() for end in ob.bound(model).during(0.5, 1)]
            [[0.1], [0.6]]
        """
        window = as_times(as_range((start, end), "the span"), self._workspace.ode.span[0], self.t[-1])
        with deadline.interruptible():
            columns = list(reported(self._workspace.ode).values())
            lower, upper = self._expression(expression or (lambda t, x, p: columns), window[None])
        return lower[0], upper[0]

    def _expression(self, expression: Callable[..., Any], windows: Array) -> Ends:
        model = self._workspace.ode
        nodes = model.checked(model.several(expression, "expression", t=model.time, x=model.x, p=model.p), "expression")
        during, spans = self._reach.during, np.any(windows[:, 0] < windows[:, 1])
        if during is not None and (spans or Polytopes.name not in self.method):
            return during(nodes, windows)
        if spans:
            raise UnsupportedError(f"a tube from {self.method} answers at single times; use taylor-model for a span.")
        ends = on_bounds(IntervalOutputs(self._workspace, nodes), model, windows[:, 0], self._reach.at(windows[:, 0]))
        lower, upper = ends if during is None else during(nodes, windows)
        return np.fmax(lower, ends[0]), np.fmin(upper, ends[1])

    @property
    def sampled_lower(self) -> Array:
        """The least values of simulated trajectories that search for the extremes. They are no bounds."""
        return self._inner.sampled[0]

    @property
    def sampled_upper(self) -> Array:
        """The greatest values of those trajectories."""
        return self._inner.sampled[1]

    @property
    def reached_lower(self) -> Array:
        """Some trajectory is proved to be at or under each of these values. NaN is no proof."""
        return self._inner.reached[0]

    @property
    def reached_upper(self) -> Array:
        """Some trajectory is proved to be at or over each of these values. NaN is no proof."""
        return self._inner.reached[1]

    @property
    def reached_share(self) -> Array:
        """No valid bounds can be narrower than this part of the width. NaN if that is not known, or has no meaning."""
        shares = share((self.lower, self.upper), self._inner.reached)
        return np.nan * shares if self.guarantee == DISCRETIZED else shares

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in INNER}

    def _fields(self) -> dict[str, Any]:
        sides = (*_SIDES, *_REACHED)
        return {"t": self.t} | {side: dict(zip(self.names, getattr(self, side).T, strict=True)) for side in sides}

    def _table(self) -> Table:
        """What is reached comes after all other columns, whose places programs rely on."""
        header, cells = ["t"], [self.t]
        for sides in (_SIDES, _REACHED):
            header += [f"{name}.{side}" for name in self.names for side in sides]
            cells.append(np.stack([getattr(self, side) for side in sides], axis=2).reshape(len(self.t), -1))
        return Table(header, np.column_stack(cells).tolist())

    def _summary(self) -> Table:
        ends = zip(self.names, *(getattr(self, side)[-1] for side in (*_SIDES, "reached_share")), strict=True)
        rows = [
            (name, Below(low), Above(high), *sampled, None if np.isnan(part) else f"{int(1000 * part) / 10}%")
            for name, low, high, *sampled, part in ends
        ]
        return Table((f"at t = {self.t[-1]:g}", "lower", "upper", "sampled from", "to", "certainly reached"), rows)

    def plot(
        self,
        path: Path | None = None,
        *,
        phase: Sequence[str | int] | None = None,
        states: States = None,
        log: Log = None,
        ax: Any = None,
    ) -> Figure:
        """Draw each state and output over time, with sample trajectories and the problem's limits.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            phase: Two states or outputs, to draw the tube in their plane.
            states: One name or several, to draw only those.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into, or a single one for all curves over time.

        Returns:
            The matplotlib figure.
        """
        return self._plot(path, states, log, ax, phase=phase)

    def _drawn_at(self, t: Array) -> tuple[Array, Array]:
        """Further times cost a solve, so those of the last picture are kept."""
        times, ends = vars(self).get("_drawn", (self.t, (self.lower, self.upper)))
        vars(self)["_drawn"] = (t, ends := ends if np.array_equal(t, times) else self(t))
        return ends[0], ends[1]

    def _figure(
        self,
        view: View,
        phase: Sequence[str | int] | None = None,
        marked: Counterexample | None = None,
        own: bool = True,
    ) -> Figure:
        """With the problem's limits, and perhaps a counterexample. The caption may not be the tube's `own`."""
        plane = None if phase is None else pair_of(phase, self.names, "phase", "state")
        if plane:
            view.refuse_states("a phase plane", "leave out states or phase")
        model = self._workspace.ode
        outputs = list(model.outputs.values())
        t = drawing_times(model, outputs, filled_in(model, self.t, _LEAST_DRAWN_TIMES))
        t = for_logarithmic_axis(t) if view.logarithmic_x and not plane else t
        inside = own and not plane and self.guarantee != DISCRETIZED  # what is reached is that of the exact ODE
        lower, upper = self._drawn_at(t)
        drawing = tube_plots.Drawing(
            names=self.names,
            t=t,
            lower=np.fmax(lower, -np.inf),
            upper=np.fmin(upper, np.inf),
            samples=_trajectories(self._workspace, t),
            limits=limits(self._workspace.problem),
            counterexample=marked,
            jumping=may_jump(model, outputs),
            unbounded_until=model.span[1] if self.status == "stopped" and t[-1] < model.span[1] else None,
            source="" if own else self._caption.source,
            reached=tube_plots.Reached(self.t, *self._inner.reached) if inside else None,
        )
        return tube_plots.in_plane(view, drawing, *plane) if plane else tube_plots.over_time(view, drawing)
