"""The true solution of a model with events and switches, by SciPy's event location and restarts.

Each comparison of states is a *surface*, whose side is held while SciPy integrates. A choice by the time alone is read
in the middle of a stretch between two cuts. The error is infinite wherever the solution is in doubt: at a jump whose
time is rounded, and from a graze, a near tie or a repelling surface on.
"""

import ast
import math
from bisect import bisect_right
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from hunt.truths import on_stage

_ERROR = 2e-10  # of states and times of size one, while surfaces are crossed at a speed of one
_TIE, _GRAZE, _SLOW = 1e-8, 1e-7, 1e-4  # distances from a surface, and a speed through it, that leave doubt
_GRID = 2.0**16  # multiples of its inverse are exact in any arithmetic here
_MOST_LEGS, _MOST_ROUNDS = 120, 12
_NAMES = {"sin": np.sin, "cos": np.cos, "exp": np.exp, "floor": math.floor, "where": lambda c, a, b: a if c else b}


class _Doubt(Exception):
    pass


def _is_round(value):
    return bool(np.all(np.array(value) * _GRID % 1 == 0))


def _snapped(value):
    nearest = np.round(value * _GRID) / _GRID
    return np.where(abs(value - nearest) < 1e-11, nearest, value)


def _reads(node):
    return {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}


def _parsed(text):
    return ast.parse(str(text), mode="eval").body


class _Locking(ast.NodeTransformer):
    """Makes comparisons read `sides`, and choices by the time read `middle`."""

    def __init__(self, moving):
        self.surfaces, self._moving = [], moving

    def _held(self, node):
        return _parsed(f"(lambda t: {ast.unparse(node)})(middle)")

    def _side(self, text):
        self.surfaces += [text] * (text not in self.surfaces)
        return f"sides[{self.surfaces.index(text)}]"

    def visit_Compare(self, node):
        if self._moving.isdisjoint(_reads(node)):
            return self._held(node)
        side = self._side(f"({ast.unparse(node.left)}) - ({ast.unparse(node.comparators[0])})")
        return ast.Compare(_parsed(side), node.ops, [ast.Constant(0)])

    def visit_Call(self, node):
        name, (a, *b) = node.func.id, map(ast.unparse, node.args)
        if name == "mod":
            return self.visit(_parsed(f"({a}) - {b[0]} * floor(({a}) / {b[0]})"))
        if name == "sign":
            return self.visit(_parsed(f"where({a} > 0, 1, where({a} < 0, -1, 0))"))
        if name == "floor" and self._moving.isdisjoint(_reads(node)):
            return self._held(node)
        if name == "floor":  # the families keep its operand within these cells
            return self.visit(_parsed(" + ".join(["-3", *(f"({a} >= {k})" for k in range(-2, 7))])))
        return self.generic_visit(node)


