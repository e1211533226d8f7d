"""Measurements, and what a model says of them."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.node import Node, as_node, build
from odebound.graph.trace import call
from odebound.models.deviations import Deviations
from odebound.models.labels import columns_of, is_blank
from odebound.models.measured import Measured, column_in, times_of
from odebound.models.ode import ODE

TRANSFORMS = {"none": 0.0, "log": 1.0, "log10": 1 / np.log(10.0)}  # each as a multiple of the natural logarithm


def _refuse_both(sd: Any, weights: Any) -> None:
    if sd is not None and weights is not None:
        raise InputError("the data have both sd and weights; keep one.")


class Data:
    """Measurements, to which a `Problem` fits an ODE.

    The residual r of a measurement is the model's value less the measured one. The cost of a fit is the sum of
    `weight * r^2`, or of `(r/sd)^2`. Where `sd` is estimated, each measurement costs `(r/sd)^2 + 2 ln sd`. Each of
    `sd`, `weights` and `error` is one number, or is shaped or named like `values`, or is the label of a column of
    `values`. Names and shapes are checked when the `Problem` is made.

    Args:
        t: The times, in any order, or the label of the column or the index of `values` that holds them.
        values: A dictionary by name, a data frame, series or structured array with such labels, or an array
            [time, state]. A long table, with a column of names and one of values, works too. A name is that of a state,
            an output, a definition or an entry of `measure`. NaN or None is a missing value.
        measure: A function `measure(t, x, p)` that returns a dictionary of the expressions that were measured.
        sd: The standard deviations. They are estimated if this is a parameter's name or a function `sd(t, x, p)`, for
            all names or in a dictionary by name.
        weights: The factors of the squared residuals, in place of `sd`. By default they are 1.
        error: The half-widths of the error bars for `ConsistentSet`, in the units of the values.
        transform: With `"log"` or `"log10"`, for all names or in a dictionary by name, r is a difference of logarithms,
            and `sd` is that of the logarithm.
        own: The name of a parameter, or a list of them, of which each experiment has its own value. Results call those
            `k@1`, `k@2` and so on.
        experiment: The label of a column that tells the experiments of one table apart.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.1, 2)}, (0, 2))
        >>> data = ob.Data([1, 1.5, 2], {"c": [0.5, None, 0.25]}, sd=0.02)
        >>> round(ob.minimize(ob.Problem(decay, data=data)).p["k"], 2)
        0.69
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
        transform: str | Mapping[str, str] | None = None,
        own: str | Sequence[str] = (),
        experiment: str | None = None,
    ):
        if isinstance(values, str | os.PathLike):
            raise InputError(f"Data takes values, and not the file {values}; read it first, as with pandas.read_csv.")
        self.t = times_of(t, values)
        self._time_label = t if isinstance(t, str) else getattr(t, "name", None)
        self.values, self.measure, self.sd, self.weights, self.error = values, measure, sd, weights, error
        self.transform, self.experiment = transform, experiment
        self.own = tuple(own) if isinstance(own, list | tuple | set) else (own,)
        _refuse_both(sd, weights)
        self.notes: list[str] = []
        self._kept = np.ones(len(self.t), bool)

    def only(self, rows: Array) -> "Data":
        """The same data, in which only the rows that are marked true count."""
        part = copy.copy(self)
        part._kept, part.notes = self._kept & rows, list(self.notes)
        return part

    def parts(self) -> dict[Any, "Data"]:
        """The data of each experiment by its label, in the order in which they first appear."""
        labels = np.asarray(column_in(self.values, self.experiment), object)
        if labels.shape != self.t.shape or any(map(is_blank, labels)):
            raise InputError(f"the column {self.experiment!r} must name an experiment in every row; fill it in.")
        return {label: self.only(labels == label) for label in dict.fromkeys(labels)}

    def on(self, model: ODE) -> "Fit":
        known = dict(zip(model.names, model.states, strict=True)) | model.outputs | model.definitions
        if self.measure is not None:
            measured = call(self.measure, "measure", {"t": model.time, "x": model.x, "p": model.p})
            if not isinstance(measured, Mapping):
                raise InputError("measure must return a dictionary from names to expressions.")
            for name, value in measured.items():
                if len(nodes := model.checked(value, "measure")) != 1:
                    raise InputError(f"measure gives {len(nodes)} values for {name!r}; give one for each name.")
                known[name] = nodes[0]
        for name in self.own:
            if name not in model.parameters or model.parameters[name] not in set(model.variable_nodes):
                hint = suggest(str(name), model.variable_names)
                raise InputError(f"own names {name!r}, which is no parameter with a range; {hint}")
        stated = Deviations(self.sd, model, columns_of(self.values) or ())
        spreads = {"sd": stated.numbers, "weights": self.weights, "error": self.error}
        found = Measured(self.t, self._time_label, self.values, spreads, model.names, known, self.experiment)
        transforms, noises = self._transforms(found.names), stated.estimated(found.names)
        found.keep(self._kept)
        if not len(found.rows):
            raise InputError("the data hold no value.")
        _refuse_both(found.spreads["sd"], found.spreads["weights"])
        names, columns, times, values = found.names, found.columns, self.t[found.rows], found.values
        sd, weights, errors = found.spread("sd", np.nan), found.spread("weights", 1.0), found.spread("error", np.nan)
        estimated = np.array([name in noises for name in names])[columns]
        has_sd = (found.spreads["sd"] is not None) & ~estimated
        with np.errstate(all="ignore"):
            weights = np.where(has_sd, 1 / sd**2, weights)
        listed = np.arange(len(names)) if self._kept.all() else np.unique(columns)
        names, columns = [names[k] for k in listed], np.searchsorted(listed, columns)
        used = dict.fromkeys(noises[names[k]] for k in np.unique(columns) if names[k] in noises)
        distinct = {noise: index for index, noise in enumerate(used)}
        fit = Fit(
            *(tuple(names), tuple(known[name] for name in names), columns, times, values, weights, sd, errors),
            notes=(*self.notes, *found.notes),
            transforms=tuple(transforms[name] for name in names),
            noises=tuple(distinct),
            noise_columns=np.array([distinct.get(noises[x], -1) if x in noises else -1 for x in names])[columns],
        )
        _check(fit, model, has_sd)
        return fit

    def _transforms(self, names: Sequence[str]) -> dict[str, str]:
        given = self.transform if isinstance(self.transform, Mapping) else dict.fromkeys(names, self.transform)
        for name, transform in given.items():
            if name not in names:
                raise InputError(f"transform names {name!r}, which is not measured; {suggest(str(name), names)}")
            if transform is not None and not (isinstance(transform, str) and transform in TRANSFORMS):
                raise InputError(f'the transform must be "log", "log10" or "none", not {transform!r}.')
        return {name: given.get(name) or "none" for name in names}


