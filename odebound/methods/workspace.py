"""What the methods at work on one problem share."""

import copy
from dataclasses import dataclass
from functools import cached_property

from odebound.engines.interface import Array, Engine
from odebound.engines.native.engine import Native
from odebound.methods.bounder import Request
from odebound.methods.goal import Goal
from odebound.methods.invariants import Invariants
from odebound.methods.local_controls import LocalControls
from odebound.methods.local_fits import LocalFits
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.simulation.extremes import Extremes, extremes
from odebound.simulation.signals import Staged
from odebound.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Workspace:
    problem: Problem
    engine: Engine
    tolerance: float

    @property
    def ode(self) -> ODE:
        assert isinstance(self.problem.model, ODE)
        return self.problem.model

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.ode, self.native)

    @cached_property
    def native(self) -> Native:
        """For work that only steers a method, or that needs directed rounding."""
        return self.engine if isinstance(self.engine, Native) else Native()

    def natively(self, tolerance: float) -> "Workspace":
        """For the same problem on the native engine. The pilot run is not repeated."""
        other = Workspace(self.problem, self.native, tolerance)
        vars(other)["simulator"] = self.simulator
        return other

    def around(self, point: Array) -> "Workspace":
        """With the scales at one point, for rigorous methods, which scales only steer. The goal is shared."""
        if (key := point.tobytes()) not in self._around:
            self._around.clear()
            other = self._around[key] = copy.copy(self)
            vars(other)["simulator"] = self.simulator.around(point)
            vars(other)["goal"] = self.goal
        return self._around[key]

    @cached_property
    def _around(self) -> dict[bytes, "Workspace"]:
        return {}

    def staged(self, staged: Staged) -> "Workspace":
        """For the same problem on the native engine, with stages for its disturbances."""
        problem = copy.copy(self.problem)
        problem.model = staged.model
        other = Workspace(problem, self.native, self.tolerance)
        vars(other)["simulator"] = staged.simulator
        return other

    def extremes(self, times: Array, outer: tuple[Array, Array] | None = None) -> Extremes:
        """Samples that have searched for the range of each state and output. The last search is not repeated."""
        if (key := times.tobytes()) not in self._searched:
            self._searched.clear()
            self._searched[key] = extremes(self.simulator, times, outer)
        return self._searched[key]

    @cached_property
    def _searched(self) -> dict[bytes, Extremes]:
        return {}

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants(self.ode)

    @cached_property
    def invariants_and_equations(self) -> Invariants:
        """For methods that follow a DAE's unknowns by their rates alone."""
        return Invariants(self.ode, with_equations=True) if self.ode.algebraic else self.invariants

    @cached_property
    def goal(self) -> Goal:
        return Goal(self.problem)

    @cached_property
    def local_fits(self) -> LocalFits:
        """For a problem with data. It holds no optima until it has explored."""
        return LocalFits(self.problem, self.simulator)

    @cached_property
    def local_controls(self) -> LocalControls:
        """For a problem with controls: its best local optimum, and solves from further starts."""
        return LocalControls(self.problem, self.simulator)

    def goal_of(self, request: Request) -> Goal:
        """All who work on the constraints share one goal, since a search adds times and scenarios to it."""
        return self.goal if request.constrained else Goal(self.problem, constrained=False)
