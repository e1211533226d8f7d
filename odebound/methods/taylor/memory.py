"""How native routines see a tape and its memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from odebound.engines.native.routine import Index, Indices, Position, Routine, Table, Value, Vectors
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, less, select
from odebound.methods.taylor.tape import Field, Flag, Header, Operation, Statistic

PARAMETERS = (Indices, Table, Vectors)  # what every routine on a tape receives first


class Model:
    """One slot: a Taylor model with `length` coefficients in time."""

    def __init__(self, memory: "Memory", offset: Position, length: Position):
        self._memory, self.length, self.start = memory, length, memory.vectors.after(offset)
        self.offset = offset

    def __getitem__(self, statistic: Statistic) -> Node:
        return self.start[int(statistic)]

    def __setitem__(self, statistic: Statistic, value: Scalar) -> None:
        self.start[int(statistic)] = value

    @property
    def by_order(self) -> Vectors:
        return self.start.after(len(Statistic))

    @property
    def by_degree(self) -> Vectors:
        return self.start.after(self._memory.header(Header.ORDERS) + len(Statistic))

    def row(self, order: Position = 0) -> Vectors:
        """The polynomial that multiplies a power of time."""
        return self.start.after(self._memory.head + self._memory.size * order)


class Record:
    """One operation of a section."""

    def __init__(self, memory: "Memory", fields: Indices):
        self._memory, self._fields = memory, fields
        self.kind = self[Field.KIND]
        self.out, self.a, self.b = (Model(memory, self[x], fields[x + 1]) for x in (Field.OUT, Field.A, Field.B))

    def __getitem__(self, field: Field) -> Index:
        return self._fields[int(field)]

    @property
    def helper(self) -> Model:
        return Model(self._memory, self[Field.HELPER], self.out.length)

    @property
    def condition(self) -> Model:
        return Model(self._memory, self[Field.FUNCTION], 1)

    @contextmanager
    def branches(self, order: Index) -> Iterator[tuple[Index, Scalar, Scalar]]:
        """Loop over the monomials of one power of time, with the coefficients of both operands."""
        # An operand that has no such power is read at its last one, and taken as zero.
        rows = [(x.row(order.at_most(x.length - 1)), less((order - x.length).as_scalar(), 0)) for x in (self.a, self.b)]
        with self._memory.routine.count(self._memory.size) as monomial:
            left, right = (select(present, row[monomial], 0.0) for row, present in rows)
            yield monomial, left, right

    @contextmanager
    def when(self, *kinds: Operation) -> Iterator[None]:
        """Run a block for an operation of any of these kinds."""
        first, *others = (self.kind - int(kind) for kind in kinds)
        with self._memory.routine.when(math.prod(others, start=first).equals(0)):
            yield

    def hand_to(self, entry: Header, argument: Index) -> None:
        """Call a routine of the extension on this operation."""
        self._memory.extension(entry, self._fields, argument)

    @contextmanager
    def terms(self) -> Iterator[tuple[Model, Node, Node]]:
        """Loop over a linear combination: each model, with its factor's middle and radius."""
        memory = self._memory
        listed = memory.table(Header.TERMS)
        with memory.routine.count(self[Field.B], self[Field.A]) as term:
            model = Model(memory, listed[2 * term], listed[2 * term + 1])
            yield model, memory.numbers[2 * term + 2], memory.numbers[2 * term + 3]


class Memory:
    def __init__(self, routine: Routine, integers: Indices, numbers: Table, vectors: Vectors):
        self.routine, self.integers, self.numbers, self.vectors = routine, integers, numbers, vectors
        self.size, self.head = self.header(Header.SIZE), self.header(Header.HEAD)

    @classmethod
    def allocated(cls, routine: Routine, integers: Indices, numbers: Table) -> "Memory":
        return cls(routine, integers, numbers, routine.local(integers[int(Header.MEMORY)]))

    @property
    def arguments(self) -> tuple[Indices, Table, Vectors]:
        return self.integers, self.numbers, self.vectors

    def header(self, entry: Header) -> Index:
        return self.integers[int(entry)]

    def table(self, entry: Header) -> Indices:
        return self.integers.after(self.header(entry))

    @property
    def rounding(self) -> Node:
        """No sum of products on this tape errs by more than this part of the sum of their sizes."""
        return self.numbers[0]

    @property
    def tiny(self) -> Node:
        """More than any operation loses by underflow."""
        return self.numbers[1]

    def scratch(self, which: int = 0) -> Vectors:
        return self.vectors.after(self.header(Header.MEMORY) - self.size * (which + 1))

    def scratch_in_time(self, which: int) -> Vectors:
        """One of two arrays with an entry for each power of time."""
        return self.scratch(1).after(self.header(Header.ORDERS) * -(which + 1))

    @property
    def flags(self) -> Vectors:
        return self.vectors.after(self.header(Header.FLAGS))

    def flagged(self, flag: Flag) -> Condition:
        return less(0, self.flags[int(flag)])

    def extension(self, entry: Header, *arguments: Value) -> None:
        """Call a routine of the extension, if this tape has any use for it."""
        address = self.header(entry)
        with self.routine.when(address.above(0)):
            self.routine.call(address.as_callee(), *self.arguments, *arguments)

    def steady(self, index: Position) -> Model:
        """An input that is constant in time; the first is the number one."""
        return Model(self, (self.head + self.size) * index, 1)

    def moving(self, steady_count: Index, index: Position) -> Model:
        orders = self.header(Header.ORDERS)
        offset = (self.head + self.size) * (steady_count + 1) + (self.head + self.size * (orders + 1)) * index
        return Model(self, offset, orders)

    def output(self, section: Index, index: Position) -> Model:
        return Model(self, self.integers[section + index + 1], self.header(Header.ORDERS))

    def part(self, section: Index, moving: bool) -> Index:
        """Where a section's steady or moving operations are listed: their count, their sweeps, and then they."""
        first = section + self.integers[section] + 1
        return first + self.integers[first] * len(Field) + 2 if moving else first

    @contextmanager
    def records(self, part: Index, polling: bool = False) -> Iterator[Record]:
        with self.routine.count(self.integers[part]) as index:
            if polling:  # with many ranges, one step takes seconds
                self.routine.expired = self.header(Header.EXPIRED).as_callee()
                self.routine.poll()
            yield Record(self, self.integers.after(part + index * len(Field) + 2))

    def clear(self, row: Vectors) -> None:
        with self.routine.count(self.size) as monomial:
            row[monomial] = 0.0

    def norm(self, row: Vectors) -> Node:
        return self.routine.total(self.size, 0, lambda monomial: abs(row[monomial]))

    def spread(self, row: Vectors) -> Node:
        """The norm without the constant term."""
        return self.routine.total(self.size, 1, lambda monomial: abs(row[monomial]))

    def convolve(self, result: Vectors, a: Vectors, b: Vectors, count: Position = 1) -> None:
        self.routine.call(self.header(Header.CONVOLVE).as_callee(), result, a, b, count, self.table(Header.TABLE))
