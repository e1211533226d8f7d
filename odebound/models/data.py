"""Measurements, and what a model says of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node, as_node, build
from odebound.graph.trace import call
from odebound.models.measured import SPREADS, Measured, times_of
from odebound.models.ode import ODE

TRANSFORMS = {"none": 0.0, "log": 1.0, "log10": 1 / np.log(10.0)}  # each as a multiple of the natural logarithm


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
        notes, plain = (*self.notes, *found.notes), (("none",) * len(names), (), np.full(len(values), -1))
        return Fit(tuple(names), outputs, columns, times, values, weights, sd, errors, notes, *plain)


@dataclass(frozen=True, eq=False)
class Fit:
    """The measured expressions, and then arrays with an entry for each measurement.

    Outputs and values are in the user's units. The residual r is their difference, or that of their logarithms. A
    measurement costs `weight * r^2`, or `(r / sd)^2 + 2 ln sd` if its deviation sd is estimated.
    """

    names: tuple[str, ...]
    outputs: tuple[Node, ...]
    columns: Array  # which of the outputs
    times: Array
    values: Array
    weights: Array  # 1 where the deviation is estimated
    sd: Array  # NaN where no number is given, and so is the next
    errors: Array
    notes: tuple[str, ...]
    transforms: tuple[str, ...]  # for each name, one of TRANSFORMS
    noises: tuple[Node, ...]  # the deviations that are estimated, as expressions
    noise_columns: Array  # which of the noises, or -1

    @cached_property
    def estimated(self) -> Array:
        """Whether each measurement's deviation is estimated."""
        return np.asarray(self.noise_columns >= 0)

    @cached_property
    def log_factors(self) -> Array:
        """For each measurement, the factor of the natural logarithm in its transform; zero without one."""
        return np.array([TRANSFORMS[transform] for transform in self.transforms])[self.columns]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the cost is `sum(weights * (outputs - values)^2)`. Any other may be negative."""
        return not self.noises and not self.log_factors.any()

    @np.errstate(all="ignore")
    def differences(self, predicted: Array) -> Array:
        """The residuals r, from what the model predicts, [measurement, ...]."""
        values, factors = (x.reshape(-1, *[1] * (predicted.ndim - 1)) for x in (self.values, self.log_factors))
        if not factors.any():
            return np.asarray(predicted - values)
        return np.where(factors > 0, factors * np.log(predicted / values), predicted - values)

    def term(self, index: int, outputs: Sequence[Node]) -> Node:
        """The cost of one measurement, from the outputs and then the noises at its time."""
        column, value = self.columns[index], self.values[index]
        transform, predicted = self.transforms[column], outputs[column]
        residual = predicted - value if transform == "none" else build(transform, predicted) - build(transform, value)
        if not self.estimated[index]:
            return as_node(self.weights[index] * residual**2)
        sd = outputs[len(self.outputs) + self.noise_columns[index]]
        return as_node((residual / sd) ** 2 + 2 * build("log", sd))

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        offsets = np.cumsum([0, *(len(fit.names) for fit in fits)])
        columns = np.concatenate([fit.columns + offset for fit, offset in zip(fits, offsets, strict=False)])
        names, outputs, notes, transforms = (
            sum((getattr(fit, x) for fit in fits), ()) for x in ("names", "outputs", "notes", "transforms")
        )
        times, values, weights, sd, errors = (
            np.concatenate([getattr(fit, x) for fit in fits]) for x in ("times", "values", "weights", "sd", "errors")
        )
        noises = {noise: k for k, noise in enumerate(dict.fromkeys(x for fit in fits for x in fit.noises))}
        which = np.concatenate([np.array([*map(noises.get, fit.noises), -1])[fit.noise_columns] for fit in fits])
        return cls(names, outputs, columns, times, values, weights, sd, errors, notes, transforms, (*noises,), which)
