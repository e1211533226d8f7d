"""Problems as plain values that JSON can hold. This is part of the stored formats, so it changes only by version."""

import copy
import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from odebound.graph.evaluate import evaluate
from odebound.graph.listing import Listing, digests, rebuilt
from odebound.graph.merging import is_same
from odebound.graph.node import Node, as_node
from odebound.graph.relation import Relation
from odebound.graph.steps import Staircase
from odebound.graph.tables import with_ramps
from odebound.methods.roots.function import Argument, ImplicitFunction, Root
from odebound.models.constraints import Constraint
from odebound.models.data import Fit
from odebound.models.events import TracedEvent
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.parameter_table import ParameterTable
from odebound.models.problem import Problem
from odebound.models.quantities import Control, Disturbance, Uncertain
from odebound.models.restating import restated
from odebound.models.units import Units

_KINDS: dict[str, tuple[type[Model], tuple[str, ...]]] = {
    "ode": (ODE, ("states", "initial", "rates")),
    "implicit": (Implicit, ("states", "equations", "inequalities", "residuals")),
    "function": (Function, ("outputs",)),
}
_MEASUREMENTS = ("columns", "times", "values", "weights", "sd", "errors")
# A fingerprint leaves these out where they are empty, so that checkpoints from before they existed still resume.
_ADDED = ("events", "reported", "notes")


def _stated(model: Model, part: str) -> Sequence[Node]:
    """The initial values and the rates of a DAE's unknowns follow from its equations, so zeros stand for them."""
    derived = model.algebraic.indices if model.algebraic and part != "states" else ()
    return [as_node(0.0) if index in derived else node for index, node in enumerate(getattr(model, part))]


def _described(problem: Problem, refer: Callable[[Iterable[Node]], list[Any]], texts: bool) -> dict[str, Any]:
    model, fit = problem.model, problem.fit
    kind = next(name for name, (base, _) in _KINDS.items() if isinstance(model, base))

    def relations(entries: Iterable[Constraint]) -> list[Any]:
        return [[x.text * texts, *refer([x.residual]), x.equality, x.span] for x in entries]

    def event(entry: TracedEvent) -> dict[str, Any]:
        indices = sorted(entry.values)
        return {
            "set": [*zip(indices, refer(entry.values[index] for index in indices), strict=True)],
            "times": refer(entry.times),
            "cycle": refer(entry.cycle),
            "condition": refer([] if entry.condition is None else [entry.condition]),
            "terminal": entry.terminal,
        }

    found = {
        "kind": kind,
        "variables": [[x.name, *refer([x.node]), x.low, x.high, x.role.name.lower()] for x in model.variables],
        "signals": [
            [x.name, *refer([x.node]), float(x.low), float(x.high), refer(x.stages)]
            for x in (*model.controls, *model.disturbances)
        ],
        "parameters": [*zip(model.parameters, refer(model.parameters.values()), strict=True)],
        "names": model.names,
        "ranges": model.ranges,
        **{part: refer(_stated(model, part)) for part in _KINDS[kind][1]},
        "terminal": refer([] if problem.terminal is None else [problem.terminal]),
        "maximize": problem.maximize,
        "constraints": relations(problem.constraints),
        "always": relations(problem.always),
        "title": problem.title * texts,
        "source": problem.source * texts,
    }
    # Scales and guesses do not change the problem, so a search may resume with others.
    if texts and (advice := [[x.name, x.scale, x.guess] for x in model.variables if x.scale or x.guess is not None]):
        found["advice"] = advice
    if isinstance(model, ODE):
        found |= {"time": refer([model.time]), "span": model.span, "invariants": relations(model.invariants)}
        found["notes"] = problem.notes * texts
        if unequal := {x.name: x.times for x in model.controls if x.times}:
            found["stage_times"] = unequal
        if algebraic := model.algebraic:
            found["unknowns"] = [algebraic.indices.start, algebraic.ranges, refer(algebraic.equations)]
        found["events"] = [*map(event, model.events)]
        found["reported"] = [*zip(model.outputs, refer(model.outputs.values()), strict=True)]
    if fit is not None:
        arrays = {name: getattr(fit, name).tolist() for name in _MEASUREMENTS}
        own = {"names": fit.names, "outputs": refer(fit.outputs), "notes": fit.notes * texts} | arrays
        if not fit.is_plain:
            noise = {"noises": refer(fit.noises), "noise_columns": fit.noise_columns.tolist()}
            own |= {"transforms": fit.transforms} | noise
        found["fit"] = own | ({"laplace": fit.laplace.tolist()} if fit.laplace.any() else {})
    found |= {} if problem.units == Units() else {"units": problem.units}
    found |= {"settling": problem.settling} if problem.settling else {}
    found |= {"parameter_table": problem.parameter_table} if texts and problem.parameter_table else {}
    return found