class Located:
    """`cuts(p)` lists the times at which a choice by the time may change.

    With `exact`, the rates are piecewise constant and all numbers are round, so a near tie at a round point is a tie.
    """

    def __init__(self, rates, starts, length, events, table, outputs, cuts, exact, origin, unit):
        self.length, self.events, self.table, self.cuts, self.exact = length, events, table, cuts, exact
        self.origin, self.unit, self._states = origin, unit, [f"x{k}" for k in range(len(rates))]
        locking = _Locking({name for name, rate in zip(self._states, rates, strict=True) if rate != "0"})
        self._texts = {
            "conditions": [ast.unparse(locking.visit(_parsed(event.when or False))) for event in events],
            "starts": starts,
            "outputs": outputs,
        }
        self.watched = len(locking.surfaces)  # the first surfaces are those that events read
        self._texts["rates"] = [ast.unparse(locking.visit(_parsed(rate))) for rate in rates]
        self._texts["surfaces"] = locking.surfaces
        self._texts |= {k: [*event.set.values()] for k, event in enumerate(events)}
        self.reads = [{k for k, x in enumerate(self._states) if x in _reads(_parsed(g))} for g in locking.surfaces]
        self._codes = {key: self._compiled(texts) for key, texts in self._texts.items()}
        self._paths = {}

    def _compiled(self, texts):
        body = ", ".join(texts)
        body = f"(lambda w: [{body}])(table(t, middle))" if self.table else f"[{body}]"
        return compile(f"lambda t, {', '.join(self._states)}: {body}", "<truth>", "eval")

    def functions(self, names):
        """Of the time and the states. They read the dictionary as it is when they are called."""
        names |= _NAMES | {"table": self._input, "mod": lambda a, b: a % b}
        return {key: eval(code, names) for key, code in self._codes.items()}

    def _input(self, t, middle):
        times, values = self.table.times, self.table.values
        k = min(bisect_right(times, middle) - 1, len(times) - 1 - self.table.linear)
        if not self.table.linear:
            return values[k]
        return values[k] + (t - times[k]) * (values[k + 1] - values[k]) / (times[k + 1] - times[k])

    def _path(self, point):
        point = {name: np.array(value, float).tolist() for name, value in point.items()}
        if (key := repr(point)) not in self._paths:
            self._paths[key] = _Path(self, point)
        return self._paths[key]

    def truth(self, point, times):
        return self._path(point).at((np.array(times, float) - self.origin) / self.unit)

    def reported(self, point, times):
        (states,), (errors,) = self.truth(point, times)
        rows, names = [], dict(point)
        outputs = self.functions(names)["outputs"]
        for time, x, error in zip((np.array(times) - self.origin) / self.unit, states, errors, strict=True):
            names["middle"] = time
            with np.errstate(invalid="ignore"):
                found = np.array([outputs(time, *(x + way * error)) for way in (0, -1, 1)], float)
                rows.append((found[0], np.nan_to_num(np.ptp(found, axis=0), nan=np.inf) + 10 * error.max()))
        values, spreads = np.stack(rows, axis=1)
        return np.hstack([states, values])[None], np.hstack([errors, spreads])[None]

    def marks(self, point):
        """Each jump from both sides, and at its own time where that is exact."""
        path = self._path(point)
        near = [t + way * 30 * path.error for t in path.jumps for way in (-1, 1)]
        return [self.origin + self.unit * t for t in (*near, *(t for t in path.jumps if t not in path.rounded))]


