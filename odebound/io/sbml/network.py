"""An SBML model as graphs. Each id has a symbol, which means what the id means in SBML's mathematics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from odebound.graph.node import Node, variable

SUFFIXES = (".xml", ".sbml")


class StatedEvent(NamedTuple):
    name: str
    trigger: Node
    values: dict[str, Node]  # by id
    priority: Node | None
    holds_before: bool  # whether the trigger counts as true before the start
    persistent: bool  # whether it still fires if an earlier event makes its trigger false
    early_values: bool  # whether the values are computed when it is triggered, and not when its turn comes


@dataclass(eq=False)
class Network:
    """Dictionaries are by id. A local parameter has the id of its reaction, an underscore, and its own."""

    title: str = ""
    files: tuple[Path, ...] = ()
    time: Node = field(default_factory=lambda: variable("t"))
    symbols: dict[str, Node] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)  # "species", "compartment" and so on
    speeds: dict[str, Node] = field(default_factory=dict)  # the symbols for rateOf
    values: dict[str, Node] = field(default_factory=dict)  # at the start
    amounts: dict[str, Node] = field(default_factory=dict)  # at the start, where a concentration follows from one
    sizes: dict[str, str] = field(default_factory=dict)  # the compartment of each species that is a concentration
    rules: dict[str, Node] = field(default_factory=dict)  # assignment rules, and the rates of reactions
    rate_rules: dict[str, Node] = field(default_factory=dict)
    flows: dict[str, Node] = field(default_factory=dict)  # the amount per time that reactions add to a species
    equations: list[Node] = field(default_factory=list)  # algebraic rules
    inconstant: list[str] = field(default_factory=list)  # the ids that are declared not to be constant
    boundary: set[str] = field(default_factory=set)  # the species that are boundary conditions
    events: list[StatedEvent] = field(default_factory=list)
    constraints: dict[str, Node] = field(default_factory=dict)  # conditions, by their text
    notes: list[str] = field(default_factory=list)
    has_infinity: bool = False

    @property
    def assigned(self) -> set[str]:
        """The ids that its events set."""
        return {name for event in self.events for name in event.values}


class Changes(NamedTuple):
    """What a user states in place of the model. The graphs may read its symbols, and others of the user's own."""

    values: Mapping[str, Node] = {}  # of constants, and at the start of all else
    rules: Mapping[str, Node] = {}  # for constants that are to vary in time
    assigned: frozenset[str] = frozenset()  # the ids that further events set
    moving: frozenset[Node] = frozenset()  # those of the user's symbols that vary in time
    sets_any: bool = False  # whether further events may set states that they do not name
