"""Scott and Barton's (2013) convex and concave relaxations of the states.

The rate of convex[i] is the convex McCormick relaxation of f[i], with both relaxations of state i collapsed to
convex[i]. While convex[i] rests on Harrison's lower bound, it moves with that bound. Subgradients follow their own
ODEs (Song and Khan, 2023), and are zero while a relaxation rests. The relaxations converge quadratically.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from odebound.arithmetic.interval import NearestInterval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.kernel import System
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import Condition, Scalar, any_of, both, clamp, either, less, less_equal, select
from odebound.methods.bounder import Request
from odebound.methods.inequalities.auxiliary import Auxiliary
from odebound.methods.inequalities.harrison import Faces, StateBounds, within_ranges
from odebound.methods.method import TOLERANCE, Relaxed, Relaxer, Relaxing
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE

_MOST_EQUATIONS, _MOST_OPERATIONS = 1000, 1000  # the time to compile grows faster than either
_LOOSE = 10  # a width, in multiples of a state's largest simulated size, that is worth a word


@dataclass(frozen=True)
class ScottBarton(Relaxing):
    """Convex and concave relaxations of an ODE's states, with subgradients (Scott and Barton, 2013).

    For each point it solves an auxiliary ODE, whose rates are McCormick's relaxations of the model's. The relaxations
    lie within Harrison's bounds, and converge quadratically as the ranges shrink. The guarantee is `tolerance`. It is
    the default of `relax` for an ODE, and can be the `relaxation` of a lower bound. It has no options, and
    `"scott-barton"` names the same method.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> values = ob.relax(decay, ob.ScottBarton())([0.75])  # c ends at 0.472 for this k
        >>> values.convex.round(2).tolist(), values.concave.round(2).tolist()
        ([0.46], [0.49])
    """

    name: ClassVar[str] = "scott-barton"
    covers = (ODE,)

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:
        return StateRelaxer(workspace, request, Equations)


def too_large(model: ODE, directions: int) -> str:
    """Why the auxiliary system would take minutes to compile, if it would."""
    if (count := len(model.states) * (4 + 2 * directions)) > _MOST_EQUATIONS:
        return f"relaxations take at most {_MOST_EQUATIONS} equations, not {count}; use fewer states, ranges or stages."
    graphs = [*model.phases.rates, *(node for jump in model.phases.jumps for node in jump.values.values())]
    if (count := sum(bool(node.operands) for node in ordered(graphs))) > _MOST_OPERATIONS:
        what = "rates and events" if model.phases.jumps else "rates"
        return f"relaxations take {what} of at most {_MOST_OPERATIONS} operations, not {count}; `bound` takes more."
    return ""


class Equations:
    """The auxiliary system. Its rows: lower, upper, convex, concave, and each relaxation's slopes in turn.

    Slopes are taken per radius of the box, so they have the units of their state.
    """

    def __init__(self, workspace: Workspace, directions: int):
        self.model = model = workspace.ode
        self.faces = faces = Faces(workspace)
        self.directions, size = directions, len(model.states)
        self.point, self.band = variables("point", len(model.variables)), variable("band")
        self.values = variables("convex", size), variables("concave", size)
        self.slopes = [[variables(f"{side}'", directions) for _ in range(size)] for side in ("convex", "concave")]
        self.box = []
        for index, (interval, point) in enumerate(zip(faces.ranges, self.point, strict=True)):
            seed = Side(point, tuple(0.5 * interval.width if k == index else 0.0 for k in range(directions)))
            self.box.append(McCormick.of(interval, seed, seed))
        self.states = self._within(faces.enclosure)
        self.given = model.phases.bindings(
            model.time, faces.clock, self.box, self.states, self.states[0].lift, self._held()
        )
        self.wall: Condition = False

    def _held(self) -> dict[Node, McCormick]:
        """Choosing among the variables' own McCormick values would cost the square of their number."""
        phases, nodes, clock, ranges = self.model.phases, self.model.variable_nodes, self.faces.clock, self.faces.ranges
        intervals, points = (phases.held_at(clock, dict(zip(nodes, x, strict=True))) for x in (ranges, self.point))
        found = {}
        for held, stages in phases.sources(clock).items():
            slopes = tuple(
                select(stages[node], 0.5 * own.width, 0.0) if node in stages else 0.0
                for node, own in zip(nodes[: self.directions], ranges, strict=False)
            )
            found[held] = McCormick.of(intervals[held], *[Side(points[held], slopes)] * 2)
        return found

    def _within(self, intervals: Sequence[NearestInterval]) -> list[McCormick]:
        return [McCormick.of(x, *(self._side(side, index, x) for side in (0, 1))) for index, x in enumerate(intervals)]

    def _side(self, side: int, index: int, interval: NearestInterval) -> Side:
        return Side(clamp(self.values[side][index], interval.lower, interval.upper), self.slopes[side][index])

    def relaxed_rate(self, side: int, index: int) -> Side:
        """The convex (side 0) or concave rate of a state, before the switch."""
        state, rate = self.states[index], self.model.phases.rates[index]
        collapsed = state.over if side else state.under
        face = {self.model.states[index]: McCormick.of(state.interval, collapsed, collapsed)}
        values = self.faces.on_face(self.given | face, index, bool(side))
        failing = any_of(entry.fails_at_point(values) for entry in self.faces.restrictions if entry.node in values)
        self.wall = either(self.wall, failing)
        result: Side = values[rate].over if side else values[rate].under
        return result

    def _switched(self, side: int, index: int) -> tuple[Side, Condition]:
        rate, sign = self.relaxed_rate(side, index), -1.0 if side else 1.0
        bound = (self.faces.upper if side else self.faces.lower)[index]
        bound_rate = (self.faces.upper_rates if side else self.faces.lower_rates)[index]
        value = self.values[side][index]
        # Equal rates are no push: at a corner of the box they are equal throughout, up to the tolerance.
        band = self.band * abs(bound)
        pushed = both(less_equal(sign * value, sign * bound), less(sign * rate.value + band, sign * bound_rate))
        slopes = tuple(select(pushed, 0.0, slope) for slope in self._filled(rate))
        return Side(select(pushed, bound_rate, rate.value), slopes), pushed

    def _jumps(self, before: Sequence[Side]) -> tuple[list[Side], Condition]:
        """The relaxations from a break on, none beyond its new bound; and whether one may be undefined."""
        faces = self.faces
        states, changed, wall = faces.resets(self.given, self._within(faces.unclamped))
        convex = zip((x.under for x in states), faces.lower_jumps, strict=True)
        concave = zip((x.over for x in states), faces.upper_jumps, strict=True)
        new = [select_side(less(x.value, bound), Side(bound), x) for x, bound in convex]
        new += [select_side(less(bound, x.value), Side(bound), x) for x, bound in concave]
        return [select_side(*entry) for entry in zip(changed * 2, new, before, strict=True)], wall

    def _filled(self, side: Side) -> tuple[Scalar, ...]:
        return side.slopes + (0.0,) * (self.directions - len(side.slopes))

    def system(self) -> System:
        size, lift = len(self.states), self.states[0].lift
        start = [lift(x) for x in evaluate(self.model.initial, self.given, lift)]
        initial = [x.under for x in start] + [x.over for x in start]
        rates, pushed = zip(*(self._switched(side, index) for side in (0, 1) for index in range(size)), strict=True)
        states = [Side(self.values[side][index], self.slopes[side][index]) for side in (0, 1) for index in range(size)]

        def rows(sides: Sequence[Side]) -> list[Node]:
            return [side.value for side in sides] + [slope for side in sides for slope in self._filled(side)]

        jumps, jump_wall = self._jumps(states)
        own = range(2 * size, 4 * size)
        resets = [0.0] * (2 * size) + [flag for flag in pushed for _ in range(self.directions)]
        return self.faces.system(
            rows(states),
            (*self.point, self.band),
            rows(initial),
            rows(rates),
            [*own, *(row for row in own for _ in range(self.directions))],
            resets if self.directions else (),
            self.wall,
            rows(jumps),
            jump_wall,
        )


