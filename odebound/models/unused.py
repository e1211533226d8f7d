"""What a model states to no effect. That is usually a slip, such as `k` for `p.k`, or minutes for hours."""

import math
from collections.abc import Sequence

from odebound.arithmetic.smoothness import variables_of
from odebound.errors import noted
from odebound.graph.node import Node
from odebound.models.model import Model
from odebound.models.ode import ODE


def unread_ranges(model: Model, further: Sequence[Node]) -> list[str]:
    """A note on the ranges that neither the model nor the `further` expressions of its problem depend on."""
    equations = model.algebraic.equations if model.algebraic else ()
    outputs = model.outputs.values() if isinstance(model, ODE) else ()
    read = variables_of(*model.expressions, *equations, *outputs, *further)
    stages = {stage for control in model.controls for stage in control.stages}
    unread = [
        entry.name
        for entry in model.ranged
        if entry.low < entry.high
        and entry.node not in stages
        and read.isdisjoint([entry.node, *getattr(entry, "stages", ())])
    ]
    return noted("Nothing depends on these ranges", unread)


def late_events(model: Model) -> list[str]:
    """A note on the events whose times all lie after the span."""
    if not isinstance(model, ODE):
        return []
    starts = (event.times or event.cycle[1:2] for event in model.events)
    firsts = [min(-math.inf if node.value is None else node.value for node in nodes) for nodes in starts if nodes]
    late = [f"t = {time:g}" for time in firsts if time > model.span[1]]
    return noted("Events that are first due after the end of the span never fire", late)
