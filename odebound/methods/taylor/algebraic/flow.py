"""A DAE as tapes, and the flow that solves them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.engines.native.program import Entry
from odebound.graph.node import Node, as_node, variable, variables
from odebound.methods.taylor.algebraic.stepping import integrator
from odebound.methods.taylor.flow import Solved, TimedFlow
from odebound.methods.taylor.integrator import Agenda, Equations, Integrator, Precision, finished, with_deadline, work
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.slopes import slopes, slopes_along
from odebound.methods.taylor.tape import Tape
from odebound.models.algebraic import Algebraic

_CACHED = 100_000  # numbers that fit in the processor's cache
_OUT_OF_CACHE = 3  # how much longer a sweep over more of them takes


class AlgebraicFlow(TimedFlow):
    """The integrator has the unknowns after all states, and solves for them by itself."""

    def _prepare(self) -> None:
        model, phases, algebraic = self.model, self.model.phases, self.model.algebraic
        assert algebraic is not None
        rows = [index for index in range(len(model.states)) if index not in algebraic.indices]
        self._order = np.argsort([*rows, *algebraic.indices])
        self.scales = self.scales[[*rows, *algebraic.indices]]
        self._build(rows, [jump for jump in phases.jumps if not jump.values.keys().isdisjoint(rows)])

    def _integrator(self, equations: Equations) -> Integrator:
        assert self.model.algebraic is not None
        return AlgebraicIntegrator(equations, self.model.algebraic, self.model.phases.equations, self.precision)

    def _solve(self, *arguments: Any) -> Solved:
        found = super()._solve(*arguments)
        return found._replace(last=found.last[self._order])


class AlgebraicIntegrator(Integrator):
    def __init__(self, equations: Equations, algebraic: Algebraic, residuals: Sequence[Node], precision: Precision):
        """The `equations` are those of the states alone."""
        states, unknowns, rates = equations.states, algebraic.unknowns, equations.rates
        self._reads, levels = [variables_of(x) for x in residuals], variables("level", len(unknowns))
        self._read = [index for index, state in enumerate(states) if any(state in x for x in self._reads)]
        sensitivities = [variables("sensitivity", len(self._read)) for _ in unknowns]
        entries = {place: x for place, x in slopes(rates, states).items() if place[1] not in self._read}
        directions = []
        for k, column in enumerate(self._read):
            seeds = {states[column]: as_node(1.0)} | {y: row[k] for y, row in zip(unknowns, sensitivities, strict=True)}
            along = slopes_along([*rates, *residuals], seeds)
            entries |= {(row, column): x for row, x in enumerate(along[: len(rates)]) if x.value != 0}
            directions.append(along[len(rates) :])
        self._entries = {place: variable("slope") for place in entries}
        self.further = (*unknowns, *levels), (*unknowns, *self._entries.values())
        self.unknowns = len(unknowns)
        differences = (x - level for x, level in zip(residuals, levels, strict=True))
        super().__init__(equations._replace(rates=(*rates, *differences)), precision)

        moving = (equations.time, *states, *unknowns, *(x for row in sensitivities for x in row))
        linear = Tape(ring(precision.ring.variables, 1), precision.orders, self.steady, moving, equations.origin)
        couplings = slopes(residuals, unknowns), slopes(rates, unknowns)
        linear.section(x for matrix in couplings for x in matrix.values())
        linear.section([*(x for row in zip(*directions, strict=True) for x in row), *entries.values()])
        *self._linear, sections = finished(linear, precision.tiny)
        self._code += linear.code
        starts = np.column_stack([algebraic.start.root, algebraic.start.limits])
        layout = len(unknowns), len(self._read), *sections, *map(len, couplings)
        self._fixed = layout, [place for matrix in couplings for place in matrix], self._read, starts
        sweeps = precision.ring.degree + 2
        self.work = sweeps * self.work + 3 * work(linear.ring, precision.orders, linear.products, 0, 0, linear.memory)
        self.work *= _OUT_OF_CACHE if linear.memory > _CACHED else 1

    def entry(self) -> Entry:
        return integrator(self.precision.threads)

    def slopes_of_rates(self) -> dict[tuple[int, int], Node]:
        return self._entries

    def further_arguments(self, agenda: Agenda) -> Sequence[Any]:
        equations, count = self.equations, len(agenda.times)
        moved = np.ones((count, len(self.steady)), bool)
        moved[1:] = (agenda.sources[1:] != agenda.sources[:-1]) | (agenda.levels[1:] != agenda.levels[:-1])
        masks = np.vstack([moved @ self._reading(self.steady), np.zeros((len(equations.jumps), self.unknowns), bool)])
        masks[0] = True
        for mask, values in zip(masks[count:], equations.jumps, strict=True):
            changed = [state for state, value in zip(equations.states, values, strict=True) if value is not state]
            mask[:] = self._reading(changed).any(axis=0)
        rows = np.where(masks.any(axis=1), np.arange(len(masks)), -1)
        stages = np.column_stack([rows[:count], np.where(agenda.firing, rows[count:], -1)])
        return with_deadline(self._linear[0]), self._linear[1], *self._fixed, stages, masks

    def _reading(self, symbols: Sequence[Node]) -> Array:
        """[symbol, equation]"""
        return np.array([[x in read for read in self._reads] for x in symbols], bool).reshape(-1, self.unknowns)
