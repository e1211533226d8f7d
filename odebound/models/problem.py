"""A model, with what is asked of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from odebound.errors import InputError
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.graph.trace import call
from odebound.models.constraints import Constraint, constraints
from odebound.models.function import Function
from odebound.models.model import Model
from odebound.models.ode import ODE


class Problem:
    """A model and its `objective(x, p)`, taken at the final time. With `maximize`, more is better.

    `subject_to(x, p)` returns comparisons that must hold at the final time. `always(t, x, p)` returns those that
    must hold at every time, each alone or paired with the span in which it must.
    """

    def __init__(
        self,
        model: Model,
        objective: Callable[..., Any] | None = None,
        *,
        maximize: bool = False,
        subject_to: Callable[..., Any] | None = None,
        always: Callable[..., Any] | None = None,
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
        self.times = np.array([self.end])
        self.readings: tuple[tuple[Node, ...], ...] = (model.states,)
        self.constraints: tuple[Constraint, ...] = ()
        self.always: tuple[Constraint, ...] = ()
        if subject_to is not None:
            found = constraints(model, call(subject_to, "subject_to", {"x": model.x, "p": model.p}), "subject_to")
            self.constraints = tuple(replace(x, residual=model.at_end([x.residual])[0]) for x in found)
        if always is not None:
            if not isinstance(model, ODE):
                raise InputError(f"{model.kind} has no time; write subject_to in place of always.")
            result = call(always, "always", {"t": model.time, "x": model.x, "p": model.p})
            self.always = tuple(constraints(model, result, "always", model.span))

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

    def state_limits(self) -> list[tuple[int, float, tuple[float, float]]]:
        """The constraints that compare one state with a number: its index, the number, and when."""
        model, found = self.model, []
        for entry in (*self.constraints, *self.always) if isinstance(model, ODE) else ():
            used = [node for node in ordered([entry.residual]) if node.operation == "variable"]
            if len(used) == 1 and used[0] in set(model.states) and (slope := gradient(entry.residual, used)[0].value):
                value = -float(evaluate([entry.residual], {used[0]: 0.0})[0]) / slope
                index = next(k for k, state in enumerate(model.states) if state is used[0])
                found.append((index, value, entry.span or (self.end, self.end)))
        return found

    @property
    def end(self) -> float:
        return self.model.span[1] if isinstance(self.model, ODE) else 0.0

    def __repr__(self) -> str:
        return f"Problem({self.model!r})"
