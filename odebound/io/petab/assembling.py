"""A PEtab problem as one fit."""

import math
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.extended import Extended
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.smoothness import variables_of
from odebound.errors import DomainError, InputError, noted, suggest
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.steps import settled
from odebound.io.petab import wording
from odebound.io.petab.axis import Axis
from odebound.io.petab.experiments import Experiments
from odebound.io.petab.files import Files
from odebound.io.petab.likelihood import Term, fit_of, units_of
from odebound.io.petab.measurements import Measurement, Observables, measurements_of
from odebound.io.petab.parameters import Parameters
from odebound.io.petab.runs import Run
from odebound.io.petab.scope import Scope
from odebound.io.petab.stacking import Stack
from odebound.io.petab.tables import Table, by_id
from odebound.io.petab.writing import parameter_table
from odebound.io.places import at
from odebound.io.sbml.importing import unused_constraints
from odebound.models.ode import ODE
from odebound.models.problem import Problem

_MOST_STATES = 20_000

Key = tuple[str, str]  # a model and an experiment


def _scopes(
    files: Files, parameters: Parameters, experiments: Experiments, observables: Observables
) -> tuple[dict[str, Scope], list[str]]:
    """Also checks what the mapping and the conditions refer to, and returns notes."""
    tables = [Table(file, ["petabEntityId"], ["modelEntityId"]) for file in files.tables["mapping"]]
    mapping = by_id(tables, "petabEntityId")
    scopes = {name: Scope(file, parameters, mapping) for name, file in files.models.items()}
    ids = [name for scope in scopes.values() for name in (*scope.network.symbols, *scope.aliases)]
    for name, row in mapping.items():
        if (own := row["modelEntityId"]) and not any(name in scope.aliases for scope in scopes.values()):
            raise row.error("modelEntityId", f"the model has no id {own!r}; {suggest(own, ids)}")
    known = {*ids, *observables.words}  # a condition may also set a parameter that only the observables have
    for target, row, column, _ in (change for changes in experiments.conditions.values() for change in changes):
        if target not in known:
            raise row.error(column, f"the model has no id {target!r}; {suggest(target, ids)}")
        if target in parameters.ranges:
            raise row.error(
                column, f"{target} is estimated, so no condition can set it; give it another parameter's value."
            )
        for scope in scopes.values():
            if scope.declared(target) in scope.network.rules:
                raise row.error(column, f"the model computes {target} at all times; set what its formula reads.")
    notes = [note for table in tables for note in table.notes]
    return scopes, notes + [x for y in scopes.values() for x in (*y.network.notes, *unused_constraints(y.network))]


def _constant(node: Node) -> Node:
    """A deviation that reads nothing is rounded to a double, as the numbers in the tables are."""
    with np.errstate(all="ignore"):
        return node if node.value is not None or variables_of(node) else as_node(float(evaluate([node], {})[0]))


