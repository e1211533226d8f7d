"""A search in a file, from which the same call goes on."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from odebound.errors import InputError
from odebound.io.archive import check_replaceable, read_archive, write_archive
from odebound.io.outputs import check_spares
from odebound.methods.boxes import Boxes
from odebound.methods.description import fingerprint, first_fingerprint
from odebound.methods.evaluation import evaluated
from odebound.methods.method import RIGOROUS, TOLERANCE, Method, weakest
from odebound.methods.taylor.margins import TAYLOR_MODELS
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE
from odebound.search.driver import Search, State
from odebound.search.job import Job
from odebound.search.points import Incumbent
from odebound.search.progress import Progress
from odebound.simulation.sensitivities import ACCURATE

_LEAST_WORK_PER_SAVE = 40  # in multiples of the time that the last save took
_FIRST_DEFAULTS = {"order": 8, "equality_tolerance": 1e-8}  # in release f92ddeb; now both are None
_ABSOLUTE = " An earlier release began this search, so its point may meet equalities only to an absolute tolerance."
_MISSED = "An earlier release wrote the checkpoint, and its integration could miss a brief pulse"
_AGREEMENT = 1e-4  # relative, between a stored cost and that of a new simulation


class Checkpoint:
    def __init__(self, path: Path, job: Job, seconds: float):
        check_spares(path, job.problem.files)
        check_replaceable(path)
        self._path, self._job, self._seconds = path, job, seconds
        self._identity = {"verb": job.verb, "problem": fingerprint(job.problem), "method": job.method.name}
        self._due, self.failure = time.perf_counter() + seconds, ""
        self._caveat = ""  # what the release that began the search leaves in doubt

    def resume(self, search: Search) -> str:
        """Put what the file holds, if there is one, into a new search. Returns what to tell the user."""
        if not self._path.exists():
            return ""
        root = search.queue.everything()
        with read_archive(self._path, "checkpoint") as (header, arrays):
            self._check_belongs(header)
            if self._job.rigorous and header["guarantee"] != RIGOROUS:
                raise InputError("its bounds are not rigorous, and it was left as it is; name another file.")
            boxes = Boxes.from_arrays({name[6:]: array for name, array in arrays.items() if name.startswith("boxes/")})
            point = arrays.get("point")
            _check_shapes(boxes, root, point, len(self._job.problem.model.variables))
            incumbent = Incumbent(point, float(header["value"]))
            if (point is None) != (incumbent.value == np.inf):
                raise ValueError("its best point and value do not agree")
            state = State(
                boxes, incumbent, float(header["floor"]), int(header["nodes"]), weakest(header["guarantee"], RIGOROUS)
            )
            # The first release had one source, and did not record it.
            state = state._replace(sources=frozenset(map(str, header.get("sources", [TAYLOR_MODELS]))))
            history = [
                Progress(seconds, int(nodes), int(count), *ends)
                for seconds, nodes, count, *ends in arrays["history"].tolist()
            ]
            tighter = header["cutoff"] < search.cutoff_for(incumbent.value) and state.floor < search.cutoff_for(
                incumbent.value
            )
            self._caveat = str(header.get("caveat", ""))
        if _is_of_first_release(header):
            if self._may_miss_pulses(state.guarantee):
                if not self._is_reproduced(incumbent):
                    return f"{_MISSED}, so the search started again."
                self._caveat = f" {_MISSED}; a new simulation agrees at its best point."
            if point is not None and self._has_relative_equalities():
                self._caveat += _ABSOLUTE
        if tighter:
            search.incumbent, search.inherited_guarantee = incumbent, state.guarantee
            return f"The checkpoint had dropped boxes for a wider gap, so only its best point was kept.{self._caveat}"
        search.restore(state)
        search.history = history
        return f"Resumed after {state.nodes} nodes.{self._caveat}"

    def _check_belongs(self, header: dict[str, Any]) -> None:
        problem, first_release = self._job.problem, _is_of_first_release(header)
        for key, value in self._identity.items():
            if header[key] != value and not (
                key == "problem" and first_release and header[key] == first_fingerprint(problem)
            ):
                which = "another problem" if key == "problem" else f"the {key} {header[key]}"
                raise InputError(f"it belongs to {which}, and was left as it is; name another file.")
        options = _options(self._job.method)
        for name, value in header["options"].items():
            own = options.get(name, value)
            if own != value and not (first_release and own is None and _FIRST_DEFAULTS.get(name) == value):
                raise InputError(f"it was made with the option {name}={value}, and was left as it is; use that.")

    def _may_miss_pulses(self, guarantee: str) -> bool:
        """Release f92ddeb neither stopped at the edges of tables, nor watched the operands that make a pulse brief."""
        model = self._job.problem.model
        return guarantee == TOLERANCE and isinstance(model, ODE) and bool(model.phases.monitors or model.phases.tables)

    def _is_reproduced(self, incumbent: Incumbent) -> bool:
        """Whether a simulation gives the stored cost. That would say nothing of constraints."""
        problem = self._job.problem
        if incumbent.point is None or problem.constraints or problem.always:
            return False
        workspace = self._job.workspace()
        cost = evaluated(workspace, [workspace.problem.cost], incumbent.point[:, None], ACCURATE, False).item()
        return math.isclose(cost, incumbent.value, rel_tol=_AGREEMENT, abs_tol=self._job.tolerance)

    def _has_relative_equalities(self) -> bool:
        problem, model = self._job.problem, self._job.problem.model
        unsolved = isinstance(model, Implicit) and len(model.equations) != len(model.states)
        stated = unsolved or any(entry.equality for entry in (*problem.constraints, *problem.always))
        return stated and _options(self._job.method).get("equality_tolerance") is None

    def save_if_due(self, search: Search) -> None:
        if time.perf_counter() >= self._due:
            self.save(search)

    def save(self, search: Search) -> None:
        """A save that fails does not end the search; the file keeps the last one."""
        start, state = time.perf_counter(), search.state()
        point, value = state.incumbent
        header: dict[str, Any] = {"value": value, "floor": state.floor, "nodes": state.nodes, "cutoff": search.cutoff}
        header |= {"sources": sorted(state.sources), "caveat": self._caveat}
        arrays = {f"boxes/{name}": array for name, array in state.boxes.arrays().items()}
        arrays |= {"history": np.reshape(search.history, (-1, len(Progress._fields)))} | (
            {} if point is None else {"point": point}
        )
        try:
            write_archive(
                self._path,
                "checkpoint",
                self._identity | header | {"guarantee": state.guarantee, "options": _options(self._job.method)},
                arrays,
            )
            self.failure = ""
        except OSError as error:
            self.failure = f"The checkpoint {self._path} could not be written ({error.strerror})."
        now = time.perf_counter()
        self._due = now + max(self._seconds, _LEAST_WORK_PER_SAVE * (now - start))


def _is_of_first_release(header: dict[str, Any]) -> bool:
    return "sources" not in header


def _options(method: Method) -> dict[str, Any]:
    """With those of a method within it, whose number of steps, say, decides which equations are bounded."""
    options = method.plain_options() | {name: None for name in _FIRST_DEFAULTS if getattr(method, name, 0) is None}
    for name, inner in vars(method).items():
        if isinstance(inner, Method):
            options |= {f"{name}.{key}": value for key, value in _options(inner).items()}
    return options


def _check_shapes(boxes: Boxes, root: Boxes, point: np.ndarray | None, variables: int) -> None:
    """The boxes of an equation system also hold its unknowns, and its point need not."""
    if point is not None and point.shape not in (root.lower.shape[:1], (variables,)):
        raise ValueError("its point has the wrong size")
    if (
        boxes.lower.shape != (len(root.lower), len(boxes))
        or not np.all(boxes.lower <= boxes.upper)
        or np.isnan(boxes.bound).any()
    ):
        raise ValueError("its boxes are malformed")
    if any(array.shape[-1] != len(boxes) for array in boxes.arrays().values()):
        raise ValueError("its arrays differ in length")
