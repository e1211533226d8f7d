"""Seeded random expressions that evaluate with NumPy's functions, in any arithmetic, and with mpmath.

f = random_expression(rng, variables=2)
f(x)        # x is a sequence of floats, arrays, nodes, intervals or relaxations
f.exact(x)  # an mpmath number, or None where f is undefined
"""

import operator
from dataclasses import dataclass

import mpmath
import numpy as np

from odebound.graph.number import operate
from odebound.graph.steps import Staircase

PRECISION = 300  # bits

UNARY = {
    "negative": (operator.neg, operator.neg),
    "abs": (np.abs, abs),
    "exp": (np.exp, mpmath.exp),
    "log": (np.log, mpmath.log),
    "log10": (np.log10, mpmath.log10),
    "sqrt": (np.sqrt, mpmath.sqrt),
    "sin": (np.sin, mpmath.sin),
    "cos": (np.cos, mpmath.cos),
    "tan": (np.tan, mpmath.tan),
    "asin": (np.arcsin, mpmath.asin),
    "acos": (np.arccos, mpmath.acos),
    "atan": (np.arctan, mpmath.atan),
    "sinh": (np.sinh, mpmath.sinh),
    "cosh": (np.cosh, mpmath.cosh),
    "tanh": (np.tanh, mpmath.tanh),
}
BINARY = {
    "add": (operator.add, operator.add),
    "subtract": (operator.sub, operator.sub),
    "multiply": (operator.mul, operator.mul),
    "divide": (np.divide, operator.truediv),
    "power": (np.power, operator.pow),
    "min": (np.minimum, min),
    "max": (np.maximum, max),
}
OPERATIONS = UNARY | BINARY
_KINKED = ("abs", "min", "max")
_EXPONENTS = (2, 2, 3, 4, 5, -1, -2, -3, 0.5, 0.3, 1.852, -0.7)


def exact(operation, *operands):
    """One operation in mpmath, at its working precision; None where it has no real value."""
    if any(x is None for x in operands):
        return None
    try:
        value = OPERATIONS[operation][1](*map(mpmath.mpf, operands))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


@dataclass(frozen=True)
class Expression:
    """An operation on expressions and floats, or "variable" with an index."""

    operation: str
    operands: tuple

    def __call__(self, x):
        if self.operation == "variable":
            return x[self.operands[0]]
        return OPERATIONS[self.operation][0](*(a(x) if isinstance(a, Expression) else a for a in self.operands))

    def exact(self, x):
        """The value at floats or mpmath numbers; None where it is undefined, or a part is far beyond a double."""
        if self.operation == "variable":
            return (
                x[self.operands[0]] if isinstance(x[self.operands[0]], mpmath.mpf) else mpmath.mpf(x[self.operands[0]])
            )
        with mpmath.workprec(max(PRECISION, mpmath.mp.prec)):
            value = exact(self.operation, *(a.exact(x) if isinstance(a, Expression) else a for a in self.operands))
        return value if value is not None and (not value or abs(mpmath.mag(value)) < 1500) else None

    def __repr__(self):
        if self.operation == "variable":
            return f"x[{self.operands[0]}]"
        return f"{self.operation}({', '.join(map(repr, self.operands))})"


def _make(operation, *operands):
    return Expression(operation, operands)


