"""The header of a stored result of any earlier format version, as the current version has it."""

from typing import Any

from odebound.io.archive import VERSIONS


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """A verdict did not say which constraint fails, nor when."""
    unknown = {"constraint": None, "time": None} if header["kind"] == "verdict" else {}
    return header | {"fields": unknown | header["fields"]}


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    """An ODE had no events, no outputs and no notes on its inputs."""
    added: dict[str, Any] = {"events": [], "reported": [], "notes": []} if header["problem"]["kind"] == "ode" else {}
    return header | {"problem": header["problem"] | added}


_STEPS = {1: _from_version_1, 2: _from_version_2}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    for version in range(header["version"], VERSIONS["result"]):
        header = _STEPS[version](header) | {"version": version + 1}
    return header
