"""Measurements, and what a model says of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.graph.trace import call
from odebound.models.measured import SPREADS, Measured, times_of
from odebound.models.ode import ODE


def _refuse_both(sd: Any, weights: Any) -> None:
    if sd is not None and weights is not None:
        raise InputError("the data have both sd and weights; keep one.")


class Data:
    """Values measured at the times `t`, in any order. NaN or None is a missing value.

    `values` is a dictionary by name, a data frame, series or structured array with such labels, or an array
    [time, state]. A name is a state's, an output's, or one in the dictionary that `measure(t, x, p)` returns. A long
    table has a column of names and one of values. Squared residuals are multiplied by `weights`, or divided by the
    squares of `sd`. `error` is the half-width of an error bar. Each of these three is one number, or shaped or named
    like `values`. They and `t` may also be the label of a column of `values`.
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
        self.t = times_of(t, values)
        self._time_label = t if isinstance(t, str) else getattr(t, "name", None)
        self.values, self.measure, self.sd, self.weights, self.error = values, measure, sd, weights, error
        _refuse_both(sd, weights)
        self.notes: list[str] = []

    def on(self, model: ODE) -> "Fit":
        known = dict(zip(model.names, model.states, strict=True)) | model.outputs
        if self.measure is not None:
            measured = call(self.measure, "measure", {"t": model.time, "x": model.x, "p": model.p})
            if not isinstance(measured, Mapping):
                raise InputError("measure must return a dictionary from names to expressions.")
            known |= {name: model.checked(value, "measure")[0] for name, value in measured.items()}
        spreads = {what: getattr(self, what) for what in SPREADS}
        found = Measured(self.t, self._time_label, self.values, spreads, model.names, known)
        if not len(found.rows):
            raise InputError("the data hold no value.")
        _refuse_both(found.spreads["sd"], found.spreads["weights"])
        names, columns, times, values = found.names, found.columns, self.t[found.rows], found.values
        sd, weights, errors = found.spread("sd", np.nan), found.spread("weights", 1.0), found.spread("error", np.nan)
        has_sd = found.spreads["sd"] is not None
        with np.errstate(all="ignore"):
            weights = 1 / sd**2 if has_sd else weights
        complaints = {
            "is not finite": np.isinf(values),
            f"lies outside the time span {list(model.span)}; widen that": (times < model.span[0])
            | (times > model.span[1]),
            "needs a standard deviation above zero": ~((sd > 0) & (weights < np.inf)) & has_sd,
            "has a standard deviation whose square is beyond doubles; rescale it": (weights < 1e-300) & has_sd,
            "needs a finite weight of zero or more": ~((weights >= 0) & (weights < np.inf)),
            "needs an error bar of zero or more": errors < 0,
        }
        for complaint, wrong in complaints.items():
            for index in np.flatnonzero(wrong):
                raise InputError(f"the value of {names[columns[index]]} at t = {times[index]:g} {complaint}.")
        outputs = tuple(known[name] for name in names)
        return Fit(tuple(names), outputs, columns, times, values, weights, sd, errors, (*self.notes, *found.notes))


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
