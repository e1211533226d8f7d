"""A control problem as a chain of stages: what each passes on to the next, and what only accumulates cost."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node
from odebound.graph.steps import has_steps
from odebound.methods.taylor.hybrid.flow import is_hybrid
from odebound.methods.taylor.stagewise.flow import restarted
from odebound.methods.taylor.stiff.choosing import is_stiff
from odebound.methods.value_functions.ladders import climbed
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.models.problem import Problem, inequalities
from odebound.models.quantities import Role
from odebound.models.sums import with_sums

_MOST_CARRIED, _MOST_COORDINATES = 6, 10


def _refuse(what: str) -> UncoveredError:
    return UncoveredError(Cause(f"value functions do not cover {what}", "leave the method out"))


def _for_one_stage(workspace: Workspace) -> Workspace:
    """With variables for the initial states and the held values. Those of the stages would slow each solve."""
    free, staged = restarted(workspace, np.inf).ode, {x for own in workspace.ode.phases.stages for x in own}
    model = free.with_substitutes([x for x in free.variables if x.node not in staged], {})
    other = Workspace(Problem(model), workspace.native, workspace.tolerance)
    vars(other)["simulator"] = workspace.simulator
    return other


class Stages:
    """A stage has *coordinates*: the states that matter at its start, and then parameters and controls.

    The first `carried` of them are those that a later stage may read. At the first stage, the states are zeros, which
    stand for the initial values.
    """

    def __init__(self, workspace: Workspace):
        self.problem, self.model = problem, model = workspace.problem, workspace.ode
        self._check(workspace)
        self.work = 0.0  # about how many operations all who work on the stages have taken
        self.times: Array = np.union1d(model.phases.stage_starts, model.span)
        self.workspace = workspace
        self.count, self.free = len(self.times) - 1, _for_one_stage(workspace)
        if is_hybrid(self.free.ode):
            raise _refuse("switches that depend on a mode")
        last = self.held_for(-1)
        (cost,) = substituted([problem.cost], last)
        self.constraints = [
            Constraint(x.text, substituted([x.residual], last)[0], False, x.span) for x in inequalities(problem)
        ]
        read = self._split(cost)
        self._arrange(read)
        if self.carried > _MOST_CARRIED or len(self.nodes) > _MOST_COORDINATES:
            raise _refuse(
                f"more than {_MOST_CARRIED} states and shared parameters, or {_MOST_COORDINATES} with the controls"
            )

    def _check(self, workspace: Workspace) -> None:
        model = self.model
        uncertain = [model.variables[k].name for k in model.wide if model.variables[k].role is Role.UNCERTAIN]
        for what, present in {
            f"the engine {workspace.engine.name}": workspace.engine.name != "native",
            "a model without controls": not model.phases.held,
            "fits to data": self.problem.fit is not None,
            "disturbances": bool(model.disturbances),
            f"the uncertain {', '.join(uncertain)}": bool(uncertain),
            "terminal events": model.phases.may_stop,
            "DAEs": model.algebraic is not None,
            "switches and events that depend on a state or a range": is_hybrid(model),
        }.items():
            if present:
                raise _refuse(what)
        if is_stiff(workspace):
            raise _refuse("stiff models")

    def _split(self, cost: Node) -> set[Node]:
        """Sort the states, and write the cost as `running + terminal`. Returns all that is read after the start."""
        model, phases = self.model, self.free.ode.phases
        graphs = [[rate, *(x.values[k] for x in phases.jumps if k in x.values)] for k, rate in enumerate(phases.rates)]
        sources = dict(zip(model.states, (variables_of(*nodes) for nodes in graphs), strict=True))
        in_cost = variables_of(cost)
        read = variables_of(*(x.residual for x in self.constraints))
        matter = (read | in_cost) & sources.keys()
        while not (read := read.union(*(sources[x] for x in matter))) & sources.keys() <= matter:
            matter |= read & sources.keys()
        # A state only accumulates if nothing but the cost reads it, and that with a constant factor.
        weights = {
            state: slope
            for k, (state, slope) in enumerate(zip(model.states, gradient(cost, model.states), strict=True))
            if state in matter - read and k not in phases.assigned and not (variables_of(slope) or has_steps([cost]))
        }
        self.weights, self.idle = weights, [k for k, x in enumerate(model.states) if x not in matter]
        self.states = [k for k, x in enumerate(model.states) if x in matter and x not in weights]
        self.running = as_node(sum(slope * state for state, slope in weights.items()))
        (self.terminal,) = substituted([cost], dict.fromkeys(weights, as_node(0.0)))
        return read | in_cost

    def _arrange(self, read: set[Node]) -> None:
        model, places = self.model, {node: k for k, node in enumerate(self.model.variable_nodes)}
        held, staged = model.phases.held_at(self.times[:-1], places), {x for own in model.phases.stages for x in own}
        owners = {x: np.broadcast_to(held[x], self.count).astype(int) for x in model.phases.held}
        owners |= {x: np.full(self.count, k) for x, k in places.items() if k in model.wide and x not in staged}
        shared = [x for x, own in owners.items() if x in read and np.any(own[1:] == own[:-1])]
        others = list(dict.fromkeys([*shared, *owners]))
        free = {node: k for k, node in enumerate(self.free.ode.variable_nodes)}
        self.starts = np.array([free[x] for x in self.free.ode.initial])  # among the variables of the free model
        self.active = [*self.starts[self.states].tolist(), *(free[x] for x in others)]
        self.nodes = [*(model.states[k] for k in self.states), *others]
        self.carried = len(self.states) + len(shared)
        # [stage, coordinate after the states]: the variable of the problem that it stands for.
        self.owners = np.column_stack([owners[x] for x in others])
        # [stage, carried coordinate]: whether it starts where the stage before has left it.
        self.linked = np.ones((self.count, self.carried), bool)
        self.linked[1:, len(self.states) :] = (self.owners[1:] == self.owners[:-1])[:, : len(shared)]
        self.linked[0] = False

    def held_for(self, stage: int) -> dict[Node, Node]:
        """For the variable of each control's first (0) or last (-1) stage, the held value that a stage's map reads."""
        return {own[stage]: held for held, own in zip(self.model.phases.held, self.model.phases.stages, strict=True)}

    @cached_property
    def known(self) -> Array:
        """Ranges [state, end] that hold at all times."""
        return climbed(self.workspace, self.states)

    def summed(self) -> "Stages":
        """With sums in place of the states that have no finite range, if all then have one; or else itself."""
        unbounded = [k for k in self.states if np.isinf(self.known[k]).any()]
        if (problem := with_sums(self.problem, self.states, unbounded)) is not None:
            with suppress(UncoveredError):
                other = Stages(Workspace(problem, self.workspace.engine, self.workspace.tolerance))
                if np.isfinite(other.known[other.states]).all():
                    return other
        return self

    def box(self, stage: int) -> tuple[Array, Array]:
        """What is known of a stage's coordinates beforehand."""
        known = self.known[self.states] if stage else np.zeros((len(self.states), 2))
        lower, upper = np.vstack([known, np.hstack(self.model.box)[self.owners[stage]]]).T
        return lower, upper
