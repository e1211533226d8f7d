"""Mentzer's LP-forms (1991): polyhedral envelopes of subfunctions, from vertex values and gradient enclosures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.engines.interface import Array, Engine
from odebound.graph.node import Node
from odebound.methods.ranges.envelopes import Envelopes
from odebound.methods.ranges.form import Form, LowerBounds, check_switches
from odebound.methods.ranges.nesting import Nesting
from odebound.methods.ranges.structure import Structure
from odebound.models.quantities import as_count


@dataclass(frozen=True, kw_only=True)
class LPForm(Form):
    """Bounds of the range of a `Function` from planes under each of its subfunctions (Mentzer, 1991).

    The bounds are never looser than plain interval arithmetic, converge quadratically as the box shrinks, and are exact
    where the function is provably monotone. They pay on one wide box, and cost too much for most searches. The
    guarantee is `rigorous` on the default engine. It serves `bound`, `lower_bound` and `minimize`, and `"lp-form"`
    names the same method.

    Args:
        vertices: The most vertices of the box to expand from, up to 64.
        successive: If true, each slope is enclosed on a smaller face of the box (Mentzer's equation 3.4).
        monotonicity: If true, the variables in which the function is monotone are fixed first (section 3.2).
        envelopes: If true, one linear program over all subfunctions is solved too (section 4).

    Example:
        >>> parabola = ob.Function(lambda p: p[0] ** 2 - p[0] + 1, [(1, 2)])
        >>> found = ob.bound(parabola, ob.LPForm(vertices=2))  # plain intervals give 0 and 4
        >>> found.lower.round(6).tolist(), found.upper.round(6).tolist()
        ([1.0], [3.0])
    """

    name: ClassVar[str] = "lp-form"
    vertices: int = 4
    successive: bool = True
    monotonicity: bool = True
    envelopes: bool = False

    def __post_init__(self) -> None:
        as_count(self.vertices, "vertices", most=64)
        check_switches(self)

    def lower_bounds(self, expression: Node, variables: Sequence[Node], engine: Engine) -> LowerBounds:
        def bounds(ends: Array) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                return self._bounds(structure, ends)

        structure = Structure(expression, variables)
        return bounds

    def _bounds(self, structure: Structure, ends: Array) -> tuple[Array, Array]:
        """The natural gradient fixes what it can. Then that of the LP-forms does, and the work is done again."""
        none, bound = np.zeros((0, *ends.shape[1:]), bool), np.full(ends.shape[-1], -np.inf)
        vertices = none
        while True:
            nesting = Nesting(structure, ends, vertices, self.successive)
            bound, slopes = np.fmax(bound, nesting.result.range.lower), nesting.result.slopes
            low, high = (
                np.broadcast_to(x, (len(vertices) + 1, *ends.shape[1:]))[-1] for x in (slopes.lower, slopes.upper)
            )
            face = np.where(low >= 0, ends[0], np.where(high <= 0, ends[1], ends)) if self.monotonicity else ends
            if (face != ends).any():
                ends, vertices = face, none
            elif vertices is none and (ends[0] < ends[1]).any():
                vertices = _chosen(low + high < 0, self.vertices)
            else:
                break
        if self.envelopes and len(vertices):
            bound = np.fmax(bound, Envelopes(nesting).least())
        return bound, ends


def _chosen(lowest: Array, count: int) -> Array:
    """The vertex that looks lowest and its opposite, and then pairs with other patterns of coordinates turned over."""
    size = len(lowest)
    numbers = np.arange(min(count, 2 ** min(size, 8)))[:, None]
    bits = max(int(numbers.max() // 2).bit_length(), 1)
    turned = (numbers // 2 >> (np.arange(size) - 1) % bits) & (np.arange(size) > 0)
    vertices: Array = lowest ^ ((turned ^ numbers % 2) > 0)[..., None]
    return vertices
