"""What pieces ask of the native integrator. Requests for the same equations are answered in one batch.

The work on one box is written as a generator that yields each `Leg` and is sent its `Landing`.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, variable
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.frame import Scale
from odebound.methods.taylor.hybrid.calendar import Calendar
from odebound.methods.taylor.hybrid.pieces import Enclosure
from odebound.methods.taylor.hybrid.regimes import Nodes, Numbers, Rules
from odebound.methods.taylor.integrator import Agenda, Effort, Equations, Inputs, Integrator, Outputs
from odebound.methods.taylor.resuming import End
from odebound.solvers.recent import Recent

_MOST_KERNELS = 2000  # that are remembered
_UNIT = np.array([0.0, 1.0])
_OVERHEAD = 1e6  # operations that take as long as the Python around one leg


@dataclass(eq=False)
class Kernel:
    """Equations that run in the model's own time if they are `level`, and otherwise from 0 to 1."""

    integrator: Integrator
    level: bool
    scales: Array
    further: list[Node]  # the steady symbols to which each lane gives its own number
    disturbed: bool


class Leg(NamedTuple):
    kernel: Kernel
    enclosure: Enclosure
    numbers: Numbers
    stretch: int
    start: float = 0.0
    until: float = 0.0
    step: float = 1.0
    gives_up: bool = False


class Landing(NamedTuple):
    """The end of a leg. Rows of observations count from `first_row`."""

    enclosure: Enclosure
    reached: float
    step: float
    steps: float
    blocked: list[int]  # the guards that stopped it
    last: Array  # [row, (lower, upper)]
    hull: Array  # likewise, over the whole leg
    path: Array  # [constraint, (upper, lower)]
    curvature: Array
    first_row: int
    ranges: Array
    models: Array


Result = TypeVar("Result")
Task: TypeAlias = Generator[Leg, Landing, Result]


