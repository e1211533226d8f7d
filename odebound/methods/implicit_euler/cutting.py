"""Convex programs on a chain, by Kelley's cutting planes. Each lane minimises one unknown, or its negative.

oracle(table, links, ends, context, point, rows) writes a cut of each constraint at a point: its value, its slopes in
the window, and those in the shared unknowns. Each constraint keeps a few cuts, and a new one replaces the idlest.
The code does not depend on the model, so it is compiled once.
"""

from functools import cache

import numpy as np

from odebound.engines.native.memory import Cell, arrays, fill, same
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Callee, Index, Input, Output, Routine, Table, Vectors
from odebound.graph.scalar import Condition, Scalar, both, clamp, either, is_finite, less, maximum, select
from odebound.methods.implicit_euler.chain import Chain, Shape

_ROUNDS, _ITERATIONS = 60, 50  # at most: of cuts, and of the interior point method in each
_FIRST_ACCURACY, _OF_VIOLATION = 1e-3, 0.005  # a linear program is solved only as far as its cuts deserve
_LEAST_ROOM = 1e-6  # each starts from the last solution, moved inside by as much as that violates the new cuts
_SPARE_LAYERS = 2  # cuts of a constraint, beyond one for each state


@cache
def solver() -> Entry:
    """Takes the oracle, its table, the `Shape`, the length of the context, and then these for each lane:

    the ends of each column; its centre and its radius; the context; and the target's column, its sign, and the accuracy
    that is wanted as a part of the radii.
    In units of the target's radius, it returns a bound, how far the optimum may lie above it, and the bound's slopes
    in the shared columns.
    """
    program = Program()
    with program.entry("run", Callee, Table, *[Index] * 6, *[Input] * 4, Output) as routine:
        _Cutting(routine).solve()
    return program.compiled_entry("run")


