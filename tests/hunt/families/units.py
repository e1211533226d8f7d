"""Systems of other families, in extreme units and far from zero.

Units are powers of two, so that the change is exact and the first system's truth still serves.
"""

import re
from dataclasses import dataclass, replace

import mpmath
import numpy as np

from hunt.families.closed_forms import powers
from hunt.families.pulses import pulses
from hunt.families.random_rates import kinks, smooth
from hunt.system import pick
from hunt.truths import DIGITS, EPSILON

_REACH = 332  # 2^332 is about 1e100
_GROWTH = 100  # of the rounding error of a shifted initial value, at most


@dataclass(frozen=True)
class Unit:
    exponent: int
    shift: float = 0.0

    def forward(self, value):
        return self.shift + 2.0**self.exponent * value

    def back(self, value):
        with mpmath.workdps(DIGITS):
            return (mpmath.mpf(value) - self.shift) / 2.0**self.exponent

    def written_back(self, name):
        return f"({f'({name} - {self.shift!r})' if self.shift else name} / 2.0**{self.exponent})"


def _unit(rng, shifted):
    exponent = int(rng.integers(-_REACH, _REACH + 1) // pick(rng, (1, 1, 8, _REACH)))
    return Unit(exponent, pick(rng, (-1, 1)) * 2.0 ** int(exponent + rng.integers(25)) if shifted else 0.0)


def units(rng):
    family = pick(rng, (smooth, kinks, pulses, powers))
    base = family(rng)
    time = Unit(int(rng.integers(0, 27)), 1.7e12) if rng.random() < 0.3 else _unit(rng, rng.random() < 0.3)
    # A power law may magnify the rounding of its initial value without limit.
    states = [_unit(rng, family is not powers and rng.random() < 0.3) for _ in base.rates]
    ranges = {name: _unit(rng, rng.random() < 0.3) for name in base.ranges}
    by_text = {"t": time} | {f"x[{i}]": x for i, x in enumerate(states)} | {f"p[{k!r}]": x for k, x in ranges.items()}

    def converted(source):
        return re.sub(r"\bt\b|\b[xp]\[.+?\]", lambda found: by_text[found[0]].written_back(found[0]), source)

    def original(point):
        return {name: ranges[name].back(value) for name, value in point.items()}

    def truth(point, times):
        values, errors = base.truth(original(point), [time.back(t) for t in times])
        scales, shifts = np.array([(2.0**x.exponent, x.shift) for x in states]).T
        rounding = _GROWTH * EPSILON * (abs(shifts) / scales).max()
        return shifts + scales * values, scales * (errors + rounding)

    return replace(
        base,
        rates=[
            f"2.0**{x.exponent - time.exponent} * ({converted(f)})" for x, f in zip(states, base.rates, strict=True)
        ],
        starts=[
            f"{x.shift!r} + 2.0**{x.exponent} * ({converted(f)})" for x, f in zip(states, base.starts, strict=True)
        ],
        ranges={
            k: replace(x, low=ranges[k].forward(x.low), high=ranges[k].forward(x.high)) for k, x in base.ranges.items()
        },
        span=tuple(map(time.forward, base.span)),
        truth=truth,
        marks=lambda point: [time.forward(t) for t in base.marks(original(point))],
    )
