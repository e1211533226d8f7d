"""The explicit pair of Dormand and Prince (1980), with Hairer and Wanner's test for stiffness."""

from collections.abc import Callable

from odebound.engines import monitoring
from odebound.engines.native.driver import Driver, Scheme
from odebound.engines.native.memory import Cell
from odebound.engines.native.routine import Index
from odebound.graph.scalar import Condition, Scalar, both, less, less_equal, select

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_BETWEEN_LAST_STAGES = tuple(a - b for a, b in zip(_WEIGHTS[-1], (*_WEIGHTS[-2], 0.0), strict=True))
# A lane is stiff if its step is longer than its fastest time constant at so many tests in a row, so many steps apart.
_TESTS, _STEPS_APART = 4, 32


class DormandPrince(Scheme):
    arrays = 7

    def __init__(self, driver: Driver):
        super().__init__(driver)
        self._next_test, self._signs = Cell(driver.routine, float(_STEPS_APART)), Cell(driver.routine)

    def attempt(self, elapsed: Scalar, step: Scalar, arrival: Scalar) -> Scalar:
        driver = self.driver
        for node, weights, slope in zip(_NODES, _WEIGHTS, driver.slopes[1:], strict=True):
            with driver.routine.count(driver.size) as row:
                driver.trial[row] = driver.state[row] + step * self.combined(weights, row)
            driver.evaluate(elapsed + node * step, driver.trial, slope)
        return driver.error(lambda row: self.combined(_ERROR_WEIGHTS, row), step)

    def combined(self, weights: tuple[float, ...], row: Index) -> Scalar:
        return sum(weight * slope[row] for weight, slope in zip(weights, self.driver.slopes, strict=False) if weight)

    def between(self, part: float, step: Scalar, row: Index) -> Scalar:
        driver = self.driver
        ends = (x[row] for x in (driver.state, driver.trial, driver.slopes[0], driver.slopes[-1]))
        return monitoring.interpolated(part, step, *ends)

    def conclude(self, accepted: Condition, step: Scalar) -> None:
        """The last two stages have the same time, so their differences show the fastest time constant."""
        driver = self.driver
        due = both(accepted, less_equal(self._next_test.value, driver.taken))
        with driver.routine.when_any(due):
            states = self._squares(lambda row: self.combined(_BETWEEN_LAST_STAGES, row))  # divided by the step
            fast = less(states, self._squares(lambda row: driver.slopes[-1][row] - driver.slopes[-2][row]))
            self._signs.change(due, select(fast, self._signs.value + 1, 0.0))
            self._next_test.change(due, driver.taken + _STEPS_APART)
            driver.give_up_as_stiff(both(due, less_equal(_TESTS, self._signs.value)), step)

    def _squares(self, entry: Callable[[Index], Scalar]) -> Scalar:
        driver = self.driver
        return driver.routine.total(driver.size, 0, lambda row: (entry(row) / driver.scale(row)) ** 2)
