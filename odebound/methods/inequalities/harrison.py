"""Harrison's (1977) state bounds, from differential inequalities.

A trajectory can leave a box only through a face. So each bound moves at the extreme rate on its own face:
the interval extension of f[i] with state i collapsed to that bound. The bounds are exact for cooperative
systems, converge linearly as the box shrinks, and can blow up where the solutions oscillate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.arithmetic.mccormick import McCormick
from odebound.engines.interface import Array, Solution
from odebound.errors import Cause
from odebound.graph.evaluate import dependents, evaluate, evaluate_all, ordered
from odebound.graph.kernel import System
from odebound.graph.monitors import Monitor
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import Condition, Scalar, any_of, clamp, either, less_equal, maximum, minimum, select
from odebound.methods.bounder import Request
from odebound.methods.inequalities.auxiliary import Auxiliary
from odebound.methods.inequalities.branching import Root
from odebound.methods.inequalities.resets import Resets
from odebound.methods.method import TOLERANCE, Enclosing, Reach, Relaxed, Report
from odebound.methods.stopping import default_times, event_leaves_domain, explanation, shortened
from odebound.methods.workspace import Workspace
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.simulation.simulator import error_scale

_USELESS = 1e6  # times the largest value of any sampled trajectory
_METHOD = "Harrison's method"
_WHY_LOOSE = (
    "Harrison's bounds let each state take its worst value whatever the others do, which compounds where states "
    "oscillate or are traded for each other; state known ranges or invariants, narrow the ranges, or shorten the span."
)


@dataclass(frozen=True)
class Harrison(Enclosing):
    """Bounds of an ODE's states from differential inequalities that are solved numerically (Harrison, 1977).

    Each bound moves at the most extreme rate that is possible on it. That is cheap, and suits wide ranges,
    disturbances, and large or very stiff models. The bounds are exact for cooperative systems, converge linearly as the
    ranges shrink, and can blow up where solutions oscillate. The guarantee is `tolerance`; `Fenced` proves the same
    inequalities. It serves `bound`, has no options, and `"harrison"` names the same method.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> tube = ob.bound(decay, ob.Harrison())
        >>> tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist(), tube.guarantee
        ([0.37], [0.61], 'tolerance')
    """

    name: ClassVar[str] = "harrison"
    covers = (ODE,)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        model, bounds = workspace.ode, StateBounds(workspace, Request(workspace.tolerance))
        times = default_times(model) if times is None else times
        found, ending = bounds.solve(*model.box, times)
        message = ""
        if not (complete := bool(np.isfinite(found.lower).all() and np.isfinite(found.upper).all())):
            ending = bounds.first_useless(ending)
            message = str(bounds.why_stopped(ending))
            times = shortened(model, times, float(ending.reached[0]))
            found = bounds.solve(*model.box, times)[0]

        def ends(times: Array, found: Relaxed) -> tuple[Array, Array]:
            padded = found.padded()
            return workspace.invariants_and_equations.narrow_tube(times, padded.lower[..., 0], padded.upper[..., 0])

        def at(times: Array) -> tuple[Array, Array]:
            return ends(times, bounds.solve(*model.box, times)[0])

        kept = max(1, int(np.isfinite(found.lower).all(axis=(1, 2)).sum()))
        lower, upper = (end[:kept] for end in ends(times, found))
        return Reach(times[:kept], lower, upper, at, TOLERANCE, complete, message, loose_because=_WHY_LOOSE)


class Faces:
    """The equations of the bounds, as graphs."""

    def __init__(self, workspace: Workspace):
        self.model = model = workspace.ode
        model.phases.refuse_beyond_intervals(_METHOD)
        self.clock = variable("clock")
        self.box = variables("low", len(model.variables)), variables("high", len(model.variables))
        self.lower, self.upper = variables("lower", len(model.states)), variables("upper", len(model.states))
        self._phases, self.restrictions = model.phases, model.phases.restrictions
        self.slacks, self._seeds = (variables(name, len(self.restrictions)) for name in ("slack", "seed"))
        self._blur, self._drifts = variable("blur"), variables("drift", 2)
        self.monitors: list[Monitor] = []
        self._floors, self._fragile = workspace.simulator.floors.tolist(), workspace.simulator.fragile
        self.enclosure, self.unclamped = enclosure(model, self.lower, self.upper), _sorted(self.lower, self.upper)
        self.resets = Resets(model, self.clock, self._blur, self._floors)
        self.ranges = [NearestInterval.of(*ends) for ends in zip(*self.box, strict=True)]
        of_states = dependents(ordered(self._phases.rates), model.states)
        self._roots = [
            Root(entry, seed, self._blur)
            for entry, seed in zip(self.restrictions, self._seeds, strict=True)
            if entry.operand in of_states and Root.is_steep(entry)
        ]
        self._wall: Condition = False
        self._guards = _guarding(model)
        self._invariants, self._known = workspace.invariants_and_equations, known_ranges(model)

        outward = {node: Interval.of(*ends) for node, *ends in zip(model.variable_nodes, *self.box, strict=True)}
        self.start = [Interval.lift(x) for x in evaluate(model.initial, outward, Interval.lift)]
        self.given = self._phases.bindings(model.time, self.clock, self.ranges, self.enclosure, NearestInterval.lift)
        self.lower_rates = [self._rate(index, upper=False) for index in range(len(model.states))]
        self.upper_rates = [self._rate(index, upper=True) for index in range(len(model.states))]
        self._jumped = self.resets(self.given, self.unclamped)
        # The bounds from a break on.
        self.lower_jumps, self.upper_jumps = list[Scalar](self.lower), list[Scalar](self.upper)
        for k, (x, changed) in enumerate(zip(*self._jumped[:2], strict=True)):
            (low, high), (least, most) = self._known[k], self._guards[k]
            self.lower_jumps[k] = select(changed, clamp(x.lower, low, most), self.lower[k])
            self.upper_jumps[k] = select(changed, clamp(x.upper, least, high), self.upper[k])

    def _rate(self, index: int, upper: bool) -> Scalar:
        model = self.model
        if index in self._phases.modes:
            return 0.0
        # No rate points outward at a proved limit, so only a stated one has to hold a bound back.
        (low, high), end = model.ranges[index], (self.upper if upper else self.lower)[index]
        least, most = self._guards[index]
        face = {model.states[index]: NearestInterval.lift(clamp(end, least, high) if upper else clamp(end, low, most))}
        others = set(ordered([self._phases.rates[index]])) - set(face)
        given = self._invariants.narrowed(self.given | face, others)
        values = self.on_face(given, index, upper)
        self._wall = either(self._wall, self.leaves_domain(values))
        found = values[self._phases.rates[index]]
        scale = error_scale(end, self._floors[index]) if self._fragile else abs(end)
        rate = (found.upper if upper else found.lower) + self._drifts[0 if upper else 1] * scale
        # A bound that has reached the known range need not go beyond it.
        if upper:
            return rate if high == np.inf else select(less_equal(high, end), minimum(rate, 0), rate)
        return rate if low == -np.inf else select(less_equal(end, low), maximum(rate, 0), rate)

    def on_face(self, given: Mapping[Node, Any], index: int, upper: bool) -> dict[Node, Any]:
        """The nodes of one rate, as intervals or relaxations. The system gets their monitors."""
        state, rate = self.model.states[index], self._phases.rates[index]
        values, used, lift = dict(given), set(ordered([rate])), given[state].lift
        for root in self._roots:
            if root.restriction.node in used:
                values = root.evaluated(values, state, self._floors[index], upper)
        values = evaluate_all([rate], values, lift)
        monitors = [x for node, entries in self._phases.monitors.items() if node in used for x in entries]
        self.monitor(monitors, values, lift)
        return values

    def monitor(self, monitors: Sequence[Monitor], values: Mapping[Node, Any], lift: Any) -> None:
        """Follow each end of their ranges, and of their relaxations."""
        for (_, width, reach), x in zip(monitors, evaluate([x.value for x in monitors], values, lift), strict=True):
            ends = [x.lower, x.upper, *([x.under.value, x.over.value] if isinstance(x, McCormick) else [])]
            # A range that is wider than a wave always holds its crest.
            width = width if reach else width + abs(x.upper - x.lower)
            self.monitors += [Monitor(end, width, reach) for end in ends]

    def leaves_domain(self, values: Mapping[Node, Any]) -> Condition:
        """An operand that depends on parameters alone is cut to its domain; one that moves with time stops us."""
        return any_of(
            restriction.may_fail(values, slack)
            for restriction, slack in zip(self.restrictions, self.slacks, strict=True)
            if restriction.node in values and restriction.operand in self._phases.moving
        )

    def system(
        self,
        states: Sequence[Node] = (),
        inputs: Sequence[Node] = (),
        initial: Sequence[Scalar] = (),
        rates: Sequence[Scalar] = (),
        references: Sequence[int] = (),
        resets: Sequence[Scalar] = (),
        wall: Condition = False,
        jumps: Sequence[Scalar] = (),
        jump_wall: Condition = False,
    ) -> System:
        """The lower and the upper bounds, followed by any further states."""
        size, bound_rates = 2 * len(self.lower), [*self.lower_rates, *self.upper_rates]
        first = min(set(range(len(self.lower))) - set(self._phases.modes), default=0)
        bound_rates[first] = select(either(self._wall, wall), np.nan, bound_rates[first])
        jumps = [*self.lower_jumps, *self.upper_jumps, *jumps] if self._phases.jumps else []
        return self._phases.system(
            self.clock,
            (*self.lower, *self.upper, *states),
            (*self.box[0], *self.box[1], *inputs, *self.slacks, *self._seeds, self._blur, *self._drifts),
            [*(x.lower for x in self.start), *(x.upper for x in self.start), *initial],
            [*bound_rates, *rates],
            (*range(size), *references),
            self.monitors,
            [*[0.0] * size, *resets] if resets else [],
            [select(either(self._jumped.wall, jump_wall), np.nan, x) for x in jumps],
        )


def _sorted(lower: Sequence[Scalar], upper: Sequence[Scalar]) -> list[NearestInterval]:
    """Two bounds that nearly coincide may cross within a step."""
    return [NearestInterval.of(minimum(*ends), maximum(*ends)) for ends in zip(lower, upper, strict=True)]


def _guarding(model: ODE) -> Sequence[tuple[float, float]]:
    """The ranges that also hold an upper bound up and a lower one down: stated ones, where a domain may need them.

    A bound gets that far only by an error of integration. If it is held there, that error cannot regrow and be seen.
    """
    phases = model.phases
    needed = any(entry.operand in phases.moving for entry in phases.restrictions)
    return model.ranges if needed else [(-np.inf, np.inf)] * len(model.states)


def enclosure(model: ODE, lower: Sequence[Scalar], upper: Sequence[Scalar]) -> list[NearestInterval]:
    """The states' intervals, each end narrowed to the known range, but not past the other end."""
    found = []
    for x, (low, high), guard in zip(_sorted(lower, upper), known_ranges(model), _guarding(model), strict=True):
        least = x.lower if low == -np.inf else clamp(low, x.lower, x.upper)
        most = x.upper if high == np.inf else clamp(high, x.lower, x.upper)
        found.append(NearestInterval.of(clamp(least, *guard), clamp(most, *guard)))
    return found


