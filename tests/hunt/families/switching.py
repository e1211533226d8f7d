"""Models with events and switches. Most times are eighths, so that they meet each other and the times that are read."""

import re

import numpy as np

from hunt.location import Located
from hunt.switched import Event, Switched, Table
from hunt.system import VERBS, Range, around, magnitude, number, pick

LENGTH = 2.0
_CLOCKS = ((0.0, 1.0),) * 6 + ((1000.0, 1.0), (-1.0, 1.0), (0.0, 3600.0), (6000.0, 60.0), (0.25, 2.0**-10))
_PLANTS = (  # each is driven by {}
    ["{} - a * x0"],
    ["{} - a * x0 ** 3"],
    ["x1 - a * x0", "{} - 2 * x1"],
    ["x1", "{} - 3 * a * x0 - 0.4 * x1"],
    ["0.5 * x0 * ({} - a * x0)"],
)


def switched(rng, rates, starts, ranges, events=(), *, table=None, cuts=(), known=False, exact=False, plain=False):
    """`ranges` may hold more than the model reads, and some become numbers. `cuts` are expressions of them."""
    text = repr((rates, starts, events))
    ranges = {name: x for name, x in ranges.items() if re.search(rf"\b{name}\b", text)}
    for name in [name for name, x in ranges.items() if not x.kind]:
        if len(ranges) > 1 and rng.random() < 0.3:
            ranges[name] = Range(*[pick(rng, (ranges[name].low, ranges[name].high))] * 2)
            break
    if len(ranges) > 1 and rng.random() < 0.2 and not ranges[name := [*ranges][-1]].kind:
        ranges[name] = Range(ranges[name].low, ranges[name].high, "Uncertain")
    origin, unit = (0.0, 1.0) if plain else pick(rng, _CLOCKS)
    outputs = [pick(rng, ("2 * x0 + 1", "where(t >= 1, x0, -x0)", "where(x0 > 0.625, 1, x0)"))] * (rng.random() < 0.2)

    def times(names):
        return [eval(str(cut), dict(names)) for cut in cuts]

    located = Located(rates, starts, LENGTH, events, table, outputs, times, exact, origin, unit)
    kinds = {x.kind for x in ranges.values()}
    verbs = [x for x in VERBS if (x != "relax" or known) and (x != "consistent-set" or kinds <= {""})]
    return Switched(
        rates=rates,
        starts=starts,
        ranges=ranges,
        span=(origin, origin + unit * LENGTH),
        events=tuple(events),
        table=table,
        outputs=tuple(outputs),
        origin=origin,
        unit=unit,
        as_file=rng.random() < 0.3 and not any(event.terminal for event in events),
        known=known,
        truth=located.truth,
        reported=located.reported,
        marks=located.marks,
        verbs=("bound", "verify") if "Disturbance" in kinds else tuple(verbs),
    )


def eighth(rng, first=0, last=16):
    return int(rng.integers(first, last + 1)) / 8


def _plant(rng, drive):
    rates = [rate.format(f"({drive})") for rate in pick(rng, _PLANTS)]
    return rates, [f"{number(rng, 0.3, 1)}" for _ in rates]


def _ranges(rng):
    return {"a": around(rng, 1.0, 0.3), "b": around(rng, 0.6, 0.4)}


def _table(rng):
    inner = np.arange(1, 64) / 32 if rng.random() < 0.25 else np.unique([eighth(rng, 1, 15) for _ in range(3)])
    times = [0.0, *inner.tolist(), LENGTH]
    return Table(
        times, [pick(rng, (0.0, 1.0, number(rng, 0, 1), number(rng, 0, 1))) for _ in times], rng.random() < 0.5
    )


def _dose(rng):
    return {0: pick(rng, ("x0 + b", "x0 + 0.25", "0.5 * x0", "b", "1 - 0.5 * x0", "b * cos(x0) + 0.1 * t"))}


def signals(rng):
    """Rates that jump at known times."""
    on, off, period = eighth(rng, 0, 8), eighth(rng, 9), pick(rng, (0.25, 0.5, 0.75))
    cycle = [k * period + part for k in range(9) for part in (0, 0.125)]
    drive, cuts = pick(
        rng,
        (
            (f"where(t {pick(rng, ('<', '<=', '>', '>='))} {off}, b, 0)", [off]),
            (f"where(t > {on} and t <= {off}, 1, b * t)", [on, off]),
            (f"where(t < {on} or t > {off}, b, x0 / 2)", [on, off]),
            (f"where(mod(t, {period}) < 0.125, 2 * b, 0)", cycle),
            (f"b * mod(t, {period})", cycle),
            (f"b * floor(t / {period}) / 4", cycle),
            (f"0.5 + b * sign(t - {on}) / 2", [on]),
            *[("b * w", [])] * 3,
        ),
    )
    table = _table(rng) if drive == "b * w" else None
    events = [Event(_dose(rng), at=(pick(rng, (on, off)),))] * (rng.random() < 0.3)
    return switched(rng, *_plant(rng, drive), _ranges(rng), events, table=table, cuts=cuts, known=True)


