"""A system that holds many copies of the same equations, as a fit to many experiments does.

Each form is compiled once, and each copy takes a lane, with steps of its own. The solve goes from break to break.
Lanes that start alike and read the same numbers are solved once: so are the experiments that share a
pre-equilibration, and the points that differ only in what a copy does not read.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from odebound.engines.interface import Accuracy, Array, Integrator, Mesh, Solution, held_values
from odebound.engines.native.engine import RungeKutta
from odebound.engines.native.forms import Form, forms_of
from odebound.engines.native.rosenbrock import Rodas
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.kernel import System
from odebound.graph.node import Node

_FEWEST_STATES, _MOST_FORMS, _MOST_BREAKS = 65, 64, 200  # otherwise the system is better solved whole
_LEAST_PATIENCE = 300  # explicit steps
_OFTEN = 0.25  # the part of the lanes that make a system stiff


class _Lanes(RungeKutta):
    """Of one form, for one stretch between breaks."""

    def __init__(self, form: Form, threads: int | None, stretches: int, slacks: set[Node]):
        super().__init__(form.system, threads)
        self.form, self._stretches = form, stretches
        self._order, places = ordered(form.rates)[::-1], {x: k for k, x in enumerate(form.symbols)}
        self._telling = [not slacks.issuperset(column) for column in form.arguments]
        self._flags = {
            node: places[node.operands[1]]
            for node in self._order
            if node.operation == "less" and node.operands[0].value == 0.5 and node.operands[1] in places
        }

    def _patience(self, mesh: Mesh, accuracy: Accuracy) -> float:
        return max(super()._patience(mesh, accuracy) / self._stretches, _LEAST_PATIENCE)

    def moving(self, arguments: Array) -> Array:
        """False for the lanes in which each rate chooses zero."""
        found = np.zeros(arguments.shape[1], bool)
        for rate in (rate for rate in self.form.rates if rate.value != 0):
            chooses = rate.operation == "select" and rate.operands[0] in self._flags and rate.operands[2].value == 0
            found |= arguments[self._flags[rate.operands[0]]] > 0.5 if chooses else True
        return found

    def read(self, arguments: Array) -> Array:
        """The arguments that tell lanes apart, and zero for the rest: slacks, and those of branches not chosen."""
        needed: dict[Node, Any] = dict.fromkeys(self.form.rates, True)
        for node in self._order:
            masks = [needed[node]] * len(node.operands)
            if node.operation == "select" and node.operands[0] in self._flags:
                chosen = arguments[self._flags[node.operands[0]]] > 0.5
                masks[1:] = masks[0] & chosen, masks[0] & ~chosen
            for operand, mask in zip(node.operands, masks, strict=True):
                needed[operand] = mask | needed[operand] if operand in needed else mask
        found = np.zeros_like(arguments)
        for row, symbol in enumerate(self.form.symbols):
            np.copyto(found[row], arguments[row], where=self._telling[row] and needed.get(symbol, False))
        return found

    def onward(self, inputs: Array, mesh: Mesh, accuracy: Accuracy, stiff: bool) -> Solution:
        """Lanes that were stiff before try implicit steps first."""
        if not stiff:
            return self.solve(inputs, mesh, accuracy)
        found = self._run(Rodas, inputs, mesh, accuracy)[0]
        if accuracy.persistent and (failed := found.reached < mesh.times[-1]).any():
            for whole, part in zip(found, self.solve(inputs[:, failed], mesh, accuracy), strict=True):
                whole[..., failed] = part
        return found


def _distinct(columns: Array) -> tuple[Array, Array]:
    """The first of each kind, and the kind of each."""
    rows = np.ascontiguousarray(columns.T)
    _, firsts, kinds = np.unique(rows.ravel().view(f"V{rows[0].nbytes}"), return_index=True, return_inverse=True)
    return firsts, kinds


class Copies(Integrator):
    """A solution ends with its first copy. The `last` states of the others may be from later in that stretch."""

    def __init__(self, system: System, forms: list[Form], threads: int | None, stretches: int, slacks: set[Node]):
        super().__init__(system)
        self._lanes = [_Lanes(form, threads, stretches, slacks) for form in forms]
        self._arguments = [*dict.fromkeys(node for form in forms for column in form.arguments for node in column)]
        places = {node: k for k, node in enumerate(self._arguments)}
        self._places = [
            np.array([[places[node] for node in column] for column in x.arguments], int).reshape(-1, x.rows.shape[1])
            for x in forms
        ]
        self._stiff: bool | None = None  # whether all lanes start with implicit steps; the first solve decides
        self._jumps = {row: node for row, node in enumerate(system.jumps) if node is not system.states[row]}

    @np.errstate(all="ignore")
    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        system, times, count, held = self.system, mesh.times, inputs.shape[1], held_values(self.system, mesh)
        given: dict[Node, Any] = dict(zip(system.inputs, inputs, strict=True))

        def values(nodes: list[Node]) -> Array:
            found = np.empty((len(nodes), count))
            for row, value in zip(found, evaluate(nodes, given), strict=True):
                row[:] = value
            return found

        states, flags = np.full((len(times), len(system.states), count), np.nan), np.zeros((3, count), bool)
        found = Solution(states, np.full(count, times[-1]), values([*system.initial]), *flags)
        stiff = [np.full((lanes.form.rows.shape[1], count), bool(self._stiff)) for lanes in self._lanes]
        breaks = np.flatnonzero(np.diff(held[:, 0], prepend=-np.inf) > 0).tolist()
        for first, last in pairwise([*breaks, len(times) - 1]):
            given |= dict(zip(system.held, held[first], strict=True)) | {system.time: times[first]}
            if self._jumps:
                given |= dict(zip(system.states, found.last, strict=True))
                rows = [*self._jumps]
                alive = found.reached == times[-1]
                found.last[rows] = np.where(alive, values([*self._jumps.values()]), found.last[rows])
            states[first : last + 1] = found.last
            if last > first:
                arguments = values(self._arguments)
                for lanes, places, own in zip(self._lanes, self._places, stiff, strict=True):
                    self._advance(lanes, arguments[places], own, times, slice(first, last + 1), accuracy, found)
        np.copyto(states, np.nan, where=times[:, None, None] > found.reached)
        found.implicit[:] = np.vstack(stiff).any(axis=0)
        if self._stiff is None:
            self._stiff = bool(np.vstack(stiff).mean() > _OFTEN)
        return found

    @staticmethod
    def _advance(
        lanes: _Lanes, arguments: Array, stiff: Array, times: Array, stretch: slice, accuracy: Accuracy, found: Solution
    ) -> None:
        """Changes `found` and `stiff` [group, point]. The arguments are [argument, group, point]."""
        moving = lanes.moving(arguments.reshape(len(arguments), stiff.size)).reshape(stiff.shape)
        mesh, alive = Mesh(times[stretch], np.zeros(len(times[stretch]) - 1)), found.reached > times[stretch.start]
        for implicit, wanted in ((False, ~stiff), (True, stiff.copy())):
            groups, points = np.nonzero(moving & alive & wanted)
            if not len(groups):
                continue
            rows, own = lanes.form.rows[:, groups], arguments[:, groups, points]
            firsts, kinds = _distinct(np.vstack([starts := found.last[rows, points], lanes.read(own)]))
            # Lanes share their floors, so each counts in units of its own. Powers of two round nothing.
            floors = np.full((len(firsts), len(rows)), np.inf)
            np.minimum.at(floors, kinds, accuracy.floors[rows.T])
            units = np.ldexp(0.5, np.frexp(floors.T)[1])
            inputs = np.vstack([starts[:, firsts] / units, units, own[:, firsts]])
            part = lanes.onward(inputs, mesh, replace(accuracy, floors=np.ones(len(rows))), implicit)
            found.states[stretch, rows, points] = (part.states * units)[..., kinds]
            found.last[rows, points], stiff[groups, points] = (part.last * units)[:, kinds], part.implicit[kinds]
            reached = np.where(part.reached < mesh.times[-1], part.reached, np.inf)[kinds]
            np.minimum.at(found.reached, points, reached)
            ending = reached == found.reached[points]
            found.exhausted[points[ending]] = part.exhausted[kinds[ending]]


def as_copies(system: System, threads: int | None, breaks: int, slacks: set[Node]) -> Copies | None:
    """None if it gains nothing. Crossings tie all states to the same steps.

    The `slacks` are inputs that only forgive numerical error, so lanes that differ in nothing else are alike.
    """
    size = len(system.states)
    if size < _FEWEST_STATES or breaks > _MOST_BREAKS or system.automaton or system.resets:
        return None
    forms = forms_of(system, _MOST_FORMS) if system.references == tuple(range(size)) else []
    return Copies(system, forms, threads, breaks, slacks) if forms else None
