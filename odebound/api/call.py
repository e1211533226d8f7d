"""What every verb does first and last."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from odebound import deadline
from odebound.arithmetic.interval import Interval
from odebound.engines import engine_named
from odebound.graph.evaluate import evaluate
from odebound.io.progress_line import ProgressLine, listener
from odebound.methods.method import DISCRETIZED, RIGOROUS, TOLERANCE, Method
from odebound.methods.workspace import Workspace
from odebound.models.horizons import up_to_its_data
from odebound.models.model import Model
from odebound.models.problem import Problem
from odebound.models.quantities import as_tolerance
from odebound.search.limits import as_time_limit
from odebound.solvers.local import load_scipy

DEFAULT_TOLERANCE = 1e-10
_OVERTIME = 0.025  # of the time so far


class Call:
    """One call of a verb. Its clock starts once libraries are imported, and its time limit before that."""

    def __init__(
        self,
        given: Model | Problem,
        engine: str,
        tolerance: float,
        time_limit: float | None,
        searching: bool = False,
        cost_alone: bool = False,
        progress: Callable[[Any], None] | bool | None = False,
    ):
        """A verb that reads the `cost_alone` solves each experiment only as far as its data."""
        self.problem, self._seconds = Problem.of(given), as_time_limit(time_limit)
        self.model, self._called = self.problem.model, time.perf_counter()
        self.progress = listener(progress)
        solved = up_to_its_data(self.problem) if cost_alone else self.problem
        self.workspace = Workspace(solved, engine_named(engine), as_tolerance(tolerance))
        if searching:
            load_scipy()
        self.start = time.perf_counter()
        self.cut_short = ""  # why, if the deadline has expired

    @property
    def time_left(self) -> float:
        return max(self._seconds - (time.perf_counter() - self._called), 0.0)

    def overtime(self, least: float) -> float:
        """Seconds past the time limit for a last step. A large model has had longer, and needs longer."""
        return max(least, _OVERTIME * (time.perf_counter() - self.start))

    @contextmanager
    def working(self, orderly: bool = False) -> Iterator[None]:
        """Work under the deadline. If that expires, the verb goes on after the block, with what it has."""
        line = self.progress.showing() if isinstance(self.progress, ProgressLine) else nullcontext()
        with line, deadline.limited(self.time_left, orderly=orderly) as limit:
            try:
                self._check_domains()
                yield
            except deadline.Expired:
                self.cut_short = limit.reason

    def _check_domains(self) -> None:
        """Refuse an operation on parameters that is undefined on all of their ranges."""
        fixed = self.model.fixed_restrictions(*([] if self.problem.terminal is None else [self.problem.terminal]))
        box = {entry.node: Interval(entry.low, entry.high) for entry in self.model.variables}
        evaluate([entry.node for entry in fixed if entry.reached is None], box, Interval.lift)

    def answer(self, method: Method, status: str, guarantee: str, *messages: str) -> dict[str, Any]:
        """The fields of every result."""
        if self.problem.settling and guarantee in (RIGOROUS, TOLERANCE):
            guarantee = DISCRETIZED
        start = self.model.algebraic.note if self.model.algebraic else ""
        message = re.sub(" +", " ", " ".join([*messages, *self.problem.all_notes, start])).strip()
        fields: dict[str, Any] = {"status": status, "guarantee": guarantee, "method": method.name, "message": message}
        fields |= {"seconds": time.perf_counter() - self.start, "title": self.problem.title}
        return fields | {"_workspace": self.workspace, "_method": method}
