"""The algebraic part of a semi-explicit DAE of index one: 0 = g(t, x, y), for unknowns y among the states.

Between jumps the unknowns obey y' = -g_y^-1 (g_t + g_x x'), so that any method for ODEs keeps them on their branch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError, place
from odebound.graph.derivatives import jacobian
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.relation import Relation
from odebound.graph.scalar import times
from odebound.graph.sparse_systems import Ordering, matching
from odebound.graph.steps import has_steps, is_step, settled
from odebound.models.consistency import Consistency, Start
from odebound.models.known_times import Timetable
from odebound.models.quantities import Role, Variable
from odebound.solvers.paths.roots import Limits, Roots, separated

MOST_UNKNOWNS = 100  # their elimination is a graph
STEPS_IN_EQUATIONS = (
    "the equations jump with a state, an unknown or a range; let an event set a mode, and choose by that mode."
)


def residuals(stated: Any) -> list[Any]:
    """Of entries that are residuals or equalities."""
    entries = list(np.ravel(np.asarray(stated, dtype=object)))
    for index, entry in enumerate(entries):
        if isinstance(entry, Relation) and not entry.equality:
            raise InputError(f"equations[{index}] is no equality; state an inequality as a constraint.")
    return [entry.residual if isinstance(entry, Relation) else entry for entry in entries]


@dataclass(frozen=True, eq=False)
class Algebraic:
    indices: range  # of the unknowns among the states
    unknowns: tuple[Node, ...]
    ranges: Limits  # that pick the branch at the start
    equations: tuple[Node, ...]
    start: Start
    ordering: Ordering
    at_start: tuple[Node, ...]  # the equations in the unknowns and the variables alone

    @classmethod
    def of(
        cls,
        unknowns: Mapping[Node, tuple[float, float]],
        equations: Sequence[Node],
        first: Mapping[Node, Node],
        time: Node,
        span: tuple[float, float],
        variables: Sequence[Variable],
        index: int,
    ) -> "Algebraic":
        """`first` has the first value of each state and control. The unknowns start at an index of the states."""
        nodes = tuple(unknowns)
        pattern = _pattern(equations, nodes)
        moving = dependents(order := ordered(equations), nodes)
        timetable = Timetable(time, span)
        held = timetable.held(equations)
        levels = {symbol: table.value(span[0]) for symbol, table in timetable.tables.items()}
        at_start = settled(held, {**first, **levels, time: span[0]})
        if has_steps(at_start) or any(is_step(node) and node in moving for node in order):
            raise InputError(STEPS_IN_EQUATIONS)
        ranged = [Variable(x.name, x, *ends, Role.UNCERTAIN) for x, ends in unknowns.items()]
        start = Consistency(at_start, ranged, variables).start()
        ordering, indices = Ordering.of(pattern, start.slopes), range(index, index + len(nodes))
        return cls(indices, nodes, tuple(unknowns.values()), tuple(equations), start, ordering, tuple(at_start))

    @property
    def widths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.ranges)

    def roots(self, equations: Sequence[Node], limits: Limits = ()) -> tuple[Roots, list[Node]]:
        """The operation that solves one form of the equations, and its arguments."""
        system, arguments = separated(equations, self.unknowns, self.ordering, self.widths)
        return Roots(system, limits), arguments

    def initial(self) -> list[Node]:
        roots, arguments = self.roots(self.at_start, self.start.limits)
        return roots(self.start.root.tolist(), arguments)

    def rates(self, time: Node, rates: Mapping[Node, Node]) -> list[Node]:
        """Of the unknowns, from those of the other states."""
        speeds, size = [as_node(1.0), *rates.values()], len(self.unknowns)
        rows = jacobian(self.equations, [*self.unknowns, time, *rates])
        right = [[-as_node(sum(times(*pair) for pair in zip(row[size:], speeds, strict=True)))] for row in rows]
        return [as_node(row[0]) for row in self.ordering.solved([row[:size] for row in rows], right)]

    @property
    def note(self) -> str:
        """What a result must say of the start."""
        if self.start.unique:
            return ""
        root = place((x.name for x in self.unknowns), self.start.root[:3]) + ", ..." * (len(self.unknowns) > 3)
        return (
            "The start is not proved to be the only root in the ranges of the unknowns. This is for the regular branch "
            f"through {root}, the root at the centre of the box."
        )


def differential_count(states: Sequence[Node], algebraic: Algebraic | None) -> int:
    """How many of the states come before the unknowns; all, if there are none."""
    return algebraic.indices.start if algebraic else len(states)


def _pattern(equations: Sequence[Node], unknowns: Sequence[Node]) -> Any:
    """Which unknowns each equation reads. It is refused if no values could make their Jacobian regular."""
    if len(equations) != len(unknowns):
        raise InputError(
            f"the number of equations, {len(equations)}, is not that of the unknowns, {len(unknowns)}; give one each."
        )
    if len(unknowns) > MOST_UNKNOWNS:
        raise InputError(f"a DAE may have at most {MOST_UNKNOWNS} unknowns; solve for some of them in the rates.")
    pattern = np.array([[x in read for x in unknowns] for read in map(variables_of, equations)])
    if len(rows := matching(pattern)) < len(unknowns):
        unknown = next(x for column, x in enumerate(unknowns) if column not in rows)
        row = min(set(range(len(equations))) - set(rows.values()))
        raise InputError(
            f"the index is higher than one: no equation is left to determine {unknown.name}, and equations[{row}] has "
            "no unknown of its own; differentiate that equation until it has."
        )
    return pattern