class _Path:
    def __init__(self, model, point):
        self._model, self._point, self._names = model, point, on_stage(point, 0.0) | {"middle": 0.0}
        self._exact, self._functions = model.exact and all(map(_is_round, point.values())), model.functions(self._names)
        self._sides = self._names["sides"] = [0] * len(model.reads)
        self._t, self._x = 0.0, np.zeros(len(model._states))
        self._x, self._sliding, self._leaving = np.array(self._read("starts"), float), None, None
        self.legs, self.jumps, self.rounded, self.error, self.doubt = [], [], [], _ERROR, np.inf
        self._peak = 0.0
        try:
            self._follow()
        except _Doubt:
            self.doubt = self._t - 1e-3
        self._hold()

    def at(self, times):
        starts, states = [start for start, _ in self.legs], np.zeros((len(times), len(self._x)))
        legs = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        for leg in np.unique(legs):
            states[legs == leg] = self.legs[leg][1](times[legs == leg]).T
        unsure = (times >= self.doubt) | (abs(times[:, None] - np.array(self.rounded)) < 10 * self.error).any(axis=1)
        errors = np.where(unsure, np.inf, self.error * (1 + self._peak))
        return states[None], (errors[:, None] + 0 * states)[None]

    def _hold(self):
        self.legs.append((self._t, lambda times, x=self._x: np.repeat(x[:, None], len(times), axis=1)))

    def _read(self, key):
        return self._functions[key](self._t, *self._x.tolist())

    def _timetable(self):
        """The events at each cut, and the cuts that the model may round otherwise."""
        model, due, rounded = self._model, {}, set()
        moved = (model.origin, model.unit) != (0, 1)
        for order, event in enumerate(model.events):
            times = [(eval(str(x), dict(self._names)), isinstance(x, str) and not x.isidentifier()) for x in event.at]
            if event.every:
                period, first = (
                    Fraction(repr(eval(str(x or 0.0), dict(self._names)))) for x in (event.every, event.start)
                )
                ranged = isinstance(event.every, str) or isinstance(event.start, str)
                count = (Fraction(repr(model.length)) - first) / period
                times += [(float(first + k * period), ranged) for k in range(math.ceil(count))]
                if ranged and abs(count - round(count)) < _TIE and not _is_round([float(period), float(first)]):
                    rounded.add(model.length)
            for time, computed in times:
                due.setdefault(float(time), []).append(order)
                rounded |= {time} if (computed or moved) and not _is_round(time) else set()
        stages = [len(value) for value in self._point.values() if isinstance(value, list)]
        cuts = [*model.cuts(self._names), *(model.length * k / count for count in stages for k in range(count))]
        cuts += model.table.times if model.table else []
        return {float(time): [] for time in (0, model.length, *cuts)} | due, rounded

    def _follow(self):
        (due, rounded), length = self._timetable(), self._model.length
        self.rounded += rounded
        cuts = sorted(time for time in due if 0 <= time <= length)
        arrived = {}
        for cut, stop in pairwise([*cuts, length]):
            close = [time for time in due if abs(time - cut) < _TIE]
            if len(close) > 1 or (cut in rounded and len(due[cut]) > 1 and self._model.unit != 1):
                raise _Doubt
            if cut == 0:
                self._sides[:] = np.sign(self._read("surfaces")).tolist()
            truths = self._read("conditions")
            self._names |= on_stage(self._point, (cut + stop) / 2 / length) | {"middle": (cut + stop) / 2}
            if not self._instant(truths, due[cut], arrived, exact=True):
                return
            arrived = {}
            while self._t < stop:
                arrived = self._leg(stop)
                if self._t < stop and not self._instant(self._read("conditions"), [], arrived, exact=False):
                    return

    def _speeds(self, t, x, rates):
        return np.imag(self._functions["surfaces"](t + 1e-30j, *(x + 1e-30j * np.array(rates)).tolist())) * 1e30

    def _beside(self, k, t, x):
        """The rates below and above a surface, and the speeds through it there."""
        kept, rates = self._sides[k], []
        for self._sides[k] in (-1, 1):
            rates.append(np.array(self._functions["rates"](t, *x.tolist()), float))
        self._sides[k] = kept
        return rates, [self._speeds(t, x, each)[k] for each in rates]

    def _rates(self, t, x):
        if self._sliding is None:
            return self._functions["rates"](t, *x.tolist())
        (below, above), (b, a) = self._beside(self._sliding, t, x)
        return below + b / (b - a) * (above - below)

    def _place(self, edges):
        """Give each surface its side. One that the solution is on gets the side to which it moves."""
        values, self._sliding = self._read("surfaces"), None
        on = [k for k, value in enumerate(values) if k in edges or value == 0]
        for k, value in enumerate(values):
            if k not in on:
                if abs(value) < _TIE:
                    raise _Doubt
                self._sides[k] = np.sign(value)
        for k in (*on, *on):  # twice, since one side may change the speed through another surface
            (below, above), (b, a) = self._beside(k, self._t, self._x)
            if k == self._leaving:
                continue
            if a == b == 0 and values[k] == 0 and np.array_equal(below, above):
                self._sides[k] = 0
            elif min(abs(a), abs(b)) < _SLOW or b < 0 < a or (a < 0 < b and (len(on) > 1 or k < self._model.watched)):
                raise _Doubt
            elif a < 0 < b:
                self._sliding = k
            else:
                self._sides[k], self.error = np.sign(a), self.error + _ERROR / min(abs(a), abs(b)) / 4

    def _instant(self, truths, due, arrived, exact):
        """Fire events in rounds. `arrived` has the side that each surface was met from. False once the model ends."""
        model, before = self._model, self._x
        edges = {*arrived, *({self._sliding} - {None})}
        if exact and edges and not self._exact and (arrived or any("w" in x for x in model._texts["surfaces"])):
            raise _Doubt
        self.jumps.append(self._t)
        if not (exact or (self._exact and _is_round(self._t))) or (self._t == 0 and 0 in self._sides):
            self.rounded.append(self._t)
        for number in range(_MOST_ROUNDS):
            self._place(edges)
            if number == 0 and any(k < model.watched and self._sides[k] == side for k, side in arrived.items()):
                raise _Doubt  # it touches the surface and turns back
            now = self._read("conditions")
            fired = sorted([*due, *(k for k, holds in enumerate(now) if holds and not truths[k])])
            if not fired:
                self._peak, self._leaving = max(self._peak, *abs(before), *abs(self._x)), None
                return True
            for order in fired:
                x, event = self._x.copy(), model.events[order]
                x[[*event.set]] = values = self._read(order)
                if not self._exact:  # a choice in the new values is in doubt if a small change makes it jump
                    nearby = (self._functions[order](self._t, *(self._x + way * _TIE).tolist()) for way in (-1, 1))
                    if any(not np.allclose(values, other, 0, 1e-5) for other in nearby):
                        raise _Doubt
                edges = {k for k in edges if all(x[state] == self._x[state] for state in model.reads[k])}
                self._x = x
                if event.terminal:
                    return False
            truths, due = now, []
        raise _Doubt

    def _leg(self, stop):
        """Integrate to the stop or to a surface. Gives the surfaces that it ends on, and the sides it came from."""
        sides, surfaces, sliding, start = self._sides, self._functions["surfaces"], self._sliding, self._t
        if len(self.legs) > _MOST_LEGS:
            raise _Doubt
        free = [k for k in range(len(sides)) if k != sliding and sides[k]]
        slack = [max(0.0, -side * value) + 1e-14 for side, value in zip(sides, self._read("surfaces"), strict=True)]
        ends = [lambda t, x, k=k: sides[k] * surfaces(t, *x.tolist())[k] + slack[k] for k in free]
        if sliding is not None:
            ends += [lambda t, x, k=k: (1, -1)[k] * self._beside(sliding, t, x)[1][k] for k in (0, 1)]
        turns = [lambda t, x, k=k: sides[k] * self._speeds(t, x, self._rates(t, x))[k] - 1e-300 for k in free]
        for event in ends:
            event.terminal, event.direction = True, -1
        for event in turns:
            event.direction = 1
        until, longest = stop, self._model.length / 12
        while True:
            options = {"rtol": 1e-12, "atol": 1e-13, "max_step": longest, "events": ends + turns or None}
            found = solve_ivp(self._rates, (start, until), self._x, "DOP853", dense_output=True, **options)
            # A step may pass through a surface and back. The nearest approach shows that.
            nearest = [
                (t, sides[k] * surfaces(t, *found.sol(t))[k])
                for k, times in zip(free, (found.t_events or [])[len(ends) :], strict=True)
                for t in times
                if t > start + 1e-6
            ]
            time, depth = min((pair for pair in nearest if pair[1] < _GRAZE), default=(None, 0))
            if time is None or depth > -_GRAZE or time >= until:
                break
            until = time
        self.legs.append((start, found.sol))
        self._t, self._x, self._peak = float(found.t[-1]), found.y[:, -1], max(self._peak, abs(found.y).max())
        if time is not None or not found.success:
            self._t = self._t if time is None else time
            raise _Doubt
        if self._exact:
            self._t, self._x = float(_snapped(self._t)), _snapped(self._x)
        values = self._read("surfaces")
        if any(values[k] and not side and k != sliding for k, side in enumerate(sides)):
            self._t = start
            raise _Doubt  # it rested on a surface only for an instant
        hit = [index for index in range(len(ends)) if len(found.t_events[index])]
        if hit and (0 < stop - self._t < _TIE or self._t < start + _TIE):
            raise _Doubt
        if hit and hit[0] >= len(free):
            self._leaving, sides[sliding] = sliding, (-1, 1)[hit[0] - len(free)]
            return {}
        if not self._exact and any(values[k] == 0 for k in free if free.index(k) not in hit):
            raise _Doubt
        return {k: sides[k] for index, k in enumerate(free) if index in hit or values[k] == 0}
