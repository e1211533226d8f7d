"""First boxes for a step: one that holds the scheme's next iterate, or one that holds the true solution."""

from collections.abc import Callable, Sequence

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.native.memory import Cell, Intervals, callee, same
from odebound.engines.native.routine import Routine, Vectors
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import (
    Condition,
    any_of,
    both,
    clamp,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)
from odebound.models.ode import ODE

_EXPANSIONS, _PATIENCE = 40, 12  # after so many, faces move ever further beyond where Newton's method puts them
_RAMP, _RAMP_FACTOR = 60, 1.4  # the weight starts at about 1e-9 of itself, where no step is stiff
_PICARD_ROUNDS = 30  # a box that still grows after so many belongs to a step that is too long


def within(x: Interval, known: Interval) -> Interval:
    return Interval.of(clamp(x.lower, known.lower, known.upper), clamp(x.upper, known.lower, known.upper))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval.of(minimum(a.lower, b.lower), maximum(a.upper, b.upper))


def time_derivatives(model: ODE, expressions: Sequence[Node]) -> list[Node]:
    """Along solutions, between two breaks."""
    rates = (as_node(1.0), *model.phases.rates)
    rows = (zip(gradient(x, (model.time, *model.states)), rates, strict=True) for x in expressions)
    return [as_node(sum(slope * rate for slope, rate in row if slope.value != 0)) for row in rows]


def box_of_iterate(
    context: Vectors, box: Intervals, start: Sequence[Interval], known: Sequence[Interval], variables: int
) -> Condition:
    """Grow a box from where the step starts until no face holds a root; return where that failed.

    A residual is x - weight * f(x) - start, and `context` begins with the weight. Once it has the sign of the outward
    direction on every face, it does so for all smaller weights too. So the root that grows out of the start, as the
    step grows from zero, exists and is inside. A face at the end of a known range stays there. If the plain attempt
    fails, as it may on a stiff step, a second one raises the weight gradually, with the slopes of each face.
    """
    routine, size, weight = context.routine, len(start), Intervals(context)[0]
    stride, failed = 1 + size + variables, Cell(routine, 1.0)
    linearisation = routine.local(size * (1 + 2 * stride))
    limits, values = (Intervals(routine.local(2 * size)) for _ in range(2))
    slopes = Intervals(linearisation.after(size + 2))
    limits.write(known)
    with routine.count(2) as attempt:
        routine.go_on_while_any(failed.true)
        trying, ramp = failed.true, attempt * _RAMP
        box.write(select(trying, within(x, ends), box[i]) for i, (x, ends) in enumerate(zip(start, known, strict=True)))
        with routine.count(ramp + _EXPANSIONS) as turn:
            late = turn.as_scalar() - ramp.as_scalar()
            part, boldness = _RAMP_FACTOR ** minimum(late, 0.0), 1.2 ** maximum(late - _PATIENCE, 1.0)
            Intervals(context)[0] = Interval.of(part * weight.lower, part * weight.upper)
            routine.call(callee(routine, "linearise"), context, box.memory, linearisation)
            failed.change(trying, 0.0)
            with routine.count(size) as i, routine.count(2) as side:
                whole, upper = box[i], same(side.as_scalar(), 1.0)
                end, limit = (select(upper, x.upper, x.lower) for x in (whole, limits[i]))
                box[i] = Interval.lift(end)
                routine.call(callee(routine, "values"), context, box.memory, values.memory)
                excess = select(upper, -values[i].lower, values[i].upper)
                holds = both(is_finite(end), either(less_equal(excess, 0), less_equal(abs(end - limit), 0)))
                moves = both(trying, negation(holds))
                with routine.count(attempt), routine.when_any(moves):
                    routine.call(callee(routine, "linearise"), context, box.memory, linearisation)
                steepest = slopes[i * stride + i].upper
                step = boldness * excess / select(is_finite(steepest), maximum(steepest, 1.0), 1.0)
                moved = Interval.lift(end + select(upper, 1.0, -1.0) * (step + 4 * EPSILON * abs(end)))
                box[i] = select(moves, within(hull(whole, moved), limits[i]), whole)
                failed.change(moves, 1.0)
            routine.go_on_while_any(either(failed.true, less(late, 0)))
    Intervals(context)[0] = weight
    if all(np.isfinite(ends.width) for ends in known):
        box.write(select(failed.true, ends, box[i]) for i, ends in enumerate(known))
        return False
    return failed.true


def box_of_solution(
    routine: Routine,
    rates: Callable[[Sequence[Interval]], list[Interval]],
    start: Sequence[Interval],
    length: Interval,
    known: Sequence[Interval],
) -> tuple[list[Interval], list[Interval], Condition]:
    """Boxes of the solution on a whole step and at its end, and where none was found.

    If the solution cannot reach the edge of a box at the rates inside that box, it stays inside (Picard, Lindelöf).
    """
    size, elapsed = len(start), Interval.of(0.0, length.upper)
    trial, speeds = (Intervals(routine.local(2 * size)) for _ in range(2))
    searching = Cell(routine, 1.0)
    trial.write(start)
    with routine.count(_PICARD_ROUNDS):
        routine.go_on_while_any(searching.true)
        boxes = trial.read(size)
        speeds.write(rates([within(*pair) for pair in zip(boxes, known, strict=True)]))
        images = [x + elapsed * speed for x, speed in zip(start, speeds.read(size), strict=True)]
        escapes = [
            negation(both(less(box.lower, image.lower), less(image.upper, box.upper)))
            for box, image in zip(boxes, images, strict=True)
        ]
        for i, (image, escaped) in enumerate(zip(images, escapes, strict=True)):
            room = 0.2 * (image.width - start[i].width) + 1e-13 * abs(image).upper + 1e-290
            trial[i] = select(escaped, hull(boxes[i], Interval.of(image.lower - room, image.upper + room)), boxes[i])
        searching.value = any_of(escapes)
    whole, end = (
        [within(x + time * speed, limits) for x, speed, limits in zip(start, speeds.read(size), known, strict=True)]
        for time in (elapsed, length)
    )
    return whole, end, searching.true
