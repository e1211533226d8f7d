"""A model, with what is asked of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.models.function import Function
from odebound.models.model import Model
from odebound.models.ode import ODE


class Problem:
    """A model and its `objective(x, p)`, taken at the final time. With `maximize`, more is better."""

    def __init__(
        self,
        model: Model,
        objective: Callable[..., Any] | None = None,
        *,
        maximize: bool = False,
        title: str = "",
        source: str = "",
    ):
        if not isinstance(model, Model):
            raise InputError(f"expected a model, such as ODE(...), or a problem, not {model!r}.")
        self.model, self.maximize, self.title, self.source = model, bool(maximize), title, source
        outputs = model.outputs if isinstance(model, Function) else ()
        if objective is not None:
            outputs = model.traced(objective, "objective", x=model.x, p=model.p)
            if len(outputs) != 1:
                raise InputError(f"objective returns {len(outputs)} values; return one number.")
        self.objective: Node | None = model.at_end(outputs)[0] if outputs else None
        if self.objective is not None and "objective" in model.names:
            raise InputError("a state is named 'objective', as results call the objective; rename the state.")
        # The times at which the objective reads the states, and the nodes that stand for the states then.
        self.times = np.array([model.span[1] if isinstance(model, ODE) else 0.0])
        self.readings: tuple[tuple[Node, ...], ...] = (model.states,)
        # Parts of a case file that no method reads yet. A verb whose answer they would change refuses the problem.
        self.unsupported: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: "Model | Problem") -> "Problem":
        return given if isinstance(given, Problem) else cls(given)

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def cost(self) -> Node:
        """What is minimised."""
        if self.objective is None:
            raise InputError("there is no objective; add `minimize` under [problem], or objective= in Python.")
        cost: Node = self.sign * self.objective
        return cost

    def __repr__(self) -> str:
        return f"Problem({self.model!r})"
