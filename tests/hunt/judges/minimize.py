"""No feasible point beats a bound, and a reported point is feasible and has the reported objective."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from hunt.judges.question import ALLOWANCE, Question
from hunt.quantities import (
    Constraint,
    by_name,
    constraint_arguments,
    draw_constraint,
    draw_measurements,
    draw_quantity,
    peak,
)
from hunt.system import Dynamic, Equations, Function, pick

_FROM_RELAXATIONS = ("interval", "subtangent", "convex", "sampling", "affine", "affine-sampling")
_FEW, _MANY = 3, 101  # values of an uncertain name: to find a worse case, and to be sure that there is none


class LowerBound(Question):
    verb = "lower_bound"
    methods: ClassVar = {
        Dynamic: ("taylor-model", *_FROM_RELAXATIONS),
        Function: ("natural", "mean-value", "taylor", "lp-form", *_FROM_RELAXATIONS),
        Equations: ("cao-khan", "subtangent", "sampling"),
    }

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.constraints, self.sign = [], 1
        if "consistent-set" in system.verbs and not system.named("Uncertain") and rng.random() < 0.25:
            self.objective = draw_measurements(rng, system, self.points)
            self.arguments.append(str(self.objective))
        else:
            self.objective, self.sign = draw_quantity(rng, system, self.points), pick(rng, (1, 1, -1))
            self.arguments += [f"lambda x, p: {self.objective.source}", *["maximize=True"] * (self.sign < 0)]

    def scenarios(self, point, count):
        """The point with values across the range of the uncertain name, of which there is at most one."""
        for name in self.system.named("Uncertain"):
            return [point | {name: value} for value in self.system.ranges[name].at(np.linspace(0, 1, count))]
        return [point]

    def costs(self, point, count):
        """The least and the most that the cost may be, [solution, scenario]."""
        values, errors = np.stack([[*self.objective.at_end(x)] for x in self.scenarios(point, count)], axis=2)
        return self.sign * values - errors, self.sign * values + errors

    def witness(self, point, bound):
        """The cost of a point that is surely feasible and surely below a bound, or else None."""
        costs = self.costs(point, _FEW)[1].max(axis=1)
        suspect = ~(costs >= bound)
        for constraint in self.constraints:
            suspect &= suspect.any() and constraint.least_excess(point) < 0
        if not suspect.any():
            return None
        scenarios, costs = self.scenarios(point, _MANY), peak(self.costs(point, _MANY)[1])
        for constraint in self.constraints:
            suspect &= peak(np.stack([constraint.most_excess(x) for x in scenarios], axis=1)) < 0
        return min(costs[suspect & ~(costs >= bound)], default=None)

    def faults(self, result, more=()):
        bound = np.inf if result.status == "infeasible" else self.sign * result.bound
        for point in (*self.points, *more):
            if (cost := self.witness(point, bound)) is not None:
                yield f"{result.status} with the bound {result.bound!r}, but {point} has {self.sign * cost:.17g}"


class Minimize(LowerBound):
    verb = "minimize"
    methods: ClassVar = {
        Dynamic: ("taylor-model", "taylor-model", *_FROM_RELAXATIONS),
        Function: ("mean-value", "lp-form", "subtangent"),
        Equations: ("cao-khan",),
    }

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.atol = float(f"{self.objective.size * pick(rng, (1e-2, 1e-3, 1e-5)):.2g}")
        self.options |= {"atol": self.atol, "rtol": 0.0, "max_nodes": 200}
        luck = rng.random()
        if luck < 0.4:
            ranks = [pick(rng, (0, 0.3, 0.6)), 0.8][: pick(rng, (1, 1, 2))]
            self.constraints = [draw_constraint(rng, system, self.points, rank) for rank in ranks]
        elif luck < 0.5 and not system.named("Uncertain"):
            quantity = draw_quantity(rng, system, self.points, plain=True)
            level = float(next(quantity.at_end(self.points[-1]))[0])
            self.constraints = [Constraint(quantity, level, sign="==")]
        self.arguments += constraint_arguments(self.constraints)

    def faults(self, result):
        found = [] if result.p is None else [self.points[0] | result.p]
        if outside := [fault for point in found for fault in self.outside(point)]:
            yield from outside
            return
        yield from super().faults(result, found)
        if result.status == "optimal" and not (found and self.sign * (result.fun - result.bound) <= self.atol * 1.001):
            yield f"optimal, with {result.fun!r} at {result.p} and the bound {result.bound!r}"
        if result.status == "infeasible" and any(x.sign == "==" and self._is_crossed(x) for x in self.constraints):
            yield "infeasible, but the samples lie on both sides of the equality"
        for point in found:
            yield from self._point_faults(point, result.fun)

    def _is_crossed(self, equality):
        sides = [replace(equality, sign="<=").excess(point, self.system.span[1:]) for point in self.points]
        excess, error = np.concatenate(sides, axis=2)
        return ((excess > error).any(axis=1) & (excess < -error).any(axis=1)).any()

    def _point_faults(self, point, fun):
        """Where there are several roots, one of them must do."""
        least, most = self.costs(point, _FEW)
        feasible = np.ones(len(least), bool)
        for name, constraint in by_name(self.constraints).items():
            excess = np.max([constraint.least_excess(x, 65) for x in self.scenarios(point, _FEW)], axis=0)
            feasible &= excess <= ALLOWANCE * constraint.quantity.size
            if not feasible.any():
                yield f"the reported point {point} fails {name} by {excess.max():.3g}"
                return
        slack = ALLOWANCE * (self.objective.size + abs(fun))
        agrees = least.max(axis=1) <= self.sign * fun + slack
        if not self.system.named("Uncertain"):  # otherwise `fun` is only a bound of the worst case
            # `fun` is the upper end of an enclosure, which may take a tenth of the gap.
            agrees &= self.sign * fun - slack - 0.1 * self.atol <= most[:, 0]
        if not (feasible & agrees).any():
            yield f"fun is {fun!r}, but {point} has {(self.sign * least.max(axis=1)).tolist()}"
