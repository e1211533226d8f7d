"""Local solves and proofs of single points of a fit, apart from any search and its incumbent."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.workspace import Workspace
from odebound.search.descent import Descent
from odebound.search.domain import Domain
from odebound.search.exchange import LEAST_SPARE
from odebound.search.job import Job
from odebound.search.proofs import Proof, Prover
from odebound.search.scales import Scales
from odebound.simulation.sensitivities import Sensitivities

_TOLERANCE = 1e-9


class SinglePoints:
    def __init__(self, workspace: Workspace, job: Job):
        self._workspace, self._goal, self._job, self._domain = workspace, workspace.goal, job, Domain(workspace)
        self._outputs = Sensitivities(workspace.simulator, self._goal.chosen, self._goal.outputs)
        self._scales = Scales(workspace, self._outputs)

    @np.errstate(all="ignore")
    def costs(self, points: Array) -> Array:
        """By simulation, and without regard to constraints; +inf where it fails."""
        return np.fmin(self._goal.costs(self._outputs.values(points, self._goal.times, _TOLERANCE, True)), np.inf)

    def descended(self, start: Array) -> Array:
        found = Descent(self._goal, self._outputs, self._scales.at(start))(start, LEAST_SPARE)
        return self._domain.pulled_back(found, start)

    def proved(self, point: Array, estimate: float) -> Proof:
        if self._domain.excludes(point):
            return Proof(np.inf)
        request = Request.of_search(self._job.tolerance, self._job.rigorous)
        return Prover(self._workspace, request, self._scales.at(point), self._job.limits)(point, estimate)
