"""The default of `bound` for a function. No form is the best on every box, and on one box all are cheap."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.methods.method import Enclosing, Extent, Report
from odebound.methods.ranges.classical import MeanValue, Natural, SecondOrder
from odebound.methods.ranges.form import Form
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.workspace import Workspace
from odebound.models.function import Function


@dataclass(frozen=True)
class AllForms(Enclosing):
    """The intersection of the forms, less those that would take more than about a second on so large a graph."""

    name: ClassVar[str] = "all-forms"
    covers = (Function,)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Extent:
        operations, size = len(ordered([workspace.problem.cost])), len(workspace.problem.model.variables)
        forms: list[Form] = [Natural()]
        forms += [MeanValue()] if operations <= 1000 else []
        forms += [SecondOrder()] if operations * size <= 600 else []
        forms += [LPForm(envelopes=operations <= 60)] if operations <= 120 and size <= 50 else []
        found = [form.enclose(workspace, times) for form in forms]
        lower, upper = np.max([x.lower for x in found], axis=0), np.min([x.upper for x in found], axis=0)
        message = "" if np.isfinite([lower, upper]).all() else found[0].message
        return Extent(found[0].names, lower, upper, found[0].guarantee, message)
