"""When a search takes value functions, and how it shares its work between them and branching."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, Bounding
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.value_functions.method import ValueFunction
from odebound.methods.value_functions.rounds import Rounds
from odebound.methods.workspace import Workspace
from odebound.strategies.automatic import Automatic

_FEWEST_STAGES = 3
_EVEN = 5  # variables, with which branching is about as fast; each further one doubles the share of value functions
_HEAD_START = 3e9  # operations of branching alone with one variable fewer than that: about a second


class Turns(NamedTuple):
    rounds: Rounds
    head_start: float
    ratio: float

    def are_due(self, branching: float) -> bool:
        """Whether value functions come next, after so much work on branching."""
        return self.rounds.stages.work <= self.ratio * (branching - self.head_start)


def value_turns(workspace: Workspace, method: Bounding) -> Turns | None:
    """None if the search only branches."""
    if isinstance(method, ValueFunction):
        return Turns(Rounds(workspace, method.degree, method.rounds), -1.0, float("inf"))
    if not isinstance(method, Automatic) or len(workspace.ode.phases.stage_starts) < _FEWEST_STAGES:
        return None
    try:
        rounds = Rounds(workspace)
    except UncoveredError:
        return None
    beyond = min(len(workspace.ode.wide) - _EVEN, 40)
    return Turns(rounds, _HEAD_START * (1.0 if beyond < 0 else 0.1 if beyond == 0 else -1.0), 2.0 ** max(beyond, 0))


def branching_method(method: Bounding) -> Bounding:
    return TaylorModel() if isinstance(method, ValueFunction) else method


class WithinCells(Bounder):
    """Boxes lose the values that no cell holds, and go on to another bounder, which is dear to build."""

    guarantee = RIGOROUS

    def __init__(self, rounds: Rounds, build: Callable[[], Bounder]):
        self._rounds, self._build = rounds, build

    @cached_property
    def _bounder(self) -> Bounder:
        return self._build()

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        bounder = self._bounder
        if self._rounds.paved:
            boxes, self.sources = self._rounds.paving.narrowed(boxes), self.sources | {ValueFunction.name}
        if (alive := boxes.bound < cutoff).any():
            boxes = boxes.with_replaced(alive, bounder(boxes[alive], cutoff))
            self.report_as(bounder)
        return boxes
