"""The graph's operations as LLVM instructions on vectors."""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from odebound.engines.lowering import is_literal

# How many boxes one instruction handles. NumPy knows the processor, and asking it spares loading LLVM on import.
_EXTENSIONS = np.show_config(mode="dicts").get("SIMD Extensions", {})
LANES = 8 if {"AVX512F", "X86_V4"} & {*_EXTENSIONS.get("baseline", ()), *_EXTENSIONS.get("found", ())} else 4
VECTOR, MASK, BITS = (f"<{LANES} x {element}>" for element in ("double", "i1", "i64"))

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}


class Mask(str):
    """The name of a vector of truth values; any other name stands for a vector of doubles."""


class Instructions:
    """Writes instructions through `assign`, which names a result, and adds what they call to `definitions`."""

    def __init__(self, assign: Callable[[str], str], definitions: dict[str, str]):
        self._assign, self._definitions = assign, definitions

    def vector(self, value: Any) -> str:
        if is_literal(value):
            return f"splat (double 0x{struct.pack('>d', value).hex()})"
        return self._assign(f"uitofp {MASK} {value} to {VECTOR}") if isinstance(value, Mask) else str(value)

    def mask(self, value: Any) -> str:
        if is_literal(value):
            return f"splat (i1 {'true' if value else 'false'})"
        return value if isinstance(value, Mask) else self("less", 0.0, value)

    def __call__(self, operation: str, *operands: Any) -> str:
        assign = self._assign
        if operation in ("and", "or"):
            return Mask(assign(f"{operation} {MASK} {self.mask(operands[0])}, {self.mask(operands[1])}"))
        if operation == "not":
            return Mask(assign(f"xor {MASK} {self.mask(operands[0])}, {self.mask(True)}"))
        if operation == "select":
            condition, a, b = self.mask(operands[0]), self.vector(operands[1]), self.vector(operands[2])
            return assign(f"select {MASK} {condition}, {VECTOR} {a}, {VECTOR} {b}")
        if operation in ("min", "max"):
            return self._extreme(operation, *operands)
        if operation == "sign":
            (x,) = operands
            return self("select", self("less", 0.0, x), 1.0, self("select", self("less", x, 0.0), -1.0, x))
        vectors = [self.vector(operand) for operand in operands]
        if operation in _ARITHMETIC:
            return assign(f"{_ARITHMETIC[operation]} {VECTOR} {vectors[0]}, {vectors[1]}")
        if operation in _COMPARISONS:
            return Mask(assign(f"fcmp {_COMPARISONS[operation]} {VECTOR} {vectors[0]}, {vectors[1]}"))
        if operation == "negative":
            return assign(f"fneg {VECTOR} {vectors[0]}")
        arguments = ", ".join(f"{VECTOR} {vector}" for vector in vectors)
        return assign(f"call {VECTOR} @{self._function(operation, len(vectors))}({arguments})")

    def _extreme(self, operation: str, a: Any, b: Any) -> str:
        """The processor's own instruction passes on a NaN in `b`; one in `a` is added by setting every bit."""
        if is_literal(b):
            a, b = b, a
        result = self("select", self("less", a, b) if operation == "min" else self("less", b, a), a, b)
        if is_literal(a) and not math.isnan(a):
            return result
        assign, first = self._assign, self.vector(a)
        ones = assign(f"sext {MASK} {assign(f'fcmp uno {VECTOR} {first}, {first}')} to {BITS}")
        bits = assign(f"or {BITS} {assign(f'bitcast {VECTOR} {result} to {BITS}')}, {ones}")
        return assign(f"bitcast {BITS} {bits} to {VECTOR}")

    def _function(self, operation: str, count: int) -> str:
        if operation in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[operation]}.v{LANES}f64"
            self._definitions[name] = f"declare {VECTOR} @{name}({VECTOR})"
            return name
        scalar = "pow" if operation == "power" else operation
        name = f"lanes.{scalar}"
        if name not in self._definitions:
            self._definitions[name] = _lane_by_lane(name, scalar, count)
        return name


def _lane_by_lane(name: str, scalar: str, count: int) -> str:
    """A function of the C library, called for each lane."""
    lines = [
        f"declare double @{scalar}({', '.join(['double'] * count)})",
        f"define internal {VECTOR} @{name}({', '.join(f'{VECTOR} %x{k}' for k in range(count))}) noinline nounwind {{",
    ]
    result = "poison"
    for lane in range(LANES):
        lines += [f"%x{k}.{lane} = extractelement {VECTOR} %x{k}, i32 {lane}" for k in range(count)]
        lines.append(f"%y{lane} = call double @{scalar}({', '.join(f'double %x{k}.{lane}' for k in range(count))})")
        lines.append(f"%r{lane} = insertelement {VECTOR} {result}, double %y{lane}, i32 {lane}")
        result = f"%r{lane}"
    return "\n".join([*lines, f"ret {VECTOR} {result}", "}"])
