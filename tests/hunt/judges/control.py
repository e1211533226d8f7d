"""No control that a multistart finds beats the bound of value functions."""

import numpy as np

from hunt.judges.minimize import Minimize
from hunt.judges.question import Question
from hunt.quantities import Constraint, Quantity, constraint_arguments
from hunt.system import magnitude, number, pick
from hunt.truths import compiled

_STARTS, _POPULATION, _ELITE, _GENERATIONS = 4, 96, 12, 45
_ROOM = 4e-3  # in a constraint, so that the truth can be sure of it between its samples

_UNAIDED = """\
from types import SimpleNamespace
from odebound import deadline
from odebound.engines import engine_named
from odebound.methods.value_functions.rounds import Rounds
from odebound.methods.workspace import Workspace

rounds, cells = Rounds(Workspace(problem, engine_named("native"), 1e-7), {degree}, 4), 0
rounds.aim(None, {value}, {value})
with deadline.limited({seconds}):
    try:
        for coming in rounds.run():
            if (cells := cells + coming) > 20_000:
                break
    except deadline.Expired:
        pass
result = SimpleNamespace(bound=rounds.bound, status="complete", method="rounds", guarantee="rigorous", message="")
"""


class BestControl(Minimize):
    def __init__(self, rng, system):
        Question.__init__(self, rng, system)
        self.options, self.time_limit = {}, magnitude(rng, -1, 0.3) if rng.random() < 0.2 else 10.0
        last = len(system.rates) - 1
        endings = ("", f" + np.sin(3 * x[{last - 1}])", " - x[0] ** 2", f" + 2 * (x[0] - {number(rng, 0, 1)}) ** 2")
        self.objective = Quantity(system, f"x[{last}] / {number(rng, 0.7, 3)}{pick(rng, endings)}", 1.0)
        self.sign, self.constraints = 1, []
        if rng.random() < 0.5:
            quantity = Quantity(system, pick(rng, ("x[0]", f"-x[{last - 1}]", "-(x[0] - 0.3) ** 2", f"x[{last}]")), 1.0)
            span = pick(rng, (None, system.span, tuple(np.linspace(*system.span, 8)[[2, 6]].tolist())))
            level = Constraint(quantity, 0.0, span).least_excess(self.points[-1], 65).max() + number(rng, -0.05, 0.1)
            self.constraints = [Constraint(quantity, round(float(level), 3), span)]
        self.arguments += [f"lambda x, p: {self.objective.source}", *constraint_arguments(self.constraints)]
        self.atol = pick(rng, (1e-2, 1e-3))
        self.options |= {"method": pick(rng, ("auto", "value-function")), "atol": self.atol, "rtol": 0.0}
        self.options["max_nodes"] = 20_000
        optima, self.least = self._multistart()
        self.points += optima

    def _points(self, parts):
        """From [value, point] in [0, 1]."""
        points, rows = {}, iter(parts)
        for name, entry in self.system.ranges.items():
            own = np.array([next(rows) for _ in range(entry.stages)]) if entry.stages else next(rows)
            points[name] = np.array(entry.at(own))
        return points

    def _penalised(self, parts):
        times, states = self.system.paths(self._points(parts))
        costs = compiled(self.objective.source, "x")(states[:, -1])
        for entry in self.constraints:
            start, end = entry.span or times[[-1, -1]]
            near = (start - times[1] < times) & (times < end + times[1]) if entry.span else times == end
            excess = compiled(entry.quantity.source, "x")(states[:, near]).max(axis=0) - entry.level
            costs = costs + 100 * np.maximum(excess + _ROOM, 0.0)
        return np.nan_to_num(costs, nan=np.inf)

    @np.errstate(all="ignore")
    def _multistart(self):
        """By the cross-entropy method, from several starts at once. Returns the points, and about the least cost."""
        count = sum(entry.stages or 1 for entry in self.system.ranges.values())
        best = means = self.rng.random((count, _STARTS, 1))
        spreads = np.full_like(means, 0.4)
        for _ in range(_GENERATIONS):
            parts = np.clip(means + spreads * self.rng.normal(size=(count, _STARTS, _POPULATION)), 0.0, 1.0)
            parts[..., :1] = best
            costs = self._penalised(parts.reshape(count, -1)).reshape(_STARTS, _POPULATION)
            elite = np.take_along_axis(parts, np.argsort(costs, axis=1)[None, :, :_ELITE], axis=2)
            spreads = 0.6 * spreads + 0.4 * np.sqrt(((elite - means) ** 2).mean(axis=2, keepdims=True))
            best, means = elite[..., :1], elite.mean(axis=2, keepdims=True)
        found = self._points(best[..., 0])
        return [{name: x[..., k].tolist() for name, x in found.items()} for k in range(_STARTS)], float(costs.min())


class UnaidedBound(BestControl):
    """No bound exceeds its cutoff, which hides faults once the best point is known. Here the cutoff lies above it."""

    def __init__(self, rng, system):
        super().__init__(rng, system)
        value = pick(rng, ("np.inf", *(repr(self.least + above) for above in (0.01, 0.1))))
        self._text = _UNAIDED.format(degree=pick(rng, (None, None, 1, 4)), value=value, seconds=self.time_limit)

    def script(self):
        return super().script().partition("result = ")[0] + self._text

    def faults(self, result):
        return super(Minimize, self).faults(result)
