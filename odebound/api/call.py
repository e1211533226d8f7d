"""What every verb does first and last."""

import re
import time
from typing import Any

from odebound.arithmetic.interval import Interval
from odebound.engines import engine_named
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.methods.method import Method
from odebound.methods.ode.sampled_margins import without_room
from odebound.methods.workspace import Workspace
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_tolerance

DEFAULT_TOLERANCE = 1e-10


class Call:
    """One call of a verb. Its clock starts once the engine is imported."""

    def __init__(self, given: Model | Problem, engine: str, tolerance: float):
        self.problem = Problem.of(given)
        self.model = self.problem.model
        self.workspace = Workspace(self.problem, engine_named(engine), as_tolerance(tolerance))
        self.start = time.perf_counter()
        self._check_domains()

    def _check_domains(self) -> None:
        """Refuse an operation on parameters that is undefined on all of their ranges."""
        model, objective = self.model, self.problem.terminal
        order = ordered([*model.expressions, *([] if objective is None else [objective])])
        moving = dependents(order, {node for node in order if node.operation == "variable"} - {*model.variable_nodes})
        box = {entry.node: Interval(entry.low, entry.high) for entry in model.variables}
        evaluate([node for node in order if node not in moving and not node.total], box, Interval.lift)

    def answer(self, method: Method, status: str, guarantee: str, message: str) -> dict[str, Any]:
        """The fields of every result."""
        notes = () if self.problem.fit is None else self.problem.fit.notes
        if status == "unknown" and isinstance(self.model, ODE):
            message = f"{without_room(self.workspace.simulator, self.problem)} {message}"
        message = re.sub(" +", " ", " ".join([message, *notes])).strip()
        fields = {"status": status, "guarantee": guarantee, "method": method.name, "message": message}
        seconds = time.perf_counter() - self.start
        return fields | {
            "seconds": seconds,
            "title": self.problem.title,
            "_workspace": self.workspace,
            "_method": method,
        }
