"""The flow of a model with crossings, or with events that choose by the states."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array, no_later_than
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.taylor.flow import KEPT_MESHES, Flow, Solved
from odebound.methods.taylor.hybrid.calendar import Calendar
from odebound.methods.taylor.hybrid.legs import Batches, Kernels
from odebound.methods.taylor.hybrid.passage import Passage
from odebound.methods.taylor.hybrid.regimes import Numbers, Rules
from odebound.methods.taylor.hybrid.setting import Setting
from odebound.methods.taylor.integrator import Effort, Equations, Integrator
from odebound.models.ode import ODE
from odebound.solvers.recent import Recent


def is_hybrid(model: ODE) -> bool:
    phases = model.phases
    return bool(phases.crossings) or has_steps([node for jump in phases.jumps for node in jump.values.values()])


class HybridFlow(Flow):
    crossing = True

    def _with_modes(self, nodes: Sequence[Node]) -> list[Node]:
        return list(nodes)  # each piece knows its own

    def _prepare(self) -> None:
        model, phases = self.model, self.model.phases
        self._rules = Rules(model)
        self._kernels, self._patterns = Kernels(self, self._rules), dict[bytes, Numbers]()
        self._calendars = Recent[bytes, Calendar](KEPT_MESHES)
        # These tapes refuse any operation that Taylor models do not cover, before a search relies on them.
        read = (
            *model.expressions[: len(model.states)],
            *self.outputs,
            *self.residuals,
            *model.expressions[2 * len(model.states) :],
        )
        equations = Equations(model.time, model.states, phases.rates, outputs=read)
        self.work = Integrator(equations, self.precision).work

    def _solve(
        self, lower: Array, upper: Array, times: Array, effort: Effort, keep: bool, targets: Array | None, partial: bool
    ) -> Solved:
        if (key := times.tobytes()) not in self._calendars:
            self._calendars[key] = Calendar(self, times, self._patterns)
        calendar = self._calendars[key]
        settings = [
            Setting(self, self._rules, self._kernels, calendar, box) for box in zip(lower.T, upper.T, strict=True)
        ]
        passages = [Passage(setting, effort, keep) for setting in settings]
        batches = Batches(self, self._rules, calendar, self.parameters(lower, upper), effort)
        with suppress(deadline.Expired) if partial else nullcontext(), np.errstate(all="ignore"):
            batches.run([passage.run() for passage in passages])
        boxes = [self._summary(*each) for each in zip(settings, passages, strict=True)]
        parts = (np.stack(part, axis=-1) for part in zip(*boxes, strict=True))
        ranges, models, path_upper, path_lower, influence, last, reached = parts
        stops = [passage.stop for passage in passages]
        causes = np.full(len(stops), None)
        for index, stop in enumerate(stops):
            causes[index] = stop and stop.cause
        return Solved(
            lower=ranges[:, :, 0],
            upper=ranges[:, :, 1],
            inner_lower=ranges[:, :, 2],
            inner_upper=ranges[:, :, 3],
            models=models,
            path_upper=path_upper,
            path_lower=path_lower,
            influence=influence,
            last=last,
            reached=no_later_than(self.model.phases.origin, reached),
            steps=batches.work / self.work,
            exhausted=np.array([bool(stop and stop.exhausted) for stop in stops]),
            jumping=np.column_stack([passage.logbook.records.jumping for passage in passages]),
            causes=causes,
        )

    @np.errstate(all="ignore")
    def _summary(self, setting: Setting, passage: Passage) -> tuple[Array, ...]:
        calendar, rules, current = setting.calendar, self._rules, passage.current
        open_pieces = [*passage.waiting, *([] if current is None else [current])]
        reached, count = float(calendar.breaks[-1]), len(calendar.times)
        if passage.stop is not None:
            reached = min((piece.times[0] for piece in open_pieces), default=float(calendar.breaks[0]))
            alone = passage.observed and len(open_pieces) == 1
            count = int(np.searchsorted(calendar.times, reached, "right" if alone else "left"))
            reached = min(reached, np.nextafter(calendar.breaks[-1], -np.inf)) if calendar.span else reached
        pieces = [*open_pieces, *passage.done]
        path_lower = np.min([x.path_lower for x in pieces] or [np.full(len(self.watched), -np.inf)], axis=0)
        last = np.full((len(rules.crossings.states), 2), np.nan)
        for piece in pieces[len(open_pieces) - 1 :][:1]:
            last[rules.rows] = piece.enclosure.ranges()[:-2]
            last[list(rules.crossings.modes)] = np.array(piece.regime.modes)[:, None]
        influence, own = np.zeros(len(self.model.variables)), self.ring.influence(setting.curvature[:, None])[:, 0]
        influence[self.active] = own + setting.blame / (setting.blame.sum() or 1.0) * (2 * own.sum() or 1.0)
        ends = passage.logbook.path_upper, path_lower, influence, last[: len(self.model.states)], np.array(reached)
        return (*passage.logbook.records.finished(count), *ends)
