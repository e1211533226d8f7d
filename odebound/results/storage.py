"""Loading results. A file holds the result's fields and its problem, so a loaded result can do all that it could."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io.archive import read_archive
from odebound.methods.description import restored
from odebound.methods.method import Bounding, Enclosing, Reach, Relaxing
from odebound.methods.workspace import Workspace
from odebound.results.confidence import ConfidenceRegion
from odebound.results.enclosure import Enclosure
from odebound.results.inner import Inner
from odebound.results.migration import migrated
from odebound.results.optimum import Optimum
from odebound.results.paving import PavedSet
from odebound.results.relaxation import LowerBound, Relaxation, RelaxedValues
from odebound.results.reported import with_outputs
from odebound.results.trajectory import Trajectory
from odebound.results.tube import INNER, Tube
from odebound.results.verdict import Verdict
from odebound.search.progress import Progress
from odebound.strategies.registry import resolve

_KINDS = {
    kind._kind: kind
    for kind in (Tube, Enclosure, PavedSet, ConfidenceRegion, RelaxedValues, LowerBound, Optimum, Verdict, Trajectory)
}


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote, in this release or in an earlier one.

    The file holds the problem too, so the result can do all that it could. A tube answers at new times by solving
    again, with the same method. No code in the file is run.

    Args:
        path: The file.

    Returns:
        A result of the kind that was saved.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> ob.bound(model).save("decay.zip")
        >>> ob.load_result("decay.zip").upper[-1].round(2).tolist()
        [0.37]
    """
    with read_archive(Path(path), "result") as (stored, arrays):
        header = migrated(stored)
        kind, problem = _KINDS[header["kind"]], restored(header["problem"])
        workspace = Workspace(problem, engine_named(header["engine"]), header["tolerance"])
        values: dict[str, Any] = {
            name: tuple(x) if isinstance(x, list) else x for name, x in header["fields"].items()
        } | arrays
        if "history" in values:
            values["history"] = tuple(Progress(*moment) for moment in values["history"])
        if kind is Tube:
            values["_method"] = method = resolve(Enclosing, problem, *header["method"])
            values["_reach"] = _solving_again(workspace, method, values)
            values["_inner"] = inner = Inner(workspace, values["_reach"])
            if INNER[0] in values:  # before version 3 they were not stored
                ends = [values.pop(name) for name in INNER]
                inner.restore((ends[0], ends[1]), (ends[2], ends[3]))
        elif kind is RelaxedValues:
            values["_method"] = relaxing = resolve(Relaxing, problem, *header["method"])
            values |= {"_relaxation": Relaxation(workspace, relaxing), "_time": header["time"]}
        elif kind is LowerBound:
            values["_method"] = resolve(Bounding, problem, *header["method"])
        return kind(**values, _workspace=workspace, _file=Path(path).absolute())


def _solving_again(workspace: Workspace, method: Enclosing, values: dict[str, Any]) -> Reach:
    t, lower, upper = values["t"], values["lower"], values["upper"]

    @cache
    def solved() -> Reach:
        reach = method.enclose(workspace, t)
        assert isinstance(reach, Reach)
        return with_outputs(workspace, reach)

    def again(times: Array) -> Reach:
        reach = solved()
        if times.max() > reach.t[-1]:
            raise InputError(f"solving again reaches only t = {reach.t[-1]:.6g}; ask for one of the stored times.")
        return reach

    def at(times: Array) -> tuple[Array, Array]:
        rows = np.searchsorted(t, times)
        return (lower[rows], upper[rows]) if np.isin(times, t).all() else again(times).at(times)

    def during(nodes: Any, windows: Array) -> tuple[Array, Array]:
        found = again(windows).during
        if found is None:
            raise InputError("solving again gave no bounds between times; ask for one of the stored times.")
        return found(nodes, windows)

    spans = "taylor" in values["method"] or values["method"] == "linear"
    return Reach(t, lower, upper, at, values["guarantee"], during=during if spans else None)
