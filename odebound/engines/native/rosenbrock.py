"""Rodas5P (Steinebach, 2023): a linearly implicit scheme of order five, which is stiffly accurate and L-stable.

Each stage solves one linear system with the same matrix. Nothing iterates, so no lane waits for another.
"""

from odebound.engines.native.driver import Driver, Scheme
from odebound.engines.native.factorisation import Factors
from odebound.engines.native.jacobian import PARAMETERS
from odebound.engines.native.memory import Cell, arrays, fill
from odebound.engines.native.routine import Index, Vectors
from odebound.graph.scalar import Condition, Scalar, both, finite, less, maximum, select

# In Hairer and Wanner's form: (1 / (gamma h) - J) k[i] = f(t + node h, x + a @ k) + c @ k / h + d h df/dt.
_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
# fmt: off
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


class Rodas(Scheme):
    """Like the rates, the Jacobian is found at the end of each step and kept for the next."""

    arrays, parameters = 2, PARAMETERS

    def __init__(self, driver: Driver):
        super().__init__(driver)
        routine, given, size = driver.routine, driver.given, driver.size
        self._length: Index = given["entries"] + size  # the derivatives by the time come last
        self._first, self._last, self._results, self._scales, self._doubt, *self._stages = arrays(
            routine, self._length, self._length, given["result_count"], size + 1, *[size] * (1 + len(_NODES))
        )
        self._factors, self._stale = Factors(given["pattern"], size, given["entries"]), Cell(routine, 1.0)
        fill(routine, self._scales, size, given["floors"].__getitem__)
        self._scales[size] = given["times"][given["stretches"]] - given["times"][0]

    def restart(self) -> None:
        self._stale.value = 1.0

    def _linearise(self, elapsed: Scalar, state: Vectors, slope: Vectors, matrix: Vectors) -> None:
        driver, given = self.driver, self.driver.given
        driver.evaluate(elapsed, state, slope)
        model = given["jacobian"], given["jacobian_tables"], given["rate"], given["tables"]
        memory = driver.inputs, driver.held, driver.kept, self._scales, self._results
        driver.routine.call(*model, driver.time, state, *memory)
        fill(driver.routine, matrix, self._length, lambda k: finite(self._results[given["sources"][k]]))

    def _combined(self, weights: tuple[float, ...], row: Index) -> Scalar:
        return sum(weight * stage[row] for weight, stage in zip(weights, self._stages, strict=False))

    def attempt(self, elapsed: Scalar, step: Scalar, arrival: Scalar) -> Scalar:
        driver, routine, trial = self.driver, self.driver.routine, self.driver.trial
        with routine.when_any(self._stale.true):
            self._linearise(elapsed, driver.state, driver.slopes[0], self._first)
            self._stale.value = 0.0
        inverse, by_time = 1 / select(less(0, step), step, 1.0), self._first.after(driver.given["entries"])
        self._factors.factorise(shift := inverse / _GAMMA, self._first)
        for node, a, c, d, stage in zip(_NODES, _A, _C, _D, self._stages, strict=True):
            if a:
                with routine.count(driver.size) as row:
                    trial[row] = driver.state[row] + self._combined(a, row)
                driver.evaluate(elapsed + node * step, trial, stage)
            with routine.count(driver.size) as row:
                rate = stage[row] + inverse * self._combined(c, row) if a else driver.slopes[0][row]
                stage[row] = rate + d * step * by_time[row] if d else rate
            self._factors.solve(stage)
        fill(routine, trial, driver.size, lambda row: trial[row] + self._stages[-1][row])
        self._linearise(arrival, trial, driver.slopes[-1], self._last)
        self._estimate(step, shift)
        return driver.error(lambda row: self._doubt[row] + 0 * driver.slopes[-1][row])  # NaN at a wall

    def _estimate(self, step: Scalar, shift: Scalar) -> None:
        """The last stage estimates the error, but the Jacobian at the start has damped it.

        Just before a kink or beside a root of zero, that is far stiffer than the rest of the step, and would hold a
        state still with hardly any estimate. There the estimate is also damped by the Jacobian at the end instead.
        If it then outweighs the state, neither Jacobian says anything, and the whole motion counts as error.
        """
        driver, routine, factors, doubt = self.driver, self.driver.routine, self._factors, self._doubt
        estimate, softened = self._stages[-1], Cell(routine)

        def softens(row: Index) -> Condition:
            first, last = (abs(matrix[factors.pivots[row]]) for matrix in (self._first, self._last))
            return less(2 * (shift + last), first)

        with routine.count(driver.size) as row:
            doubt[row] = estimate[row]
            softened.change(softens(row), 1.0)
        with routine.when_any(softened.true):
            with routine.count(driver.size) as row:
                doubt[row] = factors.product(self._last, estimate, row) - factors.product(self._first, estimate, row)
            factors.factorise(shift, self._last)
            factors.solve(doubt)
            with routine.count(driver.size) as row:
                second = abs(estimate[row] + doubt[row])
                lost = both(softens(row), less(driver.magnitude(row), second))
                second = maximum(second, select(lost, abs(step * driver.slopes[-1][row]), 0.0))
                doubt[row] = select(softened.true, maximum(abs(estimate[row]), second), estimate[row])

    def between(self, part: float, step: Scalar, row: Index) -> Scalar:
        """By the stages, since the rates of a stiff state magnify its error."""
        start, end = self.driver.state[row], self.driver.trial[row]
        weights = tuple(part * (1 - part) * (a + part * (b + part * c)) for a, b, c in zip(*_DENSE, strict=True))
        return start + part * (end - start) + self._combined(weights, row)

    def conclude(self, accepted: Condition, step: Scalar) -> None:
        driver, routine = self.driver, self.driver.routine
        fill(routine, self._first, self._length, lambda k: select(accepted, self._last[k], self._first[k]))
        with routine.count(driver.given["reset_count"]) as row:
            self._stale.change(both(accepted, both(less(0, driver.resets[row]), less(0, abs(driver.trial[row])))), 1.0)
