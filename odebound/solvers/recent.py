"""A memory for what is costly to build and is soon asked for again, such as the factors of a matrix."""

from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(dict[Key, Value]):
    """Holds the `most` entries that were added last."""

    def __init__(self, most: int):
        self._most = most

    def __setitem__(self, key: Key, value: Value) -> None:
        super().__setitem__(key, value)
        for old in list(self)[: -self._most]:
            self.pop(old, None)
