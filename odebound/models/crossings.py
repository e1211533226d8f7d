"""Jumps whose times depend on the states or on the ranges.

Each step of such an operand is a *switch*. Its edges cut the operand's axis into cells, and the graphs read a symbol
for the number of the cell. With all cells given they are smooth, and can be followed a little beyond their cell.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.scalar import Scalar, floor, less, select
from odebound.graph.steps import COMPARISONS, Staircase, is_step
from odebound.models.known_times import edges_of


@dataclass(frozen=True, eq=False)
class Switch:
    """`cell` is k between the edges k and k + 1, and k - 1/2 exactly on edge k.

    A list of edges is numbered from 1. Without a list, each whole number is its own edge.
    """

    operand: Node  # it may read the cells of earlier switches
    edges: Array | None
    cell: Node

    def edge(self, number: Scalar) -> Scalar:
        """Infinite where there is no such edge."""
        if self.edges is None:
            return number
        count = len(self.edges)
        inside = Staircase.of(np.arange(1, count) + 0.5, self.edges)(number)
        return select(less(number, 0.5), -math.inf, select(less(count + 0.5, number), math.inf, inside))


@dataclass(frozen=True, eq=False)
class Trigger:
    """An event that fires when its condition turns true. The new `values` are literal: they read no cells."""

    order: int
    condition: Node
    values: dict[int, Node]
    eager: bool = False  # whether it also fires at the start, if its condition holds then


class Switches:
    """Rewrites graphs in terms of cells. A step of `discrete` symbols alone is left as it is."""

    def __init__(self, discrete: Iterable[Node]):
        self.found: list[Switch] = []
        self._discrete = set(discrete)
        self._rewritten: dict[Node, Node] = {}
        self._known: dict[tuple[Node, Any], Switch] = {}

    def __call__(self, nodes: Sequence[Node]) -> list[Node]:
        for node in ordered(nodes, self._rewritten):
            new = build(node.operation, *(self._rewritten[x] for x in node.operands)) if node.operands else node
            if is_step(new) and not self._is_discrete(new):
                new = self._through_cell(new)
            self._is_discrete(new)
            self._rewritten[node] = new
        return [self._rewritten[node] for node in nodes]

    def _is_discrete(self, node: Node) -> bool:
        if node.operation != "variable" and all(x in self._discrete or x.value is not None for x in node.operands):
            self._discrete.add(node)
        return node in self._discrete

    def _cell(self, operand: Node, edges: Array | None) -> Node:
        key = operand, None if edges is None else edges.tobytes()
        if key not in self._known:
            self._known[key] = Switch(operand, edges, variable("cell"))
            self.found.append(self._known[key])
            self._discrete.add(self._known[key].cell)
        return self._known[key].cell

    def _through_cell(self, step: Node) -> Node:
        if step.operation in COMPARISONS:
            # Comparisons of the same two sides share one switch, whichever side comes first.
            a, b = step.operands
            turned = a.value is not None or (b.value is None and b.serial < a.serial)
            operand = b - a if turned else a - b
            if operand.operation == "negative":
                operand, turned = -operand, not turned
            cell = self._cell(operand, np.zeros(1))
            new = build(step.operation, *((0.5, cell) if turned else (cell, 0.5)))
        else:
            cell = self._cell(*edges_of(step))
            if isinstance(table := step.operation, Staircase):
                new = Staircase.of(np.arange(len(table.edges)) + 0.25, table.levels)(cell)
            else:
                new = floor(cell + 0.5)
        for part in ordered([new], self._discrete):
            self._is_discrete(part)
        return as_node(new)


@dataclass(frozen=True, eq=False)
class Crossings:
    """The model with its switches. It is false if there is nothing but known times.

    After the model's own states come hidden ones, which count firings and mark a terminal event. They start at zero.
    """

    states: tuple[Node, ...]
    initial: tuple[Node, ...]
    rates: tuple[Node, ...]
    triggers: tuple[Trigger, ...]
    switches: tuple[Switch, ...]  # those of the rates and of the conditions; inner ones come first
    modes: tuple[int, ...]  # the states whose values are exact
    what: str  # the first reason why there are crossings, for a method that refuses them

    def __bool__(self) -> bool:
        return bool(self.what)
