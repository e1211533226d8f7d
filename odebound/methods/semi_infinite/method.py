"""The method of Marendet, Goldsztejn, Chabert and Jermann (2020), with its switches."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from odebound.errors import InputError
from odebound.methods.bounder import Bounder, Margins, Request
from odebound.methods.method import Bounding, Verifying, weakest
from odebound.methods.ranges.form import check_switches
from odebound.methods.semi_infinite import contractors, linear
from odebound.methods.semi_infinite.bounder import PavingBounder
from odebound.methods.semi_infinite.curvature import SecondOrderCost
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.formulation import Formulation
from odebound.methods.semi_infinite.margins import AlgebraicMargins
from odebound.methods.workspace import Workspace
from odebound.models.equalities import RELATIVE_TOLERANCE
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.quantities import as_count, as_number

_CELLS_PER_DIMENSION = 12


@dataclass(frozen=True, kw_only=True)
class Paving(Bounding, Verifying):
    """Branch and contract, where each box keeps a paving of the worst uncertain values of each constraint.

    Bounds are rigorous, and a reported point is proved feasible for all uncertain values. An equality holds to 1e-8
    of the size of its terms, or else to `equality_tolerance`, which is absolute. `cells` is the most that one paving
    may hold; by default, 12 for each uncertain name.
    """

    name: ClassVar[str] = "paving"
    covers = (Function, Implicit)

    # Lower bounds.
    newton: bool = True
    propagation: bool = True
    linear_relaxation: bool = True
    tightening: bool = True
    blankenship: bool = True
    first_order: bool = True
    second_order: bool = True
    # Feasible points.
    midpoint: bool = True
    corner_restriction: bool = True
    directional_search: bool = True
    line_search: bool = True
    local_solver: bool = True

    equality_tolerance: float | None = None
    cells: int | None = None

    def __post_init__(self) -> None:
        check_switches(self)
        if self.equality_tolerance is not None and as_number(self.equality_tolerance, "equality_tolerance") < 0:
            raise InputError(f"equality_tolerance cannot be negative, and is {self.equality_tolerance}.")
        if self.cells is not None:
            as_count(self.cells, "cells", 2, 1024)

    def plain_options(self) -> dict[str, Any]:
        """Files hold the default tolerance as its number, and a checkpoint resumes only with the same options."""
        default = {"equality_tolerance": RELATIVE_TOLERANCE} if self.equality_tolerance is None else {}
        return super().plain_options() | default

    def bounder(
        self, workspace: Workspace, request: Request | None = None, other: Bounder | None = None
    ) -> PavingBounder:
        """With `other`, that bounds the cost too. Nothing is integrated, so no request changes the work."""

        formulation = Formulation(workspace.problem, self.equality_tolerance)
        evaluator, dimensions = Evaluator(formulation, workspace.engine, self.newton), formulation.dimensions
        capacities = np.where(dimensions > 0, self.cells or _CELLS_PER_DIMENSION * dimensions, 1)
        steps: list[contractors.Contractor] = [contractors.Refinement(capacities)]
        steps += [contractors.CostBounder(other)] if other else []
        if self.second_order and SecondOrderCost.suits(formulation):
            steps.append(SecondOrderCost(evaluator))
        steps += [contractors.FixedPoint(contractors.propagation, 3)] if self.propagation else []
        steps += [linear.first_order_test] if self.first_order else []
        steps += [linear.LinearRelaxation(self.tightening)] if self.linear_relaxation else []
        steps += [contractors.blankenship] if self.blankenship else []
        guarantee = weakest(evaluator.guarantee, (other or evaluator).guarantee)
        return PavingBounder(evaluator, contractors.InTurn(tuple(steps)), capacities, guarantee)

    def margins(self, workspace: Workspace) -> Margins:

        formulation = Formulation(workspace.problem, self.equality_tolerance, verifying=True)
        return AlgebraicMargins(Evaluator(formulation, workspace.engine))
