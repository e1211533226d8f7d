"""Enclosures that go from measurement to measurement, with one box in each lane, until the data rule the box out.

Each state has an interval, which follows the rates on its faces as Harrison's bounds do, and a line. Each narrows the
other. Both hold only the points that cost no more than the cutoff. An upper end is kept as the lower end of -x.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from odebound.engines.native.memory import Cell
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Input, Output, Routine, Table, Vectors
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, any_of, both, either, floor, less, less_equal, negation, select
from odebound.methods.inequalities.fences.spans import Span, larger, plain, smaller
from odebound.methods.inequalities.sieve.enclosure import Enclosure, Line, line_of
from odebound.methods.inequalities.sieve.equations import Equations
from odebound.methods.inequalities.sieve.forms import LARGEST, centred, linearised, padded, total
from odebound.methods.inequalities.sieve.misfit import Misfit

Setting = IntEnum("Setting", "START CUTOFF TRIES PACE MOTION STIFF PAD CHANGE WIDEST MODE INNER ALL", start=0)

_PARAMETERS = {
    "count": Index,  # of the times
    **dict.fromkeys(["times", "settings"], Table),
    "scales": Table,  # [state]
    "data": Table,  # [time, output, (value, weight)]
    "boxes": Input,  # [variable, end]
    "pace": Input,
    "result": Output,  # the bound, the tries, the time reached, and the plane under the cost
    "influence": Output,  # [variable]
}


def compiled(equations: Equations, threads: int | None) -> Entry:
    """Takes `_PARAMETERS`."""
    program = Program()
    with program.entry("sift", *_PARAMETERS.values()) as routine:
        _Kernel(routine, equations).write()
    return program.compiled_entry("sift", threads)


def _spans(ends: Sequence[Scalar]) -> list[Span]:
    return [Span.of(low, -high) for low, high in zip(ends[::2], ends[1::2], strict=True)]


def _ends(spans: Sequence[Span]) -> list[Scalar]:
    return [end for x in spans for end in (x.lower, -x.upper)]


class _Kernel:
    def __init__(self, routine: Routine, equations: Equations):
        self.routine, self.equations, self.size = routine, equations, len(equations.states)
        self.given = given = dict(zip(_PARAMETERS, routine.parameters, strict=True))
        self.symbols, count = (*equations.states, *equations.variables), len(equations.variables)
        self.box = [Span.of(*given["boxes"].read(2, 2 * k)) for k in range(count)]
        self.centres, self.radii = zip(*map(centred, self.box), strict=True)
        self.scales = [given["scales"][k] for k in range(self.size)]
        self.limits = _ends([Span.of(*ends) for ends in equations.limits])
        # The slope of each end in the last try, and how much that had changed, steer the next.
        self.ends, self.slopes, self.changes = (routine.local(2 * self.size) for _ in range(3))
        self.lines = routine.local(self.size * (count + 2) + self.size * (self.size + 1) // 2)
        self.influence, self.misfit = routine.local(count), Misfit(routine, count)
        self.time, self.step = Cell(routine, self._setting(Setting.START)), Cell(routine, np.inf)
        self.alive, self.tries, self.failures = Cell(routine, 1.0), Cell(routine), Cell(routine)

    def _setting(self, entry: Setting) -> Scalar:
        return self.given["settings"][int(entry)]

    def _intervals(self) -> list[Span]:
        return _spans(self.ends.read(2 * self.size))

    def _enclosure(self) -> Enclosure:
        count = self.size * (len(self.box) + 2) + self.size * (self.size + 1) // 2
        return Enclosure.from_flat(self.lines.read(count), self.size, len(self.box))

    def _ranges(self, nodes: Sequence[Node], states: Sequence[Span]) -> list[Span]:
        given = dict(zip(self.symbols, (*states, *self.box), strict=True))
        return [plain(x) for x in evaluate(nodes, given, Span.lift)]

    def write(self) -> None:
        routine, given = self.routine, self.given
        self._begin()
        with routine.count(given["count"]) as point:
            routine.go_on_while_any(self.alive.true)
            with routine.loop():
                active = both(self.alive.true, less(self.time.value, given["times"][point]))
                routine.go_on_while_any(active)
                routine.poll()
                self._try(active, given["times"][point])
            routine.poll()
            self._measure(point)
        given["result"].write([self.misfit.bound.value, self.tries.value, self.failures.value, *self.misfit.plane()])
        given["influence"].write(self.influence.read(len(self.box)))

    def _begin(self) -> None:
        equations = self.equations
        forms = linearised(equations.initial, equations.variables, self.centres, self.radii)
        enclosure = Enclosure.of([line_of(form, [], []) for form in forms])
        self.lines.write(enclosure.flat())
        starts = self._ranges(equations.initial, [Span.lift(0.0)] * self.size)
        self._keep(True, [line.within(x) for line, x in zip(enclosure.lines, starts, strict=True)])
        for memory, count in ((self.slopes, 2 * self.size), (self.changes, 2 * self.size), (self.influence, len(self.box))):
            memory.write([0.0] * count)

    def _keep(self, due: Condition, intervals: Sequence[Span]) -> None:
        """An interval that is empty holds no point under the cutoff. One that is too wide ends the lane."""
        ends = [larger(end, limit) for end, limit in zip(_ends(intervals), self.limits, strict=True)]
        empty = both(due, any_of(less(x.upper, x.lower) for x in _spans(ends)))
        lost = any_of(negation(less(abs(end), LARGEST)) for end in ends)
        wide = any_of(less(self._setting(Setting.WIDEST) * s, x.upper - x.lower) for x, s in zip(intervals, self.scales))
        wide = either(wide, negation(any_of(less(x.upper - x.lower, self._setting(Setting.ALL) * s) for x, s in zip(intervals, self.scales))))
        self.misfit.bound.change(empty, np.inf)
        self.alive.change(either(empty, both(due, either(lost, wide))), 0.0)
        _change(self.ends, due, ends)

    def _try(self, active: Condition, stop: Scalar) -> None:
        routine, size, now = self.routine, 2 * self.size, self.time.value
        pieces = -floor(0.1 - (stop - now) / self.step.value)
        then = select(less(1, pieces), smaller(now + (stop - now) / pieces, stop), stop)
        routine.emit(step := then - now)
        ends, slopes, changes = (x.read(size) for x in (self.ends, self.slopes, self.changes))
        outer, inner, found, moved = (routine.local(size) for _ in range(4))
        valid = Cell(routine, select(active, 1.0, 0.0))
        for k, (end, slope, limit) in enumerate(zip(ends, slopes, self.limits, strict=True)):
            doubt = self._setting(Setting.PAD) * (abs(slope) + abs(slopes[k ^ 1])) + self._setting(Setting.CHANGE) * changes[k]
            reach = padded(step * larger(doubt - slope, 0.0), 4 * abs(end)) + 1e-9 * self.scales[k // 2]
            outer[k], inner[k] = larger(end - reach, limit), end + step * larger(slope + self._setting(Setting.INNER) * changes[k], 0.0)
        with routine.count(2) as turn:
            self._write_faces(valid, outer, inner, found)
            for k, (end, limit) in enumerate(zip(ends, self.limits, strict=True)):
                far, slope = outer[k], found[k]
                new = end + step * slope - padded(0.0, abs(end) + step * abs(slope))
                inside = either(less(far, new), less_equal(far, limit))
                valid.change(both(less(turn.as_scalar(), 1), negation(inside)), 0.0)
                moved[k], outer[k] = smaller(inner[k], new), larger(smaller(end, new), far)
        accepted = valid.true
        first = less(self.tries.value, 1)
        for k, (old, new) in enumerate(zip(slopes, found.read(size), strict=True)):
            near = less(step * abs(new), 3 * self.scales[k // 2] + abs(ends[k] + ends[k ^ 1]))
            usable = both(both(active, less(abs(new), LARGEST)), either(accepted, either(first, near)))
            self.changes[k] = select(both(usable, negation(first)), larger(0.5 * changes[k], abs(new - old)), 0.5 * changes[k])
            self.slopes[k] = select(usable, new, old)
        self.step.change(both(active, negation(accepted)), step * 0.5)
        self.tries.change(active, self.tries.value + 1)
        self.failures.change(both(active, negation(accepted)), self.failures.value + 1)
        with routine.when_any(accepted):
            self._advance(accepted, step, _spans(outer.read(size)), _spans([larger(*x) for x in zip(moved.read(size), outer.read(size))]))
        self.time.change(accepted, then)
        self.alive.change(less(self._setting(Setting.TRIES), self.tries.value), 0.0)

    def _write_faces(self, valid: Cell, outer: Vectors, inner: Vectors, found: Vectors) -> None:
        far, near = outer.read(2 * self.size), inner.read(2 * self.size)
        tube = _spans(far)
        for k, rate in enumerate(self.equations.rates):
            faces = Span.of(far[2 * k], near[2 * k]), Span.of(-near[2 * k + 1], -far[2 * k + 1])
            low, high = (self._ranges([rate], [*tube[:k], face, *tube[k + 1 :]])[0] for face in faces)
            found.write([low.lower, -high.upper], 2 * k)

    def _advance(self, accepted: Condition, step: Scalar, tube: Sequence[Span], ends: Sequence[Span]) -> None:
        centres, radii = zip(*map(centred, tube), strict=True)
        rates = linearised(self.equations.rates, self.symbols, (*centres, *self.centres), (*radii, *self.radii))
        enclosure = self._enclosure().advanced(rates, centres, step, ends)
        ends = [line.within(x) for line, x in zip(enclosure.lines, ends, strict=True)]
        _change(self.lines, accepted, enclosure.flat())
        self._keep(accepted, ends)
        # The next step moves each state by a part of its width, and is shorter than its time constant.
        speed, slopes = 0.5 / self.step.value, self.slopes.read(2 * self.size)
        for k, (rate, x, scale) in enumerate(zip(rates, ends, self.scales, strict=True)):
            room = self._setting(Setting.MOTION) * (x.upper - x.lower) + self._setting(Setting.PACE) * scale * self.given["pace"][0]
            speed = larger(larger(abs(slopes[2 * k]), abs(slopes[2 * k + 1])) / room, speed)
            speed = larger(abs(rate.slopes.get(k, 0.0)) / self._setting(Setting.STIFF), speed)
        self.step.change(accepted, 1 / speed)
        mode = self._setting(Setting.MODE)
        for j, radius in enumerate(self.radii):
            a = total(abs(line.slopes[j]) / scale for line, scale in zip(enclosure.lines, self.scales, strict=True))
            b = total(abs(line.slopes[j]) / r for line, r in zip(enclosure.lines, radii, strict=True))
            c = total(abs(rate.slopes.get(self.size + j, 0.0)) * radius / r for rate, r in zip(rates, radii, strict=True))
            d = total(abs(rate.slopes.get(self.size + j, 0.0)) * radius / r for rate, r in zip(rates, self.scales, strict=True))
            gain = step * select(less(mode, 1), a, select(less(mode, 2), b, select(less(mode, 3), c, d)))
            self.influence[j] = self.influence[j] + select(both(accepted, less(gain, np.inf)), gain, 0.0)

    def _measure(self, point: Index) -> None:
        outputs, cutoff = self.equations.outputs, self._setting(Setting.CUTOFF)
        for column, output in enumerate(outputs):
            value, weight = (self.given["data"][(point * len(outputs) + column) * 2 + k] for k in range(2))
            with self.routine.when_any(less(0, weight)):
                alive, intervals, lines = self.alive.true, self._intervals(), self._enclosure().lines
                centres, radii = zip(*map(centred, intervals), strict=True)
                (form,) = linearised([output], self.symbols, (*centres, *self.centres), (*radii, *self.radii))
                band = self.misfit.band(value, weight, cutoff)
                self.misfit.add(alive, self._ranges([output], intervals)[0], line_of(form, lines, centres), value, weight)
                if output.operation == "exp":
                    output, band = output.operands[0], plain(np.log(Span.of(larger(band.lower, 0.0), larger(band.upper, 1e-300))))
                if any(output is x for x in self.equations.states):
                    self._keep(alive, [
                        Span.of(larger(band.lower, x.lower), smaller(band.upper, x.upper)) if state is output else x
                        for state, x in zip(self.equations.states, intervals, strict=True)
                    ])
                self.alive.change(less_equal(cutoff, self.misfit.bound.value), 0.0)


def _change(memory: Vectors, due: Condition, values: Sequence[Scalar]) -> None:
    memory.write([select(due, new, old) for new, old in zip(values, memory.read(len(values)), strict=True)])
