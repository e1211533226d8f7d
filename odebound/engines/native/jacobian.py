"""The derivatives of a system's rates by its states and by the time, as machine code.

Columns that share no row have one colour, and are found together (Curtis, Powell and Reid, 1974). The code is a loop
over the colours around one derivative in the forward mode, so it is a few times as long as that of the rates.
At a kink it gives the slope of one side, and a slope that is not finite counts as zero.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.factorisation import Pattern
from odebound.engines.native.lookup import Lookups
from odebound.engines.native.memory import arrays, same
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Callee, Index, Indices, Routine, Table, Value, Vectors
from odebound.graph.derivatives import partial_derivative
from odebound.graph.evaluate import invariant_parts, ordered
from odebound.graph.kernel import System
from odebound.graph.node import CONDITIONS, Node, as_node, variable
from odebound.graph.scalar import Scalar, finite, less, select, times
from odebound.graph.steps import Staircase

_INCREMENT = 1e-8  # of a variable's scale, for differences

# What the driver is given. `sources` has the place among the routine's results of each entry of the pattern, and then
# of each derivative by the time. The first result is zero.
PARAMETERS: dict[str, type[Value]] = {
    "jacobian": Callee,
    "jacobian_tables": Table,
    **dict.fromkeys(["result_count", "entries"], Index),
    **dict.fromkeys(["pattern", "sources"], Indices),
}


class Jacobian:
    """The routine is jacobian(its tables, rate, the tables of that, time, state, inputs, held, kept, scales, results).

    `scales` are the floors of the states, and then the span. `arguments` are the values of `PARAMETERS`.
    """

    def __init__(self, system: System):
        self._system, self._moving, size = system, (*system.states, system.time), len(system.states)
        reads = _sparsity(system.rates, self._moving)
        self._colours, pattern = _coloured(reads), Pattern.of(reads[:, :size])
        self._reads, self._count, program = reads, max(self._colours) + 1, Program()
        self._lookups = Lookups(program, system.rates)
        with program.routine("jacobian", Table, Callee, Table, *[Vectors] * 7) as routine:
            routine.parameters[-1][0] = 0.0
            plain = all(isinstance(node.operation, str | Staircase) for node in ordered(system.rates))
            (self._from_graph if plain else self._by_differences)(routine)
        self._code = program.compile()
        rows, columns = np.append(pattern.rows, range(size)), np.append(pattern.columns, [size] * size)
        sources = np.where(reads[rows, columns], 1 + np.array(self._colours)[columns] * size + rows, 0)
        counts = 1 + self._count * size, len(pattern.columns)
        self.arguments = self._code.address("jacobian"), self._lookups.data, *counts, np.concatenate(pattern), sources

    def _from_graph(self, routine: Routine) -> None:
        tables, _, _, time, state, inputs, held, kept, _, results = routine.parameters
        system, colour = self._system, variable("colour")
        for nodes, memory in (
            ([system.time], time),
            (system.states, state),
            (system.inputs, inputs),
            (system.held, held),
        ):
            routine.alias(nodes, memory)
        routine.alias(system.automaton.registers if system.automaton else (), kept)
        self._lookups.bind(routine, tables, system.rates)
        seeds = {
            x: select(same(colour, k), 1.0, 0.0) for x, k in zip(self._moving, self._colours, strict=True) if k >= 0
        }
        slopes, memory = _along(system.rates, seeds), routine.local(1)
        for node in invariant_parts(slopes, [colour]):
            routine.emit(node)
        with routine.count(self._count) as turn:
            memory[0] = turn.as_scalar()
            routine.alias([colour], memory)
            results.write(slopes, turn * len(slopes) + 1)

    def _by_differences(self, routine: Routine) -> None:
        """For a graph with a loop, which has no derivative."""
        _, rate, tables, time, state, _, _, kept, scales, results = routine.parameters
        size = len(self._system.states)
        point, increments, before, resets = arrays(routine, size + 1, size + 1, size, size)
        routine.call(rate, tables, time, state, kept, before, resets)
        start = [*state.read(size), time[0]]
        increments.write([(x + _INCREMENT * (abs(x) + scales[k])) - x for k, x in enumerate(start)])
        with routine.count(self._count) as turn:
            moved = (
                select(same(turn.as_scalar(), colour), increments[k], 0.0) for k, colour in enumerate(self._colours)
            )
            point.write([x + increment for x, increment in zip(start, moved, strict=True)])
            routine.call(rate, tables, point.after(size), point, kept, results.after(turn * size + 1), resets)
        for row, column in np.argwhere(self._reads).tolist():
            place = 1 + self._colours[column] * size + row
            results[place] = (results[place] - before[row]) / increments[column]


def _is_flat(node: Node) -> bool:
    return isinstance(node.operation, Staircase) or node.operation in (*CONDITIONS, "floor", "sign")


def _sparsity(outputs: Sequence[Node], inputs: Sequence[Node]) -> Array:
    """[output, input]: whether the derivative can differ from zero."""
    reads, nothing = dict(zip(inputs, np.eye(len(inputs), dtype=bool), strict=True)), np.zeros(len(inputs), bool)
    for node in ordered(outputs, reads):
        operands = node.operands[1:] if node.operation == "select" else node.operands
        if (parts := [reads[x] for x in operands if x in reads]) and not _is_flat(node):
            reads[node] = np.logical_or.reduce(parts)
    return np.array([reads.get(node, nothing) for node in outputs])


def _coloured(reads: Array) -> list[int]:
    """For each column, the first colour that none of its rows has yet; -1 if it has no rows."""
    used, colours = np.zeros(reads.shape, bool), []
    for rows in reads.T:
        colours.append(int(used[rows].any(axis=0).argmin()) if rows.any() else -1)
        used[rows, colours[-1]] = True
    return colours


def _along(outputs: Sequence[Node], direction: Mapping[Node, Scalar]) -> list[Node]:
    """A choice takes the slope of its branch, so that one which is not chosen cannot spoil it."""
    slopes = dict(direction)
    for node in ordered(outputs, direction):
        if _is_flat(node) or not any(x in slopes for x in node.operands):
            continue
        parts = [slopes.get(x, 0.0) for x in node.operands]
        match node.operation:
            case "select":
                slopes[node] = select(node.operands[0], *parts[1:])
            case "min":
                slopes[node] = select(less(node.operands[1], node.operands[0]), parts[1], parts[0])
            case "max":
                slopes[node] = select(less(node.operands[1], node.operands[0]), *parts)
            case _:
                terms = [(partial_derivative(node, k), parts[k]) for k, x in enumerate(node.operands) if x in slopes]
                polynomial = node.operation in ("add", "subtract", "negative", "multiply")
                slopes[node] = sum(times(factor if polynomial else finite(factor), x) for factor, x in terms)
    return [as_node(slopes.get(node, 0.0)) for node in outputs]
