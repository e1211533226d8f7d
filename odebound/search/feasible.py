"""The point finder for problems without time. It reports only points that are proved feasible, at a proved cost."""

from contextlib import suppress

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.semi_infinite.formulation import Purpose
from odebound.methods.semi_infinite.method import Paving, PavingBounder
from odebound.methods.semi_infinite.paving import first_paving
from odebound.methods.semi_infinite.roots import Roots
from odebound.methods.semi_infinite.worst_cases import LEAST_WORK, decided
from odebound.search import proposals
from odebound.search.discretization import Discretization
from odebound.search.limits import Limits
from odebound.search.points import Incumbent
from odebound.solvers.ends import centres

_FIRST_POINTS, _BOXES, _PROOFS = 64, 12, 16  # batches so small that they cost little more than one point
_SHORTEST_PAUSE, _LONGEST_PAUSE = 16, 8192  # open boxes; the pause doubles whenever nothing better is found
_MOST_WORK = 2**21  # cells for a round of proofs; their number doubles whenever that was too few
_POINTLIKE = 1e-12  # the relative radius that rounding leaves of a box contracted to a point
_WORTHWHILE = 0.02  # of the allowed gap; a smaller gain is not worth a proof


def _spread(count: int, most: int) -> Array:
    """At most `most` indices below `count`, geometrically spaced from the first to the last."""
    ranks: Array = np.unique(np.round(np.geomspace(1, count, most)).astype(int)) - 1
    return ranks


