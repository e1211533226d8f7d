"""Several experiments as one model, in which ranges of the same name are the same variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

from odebound.errors import InputError
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, build
from odebound.graph.steps import settled
from odebound.models.algebraic import differential_count
from odebound.models.data import Data, Fit
from odebound.models.events import TracedEvent
from odebound.models.ode import ODE
from odebound.models.quantities import Control, Range, Role, Uncertain
from odebound.models.restating import restated


def _label(name: str, index: int) -> str:
    return f"{name}@{index + 1}"


def paired(models: Any, data: Data) -> tuple[list[ODE], list[Data]]:
    """A model and data for each experiment of one table, from one model for all or a dictionary by their labels."""
    parts = data.parts()
    if isinstance(models, list | tuple):
        raise InputError(f"give the models as a dictionary by the entries of {data.experiment!r}, or one for all.")
    by_label = models if isinstance(models, Mapping) else dict.fromkeys(parts, models)
    for label in (label for label in (*parts, *by_label) if label not in parts or label not in by_label):
        raise InputError(f"the experiment {label!r} has no {'model' if label in parts else 'data'}; add or remove it.")
    for index, (label, part) in enumerate(parts.items()):
        part.notes.append(numbering(index, str(data.experiment), label))
    return [by_label[label] for label in parts], list(parts.values())


def numbering(index: int, column: str, label: Any) -> str:
    """What a result says of an experiment that a column of a table names."""
    return f"{_label('', index)} is {column} {label}."


def stacked(models: Sequence[ODE], data: Sequence[Data]) -> tuple[ODE, Fit]:
    """States, initial ranges, own parameters, outputs and measured names get their experiment's number: x@1, x@2."""
    if not models or not all(isinstance(model, ODE) for model in models) or len(models) != len(data):
        raise InputError("several experiments need a list of ODEs, and a list of data with one entry for each.")
    spans = {model.span for model in models}
    span = min(start for start, _ in spans), max(end for _, end in spans)
    if len(spans) > 1 and any(model.controls for model in models):
        raise InputError("experiments with controls must start at the same time, and end at the same time too.")
    if any(model.span[0] > span[0] and (model.algebraic or model.phases.crossings) for model in models):
        raise InputError(
            "experiments with unknowns, or with conditions on their states, must start at the same time as the first; "
            "shift their times."
        )
    if len(models) > 1 and any(event.terminal for model in models for event in model.events):
        raise InputError("a terminal event would end all the experiments; let it set a mode that stops the rates.")
    p: dict[str, Any] = {}
    for index, model in enumerate(models):
        for name, entry in _ranges(model, index, data[index].own).items():
            if p.setdefault(name, entry) != entry:
                raise InputError(
                    f"{name} has different ranges in two experiments; make them equal, or list it in the data's `own`."
                    if not isinstance(entry, Control)
                    else f"{name} has different ranges or stages in two experiments; make them equal, or rename one."
                )

    algebraic = {index: model.algebraic for index, model in enumerate(models) if model.algebraic}
    counts = [differential_count(model.states, model.algebraic) for model in models]

    def moved(index: int, nodes: Sequence[Node], shared: Any, t: Any = None, x: Any = None) -> list[Node]:
        model = models[index]
        given: dict[Node, Any] = {
            node: shared[name] for name, node in model.parameters.items() if name in p and node.value is None
        }
        given |= {x.node: shared[_label(x.name, index)] for x in model.variables if _label(x.name, index) in p}
        given |= {stage: shared[control.name] for control in model.controls for stage in control.stages[:1]}
        if x is not None:
            given |= {state: x[_label(name, index)] for name, state in zip(model.names, model.states, strict=True)}
        return evaluate(nodes, given | {model.time: t}, as_node)

    def start(shared: Any) -> dict[str, Node]:
        return {
            _label(name, index): node
            for index, model in enumerate(models)
            for name, node in zip(model.names, moved(index, model.initial[: counts[index]], shared), strict=False)
        }

    def rate(t: Node, x: Any, shared: Any) -> list[Node]:
        """An experiment that starts late waits at its initial values."""
        return [
            node if model.span[0] == span[0] else build("select", build("less", t, model.span[0]), 0.0, node)
            for k, model in enumerate(models)
            for node in moved(k, model.rates[: counts[k]], shared, t, x)
        ]

    def equations(t: Node, x: Any, shared: Any) -> list[Node]:
        return [node for index, part in algebraic.items() for node in moved(index, part.equations, shared, t, x)]

    def outputs(t: Node, x: Any, shared: Any) -> dict[str, Node]:
        return {
            _label(name, index): node
            for index, model in enumerate(models)
            for name, node in zip(model.outputs, moved(index, [*model.outputs.values()], shared, t, x), strict=True)
        }

    first_states = [0, *accumulate(counts)]
    events = [
        restated(
            _waiting(event, model) if model.span[0] > span[0] else event, partial(moved, index), first_states[index]
        )
        for index, model in enumerate(models)
        for event in model.events
    ]
    ranges = {_label(x, k): known for k, m in enumerate(models) for x, known in zip(m.names, m.ranges, strict=True)}
    unknowns = {
        _label(x.name, index): box
        for index, part in algebraic.items()
        for x, box in zip(part.unknowns, part.ranges, strict=True)
    }
    stated: dict[str, Any] = {"unknowns": unknowns, "equations": equations} if unknowns else {}
    whole = ODE(rate, start, p, span, ranges=ranges, events=events, outputs=outputs, **stated)
    whole.files = tuple(dict.fromkeys(file for model in models for file in model.files))
    whole.notes = tuple(dict.fromkeys(note for model in models for note in model.notes))
    # A shorter experiment is solved past its end, where nothing was claimed of it.
    whole.invariants = tuple(
        replace(entry, residual=moved(index, [entry.residual], whole.p, whole.time, whole.x)[0])
        for index, model in enumerate(models)
        if model.span == whole.span
        for entry in model.invariants
    )
    fits = [
        replace(
            fit := entry.on(model),
            names=tuple(_label(name, index) for name in fit.names),
            outputs=tuple(moved(index, fit.outputs, whole.p, whole.time, whole.x)),
            noises=tuple(moved(index, fit.noises, whole.p, whole.time, whole.x)),
        )
        for index, (model, entry) in enumerate(zip(models, data, strict=True))
    ]
    return whole, Fit.joined(fits)


