"""Random ODEs, smooth or with kinks, against SciPy."""

from dataclasses import replace

from random_expressions import random_expression

from hunt.families.formulas import parameters, written
from hunt.system import Dynamic, around, number, pick
from hunt.truths import integrated


def _system(rng, term, restarts=()):
    """Each rate is a decay, a coupling and a term that grows at most linearly, so that no solution escapes."""
    ranges = {name: around(rng, number(rng, 0.3, 1.5) * pick(rng, (-1, 1))) for name in "ab"[: rng.integers(1, 3)]}
    if len(ranges) == 2 and rng.random() < 0.3:
        ranges["b"] = replace(ranges["b"], kind="Uncertain")
    p, x = parameters(ranges), [f"x[{i}]" for i in range(pick(rng, (1, 1, 2, 2, 3)))]
    rates = [
        f"{number(rng, -1, 0)} * {x[i]} + {number(rng, -1, 1)} * {p[i % len(p)]} * {x[i - 1]} + {term([*x, *p, 't'])}"
        for i in range(len(x))
    ]
    starts = [f"{number(rng, -1, 1)}" + pick(rng, ("", f" + {number(rng, -1, 1)} * {p[-1]}")) for _ in x]
    span = (0.0, number(rng, 0.3, 2))
    truth = integrated(rates, starts, span, lambda point: restarts)
    return Dynamic(rates=rates, starts=starts, ranges=ranges, span=span, truth=truth)


def smooth(rng):
    def term(names):
        return f"np.arctan({written(random_expression(rng, len(names), pick(rng, (1, 2)), smooth=True), names)})"

    return _system(rng, term)


def kinks(rng):
    knots = [round(-0.6 + 0.4 * k + rng.uniform(0, 0.3), 2) for k in range(4)]

    def term(names):
        a, b = pick(rng, [name for name in names if name[0] != "p"]), pick(rng, names)
        level, values = number(rng, -0.5, 0.8), [number(rng, -1, 1) for _ in knots]
        forms = (
            f"abs({a} - {level})",
            f"np.minimum({a}, {level} * {b})",
            f"np.maximum({a} - {b}, {level})",
            f"np.clip({number(rng, 1, 20)} * ({a} - {level}), -0.5, 1)",
            f"np.interp({a}, {knots}, {values})",
            f"abs(abs({a}) - abs({b}) / 2)",
            f"np.minimum({a}, 100)",  # it never acts
            f"np.maximum(0, {a}) * np.tanh({b})",
        )
        return f"{number(rng, -1.5, 1.5)} * {pick(rng, forms)}"

    return _system(rng, term, knots)