class _Assembly:
    def __init__(self, path: Path, settle: float | None):
        self.files = files = Files(path)
        self.parameters, self._experiments = Parameters(files.tables["parameter"], files.version), Experiments(files)
        observables = Observables(files)
        self.scopes, self.notes = _scopes(files, self.parameters, self._experiments, observables)
        self.measurements, notes = measurements_of(files, self.scopes, self._experiments, observables)
        self.notes += [*files.notes, *self.parameters.notes, *self._experiments.notes, *notes]
        self._times: dict[Key, set[float]] = {}
        for entry in self.measurements:
            self._times.setdefault((entry.model, entry.experiment), set()).add(entry.time)
        self._box = {
            self.parameters.values[name]: Extended.of(x.low, x.high) for name, x in self.parameters.ranges.items()
        }
        counts = {name: len(scope.unchanged(0.0).states) for name, scope in self.scopes.items()}
        if (count := sum(counts[model] for model, _ in self._times)) > _MOST_STATES:
            raise InputError(
                f"the experiments have {count:,} states in all, and the limit is {_MOST_STATES:,}; fit fewer."
            )
        self._last_changes: list[float] = []  # the time at which each run's last period starts
        self.runs = runs = {key: self._run(key, self._box) for key in self._times}
        self.nominal = self._nominal()
        last = max(x for x in (*self._last_changes, *(entry.time for entry in self.measurements)) if x < math.inf)
        long = map(any, zip(*(run.long_runs for run in runs.values()), strict=True))
        self.axis = Axis(min(run.start for run in runs.values()), last, settle, *long)
        self.stack = Stack(self.axis, self.parameters)
        self._states = {key: self._stacked(key) for key in runs}
        self._measured, self.outputs = cache(self._in_the_stack), dict[str, Node]()
        self._names: dict[tuple[str, int], str] = {}
        self._counts = Counter[str]()

    def _suffix(self, key: Key) -> str:
        parts = [key[0]] * (len(self.scopes) > 1) + [key[1]] * bool(key[1])
        return f"@{'.'.join(parts)}" if len(self._times) > 1 and parts else ""

    def _place(self, key: Key) -> str:
        return self.scopes[key[0]].name + f", in the experiment {key[1]}" * bool(key[1])

    def _run(self, key: Key, box: dict[Node, Extended]) -> Run:
        last = max(self._times[key])
        periods = [period for period in self._experiments.periods[key[1]] if period.time <= last]
        self._last_changes.append(periods[-1].time)
        with at(self._place(key)):
            return Run(self.scopes[key[0]], periods, self.files.version, last == math.inf, box)

    def _nominal(self) -> dict[str, float]:
        """Those outside their ranges count only if the closed forms are proved that far too."""
        nominal, ranges = self.parameters.nominal, self.parameters.ranges
        outside = {x: value for x, value in nominal.items() if not ranges[x].low <= value <= ranges[x].high}
        box = self._box | {
            self.parameters.values[x]: Extended.of(min(value, ranges[x].low), max(value, ranges[x].high))
            for x, value in outside.items()
        }
        for key, run in self.runs.items() if outside else ():
            if run.has_closed_form and self._run(key, box).long_runs != run.long_runs:
                text = "Nominal values outside their bounds, where the closed forms are not proved, are not used"
                self.notes += noted(text, outside)
                return {name: value for name, value in nominal.items() if name not in outside}
        return nominal

    def _stacked(self, key: Key) -> dict[Node, Node]:
        if (run := self.runs[key]).is_direct and not run.runs_after and self._times[key] == {math.inf}:
            return {}
        with at(self._place(key)):
            equations = run.equations(self.axis)
            self._check_domains(key, [*equations.initial.values(), *equations.rates.values()])
        self.notes += equations.notes
        return self.stack.add(self._suffix(key), equations)

    def _in_the_stack(self, key: Key, serial: int, steady: bool) -> Node:
        run, node = self.runs[key], self._formulas[serial]
        if steady and self.scopes[key[0]].network.time in variables_of(run.meanings.now(node)) and not run.runs_after:
            raise InputError("it reads the time, so it has no value at steady state; leave the time out.")
        self._check_domains(key, [measured := run.measured(run.meanings.now(node), self.axis, steady)])
        return settled([measured], self._states[key])[0]

    def _check_domains(self, key: Key, nodes: list[Node]) -> None:
        """Refuse an operation on parameters that is undefined on all of their ranges, while the tables are known."""
        if not (used := [entry.node for entry in restrictions(nodes) if entry.reached is None]):
            return
        moving = dependents(ordered(used), variables_of(*used) - self._box.keys())
        box = {x: Interval(self._box[x].lower, self._box[x].upper) for x in variables_of(*used) & self._box.keys()}
        try:
            evaluate([node for node in used if node not in moving], box, Interval.lift)
        except DomainError as error:
            changes = (x for period in self._experiments.periods[key[1]] for x in period.changes)
            zeros = [x for x in changes if self.scopes[key[0]].formula(x.row, x.value_column).value == 0]
            causes = noted("Conditions set to zero", (f"{x.target} ({x.row.place})" for x in zeros))
            tables = ", ".join(file.name for kind in ("condition", "parameter") for file in self.files.tables[kind])
            raise InputError(" ".join([str(error), *(causes or [f"The values come from {tables}."])])) from None

    def _name(self, entry: Measurement, output: Node) -> str:
        """Further overrides of an observable in one experiment are numbered."""
        key, steady = (entry.model, entry.experiment), entry.time == math.inf
        plain = entry.row["observableId"] + ".steady" * steady + self._suffix(key)
        if (plain, output.serial) not in self._names:
            self._counts[plain] += 1
            name = self._names[plain, output.serial] = plain + f"[{self._counts[plain]}]" * (self._counts[plain] > 1)
            self.outputs[name] = output
        return self._names[plain, output.serial]

    def terms(self) -> list[Term]:
        self._formulas = {node.serial: node for entry in self.measurements for node in (entry.output, entry.noise)}
        found = []
        for entry in self.measurements:
            key, steady = (entry.model, entry.experiment), entry.time == math.inf
            with entry.observable.at("observableFormula"):
                output = self._measured(key, entry.output.serial, steady)
            with entry.observable.at("noiseFormula"):
                noise = _constant(self._measured(key, entry.noise.serial, steady))
            if noise.value is not None and not 1e-150 < noise.value < 1e150:
                row, column = (
                    (entry.row, "noiseParameters")
                    if entry.row["noiseParameters"]
                    else (entry.observable, "noiseFormula")
                )
                raise row.error(
                    column, f"the noise is {noise.value:g}; it must be above zero, and its square a double."
                )
            time = entry.time if not steady else self.axis.span[1] if self.runs[key].runs_after else self.axis.last
            found.append(
                Term(self._name(entry, output), output, time, entry.value, entry.transform, noise, entry.laplace)
            )
        return found


