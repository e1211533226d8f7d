"""A model, with what is asked of it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, variable, variables
from odebound.graph.steps import has_steps, settled
from odebound.models.constraints import Constraint, constraints
from odebound.models.data import Data, Fit
from odebound.models.experiments import paired, stacked
from odebound.models.function import Function
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.parameter_table import ParameterTable
from odebound.models.quantities import as_switch
from odebound.models.units import Units
from odebound.models.unused import late_events, unread_ranges


class Problem:
    """A model, with an objective, constraints or data.

    `minimize` chooses the ranges and controls that give the least cost and meet the constraints. With `Uncertain`
    entries, the cost is that of the worst case, and the constraints must hold for all their values. `verify` asks
    whether the constraints hold for all values in all ranges. The cost is the sum of the objective, the integral and
    the cost of the data, as far as they are given.

    Args:
        model: An `ODE`, a `Function` or an `Implicit`. A list of ODEs with a list of data is several experiments, which
            share ranges of the same name. Data with a column of experiments take one ODE for all, or a dictionary of
            them by that column's entries.
        objective: A function `objective(x, p)` that returns one number. For an ODE it is taken at the final time.
        integrand: For an ODE, a function `integrand(t, x, p)` whose integral over the span is added. Results list that
            as the state `integral`.
        data: A `Data`, or a list of them, to fit an ODE to. A pair for an initial value is then estimated too.
        maximize: If true, more of the objective is better. A fit cannot be maximised.
        subject_to: A function `subject_to(x, p)` that returns a comparison, or a list of them. For an ODE they must
            hold at the final time.
        always: For an ODE, a function `always(t, x, p)` that returns comparisons which must hold at every time. An
            entry may be `(comparison, (start, end))`, or a dictionary with the key `"holds"` and any of `"span"` and
            `"while"`.
        title: A name for the problem, which results and pictures show.
        source: A note of where the problem comes from.

    Attributes:
        model: The model, with the state `integral` if there is an integrand, and with all experiments side by side if
            there are several.
        maximize: Whether more is better.
        title: The name of the problem.
        source: Where it comes from.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> problem = ob.Problem(decay, lambda x, p: p["k"], subject_to=lambda x, p: x["c"] <= 0.5)
        >>> best = ob.minimize(problem)
        >>> best.status, round(best.p["k"], 2)
        ('optimal', 0.69)
        >>> ob.verify(problem).status
        'violated'
    """

    files: tuple[Path, ...]  # that it was read from, and that no output may replace
    notes: tuple[str, ...]  # on how those were read
    units = Units()  # of `fun` and `bound`; searches work on the cost
    settling: tuple[tuple[float, float], ...] = ()  # the second halves of long runs that stand in for steady states
    parameter_table: ParameterTable | None = None

    @in_standard_arithmetic
    def __init__(
        self,
        model: Model | Sequence[ODE] | Mapping[Any, ODE],
        objective: Callable[..., Any] | None = None,
        *,
        integrand: Callable[..., Any] | None = None,
        data: Data | Sequence[Data] | None = None,
        maximize: bool = False,
        subject_to: Callable[..., Any] | None = None,
        always: Callable[..., Any] | None = None,
        title: str = "",
        source: str = "",
    ):
        if callable(maximize):
            raise InputError("maximize is true or false; give the function as the objective, with maximize=True.")
        model, self.fit = _fitted(model, data)
        self.model, self.maximize, self.title, self.source = model, as_switch(maximize, "maximize"), title, source
        self.files, self.notes = model.files, model.notes
        if self.fit is not None and maximize:
            raise InputError("a fit minimises its squared residuals; leave maximize out.")
        outputs = model.outputs if isinstance(model, Function) else ()
        if objective is not None:
            outputs = (_one(model.traced(objective, "objective", x=model.x, p=model.p), "objective"),)
        # The part of the objective that is taken at the final time.
        self.terminal: Node | None = model.at_end(outputs)[0] if outputs else None
        if integrand is not None:
            if not isinstance(model, ODE):
                raise InputError(f"{model.kind} has no time to integrate over; leave the integrand out.")
            rate = _one(model.traced(integrand, "integrand", t=model.time, x=model.x, p=model.p), "integrand")
            self.model = model.with_integral(rate)
            self.terminal = self.model.states[-1] + (0.0 if self.terminal is None else self.terminal)
            outputs = (self.model.states[-1] + (outputs[0] if outputs else 0.0),)
        self.stated_ends = outputs[:1]  # the terminal part and the residuals of `constraints`, as they were traced
        if (self.terminal is not None or self.fit) and "objective" in model.names:
            raise InputError("a state is named 'objective', as results call the objective; rename the state.")
        self.constraints: tuple[Constraint, ...] = ()
        self.always: tuple[Constraint, ...] = ()
        if subject_to is not None:
            found = constraints(model, model.several(subject_to, "subject_to", x=model.x, p=model.p), "subject_to")
            self.constraints = tuple(replace(x, residual=model.at_end([x.residual])[0]) for x in found)
            self.stated_ends += tuple(x.residual for x in found)
        if always is not None:
            if not isinstance(model, ODE):
                raise InputError(f"{model.kind} has no time; write subject_to in place of always.")
            result = model.several(always, "always", t=model.time, x=model.x, p=model.p)
            self.always = tuple(constraints(model, result, "always", model.span))

    @classmethod
    def of(cls, given: "Model | Problem") -> "Problem":
        return given if isinstance(given, Problem) else cls(given)

    def with_model(self, model: Model) -> "Problem":
        """A copy for another model, without what has been derived from this one."""
        problem = copy.copy(self)
        problem.model = model
        for name in ("times", "readings", "objective"):
            vars(problem).pop(name, None)
        return problem

    @cached_property
    def times(self) -> Array:
        """The times at which the objective reads the states."""
        return np.union1d(() if self.fit is None else self.fit.times, [self.end])

    @cached_property
    def readings(self) -> tuple[tuple[Node, ...], ...]:
        """For each of the times, the nodes that stand for the states then."""
        return (*(variables("reading", len(self.model.states)) for _ in self.times[1:]), self.model.states)

    @cached_property
    def objective(self) -> Node | None:
        """The whole objective, as one graph of the variables and the readings."""
        if self.fit is None:
            return self.terminal
        model, fit = self.model, self.fit
        assert isinstance(model, ODE)
        read = (*fit.outputs, *fit.noises)
        outputs = [model.at_time(read, *moment) for moment in zip(self.times, self.readings, strict=True)]
        terms = (fit.term(index, outputs[row]) for index, row in enumerate(np.searchsorted(self.times, fit.times)))
        return as_node(sum(terms, 0.0 if self.terminal is None else self.terminal))

    @property
    def all_notes(self) -> list[str]:
        """What every result must say: how files and data were read, and what is stated to no effect."""
        read = [entry.residual for entry in (*self.constraints, *self.always)]
        read += [] if self.terminal is None else [self.terminal]
        read += [] if self.fit is None else [*self.fit.outputs, *self.fit.noises]
        unused = [*unread_ranges(self.model, read), *late_events(self.model)]
        return [*dict.fromkeys([*self.notes, *(() if self.fit is None else self.fit.notes), *unused])]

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

    @property
    def reported(self) -> Node:
        """The objective in the units of results."""
        return as_node(self.units.factor * self.sign * self.cost + (0.5 * self.units.low + 0.5 * self.units.high))

    def state_limits(self) -> list[tuple[int, float, tuple[float, float]]]:
        """The constraints that compare one state or output with a number: its column, the number, and when."""
        model, symbol, found = self.model, variable("limited"), []
        if not isinstance(model, ODE):
            return []
        for entry in (*self.constraints, *self.always):
            parts = set(ordered([entry.residual]))
            for index, node in enumerate((*model.states, *model.outputs.values())):
                if node not in parts or node.value is not None:
                    continue
                (residual,) = settled([entry.residual], {node: symbol})
                alone = variables_of(residual) == {symbol} and not has_steps([residual])
                if alone and (slope := gradient(residual, [symbol])[0].value):
                    value = -float(evaluate([residual], {symbol: 0.0})[0]) / slope
                    found.append((index, value, entry.span or (self.end, self.end)))
        return found

    @property
    def end(self) -> float:
        return self.model.span[1] if isinstance(self.model, ODE) else 0.0

    def __repr__(self) -> str:
        return f"Problem({self.model!r})"


def inequalities(problem: Problem) -> list[Constraint]:
    """Every constraint as `residual <= 0` on a span, which is a single time for those at the end."""
    end = problem.end
    return [
        Constraint(entry.text, sign * entry.residual, False, entry.span or (end, end))
        for entry in (*problem.constraints, *problem.always)
        for sign in ((1.0, -1.0) if entry.equality else (1.0,))
    ]


def _one(nodes: tuple[Node, ...], role: str) -> Node:
    if len(nodes) != 1:
        raise InputError(f"{role} returns {len(nodes)} values; return one number.")
    return nodes[0]


def _fitted(model: Any, data: Any) -> tuple[Model, Fit | None]:
    listed = list(data) if isinstance(data, list | tuple) else [] if data is None else [data]
    if not all(isinstance(entry, Data) for entry in listed):
        kind = next(type(entry).__name__ for entry in listed if not isinstance(entry, Data))
        raise InputError(f'data must be a Data, or a list of them, not a {kind}; for a table, write Data("t", table).')
    if any(entry.experiment is not None for entry in listed):
        if len(listed) > 1:
            raise InputError("data with a column of experiments must be the only data; join the tables.")
        return stacked(*paired(model, listed[0]))
    if isinstance(model, list | tuple):
        return stacked(model, listed)
    if len(listed) > 1 and any(entry.own for entry in listed):
        return stacked([model] * len(listed), listed)
    if isinstance(model, Problem):
        raise InputError("this is a problem already; to ask something else of its model, pass problem.model.")
    if isinstance(model, Mapping):
        raise InputError("a dictionary of models needs data with a column of experiments; give Data its experiment.")
    if not isinstance(model, Model):
        raise InputError(f"expected a model, such as ODE(...), or a problem, not {model!r}.")
    if not listed:
        return model, None
    if not isinstance(model, ODE):
        raise InputError(
            f"data are measured over time, and {model.kind} has none; write the residuals as the objective."
        )
    return model.with_chosen_start(), Fit.joined([entry.on(model) for entry in listed])