def _custom(operation: Staircase | Argument | Root, system: Callable[[Problem], Any]) -> dict[str, Any]:
    """A table, or a part of a call to an implicit function."""
    if isinstance(operation, Staircase):
        return {"edges": (operation.edges + 0.0).tolist(), "levels": operation.levels.tolist()}
    if isinstance(operation, Argument):
        return {"argument": [operation.variable, *operation.entry.domain]}
    return {"root": operation.index, "system": system(Problem(operation.model))}


def described(problem: Problem) -> dict[str, Any]:
    listing = Listing(partial(_custom, system=described))
    return _described(problem, listing.add, True) | {"graph": listing.entries}


def fingerprint(problem: Problem) -> str:
    """The same for two problems exactly when their names, numbers and expressions are; titles do not count."""
    return _fingerprint(problem, list)


def first_fingerprint(problem: Problem) -> str:
    """The one that release f92ddeb gave. It interpolated by ramps, and read a constant state as it did any other."""
    model, objective = problem.model, [] if problem.terminal is None else [problem.terminal]
    ends = [*objective, *(entry.residual for entry in problem.constraints)]
    if isinstance(model, ODE) and is_same(model.at_end(problem.stated_ends), ends):
        ends, problem = model.at_time(problem.stated_ends, model.span[1], model.states, modes=False), copy.copy(problem)
        problem.terminal = ends.pop(0) if objective else None
        problem.constraints = tuple(replace(x, residual=end) for x, end in zip(problem.constraints, ends, strict=True))
    return _fingerprint(problem, with_ramps)


def _fingerprint(problem: Problem, rewritten: Callable[[Sequence[Node]], list[Node]]) -> str:
    listing = Listing(partial(_custom, system=fingerprint))

    def listed(nodes: Iterable[Node]) -> list[int]:
        return listing.add(rewritten(list(nodes)))

    _described(problem, listed, False)
    known = digests(listing.entries)
    plain = _described(problem, lambda nodes: [known[position] for position in listed(nodes)], False)
    plain = {key: value for key, value in plain.items() if value or key not in _ADDED}
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()


def _rebuilt_event(given: dict[str, Any], nodes: list[Node]) -> TracedEvent:
    times, cycle, condition = (tuple(nodes[k] for k in given[part]) for part in ("times", "cycle", "condition"))
    values = {index: nodes[k] for index, k in given["set"]}
    return TracedEvent(values, times, cycle, next(iter(condition), None), given["terminal"])


def _rebuilt_table(given: dict[str, Any]) -> Staircase:
    edges, levels = (np.array(given[part], float) for part in ("edges", "levels"))
    if edges.ndim != 1 or levels.shape != (len(edges) + 1,) or not np.all(edges[:-1] <= edges[1:]):
        raise ValueError("a table is malformed")
    return Staircase.of(edges, levels)


