"""The exceptions that odebound raises for input it cannot use."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple


class InputError(ValueError):
    """A model, case file, method or option is not usable.

    The message names the cause and the fix. This is a `ValueError`, and the base of `CaseError`, `DomainError`,
    `TracingError` and `UnsupportedError`, so one `except` clause catches them all. A method that finds no bound raises
    nothing, and says so in the `status` and the `message` of its result.

    Example:
        >>> ob.Function(lambda p: p["k"], {"k": (2, 1)})
        Traceback (most recent call last):
        odebound.errors.InputError: k is reversed; write [1, 2].
    """


class CaseError(InputError):
    """A case file, an SBML model or a PEtab problem is not usable.

    The message names the file and, where there is one, the key or the row. This is an `InputError`.

    Example:
        >>> ob.load("missing.toml")
        Traceback (most recent call last):
        odebound.errors.CaseError: missing.toml: it cannot be read (No such file or directory); check the path.
    """


class DomainError(InputError):
    """An operation is undefined on the whole of its operand's range.

    A range that is only partly outside the domain is cut to it, and raises nothing. This is an `InputError`.

    Example:
        >>> np.sqrt(ob.Interval(-2, -1))
        Traceback (most recent call last):
        odebound.errors.DomainError: sqrt is undefined on the whole range [-2, -1]; check the expression and the ranges.
    """


class TracingError(InputError, TypeError):
    """A function of a model cannot be run on values that stand for whole ranges.

    odebound calls your functions on such values to record their formulas, which is called tracing. It fails if a
    function takes the wrong arguments, reads a name that does not exist, or calls a routine that needs plain floats.
    This is both an `InputError` and a `TypeError`.

    Example:
        >>> ob.Function(lambda p: p["rat"] ** 2, {"rate": (1, 2)})
        Traceback (most recent call last):
        odebound.errors.TracingError: there is no entry named 'rat'; did you mean 'rate'?
    """


class UnsupportedError(InputError):
    """The input is well formed, but the chosen verb or method does not cover it.

    The message says what to choose instead. This is an `InputError`.

    Example:
        >>> ob.relax(ob.Function(lambda p: p[0] ** 2, [(1, 2)]), "harrison")
        Traceback (most recent call last):
        odebound.errors.UnsupportedError: the method harrison cannot relax a function; choose from mccormick.
    """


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


def check_path(path: object, what: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of {what}, not {path!r}.")


@contextmanager
def named_after(path: str | os.PathLike[str]) -> Iterator[None]:
    """Bad input inside becomes a `CaseError` that names this file."""
    try:
        yield
    except InputError as error:
        raise CaseError(f"{os.fspath(path)}: {error}") from None


def place(names: Iterable[str], values: Iterable[float]) -> str:
    """A point, for a message. Values beyond the names are left out."""
    return ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, values, strict=False))


def noted(text: str, names: Iterable[str]) -> list[str]:
    """A note on some names, if there are any."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - 8} more" * (len(names) > 8)
    return [f"{text}: {', '.join(names[:8])}{more}."] * bool(names)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its near match, or else the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    if close := get_close_matches(name.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[close[0]]!r}?"
    choices = list(by_lower_case.values())
    if not choices:
        return "there are none to choose from."
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else '.'}"
