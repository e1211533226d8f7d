"""Bounded-error estimation by set inversion (Jaulin and Walter, 1993), with Taylor models as Lin and Stadtherr use."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.consistent_set.inversion import Inversion
from odebound.methods.method import RIGOROUS, Enclosing, Extent, Report
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_count, as_number


@dataclass(frozen=True, eq=False)
class Paved(Extent):
    """With boxes [box, variable, (low, high)]: all of an inner one is consistent, and nothing outside both kinds is."""

    inner: Any = None
    boundary: Any = None


@dataclass(frozen=True, kw_only=True)
class ConsistentSet(Enclosing):
    """All values for which the model passes through every error bar of the data, and meets every constraint.

    A bar is the data's `error`, or else `sigmas` standard deviations. Undecided boxes are split until they hold at
    most `tightness` of the volume that is left, or `boxes` have been solved.
    """

    name: ClassVar[str] = "consistent-set"
    covers = (ODE,)
    sigmas: float = 3.0
    tightness: float = 0.1
    boxes: int = 20_000

    def __post_init__(self) -> None:
        as_count(self.boxes, "boxes")
        for name in ("sigmas", "tightness"):
            if as_number(getattr(self, name), name) < 0:
                raise InputError(f"{name} cannot be negative, and is {getattr(self, name)}.")

    @classmethod
    def suits(cls, ability: type, problem: Problem) -> bool:
        return False

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Paved:

        fit, model = workspace.problem.fit, workspace.ode
        errors = np.nan if fit is None else np.where(np.isnan(fit.errors), self.sigmas * fit.sd, fit.errors)
        if np.isnan(errors).any():
            raise InputError("consistent-set needs data with an error bar on every value; give them `error` or `sd`.")
        inversion = Inversion(workspace, np.asarray(errors))
        share = inversion.pave(self.tightness, self.boxes)
        inner, boundary = (np.stack([x.lower.T, x.upper.T], axis=2) for x in (inversion.inner, inversion.undecided))
        outer = np.concatenate([inner, boundary])
        message = f"{len(inner)} inner and {len(boundary)} boundary boxes; the latter hold {share:.1%} of the volume."
        if not len(outer):
            also = " and meet the constraints" if workspace.problem.constraints or workspace.problem.always else ""
            message = f"No values pass through all the error bars{also}, which refutes the model on these ranges."
        elif not len(inner):
            message += " No value is proved to be consistent."
        if share > self.tightness and deadline.due():
            message += " The time limit ended the splitting."
        ends = outer[..., 0].min(axis=0, initial=np.inf), outer[..., 1].max(axis=0, initial=-np.inf)
        return Paved(model.variable_names, *ends, RIGOROUS, message, inner=inner, boundary=boundary)
