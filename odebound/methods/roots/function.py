"""Implicit functions that other models can call: roots as operations of the graph, with rules for each arithmetic."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.arithmetic.interval import EPSILON, Interval, as_scalar
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.engines import engine_named
from odebound.errors import DomainError, InputError
from odebound.graph.custom import Custom
from odebound.graph.elementary import Elementary, Shape
from odebound.graph.node import Node
from odebound.graph.number import Number, Vector, operate
from odebound.graph.scalar import Scalar, both, clamp, less, less_equal, select
from odebound.methods.roots.branch import Branch
from odebound.methods.roots.findings import uniqueness
from odebound.methods.roots.programs import RootPrograms
from odebound.methods.roots.residuals import McCormickResidual
from odebound.methods.roots.tightening import Tightening
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.problem import Problem
from odebound.solvers.paths.intervals import higher, relaxation

_MOST_ARGUMENTS = 5  # an interval tape has room for no more operands
_CUTS = 6  # Newton steps on a relaxed equation; each gives a valid plane, and is unrolled into the kernel


class ImplicitFunction:
    """The root of an equation system, as a function of its ranges that other models can call.

    Call it like `np.exp`, with one value for each of the model's `variable_names`. It takes numbers, arrays,
    `Interval`, `McCormick` and the arguments of any model's functions. It returns the unknown, or a vector of the
    unknowns. Its domain is the box of the ranges, and a number outside that raises `DomainError`.

    Args:
        model: An `Implicit` with one to five ranges, or a `Problem` of one. It is refused unless it is proved to have
            exactly one root, which is regular, for all values in the ranges.

    Attributes:
        model: The equation system.

    Example:
        >>> lambert = ob.ImplicitFunction(ob.Implicit.inverse(lambda z: z * np.exp(z), [(-0.5, 3)], [(0, 10)]))
        >>> round(float(lambert(1)), 4)
        0.5671
        >>> lambert(1) in lambert(ob.Interval(0.9, 1.1))
        True
    """

    @in_standard_arithmetic
    def __init__(self, model: Implicit | Problem):
        system = Problem.of(model).model
        if not isinstance(system, Implicit):
            raise InputError(f"an implicit function needs an equation system, not {system.kind}.")
        if not 1 <= len(system.variables) <= _MOST_ARGUMENTS:
            raise InputError(f"an implicit function takes 1 to {_MOST_ARGUMENTS} ranges, not {len(system.variables)}.")
        workspace = Workspace(Problem(system), engine_named("native"), 1e-10)
        tightening = Tightening(workspace, McCormickResidual(), general=False, rounds=True, pieces=1024)
        if tightening.whole.lower[0, 0] == np.inf or not uniqueness(system, tightening.contractor, tightening.whole)[0]:
            raise InputError("the equations are not proved to have exactly one root; `bound` tells more.")
        self.model, branch = system, Branch(tightening)
        self._arguments = [Argument(entry.name, entry.low, entry.high) for entry in system.variables]
        self._roots: list[Root] = []
        self._roots += [Root(branch, index, self._roots) for index in range(branch.size)]

    @in_standard_arithmetic
    def __call__(self, *values: Any) -> Any:
        names = self.model.variable_names
        if len(values) != len(names):
            raise InputError(f"this function takes {len(names)} values ({', '.join(names)}), not {len(values)}.")
        if not (general := any(isinstance(x, Number) for x in values)):
            values = tuple(map(as_scalar, values))
        inside = [operate(argument, x) for argument, x in zip(self._arguments, values, strict=True)]
        for argument, x in zip(self._arguments, inside, strict=True):
            if not isinstance(x, Number) and np.isnan(x).any():
                raise DomainError(f"{argument.name} is called outside that range; widen it.")
        roots = [operate(root, *inside) for root in self._roots]
        if len(roots) == 1:
            return roots[0]
        return Vector.of(roots, self.model.names) if general else np.array(roots)

    def __repr__(self) -> str:
        return f"ImplicitFunction({self.model!r})"


class Argument(Custom):
    """The identity, with the range of one of the system's variables as its domain."""

    def __init__(self, name: str, low: float, high: float):
        self.variable = name
        self.name = f"an implicit function of {name} in [{low:g}, {high:g}]"
        self.entry = Elementary(self.name, np.positive, np.ones_like, Shape.CONVEX, domain=(low, high))

    def value(self, *operands: Any) -> Any:
        (x,), (low, high) = operands, self.entry.domain
        return select(both(less_equal(low, x), less_equal(x, high)), x, np.nan)

    def enclosure(self, *operands: Any) -> Any:
        (x,) = operands
        if isinstance(x, McCormick):
            return relaxation(x, self.enclosure(x.interval), x.under, x.over.scaled(-1.0))
        inside = x.cut_to_domain(self.entry)
        return inside.lift(inside.lower) if x.is_point else inside

    def partial(self, index: int, *operands: Any) -> Any:
        return 1.0


