"""Pulses that an integrator could step over. Their truth is the closed form of their area, or restarts at them."""

import math

import mpmath as mp

from hunt.system import Dynamic, Range, around, magnitude, number, pick
from hunt.truths import closed_form, integrated


def _ramp_area(u):
    return max(u, 0) ** 2 / 2


def _clipped(u):
    return min(max(u, -1), 1)


def _softplus(u):
    return max(u, 0) + mp.log1p(mp.exp(-abs(u)))


def _plateau_area(u):
    return 8 * (_ramp_area(u) - _ramp_area(u - 0.125) - _ramp_area(u - 1) + _ramp_area(u - 1.125))


def _triangle_area(u):
    return _ramp_area(u + 1) - 2 * _ramp_area(u) + _ramp_area(u - 1)


# Each shape is of about size one near u = 0, and comes with an antiderivative.
SHAPES = (
    ("(np.clip(8 * {u}, 0, 1) - np.clip(8 * ({u} - 1), 0, 1))", _plateau_area),
    ("np.interp({u}, [0, 0.125, 1, 1.125], [0, 1, 1, 0])", _plateau_area),
    ("np.maximum(0, np.minimum(np.minimum(8 * {u}, 1), 9 - 8 * {u}))", _plateau_area),
    ("np.maximum(0, 1 - abs({u}))", _triangle_area),
    ("(abs({u} + 1) - 2 * abs({u}) + abs({u} - 1)) / 2", _triangle_area),
    ("np.maximum(0, 1 - {u} ** 2)", lambda u: _clipped(u) - _clipped(u) ** 3 / mp.mpf(3)),
    ("np.exp(-({u} ** 2))", lambda u: mp.sqrt(mp.pi) / 2 * mp.erf(u)),
    ("{u} * np.exp(-({u} ** 2))", lambda u: -mp.exp(-(u**2)) / 2),  # it leaves no trace at the end
    ("np.exp(-abs({u}))", lambda u: -mp.sign(u) * mp.expm1(-abs(u))),
    ("(np.tanh(4 * {u}) - np.tanh(4 * ({u} - 1)))", lambda u: (_softplus(8 * u) - _softplus(8 * u - 8)) / 4),
    ("(1 - np.tanh({u}) ** 2)", mp.tanh),
    ("1 / (1 + {u} ** 2)", mp.atan),
    ("(1 + {u} ** 2) ** -1.5", lambda u: u / mp.sqrt(1 + u**2)),
)
_OFFSETS = (-30, -6, -3, -1, -0.5, 0, 0.125, 0.5, 1, 1.125, 3, 6, 30)


# Rising functions of the time, each with its slope, in mpmath, and inverted.
_CURVES = (
    ("np.log(t + 0.001)", "1 / (t + 0.001)", lambda t: mp.log(t + 0.001), lambda g: math.exp(g) - 0.001),
    ("np.sqrt(t + 0.001)", "0.5 / np.sqrt(t + 0.001)", lambda t: mp.sqrt(t + 0.001), lambda g: g**2 - 0.001),
    ("t / (t + 0.1)", "0.1 / (t + 0.1) ** 2", lambda t: t / (t + 0.1), lambda g: 0.1 * g / (1 - g)),
    ("np.sin(t)", "np.cos(t)", mp.sin, math.asin),
)


def _on_a_curve(rng):
    """The shape is that of a curved function of the time, so that no polynomial describes its operands."""
    (shape, area), (curve, slope, exact, inverse) = pick(rng, SHAPES), pick(rng, _CURVES)
    width, centre = magnitude(rng, -6, -3), float(exact(number(rng, 0.05, 0.9)))
    rate = f"p['a'] * {slope} / {width} * {shape.format(u=f'(({curve} - {centre!r}) / {width})')}"

    def solution(t, p):
        return [p["a"] * (area((exact(t) - centre) / width) - area((exact(mp.mpf(0)) - centre) / width))]

    return Dynamic(
        rates=[rate],
        starts=["0.0"],
        ranges={"a": around(rng, 1.0)},
        span=(0.0, 1.5),
        truth=closed_form(solution),
        marks=lambda point: [inverse(centre + width * offset) for offset in _OFFSETS],
    )


