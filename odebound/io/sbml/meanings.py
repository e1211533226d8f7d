"""Which ids of a network are states, and what all others stand for in terms of those.

A species is a state in the units of its id. The exception is a concentration in a compartment that varies: reactions
and events conserve its amount, which is then the state.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError
from odebound.graph.derivatives import directional
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import settled
from odebound.io.sbml.algebraic_rules import determined, eliminated
from odebound.io.sbml.network import Changes, Network
from odebound.io.sbml.resolving import Resolver


class MissingValueError(InputError):
    """An id has no value. That matters only if something reads it."""


class Meanings:
    def __init__(self, network: Network, start: float, changes: Changes):
        self.network, self._start, self._changes = network, start, changes
        symbols, self._rules = network.symbols, {**network.rules, **changes.rules}
        self._speeds = dict(network.speeds)
        self._ids = {symbol: name for name, symbol in (*symbols.items(), *self._speeds.items())}
        self.assigned = changes.assigned | network.assigned
        driven = self.assigned | network.rate_rules.keys() | network.flows.keys()
        self.sets_any, self.notes = changes.sets_any, list[str]()
        self.solved = self._solved(driven)  # the ids that algebraic rules determine
        self._refuse_changes(driven)
        ruled = self._rules.keys() | set(self.solved)
        self._amounts = {
            name: variable(f"{name}.amount")
            for name, size in network.sizes.items()
            if (size in driven or size in ruled) and name not in ruled and name not in network.rate_rules
        }
        self._ids |= {symbol: name for name, symbol in self._amounts.items()}
        self.states = {x: self._amounts.get(x, symbols[x]) for x in symbols if x in driven or x in self._amounts}
        self.varying = ruled | self.states.keys()
        unknowns, self._solutions = [symbols[name] for name in self.solved], dict[Node, Node]()
        self._solutions, equations = eliminated(Resolver(self._in_states).all(network.equations), unknowns)
        self.unknowns = [symbol for symbol in unknowns if symbol not in self._solutions]
        self.now, self.at_start = (Resolver(x, network.has_infinity) for x in (self._now, self._at_start))
        self._equations = equations

    def _solved(self, driven: frozenset[str]) -> list[str]:
        network = self.network
        ruled = Resolver(lambda x: self._rules.get(x.name) if x is network.symbols.get(x.name) else None)
        free = [network.symbols[x] for x in network.inconstant if x not in driven and x not in self._rules]
        equations = ruled.all(network.equations)
        # Where more ids are free than there are rules, those without a value go first, and boundary species last.
        unset = [x for x in free if x.name not in network.values and x.name not in network.amounts]
        for preferred in (unset, [x for x in free if x.name not in network.boundary]):
            with suppress(InputError):
                names, read = [x.name for x in determined(equations, preferred)], variables_of(*equations)
                if kept := ", ".join([x.name for x in free if x in read and x.name not in names][:12]):
                    self.notes.append(f"The algebraic rules could also determine {kept}; each keeps its value.")
                return names
        return [x.name for x in determined(equations, free)]

    def _refuse_changes(self, driven: frozenset[str]) -> None:
        changes, network = self._changes, self.network
        for name in (*changes.values, *changes.rules, *changes.assigned):
            if name in network.rules or name in self.solved:
                raise InputError(f"the model computes {name} at all times; change what its formula reads.")
        for name in (name for name in changes.rules if name in driven):
            raise InputError(f"reactions, rules or events change {name}, so only its initial value can be given.")

    def _in_states(self, symbol: Node) -> Node | None:
        """With the constants left as symbols."""
        if (name := self._ids.get(symbol)) is None or symbol is self.states.get(name):
            return None
        if symbol is self._speeds.get(name):
            return self._speed(name)
        if name in self._amounts:
            return as_node(self._amounts[name] / self._size(name))
        return self._rules.get(name, self._solutions.get(symbol))

    def _now(self, symbol: Node) -> Node | None:
        name = self._ids.get(symbol)
        if name is None or name in self.varying or symbol is self._speeds.get(name):
            return self._in_states(symbol)
        for other in variables_of(value := self.at_start(symbol)) & self._changes.moving:
            raise InputError(f"{name} is computed from {other.name} at the start, so that cannot vary in time.")
        return value

    def _at_start(self, symbol: Node) -> Node | None:
        network, given = self.network, self._changes.values
        if (name := self._ids.get(symbol)) is None:
            return as_node(self._start) if symbol is network.time else None
        if symbol is self._speeds.get(name):
            return self._speed(name)
        stated_amount = None if name in given else network.amounts.get(name)
        if symbol is self._amounts.get(name):
            return as_node(network.symbols[name] * self._size(name)) if stated_amount is None else stated_amount
        if name in self.solved and symbol not in self._solutions:
            raise InputError(f"an initial value needs {name}, which a nonlinear algebraic rule determines; state it.")
        if name in self._rules or name in self.solved:
            return self._in_states(symbol)
        if stated_amount is not None:
            return as_node(stated_amount / self._size(name))
        if name not in given and name not in network.values:
            raise MissingValueError(f"the {network.kinds[name]} {name} has no value; give it a number or a range.")
        return given[name] if name in given else network.values[name]

    def _size(self, species: str) -> Node:
        return self.network.symbols[self.network.sizes[species]]

    def _speed_symbol(self, name: str) -> Node:
        if name not in self._speeds:
            self._speeds[name] = variable(f"rateOf({name})")
            self._ids[self._speeds[name]] = name
        return self._speeds[name]

    def _speed(self, name: str) -> Node:
        """Of what the id means."""
        network = self.network
        if name in self.solved or name in self._changes.rules:
            raise InputError(f"rateOf({name}) is not known: an algebraic rule or the user's signal determines that.")
        if name in self._rules:
            read = variables_of(self._rules[name]) - {network.time}
            if any(x is not network.symbols.get(x.name) for x in read):
                raise InputError(f"rateOf({name}) would be a second derivative, which is not supported.")
            speeds = {x: self._speed_symbol(x.name) for x in read} | {network.time: as_node(1.0)}
            return directional([self._rules[name]], speeds)[0]
        if name not in self._amounts:
            return self._rate(name)
        dilution = network.symbols[name] * self._speed_symbol(network.sizes[name])
        return as_node((self._rate(name) - dilution) / self._size(name))

    def _rate(self, name: str) -> Node:
        """Of the id's state."""
        network = self.network
        if name not in network.flows:
            return network.rate_rules.get(name, as_node(0.0))
        is_concentration = name in network.sizes and name not in self._amounts
        return as_node(network.flows[name] / self._size(name)) if is_concentration else network.flows[name]

    @cached_property
    def equations(self) -> list[Node]:
        return self.now.all(self._equations)

    @cached_property
    def rates(self) -> dict[Node, Node]:
        return dict(zip(self.states.values(), self.now.all([*map(self._rate, self.states)]), strict=True))

    @cached_property
    def initial(self) -> dict[Node, Node]:
        return dict(zip(self.states.values(), self.at_start.all([*self.states.values()]), strict=True))

    @cached_property
    def definitions(self) -> dict[str, Node]:
        """What each id that has a value stands for."""
        found = {}
        for name, symbol in self.network.symbols.items():
            with suppress(MissingValueError):
                found[name] = self.now(symbol)
        return found

    def reset(self, values: Mapping[str, Node]) -> dict[Node, Node]:
        """The new states, from an event's values by id. It sets concentrations before it changes compartments."""
        network, found = self.network, dict[Node, Node]()
        for name, value in values.items():
            found[self.states[name]] = value * self.now(self._size(name)) if name in self._amounts else value
        for name in self.diluted:
            before = self.now(self._size(name))
            if (after := settled([before], {x: found[x] for x in variables_of(before) if x in found})[0]) is not before:
                found[network.symbols[name]] = values.get(name, network.symbols[name]) * before / after
        return found

    @cached_property
    def diluted(self) -> list[str]:
        """The states that are concentrations in a compartment that varies."""
        return [x for x in self.network.rate_rules if self.network.sizes.get(x) in self.varying]