def _rebuilt_model(given: dict[str, Any], nodes: list[Node]) -> Model:
    """Through its own constructor, whose functions return the stored graphs in its new symbols."""
    entries: dict[int, Any] = {
        k: Uncertain(low, high) if role == "uncertain" else (low, high) for _, k, low, high, role in given["variables"]
    }
    unequal = given.get("stage_times", {})
    entries |= {
        k: Control(a, b, len(stages), times=unequal.get(name)) if stages else Disturbance(a, b)
        for name, k, a, b, stages in given["signals"]
    }
    p, names = {name: entries.get(k, nodes[k].value) for name, k in given["parameters"]}, given["names"]
    first_stages = {stages[0]: k for _, k, _, _, stages in given["signals"] if stages}  # initial values may use them

    def moved(stored: Sequence[Node], p: Iterable[Node], t: Node | None = None, x: Iterable[Node] = ()) -> list[Node]:
        new = {k: node for (_, k), node in zip(given["parameters"], p, strict=True) if k in entries}
        new |= {stage: new[k] for stage, k in first_stages.items()}
        new |= dict(zip(given.get("states", ()), x, strict=False)) | ({} if t is None else {given["time"][0]: t})
        return evaluate(stored, {nodes[k]: node for k, node in new.items()}, as_node)

    def graphs(positions: Iterable[int], *symbols: Any) -> list[Node]:
        return moved([nodes[k] for k in positions], *symbols)

    if given["kind"] == "function":
        return Function((lambda p: graphs(given["outputs"], p)) if given["outputs"] else None, p)
    if given["kind"] == "implicit":
        kinds = [True] * len(given["equations"]) + [False] * len(given["inequalities"])
        stated = given["equations"] + given["inequalities"]
        unknowns = dict(zip(names, given["ranges"], strict=True))
        return Implicit(lambda z, p: [*map(Relation, graphs(stated, p, None, z), kinds)], unknowns, p)
    ranged = set(entries) - {k for _, k in given["parameters"]} - {k for x in given["signals"] for k in x[4]}

    count, boxes, equations = given.get("unknowns", (len(names), (), ()))  # only an integral comes after unknowns

    def start(p: Iterable[Node]) -> dict[str, Any]:
        pairs = zip(names[:count], given["initial"], strict=False)
        return {x: entries[k] if k in ranged else graphs([k], p)[0] for x, k in pairs}

    outputs = dict(given["reported"])
    model = ODE(
        lambda t, x, p: graphs(given["rates"][:count], p, t, x),
        start,
        p,
        given["span"],
        ranges=given["ranges"][: count + len(boxes)],
        events=[restated(_rebuilt_event(event, nodes), moved) for event in given["events"]],
        outputs=lambda t, x, p: dict(zip(outputs, graphs(outputs.values(), p, t, x), strict=True)),
        unknowns=dict(zip(names[count:], boxes, strict=False)),
        equations=(lambda t, x, p: graphs(equations, p, t, x)) if equations else None,
    )
    if len(model.names) < len(names):
        model = model.with_integral(*graphs(given["rates"][-1:], model.p, model.time, model.x))
    return model.with_chosen_start() if any(isinstance(entries[k], tuple) for k in ranged) else model


def restored(given: dict[str, Any]) -> Problem:
    @cache
    def function(system: str) -> ImplicitFunction:
        return ImplicitFunction(restored(json.loads(system)))

    def custom(part: dict[str, Any]) -> Staircase | Argument | Root:
        if "edges" in part:
            return _rebuilt_table(part)
        return (
            function(json.dumps(part["system"]))._roots[part["root"]] if "root" in part else Argument(*part["argument"])
        )

    nodes = rebuilt(given["graph"], custom)
    model = _rebuilt_model(given, nodes)
    advice = {name: {"scale": scale, "guess": guess} for name, scale, guess in given.get("advice", ())}
    model.variables = tuple(replace(x, **advice.get(x.name, {})) for x in model.variables)
    stored = [*given.get("time", ()), *(x[1] for x in given["variables"]), *given.get("states", ())]
    stored += [x[1] for x in given["signals"]]
    symbols = {nodes[k]: symbol for k, symbol in zip(stored, model.symbols, strict=True)}

    def at(positions: Iterable[int]) -> tuple[Node, ...]:
        return tuple(evaluate([nodes[k] for k in positions], symbols, as_node))

    def relations(entries: list[Any]) -> tuple[Constraint, ...]:
        pairs = zip(entries, at(entry[1] for entry in entries), strict=True)
        return tuple(Constraint(text, x, equal, span and (span[0], span[1])) for (text, _, equal, span), x in pairs)

    if isinstance(model, ODE):
        model.invariants = relations(given["invariants"])
    problem = Problem(model, maximize=given["maximize"], title=given["title"], source=given["source"])
    problem.notes = tuple(given["notes"]) if isinstance(model, ODE) else ()
    problem.terminal = next(iter(at(given["terminal"])), None)
    problem.constraints, problem.always = relations(given["constraints"]), relations(given["always"])
    problem.units = Units(*map(float, given.get("units", ())))
    problem.settling = tuple((float(start), float(end)) for start, end in given.get("settling", ()))
    problem.parameter_table = ParameterTable(*given["parameter_table"]) if "parameter_table" in given else None
    if fit := given.get("fit"):
        arrays = {name: np.array(fit[name]) for name in _MEASUREMENTS}
        problem.fit = Fit(
            names=tuple(fit["names"]),
            outputs=at(fit["outputs"]),
            notes=tuple(fit["notes"]),
            transforms=tuple(fit.get("transforms", ["none"] * len(fit["names"]))),
            noises=at(fit.get("noises", ())),
            noise_columns=np.array(fit.get("noise_columns", [-1] * len(fit["times"]))),
            laplace=np.array(fit.get("laplace", False), bool),
            **arrays,
        )
    return problem
