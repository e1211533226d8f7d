"""Refuse a function whose parameters' names show that it takes its arguments in another order, or warn of it.

With one state, a rate written for `odeint` also runs with the time and the state swapped, and gives wrong bounds.
"""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

from odebound.errors import TracingError
from odebound.graph.user_code import warn

# Letter case counts, since T is usually a temperature.
_TIMES = frozenset({"t", "tt", "ts", "time", "Time", "times", "tspan", "t_span", "timepoint", "timepoints", "TIME"})
_STATES = frozenset({"state", "states", "y0", "x0"})
_PARAMETERS = frozenset({"p", "params", "parameters", "pars"})
# These count only as the states' name.
_UNITS = r"days?|hours?|minutes|seconds|years?"
_LOOSER_TIMES = re.compile(rf"time_\w+|t_(s|sec|min|h|hr|d|{_UNITS})|{_UNITS}")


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
    found = f"{role} takes ({', '.join(names[: len(expected)])}), but is called in the order ({', '.join(expected)})"
    message = f"{found}; {advice}reorder its parameters, or rename them if they are in that order already."
    if _is_misordered(given):
        raise TracingError(message)
    if _may_be_misordered(given):
        warn(message)


def _is_misordered(given: dict[str, str]) -> bool:
    if given.get("x") in _PARAMETERS and given.get("p") in {"x", "state", "states"}:
        return True
    if given.get("x") == "t" and given.get("p") in {*_STATES, "x", "y"}:
        return True
    if "t" not in given or given["t"] in _TIMES:
        return False
    time, states = given["t"], given.get("x", given.get("y"))
    # y may be a coordinate, as in du/dy. But (y, x) is dy/dx, and (y, _) is a rate that ignores the time.
    as_for_odeint = time in ("y", "Y") and states in ("x", "", "tau") and (states, given.get("p")) != ("x", "p")
    if time in _STATES or not _TIMES.isdisjoint(given.values()) or as_for_odeint:
        return True
    named = _LOOSER_TIMES.fullmatch(time) or time in ("", "age")
    return not named and states is not None and bool(_LOOSER_TIMES.fullmatch(states))


def _may_be_misordered(given: dict[str, str]) -> bool:
    """Names that also occur in the right order: theta is often an angle, and t_fluid a temperature."""
    if given.get("x") in {*_PARAMETERS, "theta"} and given.get("p") in {*_STATES, "x", "y"}:
        return True
    if "t" not in given or given["t"] in _TIMES:
        return False
    time, states = given["t"], given.get("x", given.get("y", ""))
    return (
        states.startswith("t_")
        or (time in ("y", "Y") and states == "x")
        or (time == "age" and bool(_LOOSER_TIMES.fullmatch(states)))
    )
