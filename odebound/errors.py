"""The exceptions that odebound raises for input it cannot use."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class InputError(ValueError):
    """A model, case file, method or option is not usable. The message names the cause and the fix."""


class CaseError(InputError):
    """A case file is not usable. The message names the file and the key."""


class DomainError(InputError):
    """An operation is undefined on the whole of its operand's range."""


class TracingError(InputError, TypeError):
    """Python code did something with a traced value that has no meaning for a range of values."""


class UnsupportedError(InputError):
    """The input is well formed, but the chosen verb or method does not cover it."""


class Cause(NamedTuple):
    """Why something cannot go on. A caller that has its own remedy takes `what` without the `advice`."""

    what: str
    advice: str

    def __str__(self) -> str:
        return f"{self.what[:1].upper()}{self.what[1:]}; {self.advice}."


class UncoveredError(UnsupportedError):
    """A method does not cover a model, and another may stand in."""

    def __init__(self, cause: Cause):
        super().__init__(cause)
        self.cause = cause


def place(names: Iterable[str], values: Iterable[float]) -> str:
    """A point, for a message. Values beyond the names are left out."""
    return ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, values, strict=False))


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its near match, or else the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    if close := get_close_matches(name.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[close[0]]!r}?"
    choices = list(by_lower_case.values())
    if not choices:
        return "there are none to choose from."
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else '.'}"
