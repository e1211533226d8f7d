"""An `ODE` from a network, with the user's ranges and whatever else the user adds."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError, check_path, named_after
from odebound.graph.argument_order import check_order, positional_names
from odebound.graph.evaluate import evaluate, is_finite
from odebound.graph.node import Node, as_node, variable
from odebound.graph.relation import Relation
from odebound.graph.steps import settled
from odebound.io.sbml.events import Events
from odebound.io.sbml.meanings import Meanings
from odebound.io.sbml.network import Changes, Network
from odebound.io.sbml.placing import Placing
from odebound.io.sbml.ranges import Stated, expanded
from odebound.models.events import Event
from odebound.models.ode import ODE, RESERVED
from odebound.models.problem import Problem
from odebound.models.quantities import as_range, named_entries

_REACHES = (2.0, 100.0, 1e6)  # factors about an unknown's stated value, in which a consistent start is looked for


def read_network(path: Path) -> Network:
    """Errors leave it to the caller to name the file."""
    try:
        from odebound.io.sbml.reading import read
    except ModuleNotFoundError as error:
        if error.name != "libsbml":
            raise
        raise InputError('reading SBML needs python-libsbml; install it with pip install "odebound[sbml]".') from None
    return read(path)


class Imported(Placing):
    """Symbols are placed by name: a state's, or that of an entry of `p`."""

    def __init__(self, network: Network, span: tuple[float, float], entries: Mapping[str, Any], changes: Changes):
        """The `entries` are those of `p`. One that an id names takes the place of its value or its initial value."""
        self._network, self._span = network, span
        self._stated = stated = Stated(network, span[0], entries, changes)
        self.meanings = meanings = Meanings(network, span[0], stated.changes)
        self._events = Events(meanings, span)
        self._rates = meanings.rates | dict.fromkeys(self._events.states, as_node(0.0))
        self._initial = meanings.initial | dict.fromkeys(self._events.states, as_node(0.0))
        self._notes = [*network.notes, *meanings.notes, *self._events.notes]

    def placed(self, nodes: Iterable[Node], t: Any, x: Any, p: Any) -> list[Node]:
        nodes, given = list(nodes), {}
        named = dict(zip(p.names, p, strict=True)) | dict(zip(x.names, x, strict=True) if len(x) else ())
        for symbol in variables_of(*nodes):
            if symbol is not self._network.time and symbol.name not in named:
                raise InputError(f"an initial value cannot depend on {symbol.name}; use parameters and numbers.")
            given[symbol] = t if symbol is self._network.time else named[symbol.name]
        return settled(nodes, given)

    def at_start(self, names: Iterable[str], p: Any) -> dict[str, Node]:
        """The first values of some ids."""
        nodes = {name: self.meanings.at_start(self._network.symbols[name]) for name in names}
        return self._by_name(nodes, self._span[0], (), p)

    def constants(self, names: Iterable[str], p: Any) -> dict[str, Node]:
        """The values of those of some ids that do not vary."""
        nodes = {name: self.meanings.now(self._network.symbols[name]) for name in names}
        fixed = {name: node for name, node in nodes.items() if all(x.name in p.names for x in variables_of(node))}
        return self._by_name(fixed, self._span[0], (), p)

    def _by_ids(self, event: Event) -> Event:
        """A user's event, which may set ids."""

        def values(t: Any, x: Any, p: Any) -> Any:
            given = event.set(t, x, p) if callable(event.set) else event.set
            if not isinstance(given, Mapping):
                return given
            slots = {name: variable(name) for name in given if name in self.meanings.states}
            reset, moved = self.meanings.reset(slots), {slot: as_node(given[name]) for name, slot in slots.items()}
            own = [symbol for symbol in variables_of(*reset.values()) if symbol not in moved]
            moved |= zip(own, self.placed(own, t, x, p), strict=True)
            found = zip((state.name for state in reset), settled([*reset.values()], moved), strict=True)
            return {name: value for name, value in given.items() if name not in slots} | dict(found)

        return replace(event, set=values) if isinstance(event, Event) and event.set is not None else event

    def _reported(self) -> dict[str, Node]:
        """The ids that vary and are no states."""
        meanings, found = self.meanings, {}
        if missing := [x for x in self._network.symbols if x in meanings.varying and x not in meanings.definitions]:
            self._notes.append(
                f"These are not reported, since they read an id without a value: {', '.join(missing[:5])}."
            )
        for name, node in meanings.definitions.items():
            if name in meanings.varying and self._network.kinds[name] != "reaction" and node.name != name:
                if is_finite([node]):
                    found[f"{name}.value" if name in RESERVED else name] = node
                else:
                    self._notes.append(f"{name} is not reported, since its formula holds a number that is not finite.")
        return found

    def ode(
        self,
        rate: Callable[..., Mapping[str, Any]] = lambda t, x, p: {},
        x0: Callable[..., Mapping[str, Any]] = lambda p: {},
        *,
        events: Sequence[Event] = (),
        outputs: Callable[..., Mapping[str, Any]] = lambda t, x, p: {},
        unknowns: Mapping[str, Any] = {},
        equations: Callable[..., Sequence[Any]] | None = None,
        **options: Any,
    ) -> ODE:
        """The arguments are those of `ODE`, for what the user adds. Ids that rules define become outputs."""
        meanings, reported = self.meanings, self._reported()
        constants = {x: node.value for x, node in meanings.definitions.items() if x not in meanings.varying}
        p = self._stated.p | {x: value for x, value in constants.items() if value is not None and math.isfinite(value)}

        def start(p: Any) -> dict[str, Any]:
            return self._by_name(self._initial, self._span[0], (), p) | dict(x0(p)) or {"t.elapsed": 0.0}

        def rates(t: Any, x: Any, p: Any) -> dict[str, Any]:
            return self._by_name(self._rates, t, x, p) | dict(rate(t, x, p)) or {"t.elapsed": 1.0}

        def residuals(t: Any, x: Any, p: Any) -> list[Any]:
            return [*self.placed(meanings.equations, t, x, p), *(equations(t, x, p) if equations else ())]

        def built(boxes: Mapping[str, Any]) -> ODE:
            model = ODE(
                *(rates, start, p, self._span),
                events=[*map(self._event, self._events.firings), *map(self._by_ids, events)],
                outputs=lambda t, x, p: self._by_name(reported, t, x, p) | named_entries(outputs(t, x, p), "output"),
                unknowns={**boxes, **unknowns},
                equations=residuals if meanings.equations or equations else None,
                definitions=lambda t, x, p: self._by_name(meanings.definitions, t, x, p),
                **options,
            )
            picked = [f"{x} starts in [{a:g}, {b:g}]" for x, (a, b) in boxes.items()]
            branch = [f"Of the algebraic rules' solutions, this is for the one where {' and '.join(picked)}."]
            model.notes, model.files = (*self._notes, *(branch if picked else ())), self._network.files
            return model

        *attempts, last = self.boxes()
        for boxes in attempts:
            with suppress(InputError):
                return built(boxes)
        return built(last)

    def boxes(self) -> list[dict[str, tuple[float, float]]]:
        """Ever wider ranges for the unknowns that the user gave none."""
        network, names, stated = self._network, [x.name for x in self.meanings.unknowns], self._stated.boxes
        nodes = {name: network.values.get(name, network.amounts.get(name, as_node(1.0))) for name in names}
        guesses = {name: 1.0 if variables_of(x) else float(evaluate([x], {})[0]) or 1.0 for name, x in nodes.items()}
        signed = [{x: (min(y / z, y * z), max(y / z, y * z)) for x, y in guesses.items()} for z in _REACHES]
        any_sign = [{x: (-z * abs(y), z * abs(y)) for x, y in guesses.items()} for z in _REACHES[:2]]
        attempts = signed + any_sign if guesses.keys() - stated.keys() else signed[:1]
        return [{name: stated.get(name, box) for name, box in boxes.items()} for boxes in attempts]

    def constraints(self, t: Any, x: Any, p: Any) -> list[Relation]:
        stated = self._network.constraints
        return [replace(self._holds(self.meanings.now(node), t, x, p), text=text) for text, node in stated.items()]