def _waiting(event: TracedEvent, model: ODE) -> TracedEvent:
    """Until its experiment starts, a condition keeps the truth that it has then, so the event cannot fire early."""
    if event.condition is None:
        return event
    early, (first,) = build("less", model.time, model.span[0]), settled([event.condition], {model.time: model.span[0]})
    condition = build("or", build("and", early, first), build("and", build("not", early), event.condition))
    return replace(event, condition=condition)


def _ranges(model: ODE, index: int, own: Sequence[str]) -> dict[str, Any]:
    for signal in model.disturbances:
        raise InputError(f"{signal.name} is a disturbance, which a fit cannot have; make it a parameter or a control.")
    stages = {stage for control in model.controls for stage in control.stages}
    guesses = {x.node: x.guess for x in model.variables if x.guess is not None}
    entries: dict[str, Any] = {
        x.name: Control(
            x.low,
            x.high,
            len(x.stages),
            times=x.times or None,
            guess=[guesses[k] for k in x.stages if k in guesses] or None,
        )
        for x in model.controls
    }
    for x in (x for x in model.variables if x.node not in stages):
        is_parameter = x.name in model.parameters and not x.is_start
        name = x.name if is_parameter and x.name not in own else _label(x.name, index)
        kind = Uncertain if x.role is Role.UNCERTAIN and is_parameter else Range
        entries[name] = kind(x.low, x.high, scale=x.scale, guess=x.guess)
    return entries
