"""Ways to relax the residuals on a box. Cao and Khan's construction takes any of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, ClassVar, NamedTuple

import numpy as np

from odebound.arithmetic.alpha_bb import alpha_bb
from odebound.arithmetic.differentiable import SmoothMcCormick
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.mccormick import McCormick, Side
from odebound.errors import InputError, suggest
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import Scalar, clamp, less, maximum, select
from odebound.graph.trace import call, expressions
from odebound.methods.roots.linearisation import range_of
from odebound.methods.sampling import DEFAULT_STEP, checked_step
from odebound.models.implicit import Implicit
from odebound.models.quantities import as_count
from odebound.solvers.ends import spread_points


class Site(NamedTuple):
    """A box of the unknowns and then the variables, and a point in it."""

    model: Implicit
    box: Sequence[Interval]
    point: Sequence[Scalar]

    @property
    def inputs(self) -> tuple[Node, ...]:
        return (*self.model.states, *self.model.variable_nodes)

    @property
    def constraints(self) -> list[Node]:
        """What is at most zero at a root: each equation from both sides, and the inequalities."""
        return [*self.model.equations, *(-x for x in self.model.equations), *self.model.inequalities]

    def relaxed(self, outputs: Sequence[Node], kind: type[McCormick] = McCormick) -> list[Side]:
        """The convex relaxations of some expressions."""
        seeds = [Side(x, tuple(unit)) for x, unit in zip(self.point, np.eye(len(self.box)).tolist(), strict=True)]
        given = [kind.of(ends, seed, seed) for ends, seed in zip(self.box, seeds, strict=True)]
        return [x.under for x in evaluate(outputs, dict(zip(self.inputs, given, strict=True)), given[0].lift)]

    def extended(self, cut: Side, contact: Sequence[Scalar]) -> Side:
        """The plane that touches at another point, as a cut at this one."""
        rises = (slope * (x - at) for slope, x, at in zip(cut.slopes, self.point, contact, strict=False))
        return Side(cut.value + sum(rises), cut.slopes)


@dataclass(frozen=True)
class Residual:
    affine: ClassVar[bool] = False  # whether each piece is a plane

    def pieces(self, site: Site) -> list[list[Side]]:
        """Convex functions under the site's constraints, with slopes in every input: [piece][constraint]."""
        raise NotImplementedError


@dataclass(frozen=True)
class McCormickResidual(Residual):
    """McCormick's relaxations; with `differentiable`, looser ones without kinks."""

    differentiable: bool = False

    def pieces(self, site: Site) -> list[list[Side]]:
        return [site.relaxed(site.constraints, SmoothMcCormick if self.differentiable else McCormick)]


@dataclass(frozen=True)
class AlphaBB(Residual):
    """A quadratic shift for each input, or with `uniform` the largest of those for all."""

    uniform: bool = False

    def pieces(self, site: Site) -> list[list[Side]]:
        return [[alpha_bb(x, site.inputs, site.box, site.point, self.uniform) for x in site.constraints]]


@dataclass(frozen=True)
class Subtangents(Residual):
    """Planes that touch a relaxation of a system's equations, as the `residual` of `CaoKhan`.

    They are looser than the relaxation that they touch, and make the convex programs linear. This is an option of a
    method, while `Subtangent` is a method of `lower_bound`. As a residual, `"subtangents"` names the same with its
    defaults.

    Args:
        at: A list of the points of contact, each with the unknowns and then the ranges. A point outside the box is
            moved onto it. A whole number, up to 64, spreads that many points over the box, the centre first.
        of: The relaxation to touch, in any form that `residual` takes.

    Example:
        >>> root = ob.Implicit(lambda z, p: [z["z"] ** 2 - p["a"]], {"z": (0.5, 5)}, {"a": (1, 4)})
        >>> planes = ob.Subtangents(at=[(1.2, 2), (1.8, 3)])
        >>> values = ob.relax(root, ob.CaoKhan(residual=planes))([2.25])  # the root is 1.5
        >>> values.convex.round(2).tolist(), values.concave.round(2).tolist()
        ([1.42], [1.53])
    """

    affine: ClassVar[bool] = True
    at: Any = 1
    of: Any = "mccormick"

    def _contacts(self, box: Sequence[Interval]) -> list[list[Scalar]]:
        if np.ndim(np.asarray(self.at, object)) == 0:
            unit = spread_points(np.zeros((len(box), 1)), np.ones((len(box), 1)), as_count(self.at, "at", most=64))
            points = [[x.lower + u * x.width for x, u in zip(box, row, strict=True)] for row in unit.T.tolist()]
        else:
            try:
                points = np.asarray(self.at, float).reshape(len(self.at), len(box)).tolist()
            except (TypeError, ValueError):
                raise InputError(f"at must hold points of {len(box)} numbers: the unknowns, then the ranges.") from None
        return [[clamp(at, x.lower, x.upper) for x, at in zip(box, row, strict=True)] for row in points]

    def pieces(self, site: Site) -> list[list[Side]]:
        return [
            [site.extended(cut, contact) for cut in piece]
            for contact in self._contacts(site.box)
            for piece in as_residual(self.of).pieces(site._replace(point=contact))
        ]


