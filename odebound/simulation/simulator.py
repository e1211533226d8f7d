"""Single trajectories, and the scales that a few of them reveal."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Accuracy, Array, Engine, Integrator, Solution
from odebound.engines.native.copies import as_copies
from odebound.engines.native.engine import Native
from odebound.errors import InputError, place
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, build, variable, variables
from odebound.graph.scalar import Scalar, clamp, less, less_equal, select
from odebound.models.ode import ODE
from odebound.models.quantities import ends_of
from odebound.simulation.dynamics import Dynamics, Rewrite, solved, with_constants
from odebound.solvers.ends import spread_points

_PILOT_TOLERANCE = 1e-6  # scales need few digits
_SLACK = 1e-8  # how far, as a part of its size, an operand may pass an edge of its domain by numerical error
_DOUBT = 1e-7  # the part of its peak by which a simulated state must contradict a claim
_STABLE_STEP = 2.0  # times the fastest time constant
_STIFF_STEPS = 2_000  # a pilot run that needs more is taken to be stiff
_DRIFT, _MOST_DRIFT = 4.0, 1e-9  # over the span: in tolerances, and as a part of the state that stays within the slack
_DOMINANT_DRIFT = 1e5  # tolerances: it outweighs the error of the steps even within a thousandth of the span
_PARTING_TOLERANCE, _APART = 1e-11, 0.1  # such solves have parted once they differ by this part of a state's swing
_LEAST_GAP = 1e-4  # and by this part of its size, which is fifty times what the drifts alone would make
_SHIFT = 1.1e-4  # of the span: a hundred times as far as those drifts move a crossing, and no round number
# A state that is tiny beside the others, or beside one, may be mere rounding, which no integrator can resolve.
_SUSPECT, _MOST_SUSPECTS, _NOISE = 1e-9, 32, 1e-14
_AT_REST = 1e-10  # of its peak: a state that moves less has only rounding to be measured by
_MOST_JUMPS, _TIMES_FOR_CROSSINGS = 256, 257  # at which the pilot run looks for peaks that pass quickly
_STIFF_COST, _CHEAP_STATES = 3_000, 10  # in explicit steps; beyond so many states, linear systems dominate
GROWTH_TIMES = 33  # at which `hidden_growth` should be read, at least


def error_scale(state: Scalar, floor: Scalar) -> Scalar:
    """What the tolerance is a part of. A state that rests at exactly zero has no error."""
    return select(less(0, abs(state)), abs(state) + floor, 0.0)


class Simulator:
    """Solves the ODE at points whose rows are its variables, and then a constant for each disturbance.

    A pilot run finds each state's `peaks` and `floors`, so that tolerances mean the same in any units.
    """

    def __init__(self, model: ODE, engine: Engine):
        self.model, self._phases, self.engine = model, model.phases, engine
        self.inputs = (*model.variable_nodes, *(signal.node for signal in model.disturbances))
        self.box = ends_of((*model.variables, *model.disturbances))
        self._integrators: dict[bool, Integrator] = {}
        self.floors, self.peaks = np.full(len(model.states), 1e-6), np.ones(len(model.states))
        self.sizes = np.ones(len(self._phases.restrictions))  # of the restricted operands
        self.swings = self.peaks  # how far each state moves, which does not depend on its origin
        self.stiff = False  # whether explicit steps fail on it, or take too long
        self._steps: dict[float, float] = {}
        self._pilot()

    def around(self, point: Array) -> "Simulator":
        """The same with the scales and the stiffness at one point of the variables. Nothing is compiled again."""
        other = copy.copy(self)
        for name in ("fragile", "_stable_steps"):
            vars(other).pop(name, None)
        other.box = (
            np.vstack([point[:, None], self.box[0][len(point) :]]),
            np.vstack([point[:, None], self.box[1][len(point) :]]),
        )
        other._steps = {}
        other._pilot()
        return other

    def _integrator(self, drifting: bool) -> Integrator:
        """Only `tolerance` results need the drift, so it is compiled apart."""
        if drifting not in self._integrators:
            model, slacks, drift = self.model, variables("slack", len(self.sizes)), variable("drift")
            scales = enumerate(map(error_scale, model.states, self.floors.tolist()) if drifting else ())
            drifts = {index: drift * scale for index, scale in scales if index not in self._phases.modes}
            dynamics = Dynamics(model, self._forgiving(slacks), drifts)
            system, copies = dynamics.system((*self.inputs, *slacks, drift)), None
            if isinstance(self.engine, Native) and not model.algebraic:
                copies = as_copies(system, self.engine.threads, len(self._phases.starts), {*slacks})
            self._integrators[drifting] = copies or self.engine.integrator(system)
        return self._integrators[drifting]

    @property
    def serial(self) -> bool:
        """Whether its trajectories are slow to solve, so that few should be sampled."""
        return self.stiff and self.engine.name != "native"

    @property
    def slacks(self) -> Array:
        return _SLACK * np.where(self.sizes > 0, self.sizes, 1.0)

    def _forgiving(self, slacks: Sequence[Node]) -> Rewrite:
        """Puts an operand that is just past a closed edge of its domain on that edge."""
        measured = {entry.node: slack for entry, slack in zip(self._phases.restrictions, slacks, strict=True)}
        values: dict[Node, Node] = {}

        def rewritten(nodes: Sequence[Node]) -> list[Node]:
            functions = {entry.node: entry.function for entry in restrictions(nodes)}
            for node in ordered(nodes, values):
                operands = [values[operand] for operand in node.operands]
                if (function := functions.get(node)) is not None and not function.pole_at_edge:
                    inside, slack = clamp(operands[0], *function.domain), measured.get(node, _SLACK)
                    operands[0] = select(less_equal(abs(inside - operands[0]), slack), inside, operands[0])
                values[node] = build(node.operation, *operands) if operands else node
            return [values[node] for node in nodes]

        return rewritten

    def accuracy(self, tolerance: float, rows: Sequence[int], hurried: bool) -> Accuracy:
        """For a system whose rows belong to the given states. In a hurry, a hard box is better split than solved."""
        hurried = hurried and not self.stiff
        return Accuracy(tolerance, self.floors[list(rows)], 2 * _STIFF_STEPS if hurried else 20_000, not hurried)

    def __call__(self, points: Array, times: Array, tolerance: float, hurried: bool = False) -> Solution:
        """The states at increasing times."""
        return self._solve(points, times, self.accuracy(tolerance, range(len(self.floors)), hurried))

    def within(self, steps: int, points: Array, times: Array, tolerance: float) -> Solution:
        """As a call, for points that are cheap to lose: a solve that needs many more steps is given up."""
        return self._solve(points, times, Accuracy(tolerance, self.floors, steps, persistent=False))

    def drift(self, tolerance: float, dominant: bool = False) -> float:
        """A relative rate that moves a state by a few tolerances over the span.

        Rounding can erase a deviation that later grows again, at any tolerance. A solve that drifts shows that growth.
        """
        total = _DOMINANT_DRIFT * tolerance if dominant else min(_DRIFT * tolerance, _MOST_DRIFT)
        return total / (self.model.span[1] - self.model.span[0])

    @np.errstate(all="ignore")
    def parting(self, points: Array, times: Array) -> Array:
        """For each point, whether two solves part, by the last time, that drift up and down by far more than they err.

        Errors that grow to the size of a state can saturate, and two tolerances then agree on a wrong value. Drifts
        of opposite signs leave an unstable branch on opposite sides.
        """
        times = np.union1d(times, np.linspace(self.model.span[0], times[-1], GROWTH_TIMES))
        # The two solves cross at slightly different times. What differs only between those is no error that grew.
        start, end = self.model.span
        earlier = np.maximum(times - _SHIFT * (end - start), start) if self._phases.crossings else times
        read = np.union1d(times, earlier)
        accuracy = self.accuracy(_PARTING_TOLERANCE, range(len(self.floors)), False)
        drift, peaks = self.drift(_PARTING_TOLERANCE, dominant=True), self.peaks[:, None]
        up, down = (self._solve(points, read, accuracy, sign * drift) for sign in (1, -1))
        swing = np.fmax.reduce([*up.states, *down.states]) - np.fmin.reduce([*up.states, *down.states])
        apart = abs(up.states - down.states) > _APART * swing + _LEAST_GAP * np.fmax(peaks, abs(up.states))
        apart = apart[np.searchsorted(read, times)] & apart[np.searchsorted(read, earlier)]
        diverged = [(abs(solution.last) > peaks / _APART**2).any(axis=0) for solution in (up, down)]
        return np.asarray(apart.any(axis=(0, 1)) | (diverged[0] != diverged[1]))

    @cached_property
    def fragile(self) -> bool:
        """Whether the two solves of `parting` part for any of a few samples."""
        return bool(self.parting(spread_points(*self.box, 2 if self.serial else 8), np.array(self.model.span)).any())

    @np.errstate(all="ignore")
    def perturbed(self, points: Array, times: Array, tolerance: float) -> Array:
        """States that differ from the usual ones by at least about their error; NaN where that cannot be told."""
        read = np.union1d(times, np.linspace(self.model.span[0], times[-1], GROWTH_TIMES))
        accuracy = self.accuracy(tolerance, range(len(self.floors)), False)
        states = (found := self._solve(points, read, accuracy, self.drift(tolerance))).states
        if found.implicit.any():
            factors = 1 + tolerance * np.expm1(np.where(found.implicit, self.hidden_growth(points, read, states), 0.0))
            states[:, np.setdiff1d(range(len(self.floors)), self._phases.modes)] *= factors[:, None]
        return np.where(self.parting(points, times), np.nan, states[np.searchsorted(read, times)])

    @cached_property
    def _diagonal(self) -> list[Node]:
        return [gradient(rate, [state])[0] for rate, state in zip(self._phases.rates, self.model.states, strict=True)]

    @np.errstate(all="ignore")
    def hidden_growth(self, points: Array, times: Array, states: Array) -> Array:
        """The e-folds [time, point] by which an error may have grown unseen.

        Implicit steps damp a growing deviation too, and so can follow a branch that every solution leaves.
        """
        rates = self.values(self._diagonal, points, times, states)
        least, mean = np.minimum(rates[:, 1:], rates[:, :-1]), 0.5 * (rates[:, 1:] + rates[:, :-1])
        growth = np.where(least > 0, mean, least) * np.diff(times)[:, None]
        # Growth that the state itself shows is followed, and a state that is exactly zero has no error to grow.
        growth -= np.moveaxis(np.maximum(np.diff(np.log(abs(states)), axis=0), 0.0), 1, 0)
        total = np.concatenate(
            [np.zeros_like(rates[:, :1]), np.where(np.isfinite(growth), growth, 0.0)], axis=1
        ).cumsum(axis=1)
        return np.asarray((total - np.minimum.accumulate(total, axis=1)).max(axis=0))

    def _solve(self, points: Array, times: Array, accuracy: Accuracy, drift: float = 0.0) -> Solution:
        inputs, size = with_constants(points, np.append(self.slacks, drift)), len(self.floors)
        found = solved(self.model, self._integrator(drift != 0), inputs, times, accuracy)
        hidden = len(found.last) > size
        return found._replace(states=found.states[:, :size], last=found.last[:size]) if hidden else found

    def values(self, nodes: Sequence[Node], points: Array, times: Array, states: Array) -> Array:
        """Expressions along trajectories, [expression, time, point]."""
        model, shape = self.model, (len(times), points.shape[1])
        bindings = dict(zip(self.inputs, points, strict=True)) | {model.time: times[:, None]}
        bindings |= dict.fromkeys(self._phases.crossings.states, 0.0)  # hidden ones count as at the start
        bindings |= dict(zip(model.states, np.moveaxis(states, 1, 0), strict=True))
        bindings |= self._phases.held_along(times, bindings)
        return np.array([np.broadcast_to(x, shape) for x in evaluate(nodes, bindings)]).reshape(len(nodes), *shape)

    def values_while_solved(self, nodes: Sequence[Node], points: Array, times: Array, states: Array) -> Array:
        """The same, but NaN after a trajectory has ended, even for an expression that reads no state."""
        return np.where(np.isnan(states).any(axis=1), np.nan, self.values(nodes, points, times, states))

    @cached_property
    def _stable_steps(self) -> tuple[Array, Array]:
        model, size = self.model, len(self.model.states)
        points, times = spread_points(*self.box, 4), np.linspace(*model.span, 33)
        slopes = [slope for rate in self._phases.rates for slope in gradient(rate, model.states)]
        values = self.values(slopes, points, times, self(points, times, _PILOT_TOLERANCE).states)
        matrices = np.nan_to_num(values, posinf=0.0, neginf=0.0).T.reshape(-1, len(times), size, size)
        fastest = abs(np.linalg.eigvals(matrices)).max(axis=2).min(axis=0)
        return times, np.append(0.0, np.cumsum(np.minimum(fastest[1:], fastest[:-1]) * np.diff(times) / _STABLE_STEP))

    @property
    def turning(self) -> float:
        """The integral over the span of the Jacobian's largest eigenvalue, on the slowest of some samples."""
        return float(self._stable_steps[1][-1] * _STABLE_STEP)

    def least_explicit_steps(self, end: float) -> float:
        """About how many steps stiffness forces on an explicit method, up to a time."""
        return float(np.interp(end, *self._stable_steps)) if self.stiff else 0.0

    def steps(self, tolerance: float) -> float:
        """About how many explicit steps a trajectory takes, or what a stiff one costs in such steps."""
        if self.stiff:
            return _STIFF_COST * max(1.0, len(self.floors) / _CHEAP_STATES) ** 2
        if tolerance not in self._steps:
            points, (start, end), steps = spread_points(*self.box, 4), self.model.span, 128
            while True:
                found = self._solve(points, np.array([end]), Accuracy(tolerance, self.floors, steps, persistent=False))
                part = float(np.mean(np.where(found.exhausted, (found.reached - start) / (end - start), 1.0)))
                if part > 0.5 or steps > 10 * _STIFF_STEPS:
                    break
                steps *= 2
            self._steps[tolerance] = steps / max(part, 0.5)
        return self._steps[tolerance]

    @cached_property
    def _brief_times(self) -> Array:
        """Where a dose or a pulse may make a state large for a short while."""
        phases = self._phases
        known = phases.around_jumps(_MOST_JUMPS if phases.tables or phases.jumps else 0)
        return np.union1d(known, np.linspace(*self.model.span, _TIMES_FOR_CROSSINGS if phases.crossings else 0))

    def focus(self, points: Array) -> None:
        """Lower the scales to those of the points that matter, such as a fit's best ones. Wide ranges inflate them.

        No scale rises above that of the whole box, so no solve becomes less accurate than it was at first.
        """
        (floors, peaks, swings), sizes = self._of_the_box, self.sizes
        try:
            self._calibrate(points)
        finally:
            self.floors, self.sizes = np.minimum(self.floors, floors), sizes
            self.peaks, self.swings = np.minimum(self.peaks, peaks), np.minimum(self.swings, swings)
            self.floors[self._phases.modes] = floors[self._phases.modes]
            self.peaks[self._phases.modes] = peaks[self._phases.modes]
            self._integrators.pop(True, None)  # its drifts hold the old floors
            self._steps.clear()

    def _calibrate(self, points: Array) -> bool:
        """Measure the scales at these points. Returns whether any of them is stiff."""
        even = np.linspace(*self.model.span, 17)
        times = np.union1d(even, self._brief_times)
        for _ in range(8):
            used = self.floors
            solution = self._solve(points, times, Accuracy(_PILOT_TOLERANCE, used, _STIFF_STEPS, persistent=False))
            stiff = bool(np.any(solution.exhausted | (solution.implicit & (self.engine.name == "native"))))
            if solution.exhausted.any():
                solution = self._solve(points, times, Accuracy(_PILOT_TOLERANCE, used))
            revived = self._measure(points, times, solution.states, np.searchsorted(times, even))
            if np.all(used <= 10 * np.where(revived, self.floors, self.peaks)):
                break
        return stiff

    def _pilot(self) -> None:
        self.stiff = self._calibrate(spread_points(*self.box, 8))
        self._of_the_box = self.floors, self.peaks, self.swings
        if self.model.invariants or np.isfinite(self.model.ranges).any():
            points, times = spread_points(*self.box, 8 if self.serial else 64), np.linspace(*self.model.span, 201)
            times = np.union1d(times, self._brief_times)
            self._check_claims(points, times, self(points, times, 1e-3 * _DOUBT).states)

    def _measure(self, points: Array, times: Array, states: Array, even: Array) -> Array:
        """Set the scales, and say which states nearly die out and then come back. Floors come from the `even` rows."""
        size, phases = np.nan_to_num(abs(states), posinf=0.0).max(axis=2), self._phases
        self.peaks = size.max(axis=0)
        # The least size that a state has after the start, but no less than a small part of what it had before.
        # In a dip that it grows out of, errors grow with it, so there its own size counts.
        before, after = np.maximum.accumulate(size)[even], np.maximum.accumulate(size[::-1])[::-1][even]
        size = size[even]
        dips = (size > 0) & (size < 1e-5 * before) & (after > 1e-3 * before)
        # A state that events set, or that may rest on a switch, comes back without such growth.
        read = variables_of(*(switch.operand for switch in phases.crossings.switches))
        dips &= [index not in phases.assigned and state not in read for index, state in enumerate(self.model.states)]
        least = np.where(dips, size, np.maximum(size, 1e-5 * before))[1:]
        revived: Array = dips.any(axis=0)
        floors = np.where(least > 0, least, np.inf).min(axis=0)
        floors = np.where(size[0] > 0, floors, np.maximum(floors, 1e-12 * np.sort(size, axis=0)[len(size) // 2]))
        known = np.isfinite(floors)
        self.floors = np.maximum(np.where(known, floors, floors[known].min() if known.any() else 1.0), 1e-250)
        self.floors[phases.modes] = np.where(self.peaks > 0, self.peaks, 1.0)[phases.modes]
        suspects = np.flatnonzero((self.peaks > 0) & (self.peaks < _SUSPECT * max(self.peaks.max(), 1.0)))
        for index in suspects[:_MOST_SUSPECTS]:
            if self.peaks[index] < _NOISE * (size_of_terms := self._size_of_terms(index, points, times, states)):
                self.floors[index] = size_of_terms
        self.peaks = np.maximum(self.peaks, self.floors)
        swings = np.fmax.reduce(states, axis=(0, 2)) - np.fmin.reduce(states, axis=(0, 2))
        self.swings = np.where((swings > _AT_REST * self.peaks) & (swings < np.inf), swings, self.peaks)
        operands = self.values([entry.operand for entry in self._phases.restrictions], points, times, states)
        self.sizes = np.median(np.nan_to_num(abs(operands), posinf=0.0).max(axis=1), axis=1)
        return revived

    def _size_of_terms(self, index: int, points: Array, times: Array, states: Array) -> float:
        """How far the terms of a rate would move its state if they did not cancel. Its rounding is a part of that."""
        rate, state = self._phases.rates[index], self.model.states[index]
        others = list(variables_of(rate) - {state, self.model.time})
        own, *slopes = gradient(rate, [state, *others])
        terms = [slope * node for slope, node in zip(slopes, others, strict=True)]
        sizes = np.nan_to_num(abs(self.values([own, *terms], points, times, states)), posinf=0.0)
        return float(np.max(sizes[1:].sum(axis=0) / (sizes[0] + 1 / np.ptp(self.model.span))))

    def _check_claims(self, points: Array, times: Array, states: Array) -> None:
        """Refuse a stated range or invariant that trajectories contradict."""
        model, margin = self.model, _DOUBT * self.peaks[:, None]

        def moment(time: int, point: int) -> str:
            values = place((node.name for node in self.inputs), points[:, point])
            return f"at t = {times[time]:g}{values and f' for {values}'}"

        low, high = np.array(model.ranges).T[..., None]
        for time, state, point in np.argwhere((states < low - margin) | (states > high + margin)):
            raise InputError(
                f"{model.names[state]} is {states[time, state, point]:.6g} {moment(time, point)}, outside its stated "
                f"range {list(model.ranges[state])}; widen that."
            )
        for entry in model.invariants:
            nodes = [entry.residual, *gradient(entry.residual, model.states)]
            residual, *slopes = self.values(nodes, points, times, states)
            excess = abs(residual) if entry.equality else residual
            doubt = sum(abs(slope) * room for slope, room in zip(slopes, margin, strict=True))
            for time, point in np.argwhere(excess > doubt):
                raise InputError(
                    f"the invariant {entry.text!r} is off by {excess[time, point]:.3g} {moment(time, point)}; "
                    "correct or remove it."
                )
