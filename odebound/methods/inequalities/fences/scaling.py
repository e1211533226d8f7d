"""Ranges as ratios to one of them, where that one only sets the pace.

If the rates are homogeneous of degree one in some variables, as in all their rate constants, then multiplying these by
a factor gives the same path at that many times the speed. Boxes of their ratios then need one dimension less.
"""

import numpy as np

from odebound.arithmetic.extended import Extended
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.models.balances import EXPANSION
from odebound.models.ode import ODE


class Scaling:
    """Coordinates of the model's box. The `followers` are divided by the `leader`; without any, nothing changes."""

    def __init__(self, model: ODE, leader: int = 0, followers: tuple[int, ...] = ()):
        self._leader, self._followers, self._ends = leader, list(followers), np.array(model.box)
        self.box, self.fastest = self._ends.copy(), 1.0
        if followers:
            ratios = Extended.of(*self._ends[:, self._followers]) / (pace := Extended.of(*self._ends[:, leader]))
            self.box[:, self._followers], self.fastest = (ratios.lower, ratios.upper), float((pace / pace).upper[0])

    @classmethod
    def led_by(cls, model: ODE, speed: Node) -> "Scaling":
        """By a variable of the speed, for rates that do not depend on the time."""
        rows, order = EXPANSION(model.phases.rates), ordered(model.phases.rates)
        factors = {serial for row in rows for monomial in row for serial, _ in monomial}
        hidden = variables_of(*model.initial, *(x for x in order if x.operands and x.serial in factors))
        places = {x.node.serial: k for k, x in enumerate(model.variables) if x.low > 0 and x.node not in hidden}
        powers = [{k: power for k, power in monomial if k in places} for row in rows for monomial in row]
        constants = {k for term in powers for k in term} - {k for term in powers for k in term if term[k] != 1}
        leaders = sorted(constants & {x.serial for x in variables_of(speed)})
        if not leaders or any(len(constants & term.keys()) != 1 for term in powers):
            return cls(model)
        return cls(model, places[leaders[0]], tuple(sorted(places[k] for k in constants - {leaders[0]})))

    def encoded(self, points: Array) -> Array:
        found = points.copy()
        if self._followers:
            found[self._followers] /= points[self._leader]
        return found

    def decoded(self, points: Array) -> Array:
        """The nearest points of the model's box."""
        found = points.copy()
        if self._followers:
            low, high = self._ends[:, self._followers] / points[self._followers]
            pace = np.clip(
                np.clip(points[self._leader], low.max(axis=0), high.min(axis=0)), *self._ends[:, self._leader]
            )
            found[self._leader], found[self._followers] = pace, points[self._followers] * pace
        return np.asarray(np.clip(found, *self._ends))

    def at_least_pace(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Boxes [end, variable, box] with the same paths, and how many times as fast the model may take those.

        That is less than one for a box that holds no point of the model's.
        """
        ends = np.array([lower, upper])
        if not self._followers:
            return ends, np.ones(lower.shape[1])
        ratios = Extended.of(*ends[:, self._followers])
        allowed = Extended.of(*self._ends[:, self._followers]) / ratios
        least = np.maximum(lower[self._leader], allowed.lower.max(axis=0))
        most = np.minimum(upper[self._leader], allowed.upper.min(axis=0))
        scaled = ratios * Extended.of(least, least)
        ends[:, self._leader], ends[:, self._followers] = least, (scaled.lower, scaled.upper)
        return ends, np.nextafter(most / least, np.inf)
