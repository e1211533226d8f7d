"""What the methods at work on one problem share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from odebound.engines import engine_named
from odebound.engines.interface import Engine
from odebound.methods.goal import Goal
from odebound.methods.invariants import Invariants
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.simulation.simulator import Simulator


@dataclass(eq=False)
class Workspace:
    """A search changes the tolerance as it goes, and spends no extra work on a box that fails."""

    problem: Problem
    engine: Engine
    tolerance: float
    searching: bool = False
    rigorous: bool = False  # whether nothing less will do
    progress: Callable[[int, float], None] | None = None  # hears of the boxes so far, and of how loose they still are

    @property
    def ode(self) -> ODE:
        assert isinstance(self.problem.model, ODE)
        return self.problem.model

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.ode, self.native)

    @cached_property
    def native(self) -> Engine:
        """For work that only steers a method, or that needs directed rounding."""
        return self.engine if self.engine.name == "native" else engine_named("native")

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants(self.ode)

    @cached_property
    def goal(self) -> Goal:
        return Goal(self.problem, constrained=self.searching)
