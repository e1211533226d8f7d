"""Systems of equations, whose roots are functions of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node, variable
from odebound.graph.relation import Relation
from odebound.graph.scalar import maximum
from odebound.graph.trace import call
from odebound.models.model import Model
from odebound.models.quantities import as_range, named_entries


class Implicit(Model):
    """A system of equations `residual(z, p) = 0`, whose roots `z` depend on the ranges in `p`.

    All roots inside the ranges of the unknowns count, and there may be several or none. `bound` encloses them, and its
    result is `unique` if there is proved to be exactly one for all values of `p`. The functions of a `Problem` get the
    unknowns as their argument `x`.

    Args:
        residual: `residual(z, p)` returns a list of expressions that are zero at a root. An entry may also be a
            comparison, either `a == b` or an inequality that a root must meet.
        z: A list or a dictionary with a finite `(low, high)` pair for each unknown.
        p: A list or a dictionary whose entries are numbers, `(low, high)` pairs, `Range` or `Uncertain`.

    Attributes:
        names: The names of the unknowns, which are `z[0]`, `z[1]` and so on for a list.
        variable_names: The names of the entries of `p` that have a range, in the order of a point's coordinates.
        inverse: `Implicit.inverse(function, z, p)` returns the system `function(z) = p`, whose root is the inverse
            function.

    Example:
        >>> root = ob.Implicit(lambda z, p: [z["z"] ** 2 - p["a"]], {"z": (0.5, 5)}, {"a": (1, 4)})
        >>> found = ob.bound(root)
        >>> found.lower.round(3).tolist(), found.upper.round(3).tolist(), found.unique
        ([1.0], [2.0], True)
    """

    kind = "an equation system"

    @in_standard_arithmetic
    def __init__(self, residual: Callable[..., Any], z: Any, p: Any = ()):
        super().__init__(p)
        self._refuse_signals()
        boxes = named_entries(z, "z")
        if not boxes:
            raise InputError("an equation system needs at least one unknown; give z a range.")
        self.names = tuple(boxes)
        self.states = tuple(map(variable, self.names))
        self.ranges = tuple(as_range(box, f"the range of {name}") for name, box in boxes.items())
        stated = call(residual, "residual", {"z": self.x, "p": self.p}, count=len(boxes), entries=self._attributes)
        result = np.ravel(np.asarray(stated, dtype=object))
        relations = [x if isinstance(x, Relation) else Relation(x, equality=True) for x in result]
        if not relations:
            raise InputError("there are unknowns but no equations; add them.")
        self.equations = self.checked([x.residual for x in relations if x.equality], "residual")
        self.inequalities = self.checked([x.residual for x in relations if not x.equality], "residual")
        # All that is zero exactly at the roots, for methods that know equations alone.
        self.residuals: tuple[Node, ...] = (*self.equations, *(maximum(x, 0.0) for x in self.inequalities))

    @classmethod
    def inverse(cls, function: Callable[..., Any], z: Any, p: Any) -> "Implicit":
        """The z at which function(z) equals p."""

        def residual(z: Any, p: Any) -> Any:
            values = np.ravel(np.asarray(call(function, "the function", {"z": z}, count=len(p)), dtype=object))
            if len(values) != len(p):
                raise InputError(f"the function returns {len(values)} values, and p has {len(p)}; give one each.")
            return [value - wanted for value, wanted in zip(values, p, strict=True)]

        return cls(residual, z, p)

    def with_unknowns(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ranges of the unknowns, above boxes of the variables [variable, box]."""
        low, high = np.repeat(np.array(self.ranges).T[..., None], lower.shape[1], axis=2)
        return np.concatenate([low, lower]), np.concatenate([high, upper])

    @property
    def expressions(self) -> tuple[Node, ...]:
        return self.residuals

    def __repr__(self) -> str:
        return f"Implicit(unknowns={list(self.names)}, variables={list(self.variable_names)})"
