"""A paving holds every consistent point, and its inner boxes hold no other."""

import numpy as np

from hunt.judges.question import Question
from hunt.quantities import constraint_arguments, draw_constraint, draw_measurements
from hunt.system import pick

_BOXES = 3  # of each kind, that are looked at


class ConsistentSet(Question):
    verb = "bound"

    def __init__(self, rng, system):
        super().__init__(rng, system)
        self.data, self.sigmas = draw_measurements(rng, system, self.points), pick(rng, (1.0, 3.0, 3.0))
        self.constraints = [draw_constraint(rng, system, self.points, 0.6, timed=False)] if rng.random() < 0.3 else []
        self.arguments = [str(self.data), *constraint_arguments(self.constraints)]
        self.options = {"method": "consistent-set", "sigmas": self.sigmas, "boxes": 100}

    def _excess(self, point):
        """The least and the most by which a point fails, in mixed units: only the signs count."""
        sizes, errors = self.data.residuals(point)
        parts = [(sizes - self.sigmas, errors), *(x.excess(point, self.system.span[1:]) for x in self.constraints)]
        excess, error = np.concatenate(parts, axis=2)
        return (excess - error).max(), (excess + error).max()

    def _corners(self, boxes, names, reach):
        """Of some boxes, grown by a part of their widths."""
        for box in self.rng.permutation(boxes)[:_BOXES]:
            for ends in (box + reach * np.diff(box) * [-1, 1]).T:
                yield dict(zip(names, ends.tolist(), strict=True))

    def faults(self, result):
        boxes = np.concatenate([result.inner, result.boundary])
        for point in (*self.points, *self._corners(result.boundary, result.names, 0.01)):
            row = np.array([point[name] for name in result.names])
            paved = ((boxes[..., 0] <= row) & (row <= boxes[..., 1])).all(axis=1).any()
            held = paved and result.status != "infeasible" and np.all((result.lower <= row) & (row <= result.upper))
            if not held and not any(self.outside(point)) and self._excess(point)[1] < 0:
                yield f"{point} is consistent, and is left out"
        for point in self._corners(result.inner, result.names, 0.0):
            if self._excess(point)[0] > 0:
                yield f"{point} is in an inner box, and is not consistent"
