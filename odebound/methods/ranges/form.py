"""What all range forms share: from a lower bound of an expression, the verbs `bound` and `minimize`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.sets import best_centre
from odebound.arithmetic.smoothness import Smoothness, least
from odebound.engines.interface import Array, Engine
from odebound.engines.native.tape import Tape
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, TOLERANCE, Bounding, Enclosing, Extent, Report
from odebound.methods.ranges.domain_notes import domain_note
from odebound.methods.workspace import Workspace
from odebound.models.function import Function
from odebound.models.problem import Problem
from odebound.models.quantities import Role, as_switch

# From boxes [end, variable, box] to their lower bounds, and to parts of them in which the least values are taken.
LowerBounds: TypeAlias = Callable[[Array], tuple[Array, Array]]


def guarantee_on(engine: Engine) -> str:
    """Other engines may fuse or reorder operations, or have less accurate elementary functions."""
    return RIGOROUS if engine.name == "native" else TOLERANCE


def check_switches(method: Any) -> None:
    for entry in fields(method):
        if entry.type is bool:
            as_switch(getattr(method, entry.name), entry.name)


def is_unconstrained(problem: Problem) -> bool:
    return not problem.constraints and all(entry.role is Role.CHOSEN for entry in problem.model.variables)


@dataclass(frozen=True)
class Form(Enclosing, Bounding):
    """An enclosure of a function's range on a box. It holds wherever the function is defined."""

    covers = (Function,)

    def enclosure(self, expression: Node, variables: Sequence[Node]) -> Node:
        """A graph whose lower end, in intervals, is a lower bound of the expression."""
        raise NotImplementedError

    def lower_bounds(self, expression: Node, variables: Sequence[Node], engine: Engine) -> LowerBounds:
        outputs = [self.enclosure(expression, variables)]
        tape = cache(lambda: Tape(variables, [outputs], engine))

        def bounds(ends: Array) -> tuple[Array, Array]:
            if ends.shape[-1] > 1:
                return tape()(0, ends)[0, 0], ends
            # One box is done long before a rule could be compiled.
            (found,) = enclosed(outputs, {x: Extended.of(*ends[:, row]) for row, x in enumerate(variables)})
            return np.broadcast_to(found.lower, 1), ends

        return bounds

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Extent:
        problem, engine = workspace.problem, workspace.native  # one box is not worth another engine's compiler
        box, nodes = np.array(problem.model.box), problem.model.variable_nodes
        lower, upper = (
            sign * self.lower_bounds(sign * problem.sign * problem.cost, nodes, engine)(box)[0] for sign in (1, -1)
        )
        message = ""
        if not np.isfinite([lower, upper]).all():
            message = "The objective, or a derivative that the method needs, may be unbounded; narrow the ranges."
            message = f"{message} {domain_note(problem)}".strip()
        return Extent(("objective",), lower + 0.0, upper + 0.0, RIGOROUS, message)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        return _FormBounder(self, workspace)


class _FormBounder(Bounder):
    """The form or the natural bound, whichever is higher, so that a box at a kink or a cusp has a bound too."""

    def __init__(self, form: Form, workspace: Workspace):
        problem, engine = workspace.problem, workspace.engine
        cost, nodes, smoothness = problem.cost, problem.model.variable_nodes, Smoothness(problem.cost)
        self.guarantee = guarantee_on(engine)
        self._lower_bounds, self._free = form.lower_bounds(cost, nodes, engine), is_unconstrained(problem)
        slopes = smoothness.gradient(cost, nodes)
        domain = least(smoothness.edges), least(smoothness.poles)
        self._tape = Tape(nodes, [[cost, *domain, *slopes, *map(best_centre, nodes, slopes)]], engine)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        whole = np.array([boxes.lower, boxes.upper])
        (natural, edge, pole), slopes, centre = np.split(self._tape(0, whole).swapaxes(0, 1), [3, 3 + len(boxes.lower)])
        bound, face = self._lower_bounds(whole)
        bound = np.where((edge[1] < 0) | (pole[1] <= 0), np.inf, np.fmax(bound, natural[0]))
        # The face that holds the least value stands for the box only if all of its points may be chosen.
        lower, upper = np.where(self._free & (edge[0] >= 0) & (pole[0] > 0), face, whole)
        with np.errstate(all="ignore"):
            influence = abs(slopes).max(axis=1) * (upper - lower)
        promising = np.clip(centre[:, 0], lower, upper)
        return boxes.raised(bound, lower=lower, upper=upper, promising=promising, influence=influence)
