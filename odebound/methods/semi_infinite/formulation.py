"""A problem without time as a list of requirements: residual(x, w) <= ceiling, for all w in a box.

x are the decisions. Each requirement numbers its own uncertain names from zero, so that all share the slots w
and one flat array holds the cells of every paving. An ordinary constraint has a box of one point.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.smoothness import Smoothness, substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, variables
from odebound.methods.ranges.domain_notes import ranges_of
from odebound.methods.semi_infinite.undefined import refuse_beyond_edge, refuse_pole
from odebound.models.constraints import Constraint
from odebound.models.equalities import Scale, Side, directions, sides
from odebound.models.implicit import Implicit
from odebound.models.problem import Problem
from odebound.models.quantities import Role
from odebound.solvers.ends import centres


class Purpose(Enum):
    COST = auto()  # its ceiling is the cutoff
    INEQUALITY = auto()
    EQUALITY = auto()  # one side of an equality in the decisions
    EQUATION = auto()  # the same for an equation whose root is proved to exist
    OTHER_SIDE = auto()
    EDGE = auto()  # an operand stays in its domain
    ROOT = auto()  # the equations have a root inside the ranges


class _Stated(NamedTuple):
    residual: Node
    purpose: Purpose
    ceiling: float = 0.0
    scale: Scale | None = None  # of an equality whose tolerance depends on the point
    text: str = ""


class Requirement(NamedTuple):
    residual: Node
    purpose: Purpose
    ceiling: float
    box: Array  # [end, slot]
    uncertain: tuple[Node, ...]  # the variables in its first slots
    implicit: bool  # whether only those w count that solve the equations


class Formulation:
    """Unknowns are decisions, unless an uncertain name moves them. Then they fill the last slots, and every
    root counts. In a verification all variables are decisions, and every root counts too.
    """

    def __init__(self, problem: Problem, equality_tolerance: float | None, verifying: bool = False):
        model, self.problem, self.verifying = problem.model, problem, verifying
        equations, conditions = (model.equations, model.inequalities) if isinstance(model, Implicit) else ((), ())
        self.ranges = ranges_of(model)
        self._uncertain = [x.node for x in model.variables if x.role is Role.UNCERTAIN and not verifying]
        self._moving = [node for node in self._uncertain if node in variables_of(*equations, *conditions)]
        self.unknowns = model.states if self._moving or verifying else ()
        self.decisions = [node for node in self.ranges if node not in {*self._uncertain, *self.unknowns}]
        self.rows = self.rows_of(self.decisions)
        self.whole = np.reshape([*self.ranges.values()], (-1, 2)).T  # [end, row]: the variables, then the unknowns
        self.box = self.whole[:, self.rows]
        # Unknowns among the decisions, if there is one equation for each, so that a root can be proved.
        self.solved = model.states if not self.unknowns and len(equations) == len(model.states) else ()

        stated = [] if verifying else [_Stated(problem.cost, Purpose.COST, np.inf)]
        stated += self._constraints(equations, conditions, equality_tolerance)
        stated += [_Stated(-edge, Purpose.EDGE) for edge in self._edges([x.residual for x in stated], equations)]
        if self.unknowns:
            stated.append(_Stated(self._excess(), Purpose.ROOT))
        names = [self._uncertain_in(entry.residual) for entry in stated]
        self.texts, self._scales = [entry.text for entry in stated], [entry.scale for entry in stated]
        self.free = max(1, *map(len, names))  # the number of slots that are not unknowns
        self.slots = (*variables("w", self.free), *self.unknowns)
        self.requirements = [self._requirement(entry, own) for entry, own in zip(stated, names, strict=True)]
        self.equations = self._in_slots(list(equations), self._moving)
        self.conditions = self._in_slots(list(conditions), self._moving)  # which a root must meet to count

        self.ceilings = np.array([entry.ceiling for entry in self.requirements])
        self.implicit = np.array([entry.implicit for entry in self.requirements])
        self.cell_boxes = np.stack([entry.box for entry in self.requirements], axis=-1)  # [end, slot, kind]
        self.dimensions = (self.cell_boxes[0] < self.cell_boxes[1]).sum(axis=0)

    def rows_of(self, nodes: Any) -> Array:
        rows = {node: row for row, node in enumerate(self.ranges)}
        return np.array([rows[node] for node in nodes], int)

    def in_rows(self, decisions: Array) -> Array:
        """Values [..., decision, box] in the rows of the search's boxes, with uncertain names at their midpoints."""
        middle = centres(self.whole[:, : len(self.ranges) - len(self.unknowns), None])
        rows = np.broadcast_to(middle, (*decisions.shape[:-2], len(middle), decisions.shape[-1])).copy()
        rows[..., self.rows, :] = decisions
        return rows

    def ceilings_at(self, points: Array) -> Array:
        """[requirement, point]: `ceilings`, and for an equality its tolerance at the point, which is no less."""
        table, values = np.tile(self.ceilings[:, None], points.shape[1]), dict(zip(self.decisions, points, strict=True))
        tolerances = {scale: scale.tolerance(scale.at(values)) for scale in set(self._scales) if scale}
        for row, scale in zip(table, self._scales, strict=True):
            if scale:
                np.fmax(row, tolerances[scale], out=row)
        return table

    def _constraints(
        self, equations: tuple[Node, ...], conditions: tuple[Node, ...], tolerance: float | None
    ) -> Iterator[_Stated]:
        """Checkpoints hold pavings by position, so each side of a constraint keeps its place in this order."""
        own = [*self.problem.constraints]
        if not self.unknowns:
            own += [*(Constraint("", x, True) for x in equations), *(Constraint("", x, False) for x in conditions)]
        halves = [(x, sign) for x in own for sign in ((1.0, -1.0) if x.equality else (1.0,))]
        scales: dict[Constraint, Scale] = {}
        found = sides(directions([sign * x.residual for x, sign in halves]))
        for (entry, sign), side in zip(halves, found, strict=True):
            residual, text = sign * entry.residual, entry.text
            if self.solved and entry.equality and entry not in self.problem.constraints:
                yield _Stated(residual, Purpose.EQUATION if sign > 0 else Purpose.OTHER_SIDE)
            elif not entry.equality and (side is Side.INEQUALITY or self.verifying):
                yield _Stated(residual, Purpose.INEQUALITY, text=text)
            else:
                varying = bool(self._uncertain_in(residual))
                purpose = Purpose.EQUALITY if side is Side.EQUALITY else Purpose.OTHER_SIDE
                purpose = Purpose.INEQUALITY if varying else purpose
                if tolerance is not None:
                    yield _Stated(residual, purpose, tolerance, text=text)
                    continue
                scale = scales[entry] = scales.get(entry) or Scale(entry.residual, self.ranges)
                if varying or self.verifying:  # it must hold on a whole box
                    yield _Stated(residual, purpose, float(scale.tolerance(scale.small)), text=text)
                else:
                    yield _Stated(residual, purpose, float(scale.tolerance(scale.least)), scale, text)

    def _edges(self, residuals: list[Node], equations: tuple[Node, ...]) -> Iterator[Node]:
        """The edges of domains that the ranges may cross. An unknown beyond an edge of its equations is no root."""
        box = {node: Interval(*ends) for node, ends in self.ranges.items()}
        of_equations = Smoothness(*equations).edges
        smoothness = Smoothness(*residuals, *equations)
        for pole, name in smoothness.poles.items():
            if (used := variables_of(pole)) and used <= set(self._uncertain):
                refuse_pole(pole, name, self.problem.model)
        for edge, name in smoothness.edges.items():
            used, (clearance,) = variables_of(edge), evaluate([edge], box, Interval.lift)
            if clearance.lower >= 0 or (edge in of_equations and self._is_implicit(edge)):
                continue
            if used and used <= set(self._uncertain):
                rounding = 8 * EPSILON * clearance.upper if clearance.upper < np.inf else 0.0
                if clearance.lower >= -rounding:  # that alone takes 1 - y^2 below zero on [-1, 1]
                    continue
                refuse_beyond_edge(edge + rounding, name, self.problem.model)
            yield edge

    def _excess(self) -> Node:
        """How far the unknowns lie outside their ranges, as a part of those."""
        excess: Any = None
        for node in self.unknowns:
            low, high = self.ranges[node]
            part = np.maximum(low - node, node - high) / (high - low or 1.0)
            excess = part if excess is None else np.maximum(excess, part)
        return as_node(excess)

    def _is_implicit(self, residual: Node) -> bool:
        return not variables_of(residual).isdisjoint(self.unknowns)

    def _uncertain_in(self, residual: Node) -> list[Node]:
        """Those of the equations come first, so that the equations are the same for every requirement."""
        used, first = variables_of(residual), self._moving if self._is_implicit(residual) else []
        return list(dict.fromkeys([*first, *(node for node in self._uncertain if node in used)]))

    def _in_slots(self, nodes: list[Node], uncertain: list[Node]) -> list[Node]:
        return substituted(nodes, dict(zip(uncertain, self.slots, strict=False))) if uncertain else nodes

    def _requirement(self, entry: _Stated, uncertain: list[Node]) -> Requirement:
        implicit, unused = self._is_implicit(entry.residual), (0.0, 0.0)
        ranges = [self.ranges[node] for node in uncertain] + [unused] * (self.free - len(uncertain))
        ranges += [self.ranges[node] if implicit else unused for node in self.unknowns]
        (placed,) = self._in_slots([entry.residual], uncertain)
        return Requirement(placed, entry.purpose, entry.ceiling, np.array(ranges).T, tuple(uncertain), implicit)

    def are(self, *purposes: Purpose) -> Array:
        """For each requirement, whether it has one of the purposes."""
        return np.array([entry.purpose in purposes for entry in self.requirements])
