"""What every answer has: a status, a guarantee, and ways to show and export it."""

import math
import os
import pathlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np

from odebound import deadline
from odebound.errors import InputError
from odebound.graph.user_code import warn
from odebound.io.archive import check_replaceable, write_archive
from odebound.io.canvas import Caption, Figure, Log, States, View, check_format
from odebound.io.outputs import check_spares
from odebound.io.tables import Table, escaped, printable
from odebound.methods.description import described
from odebound.methods.method import Method
from odebound.methods.workspace import Workspace

Path = str | os.PathLike[str]


def strict(value: Any) -> Any:
    """A value as strict JSON has it, where no bound is null."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype == float and np.isfinite(value).all() else strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plotted(draw: Callable[[View], Figure], view: View, path: Path | None, spared: Iterable[pathlib.Path]) -> Figure:
    """Draw, and save to a path that is none of the `spared` files."""
    if path is not None:
        check_format(path)
        check_spares(path, spared)
    with deadline.interruptible():
        figure = draw(view)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every verb's answer has. It prints as a table, in a notebook too.

    Attributes:
        status: What was shown, such as `complete`, `stopped`, `optimal`, `limit`, `proved` or `violated`.
        guarantee: `rigorous` if all errors are enclosed; `tolerance` if a numerical solver is trusted; `discretized`
            if it holds only for discretised equations; `none` for a simulation.
        method: The name of the method that gave it.
        message: Why the work stopped, what was not used, and what to try. It may be empty.
        seconds: The time that it took, without imports.
        title: That of the problem.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> result = ob.bound(model)
        >>> result.status, result.guarantee
        ('complete', 'rigorous')
        >>> list(result.to_dict())[:4]
        ['status', 'guarantee', 'method', 'message']
    """

    _kind: ClassVar[str]  # in stored files
    status: str
    guarantee: str
    method: str
    message: str
    seconds: float
    title: str = ""
    _workspace: Workspace
    _method: Method | None = None
    _file: pathlib.Path | None = None  # that it was loaded from, which only `save` may replace
    _time: float | None = None  # of relaxed values, if it is not the final one

    def _fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def _summary(self) -> Table:
        """The table, or as much of it as suits a screen."""
        return self._table()

    def _figure(self, view: View) -> Figure:
        raise NotImplementedError

    def _arrays(self) -> dict[str, Any]:
        """Those that are stored beside the fields."""
        return {}

    @property
    def _shared(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("status", "guarantee", "method", "message", "seconds")}

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of the command's `--json` as plain Python values, with None for what is not finite."""
        return dict(strict(self._shared | self._fields()))

    def to_csv(self, path: Path) -> None:
        """Write the whole table, with all digits.

        Args:
            path: The file. It may not be one that the problem or the result was read from.
        """
        self._check_output(path)
        self._table().write_csv(path)

    def to_pandas(self) -> Any:
        """Return the table that `to_csv` writes, as a DataFrame. This needs pandas."""
        try:
            import pandas
        except ImportError:
            raise InputError(
                "to_pandas needs pandas; install it with `pip install pandas`, or use to_dict or to_csv."
            ) from None
        table = self._table()
        rows = [[float(x) if isinstance(x, float) else x for x in row] for row in table.rows]  # not Below or Above
        return pandas.DataFrame(rows, columns=list(table.header)).infer_objects()

    def save(self, path: Path) -> None:
        """Store the result with its problem, for `load_result`.

        Args:
            path: The file, which is a zip archive. It may not be one that the problem was read from.
        """
        check_spares(path, self._workspace.problem.files)
        check_replaceable(path := pathlib.Path(path))
        if other := {".csv": "to_csv", ".png": "plot", ".svg": "plot", ".pdf": "plot"}.get(path.suffix.lower()):
            warn(f"save writes a zip archive for load_result, whatever its name; use {other} for a {path.suffix} file.")
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if not entry.name.startswith("_")}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        method, workspace = self._method, self._workspace
        header = {
            "kind": self._kind,
            "fields": {
                name: x.item() if isinstance(x, np.generic) else x for name, x in values.items() if name not in arrays
            },
            "problem": described(workspace.problem),
            "engine": workspace.engine.name,
            "tolerance": workspace.tolerance,
            "method": [self.method, {}] if method is None else [method.name, method.plain_options()],
            "time": self._time,
        }
        write_archive(path, "result", header, arrays | self._arrays())

    def plot(self, path: Path | None = None, *, states: States = None, log: Log = None, ax: Any = None) -> Figure:
        """Draw the result.

        Args:
            path: A file to save the picture to, ending in `.png`, `.svg` or `.pdf`.
            states: One name or several, to draw only those.
            log: The logarithmic axes: `"x"`, `"y"` or `"xy"`. True means `"y"`, and False means none.
            ax: A matplotlib Axes for each panel to draw into, or a single one for all curves over time.

        Returns:
            The matplotlib figure.
        """
        return self._plot(path, states, log, ax)

    def _plot(self, path: Path | None, states: States, log: Log, ax: Any, **own: Any) -> Figure:
        """A kind of result passes its `own` keywords on to its `_figure`."""
        return plotted(partial(self._figure, **own), View.of(self._caption, states, log, ax), path, self._sources)

    @property
    def _sources(self) -> tuple[pathlib.Path, ...]:
        return (*self._workspace.problem.files, *filter(None, [self._file]))

    def _check_output(self, path: Path) -> None:
        check_spares(path, self._sources)

    @property
    def _facts(self) -> str:
        return f"{self.status}; method {self.method}; guarantee {self.guarantee}"

    @property
    def _caption(self) -> Caption:
        return Caption(self.title, self._facts, f"{self.method}, {self.guarantee}")

    def _heading(self) -> list[str]:
        return [printable(line) for line in (self.title, f"{self._facts}; {self.seconds:.3g} s", self.message) if line]

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), "", self._summary().text()])

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(escaped, self._heading()))}</p>{self._summary().html()}"
