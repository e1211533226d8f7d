"""Say so when a tube is far wider than the trajectories that it holds."""

import numpy as np

from odebound.methods.method import Reach
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points

_SAMPLES, _STIFF_SAMPLES, _TOLERANCE = 32, 4, 1e-7
_LOOSE = 10.0  # times the samples' spread: few samples can miss extremes, but hardly by this much
_LEAST_SPREAD = 1e-3  # of a state's size, so that a state without uncertainty is not compared with zero


@np.errstate(all="ignore")
def looseness(simulator: Simulator, reach: Reach) -> str:
    """How loose the worst state is, from when, and why; nothing if the tube is close to its samples."""
    points = spread_points(*simulator.box, _STIFF_SAMPLES if simulator.stiff else _SAMPLES)
    states = simulator(points, reach.t, _TOLERANCE).states
    spread = np.fmax.reduce(np.fmax.reduce(states, axis=2) - np.fmin.reduce(states, axis=2), axis=0)
    ratios = np.nan_to_num((reach.upper - reach.lower) / np.fmax(spread, _LEAST_SPREAD * simulator.peaks))
    if (worst := ratios.max()) <= _LOOSE:
        return ""
    state = int(ratios.max(axis=0).argmax())
    time = reach.t[np.argmax(ratios[:, state] > _LOOSE)]
    return (
        f"The tube is loose: from t = {time:.6g} the bounds of {simulator.model.names[state]} are up to "
        f"{float(f'{worst:.2g}'):g} times as wide as sampled trajectories spread. {reach.loose_because}"
    )
