"""Refuse a function whose parameters' names show that it takes its arguments in another order.

With one state, a rate written for `odeint` also runs with the time and the state swapped, and gives wrong bounds.
"""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

from odebound.errors import TracingError

# Letter case counts, since T is usually a temperature.
_TIMES = frozenset({"t", "tt", "ts", "time", "Time", "times", "tspan", "t_span", "timepoint", "timepoints", "TIME"})
_STATES = frozenset({"state", "states", "y0", "x0"})
_PARAMETERS = frozenset({"p", "params", "parameters", "pars", "theta"})
_LOOSER_TIMES = re.compile(r"(t|time)_\w+|days?|hours?|minutes|seconds|years?")  # only as the states' name


def positional_names(function: Callable[..., Any]) -> list[str]:
    """A wrapper's own parameters decide, as it may reorder them. One of `*args` has those of what it wraps."""
    names: list[str] = []
    for follow_wrapped in (False, True):
        try:
            declared = inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values()
        except (TypeError, ValueError):
            continue
        names = [x.name for x in declared if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        if len(names) > 1:
            break
    return names


def check_order(names: Sequence[str], role: str, expected: Sequence[str], advice: str = "") -> None:
    """`names` are the function's own, and `expected` those of what it is passed: t, p, and x or y for the states."""
    given = {meant: name.strip("_") for meant, name in zip(expected, names, strict=False)}
    swapped = given.get("x") in {*_PARAMETERS, "t"} and given.get("p") in {*_STATES, "x", "y"}
    if swapped or _misplaces_time(given):
        raise TracingError(
            f"{role} takes ({', '.join(names[: len(expected)])}), but is called in the order ({', '.join(expected)}); "
            f"{advice}reorder its parameters, or rename them if they are in that order already."
        )


def _misplaces_time(given: dict[str, str]) -> bool:
    if "t" not in given or given["t"] in _TIMES:
        return False
    time, states = given["t"], given.get("x", given.get("y"))
    # y may be a coordinate, as in du/dy. But (y, x) is dy/dx, and (y, _) is a rate that ignores the time.
    if time in _STATES or not _TIMES.isdisjoint(given.values()) or (time in ("y", "Y") and states in ("x", "", "tau")):
        return True
    named = _LOOSER_TIMES.fullmatch(time) or time == ""
    return not named and states is not None and bool(_LOOSER_TIMES.fullmatch(states))
