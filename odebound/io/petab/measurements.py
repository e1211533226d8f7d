"""The observable and measurement tables, as formulas in the symbols of each model."""

import math
import re
from functools import cache
from typing import NamedTuple

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import InputError, noted, suggest
from odebound.graph.node import Node, variable
from odebound.graph.steps import settled
from odebound.io.petab.experiments import Experiments
from odebound.io.petab.files import Files
from odebound.io.petab.formulas import parsed
from odebound.io.petab.scope import Scope
from odebound.io.petab.tables import IDENTIFIER, Row, Table, by_id

_KINDS = ("observable", "noise")  # of formulas, each with placeholders of its own
_TRANSFORMS = {"lin": "none", "log": "log", "log10": "log10"}
_DISTRIBUTIONS = [f"{x}{y}" for y in ("normal", "laplace") for x in ("", "log-", "log10-")]
_OF_OBSERVABLES = {1: ["observableTransformation"], 2: [f"{kind}Placeholders" for kind in _KINDS]}
_OF_MEASUREMENTS = {1: ["preequilibrationConditionId"], 2: ["experimentId", "modelId"]}
_MOST_DEPTH = 5  # of observables in the formulas of others


class Measurement(NamedTuple):
    row: Row
    observable: Row
    model: str
    experiment: str
    time: float  # inf at steady state
    value: float
    transform: str
    laplace: bool
    output: Node
    noise: Node


def _parts(text: str) -> list[str]:
    return [part.strip() for part in text.split(";")] if text else []


def _words(row: Row) -> list[str]:
    return [word for kind in _KINDS for word in IDENTIFIER.findall(row[f"{kind}Formula"])]


class Observables:
    def __init__(self, files: Files):
        optional = ["noiseDistribution", *_OF_OBSERVABLES[files.version]]
        required = ("observableId", "observableFormula", "noiseFormula")
        self.tables = [Table(file, required, optional) for file in files.tables["observable"]]
        self.rows, self._version = by_id(self.tables, "observableId"), files.version
        self._placeholders = {name: self._declared(name, row) for name, row in self.rows.items()}
        self._formula, self.overridden = cache(self._parsed), cache(self._overridden)
        self._open: list[str] = []
        self.used: set[str] = set()

    @property
    def words(self) -> set[str]:
        """The ids in the formulas, apart from those that this table defines."""
        own = {*self.rows, "time", *(x for kinds in self._placeholders.values() for y in kinds.values() for x in y)}
        return {word for row in self.rows.values() for word in _words(row)} - own

    def _declared(self, name: str, row: Row) -> dict[str, dict[str, Node]]:
        """The symbols of each kind of placeholder, in their order. Version 1 knows them by their names."""
        found, words = {}, _words(row)
        for kind in _KINDS:
            if self._version == 1:
                stated = {x for x in words if re.fullmatch(rf"{kind}Parameter\d+_{name}", x)}
                names = [f"{kind}Parameter{k + 1}_{name}" for k in range(len(stated))]
                for missing in (x for x in names if x not in stated):
                    raise row.error(f"{kind}Formula", f"it lacks {missing}; number placeholders from 1, without gaps.")
            elif len({*(names := _parts(row[f"{kind}Placeholders"]))}) < len(names):
                raise row.error(f"{kind}Placeholders", "a name stands twice; keep one.")
            found[kind] = {x: variable(x) for x in names}
        return found

    def distribution(self, name: str) -> tuple[str, bool]:
        """The transform, and whether the noise is Laplace's."""
        row = self.rows[name]
        stated = row.choice(
            "noiseDistribution", ("normal", "laplace") if self._version == 1 else _DISTRIBUTIONS, "normal"
        )
        scale = row.choice("observableTransformation", _TRANSFORMS, "lin") if self._version == 1 else "lin"
        return _TRANSFORMS[stated.rpartition("-")[0] or scale], stated.endswith("laplace")

    def _parsed(self, scope: Scope, name: str, kind: str) -> Node:
        self.used.add(name)
        row, own = self.rows[name], self._placeholders[name]
        placeholders = own["observable"] | (own["noise"] if kind == "noise" else {})

        def symbol(word: str) -> Node:
            if word in placeholders:
                return placeholders[word]
            if word not in self.rows or (scope.has(word) and (word, kind) != (name, "noise")):
                return scope.symbol(word, [*placeholders, *self.rows])
            if word in self._open or len(self._open) > _MOST_DEPTH:
                raise InputError(f"observables use each other in a circle, or too deeply ({', '.join(self._open)}).")
            if word != name and self._placeholders[word]["observable"]:
                raise InputError(f"it uses {word}, whose placeholders have no values here; write out that formula.")
            return self._formula(scope, word, "observable")

        self._open.append(name if kind == "observable" else kind)
        with row.at(f"{kind}Formula"):
            found = parsed(row[f"{kind}Formula"], symbol)
        self._open.pop()
        return found

    def _overridden(self, scope: Scope, name: str, kind: str, text: str) -> dict[Node, Node]:
        placeholders = self._placeholders[name][kind]
        if len(parts := _parts(text)) != len(placeholders):
            listed = f" ({', '.join(placeholders)})" * bool(placeholders)
            raise InputError(f"it has {len(parts)} values, and {name} has {len(placeholders)} placeholders{listed}.")
        return {symbol: parsed(part, scope.symbol) for symbol, part in zip(placeholders.values(), parts, strict=True)}

    def formulas(self, scope: Scope, name: str, row: Row) -> list[Node]:
        """The output and the noise of a measurement."""
        values: dict[Node, Node] = {}
        for kind in _KINDS:
            with row.at(f"{kind}Parameters"):
                values |= self.overridden(scope, name, kind, row[f"{kind}Parameters"])
        found = [self._formula(scope, name, kind) for kind in _KINDS]
        return settled(found, values) if variables_of(*found) & values.keys() else found


def measurements_of(
    files: Files, scopes: dict[str, Scope], experiments: Experiments, observables: Observables
) -> tuple[list[Measurement], list[str]]:
    """And notes on what they leave unused."""
    found, notes = [], []
    required = ("observableId", "measurement", "time", *["simulationConditionId"] * (files.version == 1))
    for file, model in files.measured:
        table = Table(file, required, ["observableParameters", "noiseParameters", *_OF_MEASUREMENTS[files.version]])
        notes += table.notes
        for row in table.rows:
            own = model or row.choice("modelId", scopes, next(iter(scopes)) if len(scopes) == 1 else None)
            if (name := row["observableId"]) not in observables.rows:
                raise row.error("observableId", f"there is no observable {name!r}; {suggest(name, observables.rows)}")
            experiment, time, value = experiments.of(row), row.time(), row.number("measurement")
            if time < (start := min(x.time for x in experiments.periods[experiment] if x.time > -math.inf)):
                raise row.error("time", f"it is before the start of the experiment, at {start:g}.")
            transform, laplace = observables.distribution(name)
            if transform != "none" and value <= 0:
                raise row.error("measurement", f"{name} is compared in logarithms, so it must be above zero.")
            formulas = observables.formulas(scopes[own], name, row)
            found.append(
                Measurement(row, observables.rows[name], own, experiment, time, value, transform, laplace, *formulas)
            )
    if not found:
        raise InputError(f"{files.measured[0].file.name}: there is no measurement; add one.")
    notes += [note for table in observables.tables for note in table.notes]
    return found, notes + noted(
        "Observables that are not measured", (x for x in observables.rows if x not in observables.used)
    )