@dataclass(frozen=True)
class Samples(Residual):
    """A plane under another relaxation from 2n + 1 of its values, as in `sample`."""

    affine: ClassVar[bool] = True
    step: float = DEFAULT_STEP
    of: Any = "mccormick"

    def pieces(self, site: Site) -> list[list[Side]]:
        step, centre = checked_step(self.step), [x.midpoint for x in site.box]

        def values(axis: int, offset: Scalar) -> list[Scalar]:
            point = [x + offset if k == axis else x for k, x in enumerate(centre)]
            return [cut.value for piece in as_residual(self.of).pieces(site._replace(point=point)) for cut in piece]

        middle = values(0, 0.0)
        # Where an expression is undefined its relaxation need not be convex, and samples would prove nothing.
        gaps = cycle([range_of(x, dict(zip(site.inputs, site.box, strict=True)))[1] for x in site.constraints])
        cuts = [Side(select(gap, np.nan, value)) for value, gap in zip(middle, gaps, strict=False)]
        for axis, ends in enumerate(site.box):
            reach = 0.5 * step * ends.width
            for k, (ahead, behind) in enumerate(zip(values(axis, reach), values(axis, -reach), strict=True)):
                # Rounding in the samples and in their points is magnified as much as the bend is.
                slope = select(less(0, reach), (ahead - behind) / (2 * reach), 0.0)
                doubt = 8 * EPSILON * (abs(ahead) + abs(behind) + abs(slope * centre[axis]))
                bend = maximum(0.5 * (ahead + behind) - middle[k], 0.0) + doubt
                cuts[k] = Side(cuts[k].value - bend / step, (*cuts[k].slopes, slope))
        count = len(site.constraints)
        return [[site.extended(cut, centre) for cut in cuts[k : k + count]] for k in range(0, len(cuts), count)]


@dataclass(frozen=True)
class Best(Residual):
    """The pointwise best of several relaxations."""

    parts: tuple[Residual, ...]

    def pieces(self, site: Site) -> list[list[Side]]:
        return [piece for part in self.parts for piece in part.pieces(site)]


@dataclass(frozen=True)
class Own(Residual):
    """function(z, p, box) returns the convex and the concave relaxations of the equations' residuals.

    `box` holds a `(low, high)` pair for each unknown and then each range. Inequalities keep McCormick's relaxations.
    """

    function: Callable[..., Any]

    def pieces(self, site: Site) -> list[list[Side]]:
        model, role = site.model, "the relaxation of the residual"
        box = [(x.lower, x.upper) for x in site.box]
        ends = [end for pair in box for end in pair]
        result = call(self.function, role, {"z": model.x, "p": model.p, "box": box}, count=2 * len(model.equations))
        if not isinstance(result, list | tuple) or len(result) != 2:
            raise InputError(f"{role} must return a pair: the convex relaxations and the concave ones.")
        convex, concave = (expressions(part, role, (*site.inputs, *ends)) for part in result)
        if not len(convex) == len(concave) == len(model.equations):
            raise InputError(f"{role} must return {len(model.equations)} values on each side, one for each equation.")
        sides = [*convex, *(-x for x in concave)]
        self._check(site, sides, ends)
        given = dict(zip((*site.inputs, *ends), (*site.point, *ends), strict=True))
        rows = [evaluate([x, *gradient(x, site.inputs)], given, as_node) for x in sides]
        return [[*(Side(value, tuple(slopes)) for value, *slopes in rows), *site.relaxed(model.inequalities)]]

    @staticmethod
    def _check(site: Site, sides: list[Node], ends: list[Node]) -> None:
        """Samples of the model's box cannot prove a relaxation right, but they catch most that are wrong."""
        lower, upper = site.model.with_unknowns(*site.model.box)
        points = spread_points(lower, upper, 64)
        points = np.hstack([points, 0.5 * points + 0.5 * np.roll(points, 1, axis=1)])
        given = dict(zip((*site.inputs, *ends), (*points, *np.hstack([lower, upper]).ravel()), strict=True))
        for index, (side, residual) in enumerate(zip(sides, site.constraints, strict=False)):
            under, value = (np.broadcast_to(x, points.shape[1]) for x in evaluate([side, residual], given))
            room, (first, between) = 1e-9 * np.nan_to_num(abs(value) + abs(under), posinf=0.0).max(), np.split(under, 2)
            concave, equation = divmod(index, len(site.model.equations))
            shape, place = ("concave", "over") if concave else ("convex", "under")
            if np.any(under > value + room):
                raise InputError(f"the {shape} relaxation of equation {equation} is not {place} its residual; fix it.")
            if np.any(between > 0.5 * first + 0.5 * np.roll(first, 1) + room):
                raise InputError(f"the {shape} relaxation of equation {equation} is not {shape}; fix it.")


_NAMED: dict[str, Residual] = {
    "mccormick": McCormickResidual(),
    "differentiable": McCormickResidual(differentiable=True),
    "alpha-bb": AlphaBB(),
    "alpha-bb-uniform": AlphaBB(uniform=True),
    "subtangents": Subtangents(),
    "sampling": Samples(),
}


def as_residual(given: Any) -> Residual:
    """From a name, the user's function, or a list of those."""
    if isinstance(given, Residual):
        return given
    if isinstance(given, list | tuple) and given:
        return Best(tuple(map(as_residual, given)))
    if isinstance(given, type) and issubclass(given, Residual):
        return given()
    if callable(given):
        return Own(given)
    if not isinstance(given, str) or given not in _NAMED:
        raise InputError(f"there is no relaxation {given!r} of the residual; {suggest(str(given), _NAMED)}")
    return _NAMED[given]
