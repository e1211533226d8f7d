"""The validated integrator, compiled with probes that copy out what it holds during its last step."""

from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from rationals import exact

from odebound.engines import engine_named
from odebound.engines.native.routine import Output
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.frame import PARAMETERS, Plan
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.observing import Observer
from odebound.methods.taylor.remainders import REMAINDER
from odebound.methods.taylor.stepping import integrator
from odebound.methods.taylor.variation import Variation
from odebound.methods.workspace import Workspace

ORDERS = 8
_ROOM = 256  # for each array: its length, and then its entries


class Probes:
    def __init__(self):
        self.names = []

    def array(self, frame, name, count, width, entry):
        """Copy out entry(i, j) for i below count and j below width."""
        routine, target = frame.routine, frame.given["recorded"].after(_ROOM * len(self.names))
        self.names.append(name)
        target[0] = (count * width).as_scalar()
        with routine.count(count) as i, routine.count(width) as j:
            target[i * width + j + 1] = entry(i, j)

    def vectors(self, frame, count, **arrays):
        for name, array in arrays.items():
            self.array(frame, name, count, 1, lambda i, _, array=array: array[i])

    def models(self, frame, name, count, width, model):
        self.array(frame, name, count, width, lambda i, j: model(i).row()[j])
        self.array(frame, f"{name}_remainder", count, 1, lambda i, _: model(i)[REMAINDER])

    def close(self, variation, step, *rest):
        frame, count, main = variation.frame, variation.count, variation.frame.main
        row = frame.size * frame.orders
        self.models(frame, "series", count, row + frame.size, lambda i: frame.series(main, i))
        self.models(frame, "rate", count, row, lambda i: main.output(frame.plan(Plan.RATE), i))
        self.models(frame, "clock", count.at_most(1), frame.size + 1, lambda _: frame.clock(main))
        self.models(frame, "line", count, 0, lambda i: frame.series(frame.jacobian, i))
        entries, section = frame.plan(Plan.ENTRIES), frame.plan(Plan.JACOBIAN)
        self.models(frame, "jacobian", entries, frame.orders, lambda i: frame.jacobian.output(section, i))
        self.vectors(frame, count, box=frame.box, defect=variation.defect, spread=variation.spread)
        self.vectors(frame, count, found=variation.added, assumed=variation.assumed)
        self.vectors(frame, variation.square, final=variation.final, ellipsoid=frame.ellipsoid)
        self.vectors(frame, variation.square * (frame.orders + 1), fundamental=variation.fundamental)

    def watch(self, observer, point, variation, *rest):
        frame, main, count = observer.frame, observer.main, observer.constraints
        self.array(frame, "reach", frame.count, 1, lambda i, _: variation.reach(i))
        self.models(frame, "watched", frame.count, 0, lambda i: frame.series(main, i))
        row = frame.size * frame.orders
        self.models(frame, "residual", count, row, lambda i: main.output(frame.plan(Plan.WATCH), i))
        self.array(frame, "highest", count, 1, lambda i, _: observer.trial[2 * i])

    def advance(self, variation, *rest):
        frame, count = variation.frame, variation.count
        self.vectors(frame, count, added=variation.added, moved=variation.box, next_box=frame.box)
        self.vectors(frame, variation.square, mapped=variation.product, next_ellipsoid=frame.ellipsoid)
        self.vectors(frame, count * frame.size, next_state=frame.state)


def followed_by(owner, name, probe):
    method = getattr(owner, name)

    def both(*arguments):
        method(*arguments)
        probe(*arguments)

    return patch.object(owner, name, both)


@cache
def _probed_integrator():
    probes = Probes()
    with (
        patch.dict(PARAMETERS, recorded=Output),
        followed_by(Variation, "_close", probes.close),
        followed_by(Observer, "watch", probes.watch),
        followed_by(Variation, "advance", probes.advance),
    ):
        return integrator.__wrapped__(1), probes.names


def last_step(problem, active, lower, upper, times):
    """What the probes saw, by name, as fractions [entry, box]. One step must lead from each time to the next."""
    flow = TimedFlow(Workspace(problem, engine_named("native"), 1e-10), active, 2, ORDERS, (), problem.always)
    return recorded(flow, *_probed_integrator(), lower, upper, times)


def recorded(flow, entry, names, lower, upper, times):
    outputs = []

    def run(*arguments, **options):
        outputs[:] = entry(*arguments, _ROOM * len(names), **options)
        return outputs[:-1]

    flow.integrator._entry = run
    solved = flow(lower, upper, times, Effort(tolerance=1e300, ceiling=np.inf, level=np.inf))
    if np.any(solved.reached != times[-1]) or np.any(solved.steps != len(times) - 1):
        raise RuntimeError(f"the boxes reached {solved.reached} in {solved.steps} steps")
    last = dict(zip(names, outputs[-1].reshape(len(names), _ROOM, -1), strict=True))  # a probe may be in several places
    seen = {name: exact(array[1 : 1 + int(array[0, 0])]) for name, array in last.items()}
    return SimpleNamespace(**seen)