def doses(rng):
    """Events at known times, often several at once, and modes."""
    (rates, starts), plain = (
        _plant(rng, pick(rng, ("0.3", "where(MODE > 0.5, 1, 0)", "0.2 * MODE"))),
        rng.random() < 0.3,
    )
    mode, periods = f"x{len(rates)}", (0.1, 0.3, 0.7) if plain else (0.25, 0.5, 0.75, 2.0)
    events = []
    for _ in range(pick(rng, (1, 2, 3))):
        values = pick(
            rng, (_dose(rng), _dose(rng), {len(rates): f"1 - {mode}"}, {len(rates): f"{mode} + 1", 0: "x0 / 2"})
        )
        times = {pick(rng, (0.0, LENGTH, 1.0, 0.3 if plain else 0.5, eighth(rng))) for _ in range(3)}
        timings = {"at": tuple(sorted(times))}, {"every": pick(rng, periods), "start": pick(rng, (None, 0.5))}
        events.append(Event(values, **pick(rng, timings)))
    if cascade := rng.random() < 0.25:
        events.insert(pick(rng, (0, len(events))), Event(_dose(rng), when=f"{mode} > 0.5"))
    rates = [rate.replace("MODE", mode) for rate in rates]
    return switched(rng, [*rates, "0"], [*starts, "0"], _ranges(rng), events, known=not cascade, plain=plain)


def sampled(rng):
    """A controller whose output is held between samples."""
    rates, starts = _plant(rng, "HELD")
    law = pick(
        rng, ("1.5 * (b - x0)", "min(max(3 * (b - x0), -0.3), 0.5)", "where(x0 < b, 1, 0)", "floor(4 * (1 - x0)) / 4")
    )
    event = Event({len(rates): law}, every=pick(rng, (0.25, 0.5)))
    rates = [rate.replace("HELD", f"x{len(rates)}") for rate in rates]
    return switched(rng, [*rates, "0"], [*starts, "0"], _ranges(rng), [event], known=not law.startswith(("w", "f")))


def delays(rng):
    """Times that are ranges. They may touch the start, the end, each other and known times."""

    def window():
        low = pick(rng, (0.0, 0.5, 0.875, 1.0, 1.875, eighth(rng, 0, 15)))
        return Range(low, low + pick(rng, (1 / 64, 0.125, 0.125, 0.25, 0.5)))

    ranges = {"c": window(), "d": window(), "e": Range(0.5, pick(rng, (0.515625, 0.5625, 0.75))), **_ranges(rng)}
    ranges["a"] = ranges["a"] if rng.random() < 0.3 else Range(1.0, 1.0)
    drives = (
        "0.3",
        "0.3",
        "where(t > c, 1, 0)",
        "where(t >= c and t < c + 0.5, 1, 0)",
        "where(t > c and t < d, 1, 0.2)",
    )
    drive, timings = pick(rng, drives), [{"at": ("c",)}, {"at": ("c", "c + 0.25")}, {"at": ("d", 1.0)}, {"every": "e"}]
    timings += [{"every": 0.75, "start": "c"}, {"when": "t >= c"}]
    events = [Event(_dose(rng), **pick(rng, timings)) for _ in range(pick(rng, (1, 1, 2)) - (drive != "0.3"))]
    events += [Event(_dose(rng), at=(pick(rng, (0.0, 1.0, LENGTH, ranges["c"].high)),))] * (rng.random() < 0.4)
    cuts = [cut for cut in ("c", "c + 0.5", "d") if re.search(rf"[<>=] {re.escape(cut)}\b", repr((drive, events)))]
    return switched(rng, *_plant(rng, drive), ranges, events, cuts=cuts)


def _forcing(rng, ranges):
    """A small term of a rate, and its table."""
    kind = pick(rng, ("", "", "", "", "w", "Control", "Disturbance"))
    if kind in ("Control", "Disturbance"):
        ranges["u"] = Range(0.0, magnitude(rng, -2, -0.7), kind, pick(rng, (2, 4)))
    return {"": "0", "w": "0.2 * w"}.get(kind, "u"), _table(rng) if kind == "w" else None


