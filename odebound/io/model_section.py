"""The [model] of a case file: an SBML file, whose ids the other sections may name."""

from collections.abc import Callable, Mapping
from typing import Any

from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.io.data_section import data_path
from odebound.io.document import Document, listed, table
from odebound.io.sbml.importing import Imported, read_network
from odebound.io.sbml.network import Changes, Network
from odebound.io.sbml.ranges import is_percentage
from odebound.io.scope import Scope
from odebound.models.quantities import Range, Uncertain


def read_model(document: Document) -> Network | None:
    if "model" not in document.top:
        return None
    with document.at("model"):
        if not isinstance((entry := table(document.section("model"), ["file"]))["file"], str):
            raise InputError('file holds text; put it in "quotes".')
        if "time" not in document.top:
            raise InputError("an SBML model has no time span of its own; add [time] with span = [start, end].")
    with document.at(f"model.file: {entry['file']}"):
        return read_network(data_path(entry, document.path.parent))


def imported(
    network: Network,
    scope: Scope,
    span: tuple[float, float],
    p: Mapping[str, Any],
    changes: Mapping[str, Any],
    ranged: Callable[..., Any],
) -> Imported:
    """`changes` are the values of one experiment, and `ranged(name, entry, kind)` reads a range."""
    document, ids, entries, values = scope.document, network.symbols, dict(p), dict[str, Node]()
    starts = {}
    for name, given in document.section("states").items():
        with scope.at(f"states.{name}"):
            if name in ids and "initial" in table(given, (), ["initial", "range"]):
                starts[name] = given["initial"]
    for name, given in (starts | {x: given for x, given in changes.items() if x in ids}).items():
        with scope.at(f"set.{name}" if name in changes else f"states.{name}.initial"):
            entries.pop(name, None)
            if isinstance(given, list | dict) or is_percentage(given):
                entries[name] = ranged(name, given, Range if name in changes else Uncertain)
            else:
                values[name] = scope.expression(given)
    for name, given in document.section("unknowns").items():
        with scope.at(f"unknowns.{name}"):
            entries |= {name: scope.range(given)} if name in ids else {}
    rules = {name: node for name, node in scope.formulas.items() if name not in changes}
    resets = [entry.get("set") for entry in listed(document.top.get("events", [])) if isinstance(entry, dict)]
    assigned = frozenset(name for reset in resets if isinstance(reset, dict) for name in reset if name in ids)
    own = [x for section in ("controls", "disturbances", "states", "unknowns") for x in document.section(section)]
    moving = frozenset(scope.expression(name) for name in own if name not in ids)
    with scope.at("model"):
        found = Imported(network, span, entries, Changes(values, rules, assigned, moving))
    for name in (name for name in document.section("unknowns") if name in ids and name not in found.meanings.solved):
        with scope.at(f"unknowns.{name}"):
            raise InputError("no algebraic rule of the model determines it; move it to [parameters] or [states].")
    return found
