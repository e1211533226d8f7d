"""What the message of a confidence set says."""

import numpy as np

from odebound.engines.interface import Array
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.search.confidence.level_set import LevelSet


def pieces(intervals: Array) -> Array:
    """The union of intervals [interval, (low, high)], as disjoint ones in order."""
    low, high = intervals[np.argsort(intervals[:, 0])].T
    high = np.maximum.accumulate(high)
    breaks = np.flatnonzero(low[1:] > high[:-1])
    return np.column_stack([np.append(low[:1], low[breaks + 1]), np.append(high[breaks], high[-1:])])


def of_set(model: ODE, boxes: Array, reached: dict[str, list[str]], level: float) -> str:
    if not len(boxes):
        return "No point meets the constraints and has a cost, so the set is empty."
    said, open_ends, split = [f"The intervals hold the {100 * level:.10g}% profile-likelihood intervals."], [], []
    for k in model.wide:
        name, found = model.variable_names[k], pieces(boxes[:, k])
        touched = {"lower": found[0, 0] == model.box[0][k, 0], "upper": found[-1, 1] == model.box[1][k, 0]}
        if len(sides := reached.get(name, [])) == 2:
            said.append(f"The data do not determine {name}: the set reaches both ends of its range.")
        elif sides:
            direction = "below" if sides == ["lower"] else "above"
            said.append(
                f"The data do not bound {name} from {direction}: the set reaches the {sides[0]} end of its range."
            )
        open_ends += [name] * any(touches and side not in sides for side, touches in touched.items())
        split += [name] * (len(found) > 1)
    if open_ends:
        said.append(f"An end of the range is not ruled out for {', '.join(open_ends)}.")
    if split:
        said.append(f"Values inside the interval are ruled out for {', '.join(split)}; `intervals` lists what is left.")
    return " ".join(said)


def of_looseness(found: LevelSet, tightness: float, band_tightness: float) -> str:
    def how(excess: float) -> str:
        return f"up to about {excess:.0%} too wide" if excess < 10 else "far too wide"

    said = [f"They may be {how(found.excess)}."] * (found.excess > tightness)
    if found.uncovered:
        said.append(f"There is no band and no inner box: {found.uncovered}.")
    elif not np.isfinite(found.band).any():
        said.append("No bound of the predictions was found.")
    elif not np.isfinite(found.band).all():
        said.append("Some predictions have no bound.")
    elif found.band_excess > band_tightness:
        said.append(f"The band may be {how(found.band_excess)}.")
    return " ".join(said)


def of_cost(problem: Problem) -> str:
    """Where the cost is not minus twice a log-likelihood, the level is no probability."""
    fit, said = problem.fit, []
    assert fit is not None
    if (unknown := np.isnan(fit.sd) & ~fit.estimated).any():
        taken = "1" if np.all(fit.weights[unknown] == 1) else "1/sqrt(weight)"
        said.append(
            f"{'The' if unknown.all() else 'Some'} data give no `sd`, so it is taken to be {taken}, and the level "
            'means nothing unless that is true. Give `sd`, or estimate it with sd = "sigma" and a range for sigma.'
        )
    if problem.terminal is not None and problem.parameter_table is None:
        said.append("The objective is part of the cost, as minus twice the logarithm of a prior would be.")
    return " ".join(said)
