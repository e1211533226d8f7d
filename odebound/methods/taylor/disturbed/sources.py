"""What drives the error within one step, with time scaled to [0, 1].

Let s be how far the polynomials and the parameters lie from the centre line, and v how far the states and the signals
lie from those. By Taylor's theorem, v changes the rates by their Jacobian on the centre line times v, and by the sum of
H_ab (s_a v_b + s_b v_a + v_a v_b) over pairs of coordinates. H_ab is a mean of second derivatives, halved where a = b.
Each bracket is taken as one more signal. It then keeps its direction H_ab, and what it adds to one state and takes from
another still cancels in their sum. A rate that may have a kink in the step has only its mean Jacobian.
"""

import numpy as np

from odebound.engines.native.memory import same
from odebound.engines.native.routine import Index, Position, Vectors
from odebound.graph.scalar import Scalar, both, less, maximum, select
from odebound.methods.taylor.disturbed.frame import DisturbedFrame, Layout
from odebound.methods.taylor.disturbed.zonotope import Zonotope
from odebound.methods.taylor.remainders import REMAINDER

_INVERSIONS = 6  # Richardson steps toward Y(1)^-1 b; whatever they miss is bounded


def bulge(power: Index) -> Scalar:
    """No less than t - t^k is on [0, 1], for k above one."""
    return select(less(power.as_scalar(), 3), 0.25, 1 - 1 / power.as_scalar())