def pulses(rng):
    """A dose `a`, whose place is set by the time, by a parameter, or by a state that moves evenly or not."""
    if rng.random() < 0.3:
        return _on_a_curve(rng)
    shape, area = pick(rng, SHAPES)
    width, centre, end = magnitude(rng, -6, -1), number(rng, 0.1, 0.9), number(rng, 1, 2)
    ranges, rates, starts = {"a": around(rng, 1.0)}, [], []
    clock = pick(rng, ("t", "t", "t - p['b']", "x[1]", "np.log(x[1])"))
    if "p[" in clock:
        ranges["b"] = Range(0.0, pick(rng, (0.05, width / 2, width / 100)))
    if "x[" in clock:
        rates, starts = (["x[1]"], ["1.0"]) if "log" in clock else (["1.0"], ["0.0"])
    height = 1 / width
    rates, starts = (
        [f"{height!r} * p['a'] * {shape.format(u=f'(({clock} - {centre}) / {width})')}", *rates],
        ["0.0", *starts],
    )

    def marks(point):
        return [centre + float(point.get("b", 0)) + width * offset for offset in _OFFSETS]

    def solution(t, p):
        first, last = ((time - p.get("b", 0) - centre) / width for time in (mp.mpf(0), t))
        return [p["a"] * height * width * (area(last) - area(first)), mp.exp(t) if "log" in clock else t][: len(rates)]

    truth = closed_form(solution)
    if width > 1e-4 and "x[" not in clock and rng.random() < 0.4:
        rates[0] += pick(rng, (" - x[0]", " - x[0] ** 3", " - np.sin(2 * x[0])"))
        truth = integrated(rates, starts, (0.0, end), marks)
    return Dynamic(rates=rates, starts=starts, ranges=ranges, span=(0.0, end), truth=truth, marks=marks)


def trains(rng):
    """The crests of a wave, which is a function of the time, of a clock, or the state of an oscillator."""
    count = magnitude(rng, 0, pick(rng, (0.5, 0.5, 1, 1, 3)))
    speed, level, power = round(2 * math.pi * count, 2), 1 - magnitude(rng, -5, -1), pick(rng, (4, 20, 50))
    wave, rates, starts, others = pick(
        rng,
        (
            (f"np.cos({speed} * t)", [], [], lambda t: []),
            (f"np.cos({speed} * t)", [], [], lambda t: []),
            ("np.cos(x[1])", [f"{speed}"], ["0.0"], lambda t: [speed * t]),
            ("x[1]", [f"-{speed} * x[2]", f"{speed} * x[1]"], ["1.0", "0.0"], lambda t: mp.cos_sin(speed * t)),
        )[: 4 if count < 10 else 3],
    )

    def crests(angle):
        turns, edge = mp.nint(angle / (2 * mp.pi)), mp.acos(level)
        rest = min(max(angle - 2 * mp.pi * turns, -edge), edge)
        return 2 * turns * (mp.sin(edge) - level * edge) + mp.sin(rest) - level * rest

    def powered(angle):
        (cos, sin), area = mp.cos_sin(angle), angle
        for n in range(2, power + 1, 2):
            area = (cos ** (n - 1) * sin + (n - 1) * area) / n
        return area

    shape, area = pick(rng, [(f"np.maximum(0, {wave} - {level!r})", crests)] * 3 + [(f"{wave} ** {power}", powered)])
    height = float(f"{2 * math.pi / float(area(2 * mp.pi)):.2g}")
    return Dynamic(
        rates=[f"{height} * p['a'] * {shape}", *rates],
        starts=["0.0", *starts],
        ranges={"a": around(rng, 1.0)},
        span=(0.0, 1.0),
        truth=closed_form(lambda t, p: [height * p["a"] * area(speed * t) / speed, *others(t)]),
        marks=lambda point: [math.pi / speed * half for half in range(1, 5)],
    )
