"""Functions and equation systems, against mpmath."""

import mpmath as mp
from random_expressions import Expression, random_box, random_expression

from hunt.families.formulas import parameters, written
from hunt.system import Equations, Function, Range, magnitude, number, pick
from hunt.truths import closed_form


def _ranges(rng, count):
    return {name: Range(*ends) for name, ends in zip("abc", random_box(rng, count).round(4).tolist(), strict=False)}


def functions(rng):
    """Some are in extreme units, and some have an uncertain name."""
    ranges, reach = _ranges(rng, pick(rng, (1, 2, 2, 3))), pick(rng, (0, 0, 10, 100))
    f, names = random_expression(rng, len(ranges), pick(rng, (2, 3, 3))), parameters(ranges)
    height, scales = magnitude(rng, -reach, reach), {name: magnitude(rng, -reach, reach) for name in ranges}
    if reach:
        f = Expression("multiply", (height, f))
        names = [f"({text} / {scale})" for text, scale in zip(names, scales.values(), strict=True)]
    kinds = {"b": pick(rng, ("", "", "Uncertain"))}
    return Function(
        value=written(f, names),
        ranges={k: Range(x.low * scales[k], x.high * scales[k], kinds.get(k, "")) for k, x in ranges.items()},
        truth=closed_form(lambda t, p: [f.exact([p[name] / scales[name] for name in ranges])], unit=height),
    )


def equations(rng):
    """Every root is known, and is inside the unknowns' ranges for all values."""
    ranges = _ranges(rng, pick(rng, (1, 2)))
    f, g = (Expression("tanh", (random_expression(rng, len(ranges), pick(rng, (0, 1, 2))),)) for _ in range(2))
    a, b, c = written(f, parameters(ranges)), written(g, parameters(ranges)), number(rng, 0.2, 0.9)

    def cubic(f, g):
        root = mp.sqrt(f**2 / 4 + mp.mpf(c) ** 3 / 27)
        return [mp.cbrt(root + f / 2) - mp.cbrt(root - f / 2)]

    def kepler(f, g):
        return [mp.findroot(lambda z: z - c * mp.sin(z) - f, (-3, 3), solver="illinois", maxsteps=200)]

    def product(f, g):
        first = mp.sqrt(2 + f)
        return [first, (g + first) / (first + c)]

    systems = (
        ([f"z[0] ** 3 + {c} * z[0] - {a}"], [(-2, 2)], [cubic]),
        ([f"z[0] - {c} * np.sin(z[0]) - {a}"], [(-3, 3)], [kepler]),
        ([f"z[0] * np.exp(z[0]) - 1 - {a}"], [(-0.5, 2)], [lambda f, g: [mp.lambertw(1 + f).real]]),
        ([f"z[0] + {c} * abs(z[0]) - {a}"], [(-11, 2)], [lambda f, g: [f / (1 + c * mp.sign(f))]]),
        ([f"z[0] ** 2 - 2 - {a}"], [(-2, 3)], [lambda f, g: [mp.sqrt(2 + f)], lambda f, g: [-mp.sqrt(2 + f)]]),
        ([f"(z[0] - {a}) * (z[0] - 1.5 - {b})"], [(-2, 3)], [lambda f, g: [f], lambda f, g: [1.5 + g]]),
        ([f"z[0] ** 2 - 2 - {a}", f"z[0] * (z[1] - 1) + {c} * z[1] - {b}"], [(0.5, 2), (-1, 3)], [product]),
        (
            [f"z[0] + z[1] - {a}", f"np.sinh(z[0] - z[1]) - {b}"],
            [(-1.5, 1.5), (-1.5, 1.5)],
            [lambda f, g: [(f + mp.asinh(g)) / 2, (f - mp.asinh(g)) / 2]],
        ),
    )
    residuals, unknowns, roots = pick(rng, systems)
    solutions = (lambda t, p, root=root: root(*(h.exact([p[k] for k in ranges]) for h in (f, g))) for root in roots)
    return Equations(
        residuals=residuals, unknowns=[Range(*x) for x in unknowns], ranges=ranges, truth=closed_form(*solutions)
    )