class Sources:
    def __init__(self, frame: DisturbedFrame, zonotope: Zonotope, rounding: Scalar):
        self.frame, self.routine, self.zonotope, self.rounding = frame, frame.routine, zonotope, rounding
        self.count, self.total, local = frame.count, frame.layout(Layout.SOURCES), frame.routine.local
        self.signals, self.pairs = frame.layout(Layout.SIGNALS), frame.layout(Layout.PAIRS)
        # By coordinate: bounds of s and of v. By state: whether its rate is taken to second order.
        self.apart, self.moved = local(self.count + frame.symbols), local(self.count + frame.symbols)
        self.smooth, self.weights = local(self.count), local(self.count)
        # [source, state]: the ends of a straight line c, and how far Y c may lie from the source's direction.
        self.first, self.last, self.misses = (local(self.total * self.count) for _ in range(3))
        self.centres, self.radii, self.sizes = (local(self.total) for _ in range(3))
        self.extents = local(self.total * 4)  # of the sum and the difference of a pair, at both ends of the step
        self.series = local(self.count * (frame.orders + 3))
        # The remainders of the signals' directions on the centre line.
        self.at_centre = local(frame.given["lists"][self.signals] + 1)

    def aim(self, start: Position, stop: Index, fundamental: Vectors, final: Vectors) -> None:
        """For some sources with direction b, find a line c such that Y c is close to b."""
        frame, routine, count, series = self.frame, self.routine, self.count, self.series
        ends = series.after(count * (frame.orders + 2))
        with routine.count(stop, start) as source:
            first, last, misses = (array.after(source * count) for array in (self.first, self.last, self.misses))
            with routine.count(count * (frame.orders + 2)) as index:
                series[index] = 0.0
            linear = less((source - self.signals).as_scalar(), 0)
            with frame.derivatives(source) as (_, row, model), routine.count(frame.orders) as order:
                series[order * count + row] = select(
                    linear, model.row()[order], select(less(0, self.smooth[row]), model.row()[order], 0.0)
                )
            with routine.count(count) as row:
                first[row] = series[row]
                last[row] = ends[row] = routine.total(frame.orders, 0, lambda order: series[order * count + row])
            with routine.count(_INVERSIONS), routine.count(count) as row:
                last[row] = last[row] + (ends[row] - self.zonotope.product(final, last, row))
            with routine.count(count) as row:
                ends[row] = last[row] - first[row]
            with routine.count(count) as row:
                misses[row] = self._miss(row, fundamental, first, ends)

    def _miss(self, row: Index, fundamental: Vectors, first: Vectors, slope: Vectors) -> Scalar:
        """The polynomial Y c - b is near zero at both ends, so it is bounded by those and by how its powers bulge."""
        routine, count, orders, series = self.routine, self.count, self.frame.orders, self.series
        sums = routine.local(4)  # the value at 1, the bulge, the sizes of all terms, and what the last power carries on
        sums.write([0.0] * 4)
        with routine.count(orders + 1) as order:
            entries, own = fundamental.after((order * count + row) * count), series[order * count + row]
            value = routine.total(count, 0, lambda k: entries[k] * first[k]) + sums[3] - own
            size = routine.total(count, 0, lambda k: abs(entries[k]) * (abs(first[k]) + abs(slope[k]))) + abs(own)
            bent = select(less(1, order.as_scalar()), bulge(order), 1.0 - order.as_scalar())  # 1 for the value at 0
            carried = routine.total(count, 0, lambda k: entries[k] * slope[k])
            sums.write([sums[0] + value, sums[1] + bent * abs(value), sums[2] + size, carried])
        return (abs(sums[0] + sums[3]) + sums[1] + abs(sums[3]) + 2 * self.rounding * sums[2]) * (1 + self.rounding)

    def correlate(self) -> None:
        """The extents of the old errors in the sum and the difference of each pair of states, each over its box."""
        frame, routine, extents, weights = self.frame, self.routine, self.extents, self.weights
        with routine.count(self.count) as row:
            weights[row] = 1 / (frame.box[row] + frame.jacobian.tiny)
        with routine.count(self.pairs, self.signals) as source:
            a, b = frame.factors(source)
            extents.write([0.0] * 4, 4 * source)
            with self.zonotope.each() as vectors:
                for end, vector in enumerate(vectors):
                    u, v, place = vector[a] * weights[a], vector[b] * weights[b], 4 * source + 2 * end
                    extents.write([extents[place] + abs(u + v), extents[place + 1] + abs(u - v)], place)

    def bound(self, fresh: Vectors) -> None:
        """The range of each source. `fresh` is what the step adds to each state's error, beside the old errors."""
        frame, routine, s, v = self.frame, self.routine, self.apart, self.moved
        with routine.count(self.signals) as source:
            self.centres[source], self.radii[source] = 0.0, v[frame.factors(source)[0]]
            self.sizes[source] = self.radii[source]
        with routine.count(self.total, self.signals) as source:
            (a, b), ends = frame.factors(source), routine.local(2)
            square = same((a - b).as_scalar(), 0.0)
            half = select(square, 0.5, 1.0)
            mixed, own = half * (s[a] * v[b] + s[b] * v[a]), half * (v[a] * v[b])
            ends.write([own, select(square, 0.0, own)])
            with routine.when(source.below(self.pairs)):
                # u v lies between -(u - v)^2 / 4 and (u + v)^2 / 4.
                further = fresh[a] * self.weights[a] + fresh[b] * self.weights[b] + 4 * self.zonotope.rounding
                for side in range(2):
                    extent = maximum(self.extents[4 * source + side], self.extents[4 * source + side + 2])
                    extent = (extent * (1 + self.zonotope.rounding) + further) * (1 + self.rounding)
                    found = 0.25 * (extent / self.weights[a]) * (extent / self.weights[b])
                    ends[side] = select(less(found, ends[side]), found, ends[side])
            above, below = ends.read(2)
            self.sizes[source] = (mixed + own) * (1 + self.rounding) + frame.jacobian.tiny
            self.centres[source] = 0.5 * (above - below)
            self.radii[source] = (mixed + 0.5 * (above + below)) * (1 + self.rounding) + frame.jacobian.tiny

    def load(self, spread: Vectors) -> None:
        frame, routine = self.frame, self.routine
        with routine.count(self.count) as row:
            self.apart[row] = spread[row]
        with routine.count(frame.symbols) as symbol:
            radius, signal = frame.jacobian.steady(symbol + 1)[REMAINDER], frame.given["signals"][symbol].as_scalar()
            self.apart[self.count + symbol], self.moved[self.count + symbol] = radius * (1 - signal), radius * signal

    def judge_smoothness(self) -> None:
        frame, routine = self.frame, self.routine
        with routine.count(self.count) as row:
            self.smooth[row] = frame.layout(Layout.SECOND_ORDER).as_scalar()
        with routine.count(self.total, self.signals) as source, frame.derivatives(source) as (_, row, model):
            self.smooth[row] = select(both(less(model[REMAINDER], np.inf), less(0, self.smooth[row])), 1.0, 0.0)
