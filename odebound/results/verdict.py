"""The result of `verify`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.errors import InputError
from odebound.io import plots
from odebound.io.canvas import Figure, Log, States, View
from odebound.io.tables import Below, Table
from odebound.io.tube_plots import Counterexample
from odebound.methods.evaluation import PLOTTING_TOLERANCE
from odebound.methods.method import DISCRETIZED
from odebound.models.ode import ODE
from odebound.models.problem import inequalities
from odebound.results.optimum import drawn_history, point_rows
from odebound.results.reported import DRAWN_TIMES, drawing_times, simulated
from odebound.results.result import Path, Result
from odebound.results.tube import Tube
from odebound.search.progress import Progress
from odebound.simulation.margins import dense_times, residuals
from odebound.simulation.simulator import Simulator
from odebound.strategies.automatic import Automatic


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verdict(Result):
    """Every constraint holds with `margin` to spare, or fails by at most that much if it is negative.

    A `counterexample` fails the `constraint`; for an ODE, it first does so at `time`.
    """

    _kind = "verdict"
    counterexample: dict[str, Any] | None
    constraint: str | None = None
    time: float | None = None
    margin: float
    nodes: int
    history: tuple[Progress, ...]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("counterexample", "constraint", "time", "margin", "nodes")}

    def _table(self) -> Table:
        # A counterexample ends the search, often before the margin has any bound.
        margin = [] if self.status == "violated" and self.margin == -np.inf else [("margin", Below(self.margin))]
        rows = [*point_rows(self.counterexample), *margin, ("nodes", self.nodes)]
        return Table(("name", "value"), rows)

    def plot(
        self,
        path: Path | None = None,
        *,
        phase: Sequence[str | int] | None = None,
        states: States = None,
        log: Log = None,
        ax: Any = None,
    ) -> Figure:
        return self._plot(path, states, log, ax, phase=phase)

    def _figure(self, view: View, phase: Sequence[str | int] | None = None) -> Figure:
        problem = self._workspace.problem
        if not isinstance(model := problem.model, ODE):
            if phase is not None:
                raise InputError(f"{model.kind} has no phase plane; leave phase out.")
            return plots.gap(view, drawn_history(self.history, "least margin"))
        marked = None if self.counterexample is None else self._trajectory(model, self.counterexample)
        # The tube is not the one that gave the verdict, so it has a status and a guarantee of its own.
        reach = Automatic().enclose(self._workspace, None)
        shared = self._shared | {"_workspace": self._workspace, "method": reach.method or Automatic.name}
        shared["status"] = "complete" if reach.complete else "stopped"
        shared["guarantee"] = DISCRETIZED if problem.settling else reach.guarantee
        return Tube.of(reach, shared)._figure(view, phase, marked, own=False)

    def _trajectory(self, model: ODE, values: dict[str, Any]) -> Counterexample:
        stages = [len(values[signal.name]) for signal in model.disturbances]
        simulator = Simulator(model.with_staged_disturbances(max(stages, default=1)), self._workspace.native)
        point, constraints = simulator.model.points(values)[:, None], inequalities(self._workspace.problem)
        times = np.union1d(np.linspace(*model.span, DRAWN_TIMES), dense_times(simulator, constraints))
        times = drawing_times(model, list(model.outputs.values()), times)
        excess = residuals(simulator, constraints, point, times, PLOTTING_TOLERANCE)[..., 0]
        worst = int(np.where(np.isnan(excess), -np.inf, excess).max(axis=0).argmax())
        return Counterexample(times, simulated(simulator, point, times, PLOTTING_TOLERANCE)[..., 0], worst)