class Root(Custom):
    """One unknown, as a function of arguments that lie in the system's box."""

    def __init__(self, branch: Branch, index: int, siblings: list["Root"]):
        self._branch, self.index, self.siblings = branch, index, siblings
        self.model, self.equations = branch.model, tuple(branch.equations)  # these need no pivoting
        self.name = f"the implicit function {branch.model.names[index]}"
        # Nothing is known of its shape, so it passes for a function that is not defined everywhere.
        self.entry = Elementary(self.name, np.positive, np.ones_like, Shape.BRANCHES)

    def value(self, *operands: Any) -> Any:
        root, settled = self._branch.root(operands)
        return select(settled, root[self.index], np.nan)

    def partial(self, index: int, *operands: Any) -> Any:
        roots = [operate(sibling, *operands) for sibling in self.siblings]
        return self._branch.derivatives(roots, operands)[self.index][index]

    def enclosure(self, *operands: Any) -> Any:
        variables = self._branch.model.variables
        ranges = [x.interval if isinstance(x, McCormick) else x for x in operands]
        box = [_inside(x, entry.low, entry.high) for x, entry in zip(ranges, variables, strict=True)]
        interval = box[0].of(self._extreme(box, upper=False).lower, self._extreme(box, upper=True).upper)
        if not isinstance(operands[0], McCormick):
            return interval
        if not any(isinstance(x, Node) for number in operands for x in (number.lower, number.under.value)):
            return relaxation(operands[0], interval, *self._solved(operands, box))
        centre, middle, slopes = self._branch.expansion(box)
        terms = zip(slopes[self.index], operands, centre, strict=True)
        plain = sum((x - at) * x.lift(slope) for slope, x, at in terms) + operands[0].lift(middle[self.index])
        sides = [plain.under, plain.over.scaled(-1.0)]
        if self._branch.size == 1:
            sides = [
                higher(side, self._cut(operands, interval, sign)) for side, sign in zip(sides, (1.0, -1.0), strict=True)
            ]
        return relaxation(operands[0], interval, *sides)

    def _extreme(self, box: Sequence[Interval], upper: bool) -> Interval:
        """An enclosure on the face of the box that holds the least or the greatest value."""
        face = []
        for x, slope in zip(box, self._branch.slopes[self.index], strict=True):
            monotone = slope.lower >= 0 or slope.upper <= 0
            face.append(x.lift(x.upper if (slope.lower >= 0) == upper else x.lower) if monotone else x)
        return self._branch.mean_value(face, *self._branch.expansion(face))[self.index]

    def _cut(self, operands: Sequence[McCormick], interval: Interval, sign: float) -> Side:
        """A plane under sign * z: Newton's method on the relaxed equation, which rises with z (corollary 3.2)."""
        count = max(len(side.slopes) for x in operands for side in (x.under, x.over))
        point, best = interval.midpoint, Side(-np.inf)
        for _ in range(_CUTS):
            seed = Side(point, (0.0,) * count + (1.0,))
            (residual,) = self._branch.residuals([operands[0].of(interval, seed, seed)], operands)
            cut = residual.under if sign < 0 else residual.over
            *slopes, steepness = (*cut.slopes, *[0.0] * (count + 1))[: count + 1]
            rounding = 64 * EPSILON * (abs(point) + residual.interval.width / abs(steepness))
            plane = Side(
                sign * (point - cut.value / steepness) - rounding, tuple(-sign * x / steepness for x in slopes)
            )
            best = select_side(less(0, steepness), higher(best, plane), best)
            point = clamp(sign * best.value, interval.lower, interval.upper)
        return best

    def _solved(self, operands: Sequence[McCormick], box: Sequence[Interval]) -> list[Side]:
        """For operands that are numbers and not nodes, solve the convex programs of Cao and Khan's theorem 3.6."""
        ranges = [*(operate(sibling, *box) for sibling in self.siblings), *box]
        limits = [x.under for x in operands] + [x.over for x in operands]
        rows = np.broadcast_arrays(*(x.lower for x in ranges), *(x.upper for x in ranges), *(x.value for x in limits))
        table = np.reshape(rows, (len(rows), -1))
        found = _programs(self._branch.model).between(*np.split(table, np.cumsum([len(ranges)] * 2 + [len(box)])))
        sides = []
        for value, slopes in zip(found.values[:, self.index], found.slopes[:, self.index], strict=True):
            side = Side(value.reshape(rows[0].shape)[()])
            for slope, limit in zip(slopes, limits, strict=True):
                side = side.plus(Side(0.0, limit.slopes).scaled(slope.reshape(rows[0].shape)[()]))
            sides.append(side)
        return sides


def _inside(x: Interval, low: float, high: float) -> Interval:
    lower: Scalar = clamp(x.lower, low, high)
    return x.of(lower, lower if x.is_point else clamp(x.upper, low, high))


@lru_cache(maxsize=16)
def _programs(model: Implicit) -> RootPrograms:
    return RootPrograms(model, McCormickResidual())
