"""Known functions of the time, as polynomials on pieces of the span, with bounds of what those leave out."""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import Cause, DomainError, UncoveredError
from odebound.graph.derivatives import partial_derivative
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import CONDITIONS, Node, as_node
from odebound.graph.reach import truth
from odebound.methods.linear.forms import ADVICE, Expansion, enclosures
from odebound.methods.linear.matrices import above, centred, rounding
from odebound.methods.linear.polynomials import BINOMIALS, GAPS

TERMS = 13
_TOLERANCE, _BRIEFLY = 1e-12, 1e-14  # of a signal's size: at any time, or on average over the span
_FEW_PIECES, _MOST_PIECES, _MOST_HALVINGS = 16, 20_000, 30
_BINOMIALS, _GAPS = BINOMIALS[:TERMS, :TERMS], GAPS[:TERMS, :TERMS]


class _Series:
    """Taylor coefficients [(midpoint, radius), order, piece] at all times of an interval, in steps of a `unit`.

    They are not finite where a function may not be smooth.
    """

    def __init__(self, time: Node, given: dict[Node, Interval], unit: Array):
        self._time, self._values, self._unit = time, given, unit
        self._found: dict[Node, Array] = {}

    def __call__(self, node: Node, terms: int) -> Array:
        order = ordered([node])
        try:
            self._values = evaluate_all([node], self._values, Interval.lift)
        except DomainError:
            raise UncoveredError(Cause("a function of the time has no derivative on a whole phase", ADVICE)) from None
        moving = dependents(order, [self._time])
        for part in order:
            if part.operation not in CONDITIONS and self._known(part) < terms:
                found = np.zeros((2, terms, len(self._unit)))
                if terms > 1 and part in moving:
                    found[:, 1:] = self._beyond_the_value(part, terms, moving)
                if isinstance(value := self._values[part], Interval):
                    found[0, 0], found[1, 0] = centred(value.lower, value.upper)
                self._found[part] = found
        return self._found[node][:, :terms]

    def _known(self, node: Node) -> int:
        return self._found[node].shape[1] if node in self._found else 0

    def _beyond_the_value(self, node: Node, terms: int, moving: set[Node]) -> Array:
        found, orders = np.zeros((2, terms - 1, len(self._unit))), np.arange(1.0, terms)[:, None]
        if node is self._time:
            found[0, 0] = self._unit
            return found
        first = self._values[node.operands[0]]
        if node.operation == "select":
            a, b = (self._found[x][:, 1:terms] for x in node.operands[1:])
            certain, possible = truth(first)
            return np.where(certain, a, np.where(possible, np.nan, b))
        if node.operation == "sign":
            return np.where((first.lower > 0) | (first.upper < 0), found, np.nan)
        if node.operation == "floor" or not isinstance(node.operation, str):
            return found + np.nan
        for index, operand in enumerate(node.operands):  # the chain rule
            if operand in moving:
                slope = self(_slope(node, index), terms - 1)
                found += _product(slope, self._found[operand][:, 1:terms] * orders)
        return found / orders


def _slope(node: Node, index: int) -> Node:
    """A quotient's is written with the quotient itself, so that higher orders need few new nodes."""
    if node.operation != "divide":
        return as_node(partial_derivative(node, index))
    return as_node((-node if index else 1.0) * node.operands[1] ** -1.0)


def _product(a: Array, b: Array) -> Array:
    found, terms = np.zeros_like(a), a.shape[1]
    size, spread = abs(b[0]) + b[1], b[1] + rounding(2 * TERMS) * abs(b[0])
    for k in range(terms):
        found[0, k:] += a[0, k] * b[0, : terms - k]
        found[1, k:] += abs(a[0, k]) * spread[: terms - k] + a[1, k] * size[: terms - k]
    found[1] = above(found[1])
    return found


