"""Tables that are read by bisection when the code runs, so that their length does not add to the code."""

from collections.abc import Container, Iterable, Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.instructions import BITS, LANES, VECTOR
from odebound.engines.native.memory import Cell
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine, Table, Vectors
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.graph.scalar import Scalar, less_equal, minimum, select
from odebound.graph.steps import Staircase


class Lookups:
    """The tables of some graphs. A routine that reads them must be given `data`: the edges and levels of each."""

    def __init__(self, program: Program, nodes: Iterable[Node]):
        tables = list(dict.fromkeys(x.operation for x in ordered(nodes) if isinstance(x.operation, Staircase)))
        self.data: Array = np.concatenate([[0.0], *(part for x in tables for part in (x.edges, x.levels))])
        starts = np.cumsum([1, *(2 * len(x.edges) + 1 for x in tables)]).tolist()
        self._starts = dict(zip(tables, starts, strict=False))
        if tables:
            with program.routine("look_up", Table, Index, Index, Index, Vectors) as self._search:
                _bisect(self._search)

    def bind(self, routine: Routine, data: Table, nodes: Sequence[Node], known: Container[Node] = ()) -> None:
        """Read each table that the nodes need, but for those inside the `known` ones."""
        if not self._starts:
            return
        memory = routine.local(1)
        for node in ordered(nodes, known):
            if isinstance(table := node.operation, Staircase):
                memory[0], count = node.operands[0], len(table.edges)
                routine.call(self._search, data, self._starts[table], count, count.bit_length(), memory)
                routine.alias([node], memory)


def _bisect(routine: Routine) -> None:
    """Replace an operand by its level. The number of edges at or under it is found bit by bit."""
    data, start, count, bits, memory = routine.parameters
    operand, first, most = memory[0], start.as_scalar(), count.as_scalar()
    passed = Cell(routine)
    stride = Cell(routine, Index(routine, routine.assign(f"shl i64 1, {bits}")).as_scalar())
    with routine.count(bits):
        stride.value = 0.5 * stride.value
        tried = minimum(passed.value + stride.value, most)
        passed.change(less_equal(_gathered(routine, data, first + tried - 1), operand), tried)
    memory[0] = select(less_equal(operand, np.inf), _gathered(routine, data, first + most + passed.value), np.nan)


def _gathered(routine: Routine, data: Table, position: Scalar) -> Node:
    """In each lane, the entry at that lane's position."""
    assign, result = routine.assign, "poison"
    positions = assign(f"fptosi {VECTOR} {routine.emit(position)} to {BITS}")
    for lane in range(LANES):
        index = assign(f"extractelement {BITS} {positions}, i32 {lane}")
        entry = assign(f"load double, ptr {assign(f'getelementptr double, ptr {data}, i64 {index}')}")
        result = assign(f"insertelement {VECTOR} {result}, double {entry}, i32 {lane}")
    return routine.bound(result)
