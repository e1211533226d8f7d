"""Enclosures that go from measurement to measurement, with one box in each lane, until the data rule the box out.

Each state has an interval and a line, and each narrows the other. Both hold only the points that cost no more than
the cutoff. Nothing that the step control computes is trusted.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from odebound.engines.native.memory import Cell
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Routine, Table, Vectors
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, any_of, both, either, floor, less, less_equal, negation, select
from odebound.methods.inequalities.fences.spans import Span, larger, plain, smaller
from odebound.methods.inequalities.sieve.enclosure import Enclosure, Moved, dot, line_of
from odebound.methods.inequalities.sieve.equations import Equations
from odebound.methods.inequalities.sieve.faces import Faces, ends_of, spans
from odebound.methods.inequalities.sieve.forms import LARGEST, Form, centred, linearised
from odebound.methods.inequalities.sieve.misfit import Misfit

_MOTION, _STIFFNESS = 0.1, 0.7  # in one step: a part of a state's width, and of its time constant
_BLIND, _RUNAWAY = 4.0, 300.0  # widths, in scales, that end a lane: of all measured states, or of any state

Setting = IntEnum("Setting", "CUTOFF TRIES", start=0)
Result = IntEnum("Result", "BOUND TRIES ARRIVED CENTRAL PLANE", start=0)

_PARAMETERS = {
    "count": Index,  # of the times
    **dict.fromkeys(["times", "settings"], Table),
    "scales": Table,  # [state]
    "levels": Table,  # [time, table]: from that time on
    "firing": Indices,  # [time, jump]
    "data": Table,  # [time, output, (value, its error, weight)]
    "later": Table,  # [time]: the least that the measurements after it cost
    "boxes": Input,  # [variable, end]
    "pace": Input,  # what a step may move a state by besides, in scales
    "result": Output,  # a `Result`, and then the plane's slopes
    "influence": Output,  # [variable]
}


def compiled(equations: Equations, threads: int | None) -> Entry:
    """Takes `_PARAMETERS`."""
    program = Program()
    with program.entry("sift", *_PARAMETERS.values()) as routine, np.errstate(all="ignore"):
        _Kernel(routine, equations).write()
    return program.compiled_entry("sift", threads)


def _change(memory: Vectors, due: Condition, values: Sequence[Scalar]) -> None:
    memory.write([select(due, new, old) for new, old in zip(values, memory.read(len(values)), strict=True)])


def _common(a: Span, b: Span) -> Span:
    return Span.of(larger(a.lower, b.lower), smaller(a.upper, b.upper))


class _Kernel:
    def __init__(self, routine: Routine, equations: Equations):
        self.routine, self.equations, self.size = routine, equations, len(equations.states)
        self.given = given = dict(zip(_PARAMETERS, routine.parameters, strict=True))
        self.states, count = [x.symbol for x in equations.states], len(equations.variables)
        self.symbols = *self.states, *equations.variables, *equations.tables
        self.box = [Span.of(*given["boxes"].read(2, 2 * k)) for k in range(count)]
        self.centres, self.radii = zip(*map(centred, self.box), strict=True)
        self.scales = [given["scales"][k] for k in range(self.size)]
        self.units = [1 / scale for scale in self.scales]
        for unit in self.units:  # once, outside the loops
            routine.emit(unit)
        self.faces, self.misfit = Faces(routine, equations, self.scales, self._ranges), Misfit(routine, count)
        self.numbers = self.size * (count + 2) + self.size * (self.size + 1) // 2
        self.lines, self.levels = routine.local(self.numbers), routine.local(len(equations.tables))
        self.influence, self.dropped = routine.local(count), routine.local(count)
        self.bound = Cell(routine)  # of the whole cost; the misfit's bound counts only the measurements so far
        self.time, self.step = Cell(routine, given["times"][0]), Cell(routine, np.inf)
        self.alive, self.tries, self.fresh = Cell(routine, 1.0), Cell(routine), Cell(routine, 1.0)

    def _setting(self, entry: Setting) -> Scalar:
        return self.given["settings"][int(entry)]

    def _enclosure(self) -> Enclosure:
        return Enclosure.from_flat(self.lines.read(self.numbers), self.size, len(self.box))

    def _ranges(self, nodes: Sequence[Node], states: Sequence[Span]) -> list[Span]:
        levels = map(Span.lift, self.levels.read(len(self.equations.tables)))
        given = dict(zip(self.symbols, (*states, *self.box, *levels), strict=True))
        return [plain(x) for x in evaluate(nodes, given, Span.lift)]

    def _forms(self, nodes: Sequence[Node], states: Sequence[Span]) -> tuple[list[Form], Sequence[Scalar]]:
        """The forms of some expressions, and the centres of the states about which those are taken."""
        centres, radii = zip(*map(centred, states), strict=True)
        levels = self.levels.read(len(self.equations.tables))
        return linearised(nodes, self.symbols, (*centres, *self.centres, *levels), (*radii, *self.radii)), centres

    def write(self) -> None:
        routine, given, misfit = self.routine, self.given, self.misfit
        self._begin()
        with routine.count(given["count"]) as point:
            routine.go_on_while_any(self.alive.true)
            with routine.loop():
                active = both(self.alive.true, less(self.time.value, given["times"][point]))
                routine.go_on_while_any(active)
                routine.poll()
                self._try(active, given["times"][point])
            routine.poll()
            self._enter(point)
            for column in range(len(self.equations.outputs)):
                self._measure(point, column)
        given["result"].write([self.bound.value, self.tries.value, self.alive.value, misfit.central.value])
        given["result"].write(misfit.plane(), int(Result.PLANE))
        given["influence"].write(self.influence.read(len(self.box)))

    def _begin(self) -> None:
        initial = [x.initial for x in self.equations.states]
        forms = linearised(initial, self.equations.variables, self.centres, self.radii)
        enclosure = Enclosure.of([line_of(form, [], []) for form in forms])
        self.lines.write(enclosure.flat())
        for memory in (self.influence, self.dropped):
            memory.write([0.0] * len(self.box))
        starts = evaluate(initial, dict(zip(self.equations.variables, self.box, strict=True)), Span.lift)
        intervals = [line.within(plain(x)) for line, x in zip(enclosure.lines, starts, strict=True)]
        self._keep(True, intervals, limited=not self.equations.jumps)

    def _keep(self, due: Condition, intervals: Sequence[Span], limited: bool = True) -> None:
        """An interval that is empty holds no point under the cutoff. If `limited`, it is cut to the known range."""
        ends = ends_of(intervals)
        if limited:
            ends = [larger(end, limit) for end, limit in zip(ends, self.faces.limits, strict=True)]
        empty = both(due, any_of(less(x.upper, x.lower) for x in spans(ends)))
        lost = any_of(negation(less(abs(end), LARGEST)) for end in ends)
        self.bound.change(empty, np.inf)
        self.alive.change(either(empty, both(due, lost)), 0.0)
        _change(self.faces.ends, due, ends)

    def _take(self, due: Condition, moved: Moved, ends: Sequence[Span], limited: bool = True) -> None:
        _change(self.lines, due, moved.enclosure.flat())
        self._keep(due, [line.within(x) for line, x in zip(moved.enclosure.lines, ends, strict=True)], limited)
        for k, slopes in enumerate(zip(*moved.dropped, strict=True)):
            size = dot([*map(abs, slopes)], self.units)
            self.dropped[k] = self.dropped[k] + select(both(due, less(size, np.inf)), size, 0.0)

    def _try(self, active: Condition, stop: Scalar) -> None:
        now = self.time.value
        pieces = -floor(0.1 - (stop - now) / self.step.value)
        then = select(less(1, pieces), smaller(now + (stop - now) / pieces, stop), stop)
        self.routine.emit(step := then - now)  # the allowances cover its rounding
        valid, tube, ends = self.faces.tried(active, step, self.fresh.true)
        self.step.change(both(active, negation(valid)), 0.5 * step)
        self.tries.change(active, self.tries.value + 1)
        self.fresh.change(active, 0.0)
        with self.routine.when_any(valid):
            rates, centres = self._forms([x.rate for x in self.equations.states], tube)
            self._take(valid, self._enclosure().advanced(rates, centres, step, ends), ends)
            self._steer(valid, rates)
            self._add_influence(valid, step)
        self.time.change(valid, then)
        self.alive.change(less(self._setting(Setting.TRIES), self.tries.value), 0.0)

    def _steer(self, due: Condition, rates: Sequence[Form]) -> None:
        """Choose the next step, and end the lanes from which no more is to be had."""
        frequency, pace = 0.5 / self.step.value, self.given["pace"][0]
        widths = [x.upper - x.lower for x in self.faces.intervals()]
        for k, (rate, speed) in enumerate(zip(rates, self.faces.speeds(), strict=True)):
            frequency = larger(speed / (_MOTION * widths[k] + pace * self.scales[k]), frequency)
            frequency = larger(abs(rate.slopes.get(k, 0.0)) / _STIFFNESS, frequency)
        self.step.change(due, 1 / frequency)
        seeing = any_of(less(widths[k], _BLIND * self.scales[k]) for k in self.equations.watched)
        runaway = any_of(less(_RUNAWAY * scale, width) for width, scale in zip(widths, self.scales, strict=True))
        self.alive.change(both(due, either(runaway, negation(seeing))), 0.0)

    def _add_influence(self, due: Condition, step: Scalar) -> None:
        """A variable's influence is its part of the states' widths, over the time before those grow useless."""
        lines, units = self._enclosure().lines, self.units
        weight = step / (1 + dot([x.upper - x.lower for x in self.faces.intervals()], units))
        for k in range(len(self.box)):
            gain = weight * (self.dropped[k] + dot([abs(x.slopes[k]) for x in lines], units))
            self.influence[k] = self.influence[k] + select(both(due, less(gain, np.inf)), gain, 0.0)

    def _enter(self, point: Index) -> None:
        """Take up the tables' levels from a time of the mesh on, and make its jumps.

        A stated range need not hold before a jump at the start, nor between two at one time. So it applies after all.
        """
        given, equations, count = self.given, self.equations, len(self.equations.tables)
        self.levels.write([given["levels"][point * count + k] for k in range(count)])
        for number, values in enumerate(equations.jumps):
            with self.routine.when(given["firing"][point * len(equations.jumps) + number].equals(1)):
                intervals = self.faces.intervals()
                ends = self._ranges(values, intervals)
                moved = self._enclosure().mapped(*self._forms(values, intervals), ends)
                self._take(self.alive.true, moved, ends, limited=False)
                self.fresh.value = 1.0
        if equations.jumps:
            self._keep(self.alive.true, self.faces.intervals())

    def _measure(self, point: Index, column: int) -> None:
        """Add one measurement to the cost. If it is of a state, cut that to what the cutoff leaves room for."""
        output, cutoff = self.equations.outputs[column], self._setting(Setting.CUTOFF)
        place = (point * len(self.equations.outputs) + column) * 3
        value, error, weight = (self.given["data"][place + k] for k in range(3))
        with self.routine.when_any(less(0, weight)):
            alive, intervals = self.alive.true, self.faces.intervals()
            lines, doubt = self._enclosure().lines, Span.of(-error, error)
            if (line := dict(zip(self.states, lines, strict=True)).get(output)) is None:
                (form,), centres = self._forms([output], intervals)
                line = line_of(form, lines, centres)
            later, predicted = Span.lift(self.given["later"][point]), self._ranges([output], intervals)[0]
            band = self.misfit.band(value, weight, (Span.lift(cutoff) - later).upper) + doubt
            self.misfit.add(alive, predicted + doubt, line._replace(error=line.error + error), value, weight)
            if output.operation == "exp":
                output = output.operands[0]
                band = plain(np.log(Span.of(larger(band.lower, 0.0), abs(band.upper) + 1e-300)))
            if output in set(self.states):
                pairs = zip(self.states, intervals, strict=True)
                self._keep(alive, [_common(band, x) if state is output else x for state, x in pairs])
            self.bound.change(alive, larger((later + Span.lift(self.misfit.bound.value)).lower, self.bound.value))
            self.alive.change(less_equal(cutoff, self.bound.value), 0.0)
