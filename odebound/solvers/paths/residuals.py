"""A square system of equations in symbols of its own, and the damped Newton steps that follow its path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from odebound.graph.derivatives import jacobian
from odebound.graph.evaluate import evaluate
from odebound.graph.iteration import Iteration
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node, as_node, variables
from odebound.graph.scalar import both, either, less, less_equal, minimum, negation, select
from odebound.graph.sparse_systems import Ordering

_BEND = 0.5  # a step is taken if the next differs by at most this part from what a straight path would leave
_SETTLED = 1e-9  # relative; after a step this short, Newton's method is at rounding level
_SHORTEST = 1e-12  # as a part of Newton's step; a path that needs less has met a singular point


@dataclass(frozen=True, eq=False)
class Residuals:
    unknowns: tuple[Node, ...]
    arguments: tuple[Node, ...]
    equations: tuple[Node, ...]
    ordering: Ordering
    widths: tuple[float, ...]  # a scale for each unknown

    @cached_property
    def slopes(self) -> list[list[Node]]:
        """In the unknowns."""
        return jacobian(self.equations, self.unknowns)

    @cached_property
    def steps(self) -> list[Node]:
        """Newton's."""
        return [as_node(row[0]) for row in self.ordering.solved(self.slopes, [[-x] for x in self.equations])]

    @cached_property
    def inverse(self) -> list[list[Node]]:
        return [[*map(as_node, row)] for row in self.ordering.solved(self.slopes, np.eye(len(self.unknowns)).tolist())]

    @cached_property
    def derivatives(self) -> list[list[Node]]:
        """Of the root, [unknown][argument]."""
        right = [[-x for x in row] for row in jacobian(self.equations, self.arguments)]
        return [[*map(as_node, row)] for row in self.ordering.solved(self.slopes, right)]

    def at(self, nodes: Sequence[Node], unknowns: Sequence[Any], arguments: Sequence[Any], constant: Any = None) -> Any:
        given = dict(zip((*self.unknowns, *self.arguments), (*unknowns, *arguments), strict=True))
        return evaluate(nodes, given, constant)

    def matrix_at(self, rows: Sequence[Sequence[Node]], *values: Any) -> list[list[Any]]:
        entries = iter(self.at([x for row in rows for x in row], *values))
        return [[next(entries) for _ in row] for row in rows]

    @cached_property
    def newton(self) -> Iteration:
        """From a guess and then the arguments, the root; NaN if none is reached. It is a proposal, and no bound."""
        size = len(self.unknowns)
        guess, base, old = (variables(name, size) for name in ("guess", "base", "step"))
        share, phase = variables("control", 2)  # the phase is 0 at first, 1 on the way, and 2 at the root
        trial = [x + share * step for x, step in zip(base, old, strict=True)]
        new = as_nodes(self.at(self.steps, trial, self.arguments, as_node))

        def length(steps: Sequence[Node]) -> Any:
            return sum(abs(step) / (abs(x) + width) for step, x, width in zip(steps, base, self.widths, strict=True))

        going = both(less(phase, 2), less(_SHORTEST, share))
        bend = length([a - (1 - share) * b for a, b in zip(new, old, strict=True)])
        fresh, noise = less(phase, 1), less_equal(length(old), _SETTLED)
        stalled = both(both(noise, negation(fresh)), less_equal(_BEND * length(old), length(new)))
        close = reduce(both, (less_equal(abs(step), _SETTLED * abs(x)) for step, x in zip(new, trial, strict=True)))
        straight = less_equal(bend, _BEND * length(old))
        taken = both(both(going, less(length(new), np.inf)), either(either(fresh, noise), straight))
        done = either(close, both(stalled, less_equal(length(new), _SETTLED)))
        following = [select(taken, a, b) for a, b in zip((*trial, *new), (*base, *old), strict=True)]
        following += [
            select(taken, minimum(2 * share, 1.0), 0.25 * share),
            select(taken, select(done, 2.0, 1.0), phase),
        ]
        first = (*guess, *map(as_node, [0.0] * size + [1.0, 0.0]))
        results = tuple(select(less(1, phase), x + step, np.nan) for x, step in zip(base, old, strict=True))
        return Iteration((*guess, *self.arguments), (*base, *old, share, phase), first, (*following,), going, results)