class StateBounds:
    """Harrison's bounds for batches of boxes."""

    def __init__(self, workspace: Workspace, request: Request):
        self._workspace, size = workspace, len(workspace.ode.states)
        self._auxiliary = Auxiliary(workspace, request, Faces(workspace).system(), [*range(size)] * 2)

    def solve(self, lower: Array, upper: Array, times: Array) -> tuple[Relaxed, Solution]:
        values, error, ending = self._auxiliary(np.concatenate([lower, upper]), times)
        return within_ranges(self._workspace.ode, values, error), ending

    def useful(self, lower: Array, upper: Array, times: Array) -> Array:
        """For each box, whether its bounds still say anything."""
        boxes, which = np.unique(np.concatenate([lower, upper]), axis=1, return_inverse=True)
        found = self.solve(boxes[: len(lower)], boxes[len(lower) :], times)[0]
        useful: Array = np.all(found.upper - found.lower < _USELESS * self._workspace.simulator.peaks.max(), (0, 1))
        return useful[which.ravel()]

    def first_useless(self, ending: Solution) -> Solution:
        """Bounds may grow for long before they overflow. Their end is then where they stop saying anything."""
        model = self._workspace.ode
        times = default_times(model, ending.reached[0])
        values = self._auxiliary(np.concatenate(model.box), times).values
        for row in np.flatnonzero(abs(values).max(axis=(1, 2)) > _USELESS * self._workspace.simulator.peaks.max())[:1]:
            return ending._replace(reached=times[row : row + 1], last=values[row], exhausted=np.zeros(1, bool))
        return ending

    def why_stopped(self, ending: Solution) -> Cause:
        model, time = self._workspace.ode, ending.reached[0]
        if np.isnan(ending.last).all() and any(time in jump.times for jump in model.phases.jumps):
            return event_leaves_domain(time)
        states = enclosure(model, *map(list, np.split(ending.last[:, 0], 2)))
        return explanation(self._workspace.simulator, time, states, bool(ending.exhausted[0]))


def within_ranges(model: ODE, values: Array, error: Array) -> Relaxed:
    """The bounds in the first rows of a solution."""
    size, known = len(model.states), np.array(known_ranges(model)).T[..., None]
    lower, upper = values[:, :size], values[:, size : 2 * size]
    lower, upper = np.clip(np.minimum(lower, upper), *known), np.clip(np.maximum(lower, upper), *known)
    return Relaxed.flat(lower, upper, np.maximum(error[:, :size], error[:, size : 2 * size]))
