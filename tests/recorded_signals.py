"""The integrators for signals and for resumed solves, with the probes of `recorded_steps.py`."""

from copy import copy
from functools import cache
from unittest.mock import patch

import numpy as np
from recorded_steps import ORDERS, Probes, followed_by, recorded

from odebound.engines import engine_named
from odebound.engines.native.routine import Output
from odebound.methods.taylor import stepping
from odebound.methods.taylor.disturbed import flow as disturbed_flow
from odebound.methods.taylor.disturbed.frame import FURTHER, DisturbedFrame
from odebound.methods.taylor.disturbed.stepping import integrator
from odebound.methods.taylor.disturbed.variation import DisturbedVariation
from odebound.methods.taylor.disturbed.zonotope import Zonotope
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.frame import PARAMETERS, JumpPlan, Plan
from odebound.methods.taylor.integrator import Integrator
from odebound.methods.taylor.observing import Observer
from odebound.methods.taylor.resuming import Resumption
from odebound.methods.workspace import Workspace


def preceded_by(owner, name, probe):
    method = getattr(owner, name)

    def both(*arguments):
        probe(*arguments)
        method(*arguments)

    return patch.object(owner, name, both)


class SignalProbes(Probes):
    def zonotope(self, name, zonotope):
        frame = zonotope.frame
        self.vectors(frame, zonotope.used.value * zonotope.width * frame.count, **{name: zonotope.generators})
        self.vectors(frame, frame.count, **{f"{name}_box": frame.box})

    def confirm(self, variation, step):
        frame, sources, count = variation.frame, variation.sources, variation.count
        self.close(variation, step)
        self.zonotope("before", variation.zonotope)
        self.vectors(frame, count, old=variation.old, fresh=variation.fresh, entered=variation.entered)
        self.vectors(frame, count, enlarged=variation.enlarged, weights=sources.weights)
        self.vectors(frame, count + frame.symbols, apart=sources.apart, moved=sources.moved)
        self.vectors(frame, sources.total * count, first=sources.first, last=sources.last, misses=sources.misses)
        self.vectors(frame, sources.total, centres=sources.centres, radii=sources.radii, sizes=sources.sizes)
        self.vectors(frame, frame.plan(Plan.ENTRIES), on_line=variation.at_centre)
        lists, listed = frame.given["lists"], frame.given["derivatives"]
        self.vectors(frame, lists[sources.signals], input_on_line=sources.at_centre)

        def direction(entry):
            return frame.jacobian.output(listed[3 * entry + 1], listed[3 * entry + 2])

        self.models(frame, "direction", lists[sources.total], frame.orders, direction)

    def advanced(self, variation, accepted):
        self.zonotope("after", variation.zonotope)
        self.vectors(variation.frame, variation.count * variation.frame.size, next_state=variation.frame.state)

    def jumping(self, variation, accepted):
        frame, count = variation.frame, variation.count
        self.vectors(frame, count, jump_defect=variation.defect, jump_added=variation.added, jump_moved=variation.box)
        self.vectors(frame, variation.square, jump_matrix=variation.final)
        section = frame.jump_plan(count * 0, JumpPlan.JACOBIAN)
        self.models(frame, "jump_slope", variation.square, 0, lambda i: frame.jacobian.output(section, i))

    def observed(self, observer, row, arrived):
        frame, section = observer.frame, observer.frame.plan(Plan.OBSERVE)
        self.models(frame, "output", frame.main.integers[section], 0, lambda i: frame.main.output(section, i))

    def swept(self, resumption, accepted):
        frame, variation, count = resumption.frame, resumption.variation, resumption.frame.count
        self.models(frame, "series", count, frame.size * frame.orders, lambda i: frame.series(frame.main, i))
        self.vectors(frame, count, box=frame.box, mean=variation.mean)
        self.vectors(frame, count * 2, hull=resumption.hull)
        self.vectors(frame, variation.square * (frame.orders + 1), fundamental=variation.fundamental)


@cache
def _for_signals():
    probes, merge = SignalProbes(), Zonotope.merge

    def merging(zonotope, target, first, second, *where):
        """A trial with its own spill goes first. The last one in the code is that of the older blocks."""
        trial, routine, count = copy(zonotope), zonotope.routine, zonotope.count
        merged, trial.spill = routine.local(count), routine.local(count)
        with routine.count(count) as row:
            trial.spill[row] = 0.0
        merge(trial, merged, first, second)
        probes.vectors(zonotope.frame, count, one=first, other=second, merged=merged, spill=trial.spill)
        merge(zonotope, target, first, second, *where)

    with (
        patch.dict(FURTHER, recorded=Output),
        patch.object(DisturbedFrame, "further_parameters", tuple(FURTHER)),
        followed_by(DisturbedVariation, "_confirm", probes.confirm),
        followed_by(DisturbedVariation, "advance", probes.advanced),
        preceded_by(DisturbedVariation, "jump", probes.jumping),
        followed_by(DisturbedVariation, "jump", lambda variation, _: probes.zonotope("jumped", variation.zonotope)),
        followed_by(Observer, "observe", probes.observed),
        patch.object(Zonotope, "merge", merging),
    ):
        return integrator.__wrapped__(1), probes.names


def last_disturbed_step(problem, lower, upper, times):
    """And the jump that must follow it. There is room for four blocks, so the third step and all later ones merge."""
    entry, names = _for_signals()
    workspace, outputs = Workspace(problem, engine_named("native"), 1e-10), problem.model.outputs.values()
    with patch.multiple(disturbed_flow, _FEWEST_BLOCKS=4, _MOST_BLOCKS=4, integrator=lambda _: entry):
        flow = disturbed_flow.DisturbedFlow(workspace, (), 2, ORDERS, list(outputs))
    flow.disturbed = False  # so that no step is shortened
    seen = recorded(flow, entry, names, lower, upper, times)
    _, _, seen.factors, seen.lists, derivatives = flow.integrator._tables
    seen.rows = [state for state, *_ in derivatives]
    return seen


@cache
def _for_resuming():
    probes, least = SignalProbes(), Resumption._least

    def roughly(resumption, model, wanted):
        frame, found = resumption.frame, least(resumption, model, wanted)
        if "least" not in probes.names:  # of the guard itself
            probes.array(frame, "least", frame.count.at_most(1), 1, lambda *_: found[0])
            probes.models(frame, "guard", frame.count.at_most(1), frame.size * frame.orders, lambda _: model)
        return found

    with (
        patch.dict(PARAMETERS, recorded=Output),
        followed_by(Resumption, "sweep", probes.swept),
        patch.object(Resumption, "_least", roughly),
    ):
        return stepping.integrator.__wrapped__(1, stepping.Variant.RESUMING), probes.names


def resumed_step(problem, centres, radii, length):
    """One step from boxes of states, for a model without ranges. Its guard is the first state."""
    entry, names = _for_resuming()
    (count, boxes), model = centres.shape, problem.model
    start = np.vstack([np.tile([[0], [length], [length]], boxes), centres, np.zeros((count + count**2, boxes)), radii])

    class Resuming(Integrator):
        def entry(self):
            return entry

        def __call__(self, agenda, inputs, *rest):
            return super().__call__(agenda, inputs._replace(start=start), *rest)

    class Resumed(TimedFlow):
        def _integrator(self, equations):
            return Resuming(equations._replace(initial=(), guards=(model.states[0], model.rates[0])), self.precision)

    flow = Resumed(Workspace(problem, engine_named("native"), 1e-10), (), 2, ORDERS, ())
    return recorded(flow, entry, names, *np.zeros((2, 0, boxes)), np.array([0, length]))
