"""The [[events]] of a case file."""

from collections.abc import Callable, Mapping
from typing import Any

from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.io.document import listed, table
from odebound.io.expressions import normalised
from odebound.io.scope import Scope
from odebound.models.events import Event

_TIMING = {"at": "at", "every": "every", "from": "start", "until": "until"}  # the key, and the argument of `Event`
_ByName = Callable[..., Mapping[str, Any]]


def read_events(scope: Scope, by_name: _ByName, constants: _ByName) -> list[Event]:
    """`by_name(x, p, t)` gives the model's nodes, and `constants(ids, p)` those of an SBML model's constants."""
    entries = listed(scope.document.top.get("events", []))
    return [_event(scope, f"events[{index}]", entry, by_name, constants) for index, entry in enumerate(entries)]


def _event(scope: Scope, place: str, entry: Any, by_name: _ByName, constants: _ByName) -> Event:
    with scope.at(place):
        table(entry, ["set"], [*_TIMING, "when"])
    stated: dict[str, Any] = {
        name: _times(scope, f"{place}.{key}", entry[key], constants) for key, name in _TIMING.items() if key in entry
    }
    if "when" in entry:
        with scope.at(f"{place}.when"):
            condition = scope.condition(entry["when"]).whole
        stated["when"] = lambda t, x, p: scope.placed_relations([condition], by_name(x, p, t))[0]
    values = _assignments(scope, f"{place}.set", entry["set"])
    with scope.at(place):
        return Event(
            set=lambda t, x, p: dict(zip(values, scope.placed([*values.values()], by_name(x, p, t)), strict=True)),
            **stated,
        )


def _times(scope: Scope, place: str, given: Any, constants: _ByName) -> Callable[..., Any]:
    with scope.at(place):
        nodes = [scope.expression(entry) for entry in (listed(given) if place.endswith(".at") else [given])]
        if not nodes:
            raise InputError("the list is empty; give a time, or leave the event out.")

    def times(p: Any) -> list[Node]:
        with scope.at(place):
            return scope.placed(nodes, {**constants(scope.ids_in(nodes), p), **dict(zip(p.names, p, strict=True))})

    return times


def _assignments(scope: Scope, place: str, given: Any) -> dict[str, Node]:
    states, values = {normalised(name): name for name in (*scope.document.section("states"), *scope.ids)}, {}
    with scope.at(place):
        if not isinstance(given, dict) or not given:
            raise InputError('expected new values of states, such as { x = "x + 1" }.')
    for name, text in given.items():
        with scope.at(f"{place}.{name}"):
            if (state := states.get(normalised(name))) is None:
                raise InputError(f"an event sets states, and {name!r} is none; {suggest(name, states.values())}")
            if state in values:
                raise InputError(f"{state} is set twice; keep one.")
            values[state] = scope.expression(text)
    return values