class _Cutting:
    def __init__(self, routine: Routine):
        self.routine = routine
        self.oracle, self.table, *shape, given, ends, scales, context, goal, self.answer = routine.parameters
        self.shape = Shape(*shape)
        self.most_layers = self.shape.size + _SPARE_LAYERS
        self.chain = chain = Chain(routine, self.shape, self.most_layers)
        self.ends, self.context, self.centres, self.radii, self.place, self.cuts = arrays(
            routine, chain.columns * 2, given, *[chain.columns] * 3, chain.layer * chain.stride
        )
        fill(routine, self.ends, chain.columns * 2, ends.__getitem__)
        fill(routine, self.context, given, context.__getitem__)
        with routine.count(chain.columns) as j:
            self.centres[j], self.radii[j] = scales.read(2, j * 2)
            chain.cost[j], chain.point[j] = select(same(j.as_scalar(), goal[0]), goal[1], 0.0), 0.0
        fill(routine, self.answer, self.shape.shared + 2, lambda _: 0.0)
        self.accuracy = goal[2]
        self.bound, self.weight, self.violation = Cell(routine, -1.0), Cell(routine, 1.0), Cell(routine)

    def solve(self) -> None:
        routine, chain = self.routine, self.chain
        active, accuracy = Cell(routine, 1.0), Cell(routine, _FIRST_ACCURACY)
        with routine.count(_ROUNDS) as turn:
            routine.poll()
            chain.layers = (turn + 1).at_most(self.most_layers)
            self._cut(turn)
            with routine.when(turn.below(1)):
                self.violation.value = np.inf
            gap, violation = self._gap(), self.violation.value
            # The duality gap, and the first-order cost of the violation with a safety factor for the higher orders.
            error = abs(gap) + 2 * chain.rounding(self.weight.value) + 4 * self.weight.value * violation
            self.answer[1] = select(active.true, select(less(error, 2.0), error, 2.0), self.answer[1])
            feasible = less(violation, self.accuracy)
            solved = both(feasible, either(less(gap, self.accuracy), less(accuracy.value, self.accuracy)))
            active.change(either(solved, less(1.0, self.bound.value)), 0.0)
            routine.go_on_while_any(active.true)
            accuracy.value = clamp(_OF_VIOLATION * violation, 0.3 * self.accuracy, _FIRST_ACCURACY)
            self._minimise(active.true, accuracy.value, clamp(violation, _LEAST_ROOM, 1.0))
        self.answer[0] = self.bound.value

    def _gap(self) -> Scalar:
        """Between the cost at the chain's point and the bound, beyond what rounding explains."""
        chain = self.chain
        cost = self.routine.total(chain.length, 0, lambda j: chain.cost[j] * chain.point[j])
        return cost - self.bound.value - 2 * chain.rounding(self.weight.value)

    def _minimise(self, active: Condition, accuracy: Scalar, room: Scalar) -> None:
        routine, chain = self.routine, self.chain
        going = Cell(routine, select(active, 1.0, 0.0))
        chain.start(room)
        with routine.count(_ITERATIONS):
            routine.poll()
            least, weight = chain.assess()
            routine.emit(better := both(going.true, less(self.bound.value, least)))
            self.bound.change(better, least)
            self.weight.change(going.true, weight)
            with routine.count(self.shape.shared) as j:
                self.answer[j + 2] = select(better, chain.reduced[chain.length + j], self.answer[j + 2])
            gap = self._gap()
            going.change(either(less(maximum(gap, chain.violation.value), accuracy), less(1.0, least)), 0.0)
            routine.go_on_while_any(going.true)
            chain.improve(going.true)

    def _cut(self, turn: Index) -> None:
        """Call the oracle at the chain's point, keep the cuts that it violates, and set `violation`."""
        routine, chain, shape = self.routine, self.chain, self.shape
        with routine.count(chain.columns) as j:
            self.place[j] = clamp(self.centres[j] + self.radii[j] * chain.point[j], *self.ends.read(2, j * 2))
        routine.call(self.oracle, self.table, shape.links, self.ends, self.context, self.place, self.cuts)
        self.violation.value = 0.0
        with routine.count(shape.links) as link, routine.count(shape.size * 2) as k:
            row = link * shape.size * 2 + k
            cut = self.cuts.after(row * chain.stride)
            violation, usable = self._scale(cut, link * shape.size)
            self.violation.change(usable, maximum(self.violation.value, violation))
            with routine.when(turn.below(self.most_layers)):
                new = chain.layer * turn + row
                fill(routine, chain.rows.after(new * chain.stride), chain.stride, lambda _: 0.0)
                chain.rows[new * chain.stride], chain.duals[chain.constraint(new)] = -1.0, -1.0
            self._keep(cut, row, both(usable, either(less(0.1 * self.accuracy, violation), less(turn.as_scalar(), 1))))

    def _scale(self, cut: Vectors, start: Index) -> tuple[Scalar, Condition]:
        """Turn a cut into a row of norm one on the unit box. Returns its value at the point, and if it is finite."""
        routine, chain, window, value = self.routine, self.chain, self.shape.window, cut[0]
        for first, column, count in ((1, start, window), (window + 1, chain.length, self.shape.shared)):
            with routine.count(count) as j:
                slope = cut[first + j]
                cut[0] = cut[0] + slope * (self.centres[column + j] - self.place[column + j])
                cut[first + j] = slope * self.radii[column + j]
        norm = routine.total(window + self.shape.free + 1, 0, lambda j: abs(cut[j]))
        fill(routine, cut, chain.stride, lambda j: cut[j] / norm)
        return value / norm, is_finite(routine.total(chain.stride, 0, cut.__getitem__))

    def _keep(self, cut: Vectors, row: Index, wanted: Condition) -> None:
        routine, chain = self.routine, self.chain
        with routine.when_any(wanted):
            least, idlest = Cell(routine, np.inf), Cell(routine)
            with routine.count(chain.layers) as layer:
                dual = chain.duals[chain.constraint(chain.layer * layer + row)]
                idlest.change(less(dual, least.value), layer.as_scalar())
                least.change(less(dual, least.value), dual)
            with routine.count(chain.layers) as layer:
                kept = chain.rows.after((chain.layer * layer + row) * chain.stride)
                routine.emit(here := both(wanted, same(idlest.value, layer.as_scalar())))
                fill(routine, kept, chain.stride, lambda j: select(here, cut[j], kept[j]))
