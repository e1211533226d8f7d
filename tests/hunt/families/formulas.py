"""Random expressions as source text."""

from random_expressions import OPERATIONS, Expression

_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"}


def written(expression, names):
    """With one name for each variable."""
    if not isinstance(expression, Expression):
        return f"({expression!r})" if expression < 0 else repr(expression)
    if expression.operation == "variable":
        return names[expression.operands[0]]
    operands = [written(operand, names) for operand in expression.operands]
    if expression.operation in _SIGNS:
        return f"({operands[0]} {_SIGNS[expression.operation]} {operands[1]})"
    if expression.operation == "negative":
        return f"(-{operands[0]})"
    return f"np.{OPERATIONS[expression.operation][0].__name__}({', '.join(operands)})"


def parameters(ranges):
    return [f"p[{name!r}]" for name in ranges]