def resets(rng):
    """Events that states bring about."""
    ranges = {"a": around(rng, 1.0, 0.2), "b": around(rng, 0.6, 0.2)}
    (push, table), level = _forcing(rng, ranges), number(rng, 0.7, 0.95)
    below, above = pick(rng, ("<", "<=")), pick(rng, (">", ">="))
    ball, spring = ["x1", f"{push} - 3 * a"], ["x1", f"{push} - 9 * a * x0"]
    rising, bounce = f"1.6 * a - x0 + {push}", Event({1: "-b * x1"}, when=f"x0 {below} 0")
    fire = Event({0: "b - 0.4", 1: "x1 + 1"}, when=f"x0 {above} {level}")
    relay = [Event({1: "0"}, when=f"x0 {above} {level}"), Event({1: "1"}, when=f"x0 {below} b")]
    models = (
        (ball, ["1", "0"], [bounce]),
        (ball, ["0", "2"], [Event({1: "-b * x1"}, when="x0 <= 0 and x1 < 0")]),
        (ball, ["1", "0"], [Event({0: "0", 1: "-b * x1"}, when=f"x0 {below} 0"), Event({1: "x1 + 0.5"}, at=(1.0,))]),
        (ball, ["b", "1"], [Event({}, when=f"x0 {below} 0", terminal=True), Event({1: "x1 + 0.1"}, every=0.5)]),
        (spring, ["1", "0"], [bounce]),
        (spring, ["b", "0"], [Event({1: "x1 + 0.5"}, when=f"x0 {above} 0")]),
        (spring, ["1", "0"], [Event({1: "0.5 * x1"}, when="x0 < -b or x1 > 1.5")]),
        ([f"2 * a * x1 - x0 + {push}", "0"], [pick(rng, ("0.3", f"{level}", "b")), "1"], relay),
        ([rising, "0"], ["0", "0"], [fire]),
        ([rising, "0"], ["0", "0"], [fire, Event({0: "x0 - 0.3"}, when="x1 > 1.5")]),
        ([rising, "0"], ["0", "0"], [fire, Event({0: "x0 + 0.25"}, every=0.5)]),
        ([rising, "0"], ["0", "0"], [fire, Event({0: "0.5 * x0"}, when=f"x0 {above} {level}")]),
        ([rising, "0"], ["0", "0"], [fire, Event({0: "x0 + 0.2"}, at=("b",))]),
        ([rising, "0"], ["0", "0"], [Event({0: "0.2", 1: "t"}, when="x0 > b + 0.2 * sin(3 * t)")]),
        ([rising, "0"], ["0", "0"], [Event({0: "where(t > b, 0, x0 / 2)", 1: "x1 + 1"}, when=f"x0 > {level}")]),
        (
            [rising, "1.6 - x1"],
            ["0", "b - 0.6"],
            [Event({k: "0", 1 - k: f"x{1 - k} + 0.1"}, when=f"x{k} >= 1") for k in (0, 1)],
        ),
        ([rising, "b"], ["0", "0"], [Event({0: "0", 1: "x1 / 2"}, when="x0 >= 0.9 and x1 >= 0.5")]),
    )
    rates, starts, events = pick(rng, models)
    return switched(rng, rates, starts, ranges, events, table=table)


def grazes(rng):
    """A peak near a threshold, or exactly on it for one value."""
    width = magnitude(rng, -4, -1)
    low = 1 + pick(rng, (-1, -0.5, 0, 0.01, -1.01)) * width
    ranges = {"a": Range(low, low + width)}
    rates, starts = pick(rng, ((["x1", "-2"], ["a - 1", "2"]), (["2 * x1", "-2 * x0"], ["0", "a"])))
    above = f"x0 {pick(rng, ('>', '>='))} 1"
    rate, events = pick(
        rng,
        (
            ("0", [Event({2: "x2 + 1"}, when=above)]),
            ("0", [Event({1: "-0.8 * x1", 2: "t"}, when=above)]),
            ("0", [Event({0: "x0 - 0.5"}, when=above)]),
            ("1", [Event({}, when=above, terminal=True)]),
            (f"where({above}, 1, 0)", []),
            ("x2 / 2", [Event({2: "1"}, when=above), Event({2: "x2 + 2"}, when="x0 < 1")]),
        ),
    )
    return switched(rng, [*rates, rate], [*starts, "0"], ranges, events)