class StateRelaxer(Relaxer):
    """Solves such equations for batches of boxes and points."""

    guarantee = TOLERANCE

    def __init__(self, workspace: Workspace, request: Request, equations: type[Equations]):
        workspace.ode.phases.refuse_beyond_intervals("a relaxation of an ODE")
        self._workspace, self._request, self._equations = workspace, request, equations
        self._solvers: dict[int, Auxiliary] = {}

    @cached_property
    def _bounds(self) -> StateBounds:
        return StateBounds(self._workspace, self._request)

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        bounds = self._bounds.solve(lower, upper, times)[0]
        return replace(bounds, note=self._note(bounds))

    def _solver(self, directions: int) -> Auxiliary:
        if directions not in self._solvers:
            if reason := too_large(self._workspace.ode, directions):
                raise UnsupportedError(reason)
            states = [*range(len(self._workspace.ode.states))]
            owners = states * 4 + [state for state in states * 2 for _ in range(directions)]
            equations = self._equations(self._workspace, directions)
            self._solvers[directions] = self.auxiliary(equations, equations.system(), owners)
        return self._solvers[directions]

    def auxiliary(self, equations: Equations, system: System, owners: list[int]) -> Auxiliary:
        return Auxiliary(self._workspace, self._request, system, owners)

    def _solved(self, directions: int, inputs: Array, times: Array) -> tuple[Array, Array]:
        """A hard solve can take seconds, so it is finished only where Harrison's bounds still say something."""
        solver, workspace = self._solver(directions), self._workspace
        values, errors, _ = solver(inputs, times, hurried=True)
        failed = np.flatnonzero(np.isnan(values).any(axis=(0, 1)))
        if failed.size and self._request.persistent and not workspace.simulator.stiff:
            size = len(workspace.ode.variables)
            again = failed[self._bounds.useful(inputs[:size, failed], inputs[size : 2 * size, failed], times)]
            if again.size:
                values[..., again], errors[..., again], _ = solver(inputs[:, again], times)
        return values, errors

    def _note(self, bounds: Relaxed) -> str:
        widths = (bounds.upper - bounds.lower)[-1] / self._workspace.simulator.peaks[:, None]
        for state in np.flatnonzero((widths > _LOOSE).any(axis=1)):
            return (
                f"The bounds of {self._workspace.ode.names[state]} are far wider than any simulated solution; "
                "narrower ranges, a shorter time span or known ranges of the states tighten the relaxations."
            )
        return ""

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        model, directions, count = self._workspace.ode, len(lower) if slopes else 0, lower.shape[1]
        size, band = len(model.states), self._request.tolerance / (model.span[1] - model.span[0])
        inputs = np.concatenate([lower, upper, points, np.full((1, count), band)])
        values, errors = self._solved(directions, inputs, times)
        bounds = within_ranges(model, values, errors)
        sides, gradients = slice(2 * size, 4 * size), slice(4 * size, None)
        shape = len(times), 2, size, directions, count
        # A subtangent is used up to two radii from its point.
        tilt = 2 * errors[:, gradients].reshape(shape).sum(axis=3).max(axis=1)
        radius = 0.5 * (upper - lower)[:directions]
        per_unit = values[:, gradients].reshape(shape) / np.where(radius > 0, radius, np.inf)
        convex, concave = np.split(values[:, sides], 2, axis=1)
        error = np.maximum(bounds.error, errors[:, sides].reshape(*shape[:3], count).max(axis=1))
        # A relaxation that is beyond its bound by more than the error is replaced by that bound.
        under, over = convex < bounds.lower - error, concave > bounds.upper + error
        return replace(
            bounds,
            convex=np.where(under, bounds.lower, np.minimum(convex, bounds.upper)),
            concave=np.where(over, bounds.upper, np.maximum(concave, bounds.lower)),
            convex_slopes=np.where(under[:, :, None], 0.0, per_unit[:, 0]),
            concave_slopes=np.where(over[:, :, None], 0.0, per_unit[:, 1]),
            error=error,
            tilt=tilt,
            note=self._note(bounds),
        )
