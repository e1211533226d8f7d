"""Errors that name the place in a file at which they arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from odebound.errors import InputError


class PlacedError(InputError):
    """Its message names a cell already."""


@contextmanager
def at(place: str, final: bool = False) -> Iterator[None]:
    """Put the place before any complaint. If it is `final`, the blocks around this one add no place of theirs."""
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        raise (PlacedError if final else InputError)(f"{place}: {error}") from None
