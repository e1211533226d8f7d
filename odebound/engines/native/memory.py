"""Conveniences for routines that keep intervals and matrices in memory."""

from collections.abc import Callable, Iterable

from odebound.arithmetic.interval import Interval
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.routine import Callee, Index, Position, Routine, Vectors
from odebound.graph.scalar import Condition, Scalar, less, select


class Intervals:
    """Memory that holds each interval as its lower end and then its upper end."""

    def __init__(self, memory: Vectors):
        self.memory = memory

    def __getitem__(self, position: Position) -> Interval:
        return Interval.of(*self.memory.read(2, position * 2))

    def __setitem__(self, position: Position, value: Interval) -> None:
        self.memory.write([value.lower, value.upper], position * 2)

    def read(self, count: int) -> list[Interval]:
        return [self[position] for position in range(count)]

    def write(self, values: Iterable[Interval]) -> None:
        for position, value in enumerate(values):
            self[position] = value

    def after(self, position: Position) -> "Intervals":
        return Intervals(self.memory.after(position * 2))


class Counter:
    """One whole number for all lanes, which a loop can carry from turn to turn. It starts at zero."""

    def __init__(self, routine: Routine):
        self._routine, self._memory = routine, routine.local(1)
        self.value = 0

    @property
    def value(self) -> Index:
        return Index(self._routine, self._routine.assign(f"load i64, ptr {self._memory}"))

    @value.setter
    def value(self, value: Index | int) -> None:
        self._routine.write(f"store i64 {value}, ptr {self._memory}")


class Cell:
    """One number in each lane, which a loop can carry from turn to turn."""

    def __init__(self, routine: Routine, value: Scalar = 0.0):
        self._memory = routine.local(1)
        self.value = value

    @property
    def value(self) -> Scalar:
        return self._memory[0]

    @value.setter
    def value(self, value: Scalar) -> None:
        self._memory[0] = value

    @property
    def true(self) -> Condition:
        return less(0, self.value)

    def change(self, condition: Condition, value: Scalar) -> None:
        self.value = select(condition, value, self.value)


def arrays(routine: Routine, *sizes: Position) -> list[Vectors]:
    """Several arrays from one allocation."""
    starts: list[Position] = [0]
    for size in sizes:
        starts.append(starts[-1] + size)
    memory = routine.local(starts[-1])
    return [memory.after(start) for start in starts[:-1]]


def fill(routine: Routine, target: Vectors, count: Position, entry: Callable[[Index], Scalar]) -> None:
    with routine.count(count) as index:
        target[index] = entry(index)


def same(a: Scalar, b: Scalar) -> Condition:
    """Whether two whole numbers are equal."""
    return less(abs(a - b), 0.5)


def callee(routine: Routine, name: str, code: MachineCode | None = None) -> Callee:
    """A routine of the same program, or of compiled code that is kept alive for good."""
    return Callee(routine, f"@{name}" if code is None else f"inttoptr (i64 {code.address(name)} to ptr)")
