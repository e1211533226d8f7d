"""The set of errors: all sums of some generators, each times a number in [-1, 1].

Each step adds a block, with a generator for each source and then one along each axis. When the store is full, the older
blocks are merged in pairs. Their generators come from neighbouring times and are nearly parallel, so that loses little.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Counter
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, is_finite, select
from odebound.methods.taylor.disturbed.frame import DisturbedFrame, Layout


class Zonotope:
    def __init__(self, frame: DisturbedFrame):
        self.frame, self.routine, self.count = frame, frame.routine, frame.count
        self.sources, self.blocks = frame.layout(Layout.SOURCES), frame.layout(Layout.BLOCKS)
        self.width = self.sources + self.count  # of a block
        size = self.blocks * self.width * self.count
        self.generators, self.images = self.routine.local(size), self.routine.local(size)
        self.spill, self.used = self.routine.local(self.count), Counter(self.routine)
        self.rounding = (self.blocks * self.width + self.count + 16).as_scalar() * EPSILON  # of a sum over them all

    @contextmanager
    def each(self) -> Iterator[tuple[Vectors, Vectors]]:
        """Loop over the generators, each with its latest image."""
        with self.routine.count(self.used.value * self.width) as index:
            yield self.generators.after(index * self.count), self.images.after(index * self.count)

    def generator(self, block: Index, place: Index) -> Vectors:
        return self.generators.after((block * self.width + place) * self.count)

    def product(self, matrix: Vectors, vector: Vectors, row: Index) -> Scalar:
        entries = matrix.after(row * self.count)
        return self.routine.total(self.count, 0, lambda column: entries[column] * vector[column])

    def map(self, matrix: Vectors, extents: Vectors) -> None:
        """Find the images, and for each state the sum of their sizes."""
        with self.routine.count(self.count) as row:
            extents[row] = 0.0
        with self.each() as (generator, image), self.routine.count(self.count) as row:
            image[row] = value = self.product(matrix, generator, row)
            extents[row] = extents[row] + abs(value)

    def accept(self, accepted: Condition) -> None:
        """The images become the generators."""
        with self.routine.count(self.used.value * self.width * self.count) as index:
            self.generators[index] = select(accepted, self.images[index], self.generators[index])
        with self.routine.count(self.count) as row:
            self.spill[row] = 0.0

    def merge(self, target: Vectors, first: Vectors, second: Vectors, where: Condition = True) -> None:
        """One generator along the sum of two. What either has beside that direction spills into a box."""
        routine, count, box = self.routine, self.count, self.frame.box

        def inner(vector: Vectors) -> Scalar:
            def term(row: Index) -> Scalar:
                weight = 1 / (box[row] + abs(first[row]) + abs(second[row]) + self.frame.jacobian.tiny)
                return (vector[row] * weight) * ((first[row] + second[row]) * weight)

            return routine.total(count, 0, term)

        own = inner(second)
        share = own / (inner(first) + own)
        share = select(is_finite(share), share, 0.5)
        routine.emit(rest := 1 - share)
        with routine.count(count) as row:
            a, b = first[row], second[row]
            merged = (abs(share) + abs(rest)) * (a + b)
            beside = abs(a - rest * (a + b)) + abs(b - share * (a + b)) + 4 * EPSILON * (abs(a) + abs(b) + abs(merged))
            self.spill[row] = self.spill[row] + select(where, beside, 0.0)
            target[row] = select(where, merged, a)

    def _compress(self) -> None:
        """A quarter of the blocks become free."""
        routine = self.routine
        quarter = self.blocks // 4
        with routine.count(quarter) as block, routine.count(self.width) as place:
            self.merge(*(self.generator(source, place) for source in (block, 2 * block, 2 * block + 1)))
        with routine.count((self.blocks - 2 * quarter) * self.width * self.count) as index:
            shift = quarter * self.width * self.count
            self.generators[shift + index] = self.generators[2 * shift + index]
        self.used.value = self.blocks - quarter

    def append(self, directions: Vectors, radii: Vectors, accepted: Condition) -> None:
        """A block with the sources' directions and a box; and then the frame's box is that of the whole."""
        routine, count, box = self.routine, self.count, self.frame.box
        with routine.when(self.used.value.equals(self.blocks)):
            self._compress()
        block = self.generator(self.used.value, count * 0)
        with routine.count(self.sources * count) as index:
            block[index] = select(accepted, directions[index], 0.0)
        axes = block.after(self.sources * count)
        with routine.count(count * count) as index:
            axes[index] = 0.0
        with routine.count(count) as row:
            axes[row * (count + 1)] = (select(accepted, radii[row], 0.0) + self.spill[row]) * (1 + self.rounding)
            box[row] = 0.0
        self.used.value = self.used.value + 1
        with self.each() as (generator, _), routine.count(count) as row:
            box[row] = box[row] + abs(generator[row])
        with routine.count(count) as row:
            box[row] = box[row] * (1 + self.rounding)
