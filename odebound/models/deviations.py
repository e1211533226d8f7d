"""The `sd` of data, parted into the numbers that are known and the expressions that are estimated."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.graph.trace import call
from odebound.models.ode import ODE


class Deviations:
    """`numbers` is `sd` with NaN in place of each expression. The label of a column wins over a parameter's name."""

    def __init__(self, given: Any, model: ODE, labels: Collection[Any]):
        self._model = model
        self._stated = given if isinstance(given, str) and given in labels else self._traced(given, "sd")
        if isinstance(self._stated, str) and self._stated not in labels:
            hint = suggest(self._stated, [*map(str, labels), *model.parameters])
            raise InputError(f"the data have no column {self._stated!r}, and the model no such parameter; {hint}")
        if isinstance(self._stated, Mapping):
            self._stated = {name: self._traced(entry, f"the sd of {name}") for name, entry in self._stated.items()}
            self.numbers: Any = {name: np.nan if isinstance(x, Node) else x for name, x in self._stated.items()}
        else:
            self.numbers = np.nan if isinstance(self._stated, Node) else self._stated

    def _traced(self, given: Any, role: str) -> Any:
        model = self._model
        if callable(given) and not isinstance(given, Node):
            given = call(given, role, {"t": model.time, "x": model.x, "p": model.p})
            if np.ndim(given):
                raise InputError(f"{role} must return one expression, or a dictionary of them by measured name.")
            given = given.item() if isinstance(given, np.ndarray) else given
        if isinstance(given, str) and given in model.parameters:
            given = model.parameters[given]
        if not isinstance(given, Node):
            return given
        (node,) = model.checked(given, role)
        if node.value is not None and not 0 < node.value < np.inf:
            raise InputError(f"{role} is {node.value:g}; a standard deviation must be above zero.")
        return node

    def estimated(self, names: Sequence[str]) -> dict[str, Node]:
        """The expressions, by measured name."""
        if not isinstance(self._stated, Mapping):
            return dict.fromkeys(names, self._stated) if isinstance(self._stated, Node) else {}
        for name, entry in self._stated.items():
            if isinstance(entry, str) and entry.isidentifier():
                hint = suggest(entry, self._model.parameters)
                raise InputError(f"the sd of {name} is {entry!r}, which is no parameter; {hint}")
        return {name: entry for name, entry in self._stated.items() if isinstance(entry, Node) and name in names}
