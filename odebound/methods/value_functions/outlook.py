"""What interval arithmetic says of the time that is left, before any later stage is solved."""

import numpy as np

from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.node import as_node
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.ladders import everywhere
from odebound.methods.value_functions.stages import Stages


class Outlook:
    """A state that no event sets ends within the time that is left, times its rate, of where it is."""

    def __init__(self, stages: Stages):
        self._stages, model, phases = stages, stages.model, stages.model.phases
        self._rates = dict(zip(model.states, phases.rates, strict=True))
        self._running = as_node(sum(slope * self._rates[state] for state, slope in stages.weights.items()))
        self._final = [x.residual for x in stages.constraints if x.span and x.span[1] == model.span[1]]
        self._given = dict.fromkeys(variables_of(stages.terminal, *self._final), EVERYTHING)
        self._given |= everywhere(model, stages.known)

    def before(self, stage: int, cells: Cells) -> Array:
        """What the stage and those after it cost at least; +inf if a constraint at the final time must fail."""
        return self._least(stage, cells, cells.lower, cells.upper)

    def after(self, stage: int, cells: Cells) -> Array:
        """The same for the stages after it."""
        if stage == self._stages.count - 1:
            return np.zeros(cells.size)
        return self._least(stage + 1, cells, cells.image_lower, cells.image_upper)

    @np.errstate(all="ignore")
    def _least(self, stage: int, cells: Cells, lower: Array, upper: Array) -> Array:
        stages, model, given = self._stages, self._stages.model, dict(self._given)
        for row, owners in enumerate(stages.owners.T, len(stages.states)):
            if np.all(owners == owners[0]):  # it keeps its value to the end
                given[stages.nodes[row]] = Extended.of(cells.lower[row], cells.upper[row])
        left = Extended.lift(model.span[1]) - Extended.lift(stages.times[stage])
        starts = {model.states[k]: Extended.of(lower[row], upper[row]) for row, k in enumerate(stages.states)}
        if not stage:  # its states are mere zeros, and an accumulated cost need not start at zero
            first = {variable: given[held] for variable, held in stages.held_for(0).items()}
            starts = dict(zip(model.states, enclosed(model.initial, given | first), strict=True))
        smooth = [model.states[k] for k in stages.states if k not in model.phases.assigned]
        running, *rates = enclosed([self._running, *(self._rates[x] for x in smooth)], given)
        ends = {x: given[x].within(starts[x] + left * rate) for x, rate in zip(smooth, rates, strict=True)}
        terminal, *residuals = enclosed([stages.terminal, *self._final], given | ends)
        total = left * running + terminal + (0.0 if stage else enclosed([stages.running], starts)[0])
        least: Array = np.fmax(total.lower, np.full(cells.size, -np.inf))
        for residual in residuals:
            least = np.where(residual.lower > 0, np.inf, least)
        return least
