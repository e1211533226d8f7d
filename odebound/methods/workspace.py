"""What the methods at work on one problem share."""

from dataclasses import dataclass
from functools import cached_property

from odebound.engines.interface import Engine
from odebound.engines.native.engine import Native
from odebound.methods.bounder import Request
from odebound.methods.goal import Goal
from odebound.methods.invariants import Invariants
from odebound.models.ode import ODE
from odebound.models.problem import Problem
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

    def goal_of(self, request: Request) -> Goal:
        """All who work on the constraints share one goal, since a search adds times and scenarios to it."""
        return self.goal if request.constrained else Goal(self.problem, constrained=False)
