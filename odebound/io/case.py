"""Case files to problems.

Expressions are parsed over stand-ins for the declared names. The model is then built through the same
constructors that Python users call, with functions that put the model's own nodes in their place.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import CaseError, InputError, check_path
from odebound.graph.node import Node, as_node
from odebound.io.data_section import DATA_KEYS, data_path, read_data
from odebound.io.document import Document, listed, suffix_of, table
from odebound.io.events_section import read_events
from odebound.io.model_section import imported, read_model
from odebound.io.petab.importing import YAML_SUFFIXES, from_petab
from odebound.io.sbml.importing import Imported, unused_constraints
from odebound.io.sbml.network import SUFFIXES
from odebound.io.sbml.ranges import Nominal, is_percentage
from odebound.io.scope import DECLARING, Scope
from odebound.models.data import Data
from odebound.models.experiments import numbering
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Control, Disturbance, Range, Uncertain, as_number

MOST_STATES = 10_000

_PROBLEM = ("minimize", "maximize", "integrand", "equations", "subject_to", "always", "invariants")


def load(path: str | os.PathLike[str]) -> Problem:
    """Read a case file, or a PEtab problem.

    A case file states a model and what is asked of it in TOML. Files that it names, such as data, are looked for
    relative to its folder. A path that ends in `.yaml` or `.yml` is read by `from_petab`. An SBML file has no time
    span, so it needs `from_sbml`.

    Args:
        path: The path of the file.

    Returns:
        A `Problem`, which every verb takes. Its `model` is an `ODE`, an `Implicit` or a `Function`.

    Raises:
        CaseError: If anything in the file is wrong. The message names the file and the place.

    Example:
        >>> problem = ob.load("cases/quadratic_decay.toml")
        >>> problem.title, problem.model.names, problem.model.variable_names
        ('Quadratic decay', ('z',), ('p',))
    """
    check_path(path, "a case file")
    if (suffix := suffix_of(path)) in SUFFIXES:
        raise CaseError(
            f"{path}: an SBML file has no time span; use from_sbml, or name it under [model] in a case file."
        )
    if suffix in YAML_SUFFIXES:
        return from_petab(path)
    document = Document(Path(path))
    with document.at(""):
        reader = _Reader(document)
        problem = reader.problem()
    tables = [data_path(entry, document.path.parent) for entry in listed(document.top.get("data", []))]
    tables += [entry.file for entry in reader.scope.inputs if entry.file is not None]
    problem.files = tuple(dict.fromkeys(file.resolve() for file in (document.path, *tables, *problem.files)))
    problem.notes += tuple(dict.fromkeys(note for entry in reader.scope.inputs for note in entry.notes))
    return problem


def _is_ranged(given: Any) -> bool:
    return isinstance(given, list | dict) or is_percentage(given)


class _Reader:
    def __init__(self, document: Document):
        self.document, self.at = document, document.at
        table(document.top, (), ("title", "source", "model", *DECLARING, "time", "events", "data", "problem"))
        with self.at("problem"):
            self.asked = table(document.section("problem"), (), _PROBLEM)
            if "minimize" in self.asked and "maximize" in self.asked:
                raise InputError("there is both minimize and maximize; keep one.")
        self.timed = "time" in document.top or bool(document.section("states"))
        for key in ("inputs", "outputs", "events"):
            if document.top.get(key) and not self.timed:
                advice = "put them under [define]" if key == "outputs" else "leave them out"
                raise InputError(f"{key}: these belong to an ODE; add [time] and [states], or {advice}.")
        self.network = read_model(document)
        self.scope = Scope(document, self.timed, self.network)
        self._imported: Imported | None = None  # the model without any experiment's changes
        self.p = {name: entry for section in DECLARING[:4] for name, entry in self._entries(section).items()}
        self.scope.define()

    def _entries(self, section: str) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for name, given in self.document.section(section).items():
            with self.at(f"{section}.{name}"):
                if section == "controls":
                    given = table(given, ["range"], ["stages", "times", "guess"])
                    ends = self._range(name, given["range"])
                    times, guess = self._numbers(given.get("times")), self._numbers(given.get("guess"))
                    entries[name] = Control(*ends, given.get("stages"), times=times, guess=guess)
                elif section == "disturbances":
                    entries[name] = Disturbance(*self._range(name, given))
                elif section == "uncertain":
                    entries[name] = self._ranged(name, given, Uncertain)
                elif _is_ranged(given):
                    entries[name] = self._ranged(name, given)
                else:
                    entries[name] = as_number(self.scope.number(given), "it")
        return entries

    @cached_property
    def _span(self) -> tuple[float, float]:
        with self.at("time"):
            return self.scope.range(table(self.document.section("time"), ["span"])["span"])

    @cached_property
    def _nominal(self) -> Nominal:
        if self.network is None:
            raise InputError("a percentage is of a value in an SBML model; give the range as [low, high].")
        return Nominal(self.network, self._span[0])

    def _range(self, name: str, given: Any) -> tuple[float, float]:
        return self._nominal.around(name, given) if is_percentage(given) else self.scope.range(given)

    def _ranged(self, name: str, given: Any, kind: type[Range | Uncertain] = Range) -> Range | Uncertain:
        """From [low, high], or from a table that has it under `range`."""
        given = table(given, ["range"], ["scale", "guess"]) if isinstance(given, dict) else {"range": given}
        return kind(
            *self._range(name, given["range"]), scale=given.get("scale"), guess=self._numbers(given.get("guess"))
        )

    def _numbers(self, given: Any) -> Any:
        return [*map(self.scope.number, given)] if isinstance(given, list) else self.scope.number(given)

    def _by_name(self, x: Any, p: Any, time: Node | None = None) -> dict[str, Any]:
        values = dict(zip(p.names, p, strict=True)) | dict(x.further) | dict(zip(x.names, x, strict=False))
        return values if time is None else values | {self.scope.time: time}

    def _ode(self, changes: Any = None, own_span: tuple[float, float] | None = None) -> ODE:
        """With `changes`, some parameters and initial values are others."""
        span, ids, rates, ranges = own_span or self._span, self.scope.ids, [], {}
        states = {name: given for name, given in self.document.section("states").items() if name not in ids}
        if len(states) > MOST_STATES or not (states or self.network):
            raise InputError(f"a case with [time] needs from 1 to {MOST_STATES} entries under [states].")
        for name, given in states.items():
            with self.at(f"states.{name}"):
                table(given, ["initial"], ["rate", "range"])
            with self.at(f"states.{name}.rate"):
                rates.append(self.scope.expression(given.get("rate", 0)))
        for name, given in self.document.section("states").items():
            with self.at(f"states.{name}.range"):
                if isinstance(given, dict) and "range" in given:
                    ranges[name] = self.scope.range(given["range"], finite=False)

        parameters = list(self.document.section("parameters"))
        changes = table(changes or {}, (), [*parameters, *states, *ids])
        given_p = self.p | {
            name: self._ranged(name, x) if _is_ranged(x) else as_number(self.scope.number(x), name)
            for name, x in changes.items()
            if name in parameters and name not in ids
        }
        model = imported(self.network, self.scope, span, given_p, changes, self._ranged) if self.network else None
        self._imported = self._imported or model

        def start(p: Any) -> dict[str, Any]:
            values, starts = dict(zip(p.names, p, strict=True)) | {self.scope.time: as_node(span[0])}, dict[str, Any]()
            for name, given in states.items():
                with self.at(f"states.{name}.initial"):
                    if _is_ranged(entry := changes.get(name, given["initial"])):
                        starts[name] = self._ranged(name, entry)
                        continue
                    node = self.scope.expression(entry)
                    values |= model.at_start(self.scope.ids_in([node]), p) if model else {}
                    starts[name] = self.scope.placed([node], values)[0]
            return starts

        invariants, outputs = self._relations("invariants"), list(self.document.section("outputs"))
        unknowns, equations = self._unknowns(), self._relations("equations")
        return (model.ode if model else partial(ODE, p=given_p, t_span=span))(
            lambda t, x, p: dict(zip(states, self.scope.placed(rates, self._by_name(x, p, t)), strict=True)),
            start,
            ranges=ranges,
            invariants=lambda x, p: invariants(self._by_name(x, p)),
            events=read_events(self.scope, self._by_name, model.constants if model else lambda ids, p: {}),
            outputs=lambda t, x, p: self._named(outputs, t, x, p),
            unknowns={name: box for name, box in unknowns.items() if name not in ids},
            equations=(lambda t, x, p: equations(self._by_name(x, p, t))) if self.asked.get("equations") else None,
        )

    def _unknowns(self) -> dict[str, tuple[float, float]]:
        boxes = {}
        for name, given in self.document.section("unknowns").items():
            with self.at(f"unknowns.{name}"):
                boxes[name] = self.scope.range(given)
        return boxes

    def _implicit(self) -> Implicit:
        boxes, equations = self._unknowns(), self._relations("equations")
        if not boxes:
            raise InputError("there are equations but no [unknowns]; add those, or move the equations to subject_to.")
        with self.at("problem.equations"):
            return Implicit(lambda z, p: equations(self._by_name(z, p)), boxes, self.p)

    def _relations(self, key: str) -> Callable[[Mapping[str, Any]], list[Any]]:
        """The relations under a key of [problem], as a function of the model's nodes by name."""

        def relations(values: Mapping[str, Any]) -> list[Any]:
            found: list[Any] = []
            for index, entry in enumerate(listed(self.asked.get(key, []))):
                with self.at(f"problem.{key}[{index}]"):
                    limits: dict[str, Any] = {}
                    if key == "always" and isinstance(entry, dict):
                        table(entry, ["holds"], ["span", "while"])
                        entry, limits = entry["holds"], self._limits(entry, values)
                    for part in self.scope.placed_relations(self.scope.condition(entry).parts, values):
                        relation = replace(
                            part, text=f"{entry} while {limits['while'].text}" if "while" in limits else entry
                        )
                        found.append({"holds": relation} | limits if limits else relation)
            return found

        return relations

    def _limits(self, entry: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
        """When an entry of `always` is in force."""
        limits: dict[str, Any] = {"span": self.scope.range(entry["span"])} if "span" in entry else {}
        if "while" in entry:
            (condition,) = self.scope.placed_relations([self.scope.condition(entry["while"]).whole], values)
            limits["while"] = replace(condition, text=entry["while"])
        return limits

    def _model(self) -> Model:
        algebraic = self.document.section("unknowns") or self.asked.get("equations")
        for key in ("always", "invariants"):
            if self.asked.get(key) and not self.timed:
                raise InputError(f"problem.{key}: there is no [time]; write subject_to in its place.")
        return self._ode() if self.timed else self._implicit() if algebraic else Function(None, self.p)

    def _experiments(self, model: Model) -> tuple[Model | list[ODE], list[Data]]:
        """Data with constants, initial values, parameters or a span of their own are an experiment with its model."""
        entries = listed(self.document.top.get("data", []))
        models: list[ODE] = []
        data: list[Data] = []
        for index, entry in enumerate(entries):
            with self.at(f"data[{index}]" if len(entries) > 1 else "data"):
                if not isinstance(model, ODE):
                    raise InputError("data are measured over time; add [time] and [states].")
                span = self.scope.range(entry["span"]) if "span" in table(entry, ["file"], DATA_KEYS) else None
                names = [
                    *model.names,
                    *self.document.section("define"),
                    *self.document.section("outputs"),
                    *self.scope.ids,
                ]
                inputs = [(x.file, x.column) for x in self.scope.inputs if x.file is not None]
                folder = self.document.path.parent
                for part, changes, label in read_data(entry, folder, names, self._named, self._deviation, inputs):
                    part.own += tuple(name for name, x in changes.items() if _is_ranged(x) and self._is_parameter(name))
                    separate = changes or span or part.own or label is not None
                    models.append(self._ode(changes, span) if separate else model)
                    part.notes += [] if label is None else [numbering(len(data), entry["experiment"], label)]
                    data.append(part)
                    part.on(models[-1])
        if all(entry is model for entry in models):
            return model, data
        return (models[0] if len(models) == 1 else models), data

    def _is_parameter(self, name: str) -> bool:
        if self._imported and name in self.scope.ids:
            return name not in self._imported.meanings.varying
        return name in self.p

    def _deviation(self, given: Any, key: str) -> Any:
        """A number, or a function if it is an expression that names anything."""
        if not isinstance(given, str) or not variables_of(node := self.scope.expression(given)):
            return as_number(self.scope.number(given), key)
        return lambda t, x, p: self.scope.placed([node], self._by_name(x, p, t))[0]

    def _named(self, names: Sequence[str], t: Node, x: Any, p: Any) -> dict[str, Node]:
        nodes = self.scope.placed([self.scope.expression(name) for name in names], self._by_name(x, p, t))
        return dict(zip(names, nodes, strict=True))

    def problem(self) -> Problem:
        top, asked = self.document.top, self.asked
        for key in ("title", "source"):
            with self.at(key):
                if not isinstance(top.get(key, ""), str):
                    raise InputError('it must be text; put it in "quotes".')
        model = self._model()
        time = model.time if isinstance(model, ODE) else None
        models, data = self._experiments(model)
        if isinstance(models, list) and (asked.keys() - {"invariants"}):
            raise InputError("problem: several experiments have no common states; fit them without [problem].")
        with self.at("problem.integrand"):
            rate = [self.scope.expression(asked["integrand"])] if "integrand" in asked else []
        sense = "maximize" if "maximize" in asked else "minimize"
        with self.at(f"problem.{sense}"):
            goal = [self.scope.expression(asked[sense])] if sense in asked else []
        stated = self._imported if self.network and self.network.constraints and not data else None

        def always(t: Node, x: Any, p: Any) -> list[Any]:
            return self._relations("always")(self._by_name(x, p, t)) + (stated.constraints(t, x, p) if stated else [])

        with self.at("problem"):
            problem = Problem(
                models,
                (lambda x, p: self.scope.placed(goal, self._by_name(x, p, time))) if goal else None,
                integrand=(lambda t, x, p: self.scope.placed(rate, self._by_name(x, p, t))) if rate else None,
                data=data,
                maximize=sense == "maximize",
                subject_to=(lambda x, p: self._relations("subject_to")(self._by_name(x, p, time)))
                if "subject_to" in asked
                else None,
                always=always if asked.get("always") or stated else None,
                title=top.get("title", self.network.title if self.network else ""),
                source=top.get("source", ""),
            )
        problem.notes += unused_constraints(self.network) if self.network and not stated else ()
        return problem
