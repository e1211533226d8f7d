"""Equations as tapes, and calls of the native integrator on them."""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Entry, Program
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.methods.taylor.choices import write_expand_choice, write_truncate_choice
from odebound.methods.taylor.extremes import write_extremes
from odebound.methods.taylor.kinks import write_blame, write_expand_kink, write_locate, write_truncate_kink
from odebound.methods.taylor.narrowing import write_narrow
from odebound.methods.taylor.remainders import write_measure
from odebound.methods.taylor.resuming import End
from odebound.methods.taylor.ring import Ring, ring
from odebound.methods.taylor.seeding import write_expand_recast
from odebound.methods.taylor.slopes import slopes
from odebound.methods.taylor.stepping import Variant, integrator
from odebound.methods.taylor.tape import Header, Tape

_TURN = 0.1  # a disturbance is overestimated by about the step times the Jacobian; keep that this small


@cache
def extension() -> MachineCode:
    """The routines of `tape.EXTENSION`, for kinks, choices and functions. Other models never wait for them."""
    program = Program()
    measure, extremes = write_measure(program), write_extremes(program)
    write_expand_kink(program)
    write_truncate_kink(program, measure, extremes)
    write_expand_choice(program)
    write_truncate_choice(program, measure, extremes)
    write_expand_recast(program)
    write_locate(program)
    write_blame(program)
    write_narrow(program, extremes)
    return program.compile()


def finished(tape: Tape, tiny: float) -> tuple[Array, Array, list[int]]:
    return tape.finished(tiny, lambda name: extension().address(name))


def with_deadline(integers: Array) -> Array:
    """A copy of a tape's integers, since another thread may solve at the same time with its own deadline."""
    integers = integers.copy()
    integers[Header.EXPIRED] = ctypes.addressof(deadline.current().expired)
    return integers


@dataclass(frozen=True)
class Effort:
    """What is asked of a solve. None of it bears on validity. The integrator reads the fields in this order."""

    tolerance: float
    share: float = 0.1  # the error from time, as a part of the error that the box's width brings anyway
    steps: float = 1e6
    ceiling: float = 10.0  # a box is given up when a remainder is this many times its state's size
    cutoff: float = math.inf  # or when its weighted squared distance from the targets has passed this
    level: float = 0.0  # what constraints are watched for
    give_up: int = 0  # or when a constraint's upper (1) or lower (2) bound has passed the level


class Precision(NamedTuple):
    """What all tapes of one flow share."""

    ring: Ring
    orders: int
    tiny: float
    threads: int | None


class Equations(NamedTuple):
    """Any variable but the time and the states is steady. Without `initial` values, a solve resumes an enclosure."""

    time: Node
    states: tuple[Node, ...]
    rates: tuple[Node, ...]
    initial: tuple[Node, ...] = ()
    jumps: tuple[tuple[Node, ...], ...] = ()  # each has a new value for every state, and must be continuous
    outputs: tuple[Node, ...] = ()
    residuals: tuple[Node, ...] = ()  # that are watched over whole steps
    guards: tuple[Node, ...] = ()  # each is followed by its derivative in time
    origin: float = 0.0  # that times are counted from


class Agenda(NamedTuple):
    """What happens at each point of a mesh; see `frame.PARAMETERS`."""

    sources: Array
    levels: Array
    schedule: Array
    watched: Array
    firing: Array
    times: Array

    def part(self, first: int, last: int) -> "Agenda":
        return Agenda(*(table[first : last + 1] for table in self))


class Inputs(NamedTuple):
    """Of one solve. `span` is what errors and steps are shared out over."""

    monomials: Array
    parameters: Array
    scales: Array
    span: tuple[float, float]
    disturbed: bool
    rows: int  # of observations
    keep_models: bool = False
    targets: Array | None = None
    start: Array | None = None


class Outputs(NamedTuple):
    """See `frame.PARAMETERS`. The last axis counts the boxes."""

    ranges: Array
    models: Array
    path: Array
    curvature: Array
    last: Array
    reached: Array
    steps: Array
    end: Array


