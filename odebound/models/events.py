"""Events: what users state, and the same as graphs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odebound.errors import InputError, suggest
from odebound.graph.node import Node, as_node
from odebound.graph.relation import Relation
from odebound.graph.trace import call, expressions
from odebound.models.model import Model
from odebound.models.quantities import as_number, as_switch, is_range


@dataclass(frozen=True, kw_only=True)
class Event:
    """A jump of some states of an ODE, such as a dose, a bounce or a switch of mode.

    Give exactly one of `at`, `every` and `when`, and list the event in the `events` of the model. A time or a period
    may also be the name of a parameter, or a function of `p`, and so have a range. The value at an event's time is the
    one after it. Events that are due at one instant fire in the order of the list. Only Taylor models bound events
    whose times depend on a state or a range.

    Args:
        at: A time, or a list of times.
        every: A period. The event fires at `start`, and then at this period.
        start: The first time of a periodic event. By default it is the start of the span.
        until: A periodic event fires only before this time. By default it is the end of the span.
        when: A function `when(t, x, p)` that returns a condition. The event fires whenever that turns from false to
            true, so a condition that is true at the start must first become false.
        set: A function `set(t, x, p)` that returns a dictionary of new values, by the names or the indices of states.
            All are computed before any is assigned. For constants, the dictionary itself will do.
        terminal: If true, all states are frozen from then on. Such an event needs no `set`.

    Example:
        >>> dose = ob.Event(every=8, set=lambda t, x, p: {"c": x["c"] + 100})
        >>> alarm = ob.Event(when=lambda t, x, p: x["c"] >= 150, set={"alarm": 1})
        >>> rate = lambda t, x, p: [-0.1 * x["c"], 0]
        >>> model = ob.ODE(rate, {"c": 0, "alarm": 0}, {}, (0, 24), events=[dose, alarm])
        >>> values = ob.simulate(model, times=[8, 16]).values
        >>> values["c"].round(1).tolist(), values["alarm"].tolist()
        ([144.9, 165.1], [0.0, 1.0])
    """

    at: Any = None
    every: Any = None
    start: Any = None
    until: Any = None
    when: Callable[..., Any] | None = None
    set: Callable[..., Any] | Mapping[Any, Any] | None = None
    terminal: bool = False

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.at, self.every, self.when)) != 1:
            raise InputError("an event needs exactly one of at, every and when.")
        if self.every is None and not (self.start is None and self.until is None):
            raise InputError("only an event with `every` has a first and a last time; leave those out.")
        object.__setattr__(self, "terminal", as_switch(self.terminal, "terminal"))
        if self.set is None and not self.terminal:
            raise InputError("the event changes nothing; add `set`, or make it terminal.")


@dataclass(frozen=True, eq=False)
class TracedEvent:
    """It has `times`, or a `cycle` of its period, first time and limit, or a `condition`."""

    values: dict[int, Node] = field(default_factory=dict)  # by the index of the state
    times: tuple[Node, ...] = ()
    cycle: tuple[Node, ...] = ()
    condition: Node | None = None
    terminal: bool = False

    @property
    def graphs(self) -> Iterator[Node]:
        yield from (*self.values.values(), *self.times, *self.cycle)
        yield from () if self.condition is None else (self.condition,)

    def mapped(self, change: Callable[[list[Node]], list[Node]], first_state: int = 0) -> "TracedEvent":
        """The same with each graph changed, for a model in which the states start at another index."""
        nodes = iter(change(list(self.graphs)))
        values = {first_state + index: next(nodes) for index in self.values}
        times, cycle = (tuple(next(nodes) for _ in part) for part in (self.times, self.cycle))
        return TracedEvent(values, times, cycle, next(nodes, None), self.terminal)


def traced_event(event: Event, role: str, model: Model, time: Node, span: tuple[float, float]) -> TracedEvent:
    if not isinstance(event, Event):
        raise InputError(f"{role} must be an Event, not {event!r}; from_scipy takes the event functions of solve_ivp.")
    arguments = {"t": time, "x": model.x, "p": model.p}
    stated = call(event.set, f"{role}.set", arguments) if callable(event.set) else event.set
    values = _assignments(model, {} if event.set is None else stated, f"{role}.set")
    terminal = event.terminal
    if event.when is not None:
        found = call(event.when, f"{role}.when", arguments)
        found = found.item() if isinstance(found, np.ndarray) and found.size == 1 else found
        if not isinstance(found, Relation | bool | np.bool_):
            raise InputError(f"{role}.when must return a condition such as x[0] <= 0, not {found!r}.")
        (condition,) = model.checked(found.condition if isinstance(found, Relation) else float(found), f"{role}.when")
        return TracedEvent(values, condition=condition, terminal=terminal)
    if event.at is not None:
        return TracedEvent(values, times=_times(model, event.at, f"{role}.at"), terminal=terminal)
    given = (
        event.every,
        span[0] if event.start is None else event.start,
        span[1] if event.until is None else event.until,
    )
    cycle = [_times(model, x, f"{role}.{name}") for x, name in zip(given, ("every", "start", "until"), strict=True)]
    if any(len(part) != 1 for part in cycle):
        raise InputError(f"the period of {role} and its limits must each be one number; for a range, use a parameter.")
    return TracedEvent(values, cycle=tuple(part[0] for part in cycle), terminal=terminal)


def _assignments(model: Model, stated: Any, role: str) -> dict[int, Node]:
    unknowns = model.algebraic.indices if model.algebraic else ()
    if not isinstance(stated, Mapping):
        if not is_range(stated) or len(stated) not in (len(model.states), len(model.states) - len(unknowns)):
            raise InputError(f"{role} must give a dictionary by state, or a value for every state, not {stated!r}.")
        stated = dict(enumerate(stated))
    found: dict[int, Node] = {}
    for key, value in stated.items():
        if key not in model.names and not (isinstance(key, int | np.integer) and 0 <= key < len(model.names)):
            raise InputError(f"{role} names {key!r}, which is no state; {suggest(str(key), model.names)}")
        index = model.names.index(key) if isinstance(key, str) else int(key)
        if index in found or len(nodes := model.checked(value, role)) != 1:
            raise InputError(f"{role} must give {model.names[index]} one value; for a range, use a parameter.")
        if index in unknowns and nodes[0] is not model.states[index]:
            raise InputError(f"{role} sets the unknown {model.names[index]}, which its equations decide; set a state.")
        found[index] = nodes[0]
    return {index: node for index, node in found.items() if node is not model.states[index]}


def _times(model: Model, given: Any, role: str) -> tuple[Node, ...]:
    given = call(given, role, {"p": model.p}) if callable(given) else given
    if isinstance(given, tuple) and len(given) == 2 and role.endswith(".at") and not isinstance(given[0], Node | str):
        raise InputError(f"{role} = {given!r} could be two times or a range; write a list, or name a parameter.")
    entries = list(given) if is_range(given) or isinstance(given, range) or hasattr(given, "to_numpy") else [given]
    nodes = [
        model.p[x] if isinstance(x, str) else x if isinstance(x, Node) else as_node(as_number(x, role)) for x in entries
    ]
    return expressions(nodes, role, model.variable_nodes)
