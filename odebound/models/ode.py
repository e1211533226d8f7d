"""Ordinary differential equations with ranges for parameters and initial values."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.errors import InputError
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import has_steps, settled, time_variable
from odebound.graph.trace import call, expressions
from odebound.models.algebraic import Algebraic, residuals
from odebound.models.conditions import Conditions
from odebound.models.constraints import constraints
from odebound.models.events import Event, traced_event
from odebound.models.model import Model
from odebound.models.phases import Phases
from odebound.models.quantities import (
    Range,
    Role,
    Uncertain,
    Variable,
    as_number,
    as_range,
    as_times,
    is_range,
    named_entries,
)

ODEINT_ADVICE = "use from_odeint if it was written for odeint, or "
RESERVED = ("t", "objective", "integral")  # names that results have of their own

_ANY = 1e300  # the size of a value of which nothing is known


class ODE(Model):
    """An ordinary differential equation, dx/dt = rate(t, x, p), in which some numbers are ranges.

    Its functions are plain Python with NumPy, or are written with `jax.numpy`. They read the states and the
    parameters by position, as `x[0]`, or by name, as `x["c"]` or `x.c`.

    Args:
        rate: The function `rate(t, x, p)`. It returns a rate for each state, in a list or by name.
        x0: The initial values, as a list or as a dictionary by name. Each is a number or a `(low, high)` pair. It may
            also be a function of `p` that returns them.
        p: The parameters, as a list or as a dictionary by name. Each is a number, a `(low, high)` pair, a `Range`, a
            `Control`, an `Uncertain` or a `Disturbance`.
        t_span: The start and the end.
        ranges: A pair for each state that is known beforehand to stay inside it. Bounds rely on this without proof.
        invariants: A function of `(x, p)` that returns comparisons which all solutions keep, also without proof.
        events: A list of `Event`: doses, resets and switches.
        outputs: A function of `(t, x, p)` that returns a dictionary of quantities to report beside the states.
        unknowns: For a differential-algebraic system of index one, a `(low, high)` pair for each algebraic unknown.
            The ranges pick the branch at the start. `x` then holds the states, and after them the unknowns.
        equations: A function of `(t, x, p)` that returns an equation for each unknown.
        definitions: A function of `(t, x, p)` that returns a dictionary of quantities which all other functions may
            read from `x` by name.

    Attributes:
        names: The names of the states.
        variable_names: The names of the ranges, in the order in which a point lists them.

    Example:
        >>> model = ob.ODE(lambda t, x, p: [-p.k * x.c], x0={"c": 1}, p={"k": (1, 2)}, t_span=(0, 1))
        >>> tube = ob.bound(model)
        >>> tube.lower[-1].round(3).tolist(), tube.upper[-1].round(3).tolist()
        ([0.135], [0.368])
    """

    kind, may_jump = "an ODE", True
    report_times: Any = None  # that results list, unless a verb is given others

    @in_standard_arithmetic
    def __init__(
        self,
        rate: Callable[..., Any],
        x0: Any,
        p: Any = (),
        t_span: Any = None,
        *,
        ranges: Any = None,
        invariants: Callable[..., Any] | None = None,
        events: Sequence[Event] | Event = (),
        outputs: Callable[..., Any] | None = None,
        unknowns: Any = None,
        equations: Callable[..., Any] | None = None,
        definitions: Callable[..., Any] | None = None,
    ):
        if t_span is None:
            raise InputError("an ODE needs a time span; add t_span=(start, end).")
        self.span = as_range(t_span, "the time span")
        if self.span[0] == self.span[1]:
            raise InputError("the time span is empty; let it end after it starts.")
        super().__init__(p, self.span)
        self.time = time_variable(self.span)

        starts = named_entries(self.several(x0, "x0", p=self.p) if callable(x0) else x0, "x")
        if not starts:
            raise InputError("an ODE needs at least one state; add an initial value.")
        boxes = _boxes(unknowns, equations, starts)
        self.names = (*starts, *boxes)
        self.states = tuple(map(variable, self.names))
        self.initial = tuple(self._start(name, entry) for name, entry in starts.items())
        self.ranges = self._ranges(ranges, len(starts))
        if definitions is not None:
            named = named_entries(call(definitions, "definitions", {"t": self.time, "x": self.x, "p": self.p}), "x")
            self.definitions = {name: as_node(entry) for name, entry in named.items() if name not in self.names}
        arguments = {"t": self.time, "x": self.x, "p": self.p}
        if not self.parameters and _takes_two(rate):
            del arguments["p"]
        result = call(rate, "rate", arguments, ODEINT_ADVICE, count=len(starts), entries=self._attributes)
        if isinstance(result, Mapping):
            for name in boxes.keys() & result.keys():
                raise InputError(f"{name} is an unknown, which has no rate; leave it out, or make it a state.")
            result = self.in_order({**result, **dict.fromkeys(boxes)}, "rate")[: len(starts)]
        self.rates = self.checked(result, "rate")
        if len(self.rates) != len(starts):
            raise InputError(f"rate returns {len(self.rates)} values for {len(starts)} states; return one each.")
        if equations is not None:
            self._add_unknowns(boxes, self.checked(residuals(call(equations, "equations", arguments)), "equations"))
        listed: Sequence[Any] = events if isinstance(events, list | tuple) else [events]
        self.events = tuple(traced_event(x, f"events[{k}]", self, self.time, self.span) for k, x in enumerate(listed))
        self.outputs = {} if outputs is None else self._outputs(outputs)
        _ = self.phases  # refuses events that cannot be scheduled
        stated = [] if invariants is None else self.several(invariants, "invariants", x=self.x, p=self.p)
        self.invariants = tuple(constraints(self, stated, "invariants"))
        if has_steps([entry.residual for entry in self.invariants]):
            raise InputError("an invariant must be continuous; write it without choices and tables.")

    def _add_unknowns(self, boxes: dict[str, tuple[float, float]], equations: Sequence[Node]) -> None:
        count, read = len(self.rates), variables_of(*equations)
        for signal in (signal for signal in self.disturbances if signal.node in read):
            raise InputError(
                f"the equations read the disturbance {signal.name}, so the unknowns could jump at any time; "
                "make it uncertain, or pass it through a state."
            )
        rates = dict(zip(self.states, self.rates, strict=False))
        first = dict(zip(rates, self.initial, strict=True)) | {x.node: x.stages[0] for x in self.controls}
        unknowns = dict(zip(self.states[count:], boxes.values(), strict=True))
        self.algebraic = found = Algebraic.of(unknowns, equations, first, self.time, self.span, self.variables, count)
        self.initial, self.rates = (*self.initial, *found.initial()), (*self.rates, *found.rates(self.time, rates))

    def _outputs(self, function: Callable[..., Any]) -> dict[str, Node]:
        stated = call(function, "outputs", {"t": self.time, "x": self.x, "p": self.p})
        found = {name: self.checked(entry, "outputs") for name, entry in named_entries(stated, "output").items()}
        for name, nodes in found.items():
            if name in self.names or name in RESERVED or len(nodes) != 1:
                raise InputError(f"the output {name!r} needs one value, and a name that no state or result has.")
        return {name: nodes[0] for name, nodes in found.items()}

    def _start(self, name: str, entry: Any) -> Node:
        what = f"the initial value of {name}"
        if isinstance(entry, Range | Uncertain):
            advice = {"scale": entry.scale, "guess": entry.guess}
            return self._add(f"{name}.initial", entry.low, entry.high, Role.UNCERTAIN, **advice)
        if is_range(entry):
            low, high = as_range(entry, what)
            return self._add(f"{name}.initial", low, high, Role.UNCERTAIN)
        if not isinstance(entry, Node):
            return as_node(as_number(entry, what))
        first_stages = {control.node: control.stages[0] for control in self.controls}
        (node,) = expressions(entry, what, (*self.variable_nodes, *first_stages))
        return substituted([node], first_stages)[0]

    def _ranges(self, given: Any, states: int) -> tuple[tuple[float, float], ...]:
        anything = (-math.inf, math.inf)
        entries = self.in_order({} if given is None else given, "ranges", anything)
        if not is_range(entries) or len(entries) not in (states, len(self.names)):
            raise InputError(f"ranges must hold a pair, or None, for each of the {states} states.")
        return tuple(
            anything if entry is None else as_range(entry, f"the range of {name}", finite=False)
            for name, entry in zip_longest(self.names, entries)
        )

    @property
    def symbols(self) -> tuple[Node, ...]:
        return (self.time, *super().symbols)

    @property
    def expressions(self) -> tuple[Node, ...]:
        return (*self.initial, *self.rates, *(node for event in self.events for node in event.graphs))

    @property
    def timing(self) -> tuple[Node, ...]:
        """The times and the periods of the events."""
        return tuple(node for event in self.events for node in (*event.times, *event.cycle))

    @property
    def unconditional(self) -> tuple[Node, ...]:
        """An event whose time is not a number may never fire."""
        values = (node for jump in self.phases.jumps for node in jump.values.values()) if self.events else ()
        return (*self.initial, *self.rates, *self.timing, *values)

    @property
    def conditions(self) -> Conditions:
        crossings, changed = self.phases.crossings, {index for event in self.events for index in event.values}
        return Conditions(self.time, [crossings.states[index] for index in crossings.modes if index in changed])

    def at_end(self, nodes: Sequence[Node]) -> list[Node]:
        return self.at_time(nodes, self.span[1], self.states)

    def at_time(self, nodes: Sequence[Node], time: float, states: Sequence[Node], modes: bool = True) -> list[Node]:
        """Expressions at one time, with other nodes for the states. With `modes`, a known mode becomes its value."""
        given = self.phases.held_at(float(time), {node: node for node in self.variable_nodes})
        given |= {self.time: time} | dict(zip(self.states, states, strict=True))
        return settled(self.phases.with_known_modes(nodes) if modes else nodes, given)

    def with_integral(self, rate: Node) -> "ODE":
        """The same model with one more state, which starts at zero."""
        if "integral" in self.names:
            raise InputError("a state is named 'integral', as results call that of the integrand; rename the state.")
        return self.with_further_states(["integral"], [variable("integral")], [as_node(0.0)], [rate])

    def with_further_states(
        self, names: Sequence[str], states: Sequence[Node], initial: Sequence[Node], rates: Sequence[Node]
    ) -> "ODE":
        model = self._copy()
        model.names, model.states = (*self.names, *names), (*self.states, *states)
        model.initial, model.rates = (*self.initial, *initial), (*self.rates, *rates)
        model.ranges = (*self.ranges, *[(-math.inf, math.inf)] * len(states))
        return model

    def with_chosen_start(self) -> "ODE":
        """The same model, in which a range of initial values is to be estimated."""
        model = self._copy()
        model.variables = tuple(replace(x, role=Role.CHOSEN) if x.is_start else x for x in self.variables)
        return model

    def with_staged_disturbances(self, stages: int) -> "ODE":
        """The same model with each disturbance constant on equal stages, whose values are further variables."""
        model = self._copy()
        for signal in self.disturbances:
            values = tuple(
                model._add(f"{signal.name}[{k}]", signal.low, signal.high, Role.UNCERTAIN) for k in range(stages)
            )
            model.controls += (replace(signal, stages=values),)
        model.disturbances = ()
        return model

    def with_free_start(self) -> "ODE":
        """The same equations with further variables: the initial states, and then one value for each control."""
        model = self._copy()
        model.initial = tuple(model._add(f"{name}.start", -_ANY, _ANY, Role.UNCERTAIN) for name in self.names)
        model.variables += tuple(Variable(x.name, x.node, x.low, x.high, Role.CHOSEN) for x in self.controls)
        model.controls = ()
        return model

    def with_substitutes(self, entries: Sequence[Variable], values: Mapping[Node, Node]) -> "ODE":
        """The same equations in other variables, whose expressions replace some old ones. Not for a DAE."""
        model, moved = self._copy(), partial(substituted, values=values)
        model.variables, model.events = tuple(entries), tuple(event.mapped(moved) for event in self.events)
        model.initial, model.rates = tuple(moved(self.initial)), tuple(moved(self.rates))
        model.parameters, model.outputs = (
            dict(zip(named, moved(list(named.values())), strict=True)) for named in (self.parameters, self.outputs)
        )
        model.invariants = tuple(replace(entry, residual=moved([entry.residual])[0]) for entry in self.invariants)
        return model

    def with_other_states(self, initial: Sequence[Node], rates: Sequence[Node], old: Mapping[Node, Node]) -> "ODE":
        """In which some symbols stand for other states, and `old` gives what they stood for. Not with events."""
        model = self._copy()
        model.initial, model.rates, model.outputs = tuple(initial), tuple(rates), {}
        model.invariants = tuple(replace(x, residual=substituted([x.residual], old)[0]) for x in self.invariants)
        return model

    def with_states(self, kept: Sequence[int], entries: Sequence[Variable]) -> "ODE":
        """Only some states, which no other may influence, and other ranges of the variables. Not for a DAE."""
        model, places = self._copy(), {old: new for new, old in enumerate(kept)}
        for name in ("names", "states", "initial", "rates", "ranges"):
            setattr(model, name, tuple(getattr(self, name)[k] for k in kept))
        model.events = tuple(
            replace(event, values={places[k]: value for k, value in event.values.items()})
            for event in self.events
            if event.values.keys() <= places.keys()
        )
        gone = {*self.states} - {*model.states} | {
            x.node for x, old in zip(entries, self.variables, strict=True) if x is not old
        }
        model.invariants = tuple(x for x in self.invariants if gone.isdisjoint(variables_of(x.residual)))
        model.variables, model.outputs = tuple(entries), {}
        return model

    def reported_at(self, times: Any) -> "ODE":
        """Have results list these times, and return the model. None leaves the choice to the verb."""
        self.report_times = None if times is None else as_times(times, *self.span)
        return self

    def _copy(self) -> "ODE":
        model = copy.copy(self)
        model._taken = set(self.variable_names)
        vars(model).pop("phases", None)
        return model

    @cached_property
    def phases(self) -> Phases:
        return Phases(self, self.time, self.span, self.initial, self.rates, self.events)

    def __repr__(self) -> str:
        return f"ODE(states={list(self.names)}, variables={list(self.variable_names)}, t_span={self.span})"


def _boxes(unknowns: Any, equations: Any, states: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    entries = {} if unknowns is None else named_entries(unknowns, "y")
    if bool(entries) == (equations is None):
        raise InputError("a DAE needs both unknowns and equations; add those that are missing.")
    boxes = {name: as_range(entry, f"the range of {name}") for name, entry in entries.items()}
    for name, (low, high) in boxes.items():
        if name in states:
            raise InputError(f"{name} is both a state and an unknown; rename one.")
        if low == high:
            raise InputError(f"the range of {name} is one point; give a range that holds its value at the start.")
    return boxes


def _takes_two(rate: Any) -> bool:
    """Whether a rate is written as for SciPy, without parameters."""
    try:
        inspect.signature(rate).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True
