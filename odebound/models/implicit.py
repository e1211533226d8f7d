"""Systems of equations, whose roots are functions of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import InputError
from odebound.graph.node import Node, variable
from odebound.graph.relation import Relation
from odebound.graph.trace import call
from odebound.models.model import Model
from odebound.models.quantities import as_range, named_entries


class Implicit(Model):
    """residual(z, p) = 0. `z` holds a `(low, high)` pair for each unknown, and all roots inside count."""

    kind = "an equation system"

    def __init__(self, residual: Callable[..., Any], z: Any, p: Any = ()):
        super().__init__(p)
        self._refuse_signals()
        boxes = named_entries(z, "z")
        if not boxes:
            raise InputError("an equation system needs at least one unknown; give z a range.")
        self.names = tuple(boxes)
        self.states = tuple(map(variable, self.names))
        self.ranges = tuple(as_range(box, f"the range of {name}") for name, box in boxes.items())
        result = np.ravel(np.asarray(call(residual, "residual", {"z": self.x, "p": self.p}), dtype=object))
        entries = [x.residual if isinstance(x, Relation) and x.equality else x for x in result]
        self.residuals = self.checked(entries, "residual")
        if not self.residuals:
            raise InputError("there are unknowns but no equations; add them.")

    @property
    def expressions(self) -> tuple[Node, ...]:
        return self.residuals

    def __repr__(self) -> str:
        return f"Implicit(unknowns={list(self.names)}, variables={list(self.variable_names)})"
