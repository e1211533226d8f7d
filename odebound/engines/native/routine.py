"""Loops, memory and calls around straight-line graphs.

Reading an array gives a node, so every arithmetic works on what is read. Writing to an array emits the code of
the graph behind the value. A read sees memory as it is at that point of the routine.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import numpy as np

from odebound import deadline
from odebound.engines.lowering import lowered
from odebound.engines.native.instructions import LANES, MASK, VECTOR, Instructions
from odebound.graph.evaluate import ordered
from odebound.graph.iteration import MOST_TURNS, Iterate, Iteration
from odebound.graph.node import Node, as_node, variable
from odebound.graph.scalar import Condition, Scalar

_LARGEST_STACK_ARRAY = 1024
_ALLOCATION = "declare ptr @malloc(i64)\ndeclare void @free(ptr)\n@odebound_failed_allocations = external global i64"

Position: TypeAlias = "Index | int"


class Value:
    """Something that a routine can receive as a parameter."""

    kind = "ptr"

    def __init__(self, routine: "Routine", name: str):
        self.routine, self.name = routine, name

    def __str__(self) -> str:
        return self.name

    def _address(self, element: str, position: Position) -> str:
        return self.routine.assign(f"getelementptr {element}, ptr {self}, i64 {position}")


class Index(Value):
    """A whole number that all lanes share."""

    kind = "i64"

    def _with(self, instruction: str, other: Position) -> "Index":
        return Index(self.routine, self.routine.assign(f"{instruction} i64 {self}, {other}"))

    def __add__(self, other: Position) -> "Index":
        return self._with("add", other)

    def __sub__(self, other: Position) -> "Index":
        return self._with("sub", other)

    def __mul__(self, other: Position) -> "Index":
        return self._with("mul", other)

    def __floordiv__(self, other: int) -> "Index":
        """Of a number that is not negative."""
        return self._with("sdiv", other)

    def __rsub__(self, other: int) -> "Index":
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__

    def _compared(self, predicate: str, other: Position) -> str:
        return self.routine.assign(f"icmp {predicate} i64 {self}, {other}")

    def below(self, other: Position) -> str:
        """A truth value for `when` and `go_on_while`, as are the next two."""
        return self._compared("slt", other)

    def above(self, other: Position) -> str:
        return self._compared("sgt", other)

    def equals(self, other: Position) -> str:
        return self._compared("eq", other)

    def at_most(self, other: Position) -> "Index":
        return Index(self.routine, self.routine.assign(f"select i1 {self.below(other)}, i64 {self}, i64 {other}"))

    def at_least(self, other: Position) -> "Index":
        return Index(self.routine, self.routine.assign(f"select i1 {self.below(other)}, i64 {other}, i64 {self}"))

    def as_scalar(self) -> Node:
        return self.routine.spread(self.routine.assign(f"sitofp i64 {self} to double"))

    def as_callee(self) -> "Callee":
        return Callee(self.routine, self.routine.assign(f"inttoptr i64 {self} to ptr"))


class Vectors(Value):
    """Working memory, with a number for each lane at each position."""

    def _at(self, position: Position) -> str:
        return self._address(VECTOR, position)

    def __getitem__(self, position: Position) -> Node:
        return self.routine.bound(self.routine.assign(f"load {VECTOR}, ptr {self._at(position)}, align 8"))

    def __setitem__(self, position: Position, value: Scalar) -> None:
        vector = self.routine.instructions.vector(self.routine.emit(value))
        self.routine.write(f"store {VECTOR} {vector}, ptr {self._at(position)}, align 8")

    def read(self, count: int, start: Position = 0) -> list[Node]:
        return [self[start + offset] for offset in range(count)]

    def write(self, values: Sequence[Scalar], start: Position = 0) -> None:
        for offset, value in enumerate(values):
            self[start + offset] = value

    def after(self, position: Position) -> "Vectors":
        """The same memory, from a position on."""
        return Vectors(self.routine, self._address(VECTOR, position))


class Input(Vectors):
    """An array [row, box] that an entry receives; a position is a row."""

    def _at(self, position: Position) -> str:
        return self._address("double", self.routine.first_box + self.routine.box_count * position)

    def after(self, position: Position) -> "Input":
        return Input(self.routine, self._address("double", self.routine.box_count * position))


class Output(Input):
    """An array [row, box] that an entry returns. The caller passes its number of rows."""


class Table(Value):
    """Numbers that all lanes share."""

    def __getitem__(self, position: Position) -> Node:
        return self.routine.spread(self.routine.assign(f"load double, ptr {self._address('double', position)}"))


class Indices(Value):
    """Whole numbers that all lanes share."""

    def __getitem__(self, position: Position) -> Index:
        return Index(self.routine, self.routine.assign(f"load i64, ptr {self._address('i64', position)}"))

    def after(self, position: Position) -> "Indices":
        return Indices(self.routine, self._address("i64", position))


class Callee(Value):
    """A routine, of this program or by its address."""


class Routine:
    """The body of one function, as it is written."""

    first_box: Index  # entries alone have these two
    box_count: Index
    expired: Value  # the address of the deadline's flag; a routine that is no entry must set it before it polls

    def __init__(self, name: str, kinds: Sequence[type[Value]], definitions: dict[str, str]):
        self.name = name
        self.parameters: list[Any] = [kind(self, f"%p{index}") for index, kind in enumerate(kinds)]
        self.instructions = Instructions(self.assign, definitions)
        self._definitions = definitions
        self._apply = lowered(self.instructions)
        self._serials = itertools.count()
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._values: dict[Node, Any] = {}
        self._heaps: list[list[str]] = [[]]
        self._exits: list[str] = []

    def write(self, line: str) -> None:
        self._lines.append(line)

    def assign(self, instruction: str) -> str:
        name = f"%v{next(self._serials)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def bound(self, name: str) -> Node:
        node = variable(name)
        self._values[node] = name
        return node

    def spread(self, number: str) -> Node:
        """One double in every lane."""
        first = self.assign(f"insertelement {VECTOR} poison, double {number}, i32 0")
        shuffle = f"shufflevector {VECTOR} {first}, {VECTOR} poison, <{LANES} x i32> zeroinitializer"
        return self.bound(self.assign(shuffle))

    def alias(self, nodes: Sequence[Node], array: Vectors) -> None:
        """Let nodes of an existing graph stand for the first entries of an array, as they are now."""
        for position, node in enumerate(nodes):
            self._values[node] = self._values[array[position]]

    def emit(self, scalar: Scalar) -> Any:
        """Write the code that a value still needs, and give its name or its literal."""
        values, root = self._values, as_node(scalar)
        with np.errstate(all="ignore"):
            for node in ordered([root], values):
                if isinstance(node.operation, Iterate):
                    if node not in values:
                        self._iterate(node.operation.iteration, node.operands)
                elif node.operands:
                    deadline.check()
                    values[node] = self._apply(node.operation, *[values[operand] for operand in node.operands])
                elif node.value is not None:
                    values[node] = node.value
                else:
                    raise LookupError(f"{node!r} was not read in this part of the routine {self.name}")
        return values[root]

    def _iterate(self, iteration: Iteration, operands: Sequence[Node]) -> None:
        """Write a loop, and give a value to each of its results."""
        memory, size = self.local(len(iteration.states) + len(iteration.results)), len(iteration.states)
        with self._scope():
            self._values |= {x: self._values[y] for x, y in zip(iteration.arguments, operands, strict=True)}
            memory.write(iteration.first)
            with self.count(MOST_TURNS):
                self.alias(iteration.states, memory)
                self.go_on_while_any(iteration.going)
                memory.write(iteration.following)
            self.alias(iteration.states, memory)
            memory.write(iteration.results, size)
        self.alias(iteration(operands), memory.after(size))

    def local(self, size: Position) -> Vectors:
        """Uninitialised memory, until the end of the enclosing loop, branch or routine."""
        if isinstance(size, int) and size <= _LARGEST_STACK_ARRAY:
            name = f"%v{next(self._serials)}"
            self._stack.append(f"{name} = alloca {VECTOR}, i64 {max(size, 1)}")
            return Vectors(self, name)
        self._definitions["malloc"] = _ALLOCATION
        memory = self.assign(f"call ptr @malloc(i64 {size * (8 * LANES) + 64})")
        failed, granted = self._label(), self._label()
        self.write(f"br i1 {self.assign(f'icmp eq ptr {memory}, null')}, label %{failed}, label %{granted}\n{failed}:")
        self.assign("atomicrmw add ptr @odebound_failed_allocations, i64 1 monotonic")
        for earlier in itertools.chain(*self._heaps):
            self.write(f"call void @free(ptr {earlier})")
        self.write(f"ret void\n{granted}:")
        self._heaps[-1].append(memory)
        offset = (0 - Index(self, self.assign(f"ptrtoint ptr {memory} to i64")))._with("and", 63)
        return Vectors(self, self.assign(f"getelementptr i8, ptr {memory}, i64 {offset}"))

    def call(self, callee: "Callee | Routine", *arguments: Value | int) -> None:
        listed = ", ".join(f"{x.kind if isinstance(x, Value) else 'i64'} {x}" for x in arguments)
        self.write(f"call void {callee if isinstance(callee, Callee) else f'@{callee.name}'}({listed})")

    def _label(self) -> str:
        return f"b{next(self._serials)}"

    def _free(self) -> None:
        for memory in self._heaps.pop():
            self.write(f"call void @free(ptr {memory})")

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """What is computed inside may not have run when the code after it does, so it is forgotten."""
        known = len(self._values)
        self._heaps.append([])
        yield
        self._free()
        while len(self._values) > known:
            self._values.popitem()

    def _any(self, condition: Condition) -> str:
        bits = self.assign(f"bitcast {MASK} {self.instructions.mask(self.emit(condition))} to i{LANES}")
        return self.assign(f"icmp ne i{LANES} {bits}, 0")

    def when_any(self, condition: Condition) -> AbstractContextManager[None]:
        """Run a block, for all lanes, if a condition holds in any."""
        return self.when(self._any(condition))

    @contextmanager
    def when(self, truth: str) -> Iterator[None]:
        body, after = self._label(), self._label()
        self.write(f"br i1 {truth}, label %{body}, label %{after}\n{body}:")
        with self._scope():
            yield
        self.write(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[None]:
        """Repeat a block until `go_on_while_any` leaves it. That must come before any large `local` in it."""
        head, after = self._label(), self._label()
        self.write(f"br label %{head}\n{head}:")
        self._exits.append(after)
        with self._scope():
            yield
        self.write(f"br label %{head}\n{self._exits.pop()}:")

    def go_on_while(self, truth: str) -> None:
        rest = self._label()
        self.write(f"br i1 {truth}, label %{rest}, label %{self._exits[-1]}\n{rest}:")

    def poll(self) -> None:
        """Leave the innermost loop or count if the deadline has expired."""
        self.go_on_while(self.expiry().equals(0))

    def expiry(self) -> Index:
        """Zero until the deadline has expired."""
        return Index(self, self.assign(f"load atomic i64, ptr {self.expired} monotonic, align 8"))

    def go_on_while_any(self, condition: Condition) -> None:
        """Leave the innermost loop or count if the condition holds in no lane."""
        self.go_on_while(self._any(condition))

    @contextmanager
    def count(self, stop: Position, start: Position = 0) -> Iterator[Index]:
        """Repeat a block for each index from start up to, and without, stop."""
        before, latch, following = self._label(), self._label(), f"%v{next(self._serials)}"
        self.write(f"br label %{before}\n{before}:")
        with self.loop():
            index = Index(self, self.assign(f"phi i64 [{start}, %{before}], [{following}, %{latch}]"))
            self.go_on_while(self.assign(f"icmp slt i64 {index}, {stop}"))
            yield index
            self.write(f"br label %{latch}\n{latch}:\n{following} = add i64 {index}, 1")

    def total(self, stop: Position, start: Position, term: Callable[[Index], Scalar]) -> Node:
        """The sum of a term over such a count, in that order. It stays in a register."""
        before, head, body, latch, after = (self._label() for _ in range(5))
        index, partial = (f"%v{next(self._serials)}" for _ in range(2))
        self.write(f"br label %{before}\n{before}:\nbr label %{head}\n{head}:")
        self.write(f"{index} = phi i64 [{start}, %{before}], [{index}.next, %{latch}]")
        self.write(f"{partial} = phi {VECTOR} [zeroinitializer, %{before}], [{partial}.next, %{latch}]")
        self.write(f"br i1 {Index(self, index).below(stop)}, label %{body}, label %{after}\n{body}:")
        with self._scope():
            added = self.instructions.vector(self.emit(term(Index(self, index))))
        self.write(f"br label %{latch}\n{latch}:\n{partial}.next = fadd {VECTOR} {partial}, {added}")
        self.write(f"{index}.next = add i64 {index}, 1\nbr label %{head}\n{after}:")
        return self.bound(partial)

    def text(self) -> str:
        """The finished function."""
        self._free()
        parameters = ", ".join(f"{parameter.kind} {parameter}" for parameter in self.parameters)
        header = f'define void @{self.name}({parameters}) noinline nounwind "min-legal-vector-width"="{64 * LANES}" {{'
        return "\n".join([header, *self._stack, *self._lines, "ret void", "}"])