class Kernels:
    """Each set of equations gets its tapes once."""

    def __init__(self, flow: Flow, rules: Rules):
        self._flow, self._rules, model = flow, rules, flow.model
        self._origin, self._known = model.phases.origin, Recent[object, tuple[Kernel, object]](_MOST_KERNELS)
        self._clock, self._aim, self._along = variable("clock"), variable("aim"), variable("along")
        self._rows = (*rules.states, self._clock, self._aim)
        self._zeros = (as_node(0.0),) * len(self._rows)
        self.span = model.span[1] - model.span[0]
        self._scales = np.vstack([flow.scales[rules.rows], np.full((2, len(Scale)), self.span)])
        # The time, as it counts from the origin. It is a row of its own unless the piece is level.
        self.elapsed: Node = self._clock

    def _kernel(self, key: tuple[Sequence[Node], ...], build: Callable[..., Kernel]) -> Kernel:
        name = build.__name__, *(tuple(node.serial for node in part) for part in key)
        if name not in self._known:
            self._known[name] = build(*map(tuple, key)), key
        return self._known[name][0]

    def _built(self, equations: Equations, level: bool = False, aim: float | None = None) -> Kernel:
        flow, scales = self._flow, self._scales[: len(equations.states)].copy()
        integrator = Integrator(equations, flow.precision)
        given = {*flow.places, *flow.model.phases.held, *((*flow.tables, *flow.readings) if level else ())}
        if aim is not None:
            scales[-1] = aim
        disturbed = not self._rules.rough.isdisjoint(variables_of(*equations.rates))
        return Kernel(integrator, level, scales, [x for x in integrator.steady if x not in given], disturbed)

    def _staggered(self, nodes: Sequence[Node]) -> Nodes:
        return tuple(substituted(nodes, {self._rules.time: self._origin + self._clock}))

    def level(self, rates: Nodes, outputs: Nodes, residuals: Nodes = (), guards: Sequence[Node] = ()) -> Kernel:
        return self._kernel((rates, outputs, residuals, guards), self._level)

    def _level(self, rates: Nodes, outputs: Nodes, residuals: Nodes, guards: Nodes) -> Kernel:
        states, rates = (self._rules.states, rates) if rates else ((self._clock,), self._zeros[:1])
        return self._built(
            Equations(self._rules.time, states, rates, (), (), outputs, residuals, guards, self._origin), True
        )

    def aimed(
        self, rates: Nodes, value: Node, slope: Node, residuals: Nodes = (), guards: Sequence[Node] = ()
    ) -> Kernel:
        """Follows each solution until the value is zero, with that value as the independent variable (Hénon, 1982).

        The value at the start is kept in a row of its own, so it ends exactly at zero whatever the error is. The
        quotient exists only if the slope keeps its sign, which proves that this is the first root.
        """
        return self._kernel((rates, (value, slope), residuals, guards), self._aimed)

    def _aimed(self, rates: Nodes, aim: Nodes, residuals: Nodes, guards: Nodes) -> Kernel:
        (value, slope), rates = self._staggered(aim), self._staggered(rates)

        def per_fall(rate: Node) -> Node:
            """Where the rate is the slope itself, a quotient would hide that its derivatives cancel."""
            return as_node(
                0.0 if rate.value == 0 else -1.0 if rate is slope else 1.0 if rate is -slope else -rate / slope
            )

        moves = (*(self._aim * per_fall(rate) for rate in (*rates, as_node(1.0))), self._zeros[0])
        read = self._staggered(residuals), self._staggered(guards)
        equations = Equations(self._along, self._rows, moves, (), ((*self._rows[:-1], value),), (), *read)
        return self._built(equations, aim=self._size(value))

    def _size(self, value: Node) -> float:
        """Of the terms that make up a value. It weighs that row's error against the others'."""
        slopes, peaks = gradient(value, self._rows[:-1]), self._scales[:-1, 0]
        given = dict.fromkeys(variables_of(*slopes), 1.0) | dict(zip(self._rows, peaks, strict=False))
        given |= {x.node: 0.5 * x.low + 0.5 * x.high for x in self._flow.model.ranged}
        size = float(abs(np.array(evaluate(slopes, given), float)) @ peaks)
        return size if 0 < size < np.inf else self.span

    def reading(self, nodes: Sequence[Node]) -> Kernel:
        return self._kernel((nodes,), self._reading)

    def _reading(self, nodes: Nodes) -> Kernel:
        return self._built(Equations(self._along, self._rows, self._zeros, outputs=self._staggered(nodes)))

    def mapping(self, values: Sequence[Node]) -> Kernel:
        return self._kernel((values,), self._mapping)

    def _mapping(self, values: Nodes) -> Kernel:
        jump = (*self._staggered(values), self._clock, self._zeros[0])
        return self._built(Equations(self._along, self._rows, self._zeros, jumps=(jump,)))


