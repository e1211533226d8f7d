"""Graphs in interval arithmetic, run as a list of calls to rules that are compiled once.

One interval product is some fifty operations, so the kernel of a contractor would take seconds to compile and
only milliseconds to run. A tape costs a call for each operation, and compiles nothing that depends on the model.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import RULES
from odebound.engines import engine_named
from odebound.engines.interface import Array, BatchFunction, Engine
from odebound.engines.native.instructions import LANES
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.memory import same
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Routine, Table, Vectors
from odebound.graph.evaluate import ordered
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variables
from odebound.graph.number import operate
from odebound.graph.scalar import select

_STEP = 7  # a step is a rule's address, the place of its result, and those of up to five operands


class _Rule(NamedTuple):
    operation: str
    arity: int
    exponent: float | None  # of a power, if it is fixed
    scaling: bool  # whether it is a product with a constant, which needs half the work

    @classmethod
    def of(cls, node: Node) -> "_Rule":
        exponent = node.operands[1].value if node.operation == "power" else None
        scaling = node.operation == "multiply" and node.operands[0].value is not None
        return cls(node.operation, len(node.operands), exponent, scaling)

    def kernel(self) -> Kernel:
        ends = variables("end", 2 * self.arity)
        operands = [Interval.of(*ends[k : k + 2]) for k in range(0, len(ends), 2)]
        if self.scaling:
            operands[0] = Interval.lift(ends[0])
        if self.exponent is not None:
            operands[1] = Interval.lift(self.exponent)
        with np.errstate(all="ignore"):
            found = RULES[self.operation](*operands) if self.operation in RULES else operate(self.operation, *operands)
        return Kernel.of(ends, (found.lower, found.upper))


_COMPILED: dict[_Rule, tuple[int, MachineCode]] = {}  # a rule's address, and the code that must outlive its use


def _compile(rules: Iterable[_Rule]) -> None:
    """Those that are new go into one module, since a module costs as much as a small rule."""
    program, new = Program(), [rule for rule in dict.fromkeys(rules) if rule not in _COMPILED]
    for number, rule in enumerate(new):
        kernel = rule.kernel()
        with program.routine(f"rule{number}", Vectors, Indices, Index) as routine:
            memory, steps, step = routine.parameters
            for k in range(rule.arity):
                routine.alias(kernel.inputs[2 * k : 2 * k + 2], memory.after(steps[step + (2 + k)]))
            memory.write(kernel.outputs, steps[step + 1])
    if new:
        code = program.compile()
        for number, rule in enumerate(new):
            _COMPILED.setdefault(rule, (code.address(f"rule{number}"), code))


@cache
def _elsewhere(engine: str, rule: _Rule) -> BatchFunction:
    return engine_named(engine).function(rule.kernel())


class Tape:
    """Several lists of outputs, equally long, over the same inputs. Each box says which list it wants."""

    def __init__(self, inputs: Sequence[Node], choices: Sequence[Sequence[Node]], engine: Engine):
        self._inputs, self._choices, self._engine = inputs, choices, engine
        self._results = len(choices[0])
        if engine.name == "native":
            self._record()

    def _record(self) -> None:
        """An interval takes two places in memory, which are given up after its last use."""
        rows = {node: 1 + row for row, node in enumerate(self._inputs)}
        orders = [ordered(outputs) for outputs in self._choices]
        rules = {node: _Rule.of(node) for order in orders for node in order if node.operands}
        _compile(rules.values())
        tables: list[list[Any]] = [[] for _ in range(6)]
        (starts, loads, places, steps, results, constants), self._size = tables, 2
        for outputs, order in zip(self._choices, orders, strict=True):
            starts += [len(loads) // 2, len(places), len(steps) // _STEP]
            last = {operand: node for node in order for operand in node.operands} | dict.fromkeys(outputs)
            where = {node: 2 * k for k, node in enumerate(node for node in order if not node.operands)}
            for node, place in where.items():
                if node.value is None:
                    loads += [rows[node], place]
                else:
                    places.append(place)
                    constants.append(node.value)
            free: list[int] = []
            size = 2 * len(where)
            for node in order:
                if node.operands:
                    operands = [where[operand] for operand in node.operands]
                    free += {where[operand] for operand in node.operands if last[operand] is node}
                    where[node], size = (free.pop(), size) if free else (size, size + 2)
                    steps += [_COMPILED[rules[node]][0], where[node], *operands, *[0] * (_STEP - 2 - len(operands))]
            results += [where[node] for node in outputs]
            self._size = max(self._size, size)
        starts += [len(loads) // 2, len(places), len(steps) // _STEP]
        indices = (np.array(x, np.int64) for x in tables[:5])
        self._tables = (*indices, np.array(constants, float), np.arange(len(self._choices), dtype=float))

    def __call__(self, choice: Array | int, *parts: Array) -> Array:
        """Inputs come in parts, as intervals [end, row, box] or points [row, box]. Gives [end, output, box]."""
        count, size, row = parts[0].shape[-1], len(self._inputs), 0
        batch = np.empty((1 + 2 * size, -(-count // LANES) * LANES))
        ends = batch[1:].reshape(2, size, batch.shape[1])
        for part in parts:
            ends[:, row : row + part.shape[-2], :count] = part
            row += part.shape[-2]
        batch[0, :count], batch[:, count:] = choice, -1.0
        if self._engine.name != "native":
            return self._rule_by_rule(batch[0, :count], ends[..., :count])
        sizes = len(self._choices), size, self._results, self._size
        (found,) = _player(getattr(self._engine, "threads", None))(*sizes, *self._tables, batch, 2 * self._results)
        return found.reshape(2, self._results, batch.shape[1])[..., :count]

    def _rule_by_rule(self, choice: Array, ends: Array) -> Array:
        found = np.empty((2, self._results, len(choice)))
        for index in np.unique(choice).astype(int):
            boxes, outputs = np.flatnonzero(choice == index), self._choices[index]
            # An engine may compile for each size of batch, so there are few sizes.
            padded = np.resize(boxes, 16 ** int(np.ceil(np.log2(len(boxes) + 1) / 4)))
            values = {node: ends[:, row, padded] for row, node in enumerate(self._inputs)}
            for node in ordered(outputs, values):
                if node.operands:
                    operands = np.concatenate([values[operand] for operand in node.operands])
                    values[node] = _elsewhere(self._engine.name, _Rule.of(node))(operands)
                else:
                    values[node] = np.full((2, len(padded)), node.value)
            found[..., boxes] = np.stack([values[node][:, : len(boxes)] for node in outputs], axis=1)
        return found


@cache
def _player(threads: int | None) -> Entry:
    program = Program()
    with program.entry("play", *[Index] * 4, *[Indices] * 5, Table, Table, Input, Output) as routine:
        _play(routine)
    return program.compiled_entry("play", threads)


def _play(routine: Routine) -> None:
    """Run each list of steps that a lane asks for, and keep its results in those lanes."""
    choices, size, count, room, starts, loads, places, steps, results, constants, numbers, given, found = (
        routine.parameters
    )
    memory = routine.local(room)
    with routine.count(choices) as choice:
        wanted, first = same(given[0], numbers[choice]), choice * 3
        with routine.when_any(wanted):
            with routine.count(starts[first + 3], starts[first]) as k:
                row = loads[k * 2]
                memory.write([given[row], given[row + size]], loads[k * 2 + 1])
            with routine.count(starts[first + 4], starts[first + 1]) as k:
                memory.write([constants[k]] * 2, places[k])
            with routine.count(starts[first + 5], starts[first + 2]) as k:
                routine.call(steps[k * _STEP].as_callee(), memory, steps, k * _STEP)
            with routine.count(count) as k:
                for side, value in enumerate(memory.read(2, results[choice * count + k])):
                    found[count * side + k] = select(wanted, value, found[count * side + k])
