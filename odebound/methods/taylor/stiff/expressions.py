"""Graphs in Taylor-model arithmetic, on models of the states that NumPy holds. The first axis counts the boxes."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Table
from odebound.graph.node import Node
from odebound.methods.taylor.integrator import Precision, finished
from odebound.methods.taylor.memory import Memory, Model
from odebound.methods.taylor.ranges import write_lowest
from odebound.methods.taylor.remainders import FROM_TIME, REMAINDER, Arithmetic
from odebound.methods.taylor.stiff.balls import Ball, total
from odebound.methods.taylor.tape import Flag, Header, Tape

_EVALUATE = (Indices, Table, Index, Index, Index, Input, Output)
_RANGE = (Indices, Table, Input, Output)


class Symbols(NamedTuple):
    """What the graphs of one flow read."""

    steady: Sequence[Node]
    time: Node
    states: Sequence[Node]
    origin: float


class Models(NamedTuple):
    """Polynomials in the ranges and in a time s, which runs from -1 to 1 over a step."""

    coefficients: Array  # [..., model, power of s, monomial]
    remainder: Array  # [..., model]

    def of(self, boxes: Array) -> "Models":
        return Models(self.coefficients[boxes], self.remainder[boxes])


class Setting(NamedTuple):
    """The values of all symbols but the states."""

    steady: Models
    clock: Models

    def of(self, boxes: Array) -> "Setting":
        return Setting(self.steady.of(boxes), self.clock.of(boxes))


@cache
def _interpreter() -> MachineCode:
    program = Program()
    arithmetic, lowest = Arithmetic.written(program), write_lowest(program)
    with program.entry("evaluate", *_EVALUATE) as routine:
        integers, numbers, section, steady, moving, given, found = routine.parameters
        memory = Memory.allocated(routine, integers, numbers)
        orders, size = memory.header(Header.ORDERS), memory.size
        memory.flags.write([0.0] * len(Flag))

        def load(model: Model, rows: Input) -> None:
            with routine.count(size * model.length) as index:
                model.row()[index] = rows[index]
            model[REMAINDER], model[FROM_TIME] = rows[size * model.length], 0.0
            routine.call(arithmetic.measure, *memory.arguments, model.offset, model.length)

        memory.clear((one := memory.steady(0)).row())
        one.row()[0], one[REMAINDER], one[FROM_TIME] = 1.0, 0.0, 0.0
        routine.call(arithmetic.measure, *memory.arguments, one.offset, 1)
        with routine.count(steady) as index:
            load(memory.steady(index + 1), given.after(index * (size + 1)))
        with routine.count(moving) as index:
            load(memory.moving(steady, index), given.after(steady * (size + 1) + index * (size * orders + 1)))
        routine.call(arithmetic.run, *memory.arguments, memory.part(section, False), 1)
        routine.call(arithmetic.run, *memory.arguments, memory.part(section, True), orders)
        with routine.count(integers[section]) as index:
            model, rows = memory.output(section, index), found.after(index * (size * orders + 2))
            with routine.count(size * orders) as place:
                rows[place] = model.row()[place]
            rows.write([model[REMAINDER], model[FROM_TIME]], size * orders)
    with program.entry("range", *_RANGE) as routine:
        integers, numbers, given, found = routine.parameters
        memory, pair = Memory.allocated(routine, integers, numbers), routine.local(2)
        polynomial = memory.steady(0).row()
        with routine.count(memory.size) as monomial:
            polynomial[monomial] = given[monomial]
        for side, sign in enumerate((1, -1)):
            routine.call(lowest, *memory.arguments, polynomial, sign, pair)
            found[side], found[side + 2] = sign * pair[0], sign * pair[1]
    return program.compile()


class Expressions:
    """Models of a higher degree than the ring's are cut, and the rest goes into their remainders."""

    def __init__(self, nodes: Sequence[Node], symbols: Symbols, precision: Precision):
        self._ring, self.orders, self.count = precision.ring, precision.orders, len(nodes)
        tape = Tape(self._ring, self.orders, symbols.steady, (symbols.time, *symbols.states), symbols.origin)
        tape.section(nodes)
        *self._tape, (self._section,) = finished(tape, precision.tiny)
        self._extended, self.products, self._code = tape.extended, tape.products, tape.code
        self._evaluate = Entry(_interpreter(), "evaluate", _EVALUATE, 1)  # calls are too brief for threads
        self._range = Entry(_interpreter(), "range", _RANGE, 1)

    def _rows(self, models: Models, orders: int) -> Array:
        (boxes, count, given, monomials), size = models.coefficients.shape, self._ring.size
        rows = np.zeros((count, orders * size + 1, boxes))
        kept = rows[:, :-1].reshape(count, orders, size, boxes)
        kept[:, :given, :monomials] = models.coefficients[..., :size].transpose(1, 2, 3, 0)
        rows[:, -1] = models.remainder.T
        if monomials > size:
            rows[:, -1] += total(abs(models.coefficients[..., size:]), (2, 3)).T
            rows[:, -1] = np.nextafter(rows[:, -1], np.inf)
        return rows.reshape(-1, boxes)

    def forward(self, setting: Setting, states: Models) -> tuple[Models, Array]:
        """Models for s from 0 to 1, and an estimate of what their remainders owe to the length of the step."""
        moving = self._rows(setting.clock, self.orders), self._rows(states, self.orders)
        given, length = np.concatenate([self._rows(setting.steady, 1), *moving]), self.orders * self._ring.size
        counts = setting.steady.remainder.shape[1], 1 + states.remainder.shape[1]
        (rows,) = self._evaluate(*self._tape, self._section, *counts, given, self.count * (length + 2))
        found = rows.T.reshape(given.shape[1], self.count, length + 2)
        coefficients = found[..., :length].reshape(*found.shape[:2], self.orders, self._ring.size)
        return Models(coefficients, found[..., length]), found[..., length + 1]

    def __call__(self, setting: Setting, states: Models) -> tuple[Models, Array]:
        """The same for all of a step, with a new first axis. At each s, one of the models along that axis holds.

        Sums, products and quotients hold for either sign of s. The tape's other operations assume a positive one.
        """
        halves = [self.forward(setting, states)]
        if self._extended:
            mirrored, from_time = self.forward(setting._replace(clock=_mirrored(setting.clock)), _mirrored(states))
            halves.append((_mirrored(mirrored), from_time))
        models, estimates = zip(*halves, strict=True)
        return Models(*map(np.array, zip(*models, strict=True))), np.array(estimates)

    def ranges(self, polynomials: Array, remainder: Array) -> Array:
        """For polynomials [..., monomial]: lower and upper bounds, and then a low and a high value that are reached."""
        (rows,) = self._range(*self._tape, polynomials.reshape(-1, self._ring.size).T, 4)
        low, high, least, most = rows.reshape(4, *polynomials.shape[:-1])
        bounds = np.nextafter(low - remainder, -np.inf), np.nextafter(high + remainder, np.inf)
        return np.where(np.isfinite(bounds[1] - bounds[0]), [*bounds, least + remainder, most - remainder], np.nan)


def _mirrored(models: Models) -> Models:
    signs = (-1.0) ** np.arange(models.coefficients.shape[-2])
    return models._replace(coefficients=models.coefficients * signs[:, None])


def weighted(weights: Ball, coefficients: Array) -> Models:
    """Sums [..., model, row, monomial] of the powers of s in polynomials, for weights [..., row, power]."""
    sums, remainder = weights.of_models(coefficients, np.zeros(coefficients.shape[:-1]))
    return Models(sums, remainder.max(axis=-1))
