"""Which id each algebraic rule determines, and the rules that can be solved for theirs."""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.errors import InputError
from odebound.graph.node import Node, as_node
from odebound.graph.sparse_systems import matching
from odebound.models.nuisance import affine


def determined(equations: Sequence[Node], candidates: Sequence[Node]) -> list[Node]:
    """Of the symbols that nothing else determines. If some are left over, the model does not say which are meant."""
    reads = [variables_of(equation) for equation in equations]
    read = set[Node]().union(*reads)
    candidates = [x for x in candidates if x in read]
    rows = matching(np.array([[x in used for x in candidates] for used in reads], bool))
    if len(rows) < len(equations):
        row = min(set(range(len(equations))) - set(rows.values()))
        raise InputError(
            f"algebraic rule {row + 1} has no variable of its own: all that it reads are constant or determined "
            "otherwise, so the model is overdetermined or its index is higher than one."
        )
    if len(rows) < len(candidates):
        names = ", ".join(x.name for x in candidates[:12])
        raise InputError(
            f'the algebraic rules do not determine all of {names}; give constant="true" to those that are to stay.'
        )
    return candidates


def eliminated(equations: Sequence[Node], unknowns: Sequence[Node]) -> tuple[dict[Node, Node], list[Node]]:
    """The solutions of those equations that are linear in an unknown, and the other equations.

    Of several unknowns in one equation, it is solved for one that has a number as its factor and is linear everywhere.
    The others stay, since their stated values pick the branch.
    """
    solutions, left, free = dict[Node, Node](), list(equations), list(unknowns)
    while (step := _next_step(left, free)) is not None:
        row, unknown, solution = step
        del left[row]
        left, free = substituted(left, {unknown: solution}), [x for x in free if x is not unknown]
        solutions[unknown] = solution
    return solutions, left


def _next_step(equations: Sequence[Node], unknowns: Sequence[Node]) -> tuple[int, Node, Node] | None:
    for row, equation in enumerate(equations):
        read = variables_of(equation)
        for unknown in (held := [x for x in unknowns if x in read]):
            if (form := affine(equation, {unknown})) is None or (factor := form[unknown]).value == 0:
                continue
            if len(held) == 1 or (factor.value and all(affine(other, {unknown}) for other in equations)):
                return row, unknown, -form.get(None, as_node(0.0)) / factor
    return None
