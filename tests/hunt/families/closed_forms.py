"""Power laws and small reaction networks, whose solutions are known to the last bit."""

import mpmath as mp

from hunt.system import Dynamic, Range, around, magnitude, number, pick
from hunt.truths import closed_form


def _scalar(rate, start, ranges, end, *solutions, **more):
    truth = closed_form(*(lambda t, p, x=x: [x(t, p)] for x in solutions))
    return Dynamic(rates=[rate], starts=[start], ranges=ranges, span=(0.0, end), truth=truth, **more)


def _power_law(start, slope, n):
    """The solution of x' = k x^n, given k t. It stays at zero once it is there."""
    rest = 1 - mp.mpf(n)
    return max(start**rest + rest * slope, 0) ** (1 / rest)


def _draining(rng):
    n, ranges = pick(rng, (0.5, 0.5, 2 / 3, 1 / 3, 0.9, 1.5, 1.852, 3, 7, 20, 51)), {"k": around(rng, 1.0)}
    ranges |= {"c": around(rng, 1.0, 0.1)} if rng.random() < 0.5 else {}
    rate = f"-p['k'] * {'np.sqrt(x[0])' if n == 0.5 and rng.random() < 0.5 else f'x[0] ** {n}'}"
    start = "p['c']" if "c" in ranges else "1.0"
    return _scalar(rate, start, ranges, number(rng, 0.3, 4), lambda t, p: _power_law(p.get("c", 1), -p["k"] * t, n))


def _growing(rng):
    """A power above one ends just before its solution escapes."""
    n, k = pick(rng, (-7, -2, -1, -0.5, 0.3, 1.5, 2, 5)), around(rng, 1.0)
    start = magnitude(rng, -2, 0) if n < 1 else 1.0
    end = number(rng, 0.5, 3) if n < 1 else number(rng, 0.5, 0.99) / (k.high * (n - 1))
    rate = f"p['k'] * x[0] ** {n}"
    return _scalar(rate, f"{start}", {"k": k}, end, lambda t, p: _power_law(mp.mpf(start), p["k"] * t, n))


def _leaving_zero(rng):
    """A solution may wait at zero for any time, and the truth is the two extremes. No optimum is defined."""
    n = pick(rng, (0.5, 1 / 3, 2 / 3, 0.9))
    rate = f"p['k'] * {pick(rng, ('x[0]', 'abs(x[0])', 'np.maximum(x[0], 0)'))} ** {n}"
    solutions = (lambda t, p: 0, lambda t, p: _power_law(0, p["k"] * t, n))
    verbs = ("bound", "relax", "verify")
    return _scalar(rate, "0.0", {"k": around(rng, 1.0)}, number(rng, 0.5, 3), *solutions, verbs=verbs)


def _of_time(rng):
    n, k = pick(rng, (0.01, 0.25, 0.5, 1.5, 9, 40, 200, 1001)), Range(pick(rng, (0.0, 0.5, 0.99)), 1.0)

    def solution(t, p):
        return (p["k"] * t) ** n * t / (mp.mpf(n) + 1)

    return _scalar(f"(p['k'] * t) ** {n}", "0.0", {"k": k}, 1.0, solution)


def _regrowing(rng):
    """A population is all but killed, and grows back. Errors that it picks up in between saturate."""
    depth, start = magnitude(rng, 0.5, 2.7), number(rng, 0.1, 0.5)

    def solution(t, p):
        odds = mp.exp(2 * depth * p["k"] * t * (t - 2)) * mp.mpf(start) ** 2 / (1 - mp.mpf(start) ** 2)
        return mp.sqrt(odds / (1 + odds))

    rate = f"2 * {depth} * p['k'] * (t - 1) * x[0] * (1 - x[0] ** 2)"
    return _scalar(rate, f"{start}", {"k": around(rng, 1.0)}, 2.0, solution)


def powers(rng):
    return pick(rng, (_draining, _draining, _growing, _leaving_zero, _of_time, _regrowing))(rng)


def kinetics(rng):
    """Units are folded into the constants, as a user would have them. Fits are asked for more often."""
    reach = pick(rng, (0, 12, 100))
    amount, time = magnitude(rng, -reach, reach), magnitude(rng, -reach, reach)
    start = pick(rng, (0.0, 0.0, -time, 1e6 * time))
    seed = amount * magnitude(rng, -9, -1)

    def series(t, p):
        first, second = mp.exp(-p["a"] * t), mp.exp(-p["b"] * t)
        return [amount * first, amount * p["a"] * (first - second) / (p["b"] - p["a"])]

    def pairing(t, p):
        return [p["b"] / (1 + p["a"] * p["b"] * t)]

    def logistic(t, p):
        return [p["b"] / (1 + (p["b"] / seed - 1) * mp.exp(-p["a"] * t))]

    def exchange(t, p):
        moved = amount * p["a"] / (p["a"] + p["b"]) * -mp.expm1(-(p["a"] + p["b"]) * t)
        return [amount - moved, moved]

    def spring(t, p):
        cos, sin = mp.cos_sin(mp.sqrt(p["a"]) * t)
        return [p["b"] * cos, -p["b"] * mp.sqrt(p["a"]) * sin]

    flow, full = "p['a'] * x[0] - p['b'] * x[1]", [f"{amount}", "0.0"]
    networks = (
        (series, ["-p['a'] * x[0]", flow], full, 1 / time, 4 / time),
        (pairing, ["-p['a'] * x[0] ** 2"], ["p['b']"], 2 / time / amount, amount),
        (logistic, ["p['a'] * x[0] * (1 - x[0] / p['b'])"], [f"{seed}"], 8 / time, amount),
        (exchange, [f"-({flow})", flow], full, 2 / time, 1 / time),
        (spring, ["x[1]", "-p['a'] * x[0]"], ["p['b']", "0.0"], 20 / time**2, amount),
    )
    solution, rates, starts, a, b = pick(rng, networks)
    return Dynamic(
        rates=rates,
        starts=starts,
        ranges={"a": around(rng, a), "b": around(rng, b)},
        span=(start, start + time),
        truth=closed_form(lambda t, p: solution(t - start, p), unit=amount),
        verbs=(*Dynamic.verbs, "minimize", "consistent-set"),
    )
