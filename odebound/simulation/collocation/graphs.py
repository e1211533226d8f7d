"""A control problem as the small graphs that its collocation repeats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node, build, variable, variables
from odebound.graph.steps import has_steps
from odebound.models.constraints import in_force, spans
from odebound.models.equalities import Side, directions, sides
from odebound.models.known_times import Timetable
from odebound.models.ode import ODE
from odebound.models.phases import KINKS
from odebound.models.problem import Problem, inequalities
from odebound.models.quantities import Role
from odebound.simulation.collocation.grid import NODES, Grid

_MOST_STATES = 100  # the factors of the program grow with the cube of this
# With thousands of elements for a few values of a control, one step of IPOPT can take minutes. Nothing stops it, and
# all later solves of the process wait for it.
MOST_ELEMENTS = 1500  # beyond those that the stages need
_MOST_EDGES = 1000  # of tables, at which a grid breaks; more are thinned out


class Graphs:
    """Each graph reads the states at one point, the held controls and the shared variables; and as data the time, the
    levels of the tables, and the width over which kinks are rounded. Some read further points and data.
    """

    def __init__(self, problem: Problem):
        model = problem.model
        assert isinstance(model, ODE)
        self.problem, self.model, self.constraints, phases = problem, model, inequalities(problem), model.phases
        places = {node: index for index, node in enumerate(model.variable_nodes)}
        self.stages = [np.array([places[node] for node in stages]) for stages in phases.stages]  # in a point
        self.stage_starts = [np.array(phases.control_starts[node]) for node in phases.held]
        self._held = {stage: node for node, stages in zip(phases.held, phases.stages, strict=True) for stage in stages}
        self.shared = [index for node, index in places.items() if node not in self._held]
        unknowns = model.algebraic.indices if model.algebraic else ()
        self.differential = [index for index in range(len(model.states)) if index not in unknowns]
        self.sides, windows = np.zeros(len(self.constraints), int), spans(self.constraints)
        numbers = directions([entry.residual for entry in self.constraints])
        for window in np.unique(windows, axis=0):
            together = (windows == window).all(axis=1)
            self.sides[together] = sides(numbers[together])
        self._reads = [variables_of(entry.residual) for entry in self.constraints]
        timetable = Timetable(model.time, model.span)
        timetable.held([entry.residual for entry in self.constraints if entry.lasting])
        # A DAE also jumps with its controls, and such jumps have no event.
        known = [x.times[x.orders >= 0] for x in phases.jumps] + [windows.ravel(), np.array(model.span)]
        edges = np.unique(np.concatenate([[], *(x.edges for x in (phases.tables | timetable.tables).values())]))
        known.append(edges[:: 1 + len(edges) // _MOST_EDGES])
        self.guards = np.unique(np.clip(np.concatenate(known), *model.span))  # at which every grid breaks
        moving = [*phases.rates, *phases.equations, *(entry.residual for entry in self.constraints)]
        self.kinks = [x for x in ordered([*moving, problem.cost]) if x.operation in KINKS]

    @property
    def declined(self) -> str:
        """What collocation does not cover here, if anything."""
        model = self.model
        if model.disturbances or any(model.variables[index].role is Role.UNCERTAIN for index in model.wide):
            return "uncertain values"
        if model.phases.crossings:
            return model.phases.crossings.what
        if len(self.guards) > MOST_ELEMENTS:
            return "so many events"
        if len(model.states) > _MOST_STATES:
            return f"more than {_MOST_STATES} states"
        for index, entry in enumerate(self.constraints):
            if entry.lasting and self.sides[index] != Side.INEQUALITY and self._moves(index):
                return "an equality of the states that must hold for a while"
        return ""

    def _moves(self, constraint: int) -> bool:
        """Whether its residual changes within a stage."""
        return not self._reads[constraint].isdisjoint((self.model.time, *self.model.states))

    def checked(self, grid: Grid) -> Array:
        """[constraint, time of the grid]: where each constraint has a row. No row repeats another, or is constant."""
        model, phases, windows = self.model, self.model.phases, spans(self.constraints)
        found = in_force(self.constraints, grid.times) & (self.sides != Side.IMPLIED)[:, None]
        changes, jumps = np.concatenate(grid.starts), np.concatenate([[], *(x.times for x in phases.jumps)])
        chosen = {*phases.held, *(model.variable_nodes[index] for index in model.wide)}
        for index, (entry, row) in enumerate(zip(self.constraints, found, strict=True)):
            if not self._moves(index):
                row &= np.isin(grid.times, np.append(changes, windows[index, 0]))
            steps = has_steps([entry.residual]) or not self._reads[index].isdisjoint(phases.held)
            row[len(NODES) - 1 :: len(NODES)] &= np.isin(
                grid.breaks[1:], [*jumps, *self.guards, *changes] if steps else jumps
            )
            at_first = substituted([entry.residual], dict(zip(model.states, model.initial, strict=True)))
            row[0] &= model.span[0] in jumps or not chosen.isdisjoint(variables_of(*at_first))
        return np.asarray(found)

    @property
    def kink_operands(self) -> list[Node]:
        """What changes sign at each kink."""
        return [x.operands[0] if x.operation == "abs" else x.operands[0] - x.operands[1] for x in self.kinks]

    def patterns(self, kink_sizes: Array) -> dict[Any, Any]:
        """By name; a jump or a constraint is named by its kind and its index."""
        from odebound.solvers.sparse_programs import Pattern

        model, phases, rounding = self.model, self.model.phases, variable("rounding")
        widths = {kink: rounding * size for kink, size in zip(self.kinks, kink_sizes.tolist(), strict=True)}
        unknowns = (*model.states, *phases.held, *(model.variable_nodes[index] for index in self.shared))

        def pattern(outputs: Sequence[Any], further: Sequence[Node] = (), data: Sequence[Node] = ()) -> Pattern:
            graphs = substituted(_rounded(list(map(as_node, outputs)), widths), self._held)
            return Pattern(graphs, (*unknowns, *further), (model.time, *phases.tables, rounding, *data))

        states, count, (length, *weights) = model.states, len(model.states), variables("weight", 1 + len(NODES))
        nodes, after = variables("node", len(NODES) * count), variables("after", count)
        slopes = [sum(weight * x for weight, x in zip(weights, nodes[k::count], strict=True)) for k in range(count)]
        found: dict[Any, Any] = {
            "cost": pattern([self.problem.cost]),
            "initial": pattern([states[k] - model.initial[k] for k in self.differential]),
            "rates": pattern(
                [slopes[k] - length * phases.rates[k] for k in self.differential], nodes, (length, *weights)
            ),
            "equations": pattern(phases.equations),
        }
        # One more jump, at the end, changes nothing. Its multipliers are the final costates.
        for index, values in enumerate([*(jump.values for jump in phases.jumps), {}]):
            found["jump", index] = pattern([after[k] - values.get(k, states[k]) for k in self.differential], after)
        return found | {("constraint", k): pattern([entry.residual]) for k, entry in enumerate(self.constraints)}


def _rounded(nodes: Sequence[Node], widths: dict[Node, Node]) -> list[Node]:
    """With a hyperbola for each kink, since Newton's method would circle around it."""
    values: dict[Node, Node] = {}
    for node in ordered(nodes):
        operands = [values[operand] for operand in node.operands]
        if node not in widths:
            values[node] = build(node.operation, *operands) if operands else node
        elif node.operation == "abs":
            values[node] = build("sqrt", operands[0] ** 2 + widths[node] ** 2)
        else:
            distance = build("sqrt", (operands[0] - operands[1]) ** 2 + widths[node] ** 2)
            values[node] = 0.5 * (operands[0] + operands[1] + (distance if node.operation == "max" else -distance))
    return [values[node] for node in nodes]
