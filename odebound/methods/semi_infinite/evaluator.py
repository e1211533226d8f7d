"""The requirements on flat arrays of cells. Boxes are [end, decision, box]; points are [decision, box]."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array, Engine
from odebound.engines.native.tape import Tape
from odebound.errors import UnsupportedError
from odebound.graph.node import Node, variable, variables
from odebound.methods.ranges.form import guarantee_on
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.formulation import Formulation, Purpose
from odebound.methods.semi_infinite.roots import Roots
from odebound.methods.semi_infinite.rules import Rules
from odebound.solvers.ends import centres, finite, intersected

_ROUNDINGS = 4  # an operand this many rounding errors beyond the edge of its domain is on the edge


class Inspection(NamedTuple):
    """The last axis counts the cells."""

    lower: Array  # the residual is at least this at the witness, for all of the box
    upper: Array  # and at most this anywhere; +inf if it may be undefined
    excused: Array  # what may be taken off `upper`, at an edge of a domain
    witness: Array  # [slot, cell]
    kept: Array  # [end, slot, cell]: holds every maximiser in the cell; the ends cross if there is none
    gradient: Array  # [end, decision, cell]


class Evaluator:
    def __init__(self, formulation: Formulation, engine: Engine, newton: bool = True):
        self.formulation, self.engine, self._newton = formulation, engine, newton
        self.guarantee = guarantee_on(engine)
        self._size, self._free, unknowns = len(formulation.decisions), formulation.free, formulation.unknowns
        if unknowns and len(unknowns) != len(formulation.equations):
            raise UnsupportedError("a constraint can hold at every root only with one equation for each unknown.")
        multipliers = variables("multiplier", len(unknowns))
        self._inputs = [*formulation.decisions, *formulation.slots, *multipliers]
        self._rules = [Rules(formulation, entry, multipliers) for entry in formulation.requirements]
        self._lenient = formulation.are(Purpose.EDGE) & ((formulation.dimensions > 0) | formulation.verifying)

    def _tape(self, outputs: Callable[[Rules], list[Node]], more: Sequence[Node] = ()) -> Tape:
        return Tape([*self._inputs, *more], [outputs(rules) for rules in self._rules], self.engine)

    @cached_property
    def _natural(self) -> Tape:
        return self._tape(Rules.natural)

    @cached_property
    def _at_point(self) -> Tape:
        return self._tape(Rules.at_point)

    @cached_property
    def _inspection(self) -> Tape:
        return self._tape(lambda rules: rules.inspection(self._newton))

    @cached_property
    def _narrowing(self) -> Tape:
        ceiling = variable("ceiling")
        return self._tape(lambda rules: rules.narrowing(ceiling), [ceiling])

    @cached_property
    def _planes(self) -> Tape:
        sides = variables("side", self._size)
        return self._tape(lambda rules: rules.planes(sides), sides)

    @cached_property
    def _roots(self) -> Roots:
        f = self.formulation
        given = [*f.decisions, *f.slots[: self._free]]
        return Roots(f.equations, given, f.unknowns, f.whole[:, f.rows_of(f.unknowns)], self.engine, f.conditions)

    def _run(self, tape: Tape, x: Array, cells: Cells, *more: Array, flat: bool = False) -> Array:
        x, multipliers = x.take(cells.owner, axis=-1), np.zeros((len(self.formulation.unknowns), len(cells)))
        if flat and len(multipliers):
            x0, w0 = centres(x) if x.ndim == 3 else x, centres(cells.ends)
            slopes = centres(self._at_point(cells.kind, x0, w0, multipliers)[:, 1 + self._size :])
            inverse = self._roots.linearised(np.vstack([x0, w0[: self._free]]), w0[self._free :])[1]
            multipliers = finite(-(inverse * slopes[:, None]).sum(axis=0))
        return tape(cells.kind, x, cells.ends, multipliers, *more)

    def _implicit(self, boxes: Array, cells: Cells) -> tuple[Array, Array, Array]:
        """The positions of the cells with unknowns, the parameters of their equations, and the unknowns."""
        (chosen,) = self.formulation.implicit[cells.kind].nonzero()
        given = np.concatenate([boxes[..., cells.owner[chosen]], cells.ends[:, : self._free, chosen]], axis=1)
        return chosen, given, cells.ends[:, self._free :, chosen]

    def _with_unknowns(self, cells: Cells, chosen: Array, z: Array) -> Cells:
        ends = cells.ends.copy()
        ends[:, self._free :, chosen] = z
        return replace(cells, ends=ends)

    def natural(self, boxes: Array, cells: Cells) -> Array:
        return self._run(self._natural, boxes, cells)[:, 0]

    def estimate(self, points: Array, samples: Cells) -> tuple[Array, Array]:
        """Values and gradients [decision, sample] in floating point; NaN where no root is found."""
        lost = np.empty(0, int)
        if self.formulation.unknowns:
            chosen, given, z = self._implicit(np.array([points, points]), samples)
            z, settled = self._roots.approximate(given[0], centres(z))
            samples, lost = self._with_unknowns(samples, chosen, z), chosen[~settled]
        found = self._run(self._at_point, points, samples, flat=True)[:, : 1 + self._size]
        # What rounding cannot tell from zero is given as zero, and left for a proof to decide.
        found = np.where((found[0] <= 0) & (found[1] >= 0) & (found[1] - found[0] < np.inf), 0.0, found.mean(axis=0))
        found[0, lost] = np.nan
        return found[0], found[1:]

    def anchored(self, boxes: Array, samples: Cells) -> tuple[Cells, Array, Array]:
        """Samples whose unknowns enclose a root at every point of the box that has one.

        Also says for which samples every point is proved to have one, and for which no point has.
        """
        sure, none = np.ones(len(samples), bool), np.zeros(len(samples), bool)
        if self.formulation.unknowns:
            chosen, given, z = self._implicit(boxes, samples)
            z, sure[chosen] = self._roots.proved(given, centres(z))
            (rest,) = (~sure[chosen]).nonzero()
            whole = np.repeat(self._roots.box, len(rest), axis=-1)
            z[..., rest], none[chosen[rest]] = self._roots.contracted(given[..., rest], whole)
            sure[chosen[rest]] = self._roots.bracketed(given[..., rest])
            samples = self._with_unknowns(samples, chosen, z)
        return samples, sure, none

    def inspect(self, boxes: Array, cells: Cells) -> Inspection:
        if self.formulation.unknowns:
            return self._inspect_roots(boxes, cells)
        return self._inspect(boxes, cells)

    def _inspect(self, boxes: Array, cells: Cells) -> Inspection:
        found, slots = self._run(self._inspection, boxes, cells, flat=True), cells.ends.shape[1]
        lower, upper = np.fmax(found[0, 0], -np.inf), np.fmin(found[1, 0], np.inf)
        rounding = found[1, 1] - found[0, 1]
        excused = np.where(self._lenient[cells.kind] & np.isfinite(rounding), _ROUNDINGS * rounding, 0.0)
        kept, gradient = intersected(cells.ends, found[:, 2 + slots : 2 + 2 * slots]), found[:, 2 + 2 * slots :]
        return Inspection(lower, upper, excused, found[0, 2 : 2 + slots], kept, gradient)

    def _inspect_roots(self, boxes: Array, cells: Cells) -> Inspection:
        """An upper bound covers every root in the cell, and a lower bound needs one that is proved to exist."""
        chosen, given, z = self._implicit(boxes, cells)
        asks_root = self.formulation.are(Purpose.ROOT)[cells.kind]
        z, none = self._roots.contracted(given, z)
        found = self._inspect(boxes, self._with_unknowns(cells, chosen, z))
        found.upper[chosen[none]] = -np.inf
        found.witness[: self._free, asks_root] = centres(cells.ends[:, : self._free, asks_root])
        found.witness[self._free :, chosen] = centres(z)

        witnesses, sure, missing = self.anchored(boxes, cells.at(found.witness))
        found.lower[chosen] = np.where(sure, self.natural(boxes, witnesses)[0], -np.inf)[chosen]
        asked = asks_root[chosen]
        exists = self._roots.proved(given[..., asked], centres(z[..., asked]))[1]
        exists[~exists] = self._roots.bracketed(given[..., asked][..., ~exists])
        found.lower[asks_root] = np.where(missing[asks_root], np.inf, -np.inf)
        found.upper[asks_root] = np.where(exists, -1.0, np.inf)
        found.kept[..., asks_root] = cells.ends[..., asks_root]
        return found

    def narrowed(self, boxes: Array, samples: Cells, ceilings: Array) -> Array:
        """For each sample, its values under its ceiling and then the decisions that give them: [end, row, sample]."""
        return self._run(self._narrowing, boxes, samples, ceilings[None])

    def planes(self, boxes: Array, samples: Cells, sides: Array) -> tuple[Array, Array]:
        """For each sample its range, and two planes under it [plane, slopes and then offset, sample]."""
        found = self._run(self._planes, boxes, samples, sides.take(samples.owner, axis=-1), flat=True)
        return found[:, 0], found[:, 1:]
