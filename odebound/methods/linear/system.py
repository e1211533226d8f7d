"""A model as x' = A x + B u in each phase, with affine initial values and jumps.

An input u is a *source* times a known function of the time. The sources are the number one, the variables, the
disturbances, and the remainders, which are whatever is not affine and count as further disturbances.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.node import Node
from odebound.methods.linear.forms import ADVICE, Expansion, Form, Term
from odebound.methods.linear.matrices import Matrix
from odebound.models.ode import ODE


class Affine:
    """Some expressions, as a matrix on the states and one on their own inputs."""

    def __init__(self, system: System, forms: Sequence[Form]):
        self._system, places = system, system.places
        inputs = dict.fromkeys(term for form in forms for term in form if term.symbol not in places)
        self._inputs, count = [*inputs], len(places)
        columns = {Term(serial): place for serial, place in places.items()} if len(forms) > 16 else {}
        columns |= {term: count + place for place, term in enumerate(inputs)}
        self._rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        self._columns = np.array([columns[x] if x in columns else places[x.symbol] for f in forms for x in f], int)
        entries = [coefficient for form in forms for coefficient in form.values()]
        self._varying = [k for k, (middle, _) in enumerate(entries) if isinstance(middle, np.ndarray) and middle.ndim]
        phases = len(system.model.phases.starts)
        tables = [[np.broadcast_to(part, phases) for part in entries[k]] for k in self._varying]
        self._tables = np.reshape(tables, (-1, 2, phases))
        for k in self._varying:
            entries[k] = 0.0, 0.0
        self._entries = np.array(entries, float).reshape(-1, 2)
        if not (np.isfinite(self._entries).all() and np.isfinite(self._tables).all()):
            raise UncoveredError(Cause("a coefficient is too large for a double", "rescale the model"))
        self.count, self._last = len(forms), dict[bytes, tuple[Matrix, Matrix]]()
        nodes = system.expansion.nodes
        self.signals: list[Node | None] = [nodes.get(term.signal) for term in inputs]
        self.symbols: list[Node | None] = [nodes.get(term.symbol) for term in inputs]
        self.remainders = [nodes[x.symbol] for x in inputs if x.symbol in system.expansion.remainders]

    @property
    def timed(self) -> bool:
        return any(signal is not None for signal in self.signals)

    def at(self, phase: int) -> tuple[Matrix, Matrix]:
        if (key := self._tables[..., phase].tobytes()) not in self._last:
            entries, states = self._entries.copy(), len(self._system.places)
            entries[self._varying] = self._tables[..., phase]
            used, on_states = entries.any(axis=1), self._columns < states
            own = Matrix((self.count, states), self._rows, self._columns, *entries.T)
            other = Matrix((self.count, len(self._inputs)), self._rows, self._columns - states, *entries.T)
            self._last = {key: (own.kept(used & on_states), other.kept(used & ~on_states))}
        return self._last[key]

    def sources(self, phase: int) -> Array:
        """Of each input. A control is the variable of its present stage."""
        fixed, controls = self._sources
        if not controls:
            return fixed
        found = fixed.copy()
        for place, stages in controls.items():
            found[place] = stages[phase]
        return found

    @cached_property
    def _sources(self) -> tuple[Array, dict[int, Array]]:
        system = self._system
        fixed = np.array([system.sources.get(term.symbol, 0) for term in self._inputs], int)
        return fixed, {k: system.stages[x] for k, x in enumerate(self.symbols) if x in system.stages}


@dataclass(frozen=True, eq=False)
class Reset:
    times: Array
    rows: Array
    values: Affine


@dataclass(frozen=True, eq=False)
class Scenario:
    """The ranges of the sources. With a `signal` [stage, disturbance], disturbances take its values in turn."""

    lower: Array
    upper: Array
    signal: Array | None = None

    @cached_property
    def centre(self) -> Array:
        centre: Array = 0.5 * self.lower + 0.5 * self.upper
        return centre

    @cached_property
    def radius(self) -> Array:
        radius: Array = 0.5 * (self.upper - self.lower)
        return radius


class System:
    def __init__(self, model: ODE):
        phases = model.phases
        phases.refuse_crossings("the method linear")
        if model.algebraic:
            raise UncoveredError(Cause("the method linear takes no algebraic unknowns", ADVICE))
        self.model, self.expansion = model, Expansion(model)
        self.places = {state.serial: place for place, state in enumerate(model.states)}
        self.rates = Affine(self, self.expansion(phases.rates))
        self.initial = Affine(self, self.expansion(model.initial))
        self.resets = [
            Reset(jump.times, np.array([*jump.values], int), Affine(self, self.expansion([*jump.values.values()])))
            for jump in phases.jumps
        ]
        disturbances = [signal.node for signal in model.disturbances]
        for part in (self.initial, *(reset.values for reset in self.resets)):
            if part.remainders or not set(disturbances).isdisjoint(part.symbols):
                what = "an initial value or an event is not affine in the states and the ranges"
                raise UncoveredError(Cause(what, ADVICE))
        symbols = (*model.variable_nodes, *disturbances, *self.rates.remainders)
        self.sources = {node.serial: 1 + place for place, node in enumerate(symbols)}
        first = 1 + len(model.variables)
        self.variables, self.disturbances = slice(1, first), slice(first, first + len(disturbances))
        self.remainders = slice(self.disturbances.stop, None)

    @cached_property
    def stages(self) -> dict[Node, Array]:
        """For each control, its source in each phase."""
        phases, numbers = self.model.phases, {x: float(self.sources[x.serial]) for x in self.model.variable_nodes}
        held = phases.held_at(phases.starts, numbers)
        return {node: np.broadcast_to(held[node], len(phases.starts)).astype(int) for node in phases.held}

    def whole(self) -> Scenario:
        """All of the model's ranges, with the remainders at zero."""
        ranges = [(x.low, x.high) for x in self.model.variables] + [(x.low, x.high) for x in self.model.disturbances]
        return Scenario(*np.array([(1.0, 1.0), *ranges, *[(0.0, 0.0)] * len(self.rates.remainders)]).T)

    def at_point(self, scenario: Scenario, point: Array, signal: Array) -> Scenario:
        lower, upper = scenario.lower.copy(), scenario.upper.copy()
        lower[self.variables] = upper[self.variables] = point
        lower[self.disturbances] = upper[self.disturbances] = 0.0
        return replace(scenario, lower=lower, upper=upper, signal=signal if signal.size else None)
