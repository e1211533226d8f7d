"""Domain reduction from a plane under the cost (Ryoo and Sahinidis, 1996)."""

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.sampling import AffineEstimator


def below_plane(boxes: Boxes, plane: AffineEstimator, promising: Array, cutoff: float) -> Boxes:
    """The boxes with the plane's bound, cut to the hull of their part where the plane is under the cutoff."""
    drop = (abs(plane.slopes) * boxes.radius).sum(axis=0)
    room = cutoff - (plane.value - drop) + 8 * EPSILON * (abs(cutoff) + abs(plane.value) + drop)
    reach = np.maximum(room, 0.0) / abs(plane.slopes) + 4 * EPSILON * np.maximum(abs(boxes.lower), abs(boxes.upper))
    lower = np.where(plane.slopes < 0, np.fmax(boxes.lower, boxes.upper - reach), boxes.lower)
    upper = np.where(plane.slopes > 0, np.fmin(boxes.upper, boxes.lower + reach), boxes.upper)
    bound = np.where(plane.bound < np.inf, plane.bound, np.nan)
    return boxes.raised(bound, lower=lower, upper=upper, promising=np.clip(promising, lower, upper))
