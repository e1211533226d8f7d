"""The results of `relax` and `lower_bound`."""

import time
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.errors import InputError, UnsupportedError
from odebound.graph.node import Node
from odebound.io import plots
from odebound.io.canvas import Caption, Figure, Log, States, View, column_of
from odebound.io.tables import Above, Below, Table
from odebound.methods.bounder import Request
from odebound.methods.evaluation import PLOTTING_TOLERANCE, evaluated
from odebound.methods.lower_bounds.composition import Composed, Composition
from odebound.methods.method import DISCRETIZED, PARTS, TOLERANCE, Bounding, Relaxed, Relaxer, Relaxing, weakest
from odebound.methods.ranges.domain_notes import domain_note
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_number, as_times
from odebound.results.result import Path, Result, plotted
from odebound.strategies.relaxations import with_bounds_where_failed

_SIDES = ("lower", "convex", "concave", "upper")
_MOST_VARIABLES = 500  # every operation is traced with a slope for each
_DRAWN_POINTS = 101


def _line(problem: Problem, view: View, along: str | None, through: Array | None = None) -> tuple[plots.Section, Array]:
    """A section that is still empty, and its points: along one variable, by default through the midpoint."""
    model = problem.model
    if not model.variables:
        raise InputError("there is no range to plot along; give a parameter one.")
    index = column_of(along or 0, model.variable_names, "range named")
    variable, points = (
        model.variables[index],
        np.tile(model.points({}) if through is None else through, (_DRAWN_POINTS, 1)),
    )
    if view.logarithmic_x and variable.low <= 0:
        raise InputError(f"the range of {variable.name} is not above zero, so its axis cannot be logarithmic.")
    grid = (np.geomspace if view.logarithmic_x else np.linspace)(variable.low, variable.high, _DRAWN_POINTS)
    points[:, index] = grid.clip(variable.low, variable.high)
    note = f"the other ranges are fixed at {'their midpoints' if through is None else 'the point'}"
    return plots.Section(variable.name, grid, {}, {}, note=note * (len(model.variables) > 1)), points


