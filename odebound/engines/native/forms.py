"""The groups of a system's states whose rates do not read each other, sorted by the form of their equations.

Between two breaks, whatever reads neither a state nor the time is a number. Groups that differ only in such numbers
have one form, and the numbers are its arguments.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.kernel import System
from odebound.graph.monitors import Monitor
from odebound.graph.node import COMMUTATIVE, CONDITIONS, Node, as_node, build, variable, variables


class Form(NamedTuple):
    """The system's inputs are the starts, the units in which it counts its states, and the arguments."""

    system: System
    rows: Array  # [state, group]: its place in the whole
    arguments: list[tuple[Node, ...]]  # [argument][group]
    rates: list[Node]  # of the states in their own units
    symbols: Sequence[Node]  # of the arguments


class _Group(NamedTuple):
    rows: list[int]
    monitors: list[Monitor]


def _groups(system: System, order: Sequence[Node]) -> list[_Group]:
    """A monitor that reads no state serves all."""
    leaders, owners = list(range(len(system.states))), {state: row for row, state in enumerate(system.states)}

    def leader(row: int) -> int:
        while leaders[row] != row:
            leaders[row] = leaders[leaders[row]]
            row = leaders[row]
        return row

    def joined(nodes: Sequence[Node]) -> list[int]:
        rows = [leader(owners[node]) for node in nodes if node in owners]
        for row in rows:
            leaders[row] = rows[0]
        return rows[:1]

    for node in order:
        for row in joined(node.operands):
            owners[node] = row
    for pair in (*zip(system.states, system.rates, strict=True), *(entry[:2] for entry in system.monitors)):
        joined(pair)
    found: dict[int, _Group] = {}
    for row in range(len(leaders)):
        found.setdefault(leader(row), _Group([], [])).rows.append(row)
    for entry in system.monitors:
        for group in [found[row] for row in joined(entry[:2])] or found.values():
            group.monitors.append(entry)
    return list(found.values())


class _Reader:
    """Writes groups as lists of steps, in an order that does not depend on when their nodes were made."""

    def __init__(self, system: System, order: Sequence[Node], groups: Sequence[_Group]):
        self._system, self._operands = system, dict[Node, Sequence[Node]]()
        self._kinds = {system.states[row]: k for group in groups for k, row in enumerate(group.rows)}
        self._kinds[system.time], moving = -1, dependents(order, (system.time, *system.states))
        known: dict[Any, int] = {}
        for node in (node for node in order if node.operands and node in moving):
            operands = sorted(node.operands, key=self._kind) if node.operation in COMMUTATIVE else node.operands
            self._operands[node], key = operands, (node.operation, *map(self._kind, operands))
            self._kinds[node] = known.setdefault(key, len(system.states) + len(known))

    def _kind(self, node: Node) -> int:
        return self._kinds.get(node, -2)

    def __call__(self, group: _Group) -> tuple[tuple[Any, ...], list[Node]]:
        """The form, and the argument at each place that has one. Steps count on from the time and the states."""
        system, steps, arguments = self._system, list[tuple[Any, ...]](), list[Node]()
        places = {node: k for k, node in enumerate((system.time, *(system.states[row] for row in group.rows)))}
        monitors = sorted(group.monitors, key=lambda x: (self._kind(x.value), self._kind(x.width), x.reach))
        graphs = [*(system.rates[row] for row in group.rows), *(node for entry in monitors for node in entry[:2])]

        def place(node: Node) -> int | str:
            if node in places:
                return places[node]
            arguments.append(node)
            return "condition" if node.operation in CONDITIONS else "number"

        stack = graphs[::-1]
        while stack:
            if (node := stack[-1]) in places or node not in self._operands:
                stack.pop()
            elif missing := [x for x in self._operands[node] if x in self._operands and x not in places]:
                stack += missing
            else:
                # A whole power has another domain than one whose exponent is an argument.
                exponent = node.operands[1].value if node.operation == "power" else None
                steps.append((node.operation, exponent, *map(place, self._operands[node])))
                places[node] = len(places)
        return (len(group.rows), tuple(steps), tuple(map(place, graphs)), *(x.reach for x in monitors)), arguments


def _form(key: tuple[Any, ...], members: list[tuple[list[int], list[Node]]]) -> Form:
    size, steps, results, *reaches = key
    states, starts, units = (variables(name, size) for name in ("state", "start", "unit"))
    nodes = [variable("time"), *(state * unit for state, unit in zip(states, units, strict=True))]
    columns, symbols = zip(*(arguments for _, arguments in members), strict=True), dict[Any, Node]()
    arguments: list[tuple[Node, ...]] = []

    def at(place: int | str) -> Node:
        if isinstance(place, int):
            return nodes[place]
        if len({*(column := next(columns))}) == 1 and column[0].value is not None:
            return as_node(column[0])
        if (serials := tuple(node.serial for node in column)) not in symbols:
            symbols[serials] = variable("argument")
            arguments.append(column)
        return build("less", 0.5, symbols[serials]) if place == "condition" else symbols[serials]

    for operation, _, *places in steps:
        nodes.append(build(operation, *map(at, places)))
    graphs = [*map(at, results)]
    rates, monitors = graphs[:size], tuple(map(Monitor, graphs[size::2], graphs[size + 1 :: 2], reaches))
    scaled = tuple(as_node(rate * (1 / unit)) for rate, unit in zip(rates, units, strict=True))
    inputs, references = (*starts, *units, *symbols.values()), tuple(range(size))
    system = System(nodes[0], variable("clock"), (*states,), inputs, (*starts,), scaled, references, monitors=monitors)
    return Form(system, np.transpose([rows for rows, _ in members]), arguments, rates, [*symbols.values()])


def forms_of(system: System, most: int) -> list[Form]:
    """Empty unless some groups have one form, and there are no more forms than the `most`."""
    order = ordered([*system.rates, *(node for entry in system.monitors for node in entry[:2])])
    if len(groups := _groups(system, order)) == 1:
        return []
    reader, found = _Reader(system, order, groups), dict[tuple[Any, ...], list[tuple[list[int], list[Node]]]]()
    for group in groups:
        key, arguments = reader(group)
        found.setdefault(key, []).append((group.rows, arguments))
    return [_form(*entry) for entry in found.items()] if len(found) <= min(most, len(groups) - 1) else []
