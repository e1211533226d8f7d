"""Validated solutions of a stiff ODE, which may jump at known times."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from odebound import deadline
from odebound.arithmetic.smoothness import substituted
from odebound.engines.interface import Array, no_later_than
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.methods.taylor.flow import Flow, Solved
from odebound.methods.taylor.integrator import Agenda, Effort
from odebound.methods.taylor.stiff.equations import Map
from odebound.methods.taylor.stiff.errors import Enclosure
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, Symbols
from odebound.methods.taylor.stiff.march import March, System, instant
from odebound.methods.taylor.stiff.terms import shared_terms

_FURTHER_ORDERS = 4  # a step costs so much that longer ones pay
_NUMBERS_PER_BATCH = 2_000_000  # limits memory to 16 MB for each array
_OVERHEAD = 2.5e6  # operations that take as long as the calls of one step do, for each box of a batch


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class StiffFlow(Flow):
    """It follows amounts: a state whose rate is divided by a range, such as a volume, is multiplied by that.

    A fast exchange then has the same direction in all of the box.
    """

    def _prepare(self) -> None:
        model, phases, states = self.model, self.model.phases, self.model.states
        matrix, terms, volumes = shared_terms(phases.rates, states, {model.variable_nodes[k] for k in self.active})
        concentrations = [state / volumes[k] if k in volumes else state for k, state in enumerate(states)]

        def in_amounts(nodes: Sequence[Node]) -> list[Node]:
            return substituted(nodes, {states[k]: concentrations[k] for k in volumes}) if volumes else list(nodes)

        def amounts(values: Mapping[int, Node]) -> list[Node]:
            new = dict(zip(values, in_amounts(list(values.values())), strict=True))
            return [new[k] * volumes.get(k, 1.0) if k in new else state for k, state in enumerate(states)]

        terms, outputs, residuals = map(in_amounts, (terms, self.outputs, self.residuals))
        initial, jumps = amounts(dict(enumerate(model.initial))), [amounts(jump.values) for jump in phases.jumps]
        sections = initial, concentrations, terms, outputs, residuals, *jumps
        used = ordered((node for section in sections for node in section), {model.time, *states})
        self._steady = [node for node in used if node.operation == "variable"]
        symbols = Symbols(self._steady, model.time, states, phases.origin)
        orders = self.precision.orders + _FURTHER_ORDERS
        over_steps, at_instants = (self.precision._replace(orders=count) for count in (orders, 2))
        self._initial, self._states, self._outputs = (
            Expressions(nodes, symbols, at_instants) for nodes in (initial, concentrations, outputs)
        )
        self._jumps = [Map(*shared_terms(values, states)[:2], symbols, at_instants) for values in jumps]
        centre = dict(zip(model.variable_nodes, np.mean(model.box, axis=0).ravel(), strict=True))
        scales, rates = self.scales.copy(), Map(matrix, terms, symbols, over_steps)
        scales[list(volumes)] *= np.abs(evaluate(list(volumes.values()), centre))[:, None]
        self._system = System(rates, Expressions(residuals, symbols, over_steps), self.ring.degree, scales)
        unknowns, pairs = len(model.states) * orders, sum(map(len, self.ring.pairs))
        sweep = rates.terms.products * pairs * orders**2 / 2 + unknowns**2 * self.ring.size
        self.work = _OVERHEAD + 8 * unknowns**3 + (self.ring.degree + 2) * sweep
        self._footprint = 4 * unknowns**2 + rates.slopes.count * len(model.states) ** 2

    def __call__(
        self,
        lower: Array,
        upper: Array,
        times: Array,
        effort: Effort,
        keep_models: bool = False,
        targets: Array | None = None,
        partial: bool = False,
    ) -> Solved:
        """No box ends early for its distance from the targets, since outputs are read only after the last step."""
        observed = 2 * len(times) * (len(self.model.states) + len(self._steady) + len(self.outputs)) * self.ring.size
        count = max(_NUMBERS_PER_BATCH // max(observed, self._footprint), 1)
        batches = [(lower[:, k : k + count], upper[:, k : k + count]) for k in range(0, lower.shape[1], count)]
        with _libraries().limit(limits=1, user_api="blas"):  # on small matrices, threads only wait for each other
            found = [self._solve(*box, times, effort, keep_models, targets, partial) for box in batches]
        return Solved(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))

    def _steady_at(self, agenda: Agenda, points: Array | int, parameters: Array) -> Models:
        """Models [..., box, symbol] at some points of the mesh."""
        sources, levels = agenda.sources[points], agenda.levels[points]
        centre, radius, rest = np.moveaxis(parameters.reshape(-1, 3, parameters.shape[1])[sources], (-2, -1), (0, -2))
        monomials = self.monomials[sources][..., None, :, None] == np.arange(1 + len(self.active))
        coefficients = radius[..., None] * monomials
        coefficients[..., 0] = centre + levels[..., None, :]
        return Models(coefficients[..., None, :], rest)

    @np.errstate(all="ignore")
    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        phases, parameters, boxes = self.model.phases, self.parameters(lower, upper), lower.shape[1]
        known = self.mesh(times[-1:])
        agenda = self.agenda(self._steady, known, times[-1:], {})
        nothing = Models(np.zeros((boxes, len(self.model.states), 1, 1)), np.zeros((boxes, len(self.model.states))))
        setting = Setting(self._steady_at(agenda, 0, parameters), instant(np.full(boxes, agenda.times[0])))
        polynomials, remainder = self._initial.forward(setting, nothing)[0]
        start, span = Enclosure.boxed(polynomials[:, :, 0].copy(), remainder), (agenda.times[0], agenda.times[-1])
        march = March(self._system, start, span, times - phases.origin, effort)
        try:
            for point, time in enumerate(known):
                steady = self._steady_at(agenda, point, parameters)
                for jump, function in zip(phases.jumps, self._jumps, strict=True):
                    if time in jump.times:
                        march.jump(function, steady)
                march.observe(agenda.times[point])
                if point + 1 < len(known):
                    march.advance(agenda.times[point + 1], steady, agenda.watched[point] > 0)
            return self._read(march, parameters, times, keep, len(lower))
        except deadline.Expired:
            if not partial:
                raise
        with deadline.limited():
            return self._read(march, parameters, times, keep, len(lower))

    def _read(self, march: March, parameters: Array, times: Array, keep: bool, variables: int) -> Solved:
        mesh, origin, boxes = self.mesh(times), self.model.phases.origin, len(march.time)
        steady = self._steady_at(self.agenda(self._steady, mesh, times, {}), np.searchsorted(mesh, times), parameters)
        steady, states = (
            Models(*(x.reshape(len(times) * boxes, *x.shape[2:]) for x in y)) for y in (steady, march.seen)
        )
        found = self._outputs.forward(Setting(steady, instant(np.repeat(times - origin, boxes))), states)[0]
        remainder = np.where(np.isnan(states.remainder[:, :1]), np.nan, found.remainder)
        polynomials = found.coefficients[:, :, 0].reshape(len(times), boxes, len(self.outputs), self.ring.size)
        remainder = remainder.reshape(polynomials.shape[:3])
        ranges = self._outputs.ranges(polynomials, remainder).swapaxes(2, 3)
        models = np.concatenate([polynomials, remainder[..., None]], axis=3) if keep else polynomials[..., :0]
        influence = np.zeros((variables, boxes))
        influence[self.active] = self.ring.influence(march.curvature.T)
        final = self._states.forward(Setting(steady.of(np.arange(boxes)), instant(march.time)), march.now.models)[0]
        last = self._states.ranges(final.coefficients[:, :, 0], final.remainder)[:2].transpose(2, 0, 1)
        return Solved(
            lower=ranges[0],
            upper=ranges[1],
            inner_lower=ranges[2],
            inner_upper=ranges[3],
            models=np.moveaxis(models, 1, 3),
            path_upper=march.path[0].T,
            path_lower=march.path[1].T,
            influence=influence,
            last=last,
            reached=no_later_than(origin, march.time),
            steps=march.steps,
            exhausted=march.exhausted,
            jumping=np.zeros((len(times), boxes), bool),
            causes=np.full(boxes, None),
        )