class Integrator:
    unknowns = 0  # of a DAE
    further: tuple[Sequence[Node], Sequence[Node]] = (), ()  # inputs that move, of the main tape and of the Jacobian's
    further_steady: Sequence[Node] = ()  # that only the Jacobian's tape may read

    def __init__(self, equations: Equations, precision: Precision):
        time, states, rates, initial, jumps, outputs, residuals, guards, origin = self.equations = equations
        sections, moving = (initial, rates, outputs, residuals, guards, *jumps), (time, *states)
        used = ordered((node for section in sections for node in section), {*moving, *self.further[0]})
        self.steady = list(dict.fromkeys([*(x for x in used if x.operation == "variable"), *self.further_steady]))
        self.precision, (own, orders, tiny, _) = precision, precision
        self._entry, rings = self.entry(), zip((own, ring(0, 0)), self.further, strict=True)
        main, jacobian = (Tape(x, orders, self.steady, (*moving, *more), origin) for x, more in rings)
        matrices = [self.slopes_of_rates(), *(slopes(values, states) for values in jumps)]
        for index, section in enumerate(sections):
            main.section(section)
            if index == len(sections) - len(jumps) - 1:
                products = main.products  # a jump has one power of time
        for entries in matrices:
            jacobian.section(entries.values())
        for nodes in self.further_slopes():
            jacobian.section(nodes)
        *self._main, places = finished(main, tiny)
        *self._jacobian, slope_places = finished(jacobian, tiny)
        slope_places, self.further_places = slope_places[: len(matrices)], slope_places[len(matrices) :]
        self._code = main.code + jacobian.code
        counts = [len(entries) for entries in matrices]
        self._plan = counts[0], *places[:5], slope_places[0], len(guards) // 2, len(jumps)
        self._jumps = np.array([places[5:], slope_places[1:], counts[1:], np.cumsum(counts)[:-1]], np.int64).T.copy()
        self._pattern = np.array([place for entries in matrices for place in entries], np.int64)
        self._bernstein = bernstein_weights(orders)
        self.work = work(own, orders, products, counts[0], len(states), main.memory)

    def entry(self) -> Entry:
        initial, jumps = self.equations.initial, self.equations.jumps
        variant = Variant.RESUMING if not initial else Variant.JUMPING if jumps else Variant.SMOOTH
        return integrator(self.precision.threads, variant)

    def slopes_of_rates(self) -> dict[tuple[int, int], Node]:
        return slopes(self.equations.rates, self.equations.states)

    def further_slopes(self) -> list[list[Node]]:
        """More sections for the Jacobian's tape, which then start at `further_places`."""
        return []

    def further_arguments(self, agenda: Agenda) -> Sequence[Any]:
        return ()

    def __call__(self, agenda: Agenda, inputs: Inputs, effort: Effort, partial: bool = False) -> Outputs:
        equations, size, count = self.equations, self.precision.ring.size, inputs.parameters.shape[1]
        shape, states = (inputs.rows, len(equations.outputs)), len(equations.states)
        kept = inputs.keep_models * (size + 1)
        plan = states, len(self.steady), len(agenda.times), *self._plan, inputs.keep_models
        settings = [*vars(effort).values(), _TURN if inputs.disturbed else np.inf, *inputs.span]
        integers, resumed, rows = with_deadline(self._main[0]), inputs.start is not None, states + self.unknowns
        ranges, models, path, curvature, last, (reached, steps), end = self._entry(
            *(integers, self._main[1], *self._jacobian, plan, self._jumps, self._pattern, inputs.monomials, *agenda),
            *(inputs.scales, np.zeros((*shape, 3)) if inputs.targets is None else inputs.targets, self._bernstein),
            *(settings, inputs.parameters, inputs.start if resumed else inputs.parameters[:0]),
            *(4 * math.prod(shape), kept * math.prod(shape), 2 * len(equations.residuals), size, 2 * rows, 2),
            resumed * (len(End) + states * (size + states + 3) + len(equations.guards) // 2),
            *self.further_arguments(agenda),
            partial=partial or resumed,  # a resumed solve writes only the rows that it comes to
        )
        if resumed:
            deadline.check()
        shaped = ranges.reshape(*shape, 4, count), models.reshape(*shape, kept, count)
        return Outputs(*shaped, path, curvature, last.reshape(rows, 2, count), reached, steps, end)


@cache
def bernstein_weights(orders: int) -> Array:
    """[coefficient, power]: from the powers of a time in [0, 1] to Bernstein's coefficients."""
    return np.array([[math.comb(i, j) / math.comb(orders - 1, j) for j in range(orders)] for i in range(orders)])


def work(ring: Ring, orders: int, products: int, entries: int, states: int, memory: int) -> float:
    """About how many operations one step of one box takes."""
    return (products * sum(map(len, ring.pairs)) + 2 * entries * states) * orders**2 / 2 + 4 * states**3 + 4 * memory
