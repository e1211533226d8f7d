"""No point beats a fit's bound; and a confidence set holds, with its band, every point that costs little enough."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize
from scipy.stats import chi2

from hunt.judges.question import Question, misses
from hunt.system import magnitude, pick

_POINTS, _STARTS, _HALVINGS = 4000, 3, 30
_ERROR = 1e-9  # of the closed forms, as a part of a cost or of a state
_TOLERANCE = 1e-5  # likewise, for an answer whose guarantee is `tolerance`


class Fit(Question):
    """Points are arrays [name, point] here."""

    verb = "minimize"

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.arguments, self.options = [system.data()], {"max_nodes": 3000}
        self.time_limit = magnitude(rng, -2, 0) if rng.random() < 0.15 else 3.0
        self.low, self.high = np.array([[x.low, x.high] for x in system.ranges.values()]).T[..., None]

    def named(self, points):
        return dict(zip(self.system.ranges, points, strict=True))

    def costs(self, points):
        return self.system.costs(self.named(points))

    def column(self, point):
        return np.array([[point[name]] for name in self.system.ranges])

    def cloud(self, result):
        """Points all over the ranges, the local optima that SciPy finds from the best, and points near those."""
        least, parts = np.where(self.low > 0, self.low, 1e-9 * self.high), self.rng.random((len(self.low), _POINTS))
        points = np.clip(least * (self.high / least) ** (1.1 * parts - 0.05), self.low, self.high)
        starts = [*points[:, np.argsort(self.costs(points))[:_STARTS]].T, self.column(self.system.planted)[:, 0]]
        starts += [] if result.p is None else [self.column(result.p)[:, 0]]
        for start in starts:
            found = minimize(
                lambda x: min(self.costs(np.exp(x)[:, None])[0], 1e100),
                np.log(np.clip(start, least[:, 0], self.high[:, 0])),
                bounds=np.log(np.hstack([least, self.high])),
            )
            steps = self.rng.normal(size=(len(start), 300)) * np.append(0, 10 ** self.rng.uniform(-3, 0, 299))
            points = np.hstack([points, np.clip(np.exp(found.x[:, None] + steps), self.low, self.high)])
        return points

    def error(self, result, cost):
        return (_ERROR if result.guarantee == "rigorous" else _TOLERANCE) * (100 + abs(cost))

    def _optimum_faults(self, result, points):
        costs = self.costs(points)
        if result.status == "infeasible" or result.bound > costs.min() + self.error(result, costs.min()):
            yield f"the bound is {result.bound!r}, but {self.named(points[:, costs.argmin()])} has {costs.min()!r}"
        if result.p is not None:
            yield from self._point_faults(result, result.p, result.fun)

    def _point_faults(self, result, point, fun):
        yield from self.outside(point)
        if (cost := self.costs(self.column(point))[0]) > fun + self.error(result, fun):
            yield f"fun is {fun!r}, but {point} has {cost!r}"

    def faults(self, result):
        yield from self._optimum_faults(result, self.cloud(result))
        for optimum in result.optima:
            yield from self._point_faults(result, optimum["p"], optimum["fun"])
            if optimum["fun"] - result.bound > 1.001e-3 * max(1.0, abs(result.fun)):
                yield f"{optimum} is called a global optimum, and is not within the gap"
        for first, second in combinations(result.optima, 2):
            # A product of two ranges is constant along a line in logarithms.
            ends, parts = (self.column(first["p"]), self.column(second["p"])), np.linspace(0, 1, 10001)
            for way in (ends[0] + parts * (ends[1] - ends[0]), ends[0] ** (1 - parts) * ends[1] ** parts):
                if self.costs(way).max() <= max(first["fun"], second["fun"]) + self.error(result, result.fun):
                    yield f"{first} and {second} are called separate, and the cost does not rise between them"


class ConfidenceSet(Fit):
    verb = "bound"

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.level = pick(rng, (0.68, 0.95, 0.95, 0.999))
        self.options |= {"method": "confidence-set", "level": self.level, "boxes": pick(rng, (30, 600, 600))}

    def members(self, points, level):
        """Those under a level, and others at the very edge of that set, where an enclosure is tight."""
        under = self.costs(points) <= level
        if under.all() or not under.any():
            return points[:, under]
        inside, outside = (points[:, self.rng.choice(np.flatnonzero(x), 500)] for x in (under, ~under))
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            under_too = self.costs(middle) <= level
            inside, outside = np.where(under_too, middle, inside), np.where(under_too, outside, middle)
        return np.hstack([points[:, under][:, -1000:], inside])

    def faults(self, result):
        points, quantile = self.cloud(result), chi2.ppf(self.level, 1)
        yield from self._optimum_faults(result, points)
        least, order = self.costs(points).min(), [[*self.system.ranges].index(name) for name in result.names]
        # All that is within the quantile of the reported point must be held, since that point may be the optimum.
        best = least if result.p is None else result.fun
        members = self.members(points, best + quantile - self.error(result, best))
        boxes = np.concatenate([result.inner, result.boundary])
        for row in members[order].T:
            paved = ((boxes[..., 0] <= row) & (row <= boxes[..., 1])).all(axis=1).any()
            if not (paved and np.all((result.lower <= row) & (row <= result.upper))):
                yield f"{dict(zip(result.names, row, strict=True))} is in the set, and is left out"
        named = self.named(members)
        truths = [*self.system.states(named, result.t), self.system.predictions(named, result.t)]
        for (name, band), truth in zip(result.band.items(), truths, strict=True):
            error = np.where(np.isnan(truth), np.inf, 1e-3 * _ERROR * np.nanmax(abs(truth), initial=0.0))
            yield from misses(f"the band of {name}", band[:, :1], band[:, 1:], truth, error)
        for _ in range(8 * bool(len(result.inner))):
            ends = np.take_along_axis(result.inner, self.rng.integers(2, size=(*result.inner.shape[:2], 1)), axis=2)
            corners = ends[..., 0].T[np.argsort(order)]
            if (costs := self.costs(corners)).max() > least + quantile + self.error(result, least):
                yield f"{self.named(corners[:, costs.argmax()])} is in an inner box, and is not in the set"
        for name, sides in result.undetermined.items():
            k, entry = result.names.index(name), self.system.ranges[name]
            if any(getattr(result, side)[k] != (entry.low if side == "lower" else entry.high) for side in sides):
                yield f"{name} is called undetermined, and its interval ends inside its range"