class FeasiblePoints:
    def __init__(self, bounder: PavingBounder, method: Paving, limits: Limits):
        self._bounder, self._method, self._allowed_gap = bounder, method, limits.allowed_gap
        self._evaluator, self._formulation = bounder.evaluator, bounder.formulation
        self.guarantee, self._samples = bounder.evaluator.guarantee, Discretization(bounder.evaluator)
        f = self._formulation
        # The equations among the decisions are met by proving a root, and not to a tolerance.
        self._checked = ~(f.are(Purpose.EQUATION) | np.roll(f.are(Purpose.EQUATION), 1))
        paving = first_paving(f, 8 * f.dimensions)
        self._paving, self._given = paving[self._checked[paving.kind]], len(f.decisions) - len(f.solved)
        if f.solved:
            given, box = f.decisions[: self._given], f.box[:, self._given :]
            self._roots = Roots(f.equations, given, f.solved, box, self._evaluator.engine)
        self._incumbent = Incumbent()
        self._seen, self._next, self._pause, self._work = 0, 0, _SHORTEST_PAUSE, LEAST_WORK

    def _worthwhile(self, value: float) -> float:
        return max(_WORTHWHILE * self._allowed_gap(value), 1e-14 * abs(value))

    @property
    def _to_beat(self) -> float:
        value = self._incumbent.value
        return value - self._worthwhile(value) if value < np.inf else np.inf

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        self._incumbent, self._seen = incumbent, self._seen + len(boxes)
        with np.errstate(all="ignore"), suppress(deadline.Expired):  # a point that is already proved is kept
            if self._seen == 1 and incumbent.point is None:
                self._from_scratch()
            elif self._seen >= self._next:
                to_beat = self._to_beat
                self._from_boxes(boxes[np.argsort(boxes.bound)[_spread(len(boxes), _BOXES)]])
                improved = self._incumbent.value < to_beat
                self._pause = _SHORTEST_PAUSE if improved else min(2 * self._pause, _LONGEST_PAUSE)
                self._next = self._seen + self._pause
            # A box that was contracted to a point will not come again, so it cannot wait for the next turn.
            points = (boxes.radius <= _POINTLIKE * abs(boxes.centre)).all(axis=0) & (boxes.bound < self._to_beat)
            if points.any():
                self._from_boxes(boxes[np.flatnonzero(points)[np.argsort(boxes.bound[points])[:_BOXES]]])
        return self._incumbent

    def _from_scratch(self) -> None:
        points, guesses = proposals.first_decisions(self._formulation, _FIRST_POINTS)
        if guesses.size:
            self._offer(guesses)
        if self._method.local_solver:
            for guess in guesses.T:
                self._descend(guess)
            self._descend(points[:, 0])
            self._descend(self._best_start(points[:, 1:]))
        if self._method.midpoint:
            self._offer(points)

    def _from_boxes(self, boxes: Boxes) -> None:
        method, evaluator, before = self._method, self._evaluator, self._incumbent.value
        batch = self._bounder.batch(boxes, np.inf)
        points = [centres(batch.ends), batch.relaxed] if method.midpoint else [batch.relaxed[:, :0]]
        if method.corner_restriction:
            points.append(proposals.corner_restriction(evaluator, batch.ends, batch.cells, batch.relaxed))
        if method.directional_search:
            points.append(self._pushed(batch.relaxed))
        self._offer(np.hstack(points))
        improved = self._incumbent.value < before
        if improved and method.line_search:
            nearest = abs(batch.relaxed - self._bounder.incumbent[:, None]).sum(axis=0).argmin()
            self._offer(proposals.line_search(batch.relaxed[:, nearest], self._bounder.incumbent))
        if method.local_solver:
            self._descend(self._bounder.incumbent if improved else self._best_start(batch.relaxed))

    def _best_start(self, points: Array) -> Array:
        """The point with the best sum of its ranks by cost and by violation, which needs no common unit."""
        table = self._estimated(points)
        violation = np.maximum(table[1:] - self._formulation.ceilings[1:, None], 0.0).sum(axis=0)
        cost, violation = (np.searchsorted(np.sort(x), x) for x in (table[0], violation))
        return points[:, (cost + violation).argmin()]

    def _pushed(self, points: Array) -> Array:
        points = proposals.on_equalities(self._evaluator, points)
        samples = self._samples.pool.for_each(points.shape[1])
        if self._formulation.dimensions.any():
            samples = samples.joined(self._samples.peaks(points))
        steps = proposals.directional_search(self._evaluator, points, samples)
        return steps.reshape(len(points), steps.shape[1] * steps.shape[2])

    def _descend(self, start: Array) -> None:
        point, before = self._samples.descend(start, self._to_beat, self._worthwhile), self._incumbent.value
        if point is not None:
            self._offer(np.column_stack([point, self._pushed(point[:, None])]))
            if self._incumbent.value < before:
                self._bounder.learn(self._samples.active(point))

    def _estimated(self, points: Array) -> Array:
        """A table [requirement, point] of the greatest values on the pool of samples."""
        samples = self._samples.pool.for_each(points.shape[1])
        return samples.greatest(np.fmin(self._evaluator.estimate(points, samples)[0], np.inf))

    def _offer(self, points: Array) -> None:
        """Of the points that look feasible and better, try to prove a few: the best, and some with more room."""
        points = proposals.on_equalities(self._evaluator, np.clip(points, *self._formulation.box[..., None]))
        table, ceilings = self._estimated(points), self._formulation.ceilings_at(points)
        stated = self._checked & ~self._formulation.are(Purpose.EDGE)
        (hopeful,) = ((table <= ceilings)[stated].all(axis=0) & (table[0] < self._to_beat)).nonzero()
        if len(hopeful):
            picks = _spread(len(hopeful), _PROOFS)
            self._prove(points[:, hopeful[np.argsort(table[0, hopeful])[picks]]], table[0, hopeful].min())

    def _prove(self, points: Array, estimate: float) -> None:
        formulation, boxes = self._formulation, np.array([points, points])
        if formulation.solved:
            given, z = np.split(points, [self._given])
            enclosures, sure = self._roots.proved(np.array([given, given]), z)
            boxes[:, self._given :] = np.where(sure, enclosures, z)
            sure[~sure] = self._roots.is_exact(given[:, ~sure], z[:, ~sure])
            boxes, points = boxes[..., sure], points[:, sure]
        cells, accuracy = self._paving.for_each(points.shape[1]), 0.01 * self._worthwhile(estimate)
        ceilings = formulation.ceilings_at(points)
        worst = decided(self._evaluator, boxes, cells, ceilings, accuracy, self._work)
        costs = np.where((worst.upper <= ceilings).all(axis=0) & (worst.upper[0] > -np.inf), worst.upper[0], np.inf)
        refuted, witnesses = worst.lower > ceilings, worst.witnesses
        self._samples.remember(witnesses[witnesses.of_group(refuted)])
        self._bounder.learn(witnesses[witnesses.of_group(refuted)])
        if costs.min(initial=np.inf) < self._incumbent.value:
            best = costs.argmin()
            self._bounder.incumbent = points[:, best]
            case = witnesses[(witnesses.kind == 0) & (witnesses.owner == best)]
            self._samples.remember(case)
            point, uncertain = formulation.in_rows(points)[:, best], formulation.requirements[0].uncertain
            point[formulation.rows_of(uncertain)] = case.ends[0, : len(uncertain), 0]
            self._incumbent = Incumbent(point[: len(formulation.problem.model.variables)], float(costs[best]))
        if np.any(~refuted.any(axis=0) & (worst.lower[0] + self._allowed_gap(estimate) / 2 < self._incumbent.value)):
            self._work = min(2 * self._work, _MOST_WORK)
