"""What all questions share. An answer is only ever accused with a witness: a true solution that contradicts it."""

from typing import ClassVar

import numpy as np

from hunt.switched import Switched
from hunt.system import Dynamic, magnitude, pick

ALLOWANCE = 1e-6  # of a quantity's size, for what the manual promises only to a tolerance, such as feasibility


class Question:
    """A subclass draws its problem's `arguments` and its verb's `options`, and yields an answer's `faults`."""

    verb: ClassVar[str]
    methods: ClassVar[dict] = {}  # besides the default, for each kind of system
    after = ""  # what the script does with the verb's result

    def __init__(self, rng, system):
        self.rng, self.system, self.points = rng, system, system.samples(rng)
        self.arguments, self.options = [], {}
        # A short limit tests what is returned when the work is cut off.
        self.time_limit = magnitude(rng, -3, -1) if rng.random() < 0.1 else 0.5
        named = self.methods.get(Dynamic if isinstance(system, Dynamic) else type(system))
        crossing = isinstance(system, Switched) and not system.known  # only Taylor models cover these
        if crossing:
            named = [method for method in named or () if method in ("auto", "taylor-model")]
        if named and rng.random() < 0.35:
            self.options["method"] = pick(rng, named)
        if self.options.get("method") != "taylor-model" and not crossing and (luck := rng.random()) < 0.02:
            self.options["engine"], self.time_limit = ("diffrax", 5.0) if luck < 0.002 else ("casadi", 1.0)

    def script(self):
        arguments = "".join(f"    {argument},\n" for argument in ("model", *self.arguments))
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return (
            f"import numpy as np\nimport odebound as ob\n\n{self.system.preamble()}model = {self.system.source()}\n"
            f"problem = ob.Problem(\n{arguments})\n"
            f"result = ob.{self.verb}(problem, time_limit={self.time_limit}{options and ', '}{options})\n{self.after}"
        )

    def faults(self, result):
        raise NotImplementedError

    def outside(self, point):
        for name, value in point.items():
            if not self.system.ranges[name].holds(value):
                yield f"{name} = {value} is outside its range"


def misses(what, lower, upper, truth, error):
    """The worst place where bounds do not hold the truth. A NaN is no bound, and holds nothing."""
    lower, upper, truth, error = np.broadcast_arrays(lower, upper, truth, error)
    excess = np.nan_to_num(np.maximum(lower - truth, truth - upper) - error, nan=np.inf)
    excess = np.where(error == np.inf, 0.0, excess)
    if excess.size and excess.max() > 0:
        at = np.unravel_index(excess.argmax(), excess.shape)
        yield (
            f"{what}: [{lower[at]:.17g}, {upper[at]:.17g}] misses {truth[at]:.17g} +- {error[at]:.2g}"
            f" by {excess[at]:.2g}, at index {[*map(int, at)]}"
        )
