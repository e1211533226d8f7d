"""The values and ranges that a user gives to a model's ids."""

import math
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache, cached_property, partial
from typing import Any

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError, suggest
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, variable
from odebound.io.sbml.meanings import Meanings
from odebound.io.sbml.network import Changes, Network
from odebound.models.quantities import Control, Disturbance, Range, Uncertain, as_number, as_range, is_range

_PERCENTAGE = re.compile(r"\s*(?:±|\+-|\+/-)?\s*(\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+)\s*%\s*")
_PARAMETERS = ("parameter", "local parameter")


def is_percentage(given: Any) -> bool:
    return isinstance(given, str) and given.rstrip().endswith("%")


class Nominal:
    """The model as its file states it."""

    def __init__(self, network: Network, start: float):
        self._network, self._start = network, start

    @cached_property
    def meanings(self) -> Meanings:
        return Meanings(self._network, self._start, Changes())

    def around(self, name: str, percentage: str) -> tuple[float, float]:
        if (found := _PERCENTAGE.fullmatch(percentage)) is None:
            raise InputError(f"{percentage!r} is no percentage; write one as 10%.")
        if name not in self._network.symbols:
            raise InputError(f"a percentage needs a value, and the model has no id {name!r}; give a range.")
        node = self.meanings.at_start(self._network.symbols[name])
        value = math.nan if variables_of(node) else float(evaluate([node], {})[0])
        if not math.isfinite(value) or value == 0:
            raise InputError(f"{name} is {value:g} in the model, so a percentage of it is no range; give its ends.")
        radius = abs(value) * float(found[1]) / 100
        return value - radius, value + radius


def expanded(network: Network, ranges: Mapping[str, Any]) -> dict[str, Any]:
    """By id. A pattern stands for the constant parameters that match it and are stated as numbers other than zero."""
    found: dict[str, Any] = {}
    matches: dict[str, set[str]] = {}
    changed = {*network.rules, *network.rate_rules, *network.assigned}
    changed |= set(network.inconstant if network.equations else ())
    plain = [
        x for x, node in network.values.items() if network.kinds[x] in _PARAMETERS and node.value and x not in changed
    ]
    for key, entry in ranges.items():
        if key in network.symbols:
            found[key] = entry
        elif not isinstance(key, str) or "*" not in key:
            local = [x for x, kind in network.kinds.items() if kind == "local parameter" and x.endswith(f"_{key}")]
            raise InputError(f"the model has no id {key!r}; {suggest(str(key), local or network.symbols)}")
        elif not (names := [name for name in plain if fnmatchcase(name, key)]):
            raise InputError(f"no parameter matches {key!r}; {suggest(key, plain)}")
        else:
            matches[key] = set(names)
            found |= {name: entry for name in names if name not in ranges}
    narrowest = cache(partial(_narrowest, matches))
    for name in found.keys() - ranges.keys():
        found[name] = ranges[narrowest(tuple(key for key, names in matches.items() if name in names))]
    return found


def _narrowest(matches: Mapping[str, set[str]], keys: tuple[str, ...]) -> str:
    """Of patterns that share a parameter, the one that is an exception to all others."""
    if not (inner := [key for key in keys if all(matches[key] <= matches[other] for other in keys)]):
        name = min(set.intersection(*(matches[key] for key in keys)))
        raise InputError(f"{name} matches both {keys[0]!r} and {keys[1]!r}; give it an entry of its own.")
    return max(inner, key=len)


class Stated:
    """Sorts the user's entries into `p`, `changes`, and the `boxes` of the unknowns of algebraic rules."""

    def __init__(self, network: Network, start: float, entries: Mapping[str, Any], changes: Changes):
        self.p: dict[str, Any] = {}
        self.boxes: dict[str, tuple[float, float]] = {}
        nominal, values, rules = Nominal(network, start), dict(changes.values), dict(changes.rules)
        signals = {x: variable(x) for x, entry in entries.items() if isinstance(entry, Control | Disturbance)}
        rules |= {name: symbol for name, symbol in signals.items() if name in network.symbols}
        changes = changes._replace(rules=rules, moving=changes.moving | {*signals.values()})
        # Which ids are states or unknowns does not depend on the values, and is worked out only if an entry asks.
        unvalued = changes._replace(values={})
        roles = cache(lambda: nominal.meanings if unvalued == Changes() else Meanings(network, start, unvalued))
        for name, entry in entries.items():
            entry = nominal.around(name, entry) if is_percentage(entry) else entry
            if name not in network.symbols or name in signals:
                self.p[name] = entry
            elif network.equations and any(unknown.name == name for unknown in roles().unknowns):
                self.boxes[name] = as_range(_ends(entry), f"the range of {name}")
            elif not (is_range(entry) or isinstance(entry, Range | Uncertain)):
                values[name] = as_node(as_number(entry, name))
            elif name in roles().states:
                ranged = entry if isinstance(entry, Range | Uncertain) else Uncertain(*as_range(entry, name))
                values[name] = self._ranged(f"{name}.initial", ranged)
            else:
                values[name] = self._ranged(name, entry)
        self.changes = changes._replace(values=values)

    def _ranged(self, name: str, entry: Any) -> Node:
        self.p[name] = entry
        return variable(name)


def _ends(entry: Any) -> Any:
    return (entry.low, entry.high) if isinstance(entry, Range | Uncertain) else entry
