"""The end of Newton's path as nodes, with a rule for each arithmetic."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.mccormick import McCormick
from odebound.errors import Cause, UncoveredError
from odebound.graph.custom import Custom
from odebound.graph.elementary import Elementary, Shape
from odebound.graph.evaluate import dependents, evaluate, invariant_parts, ordered
from odebound.graph.node import Node, as_node, build, variables
from odebound.graph.scalar import both, less_equal, select
from odebound.graph.sparse_systems import Ordering
from odebound.solvers.paths.intervals import enclosed_root, relaxed_root
from odebound.solvers.paths.residuals import Residuals

MOST_ENCLOSED = 6  # unknowns; a proof is unrolled, and grows as the cube of their number
Limits = tuple[tuple[float, float], ...]


def refuse_many_unknowns(count: int, method: str) -> None:
    if count > MOST_ENCLOSED:
        what = f"{method} takes at most {MOST_ENCLOSED} unknowns, not {count}"
        raise UncoveredError(Cause(what, "Taylor models take more, if all jumps are at known times"))


def separated(
    equations: Sequence[Node], unknowns: Sequence[Node], ordering: Ordering, widths: tuple[float, ...]
) -> tuple[Residuals, list[Node]]:
    """The equations in symbols of their own, and their arguments: the largest parts that read no unknown."""
    parts, order = invariant_parts(equations, unknowns), ordered(equations)
    moving = dependents(order, unknowns)
    conditions = {node.operands[0] for node in order if node in moving and node.operation == "select"}
    own, arguments = variables("unknown", len(unknowns)), variables("argument", len(parts))
    given = {x: build("less", 0.5, new) if x in conditions else new for x, new in zip(parts, arguments, strict=True)}
    graphs = evaluate(equations, given | dict(zip(unknowns, own, strict=True)), as_node)
    values = [build("select", x, 1.0, 0.0) if x in conditions else x for x in parts]
    return Residuals(own, arguments, tuple(graphs), ordering, widths), values


class Roots:
    """Its operands are a guess and then the arguments. If there are `limits`, a root beyond them is undefined."""

    def __init__(self, system: Residuals, limits: Limits = ()):
        self.system, self.limits, self.size = system, limits, len(system.unknowns)
        self.operations = [PathRoot(self, index) for index in range(self.size)]
        self._last: tuple[Any, Sequence[Any], Any] = None, (), None

    def __call__(self, guess: Sequence[Any], arguments: Sequence[Node]) -> list[Node]:
        return [build(operation, *guess, *arguments) for operation in self.operations]  # type: ignore[arg-type]

    def shared(self, rule: Callable[..., Any], operands: Sequence[Any]) -> Any:
        """All unknowns are found at once, and then asked for one after the other. An array may change in between."""
        old_rule, old, found = self._last
        if old_rule != rule or any(a is not b for a, b in zip(old, operands, strict=True)):
            found = rule(operands)
            self._last = None if any(isinstance(x, np.ndarray) for x in operands) else rule, operands, found
        return found

    def values(self, operands: Sequence[Any]) -> list[Any]:
        roots, inside = self.system.newton(operands), True
        for x, (low, high) in zip(roots, self.limits, strict=False):
            inside = both(inside, both(less_equal(low, x), less_equal(x, high)))
        return [select(inside, x, np.nan) for x in roots]

    def derivatives(self, operands: Sequence[Any]) -> list[list[Node]]:
        roots = self(operands[: self.size], arguments := operands[self.size :])
        return self.system.matrix_at(self.system.derivatives, roots, arguments, as_node)

    def enclosures(self, operands: Sequence[Any]) -> list[Any]:
        ranges = [x.interval if isinstance(x, McCormick) else x for x in operands]
        box = [ranges[0].of(-np.inf, np.inf)] * self.size
        box = box if self.size > MOST_ENCLOSED else enclosed_root(self.system, ranges, self.limits)
        return relaxed_root(self.system, operands, box) if isinstance(operands[0], McCormick) else box


class PathRoot(Custom):
    name = "the root of the equations"
    entry = Elementary(name, np.positive, np.ones_like, Shape.BRANCHES)  # only its domain is read

    def __init__(self, roots: Roots, index: int):
        self.roots, self.index = roots, index

    def value(self, *operands: Any) -> Any:
        return self.roots.shared(self.roots.values, operands)[self.index]

    def partial(self, index: int, *operands: Any) -> Any:
        roots = self.roots
        return 0.0 if index < roots.size else roots.shared(roots.derivatives, operands)[self.index][index - roots.size]

    def enclosure(self, *operands: Any) -> Any:
        return self.roots.shared(self.roots.enclosures, operands)[self.index]
