"""Batches of boxes, as bounders and the search pass them on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.bisection import halves


@dataclass(frozen=True, eq=False)
class Boxes:
    """The last axis of every array counts the boxes."""

    lower: Array  # [variable, box]
    upper: Array
    bound: Array  # no point of the box costs less; +inf if it has no admissible point
    depth: Array
    promising: Array  # [variable, box]: where the bounder expects the least cost
    influence: Array  # [variable, box]: what splitting each variable would gain; NaN if unknown
    inherited: dict[str, Array] = field(default_factory=dict)  # what a bounder keeps for a box's children

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Boxes":
        count, unknown = lower.shape[1], np.full(lower.shape, np.nan)
        return cls(lower, upper, np.full(count, -np.inf), np.zeros(count), 0.5 * lower + 0.5 * upper, unknown)

    @classmethod
    def joined(cls, parts: Sequence["Boxes"]) -> "Boxes":
        parts = [part for part in parts if len(part)] or parts[:1]
        arrays = [part.arrays() for part in parts]
        return cls.from_arrays({name: np.concatenate([x[name] for x in arrays], axis=-1) for name in arrays[0]})

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _FIELDS} | self.inherited

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Boxes":
        inherited = {name: array for name, array in arrays.items() if name not in _FIELDS}
        return cls(**{name: arrays[name] for name in _FIELDS}, inherited=inherited)

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, chosen: Array) -> "Boxes":
        indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return self.from_arrays({name: array.take(indices, axis=-1) for name, array in self.arrays().items()})

    @property
    def centre(self) -> Array:
        return np.clip(0.5 * self.lower + 0.5 * self.upper, self.lower, self.upper)

    @property
    def candidates(self) -> Array:
        """The promising point of each box, or else its centre."""
        return np.where(np.isnan(self.promising), self.centre, self.promising)

    @property
    def radius(self) -> Array:
        return 0.5 * self.upper - 0.5 * self.lower

    def halves(self, sides: Array, cuts: Array | None = None) -> "Boxes":
        """Both halves of each box in turn, split across the given variable, at its centre or else at the cut."""
        lower, upper = halves(self.lower, self.upper, sides, cuts=cuts)
        return replace(self[np.arange(len(self)).repeat(2)], lower=lower, upper=upper)

    def with_replaced(self, chosen: Array, found: "Boxes") -> "Boxes":
        """The same boxes in the same order, with `found` in the places of the chosen ones."""
        if chosen.all():
            return found
        return Boxes.joined([found, self[~chosen]])[np.argsort(np.argsort(~chosen, kind="stable"))]

    def within(self, lower: Array, upper: Array) -> tuple["Boxes", Array]:
        """The boxes cut to some ends, of which NaN is none; and which boxes miss them. Those stay as they are."""
        lower, upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)
        outside = np.any(lower > upper, axis=0)
        lower, upper = np.where(outside, self.lower, lower), np.where(outside, self.upper, upper)
        return replace(self, lower=lower, upper=upper, promising=np.clip(self.promising, lower, upper)), outside

    def raised(self, bound: Array, **changes: Any) -> "Boxes":
        """With a new bound where that is better. NaN is no bound."""
        return replace(self, bound=np.fmax(self.bound, bound), **changes)


_FIELDS = tuple(entry.name for entry in fields(Boxes) if entry.name != "inherited")
