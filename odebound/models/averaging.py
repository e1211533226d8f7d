"""Over a short stage, a disturbance acts nearly as its mean does. The mean can be split, as a control can.

Let x' = f(x, c) + g(x) (w - c), where c is the mean of w up to the time of interest, and let z be the integral of
w - c. With the solution u for the constant c, the states y = x - g(u) z obey

    y' = f(x, c) + (g(x) - g(u)) (w - c) - z d/dt g(u).

They equal x at both ends, where z is zero. In between, |z| <= h (high - c) (c - low) / (high - low) on a stage of
length h. That vanishes for the extreme means, and those decide most bounds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.errors import Cause, UncoveredError
from odebound.graph.derivatives import directional, gradient
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import has_steps
from odebound.models.events import TracedEvent
from odebound.models.limits import jumps
from odebound.models.ode import ODE
from odebound.models.quantities import Signal

_PAD = 1 + 1e-9  # for the rounding of a stage's length over a disturbance's width


def averaged(free: ODE, signals: Sequence[Signal], longest: float) -> ODE:
    """The model of y, followed by u where g depends on the states. In `free`, each signal's node is its mean."""
    states, means = free.states, [signal.node for signal in signals]
    gains = list(zip(*(gradient(rate, means) for rate in free.rates), strict=True))  # [signal][state]
    read = variables_of(*(every := [entry for gain in gains for entry in gain]))
    if has_steps(every):
        raise UncoveredError(Cause("polytopes need disturbances whose factors do not jump", "use Taylor models"))
    if not read.isdisjoint(means):
        raise UncoveredError(Cause("polytopes need rates that are linear in the disturbances", "use Taylor models"))
    nominal = {} if read.isdisjoint(states) else {state: variable("nominal") for state in states}
    own_rates = substituted(free.rates, nominal) if nominal else []
    motion = {free.time: as_node(1.0)} | dict(zip(nominal.values(), own_rates, strict=True))
    actual = [replace(signal, node=variable(signal.name)) for signal in signals]
    stated = {mean: signal.node for mean, signal in zip(means, actual, strict=True)}
    parts, between = ([Signal(name, variable(name), -1, 1) for _ in x] for name, x in (("z", signals), ("s", states)))
    integrals = [part.node * _most_integral(signal, longest) for part, signal in zip(parts, signals, strict=True)]
    along = [substituted(gain, nominal) for gain in gains]
    offsets = {x: _dot([gain[k] for gain in along], integrals) for k, x in enumerate(states)}  # x - y
    # The mean value theorem gives each z one factor, in which the terms of the Lie bracket of f and g can cancel.
    slopes = [directional(substituted(free.rates, stated), dict(zip(states, gain, strict=True))) for gain in along]
    changes, rates = [directional(gain, motion) for gain in along], []
    for k, rate in enumerate(free.rates):
        if _may_jump(factors := [slope[k] for slope in slopes]):
            factors, at = [as_node(0.0)] * len(signals), {x: x + offset for x, offset in offsets.items()}
        else:
            inside = {
                x: x + (0.5 + 0.5 * between[k].node) * offset for x, offset in offsets.items() if offset.value != 0
            }
            factors, at = substituted(factors, inside), {}
        rate, *moved = substituted([rate, *(gain[k] for gain in gains)], at)
        apart = [as_node(0.0) if a is gain[k] else a - gain[k] for a, gain in zip(moved, along, strict=True)]
        factors = [factor - change[k] for factor, change in zip(factors, changes, strict=True)]
        rates.append(rate + _dot([*apart, *factors], [*(stated[mean] - mean for mean in means), *integrals]))
    names = [f"{name}.nominal" for name in free.names[: len(nominal)]]
    model = free.with_further_states(names, [*nominal.values()], free.initial[: len(nominal)], own_rates)
    model.rates, model.disturbances = (*rates, *own_rates), (*actual, *parts, *between)
    model.events = tuple(_for_both(event, stated, nominal) for event in free.events)
    model.outputs = dict(zip(free.outputs, substituted(list(free.outputs.values()), stated), strict=True))
    return model


def _may_jump(slopes: Sequence[Node]) -> bool:
    """As they do at a kink. No solve gets past a jump of its rates."""
    return any(map(jumps, ordered(slopes)))


def _most_integral(signal: Signal, longest: float) -> Node:
    if signal.low == signal.high:
        return as_node(0.0)
    factor = _PAD * longest / (signal.high - signal.low)
    return as_node(factor * ((signal.high - signal.node) * (signal.node - signal.low)))


def _dot(factors: Sequence[Node], others: Sequence[Node]) -> Node:
    return sum((a * b for a, b in zip(factors, others, strict=True) if a.value != 0), as_node(0.0))


def _for_both(event: TracedEvent, stated: Mapping[Node, Node], nominal: Mapping[Node, Node]) -> TracedEvent:
    """It reads the disturbances themselves, and sets u as it does y."""
    event = event.mapped(lambda nodes: substituted(nodes, stated))
    return replace(event, values=event.values | event.mapped(lambda x: substituted(x, nominal), len(nominal)).values)
