"""The sieve as a bounder."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.sieve.equations import equations_of
from odebound.methods.inequalities.sieve.kernel import compiled
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace


class Sieve(Bounder):
    guarantee = RIGOROUS

    def __init__(self, workspace: Workspace):
        model, fit = workspace.ode, workspace.problem.fit
        self.eq = equations = equations_of(model, fit.outputs)
        self._entry = compiled(equations, workspace.native.threads)
        self._times = np.unique(fit.times)
        self._data = np.zeros((len(self._times), len(fit.outputs), 2))
        self._data[np.searchsorted(self._times, fit.times), fit.columns] = np.column_stack([fit.values, fit.weights])
        self._scales = [1.0 if log else np.ptp(fit.values[fit.columns == k]) / 6 for k, log in enumerate(equations.logarithmic)]
        self.s = dict(TRIES=3000, PACE=0.25, MOTION=0.1, STIFF=0.7, PAD=0.06, CHANGE=1.7, WIDEST=40, MODE=0, INNER=1, ALL=4)
        self.root = Boxes.of(*model.box).radius
        self.start = model.span[0]

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        n = len(boxes.lower)
        ends = np.stack([boxes.lower, boxes.upper], axis=1).reshape(2 * n, -1)
        result, influence = self._entry(len(self._times), self._times, [self.start, cutoff, *self.s.values()], self._scales, self._data, ends, np.sqrt((boxes.radius/self.root).mean(axis=0))[None]+1e-3, 4 + n, n)
        self.result = result
        from odebound.solvers.safe_bounds import reduced_box
        from odebound.methods.taylor.costs.bounder import narrowed
        one=np.ones_like(influence)
        boxes=narrowed(boxes,list(range(n)),*reduced_box(result[3]-abs(result[4:]).sum(axis=0),result[4:],-one,one,cutoff))
        return boxes.raised(np.minimum(result[0], cutoff), influence=np.where(boxes.depth % 4 == 3, np.nan, influence))
