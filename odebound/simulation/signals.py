"""Trajectories under disturbances that are constant on equal stages, and how many stages a model needs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.models.coordinates import WIDE_RATIO
from odebound.simulation.simulator import Simulator

TOLERANCE = 1e-10  # one brief stage moves a state very little
_STEPS_PER_STAGE = 24  # at that tolerance, some six stages to a period: enough to see that more are needed
_LOSS, _MOST_STAGES = 0.007, 2048  # the part of an extent that stages may miss
_NEGLIGIBLE = 1e-7  # of a value: a smaller response may be the error of integration
_BRIEF = 16  # with so many stages, the response to one is about linear
_FIRST_VALUES = 200  # of all disturbances together, until more are seen to be needed; each has to be compiled
_TRANSIENT = 20  # steps after each break of a stiff model
_STENCILS = 2.0  # the work must allow so many rounds that move each coordinate once


def _work(plain: Simulator, stages: int, nodes: Sequence[Node], times: Array) -> float:
    """About how many operations one trajectory takes."""
    model, breaks = plain.model, len(plain.model.phases.starts) + stages
    steps = plain.steps(TOLERANCE) + len(times) + breaks * (_TRANSIENT if plain.stiff else 1)
    stepping = steps * (6 * len(ordered(model.phases.rates)) + 60 * len(model.states) + 100)
    choosing = (len(model.variables) + stages * len(model.disturbances)) * (breaks + 20)  # a stage, at each break
    return stepping + choosing + 100 * len(ordered(nodes)) * len(times)


class Staged:
    """Points are the model's variables, and then the stages of each disturbance. `units` map them to [0, 1]."""

    def __init__(self, plain: Simulator, stages: int):
        self._plain, self.stages, self.variables = plain, stages, len(plain.model.variables)
        self.model = plain.model.with_staged_disturbances(stages) if plain.model.disturbances else plain.model
        self.lower, self.upper = self.model.box
        self.wide = np.array(self.model.wide, int)
        self._logarithmic = ((self.lower > 0) & (self.upper >= WIDE_RATIO * self.lower))[:, 0]
        self._logarithmic[self.variables :] = False

    @property
    def coarse(self) -> bool:
        """Whether there are disturbances, and too few stages to come near their worst."""
        return bool(self._plain.model.disturbances) and self.stages < _BRIEF

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.model, self._plain.engine) if self.stages > 1 else self._plain

    def held(self, points: Array, stages: int = 1) -> Array:
        """From points whose disturbances have fewer stages."""
        return np.vstack([points[: self.variables], np.repeat(points[self.variables :], self.stages // stages, axis=0)])

    def points(self, units: Array) -> Array:
        """From values of the wide coordinates."""
        whole, rows = np.zeros((len(self.lower), units.shape[1])), self._logarithmic
        whole[self.wide] = units
        points = self.lower * (1 - whole) + self.upper * whole
        points[rows] = self.lower[rows] ** (1 - whole[rows]) * self.upper[rows] ** whole[rows]
        return points.clip(self.lower, self.upper)

    def units(self, points: Array) -> Array:
        lower, upper, points = (x[self.wide] for x in (self.lower, self.upper, points))
        for x in (lower, upper, points):
            x[self._logarithmic[self.wide]] = np.log(x[self._logarithmic[self.wide]])
        return np.asarray(((0.5 * points - 0.5 * lower) / (0.5 * upper - 0.5 * lower)).clip(0.0, 1.0))

    def values(self, nodes: Sequence[Node], points: Array, times: Array) -> Array:
        """[time, expression, point]; NaN after a trajectory has ended."""
        states, count = self.simulator(points, times, TOLERANCE).states, len(self.model.states)
        leading = count if [*map(id, nodes[:count])] == [*map(id, self.model.states)] else 0
        if leading == len(nodes):
            return states
        others = self.simulator.values_while_solved(nodes[leading:], points, times, states)
        return np.concatenate([states[:, :leading], np.moveaxis(others, 0, 1)], axis=1)

    def straight(self, nodes: Sequence[Node]) -> Array:
        """For each wide coordinate, whether it is a brief stage of a disturbance in which all graphs are affine."""
        signals, curved = [signal.node for signal in self._plain.model.disturbances], set()
        for graph in (*self.model.phases.rates, *nodes) if self.stages >= _BRIEF else ():
            curved |= {
                x for x, slope in zip(signals, gradient(graph, signals), strict=True) if x in variables_of(slope)
            }
        own = np.repeat([x not in curved and self.stages >= _BRIEF for x in signals], self.stages)
        return np.asarray(np.append(np.zeros(self.variables), own)[self.wide] > 0)

    def work(self, nodes: Sequence[Node], times: Array) -> float:
        return _work(self._plain, self.stages, nodes, times)

    def refined(self, needed: float, nodes: Sequence[Node], times: Array, work: float) -> "Staged":
        """With the stages doubled until there are so many, or the work allows no more."""
        stages = self.stages
        while stages < needed and _affordable(self._plain, 2 * stages, nodes, times, work):
            stages *= 2
        return self if stages == self.stages else Staged(self._plain, stages)

    @np.errstate(all="ignore")
    def loss(self, nodes: Sequence[Node], times: Array) -> float:
        """The part of an extent that these stages miss, to first order. Half as many would miss four times that."""
        rows, points = np.arange(self.variables, len(self.lower)), 0.5 * self.lower + 0.5 * self.upper
        points = np.repeat(points, 1 + self.stages, axis=1)
        # All disturbances move at once, by unequal parts so that they do not cancel.
        signals, stages = np.divmod(rows - self.variables, self.stages)
        points[rows, 1 + stages] += (self.upper - points[:, :1])[rows, 0] / np.sqrt(1 + signals)
        values = self.values(nodes, points, times)
        responses = np.nan_to_num(values[..., 1:] - values[..., :1], posinf=0.0, neginf=0.0)
        pairs = np.add.reduceat(responses, np.arange(0, self.stages, 2), axis=2)
        fine, coarse = (abs(x).sum(axis=2).max(axis=0) for x in (responses, pairs))
        noise = _NEGLIGIBLE * np.nan_to_num(abs(values[..., 0]), posinf=0.0).max(axis=0)
        return float(np.max((fine - coarse) / (3 * fine + noise * self.stages + 1e-300)))


def _affordable(plain: Simulator, stages: int, nodes: Sequence[Node], times: Array, work: float) -> bool:
    stencil = 2 * len(plain.model.variables) + len(plain.model.disturbances) * stages
    return stages <= _MOST_STAGES and _STENCILS * stencil * _work(plain, stages, nodes, times) <= work


def resolving(
    plain: Simulator, nodes: Sequence[Node], times: Array, usual: int, work: float, fewest: int = 1
) -> Staged:
    """With the `usual` stages times a power of two, as the expressions need them and as far as the work allows."""
    if not (signals := len(plain.model.disturbances)):
        return Staged(plain, 1)
    while usual % 2 == 0 and usual >= 2 * _BRIEF and usual * signals > _FIRST_VALUES:
        usual //= 2
    if not _affordable(plain, usual, nodes, times, work):
        return Staged(plain, next((x for x in (16, 8, 4) if _affordable(plain, x, nodes, times, work)), fewest))
    needed = 0 if plain.stiff else plain.steps(TOLERANCE) / _STEPS_PER_STAGE
    staged, read = Staged(plain, usual).refined(needed, nodes, times, work), times[:: -max(len(times) // 8, 1)][::-1]
    while _affordable(plain, 2 * staged.stages, nodes, times, work) and (loss := staged.loss(nodes, read)) > _LOSS:
        staged = staged.refined(staged.stages * np.sqrt(loss / _LOSS), nodes, times, work)
    return staged