def ties(rng):
    """Constant rates and round numbers: surfaces, known times and the corners of the box meet exactly."""
    low, width = eighth(rng, 0, 4), pick(rng, (0.0, 1 / 64, 0.125, 0.25))
    ranges = {"a": Range(low, low + width), "b": Range(0.5, 0.5 + pick(rng, (1 / 64, 0.125)))}

    def comparison():
        operand = pick(rng, ("x0", "x0", "x1", "x0 + x1", "x2 - 0.25"))
        return f"{operand} {pick(rng, ('>=', '>=', '>', '<=', '<'))} {pick(rng, (0.5, 0.5, 1.0, 'b'))}"

    def event():
        values = ({0: "x0 - 0.5"}, {1: "0"}, {0: "0.5"}, {0: "x1", 1: "x0"}, {1: "x1 + 0.5"}, {}, {}, {})
        timings = [{"when": comparison()}] * 4 + [{"when": f"{comparison()} {pick(rng, ('and', 'or'))} {comparison()}"}]
        timings += [{"when": f"{pick(rng, ('t > 0', 't >= 0.5', 't >= 2'))} and {comparison()}"}]
        timings += [{"at": (pick(rng, (0.0, 0.5, 1.0, 2.0, "b", "a")),)}, {"every": 0.5}]
        return Event(pick(rng, values) | {2: pick(rng, ("x2 + 1", "1 - x2", "x2 / 2 + x0"))}, **pick(rng, timings))

    second = pick(rng, ("1", "1", "0.5", "where(x2 > 0.75, -1, 1)", "where(x0 > 0.5, 0.5, 1)", "where(t < 0.5, 1, -1)"))
    events = [event() for _ in range(pick(rng, (1, 2, 2, 3)))]
    starts = ["a", pick(rng, ("0", "a", "0.5")), "0"]
    return switched(rng, ["1", second, "0"], starts, ranges, events, cuts=[0.5], exact=True)


def switches(rng):
    """Rates that jump with a state or a parameter."""
    ranges = {"a": around(rng, 1.0, 0.2), "b": around(rng, 0.6, 0.3)}
    (push, table), start = _forcing(rng, ranges), f"{number(rng, 0.1, 1)}"
    models = (
        ([f"where(x0 < b, a, 0.3) + {push}"], ["0"]),
        ([f"where(x0 < b, 2 * a, 0) - x0 + {push}"], [pick(rng, (start, "b"))]),
        ([f"-b * sign(x0) + a * sin(3 * t) + {push}"], [pick(rng, (start, "0"))]),
        ([f"-b * sign(x0) + a * t / 2 + {push}"], ["0.1"]),
        (["x1", f"-4 * a * x0 - 2 * b * sign(x1) + {push}"], [start, "0.5"]),
        (["x1", f"-9 * x0 * where(x0 > 0, a, 2) + {push}"], ["b", "0"]),
        (["x1", f"-2 * a * sign(x0 + b * x1) + {push}"], [start, "0"]),
        ([f"a - 0.15 * floor(2 * x0) + {push}"], [start]),
        ([f"a + {push}", "mod(x0, 0.75) - x1"], ["b", "0"]),
        ([f"1.3 - a * floor(x0) + {push}"], ["b + 1"]),
        ([f"where(a > 1, 1, b) - x0 + {push}"], [start]),
        ([f"floor(4 * a) / 4 - x0 + {push}"], [start]),
        ([f"where(x1 > 0.5, 0.2, a) + {push}", "where(x0 > 0.5, 0.3, 1)"], ["0", "b - 0.6"]),
        ([f"-a * sign(x0) + {push}", "0.2 * x0 - sign(x1)"], [start, "b"]),
        ([f"where(x0 > b and x1 < 0.9, -0.5, a) + {push}", "0.7"], ["0", "0"]),
        ([f"a * sign(x0) + {push}"], [pick(rng, ("b - 0.6", "b - 0.5"))]),
        *[([f"{push} - {pick(rng, (0.05, 0.1))} * a * sign(x0)"], [pick(rng, ("0", "0.02"))])] * 2,
        ([f"where(x0 < b * t, 2 * a, 0.1) + {push}"], [start]),
    )
    rates, starts = pick(rng, models)
    timing = pick(rng, ({"at": (eighth(rng),)}, {"at": ("b + 0.5",)}))
    events = [Event({0: pick(rng, ("x0 - 0.25", "0.5 * x0"))}, **timing)] * (rng.random() < 0.25)
    return switched(rng, rates, starts, ranges, events, table=table)
