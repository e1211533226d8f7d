"""The equations of all experiments as one ODE."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import settled
from odebound.io.petab.axis import Axis
from odebound.io.petab.parameters import Parameters
from odebound.io.petab.runs import Equations
from odebound.io.sbml.events import Firing
from odebound.io.sbml.placing import Placing
from odebound.models.ode import ODE, RESERVED


class Stack(Placing):
    """Each experiment has states of its own, unless an earlier one has the same equations."""

    def __init__(self, axis: Axis, parameters: Parameters):
        self._axis, self._parameters = axis, parameters
        self._parts: list[Equations] = []
        self._given: list[Equations] = []  # a node keeps its serial number only while it is alive
        self._known: dict[tuple[Any, ...], dict[Node, Node]] = {}
        self._states: set[Node] = set()

    def add(self, suffix: str, equations: Equations) -> dict[Node, Node]:
        """Returns the stack's symbols for the experiment's states and unknowns."""
        initial, rates, firings, residuals, unknowns, notes = equations
        graphs = [*initial, *initial.values(), *rates.values(), *residuals]
        jumps = [
            (x.serial if isinstance(x, Node) else (*x,), *(z.serial for z in (*y, *y.values()))) for x, y in firings
        ]
        if (key := (*(node.serial for node in graphs), *jumps)) in self._known:
            return self._known[key]
        own = {x: variable(x.name + (suffix or ".value" * (x.name in RESERVED))) for x in (*initial, *unknowns[0])}
        self._known[key] = own
        self._states |= {*own.values()}

        def moved(values: Mapping[Node, Node]) -> dict[Node, Node]:
            return dict(zip((own[x] for x in values), settled([*values.values()], own), strict=True))

        firings = [Firing(settled([x], own)[0] if isinstance(x, Node) else x, moved(y)) for x, y in firings]
        unknowns = [{own[x]: box for x, box in attempt.items()} for attempt in unknowns]
        self._parts.append(Equations(moved(initial), moved(rates), firings, settled(residuals, own), unknowns, notes))
        self._given.append(equations)
        return own

    def placed(self, nodes: Iterable[Node], t: Any, x: Any, p: Any) -> list[Node]:
        nodes, time = list(nodes), self._axis.time
        symbols = variables_of(*nodes)
        return settled(nodes, {y: t if y is time else (x if y in self._states else p)[y.name] for y in symbols})

    def ode(self, outputs: Mapping[str, Node]) -> ODE:
        """An output whose name is taken is marked as observed."""
        parts, taken = self._parts, {*RESERVED, *(x.name for x in self._states)}
        initial = {state: value for part in parts for state, value in part.initial.items()}
        rates = {state: rate for part in parts for state, rate in part.rates.items()}
        residuals = [residual for part in parts for residual in part.residuals]
        reported = {name + ".observed" * (name in taken): node for name, node in outputs.items()}

        def built(attempt: int) -> ODE:
            boxes = [part.unknowns[min(attempt, len(part.unknowns) - 1)] for part in parts]
            return ODE(
                lambda t, x, p: self._by_name(rates, t, x, p) or {"t.elapsed": as_node(1.0)},
                lambda p: self._by_name(initial, None, None, p) or {"t.elapsed": as_node(0.0)},
                {x: self._parameters.ranges.get(x, node.value) for x, node in self._parameters.values.items()},
                self._axis.span,
                events=[self._event(firing) for part in parts for firing in part.firings],
                outputs=lambda t, x, p: self._by_name(reported, t, x, p),
                unknowns={x.name: box for own in boxes for x, box in own.items()},
                equations=(lambda t, x, p: self.placed(residuals, t, x, p)) if residuals else None,
            )

        *attempts, last = range(max((len(part.unknowns) for part in parts), default=1))
        for attempt in attempts:
            with suppress(InputError):
                return built(attempt)
        return built(last)