def unused_constraints(network: Network) -> tuple[str, ...]:
    """The note for a model whose constraints no problem takes over."""
    return (f"The model's constraints are not used: {'; '.join(network.constraints)}.",) if network.constraints else ()


def _imported(path: Any, span: Any, ranges: Any, events: Sequence[Event] = ()) -> tuple[Network, Imported]:
    if not isinstance(ranges, Mapping):
        raise InputError(f'ranges must be a dictionary by id, such as {{"k1": (0.1, 10)}}, not {ranges!r}.')
    network = read_network(Path(path))
    named = [event.set for event in events if isinstance(event, Event) and isinstance(event.set, Mapping)]
    assigned = frozenset(name for values in named for name in values if name in network.symbols)
    entries, setting = expanded(network, ranges), [x for x in events if isinstance(x, Event) and x.set is not None]
    sets_any = len(named) < len(setting) or any(name not in assigned for values in named for name in values)
    changes = Changes(assigned=assigned, sets_any=sets_any)
    return network, Imported(network, as_range(span, "the time span"), entries, changes)


def from_sbml(
    path: str | os.PathLike[str],
    t_span: Any,
    ranges: Mapping[str, Any] | None = None,
    *,
    events: Sequence[Event] | Event = (),
    outputs: Callable[..., Mapping[str, Any]] | None = None,
) -> ODE:
    """Read the model of an SBML file, of level 2 or 3.

    The states are the ids that reactions, rate rules or events change. In your functions of the model, `x["id"]` is
    what any id means in SBML's mathematics, so a species is usually a concentration. The file's constraints are not
    used, and results say so. The reader is installed by `pip install "odebound[sbml]"`.

    Args:
        path: The path of the file.
        t_span: The first and the last time. The model's initial values hold at the first.
        ranges: A dictionary that gives ids other values. An entry is a number, a `(low, high)` pair, a share of the
            model's value such as `"10%"`, or a `Range`, `Uncertain`, `Control` or `Disturbance`. For an id that varies
            with time, it is the initial value. A key such as `"k*"` stands for all constant parameters that match it
            and that the model states as a number other than zero.
        events: A further `Event`, or a list of them. One whose `set` is a function can set only ids that vary already.
        outputs: A function `outputs(t, x, p)` that returns a dictionary of further quantities to report.

    Returns:
        An `ODE`.

    Raises:
        CaseError: If the file is not usable, or has a part that is not supported, such as a delay.

    Example:
        >>> model = ob.from_sbml("cases/enzyme.xml", (0, 10), {"kcat": "10%", "S": (8, 12)})
        >>> model.names, model.variable_names
        (('S', 'E', 'ES', 'P'), ('kcat', 'S.initial'))
    """
    check_path(path, "an SBML file")
    listed: list[Any] = list(events) if isinstance(events, list | tuple) else [events]
    # `ODE` sees only wrappers of these functions, so it cannot check them itself.
    if outputs is not None and not callable(outputs):
        raise InputError(f"outputs must be a function of (t, x, p), not {outputs!r}.")
    functions = {f"events[{index}].set": x.set for index, x in enumerate(listed) if isinstance(x, Event)}
    for role, function in (functions | {"outputs": outputs}).items():
        if callable(function):
            check_order(positional_names(function), role, ["t", "x", "p"])
    with named_after(path):
        network, imported = _imported(path, t_span, {} if ranges is None else ranges, listed)
        model = imported.ode(events=listed, outputs=outputs or (lambda t, x, p: {}))
    model.notes += unused_constraints(network)
    return model


def sbml_problem(path: str, span: Any, ranges: Mapping[str, Any]) -> Problem:
    """With the model's constraints, which must hold at all times."""
    with named_after(path):
        network, imported = _imported(path, span, ranges)
        return Problem(imported.ode(), always=imported.constraints, title=network.title)