class Signals:
    """Each piece lies in one phase. The first signal is the number one."""

    @np.errstate(all="ignore")
    def __init__(self, expansion: Expansion, nodes: Sequence[Node | None]):
        self._expansion, self._nodes = expansion, [x for x in dict.fromkeys(nodes) if x is not None]
        self.places = {None: 0} | {node: 1 + place for place, node in enumerate(self._nodes)}
        model = expansion.model
        self.starts = starts = model.phases.starts
        if not self._nodes:
            return
        ends, kept, sizes = np.append(starts[1:], model.span[1]), [], np.zeros((len(self._nodes), 1))
        for halvings in range(_MOST_HALVINGS + 1):
            middles, units, coefficients, truncation, errors = self._expanded(starts, ends)
            sizes = np.fmax(sizes, abs(coefficients[:, 0]).max(axis=1, keepdims=True))
            allowed = sizes * np.maximum(_TOLERANCE, _BRIEFLY * np.ptp(model.span) / units)
            done = np.all(truncation <= allowed, axis=0) | (middles <= starts) | (ends <= middles)
            done |= halvings == _MOST_HALVINGS or 2 * len(starts) > _MOST_PIECES
            kept.append([x[..., done] for x in (starts, middles, units, coefficients, errors)])
            if done.all():
                break
            # The few pieces that are left after many rounds hold kinks, and a round costs the same for more of them.
            starts, ends = starts[~done], ends[~done]
            for _ in range(3 if halvings > 5 and len(starts) < _FEW_PIECES else 1):
                middles = 0.5 * starts + 0.5 * ends
                cut = (starts < middles) & (middles < ends)
                starts, ends = np.append(starts, middles[cut]), np.append(np.where(cut, middles, ends), ends[cut])
        parts = [np.concatenate(part, axis=-1) for part in zip(*kept, strict=True)]
        order = np.argsort(parts[0])
        self.starts, self._middles, self._units, self._coefficients, self._errors = (x[..., order] for x in parts)
        if not np.isfinite(self._errors).all():
            raise UncoveredError(Cause("a function of the time has no bound", ADVICE))

    def _expanded(self, starts: Array, ends: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Taylor's polynomial about the middle of each piece, or a constant where that has the smaller error."""
        model, middles = self._expansion.model, np.clip(0.5 * starts + 0.5 * ends, starts, ends)
        phases, units = np.searchsorted(model.phases.starts, starts, "right") - 1, centred(starts, ends)[1] + 1e-150
        given = self._expansion.in_phases(phases)
        whole = _Series(model.time, enclosures(self._nodes, given | {model.time: Interval.of(starts, ends)}), units)
        point = _Series(model.time, given | {model.time: Interval.of(middles, middles)}, units)
        wide = np.array([whole(node, TERMS + 1) for node in self._nodes])
        coefficients, radii = np.moveaxis(np.array([point(node, TERMS) for node in self._nodes]), 1, 0)
        truncation = abs(wide[:, 0, -1]) + wide[:, 1, -1]
        errors = truncation + radii.sum(axis=1)
        smooth = (errors < wide[:, 1, 0]) & np.isfinite(coefficients).all(axis=1) & np.isfinite(wide).all(axis=(1, 2))
        coefficients = np.where(smooth[:, None], coefficients, 0.0)
        coefficients[:, 0] = np.where(smooth, coefficients[:, 0], wide[:, 0, 0])
        truncation, errors = (np.where(smooth, x, wide[:, 1, 0]) for x in (truncation, errors))
        return middles, units, coefficients, truncation, above(errors)

    def on(self, start: float, end: float) -> tuple[Array, Array]:
        """Within one piece: coefficients [signal, power] in the part of the step that has passed, and their errors."""
        found, errors = np.zeros((len(self.places), TERMS)), np.zeros(len(self.places))
        found[0, 0] = 1.0
        if self._nodes:
            piece, powers = np.searchsorted(self.starts, start, "right") - 1, np.arange(TERMS)
            shift, stretch = (start - self._middles[piece]) / self._units[piece], (end - start) / self._units[piece]
            coefficients = self._coefficients[..., piece]
            found[1:] = coefficients @ (_BINOMIALS * shift**_GAPS * stretch**powers)
            lost = rounding(8 * TERMS) * abs(coefficients) @ (abs(shift) + stretch) ** powers
            errors[1:] = self._errors[:, piece] + lost
        return found, errors
