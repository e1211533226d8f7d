"""Python needs a plain answer where it branches on a traced value or indexes by one. `branching.py` gives it."""

from contextvars import ContextVar
from typing import Any, NoReturn

from odebound.errors import TracingError

respondent: ContextVar[Any] = ContextVar("respondent", default=None)


def refuse_comparison(*_: object) -> NoReturn:
    raise TracingError(
        "a value that stands for a whole range cannot be compared here; write np.where(condition, a, b), "
        "np.maximum(a, b), np.minimum(a, b), np.abs(a) or np.clip(a, low, high)."
    )


def holds(condition: Any) -> bool:
    """The truth of a condition's node, in the branch that is being traced."""
    if condition.value is not None:
        return bool(condition.value)
    return bool((respondent.get() or refuse_comparison()).holds(condition))


def whole_value(node: Any) -> int:
    """The value of a node that is a whole number, in the branch that is being traced."""
    if node.value is not None:
        return int(node.value)
    return int((respondent.get() or refuse_comparison()).whole_value(node))
