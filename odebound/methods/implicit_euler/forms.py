"""Enclosures that are affine in the variables, so that steps keep track of what their uncertainty has in common."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from odebound.arithmetic.interval import Interval
from odebound.engines.native.routine import Vectors
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, finite, less_equal, select
from odebound.methods.roots.linearisation import linearised, range_of
from odebound.models.ode import ODE
from odebound.solvers.interval_newton import centre_of, overlap


class Form(NamedTuple):
    """A quantity that lies in `range`, and in base + slopes @ (p - p0)."""

    range: Interval
    base: Interval
    slopes: tuple[Scalar, ...]

    @classmethod
    def flat(cls, value: Interval, count: int) -> "Form":
        return cls(value, value, (0.0,) * count)

    def where(self, condition: Condition, other: "Form") -> "Form":
        slopes = tuple(select(condition, a, b) for a, b in zip(self.slopes, other.slopes, strict=True))
        return Form(select(condition, self.range, other.range), select(condition, self.base, other.base), slopes)


class Forms(NamedTuple):
    """Forms in memory."""

    memory: Vectors
    size: int
    variables: int

    def read(self) -> list[Form]:
        rows = (self.memory.read(4 + self.variables, i * (4 + self.variables)) for i in range(self.size))
        return [Form(Interval.of(*row[:2]), Interval.of(*row[2:4]), tuple(row[4:])) for row in rows]

    def write(self, forms: Sequence[Form]) -> None:
        rows = ((x.range.lower, x.range.upper, x.base.lower, x.base.upper, *x.slopes) for x in forms)
        self.memory.write([entry for row in rows for entry in row])


class Setting:
    """A model's expressions on a box of its variables, at one time. `constants` binds any further symbols."""

    def __init__(
        self,
        model: ODE,
        box: Sequence[Interval],
        time: Interval,
        clock: Scalar,
        constants: Mapping[Node, Interval],
        levels: Sequence[Scalar] | None = None,
    ):
        self._model, self._clock = model, clock
        self.offsets = [x - centre_of(x) for x in box]
        self._box, self._centre = (
            model.phases.bindings(time, clock, values, (), Interval.lift, levels=levels) | dict(constants)
            for values in (box, [Interval.lift(centre_of(x)) for x in box])
        )

    def given(self, states: Sequence[Interval]) -> dict[Node, Interval]:
        return self._box | dict(zip(self._model.states, states, strict=False))

    def ranges(self, expressions: Sequence[Node], states: Sequence[Interval]) -> list[Interval]:
        return [range_of(x, self.given(states))[0] for x in expressions]

    def table(self, expressions: Sequence[Node], states: Sequence[Interval]) -> list[list[Interval]]:
        """For each expression: its value at the centres, and its slopes in the states and in the variables."""
        model, size = self._model, len(states)
        inputs = (*model.states[:size], *model.variable_nodes, *model.phases.held)
        centre = self._centre | {node: Interval.lift(centre_of(x)) for node, x in zip(inputs, states, strict=False)}
        table = linearised(expressions, inputs, self.given(states), centre)
        columns = {node: 1 + k for k, node in enumerate(inputs)}
        for stages in reversed(model.phases.sources(self._clock).values()):
            for row in table:
                slope = row.pop()
                for stage, now in stages.items():
                    row[columns[stage]] += select(now, slope, Interval.lift(0.0))
        return table

    def images(self, expressions: Sequence[Node], states: Sequence[Form]) -> list[Form]:
        """By the mean value theorem."""
        boxes, images = [x.range for x in states], []
        for natural, (base, *row) in zip(self.ranges(expressions, boxes), self.table(expressions, boxes), strict=True):
            slopes = row[len(states) :]
            for factor, state in zip(row, states, strict=False):
                base += factor * (state.base - centre_of(state.range))
                slopes = [total + factor * slope for total, slope in zip(slopes, state.slopes, strict=True)]
            images.append(self._settled(natural, base, slopes))
        return images

    def combined(self, *terms: tuple[Interval | float, Form]) -> Form:
        """A weighted sum."""
        natural, base, *slopes = (
            sum((Interval.lift(weight) * entry for (weight, _), entry in zip(terms, column, strict=True)), Interval(0))
            for column in zip(*((form.range, form.base, *form.slopes) for _, form in terms), strict=True)
        )
        return self._settled(natural, base, slopes)

    def _settled(self, natural: Interval, base: Interval, slopes: Sequence[Interval]) -> Form:
        """A form from slopes that are intervals; a flat one if that says more."""
        chosen = tuple(x.lower if x.is_point else finite(x.midpoint) for x in slopes)
        linear = Interval.lift(0.0)
        for slope, point, offset in zip(slopes, chosen, self.offsets, strict=True):
            base = base if slope.is_point else base + (slope - point) * offset
            linear += point * offset
        natural = overlap(natural, base + linear)[0]
        return Form(natural, base, chosen).where(less_equal(base.width, natural.width), Form.flat(natural, len(chosen)))
