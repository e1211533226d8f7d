"""Bounds of affine expressions on a system, and the ranges of its remainders."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.linear import adjoint
from odebound.methods.linear.forms import ADVICE, affine_operands, enclosures
from odebound.methods.linear.signals import Signals
from odebound.methods.linear.support import Bounds, Peaks, at_times
from odebound.methods.linear.sweep import Dynamics, Stretch, Sweep
from odebound.methods.linear.system import Affine, Scenario, System

_MOST_ROUNDS, _ROOM = 8, 0.02  # of the search for a box that holds the operands; the room is a part of its width
_DIVERGING = 2.0  # times the box's width, in one round
_WORK = 100_000  # states times columns, in each of those rounds


class Analysis:
    def __init__(self, system: System):
        self.system, self.dynamics = system, Dynamics(system)
        self._signals: dict[tuple[Node | None, ...], Signals] = {}

    def affine(self, expressions: Sequence[Node]) -> tuple[Affine, list[int]]:
        """Those that are affine, and their places among all."""
        expansion = self.system.expansion
        smooth = list(range(len(expressions)))
        if has_steps(expressions):
            smooth = [k for k in smooth if not has_steps([expressions[k]])]
        try:
            forms = dict(zip(smooth, expansion([expressions[k] for k in smooth]), strict=True))
        except UncoveredError:  # one may be undefined, which is no reason to give up the states
            forms = {k: expansion([expressions[k]])[0] for k in smooth if expressions[k].total}
        kept = {k: form for k, form in forms.items() if not any(x.symbol in expansion.remainders for x in form)}
        return Affine(self.system, [*kept.values()]), [*kept]

    def signals(self, outputs: Affine) -> Signals:
        system = self.system
        parts = (system.rates, outputs, *(reset.values for reset in system.resets))
        if (key := tuple(x for part in parts for x in part.signals if x is not None)) not in self._signals:
            self._signals[key] = Signals(system.expansion, key)
        return self._signals[key]

    def _passes(self, outputs: Affine, scenario: Scenario) -> list[tuple[slice, Iterable[Stretch]]]:
        """Each with the expressions that it serves."""
        sweep = Sweep(self.dynamics, scenario, outputs, self.signals(outputs))
        if not adjoint.pays(sweep, self.dynamics, scenario, outputs):
            return [(slice(None), sweep)]
        return [(slice(k, k + 1), adjoint.stretches(self.dynamics, scenario, outputs, k)) for k in range(outputs.count)]

    # The matrices are small or sparse, so BLAS threads would only wait for each other.
    @np.errstate(all="ignore")
    def at(self, outputs: Affine, times: Array, scenario: Scenario) -> Bounds:
        with threadpool_limits(1, "blas"):
            found = [at_times(stretches, times) for _, stretches in self._passes(outputs, scenario)]
        bounds = Bounds(*map(np.hstack, zip(*found, strict=True)))
        if not np.isfinite(bounds).all():
            raise UncoveredError(Cause("the bounds are too large for doubles", ADVICE))
        return bounds

    @np.errstate(all="ignore")
    def peaks(
        self, outputs: Affine, windows: Array, scenario: Scenario, signs: tuple[int, ...], level: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """The outer and the inner bound of the greatest values [sign, expression], and the times of the inner ones."""
        with threadpool_limits(1, "blas"):
            found = [Peaks(windows[rows], signs, level).over(x) for rows, x in self._passes(outputs, scenario)]
        upper, reached, times = (np.hstack([getattr(x, part) for x in found]) for part in ("upper", "reached", "times"))
        return upper, reached, times

    def during(self, outputs: Affine, window: Sequence[float], scenario: Scenario) -> tuple[Array, Array]:
        negated, upper = self.peaks(outputs, np.tile(window, (outputs.count, 1)), scenario, (-1, 1))[0]
        return -negated, upper

    @cached_property
    def scenario(self) -> Scenario:
        """The model's ranges, and ranges of the remainders.

        Those are taken on a box of their affine operands, whose bounds then lie strictly inside it. So no solution
        can be the first to reach its edge.
        """
        system, scenario = self.system, self.system.whole()
        if not (remainders := system.rates.remainders):
            return scenario
        watched = affine_operands(system.model, remainders)
        outputs, box = self.affine(watched)[0], (np.full(len(watched), np.inf), np.full(len(watched), -np.inf))
        for rounds in range(_MOST_ROUNDS):
            if (
                Sweep(self.dynamics, scenario, outputs, self.signals(outputs)).columns.count * len(system.places)
                > _WORK
            ):
                raise UncoveredError(Cause("too many terms are not linear for the method linear", ADVICE))
            lower, upper = self.during(outputs, system.model.span, scenario) if watched else box
            if rounds and np.all((box[0] < lower) & (upper < box[1])):
                return scenario
            if rounds > 1 and (upper - lower).sum() > _DIVERGING * (box[1] - box[0]).sum():
                break
            lower, upper = np.minimum(lower, box[0]), np.maximum(upper, box[1])
            room = _ROOM * 1.5**rounds * (upper - lower)
            box = np.nextafter(lower - room, -np.inf), np.nextafter(upper + room, np.inf)
            given = system.expansion.ranges() | {x: Interval.of(*ends) for x, *ends in zip(watched, *box, strict=True)}
            values = enclosures(remainders, given)
            ends = np.array([(np.min(values[x].lower), np.max(values[x].upper)) for x in remainders]).T
            if not np.isfinite(ends).all():
                break
            known = system.remainders.start
            lower, upper = np.append(scenario.lower[:known], ends[0]), np.append(scenario.upper[:known], ends[1])
            scenario = replace(scenario, lower=lower, upper=upper)
        raise UncoveredError(Cause("the rates are too far from linear for the method linear", ADVICE))
