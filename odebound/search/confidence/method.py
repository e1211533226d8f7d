"""Profile-likelihood intervals (Raue et al., 2009) and a band of predictions, enclosed and not sampled."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.consistent_set import Paved, as_pairs, hull_of
from odebound.methods.method import RIGOROUS, Enclosing, Report, weakest
from odebound.methods.predictions import predicted
from odebound.methods.workspace import Workspace
from odebound.models.horizons import up_to_its_data
from odebound.models.ode import ODE
from odebound.models.quantities import as_count, as_number, as_switch, check_tightness
from odebound.search.confidence import wording
from odebound.search.confidence.level_set import Allowance, LevelSet, quantile
from odebound.search.fitting import vanishing_noise_note
from odebound.search.job import Job
from odebound.search.limits import Limits
from odebound.search.single_points import SinglePoints
from odebound.solvers.local import load_scipy
from odebound.strategies.automatic import Automatic

_BAND_TIMES = 101
_BAND_TIGHTNESS = 5.0  # times that of the intervals: a band has hundreds of ends, and each needs boxes of its own
_BOXES, _AGAIN = 20_000, 3  # a stage may solve so many boxes, and so many times those that located the optimum
_PICTURE_BOXES = 2000
_SEARCH_TOLERANCE = 1e-7  # a search lowers it as its gap closes
_SHARE = 0.7  # of the time that is left, for each stage


@dataclass(frozen=True, eq=False, kw_only=True)
class Confidence(Paved):
    """The optimum lies between `bound` and `fun`. `band` is [time, column, (low, high)], at the times `t`."""

    level: float
    t: Array
    band: Array
    complete: bool = False
    point: Array | None = None
    fun: float = math.inf
    bound: float = -math.inf
    nodes: int = 0
    undetermined: Any = None  # by name, the ends of its range that the set is proved to reach


@dataclass(frozen=True, kw_only=True)
class ConfidenceSet(Enclosing):
    """Profile-likelihood intervals of a fit that miss no branch, and a band of its predictions.

    It encloses all values whose cost is within a chi-square quantile, for one degree of freedom, of the global optimum
    (Raue et al., 2009). The enclosure is proved, and is `rigorous` unless a weaker method had to stand in. The level is
    a probability only as far as the likelihood-ratio approximation holds, and means nothing unless the data's `sd` is
    right or estimated. It serves `bound`, and `"confidence-set"` names the same method.

    Args:
        level: The confidence level, between 0 and 1. It is that of each interval, and not of all together.
        tightness: Boxes are split until each interval is at most about this part too wide, and the band five times
            that.
        boxes: The most boxes to solve for the intervals, and again for the band. By default it is 20,000 plus three
            times those that located the optimum.
        max_nodes: The most boxes in all, with those that locate the optimum. By default there is no limit.
        rigorous: If true, no weaker method stands in for Taylor models.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.1, 2)}, (0, 2))
        >>> data = ob.Data([1, 2], {"c": [0.5, 0.25]}, sd=0.02)
        >>> found = ob.bound(ob.Problem(decay, data=data), ob.ConfidenceSet(level=0.95))
        >>> found.lower.round(2).tolist(), found.upper.round(2).tolist()
        ([0.64], [0.75])
    """

    name: ClassVar[str] = "confidence-set"
    covers = (ODE,)
    level: float = 0.95
    tightness: float = 0.02
    boxes: int | None = None
    max_nodes: int | None = None
    rigorous: bool = False

    def __post_init__(self) -> None:
        if not 0 < as_number(self.level, "level") < 1:
            raise InputError(f"level is a probability between 0 and 1, such as 0.95, so it cannot be {self.level}.")
        check_tightness(self.tightness, zero_allowed=False)
        object.__setattr__(self, "rigorous", as_switch(self.rigorous, "rigorous"))
        for name in ("boxes", "max_nodes"):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name)

    def unsolved(self, workspace: Workspace, times: Array | None, message: str) -> Confidence:
        """What holds before any work."""
        model, fit = workspace.ode, workspace.problem.fit
        if fit is None:
            raise InputError("confidence-set needs data; add [data] to the case, or data= in Python.")
        if times is None:
            times = np.union1d(np.linspace(*model.span, _BAND_TIMES), fit.times[: _BAND_TIMES * (len(fit.times) < 500)])
        box, band = np.hstack(model.box), np.tile([-np.inf, np.inf], (len(times), len(predicted(workspace.problem)), 1))
        paving: dict[str, Any] = {"inner": box[None][:0], "boundary": box[None], "undetermined": {}}
        message = f"{message} {wording.of_cost(workspace.problem)}"
        return Confidence(
            model.variable_names,
            box[:, 0],
            box[:, 1],
            RIGOROUS,
            message,
            level=self.level,
            t=times,
            band=band,
            **paving,
        )

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Confidence:
        times = self.unsolved(workspace, times, "").t
        load_scipy()
        limits = Limits(self.tightness * quantile(self.level)[1], 0.0, max_nodes=self.max_nodes)
        job = Job(
            "minimize", workspace.problem, Automatic(), limits, workspace.engine.name, _SEARCH_TOLERANCE, self.rigorous
        )
        whole, workspace = workspace, replace(workspace, problem=up_to_its_data(workspace.problem))
        whole = workspace if workspace.problem is whole.problem else whole
        search, vanishing = job.search(workspace), vanishing_noise_note(workspace)
        found = LevelSet(workspace, search, self.level, whole, times)
        if report:
            found.report = lambda: report(search.nodes, found.excess)
        reason, reached, guarantee = None, dict[str, list[str]](), RIGOROUS
        with threadpool_limits(1, "blas"), suppress(deadline.Expired):
            reason = found.locate(Allowance(search, math.inf, 1.0))
            if not reason and search.incumbent.point is not None:
                boxes, reason = self.boxes or _BOXES + _AGAIN * search.nodes, None
                found.tighten(self.tightness, allowance := Allowance(search, boxes, _SHARE))
                reason = deadline.current().reason if allowance.late and found.excess > self.tightness else ""
                reached, guarantee = _reached_ends(workspace, job, found)
                found.predict(_BAND_TIGHTNESS * self.tightness, Allowance(search, boxes, _SHARE))
                found.pave(Allowance(search, min(boxes, _PICTURE_BOXES), _SHARE))
        reason = deadline.current().reason if reason is None else reason
        inner, boundary = as_pairs(found.inner), as_pairs(found.boxes)
        outer = np.concatenate([inner, boundary])
        message = [
            reason,
            wording.of_set(workspace.ode, outer, reached, self.level),
            wording.of_looseness(found, self.tightness, _BAND_TIGHTNESS * self.tightness) if len(outer) else "",
            vanishing if found.bound == -math.inf else "",
            wording.of_cost(workspace.problem),
        ]
        return Confidence(
            workspace.ode.variable_names,
            *hull_of(outer),
            weakest(search.guarantee, guarantee),
            " ".join(filter(None, message)),
            inner=inner,
            boundary=boundary,
            level=self.level,
            t=times,
            band=np.stack([found.band[0], -found.band[1]], axis=2),
            complete=not reason,
            point=search.incumbent.point,
            fun=search.incumbent.value,
            bound=found.bound,
            nodes=search.nodes,
            undetermined=reached,
        )


def _reached_ends(workspace: Workspace, job: Job, found: LevelSet) -> tuple[dict[str, list[str]], str]:
    """The ends of the ranges at which a point is proved to be in the set, and the guarantee of those proofs."""
    samples, model, guarantee = found.samples, workspace.ode, RIGOROUS
    prove, reached = SinglePoints(workspace, job).proved, dict[str, list[str]]()
    for k in workspace.goal.chosen:
        for side, ends in zip(("lower", "upper"), model.box, strict=True):
            if not np.any((found.boxes.lower[k] == ends[k, 0]) | (found.boxes.upper[k] == ends[k, 0])):
                continue
            point, cost = samples.cheapest_at(k, ends[k, 0])
            if cost <= found.inner_level and (proof := prove(point, cost)).value <= found.inner_level:
                reached.setdefault(model.variable_names[k], []).append(side)
                guarantee = weakest(guarantee, proof.guarantee)
    return reached, guarantee