class Batches:
    """Runs the tasks of some boxes side by side."""

    def __init__(self, flow: Flow, rules: Rules, calendar: Calendar, parameters: Array, effort: Effort):
        self._flow, self._rules, self._calendar, self._parameters = flow, rules, calendar, parameters
        self._efforts = {True: effort, False: replace(effort, give_up=0)}
        self.work = np.zeros(parameters.shape[1])

    def run(self, tasks: Sequence[Task[None]]) -> None:
        answers: dict[int, Landing | None] = dict.fromkeys(range(len(tasks)))
        while answers:
            groups: dict[object, dict[int, Leg]] = {}
            for box, answer in answers.items():
                try:
                    leg = tasks[box].send(answer)  # type: ignore[arg-type]
                except StopIteration:
                    continue
                kind = leg.gives_up if leg.kernel.level else self._calendar.kinds[leg.stretch]
                groups.setdefault((leg.kernel, kind), {})[box] = leg
            answers = {}
            for legs in groups.values():
                answers |= dict(zip(legs, self._solved(list(legs), list(legs.values())), strict=True))

    def _agenda(self, kernel: Kernel, legs: list[Leg]) -> tuple[Agenda, int, int]:
        """The agenda of some legs, the first row of its observations, and their number."""
        flow, calendar, steady = self._flow, self._calendar, kernel.integrator.steady
        further = {node: len(flow.monomials) + index for index, node in enumerate(kernel.further)}
        if kernel.level:
            if (whole := calendar.agendas.get(kernel)) is None:
                whole = calendar.agendas[kernel] = flow.agenda(steady, calendar.whole_mesh, calendar.asked, further)
            first = int(np.searchsorted(calendar.mesh, min(leg.start for leg in legs), "right")) - 1
            last = int(np.searchsorted(calendar.mesh, max(leg.until for leg in legs)))
            agenda, first_row = whole.part(first, last), int(calendar.first_rows[first])
            schedule = np.where(agenda.schedule < 0, -1, agenda.schedule - (0, first_row))
            return agenda._replace(schedule=schedule), first_row, int(schedule[:, 1].max()) + 1
        stretch, equations = legs[0].stretch, kernel.integrator.equations
        places = flow.places | further | {node: stages[stretch] for node, stages in calendar.stages.items()}
        sources, firing = np.array([[places[node] for node in steady]] * 2), np.array([[1], [0]])
        schedule, watched = np.array([[1, 0 if equations.outputs else -1], [0, -1]]), calendar.watched[[stretch] * 2]
        return Agenda(sources, np.zeros(sources.shape), schedule, watched, firing, _UNIT), 0, 1

    def _solved(self, boxes: list[int], legs: list[Leg]) -> list[Landing]:
        kernel, calendar, noise = legs[0].kernel, self._calendar, self._rules.noise
        (agenda, first_row, rows), count = self._agenda(kernel, legs), len(kernel.scales)
        further = np.zeros((len(kernel.further), 3, len(legs)))
        for row, symbol in zip(further, kernel.further, strict=True):
            if symbol in noise:
                row[2] = 1.0
            else:
                row[0] = [(x.numbers if symbol in x.numbers else calendar.levels(x.stretch))[symbol] for x in legs]
        parameters = np.concatenate([self._parameters[:, boxes], further.reshape(-1, len(legs))])
        monomials = np.concatenate([self._flow.monomials, np.zeros(len(further), np.int64)])
        start = np.array([np.concatenate([(x.start, x.step, x.until), x.enclosure.packed(count)]) for x in legs]).T
        span = (calendar.breaks[0], calendar.breaks[-1]) if kernel.level else (0.0, 1.0)
        inputs = Inputs(monomials, parameters, kernel.scales, span, kernel.disturbed, rows, True, None, start)
        found = kernel.integrator(agenda, inputs, self._efforts[legs[0].gives_up])
        self.work[boxes] += found.steps * kernel.integrator.work + _OVERHEAD
        return self._landings(found, count, first_row)

    def _landings(self, found: Outputs, count: int, first_row: int) -> list[Landing]:
        size, end = self._flow.ring.size, found.end.T
        cuts = np.cumsum([len(End), count * size, count, count * count, 2 * count]).tolist()
        polynomials, box, ellipsoid, hull = (end[:, a:b] for a, b in pairwise(cuts))
        nothing, stopped = np.zeros(count), (end[:, cuts[-1] :] > 0) & (end[:, End.ALIVE, None] == 0)
        return [
            Landing(
                Enclosure(polynomials[k].reshape(count, size), box[k], ellipsoid[k].reshape(count, count), nothing),
                float(found.reached[k]) if end[k, End.ALIVE] >= 0 else np.nan,
                float(end[k, End.STEP]),
                float(found.steps[k]),
                stopped[k].nonzero()[0].tolist(),
                found.last[..., k],
                hull[k].reshape(count, 2),
                found.path[:, k].reshape(-1, 2),
                found.curvature[:, k],
                first_row,
                found.ranges[..., k],
                found.models[..., k],
            )
            for k in range(len(end))
        ]
