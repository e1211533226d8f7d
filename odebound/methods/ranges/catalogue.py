"""The methods for problems without time, in order of preference."""

from odebound.methods.method import Method
from odebound.methods.ranges.natural import McCormickRelaxation, Natural

METHODS: tuple[type[Method], ...] = (Natural, McCormickRelaxation)
