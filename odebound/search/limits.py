"""When a search has done enough."""

import math
from dataclasses import dataclass, field

from odebound.errors import InputError
from odebound.models.quantities import as_count, as_number
from odebound.models.units import Units


def as_time_limit(value: float | None) -> float:
    if (seconds := math.inf if value is None else as_number(value, "time_limit", finite=False)) < 0:
        raise InputError(f"time_limit cannot be negative, and is {value}.")
    return seconds


@dataclass(frozen=True)
class Limits:
    atol: float = 1e-3
    rtol: float = 1e-3
    time_limit: float | None = None
    max_nodes: int | None = None
    max_open: int | None = None  # beyond this many open boxes, the search goes depth-first
    units: Units = field(default_factory=Units)  # those of atol and rtol

    def __post_init__(self) -> None:
        for name in ("atol", "rtol"):
            if (value := getattr(self, name)) is not None and as_number(value, name) < 0:
                raise InputError(f"{name} cannot be negative, and is {value}.")
        if self.atol is None or self.rtol is None:
            raise InputError("atol and rtol must be numbers; 0 turns one off.")
        if self.atol == 0 and self.rtol == 0 and self.time_limit is None and self.max_nodes is None:
            raise InputError("with atol and rtol both 0 the search cannot end; raise one, or set a limit.")
        for name in ("max_nodes", "max_open"):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name)

    def allowed_gap(self, value: float) -> float:
        """Of costs."""
        return max(self.atol, self.rtol * abs(self.units.above(value))) / self.units.factor
