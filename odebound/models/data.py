"""Measurements, and what a model says of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.graph.trace import call
from odebound.models.ode import ODE


def _numbers(given: Any, what: str) -> Array:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, with NaN or None for a missing one.") from None


class Data:
    """Values measured at the times `t`, in any order. NaN or None is a missing value.

    `values` is a dictionary by name, or an array [time, state]. A name is a state's, or one in the dictionary that
    `measure(t, x, p)` returns. Squared residuals are multiplied by `weights`, or divided by the squares of `sd`.
    `error` is the half-width of an error bar. Each of these three is one number, or shaped or named like `values`.
    """

    def __init__(
        self,
        t: Any,
        values: Any,
        *,
        measure: Callable[..., Any] | None = None,
        sd: Any = None,
        weights: Any = None,
        error: Any = None,
    ):
        self.t = _numbers(t, "the times of the data")
        if self.t.ndim != 1 or not np.isfinite(self.t).all():
            raise InputError("the times of the data must be a list of finite numbers.")
        if sd is not None and weights is not None:
            raise InputError("the data have both sd and weights; keep one.")
        self.values, self.measure, self.sd, self.weights, self.error = values, measure, sd, weights, error
        self.notes: list[str] = []

    def _columns(self, given: Any, what: str, names: Sequence[str], default: float) -> Array:
        """[time, name]"""
        if isinstance(given, Mapping):
            for name in given:
                if name not in names:
                    raise InputError(f"{what} names {name!r}, which is not measured; {suggest(str(name), names)}")
            columns = [_numbers(given.get(name, default), f"{what} of {name}") for name in names]
        else:
            table = _numbers(default if given is None else given, what)
            single = table.ndim == 0 or (table.ndim == 1 and len(names) == 1)
            if not single and table.shape[-1] != len(names):
                raise InputError(f"{what} needs a column for each of {', '.join(names)}; or give them by name.")
            columns = [table if single else table[..., index] for index in range(len(names))]
        for name, column in zip(names, columns, strict=True):
            if column.shape not in ((), self.t.shape):
                raise InputError(f"{what} of {name} has the shape {list(column.shape)}, for {len(self.t)} times.")
        return np.column_stack([np.broadcast_to(column, self.t.shape) for column in columns])

    def on(self, model: ODE) -> "Fit":
        known = dict(zip(model.names, model.states, strict=True))
        if self.measure is not None:
            measured = call(self.measure, "measure", {"t": model.time, "x": model.x, "p": model.p})
            if not isinstance(measured, Mapping):
                raise InputError("measure must return a dictionary from names to expressions.")
            known |= {name: model.checked(value, "measure")[0] for name, value in measured.items()}
        names = list(self.values) if isinstance(self.values, Mapping) else list(model.names)
        for name in names:
            if name not in known:
                raise InputError(f"the data name {name!r}, which the model does not have; {suggest(str(name), known)}")
        values = self._columns(self.values, "the data", names, np.nan) if names else np.empty((0, 0))
        rows, columns = np.nonzero(~np.isnan(values))
        if not len(rows):
            raise InputError("the data hold no value.")
        times, values = self.t[rows], values[rows, columns]
        sd, weights, errors = (
            self._columns(getattr(self, what), what, names, default)[rows, columns]
            for what, default in (("sd", np.nan), ("weights", 1.0), ("error", np.nan))
        )
        with np.errstate(all="ignore"):
            weights = weights if self.sd is None else 1 / sd**2
        complaints = {
            "is not finite": np.isinf(values),
            f"lies outside the time span {list(model.span)}; widen that": (times < model.span[0])
            | (times > model.span[1]),
            "needs a standard deviation above zero": ~((sd > 0) & (weights < np.inf)) & (self.sd is not None),
            "needs a finite weight of zero or more": ~((weights >= 0) & (weights < np.inf)),
            "needs an error bar of zero or more": errors < 0,
        }
        for complaint, wrong in complaints.items():
            for index in np.flatnonzero(wrong):
                raise InputError(f"the value of {names[columns[index]]} at t = {times[index]:g} {complaint}.")
        outputs = tuple(known[name] for name in names)
        return Fit(tuple(names), outputs, columns, times, values, weights, sd, errors, tuple(self.notes))


@dataclass(frozen=True, eq=False)
class Fit:
    """The measured expressions, and then arrays with an entry for each measurement."""

    names: tuple[str, ...]
    outputs: tuple[Node, ...]
    columns: Array  # which of the outputs
    times: Array
    values: Array
    weights: Array
    sd: Array  # NaN where none is given, and so is the next
    errors: Array
    notes: tuple[str, ...]

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        offsets = np.cumsum([0, *(len(fit.names) for fit in fits)])
        columns = np.concatenate([fit.columns + offset for fit, offset in zip(fits, offsets, strict=False)])
        names, outputs, notes = (sum((getattr(fit, x) for fit in fits), ()) for x in ("names", "outputs", "notes"))
        times, values, weights, sd, errors = (
            np.concatenate([getattr(fit, x) for fit in fits]) for x in ("times", "values", "weights", "sd", "errors")
        )
        return cls(names, outputs, columns, times, values, weights, sd, errors, notes)
