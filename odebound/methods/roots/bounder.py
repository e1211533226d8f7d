"""Lower bounds of a cost over all roots, by treating the cost as one more unknown.

Relaxations of the unknowns span the gap between several roots however small the box is. Pieces do not, so this
bound converges there too.
"""

from dataclasses import replace

import numpy as np

from odebound.graph.node import Node
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS
from odebound.methods.roots.tightening import Tightening

_ENDS = "least_unknowns", "greatest_unknowns"


class RootBounder(Bounder):
    guarantee = RIGOROUS

    def __init__(self, tightening: Tightening, cost: Node):
        self._model, self._hull = tightening.model, tightening.observing(cost, least_only=True)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        size, box = len(self._model.states), (boxes.lower, boxes.upper)
        low, high = (
            boxes.inherited.get(x, end[:size]) for x, end in zip(_ENDS, self._model.with_unknowns(*box), strict=True)
        )
        least, most = self._hull(low, high, *box, cutoff)
        self.solves += len(boxes)
        kept = least[0] < np.inf
        lower, upper = np.where(kept, least[size + 1 :], boxes.lower), np.where(kept, most[size + 1 :], boxes.upper)
        inherited = boxes.inherited | dict(zip(_ENDS, (least[:size], most[:size]), strict=True))
        boxes = replace(boxes, lower=lower, upper=upper, inherited=inherited)
        return boxes.raised(np.minimum(least[size], cutoff), promising=boxes.centre)