class Relaxation:
    """Convex and concave relaxations on a model's box, from `relax`. Call it with a point.

    Attributes:
        names: What is relaxed: the states or the unknowns, the outputs, and `objective` if there is one.
        variables: The ranges, in the order of a point's entries.
        method: The name of the method.
        guarantee: That of its values.
        time_limit: Seconds for each call, or None.

    Example:
        >>> relaxation = ob.relax(ob.Function(lambda p: p["a"] ** 2, {"a": (0, 2)}))
        >>> relaxation.variables
        ('a',)
        >>> relaxation([[0.5], [1.0]]).concave[:, -1].round(6).tolist()
        [1.0, 2.0]
    """

    def __init__(self, workspace: Workspace, method: Relaxing, time_limit: float | None = None, note: str = ""):
        if (count := len(workspace.problem.model.variables)) > _MOST_VARIABLES:
            raise UnsupportedError(f"relaxations take at most {_MOST_VARIABLES} ranges, not {count}; fix some of them.")
        self._workspace, self._method, self.time_limit, self._note = workspace, method, time_limit, note
        problem = workspace.problem
        self.method, self.guarantee = method.name, TOLERANCE
        self._outputs = problem.model.outputs if isinstance(problem.model, ODE) else {}
        self._output_compositions: dict[tuple[int, ...], Composition] = {}
        self.names = self._timed_names = (*problem.model.names, *self._outputs)
        self.variables = problem.model.variable_names
        if problem.terminal is not None or problem.fit is not None or not self.names:
            self.names = (*self.names, "objective")

    @cached_property
    def _relaxer(self) -> Relaxer:
        return self._method.relaxer(self._workspace, Request(self._workspace.tolerance))

    @cached_property
    def _composition(self) -> Composition | None:
        problem = self._workspace.problem
        composed = len(self.names) > len(self._timed_names)
        return Composition(self._workspace, [problem.reported]) if composed else None

    def prepare(self) -> None:
        """Do what all points share, and refuse what the method does not cover. `relax` has already called it."""
        guarantee = DISCRETIZED if self._workspace.problem.settling else self._relaxer.guarantee
        self.guarantee = weakest(guarantee, TOLERANCE) if self._outputs or self._composition else guarantee

    @in_standard_arithmetic
    def __call__(self, point: Any = None, t: float | None = None) -> "RelaxedValues":
        """Evaluate the relaxations and their subgradients.

        Args:
            point: Values by name, one point as an array, or many [point, variable]. By default, the midpoint.
            t: For an ODE, a time in place of the final one. The objective is then left out.

        Returns:
            The `RelaxedValues`.
        """
        start, problem = time.perf_counter(), self._workspace.problem
        model, times = problem.model, problem.times
        if t is not None:
            if not isinstance(model, ODE):
                raise InputError(f"{model.kind} has no time; leave t out.")
            times = np.atleast_1d(as_times(as_number(t, "t"), *model.span))
        points = model.points({} if point is None else point)
        brief = self.time_limit is None and not model.states  # a deadline would cost a part of such a call
        with nullcontext(deadline.current()) if brief else deadline.limited(self.time_limit) as limit:
            try:
                self.prepare()
                found, empty, note = self._computed(points, times, t is None)
                status, message = self._settled(found, empty)
                if status == "stopped":
                    message = f"{message} {domain_note(problem)}".strip()
            except deadline.Expired:
                names = self.names if t is None else self._timed_names
                shape = len(names), len(self.variables), len(np.atleast_2d(points))
                found = {name: np.full(shape if "slopes" in name else shape[::2], np.nan) for name in PARTS}
                status, message, note = self._settled(found, np.zeros(shape[2], bool))[0], limit.reason, ""
        arrays: dict[str, Any] = {
            name.replace("slopes", "subgradient"): part.transpose(-1, *range(part.ndim - 1))
            for name, part in found.items()
        }
        return RelaxedValues(
            **{name: part if points.ndim == 2 else part[0] for name, part in arrays.items()},
            names=self.names[: len(found["lower"])],
            variables=self.variables,
            point=points,
            _relaxation=self,
            _time=t,
            status=status,
            guarantee=self.guarantee,
            method=self.method,
            message=" ".join(filter(None, (message, note, self._note))),
            seconds=time.perf_counter() - start,
            title=problem.title,
            _workspace=self._workspace,
        )

    def _computed(self, points: Array, times: Array, final: bool) -> tuple[dict[str, Array], Array, str]:
        """The parts, with the point as their last axis; the points without a root; and a note."""
        model = self._workspace.problem.model
        if self._composition is not None and not model.states:
            composed = self._composition.on_whole_box(np.atleast_2d(points).T)
            return {name: getattr(composed, name) for name in PARTS}, np.zeros_like(composed.undefined), ""
        lower, upper, columns = self._columns(points)
        states = self._relaxer(lower, upper, columns, times, True)
        if isinstance(model, ODE):
            states = with_bounds_where_failed(self._workspace, self._relaxer, states, columns, times)
        padded = states.padded()
        found = {name: getattr(padded, name)[-1] for name in PARTS}
        compositions = [self._composed_outputs(lower, upper, columns, padded, times[-1])] if self._outputs else []
        if self._composition is not None and final:
            compositions.append(self._composition(lower, upper, columns, padded))
        for composed in compositions:
            found = {name: np.concatenate([part, getattr(composed, name)]) for name, part in found.items()}
        for end, nothing in (("lower", np.inf), ("upper", -np.inf)):
            found[end] = np.where(states.empty, nothing, found[end])
        return found, states.empty | states.rootless, states.note

    def _outputs_at(self, t: float) -> list[Node]:
        model = self._workspace.ode
        return model.at_time(list(self._outputs.values()), t, model.states)

    def _composed_outputs(self, lower: Array, upper: Array, points: Array, states: Relaxed, t: float) -> Composed:
        """From the states at the last of their times, `t`. Outputs that do not read the time are compiled once."""
        nodes = self._outputs_at(t)
        if (key := tuple(node.serial for node in nodes)) not in self._output_compositions:
            # Without its data, a problem reads the states at one time.
            workspace = replace(self._workspace, problem=Problem(self._workspace.ode))
            self._output_compositions = {key: Composition(workspace, nodes)}
        last = replace(states, **{name: getattr(states, name)[-1:] for name in PARTS})
        return self._output_compositions[key](lower, upper, points, last)

    @staticmethod
    def _settled(found: dict[str, Array], empty: Array) -> tuple[str, str]:
        """Turn NaN into infinite values with flat subgradients, and say what that means."""
        if not empty.any() and all(np.isfinite(part).all() for part in found.values()):
            return "complete", ""
        failed = False
        for end, side, nothing in (("lower", "convex", -np.inf), ("upper", "concave", np.inf)):
            missing = ~(np.isfinite(found[side]) & np.isfinite(found[f"{side}_slopes"]).all(axis=1)) & ~empty
            failed = failed or bool(missing.any())
            found[end] = np.where(np.isnan(found[end]), nothing, found[end])
            found[side] = np.where(empty, -nothing, np.where(missing, nothing, found[side]))
            found[f"{side}_slopes"] = np.where((missing | empty)[:, None], 0.0, found[f"{side}_slopes"])
        if failed:
            return "stopped", (
                "Some relaxations are infinite: the bounds diverge, or an operation may leave its domain; "
                "`bound` tells where, and narrower ranges help."
            )
        if empty.size and empty.all():
            return "infeasible", "There is no root here."
        return "complete", f"There is no root at {empty.sum()} of the points." if empty.any() else ""

    def derivative(self, point: Any, direction: Any) -> tuple[Array, Array]:
        """Differentiate the relaxations of an equation system's unknowns along a direction, from one side.

        Args:
            point: As for a call.
            direction: A number for each variable.

        Returns:
            The derivatives of the convex and of the concave relaxations. They are infinite along a direction in which
            the roots end at once, and NaN at a point without a root.
        """
        model = self._workspace.problem.model
        entries = [as_number(x, "an entry of the direction") for x in np.ravel(np.asarray(direction, object))]
        if len(entries) != len(self.variables):
            raise InputError(f"a direction needs {len(self.variables)} values, and this has {len(entries)}.")
        points = model.points(point)
        found = self._relaxer.derivatives(*self._columns(points), np.array(entries)[:, None])
        convex, concave = (side.T if points.ndim == 2 else side[:, 0] for side in found)
        return convex, concave

    def _columns(self, points: Array) -> tuple[Array, Array, Array]:
        """The model's box for each point, and the points, as a relaxer takes them."""
        columns = np.atleast_2d(points).T
        lower, upper = (np.repeat(end, columns.shape[1], axis=1) for end in self._workspace.problem.model.box)
        return lower, upper, columns

    def plot(
        self,
        path: Path | None = None,
        *,
        along: str | None = None,
        bounds: Iterable["LowerBound"] = (),
        states: States = None,
        log: Log = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the relaxations along one range, with the others at their midpoints.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            along: The name of the range. By default, the first.
            bounds: Results of `lower_bound`, to draw only the objective with those.
            states: One name or several, to draw only those.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into.

        Returns:
            The matplotlib figure.
        """
        problem, given = self._workspace.problem, [bounds] if isinstance(bounds, LowerBound) else list(bounds)
        if not all(isinstance(bound, LowerBound) for bound in given):
            raise InputError("bounds takes results of lower_bound.")
        if given and "objective" not in self.names:
            raise InputError("this relaxation has no objective to draw the bounds with; relax their problem.")

        def draw(view: View) -> Figure:
            section = self._section(view, along, objective_alone=bool(given))
            return plots.section(view, section._replace(levels=[bound._level for bound in given]))

        facts = f"relaxations; method {self.method}; guarantee {self.guarantee}"
        caption = Caption(problem.title, facts, f"{self.method}, {self.guarantee}")
        return plotted(draw, View.of(caption, states, log, ax), path, problem.files)

    def _section(
        self,
        view: View,
        along: str | None,
        through: Array | None = None,
        t: float | None = None,
        objective_alone: bool = False,
    ) -> plots.Section:
        workspace, problem = self._workspace, self._workspace.problem
        section, points = _line(problem, view, along, through)
        found, trajectories = self(points, t), self._relaxer.trajectories
        nodes = dict(zip(problem.model.names, problem.model.states, strict=True))
        if self._outputs:
            nodes |= zip(self._outputs, self._outputs_at(problem.end if t is None else t), strict=True)
        if len(found.names) > len(nodes):
            nodes["objective"] = problem.reported
        names, sides = found.names, list(_SIDES)
        if objective_alone:
            names, sides = ("objective",), ["concave" if problem.maximize else "convex"]
        drawn = [nodes[name] for name in names]
        values = evaluated(workspace, drawn, points.T, PLOTTING_TOLERANCE, time=t, trajectories=trajectories)
        return section._replace(
            values=dict(zip(names, values, strict=True)),
            sides={name: {x: getattr(found, x)[:, found.names.index(name)] for x in sides} for name in names},
            note="; ".join(filter(None, [section.note, "" if t is None else f"at t = {t:g}"])),
        )

    def __repr__(self) -> str:
        return f"Relaxation(method={self.method!r}, names={list(self.names)}, variables={list(self.variables)})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelaxedValues(Result):
    """The values of a `Relaxation` at one point or at many.

    Values are indexed [name] and subgradients [name, variable], after [point] if there are many points.

    Attributes:
        names: What is relaxed.
        variables: The ranges.
        point: Where the relaxations were evaluated.
        lower: A lower bound on the whole box.
        upper: An upper bound on the whole box.
        convex: The convex relaxation, which lies under the true value.
        concave: The concave relaxation, which lies over it.
        convex_subgradient: A subgradient of the convex relaxation.
        concave_subgradient: A subgradient of the concave relaxation.

    Example:
        >>> relaxation = ob.relax(ob.Function(lambda p: p["a"] ** 2, {"a": (0, 2)}))
        >>> values = relaxation({"a": 1})
        >>> values.convex[-1].round(6).item(), values.convex_subgradient[-1].round(6).tolist()
        (1.0, [2.0])
    """

    _kind = "relaxed values"
    names: tuple[str, ...]
    variables: tuple[str, ...]
    point: Array
    lower: Array
    upper: Array
    convex: Array
    concave: Array
    convex_subgradient: Array
    concave_subgradient: Array
    _relaxation: Relaxation

    def _fields(self) -> dict[str, Any]:
        fields = {"at": dict(zip(self.variables, self.point.T, strict=True))}
        fields |= {side: dict(zip(self.names, getattr(self, side).T, strict=True)) for side in _SIDES}
        for side in ("convex_subgradient", "concave_subgradient"):
            slopes = getattr(self, side)
            fields[side] = {
                name: dict(zip(self.variables, slopes[..., row, :].T, strict=True))
                for row, name in enumerate(self.names)
            }
        return fields

    def _table(self) -> Table:
        many = self.point.ndim == 2
        header = ["name", *(self.variables if many else ()), *_SIDES]
        header += [f"d {side}/d {name}" for side in ("convex", "concave") for name in self.variables]
        rows = []
        for where in np.ndindex(self.convex.shape):
            ends = (
                Below(self.lower[where]),
                Below(self.convex[where]),
                Above(self.concave[where]),
                Above(self.upper[where]),
            )
            slopes = [*self.convex_subgradient[where], *self.concave_subgradient[where]]
            rows.append([self.names[where[-1]], *(self.point[where[0]] if many else ()), *ends, *slopes])
        return Table(header, rows)

    def _figure(self, view: View) -> Figure:
        return plots.section(view, self._relaxation._section(view, None, np.atleast_2d(self.point)[0], self._time))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LowerBound(Result):
    """A bound of the objective on the whole box, from `lower_bound`.

    Attributes:
        bound: No point has an objective under this; or over it, if the problem maximises.
        solves: At how many points an auxiliary problem was solved.

    Example:
        >>> found = ob.lower_bound(ob.Function(lambda p: p["a"] ** 2 + 1, {"a": (-1, 2)}))
        >>> round(found.bound, 6), found.guarantee
        (1.0, 'rigorous')
    """

    _kind = "lower bound"
    bound: float
    solves: int

    def _fields(self) -> dict[str, Any]:
        return {"bound": self.bound, "solves": self.solves}

    def _table(self) -> Table:
        return Table(
            ("bound", "solves"), [((Above if self._workspace.problem.maximize else Below)(self.bound), self.solves)]
        )

    @property
    def _level(self) -> tuple[str, float]:
        return f"bound ({self._caption.source})", self.bound

    def _figure(self, view: View) -> Figure:
        """With the relaxation that the bound comes from, if there is one."""
        view.refuse_states("the picture of a lower bound")
        workspace, method = self._workspace, self._method
        if isinstance(method, Bounding) and method.relaxing is not None:
            relaxation = Relaxation(workspace, method.relaxing)
            section = relaxation._section(view, None, objective_alone=True)
            section = section._replace(source=f"{relaxation.method}, {relaxation.guarantee}")
        else:
            section, points = _line(workspace.problem, view, None)
            (values,) = evaluated(workspace, [workspace.problem.reported], points.T, PLOTTING_TOLERANCE)
            section = section._replace(values={"objective": values})
        return plots.section(view, section._replace(levels=[self._level]))
