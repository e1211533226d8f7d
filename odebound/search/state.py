"""All that a search must keep when it is saved, or sent to a worker."""

from typing import NamedTuple

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.search.points import Incumbent


class State(NamedTuple):
    boxes: Boxes  # the open ones
    incumbent: Incumbent
    floor: float  # the least bound of all that was dropped
    nodes: int
    guarantee: str
    hopeless: Array | None = None
    atoms: int = 0