def random_expression(rng, variables=2, depth=3, *, total=True, smooth=False):
    """An expression in x[0] to x[variables - 1]. No operation has constants alone as operands.

    If `total`, operands are squeezed into each domain, with room to spare, and exponentials stay moderate.
    If `smooth`, there is no abs, min or max.
    """
    if depth == 0:
        return _make("variable", int(rng.integers(variables)))

    def part():
        return random_expression(
            rng, variables, int(rng.integers(max(depth - 2, 0), depth)), total=total, smooth=smooth
        )

    def positive(a):
        return _make("add", _make("power", a, 2.0), round(rng.uniform(0.3, 2), 2)) if total else a

    def within(a, size):
        return _make("multiply", size, _make(str(rng.choice(["sin", "tanh"])), a)) if total else a

    names = [*UNARY, *BINARY, *["add", "subtract", "multiply", "multiply", "power"] * 2]
    name = str(rng.choice([name for name in names if not (smooth and name in _KINKED)]))
    a = part()
    if name in ("log", "log10", "sqrt"):
        return _make(name, positive(a))
    if name in ("asin", "acos", "tan", "exp", "sinh", "cosh"):
        return _make(name, within(a, {"asin": 0.9, "acos": 0.9, "tan": 1.3}.get(name, 2.5)))
    if name in UNARY:
        return _make(name, a)
    if name == "power":
        if rng.random() < 0.2:
            return _make(name, positive(a) if rng.random() < 0.7 else 1.7, within(part(), 2.0))
        exponent = float(rng.choice(_EXPONENTS))
        return _make(name, a if exponent > 0 and exponent.is_integer() else positive(a), exponent)
    b = part() if rng.random() < 0.75 else round(rng.uniform(0.1, 3), 2) * float(rng.choice([-1, 1]))
    a, b = (a, b) if rng.random() < 0.5 else (b, a)
    if name == "divide" and isinstance(b, Expression):
        b = positive(b) if rng.random() < 0.5 else _make("negative", positive(b))
    return _make(name, a, b)


_TABLE = Staircase.of([-1.5, -0.25, 0.0, 1.0], [2.0, -1.0, 0.5, 3.0, 1.0])
_STEPS = {
    "less": operator.lt,
    "less_equal": operator.le,
    "and": lambda a, b: a and b,
    "or": lambda a, b: a or b,
    "not": operator.not_,
    "floor": mpmath.floor,
    _TABLE: lambda x: mpmath.mpf(_TABLE.levels[sum(edge <= x for edge in _TABLE.edges.tolist())]),
}


class Step(Expression):
    """An operation that jumps. A branch that is not chosen may be undefined."""

    def __call__(self, x):
        return operate(self.operation, *(a(x) for a in self.operands))

    def exact(self, x):
        values = [a.exact(x) for a in self.operands]
        if self.operation == "select":
            return None if values[0] is None else values[1 if values[0] else 2]
        with mpmath.workprec(PRECISION):
            return None if None in values else _STEPS[self.operation](*values)


def random_stepped_expression(rng, variables=2, depth=2, *, total=True):
    """A random expression with choices, floors and tables. If not `total`, its branches may be undefined."""

    def part(total=total):
        if depth > 1 and rng.random() < 0.5:
            return random_stepped_expression(rng, variables, depth - 1, total=total)
        return random_expression(rng, variables, int(rng.integers(3)), total=total)

    def condition():
        name = str(rng.choice(["less", "less_equal", "and", "or", "not"], p=[0.35, 0.35, 0.1, 0.1, 0.1]))
        if name.startswith("less"):
            return Step(name, (part(True), part(True)))
        return Step(name, (condition(),) if name == "not" else (condition(), condition()))

    name = ["select", "select", "floor", _TABLE][rng.integers(4)]
    step = Step(name, (condition(), part(), part()) if name == "select" else (part(),))
    return _make(str(rng.choice(["add", "multiply"])), step, part(True))


def random_box(rng, variables=2, reach=2.0):
    """An array [variable, (low, high)], of widths from a hundredth of the reach to twice the reach."""
    centre, radius = rng.uniform(-reach, reach, variables), reach * 10 ** rng.uniform(-2.3, 0, variables)
    return np.stack([centre - radius, centre + radius], axis=1)


def random_points(rng, box, count):
    """An array [point, variable] in a finite box. A fifth of the coordinates lie on its faces."""
    low, high = np.asarray(box, dtype=float).T
    part = np.clip(rng.uniform(-0.125, 1.125, (count, len(low))), 0, 1)
    return np.clip((1 - part) * low + part * high, low, high)