def _check_start(model: ODE, measurements: list[Measurement], terms: list[Term]) -> None:
    """What the model says at its start may be a number, whatever the parameters are."""
    for entry, term in zip(measurements, terms, strict=False):
        if term.time == model.span[0] and not model.events and not model.algebraic:
            output, noise = (x.value for x in model.at_time([term.output, term.noise], term.time, model.initial))
            if noise is not None and noise <= 0:
                raise entry.row.error(
                    "time", f"the noise is {noise:g} at the start; add a small number to its formula."
                )
            if output is not None and output <= 0 and term.transform != "none":
                raise entry.row.error(
                    "time", f"the model starts at {output:g}, which has no logarithm; leave the row out."
                )


def problem_of(path: Path, settle: float | None) -> Problem:
    parts = _Assembly(path, settle)
    parameters, axis, priors = parts.parameters, parts.axis, parts.parameters.priors.values()
    terms = parts.terms() + [prior.term._replace(time=axis.first) for prior in priors if prior.term]
    model, rest = parts.stack.ode(parts.outputs), as_node(sum(prior.rest for prior in priors))
    *graphs, rest = parts.stack.placed(
        [*(x for y in terms for x in (y.output, y.noise)), rest], model.time, model.x, model.p
    )
    terms = [term._replace(output=graphs[2 * k], noise=graphs[2 * k + 1]) for k, term in enumerate(terms)]
    _check_start(model, parts.measurements, terms)

    problem = Problem(model, title=parts.files.title)
    problem.fit, problem.units = fit_of(terms), units_of(terms, [prior.constant for prior in priors])
    problem.terminal = None if rest.value == 0 else 2 * rest
    problem.settling = tuple(stretch.second_half for stretch in (axis.before, axis.after) if stretch)
    tables = [file.path for files in parts.files.tables.values() for file in files]
    problem.files = (path.resolve(), *tables, *(x for scope in parts.scopes.values() for x in scope.network.files))
    problem.parameter_table = parameter_table(parameters.tables, parts.nominal, problem.files)
    read = variables_of(*model.expressions, *graphs[: 2 * len(parts.measurements)])
    idle = noted(
        "No measurement depends on these estimated parameters", (x.name for x in model.variables if x.node not in read)
    )
    said = wording.of_steady_states([*parts.runs.values()], axis, settle is not None)
    problem.notes = tuple(
        dict.fromkeys([wording.of_objective(bool(priors)), *said, *wording.of_branch(model), *idle, *parts.notes])
    )
    return problem
