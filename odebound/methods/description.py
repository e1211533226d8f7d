"""Problems as plain values that JSON can hold. This is part of the stored formats, so it changes only by version."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from odebound.graph.listing import Listing, digests, rebuilt
from odebound.graph.node import Node
from odebound.methods.roots.function import ImplicitFunction
from odebound.methods.roots.operations import Argument, Root
from odebound.models.constraints import Constraint
from odebound.models.data import Fit
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role, Signal, Variable

_KINDS: dict[str, tuple[type[Model], tuple[str, ...]]] = {
    "ode": (ODE, ("states", "initial", "rates")),
    "implicit": (Implicit, ("states", "equations", "inequalities", "residuals")),
    "function": (Function, ("outputs",)),
}
_MEASUREMENTS = ("columns", "times", "values", "weights", "sd", "errors")


def _described(problem: Problem, refer: Callable[[Iterable[Node]], list[Any]], texts: bool) -> dict[str, Any]:
    model, fit = problem.model, problem.fit
    kind = next(name for name, (base, _) in _KINDS.items() if isinstance(model, base))

    def relations(entries: Iterable[Constraint]) -> list[Any]:
        return [[x.text * texts, *refer([x.residual]), x.equality, x.span] for x in entries]

    found = {
        "kind": kind,
        "variables": [[x.name, *refer([x.node]), x.low, x.high, x.role.name.lower()] for x in model.variables],
        "signals": [
            [x.name, *refer([x.node]), float(x.low), float(x.high), refer(x.stages)]
            for x in (*model.controls, *model.disturbances)
        ],
        "parameters": [*zip(model.parameters, refer(model.parameters.values()), strict=True)],
        "names": model.names,
        "ranges": getattr(model, "ranges", ()),
        **{part: refer(getattr(model, part)) for part in _KINDS[kind][1]},
        "terminal": refer([] if problem.terminal is None else [problem.terminal]),
        "maximize": problem.maximize,
        "constraints": relations(problem.constraints),
        "always": relations(problem.always),
        "title": problem.title * texts,
        "source": problem.source * texts,
    }
    if isinstance(model, ODE):
        found |= {"time": refer([model.time]), "span": model.span, "invariants": relations(model.invariants)}
    if fit is not None:
        arrays = {name: getattr(fit, name).tolist() for name in _MEASUREMENTS}
        found["fit"] = {"names": fit.names, "outputs": refer(fit.outputs), "notes": fit.notes * texts} | arrays
    return found


def _custom(operation: Argument | Root, system: Callable[[Problem], Any]) -> dict[str, Any]:
    """A part of a call to an implicit function."""
    if isinstance(operation, Argument):
        return {"argument": [operation.variable, *operation.entry.domain]}
    return {"root": operation.index, "system": system(Problem(operation.model))}


def described(problem: Problem) -> dict[str, Any]:
    listing = Listing(partial(_custom, system=described))
    return _described(problem, listing.add, True) | {"graph": listing.entries}


def fingerprint(problem: Problem) -> str:
    """The same for two problems exactly when their names, numbers and expressions are; titles do not count."""
    listing = Listing(partial(_custom, system=fingerprint))
    _described(problem, listing.add, False)
    known = digests(listing.entries)
    plain = _described(problem, lambda nodes: [known[position] for position in listing.add(nodes)], False)
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()


def restored(given: dict[str, Any]) -> Problem:
    @cache
    def function(system: str) -> ImplicitFunction:
        return ImplicitFunction(restored(json.loads(system)))

    def custom(part: dict[str, Any]) -> Argument | Root:
        return (
            function(json.dumps(part["system"]))._roots[part["root"]] if "root" in part else Argument(*part["argument"])
        )

    nodes = rebuilt(given["graph"], custom)

    def at(positions: Iterable[int]) -> tuple[Node, ...]:
        return tuple(nodes[position] for position in positions)

    def relations(entries: Iterable[Any]) -> tuple[Constraint, ...]:
        return tuple(Constraint(text, nodes[k], equal, span and (span[0], span[1])) for text, k, equal, span in entries)

    kind, parts = _KINDS[given["kind"]]
    signals = [Signal(name, nodes[k], low, high, at(stages)) for name, k, low, high, stages in given["signals"]]
    model = object.__new__(kind)
    vars(model).update(
        {part: at(given[part]) for part in parts},
        variables=tuple(
            Variable(name, nodes[k], low, high, Role[role.upper()]) for name, k, low, high, role in given["variables"]
        ),
        controls=tuple(signal for signal in signals if signal.stages),
        disturbances=tuple(signal for signal in signals if not signal.stages),
        parameters={name: nodes[k] for name, k in given["parameters"]},
        names=tuple(given["names"]),
        ranges=tuple(map(tuple, given["ranges"])),
    )
    if kind is ODE:
        vars(model).update(
            time=at(given["time"])[0], span=tuple(given["span"]), invariants=relations(given["invariants"])
        )
    problem = Problem(model, maximize=given["maximize"], title=given["title"], source=given["source"])
    problem.terminal = next(iter(at(given["terminal"])), None)
    problem.constraints, problem.always = relations(given["constraints"]), relations(given["always"])
    if fit := given.get("fit"):
        arrays = {name: np.array(fit[name]) for name in _MEASUREMENTS}
        problem.fit = Fit(names=tuple(fit["names"]), outputs=at(fit["outputs"]), notes=tuple(fit["notes"]), **arrays)
    return problem
