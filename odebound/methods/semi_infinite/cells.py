"""The cells of many pavings in one flat array. A group is one requirement on one box of a batch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.bisection import halves


def firsts(keys: Array) -> Array:
    """For sorted keys, whether each is the first of its value."""
    first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first


def ranks(keys: Array) -> Array:
    """For sorted keys, how many equal ones come before each."""
    positions = np.arange(len(keys))
    starts = positions * firsts(keys)
    ranked: Array = positions - np.maximum.accumulate(starts)
    return ranked


@dataclass(frozen=True, eq=False)
class Cells:
    """Sorted by requirement and then by box. A sample is a cell of one point."""

    shape: tuple[int, int]  # the numbers of requirements and of boxes
    kind: Array
    owner: Array
    ends: Array  # [end, slot, cell]

    @classmethod
    def shared(cls, kinds: int, kind: Array, ends: Array, boxes: int) -> "Cells":
        """The same cells for each box."""
        cell, owner = np.repeat(np.arange(len(kind)), boxes), np.tile(np.arange(boxes), len(kind))
        order = np.argsort(kind[cell] * boxes + owner, kind="stable")
        return cls((kinds, boxes), kind[cell[order]], owner[order], ends.take(cell[order], axis=-1))

    def for_each(self, boxes: int) -> "Cells":
        return self.shared(self.shape[0], self.kind, self.ends, boxes)

    def joined(self, *others: "Cells") -> "Cells":
        parts = [(part.kind, part.owner, part.ends) for part in (self, *others)]
        whole = Cells(self.shape, *(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
        return whole[np.argsort(whole.group, kind="stable")]

    def with_newest(self, samples: "Cells", room: Array) -> "Cells":
        """For a single box: the new samples, whatever their owners, and then its own, up to `room` per requirement."""
        joined = Cells(self.shape, samples.kind, np.zeros(len(samples), int), samples.ends).joined(self)
        return joined[ranks(joined.group) < room[joined.kind]]

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, chosen: Array) -> "Cells":
        indices = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return Cells(self.shape, self.kind[indices], self.owner[indices], self.ends.take(indices, axis=-1))

    @cached_property
    def group(self) -> Array:
        group: Array = self.kind * self.shape[1] + self.owner
        return group

    def at(self, points: Array) -> "Cells":
        """A sample in place of each cell."""
        return replace(self, ends=np.broadcast_to(points, self.ends.shape))

    def of_group(self, table: Array) -> Array:
        """For each cell, its group's entry of a table [requirement, box]."""
        return table.ravel()[self.group]

    def greatest(self, values: Array) -> Array:
        """The greatest value of each group, as a table [requirement, box]; -inf for an empty group."""
        table = np.full(self.shape, -np.inf)
        np.maximum.at(table.ravel(), self.group, values)
        return table

    def counts(self, chosen: Array | None = None) -> Array:
        groups = self.group if chosen is None else self.group[chosen]
        return np.bincount(groups, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)

    def best(self, values: Array) -> Array:
        """The position of one cell with the greatest value in each group."""
        tied = (values == self.of_group(self.greatest(values))).nonzero()[0]
        first: Array = tied[firsts(self.group[tied])]
        return first

    def leading(self, values: Array, count: int) -> Array:
        """The positions of the cells with the greatest values, so many in each group, the greatest first."""
        order = np.lexsort((-values, self.group))
        return order[ranks(self.group[order]) < count]

    def halved(self, chosen: Array, sides: Array) -> "Cells":
        """With each chosen cell split across the given one of its sides."""
        ends = halves(self.ends[0], self.ends[1], sides, chosen)
        return Cells(self.shape, self.kind.repeat(1 + chosen), self.owner.repeat(1 + chosen), ends)


class Shelves:
    """Cells as an array [end, slot, place, box] of fixed shape, which a box hands on. NaN marks a free place."""

    def __init__(self, capacities: Array):
        self.capacities, self._starts = capacities, np.cumsum(capacities) - capacities
        self._kinds = np.repeat(np.arange(len(capacities)), capacities)

    def stored(self, cells: Cells) -> Array:
        """The first cells of each group, as many as there is room for."""
        place, ends = ranks(cells.group), cells.ends
        where = (self._starts[cells.kind] + place) * cells.shape[1] + cells.owner
        if not (fits := place < self.capacities[cells.kind]).all():
            where, ends = where[fits], ends[..., fits]
        array = np.full((*ends.shape[:2], len(self._kinds) * cells.shape[1]), np.nan)
        array[..., where] = ends
        return array.reshape(*ends.shape[:2], len(self._kinds), cells.shape[1])

    def taken(self, array: Array) -> Cells:
        boxes = array.shape[-1]
        owner, place = (~np.isnan(array[0, 0].T)).nonzero()
        order = np.argsort(self._kinds[place], kind="stable")
        owner, place = owner[order], place[order]
        ends = array.reshape(*array.shape[:2], array.shape[2] * boxes).take(place * boxes + owner, axis=-1)
        return Cells((len(self.capacities), boxes), self._kinds[place], owner, ends)
