"""Solve an auxiliary ODE twice, at two tolerances, and take the difference as a measure of the error.

In the coarse solve the bounds also drift outward, and the difference shows how far the flow amplifies that. On a
fragile model the drift outweighs the error of the steps, so that the coarse bounds hold by the comparison theorem.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array, Integrator, Solution
from odebound.graph.kernel import System
from odebound.graph.scalar import Scalar, clamp
from odebound.methods.bounder import Request
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.simulation.dynamics import with_constants
from odebound.simulation.simulator import GROWTH_TIMES, Simulator

COARSER = 32.0  # a method of order five then takes steps twice as long
_DIFFERENCES, _TOLERANCES = 2.0, 10.0  # the allowance, in multiples of each
# Solves that differ by more tolerances than the first are mostly amplified noise, and may agree by chance. Their
# difference then counts up to as many times as the second.
_NOISY, _MOST_DIFFERENCES = 1e5, 100.0
# Further tolerances where errors need not fall with the tolerance: in implicit steps, whose order varies, and in a
# step that starts a rounding error before a kink.
ERRATIC = 90.0
_PER_BREAK = 0.25  # tolerances: a step of order five errs by a small part of its estimate, which is of order four
_MOST_READ = 1024  # times of the mesh at which hidden growth is looked for
_SEED, _SEED_FROM_REST = 1e-14, 1e-9  # of an operand's size, and absolute: as small as the integrator can follow
_BLUR = 20.0  # tolerances: no step passes over a band this wide, since monitors locate its middle more closely
_MOST_HIDDEN_GROWTH = 30.0  # e-folds, after which an error of one tolerance swamps the state


def allowance(
    fine: Scalar, coarse: Scalar, floor: Scalar, tolerance: float, most: Scalar = _MOST_DIFFERENCES
) -> Scalar:
    difference, unit = abs(fine - coarse), tolerance * (abs(fine) + floor)
    return clamp(difference / (_NOISY * unit), _DIFFERENCES, most) * difference + _TOLERANCES * unit


def shared_steps(model: ODE, times: Array) -> Array:
    """Further tolerances at each time. Between close breaks both solves take the same steps, and so err alike."""
    phases = model.phases
    found: Array = _PER_BREAK * np.searchsorted(phases.starts, times) * bool(phases.tables or phases.jumps)
    return found


def most_differences(states: int, rows: int) -> Array:
    """For each row. Only the bounds, which come first, can be noisy; the slopes of relaxations jump."""
    return np.where(np.arange(rows) < 2 * states, _MOST_DIFFERENCES, _DIFFERENCES)


def constants(simulator: Simulator, tolerance: float, coarse: bool = False) -> Array:
    """The last inputs of `Faces`, for one of the two solves."""
    seeds = np.where(simulator.sizes > 0, _SEED * simulator.sizes, _SEED_FROM_REST)
    drift = coarse * simulator.drift(tolerance, dominant=simulator.fragile)
    return np.concatenate([simulator.slacks, seeds, [_BLUR * COARSER * tolerance, drift, -drift]])


class Checked(NamedTuple):
    values: Array  # [time, row, box]
    error: Array
    shorter: Solution  # of the two, the one whose first box ended sooner


class Auxiliary:
    """A system that `Faces` has built. Its rows go through the model's states, twice or more."""

    def __init__(
        self,
        workspace: Workspace,
        request: Request,
        system: System,
        owners: Sequence[int],
        integrator: Integrator | None = None,
    ):
        self._workspace, self._request, self._owners = workspace, request, owners
        self._integrator = integrator or workspace.engine.integrator(system)

    def __call__(self, inputs: Array, times: Array, hurried: bool = False, guards: Iterable[float] = ()) -> Checked:
        """The system's clock also follows any further timed `guards`."""
        expected = self._workspace.simulator.stiff or self._workspace.engine.name == "casadi"
        found, implicit = self._checked(inputs, times, hurried, guards := tuple(guards), expected)
        if not expected and implicit.any():
            again = self._checked(inputs[:, implicit], times, hurried, guards, watched=True)[0]
            found.values[..., implicit], found.error[..., implicit] = again.values, again.error
            for whole, part in zip(found.shorter[1:], again.shorter[1:], strict=True):
                whole[..., implicit] = part
        return found

    def _checked(
        self, inputs: Array, times: Array, hurried: bool, guards: Sequence[float], watched: bool
    ) -> tuple[Checked, Array]:
        """Also says which boxes took implicit steps. Those must be `watched` for hidden growth, at further times."""
        simulator, model, tolerance = self._workspace.simulator, self._workspace.ode, self._request.tolerance
        read = np.union1d(times, np.linspace(model.span[0], times[-1], GROWTH_TIMES)) if watched else times
        mesh = model.phases.mesh(read, guards)
        read = np.union1d(read, mesh.times[:: 1 + len(mesh.times) // _MOST_READ]) if watched else times
        # The bounds of a single trajectory drift together, or their gap would grow even where no error does.
        ends = inputs[: 2 * len(model.variables)].reshape(2, len(model.variables), inputs.shape[1])
        single = (ends[0] == ends[1]).all(axis=0) & (not model.disturbances and not simulator.fragile)

        def solved(factor: float) -> Solution:
            given = with_constants(inputs, constants(simulator, tolerance, factor > 1))
            given[-1, single] = given[-2, single]
            accuracy = simulator.accuracy(factor * tolerance, self._owners, hurried or not self._request.persistent)
            return self._integrator.at(given, mesh, accuracy, read)

        fine, coarse = solved(1.0), solved(COARSER)
        rows = np.searchsorted(read, times) if watched else np.arange(len(times))
        implicit = fine.implicit | coarse.implicit
        with np.errstate(all="ignore"):
            hidden = self._hidden_growth(fine, inputs, read, implicit)[rows, None] if watched else 0.0
            values, floors = fine.states[rows], simulator.floors[list(self._owners), None]
            most = most_differences(len(model.states), len(floors))[:, None]
            error = allowance(values, coarse.states[rows], floors, tolerance, most)
            erratic = ERRATIC * (implicit | bool(model.phases.kinked)) + shared_steps(model, times)[:, None, None]
            error += tolerance * (abs(values) + floors) * (_TOLERANCES * np.expm1(hidden) + erratic)
        if all(jump.times[0] > model.span[0] for jump in model.phases.jumps):
            error[times == model.span[0]] = 0.0  # initial values are rounded outward
        if model.phases.modes:
            error[np.isin(self._owners, model.phases.modes)[:, None] & (values == coarse.states[rows])] = 0.0
        values[~np.isfinite(error + values)] = np.nan
        return Checked(values, error, min(fine, coarse, key=lambda solution: tuple(solution.reached[:1]))), implicit

    def _hidden_growth(self, solution: Solution, inputs: Array, times: Array, implicit: Array) -> Array:
        """At the lower or the upper bounds, [time, box]. A solution with too much is ended."""
        simulator, model = self._workspace.simulator, self._workspace.ode
        size, count, hidden = len(model.states), len(model.variables), np.zeros((len(times), inputs.shape[1]))
        for side, ends in enumerate(simulator.box):
            points = with_constants(inputs[side * count : (side + 1) * count], ends[count:, 0])
            states = solution.states[:, side * size : (side + 1) * size]
            hidden = np.maximum(hidden, np.where(implicit, simulator.hidden_growth(points, times, states), 0.0))
        for box in np.flatnonzero((hidden > _MOST_HIDDEN_GROWTH).any(axis=0)):
            last = int(np.argmax(hidden[:, box] > _MOST_HIDDEN_GROWTH)) - 1
            solution.reached[box], solution.last[:, box] = times[last], solution.states[last, :, box]
            solution.states[last + 1 :, :, box] = np.nan
        return hidden
