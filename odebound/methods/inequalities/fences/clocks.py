"""Fences in a time that runs with the process itself (Sundman's transformation).

In an epidemic or a batch culture, the solutions of a box take nearly the same path at very different times. Fences at
equal times pair the early ones with the late ones, and fail. So the time is replaced by u with du = g dt, where g > 0 is
what depletes some state, such as the number of infectious people. At equal u the solutions are close.

The times at which they pass each u follow from the bounds of g. Once those part, as when the process dies down,
ordinary fences take over. The bound at a time is the hull over every u, and every time after that, that it may mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Literal

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import Node
from odebound.graph.scalar import any_of
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.models.balances import EXPANSION
from odebound.models.polynomials import Polynomial, as_graph, combined, product
from odebound.solvers.ends import spread_points

_MOST_CLOCKS = 2
_GROWTH, _MOST_POINTS, _LATER_POINTS = 1.05, 200, 64  # of the mesh in u, and of that in time after it
_PARTED = 2.0  # the ratio of the bounds of g up to which u is followed
_TRIES, _EARNED = 60, 4  # steps shrink without limit where g may vanish, and the clock is of no use by then


def clocks(fences: Fences) -> list["Clock"]:
    """Those that the rates suggest. The rates must not depend on the time."""
    model, phases = fences.model, fences.model.phases
    if len(phases.starts) > 1 or phases.jumps or model.time in set(ordered(phases.rates)):
        return []
    found = (Clock(fences, speed, rates) for speed, rates in [*dict(_candidates(fences)).items()][:_MOST_CLOCKS])
    return [clock for clock in found if len(clock.mesh)]


def _candidates(fences: Fences) -> Iterator[tuple[Node, tuple[Node, ...]]]:
    """Each g with the rates divided by it. A state that is lost at the rate g times itself gives one."""
    model, rates = fences.model, fences.model.phases.rates
    order, rows = ordered(rates), EXPANSION(rates)
    factors, moving = {x.serial: x for x in order}, {x.serial for x in dependents(order, model.states)}
    for state, row, (low, _) in zip(model.states, rows, fences.equations.known, strict=True):
        own = (state.serial, 1)
        flux = {x: -y for x, y in row.items() if y < 0 and own in x and sum(k in moving for k, _ in x) > 1}
        if low < 0 or not flux:
            continue
        first, speed = next(iter(flux)), product(flux, {((state.serial, -1),): 1})
        if len(flux) == 1:  # then g needs no parameters, and cancels in every term
            varying = tuple(x for x in first if x != own and x[0] in moving)
            speed, inverse = {varying: Fraction(1)}, {tuple((k, -power) for k, power in varying): 1}
            graphs = [as_graph(x, factors) for x in (speed, *(product(x, inverse) for x in rows))]
        else:
            graphs = [g := as_graph(speed, factors), *(_divided(x, flux, state, g, factors) for x in rows)]
        if len(whole := [x for x in graphs if x is not None]) == len(graphs):
            yield whole[0], tuple(whole[1:])


def _divided(row: Polynomial, flux: Polynomial, state: Node, g: Node | None, factors: dict[int, Node]) -> Node | None:
    """A rate over g, where the flux is g times the state."""
    first = next(iter(flux))
    share = row.get(first, 0) / flux[first]
    part = as_graph({((state.serial, 1),): share}, factors)
    rest = as_graph(combined(row, flux, -share) if share else row, factors)
    return None if g is None or part is None or rest is None else part + (rest if rest.value == 0 else rest / g)


class Clock:
    def __init__(self, fences: Fences, speed: Node, rates: tuple[Node, ...]):
        self._fences, self._speed, self._model = fences, speed, fences.model
        self._equations, self.mesh = replace(fences.equations, rates=rates), self._mesh()

    @np.errstate(all="ignore")
    def _mesh(self) -> Array:
        """Geometric, over the values that u takes on samples. Empty if g is not positive on them."""
        simulator, (start, end) = self._fences.workspace.simulator, self._model.span
        points, times = spread_points(*simulator.box, 4 if simulator.stiff else 32), np.linspace(start, end, 201)
        (speeds,) = simulator.values([self._speed], points, times, simulator(points, times, 1e-6).states)
        passed = np.cumsum(0.5 * (speeds[1:] + speeds[:-1]) * np.diff(times)[:, None], axis=0)
        if not (np.isfinite(passed).all() and passed[0].min() > 0):
            return np.empty(0)
        first, last = np.median(passed[0]), 1.2 * passed[-1].max()
        count = min(np.log(last / first) / np.log(_GROWTH), _MOST_POINTS)
        return np.append(0.0, np.geomspace(first, last, 2 + int(count)))

    @np.errstate(all="ignore")
    def _speeds(self, boxes: Array, states: Array) -> Extended:
        """The range of g on boxes of states [end, row, state, box]; NaN where a rate may be undefined."""
        model = self._model
        given = {x: Extended.of(*states[:, :, k]) for k, x in enumerate(model.states)}
        given |= {x: Extended.of(*boxes[:, k]) for k, x in enumerate(self._fences.ranged)}
        given |= {x: Extended.lift(table.value(model.span[0])) for x, table in model.phases.tables.items()}
        given |= {x: given[stage] for x, stage in model.phases.held_at(model.span[0], {x: x for x in given}).items() if x in model.phases.held}
        (speed,), entries = enclosed([self._speed], given), model.phases.restrictions
        values = evaluate_all([x for entry in entries for x in entry.needs], given, Extended.lift)
        failing = any_of(entry.may_fail(values) for entry in entries) | np.isnan(states).any(axis=(0, 2))
        return Extended.of(*(np.where(failing, np.nan, end) for end in (speed.lower, speed.upper)))

    @np.errstate(all="ignore")
    def __call__(self, lower: Array, upper: Array, windows: Array, effort: Effort) -> tuple[Array, Array]:
        """Bounds [end, window, state, box] during windows [window, (start, end)], and the tries that they took."""
        fences, (start, end), every = self._fences, self._model.span, np.arange(lower.shape[1])
        boxes, initial = fences.boxes(lower, upper), fences.initial(lower, upper)
        hurried = effort._replace(tries=_TRIES, earned=_EARNED * max(1.0, 0.2 * effort.tolerance**-0.33))
        path = fences.runner(self._equations)(self.mesh, fences.agenda(0 * self.mesh + start), boxes, initial, hurried)
        speeds = self._speeds(boxes, path.before[:, 1:])
        early, late = _passing_times(start, self.mesh, speeds)
        ratios = np.nan_to_num(speeds.upper / speeds.lower, nan=np.inf, posinf=np.inf)
        ratios = np.where(np.isfinite(late[1:]), ratios, np.inf)
        usable = np.isfinite(ratios) & (ratios <= np.maximum(_PARTED, 1.1 * ratios.min(axis=0)))
        turn = np.where(usable, np.arange(1, len(self.mesh))[:, None], 0).max(axis=0)
        elapsed = (end - start) * (1 + 1e-9) * np.linspace(0, 1, _LATER_POINTS + 1) ** 1.5
        states = np.moveaxis(path.at[:, turn, :, every], 0, -1)
        rest = fences.runner(fences.equations)(elapsed, fences.agenda(0 * elapsed + start), boxes, states, effort)

        opening, closing = windows[:, :1], windows[:, 1:]
        first = _counts(late[1:], windows[:, 0], "right")
        last = np.minimum(_counts(early[:-1], windows[:, 1], "left"), turn)
        least = np.nextafter(opening - late[turn, every], -np.inf)
        most = np.nextafter(closing - early[turn, every], np.inf)
        ends = np.searchsorted(elapsed[1:], least), np.searchsorted(elapsed[:-1], most, side="right")
        a, b = _hulls(path.before[:, 1:], first, last), _hulls(rest.before[:, 1:], *ends)
        return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])]), path.tries + rest.tries


def _passing_times(start: float, mesh: Array, speeds: Extended) -> tuple[Array, Array]:
    """The earliest and the latest times [point, box] at which solutions pass the mesh; infinite if they may never."""
    lengths, doubt = np.diff(mesh)[:, None], (len(mesh) + 4) * EPSILON
    known = speeds.lower > 0
    shortest, longest = np.where(known, lengths / speeds.upper, 0.0), np.where(known, lengths / speeds.lower, np.inf)
    early, late = (np.concatenate([np.zeros_like(x[:1]), x.cumsum(axis=0)]) for x in (shortest, longest))
    return np.nextafter(start + early * (1 - doubt), -np.inf), np.nextafter(start + late * (1 + doubt), np.inf)


def _counts(values: Array, times: Array, side: Literal["left", "right"]) -> Array:
    """[time, box]: how many of the values [row, box] lie before each time; with "left", also those at it."""
    order, count = np.argsort(times), values.shape[1]
    places = np.searchsorted(times[order], values, side) * count + np.arange(count)
    found = np.bincount(places.ravel(), minlength=(len(times) + 1) * count).reshape(-1, count).cumsum(axis=0)
    return np.asarray(found[np.argsort(order)])


def _hulls(bounds: Array, first: Array, last: Array) -> Array:
    """Of bounds [end, row, state, box], over the rows from `first` up to, and without, `last`: both [window, box]."""
    _, rows, states, count = bounds.shape
    flat = np.concatenate([bounds[0], -bounds[1]], axis=1).transpose(2, 0, 1).reshape(count * rows, 2 * states)
    pairs = np.stack([first.T, np.maximum(first, last).T], axis=2) + rows * np.arange(count)[:, None, None]
    found = np.minimum.reduceat(np.vstack([flat, flat[:1]]), pairs.ravel())[::2].reshape(count, len(first), -1)
    found = np.where((first < last)[:, None], found.transpose(1, 2, 0), np.inf)
    return np.array([found[:, :states], -found[:, states:]])
