"""The rewrites that all engines share, so that they compute the same thing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from odebound.graph.elementary import LARGEST_MULTIPLIED_POWER
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.number import operate

Operations = Callable[..., Any]


def is_literal(value: Any) -> bool:
    return isinstance(value, float | bool)


def lowered(apply: Operations) -> Operations:
    """An engine's operations, with those on literals done at once and small whole powers multiplied out."""

    def lower(operation: str, *operands: Any) -> Any:
        if all(map(is_literal, operands)):
            return operate(operation, *operands).item()
        if operation == "select" and is_literal(operands[0]):
            return operands[1] if operands[0] else operands[2]
        if operation == "power" and is_literal(exponent := operands[1]):
            if exponent == 0:
                return 1.0
            if exponent % 1 == 0 and abs(exponent) <= LARGEST_MULTIPLIED_POWER:
                base = operands[0] if exponent > 0 else apply("divide", 1.0, operands[0])
                result = base
                for digit in f"{int(abs(exponent)):b}"[1:]:
                    result = apply("multiply", result, result)
                    result = apply("multiply", result, base) if digit == "1" else result
                return result
        return apply(operation, *operands)

    return lower


def translate(outputs: Sequence[Node], bindings: Mapping[Node, Any], apply: Operations) -> list[Any]:
    """The outputs in an engine's own values; one that depends on nothing is a literal."""
    return evaluate(outputs, bindings, float, lowered(apply))
