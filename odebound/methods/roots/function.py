"""Implicit functions that other models can call."""

from typing import Any

import numpy as np

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines import engine_named
from odebound.errors import DomainError, InputError
from odebound.graph.number import Number, Vector, operate
from odebound.methods.roots.branch import Branch
from odebound.methods.roots.findings import uniqueness
from odebound.methods.roots.operations import Argument, Root
from odebound.methods.roots.residuals import McCormickResidual
from odebound.methods.roots.tightening import Tightening
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.problem import Problem

_MOST_ARGUMENTS = 5  # an interval tape has room for no more operands


class ImplicitFunction:
    """The root of an equation system, as a function of its ranges. Call it like `np.exp`, with a value for each.

    It takes numbers, arrays, intervals, McCormick relaxations and the traced values of any model, and returns the
    unknown, or a vector of them. It is defined on the system's box, where it must be provably unique and regular.
    """

    @in_standard_arithmetic
    def __init__(self, model: Implicit | Problem):
        system = Problem.of(model).model
        if not isinstance(system, Implicit):
            raise InputError(f"an implicit function needs an equation system, not {system.kind}.")
        if not 1 <= len(system.variables) <= _MOST_ARGUMENTS:
            raise InputError(f"an implicit function takes 1 to {_MOST_ARGUMENTS} ranges, not {len(system.variables)}.")
        workspace = Workspace(Problem(system), engine_named("native"), 1e-10)
        tightening = Tightening(workspace, McCormickResidual(), general=False, rounds=True, pieces=1024)
        if tightening.whole.lower[0, 0] == np.inf or not uniqueness(system, tightening.contractor, tightening.whole)[0]:
            raise InputError("the equations are not proved to have exactly one root; `bound` tells more.")
        self.model, branch = system, Branch(tightening)
        self._arguments = [Argument(entry.name, entry.low, entry.high) for entry in system.variables]
        self._roots: list[Root] = []
        self._roots += [Root(branch, index, self._roots) for index in range(branch.size)]

    @in_standard_arithmetic
    def __call__(self, *values: Any) -> Any:
        names = self.model.variable_names
        if len(values) != len(names):
            raise InputError(f"this function takes {len(names)} values ({', '.join(names)}), not {len(values)}.")
        if not (general := any(isinstance(x, Number) for x in values)):
            values = tuple(np.asarray(x, float)[()] for x in values)
        inside = [operate(argument, x) for argument, x in zip(self._arguments, values, strict=True)]
        for argument, x in zip(self._arguments, inside, strict=True):
            if not isinstance(x, Number) and np.isnan(x).any():
                raise DomainError(f"{argument.name} is called outside that range; widen it.")
        roots = [operate(root, *inside) for root in self._roots]
        if len(roots) == 1:
            return roots[0]
        return Vector.of(roots, self.model.names) if general else np.array(roots)

    def __repr__(self) -> str:
        return f"ImplicitFunction({self.model!r})"