def _check(fit: "Fit", model: ODE, has_sd: Array) -> None:
    times, values, weights, logged = fit.times, fit.values, fit.weights, fit.log_factors > 0
    # What the model says at its start may be a number, whatever the parameters are.
    first = np.full(len(fit.outputs) + len(fit.noises), np.nan)
    if not fit.is_plain and not model.events and not model.algebraic:
        nodes = model.at_time((*fit.outputs, *fit.noises), model.span[0], model.initial)
        first = np.array([np.nan if node.value is None else node.value for node in nodes])
    at_start, first_sd = times == model.span[0], first[len(fit.outputs) + fit.noise_columns]
    complaints = {
        "is not finite": np.isinf(values),
        f"lies outside the time span {list(model.span)}; widen that": (times < model.span[0]) | (times > model.span[1]),
        "needs a standard deviation above zero": (~((fit.sd > 0) & (weights < np.inf)) & has_sd)
        | (fit.estimated & at_start & (first_sd <= 0)),
        "has a standard deviation whose square is beyond doubles; rescale it": (weights < 1e-300) & has_sd,
        "needs a finite weight of zero or more": ~((weights >= 0) & (weights < np.inf)),
        "needs an error bar of zero or more": fit.errors < 0,
        "is not above zero, so it has no logarithm; leave out the value or the transform": logged & (values <= 0),
        "has a logarithm, and the model's initial value has none; leave out the value or the transform": logged
        & at_start
        & (first[fit.columns] <= 0),
    }
    for complaint, wrong in complaints.items():
        for index in np.flatnonzero(wrong):
            raise InputError(f"the value of {fit.names[fit.columns[index]]} at t = {times[index]:g} {complaint}.")


@dataclass(frozen=True, eq=False)
class Fit:
    """The measured expressions, and then arrays with an entry for each measurement.

    Outputs and values are in the user's units. The residual r is their difference, or that of their logarithms. A
    measurement costs `weight * r^2`, or `(r / sd)^2 + 2 ln sd` if its deviation sd is estimated. With Laplace
    noise, whose scale b is always one of the `noises`, it costs `2 |r| / b + 2 ln b`.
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
    laplace: Array = field(default_factory=lambda: np.zeros((), bool))  # a noise is of one kind for all that share it

    def __post_init__(self) -> None:
        object.__setattr__(self, "laplace", np.broadcast_to(self.laplace, self.times.shape))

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

    def penalties(self, residuals: Array, rows: Array | slice = slice(None)) -> Array:
        """What residuals [measurement, ...] cost, once they are weighted or over their deviations."""
        if not (laplace := self.laplace[rows]).any():
            return residuals**2
        return np.where(laplace.reshape(-1, *[1] * (residuals.ndim - 1)), 2 * abs(residuals), residuals**2)

    def pulls(self, residuals: Array, rows: Array | slice = slice(None)) -> Array:
        """Half the slopes of those costs."""
        if not (laplace := self.laplace[rows]).any():
            return residuals
        return np.where(laplace.reshape(-1, *[1] * (residuals.ndim - 1)), np.sign(residuals), residuals)

    def term(self, index: int, outputs: Sequence[Node]) -> Node:
        """The cost of one measurement, from the outputs and then the noises at its time."""
        column, value = self.columns[index], self.values[index]
        transform, predicted = self.transforms[column], outputs[column]
        residual = predicted - value if transform == "none" else build(transform, predicted) - build(transform, value)
        if not self.estimated[index]:
            return as_node(self.weights[index] * residual**2)
        sd = outputs[len(self.outputs) + self.noise_columns[index]]
        return as_node((2 * abs(residual) / sd if self.laplace[index] else (residual / sd) ** 2) + 2 * build("log", sd))

    def selected(self, chosen: Array) -> "Fit":
        """Some of the measurements, with only the outputs and the noises that they read."""
        used, columns = np.unique(self.columns[chosen], return_inverse=True)
        noises = np.unique(self.noise_columns[chosen & self.estimated])
        which = np.where(self.estimated, np.searchsorted(noises, self.noise_columns), -1)[chosen]
        parts: dict[str, Any] = {
            x: tuple(getattr(self, x)[k] for k in used) for x in ("names", "outputs", "transforms")
        }
        parts |= {x: getattr(self, x)[chosen] for x in ("times", "values", "weights", "sd", "errors", "laplace")}
        return replace(
            self, columns=columns, noises=tuple(self.noises[k] for k in noises), noise_columns=which, **parts
        )

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        assert not any(fit.laplace.any() for fit in fits)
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
