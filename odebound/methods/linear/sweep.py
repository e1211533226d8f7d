"""One pass over the span, which gives affine expressions of the states as polynomials, step by step.

An *epoch* is a stretch on which A and the kernels stay the same, and jumps only add to the states. When one ends, what
the disturbances have added becomes generators, and the kernels start again.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.linear.columns import Columns
from odebound.methods.linear.flow import Flow, Steps
from odebound.methods.linear.forms import ADVICE
from odebound.methods.linear.generators import Kind, from_kernels, reduced, thinned
from odebound.methods.linear.growth import Growth, growth_of
from odebound.methods.linear.matrices import FLOOR, Matrix, above, rounding
from odebound.methods.linear.polynomials import FROM_POWERS, READING, mapped
from odebound.methods.linear.signals import Signals
from odebound.methods.linear.stepping import Stepper
from odebound.methods.linear.system import Affine, Reset, Scenario, System
from odebound.models.phases import equal_stages
from odebound.solvers.recent import Recent

_MOST_GROWTH = 4.0  # the logarithm, within an epoch: bounds of errors grow with the square of the solutions
_MOST_EPOCHS = 5000
_GENERATOR_WORK, _MOST_GENERATORS = 2e6, 2000  # the work is states times generators times steps
_MOST_BOXED = 300  # states, up to which a box becomes generators; beyond, it counts as an error
_MOST_KEPT = 17  # matrices


class Stretch(NamedTuple):
    """Some steps of some expressions. The kernels come last, and their integrals start anew if `fresh`."""

    edges: Array
    coefficients: Array  # [expression, step, column, coefficient]
    kinds: Array  # [column]
    kernels: int
    error: Array  # [expression]
    direct: Array  # [expression]: what disturbances add without passing through a state
    fresh: bool
    last: bool  # whether the values at its end stand; otherwise they are limits from before


class Segment(NamedTuple):
    start: float
    end: float
    phase: int
    resets: list[Reset]
    fresh: bool


class Dynamics:
    """What passes over one system share: for each matrix, its stepper and the growth of its errors."""

    def __init__(self, system: System):
        self.system, self.span = system, system.model.span[1] - system.model.span[0]
        self._steppers = Recent[bytes, Stepper](_MOST_KEPT)
        self._growths = Recent[tuple[bytes, bool], Growth](_MOST_KEPT)

    def stepper(self, matrix: Matrix) -> Stepper:
        if matrix.key not in self._steppers:
            self._steppers[matrix.key] = Stepper(matrix, self.span)
        return self._steppers[matrix.key]

    def growth(self, matrix: Matrix, length: float, transposed: bool = False) -> Growth:
        if (key := (matrix.key, transposed)) not in self._growths or self._growths[key].length < above(length):
            growth = growth_of(matrix, above(1.001 * length), self.span, self.stepper(matrix).fastest, transposed)
            self._growths[key] = growth
        return self._growths[key]

    def segments(self, scenario: Scenario, cuts: Array) -> list[Segment]:
        """Stretches between the cuts. A cut at the end of the span gives one of no length."""
        system, (_, end) = self.system, self.system.model.span
        starts, found, key, grown, epochs = system.model.phases.starts, list[Segment](), b"", 0.0, 0
        for first, last in pairwise([*cuts[cuts <= end].tolist(), end]):
            phase = int(np.searchsorted(starts, first, "right")) - 1
            (matrix, inputs), sources = system.rates.at(phase), system.rates.sources(phase)
            free = (sources >= system.disturbances.start) & (scenario.radius[sources] > 0)
            previous, key = key, matrix.key + b"|" + inputs.kept(free[inputs.columns]).key
            resets = [reset for reset in system.resets if first in reset.times]
            fresh = key != previous or not all(_only_adds(reset, phase) for reset in resets)
            growth = self.stepper(matrix).growth * (last - first)
            parts = max(1, int(np.ceil(min(growth / _MOST_GROWTH, _MOST_EPOCHS + 1))))
            edges = np.unique(np.linspace(first, last, parts + 1)).tolist()
            for a, b in pairwise(edges) if first < last else [(first, last)]:
                fresh |= grown + growth / parts > 1.001 * _MOST_GROWTH
                grown, epochs = growth / parts + (0.0 if fresh else grown), epochs + fresh
                found.append(Segment(a, b, phase, resets, fresh))
                resets, fresh = [], False
            if epochs > _MOST_EPOCHS:
                raise UncoveredError(Cause("the system changes too often, or grows too fast, for this method", ADVICE))
        return found


def _only_adds(reset: Reset, phase: int) -> bool:
    own = reset.values.at(phase)[0]
    if len(own.rows) != len(reset.rows):
        return False
    same = (own.rows == np.arange(len(own.rows))) & (own.columns == reset.rows)
    return bool(np.all(same & (own.middle == 1) & (own.radius == 0)))


class Sweep:
    def __init__(self, dynamics: Dynamics, scenario: Scenario, outputs: Affine, signals: Signals):
        self._dynamics, self._outputs, self._signals, self._scenario = dynamics, outputs, signals, scenario
        self._system = system = dynamics.system
        self._stages = np.array(equal_stages(system.model.span, 1 if scenario.signal is None else len(scenario.signal)))
        changes: Any = [] if scenario.signal is None else self._stages[1:][np.diff(scenario.signal, axis=0).any(axis=1)]
        self.segments = dynamics.segments(scenario, np.union1d(signals.starts, changes))
        first, *later = self.segments
        one_epoch = all(_only_adds(reset, 0) for reset in first.resets) and not any(x.fresh for x in later)
        self.columns = Columns(system, scenario, outputs, one_epoch)

    def _inputs(self, part: Affine, segment: Segment, width: int) -> Array:
        """[input, column], before the functions of the time."""
        stage = int(np.searchsorted(self._stages, segment.start, "right")) - 1
        return self.columns.inputs(part.sources(segment.phase), stage, width)

    def _driven(self, part: Affine, phase: int, inputs: Array, start: float, end: float) -> tuple[Array, Array]:
        """B u on a step, [row, column, power], and its error."""
        matrix, sizes = part.at(phase)[1], abs(inputs).sum(axis=1) + FLOOR
        if not part.timed:
            return matrix.times(inputs)[..., None], matrix.slack @ sizes
        places = [self._signals.places[signal] for signal in part.signals]
        powers, errors = (x[places] for x in self._signals.on(start, end))
        lost = matrix.slack @ (sizes * abs(powers).sum(axis=1)) + matrix.size @ (sizes * errors)
        return matrix.times(inputs[:, :, None] * powers[:, None]), lost

    def _jump(self, reset: Reset, segment: Segment, values: Array) -> tuple[Array, Array]:
        """The values after it, and the error that it adds."""
        own, inputs = reset.values.at(segment.phase)[0], self._inputs(reset.values, segment, values.shape[1])
        added, lost = self._driven(reset.values, segment.phase, inputs, segment.start, segment.start)
        after, error = values.copy(), np.zeros(len(values))
        after[reset.rows] = own.times(values) + added[..., 0]
        sizes = abs(values).sum(axis=1) + FLOOR
        error[reset.rows] = lost + own.slack @ sizes + rounding(0) * abs(after[reset.rows]).sum(axis=1)
        return after, error

    def _seen(self, steps: Steps, segment: Segment, kinds: Array, kernels: int, fresh: bool, last: bool) -> Stretch:
        outputs = self._outputs
        own, other = outputs.at(segment.phase)
        coefficients, direct = own.times(steps.coefficients), np.zeros(outputs.count)
        error = own.size @ steps.error + own.slack @ steps.size
        if other.shape[1]:
            inputs, worst = self._inputs(outputs, segment, len(kinds)), 0.0
            spans = pairwise(steps.edges) if outputs.timed else [(segment.start, segment.end)]
            for step, (start, end) in enumerate(spans):
                powers, lost = self._driven(outputs, segment.phase, inputs, start, end)
                added = mapped(powers, FROM_POWERS[: powers.shape[2]])
                coefficients[:, slice(step, step + 1) if outputs.timed else slice(None)] += added[:, None]
                worst = np.maximum(
                    worst, lost + 2 * abs(powers).sum(axis=1) @ (FROM_POWERS[: powers.shape[2]] @ READING)
                )
            radii = self.columns.free_radii(outputs.sources(segment.phase))
            direct, error = abs(other.value) @ radii, error + worst + other.slack @ radii
        return Stretch(steps.edges, coefficients, kinds, kernels, above(error), direct, fresh, last)

    def _closed(self, flow: Flow, kinds: Array, past: list[Steps]) -> tuple[Array, Array, Array]:
        """The columns, their kinds and their error at the end of an epoch."""
        count, plain = len(flow.values), len(kinds) - flow.kernels
        groups = {kind: [flow.values[:, :plain][:, kinds[:plain] == kind]] for kind in Kind}
        steps = sum(np.ceil((x.end - x.start) / flow.usual_step) for x in self.segments)
        most = int(np.clip(_GENERATOR_WORK / (count * min(steps, 1000)), 2 * min(count, 100), _MOST_GENERATORS))
        if past:
            kernels, lengths = np.hstack([x.coefficients for x in past]), np.hstack([np.diff(x.edges) for x in past])
            pieces = int(np.clip(np.ceil(4 * lengths.max() / flow.usual_step - 1e-6), 1, 4))
            outer, inner = from_kernels(kernels[:, :, kinds[plain:] == Kind.EXACT], lengths, pieces)
            groups[Kind.OUTER].append(outer)
            groups[Kind.INNER].append(inner)
            groups[Kind.DOUBT].append(from_kernels(kernels[:, :, kinds[plain:] == Kind.DOUBT], lengths, pieces)[0])
        found = {kind: np.hstack(parts) for kind, parts in groups.items()}
        scale = sum(abs(found[kind]).sum(axis=1) for kind in (Kind.EXACT, Kind.OUTER, Kind.DOUBT)) + flow.error
        error = flow.error + rounding(64) * abs(found[Kind.INNER]).sum(axis=1)
        found[Kind.INNER] = thinned(found[Kind.INNER], most // 4, scale)
        found[Kind.OUTER], box = reduced(found[Kind.OUTER], most, scale)
        found[Kind.DOUBT], doubt = reduced(found[Kind.DOUBT], max(most // 4, min(8 * count, most)), scale)
        error = above(error + doubt)
        if count <= _MOST_BOXED:
            found[Kind.OUTER] = np.hstack([found[Kind.OUTER], np.diag(box)[:, box > 0]])
            found[Kind.DOUBT], error, box = np.hstack([found[Kind.DOUBT], np.diag(error)]), 0 * error, 0 * box
        kinds = np.repeat([*found], [part.shape[1] for part in found.values()])
        return np.hstack([*found.values()]), kinds, error + box

    def __iter__(self) -> Iterator[Stretch]:
        system, segments, kinds = self._system, self.segments, self.columns.kinds
        first, past = segments[0], list[Steps]()
        inputs = self._inputs(system.initial, first, len(kinds))
        values, error = self._driven(system.initial, 0, inputs, first.start, first.start)
        values, flow = values[..., 0], None
        closings = [x.start for x in segments[1:] if x.fresh]
        for segment in segments:
            if segment.fresh:
                if flow is not None:
                    (values, kinds, error), past = self._closed(flow, kinds, past), []
                    closings.pop(0)
                for reset in segment.resets:
                    values, added = self._jump(reset, segment, values)
                    error[reset.rows] = reset.values.at(segment.phase)[0].size @ error
                    error = above(error + added)
                matrix, end = system.rates.at(segment.phase)[0], next(iter(closings), system.model.span[1])
                growth = self._dynamics.growth(matrix, end - segment.start)
                flow = Flow(self._dynamics.stepper(matrix), growth, segment.start, values, error)
                kernels, lost, kernel_kinds = self.columns.kernels(segment.phase)
                flow.add_kernels(kernels, lost)
                kinds = np.append(kinds, kernel_kinds)
            assert flow is not None
            for reset in () if segment.fresh else segment.resets:
                plain = len(kinds) - flow.kernels
                flow.displace(*self._jump(reset, segment, flow.values[:, :plain]))
            inputs, fresh = self._inputs(system.rates, segment, len(kinds)), segment.fresh
            forcing = partial(self._driven, system.rates, segment.phase, inputs)
            for steps in flow.advance(segment.start, segment.end, forcing, system.rates.timed):
                last = segment is segments[-1] and steps.edges[-1] == segment.end
                yield self._seen(steps, segment, kinds, flow.kernels, fresh, last)
                fresh = False
                if closings and flow.kernels:
                    past.append(steps._replace(coefficients=steps.coefficients[:, :, -flow.kernels :].copy()))
