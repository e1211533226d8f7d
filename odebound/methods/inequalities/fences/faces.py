"""The extreme rate beside one fence, over one step.

A solution that first touches the lower fence of state i has every other state between its two fences. Where the rate
is monotone in a state or an input, only one end of that matters. What is left of the rate is a function of the time
along the fences. It is enclosed by its range in the middle of the step and the range of its derivative.
"""

from collections.abc import Mapping

from odebound.engines.native.memory import Cell, Intervals
from odebound.engines.native.routine import Routine
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.scalar import (
    Condition,
    Scalar,
    any_of,
    both,
    finite,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.methods.inequalities.fences.curves import Curve, Rate, chosen_curve
from odebound.methods.inequalities.fences.equations import Equations
from odebound.methods.inequalities.fences.spans import Span, chosen, hull, plain, read


def write_face(
    routine: Routine,
    equations: Equations,
    index: int,
    upper: Condition,
    fences: Mapping[Node, tuple[Curve, Curve]],
    smooth: Condition,
) -> Rate:
    """`fences` has both curves of every symbol. `smooth` says that no operand of the inputs is cut to its domain."""
    state, rate, slopes = equations.states[index], equations.rates[index], equations.slopes[index]
    own = chosen_curve(upper, *fences[state][::-1])
    fences = _narrowed(equations, {**fences, state: (own, own)}, set(slopes) - {state})
    free = [x for x in slopes if x is not state and x is not equations.time]
    reducible = {x: x in equations.moving or smooth for x in free}
    ends = {x: Cell(routine) for x in free}  # -1 or 1 once only the lower or the upper fence matters

    def curves() -> dict[Node, Curve]:
        found = {x: Curve(*map(hull, low, high)) for x, (low, high) in fences.items()}
        for x, cell in ends.items():
            end = cell.value
            found[x] = chosen_curve(less(end, 0), fences[x][0], chosen_curve(less(0, end), fences[x][1], found[x]))
        return found

    def signed(graphs: list[Node], given: Mapping[Node, Span]) -> list[Span]:
        return [chosen(upper, -x, x) for x in map(plain, evaluate(graphs, given, Span.lift))]

    memory = Intervals(routine.local(2 * len(slopes) + 2))
    with routine.count(2 if free else 1):  # the second turn has the derivatives on what the first has left
        found = signed([rate, *slopes.values()], {x: curve.whole for x, curve in curves().items()})
        memory.write(found)
        for x, slope in zip(slopes, found[1:], strict=True):
            if x in ends:
                end = select(less_equal(0, slope.lower), -1.0, select(less_equal(slope.upper, 0), 1.0, 0.0))
                ends[x].change(both(reducible[x], less(abs(ends[x].value), 0.5)), end)
    whole, *rest = read(memory, len(slopes) + 1)
    steepness, left = dict(zip(slopes, rest, strict=True)), curves()
    middle = {x: curve.middle for x, curve in left.items()}
    least = Cell(routine, signed([rate], middle)[0].lower)
    undecided = {x: both(both(reducible[x], less(abs(ends[x].value), 0.5)), is_finite(middle[x].width)) for x in free}
    with routine.when_any(any_of(undecided.values())):  # the mean value form
        centres = {x: chosen(undecided[x], Span.lift(_centre(middle[x])), middle[x]) for x in free}
        terms = (chosen(undecided[x], steepness[x] * (middle[x] - centres[x]), Span.lift(0.0)) for x in free)
        least.value = maximum(least.value, sum(terms, signed([rate], middle | centres)[0]).lower)
    change = sum((steepness[x] * left[x].velocity for x in slopes if x in equations.moving), Span.lift(0.0))
    own_slope = steepness[state].midpoint if state in steepness else 0.0
    damping = maximum(select(upper, own_slope, -own_slope), 0.0)
    return Rate(whole.lower, least.value, change, finite(damping))


def _centre(x: Span) -> Scalar:
    return minimum(maximum(x.midpoint, x.lower), x.upper)


def _narrowed(
    equations: Equations, fences: dict[Node, tuple[Curve, Curve]], wanted: set[Node]
) -> dict[Node, tuple[Curve, Curve]]:
    """Where an invariant gives a better bound for the whole step, that constant takes the place of a fence.

    Its velocity is widened to that of the fence, so that the steps stay short enough for a constant.
    """
    if equations.narrowed is None:
        return fences
    given = {x: hull(low.whole, high.whole) for x, (low, high) in fences.items()}
    found = equations.narrowed(given, wanted)

    def replaced(curve: Curve, end: Scalar, better: Condition) -> Curve:
        speed, point = 0.25 * abs(curve.velocity).upper, Span.lift(end)
        return chosen_curve(negation(better), curve, Curve(point, point, Span.of(-speed, speed)))

    for x in (x for x in given if found[x] is not given[x]):
        (low, high), ends = fences[x], plain(found[x])
        fences[x] = (
            replaced(low, ends.lower, less(low.middle.upper, ends.lower)),
            replaced(high, ends.upper, less(ends.upper, high.middle.lower)),
        )
    return fences
