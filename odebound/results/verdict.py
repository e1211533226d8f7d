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
    """Whether the constraints hold for all values in the ranges, from `verify`.

    Attributes:
        counterexample: Values by name for which a constraint fails, or None.
        constraint: The constraint that it fails.
        time: For an ODE, when it first does so.
        margin: Every constraint holds with this much to spare. If it is negative, none fails by more.
        nodes: How many boxes were searched.
        history: Records of `seconds`, `nodes`, `open`, `bound` and `fun` as the search for the least margin went.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: x["c"] >= 0.2))
        >>> verdict.status, verdict.counterexample["k"] > 1.6, verdict.time > 0.8
        ('violated', True, True)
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
        """Draw an ODE's tube with the limits and any counterexample; without time, how the margin was narrowed.

        The tube is computed for the picture, and may be wider than the bounds that gave the verdict.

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
