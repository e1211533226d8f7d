"""Operations that bring their own rules, such as the root of an equation system."""

from typing import Any


class Custom:
    """Stands in a node in place of an operation's name. Engines never see one, only its `value` as a graph."""

    name: str
    total = False  # whether it is defined for all operands
    entry: Any  # an `Elementary`, for its domain, if it has one operand

    def value(self, *operands: Any) -> Any:
        """In floating point, written over scalars."""
        raise NotImplementedError

    def enclosure(self, *operands: Any) -> Any:
        """On intervals, or on McCormick relaxations; all operands are of one kind."""
        raise NotImplementedError

    def partial(self, index: int, *operands: Any) -> Any:
        """The derivative with respect to an operand, as a graph."""
        raise NotImplementedError
